"""Wide classifiers, whose posterior is nearly their prior within a cone."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import phmc_jax as phmc
from phmc_jax._core.trees import pick
from phmc_jax.mcmc.potential import Energy
from phmc_jax.models import glm
from phmc_jax.penalties import L1, UnknownWeight
from phmc_jax.strategies.whitening.classifier_mass import SharedByClasses
from phmc_jax.strategies.whitening.rescaling import rescaled_about_level
from phmc_jax.structure.wide import Table
from phmc_jax.target import prepare
from tests.strategies import exact
from tests.truth import FALSE_ALARM, KEY, rng, trajectory_of

pytestmark = pytest.mark.filterwarnings("ignore::phmc_jax.SamplingWarning")


@pytest.mark.parametrize("num_classes", [1, 3])
def test_the_mass_is_a_power_of_one_matrix(num_classes, float64):
    basis = np.linalg.qr(rng().normal(size=(5, 2)))[0].T
    correlation = SharedByClasses(basis, np.array([0.1, 0.6]), Table(2, 5, num_classes, 0, 0))
    contrasts = np.eye(num_classes) - (num_classes > 1) / num_classes
    expected = np.eye(5 * num_classes + 2)
    expected[:-2, :-2] += np.kron(basis.T * [-0.9, -0.4] @ basis, contrasts)
    whole, root, inverse_root = (
        jax.vmap(lambda v, e=e: correlation.power(v, e))(np.eye(len(expected)))
        for e in (1, 0.5, -0.5)
    )
    np.testing.assert_allclose(whole, expected, atol=1e-12)
    np.testing.assert_allclose(root @ root, expected, atol=1e-12)
    np.testing.assert_allclose(root @ inverse_root, np.eye(len(expected)), atol=1e-12)


def three_rows(column_means):
    """A target, its design, and exact draws of the position and the weight by rejection."""
    generator, count = rng(), 10**6
    X = 3 * generator.normal(size=(3, 4))
    X -= X.mean(0)
    penalty = UnknownWeight(L1(), shape=3.0, rate=3.0)
    target, start = glm(
        X + column_means, [0, 1, 2], "multinomial", penalty=penalty, standardize=False
    )
    weight = generator.gamma(3, 1 / 3, count)
    beta = generator.laplace(size=(count, 4, 3)) / weight[:, None, None]
    intercept = generator.normal(start["intercept"], 10, (count, 3))
    logs = special.log_softmax(X @ beta + intercept[:, None], -1)
    is_kept = generator.exponential(size=count) > -np.trace(logs, axis1=1, axis2=2)
    x = {"beta": beta, "intercept": intercept - column_means @ beta}
    return target, X + column_means, pick((x, weight), np.flatnonzero(is_kept))


def test_rescaling_about_the_level_holds_it_and_is_exact():
    means = np.array([5.0, -3, 0, 8])
    target, _, (draws, _) = three_rows(means)
    starts, truth = pick(draws, np.s_[:5000]), pick(draws, np.s_[5000:])
    target, start = prepare(target, pick(starts, 0), "x")
    whitening = jax.jit(phmc.plan(target, start).transform.fit)(target, start)
    keys = jax.random.split(jax.random.key(0, impl="threefry4x32"), 5000)

    def step(key, x):
        energy = Energy(target.smooth(x), target.penalty.value(x), None)
        return rescaled_about_level(key, target, whitening, (x, energy))[0]

    ends = jax.jit(jax.vmap(step))(keys, starts)

    levels = [x["intercept"] + means @ x["beta"] for x in (starts, ends)]
    np.testing.assert_allclose(*levels, atol=0.02)
    before, after, known = (np.log(np.abs(x["beta"]).sum((1, 2))) for x in (starts, ends, truth))
    assert np.corrcoef(before, after)[0, 1] < 0.7
    assert stats.ks_2samp(after, known).pvalue > FALSE_ALARM


def test_the_level_stays_within_its_prior_at_a_tiny_weight():
    X = 10 + rng().normal(size=(12, 200))
    model = glm(X, np.arange(12) % 4, "multinomial")
    target, start = prepare(*model, "x")
    whitening = jax.jit(phmc.plan(model).transform.fit)(target, start)
    coordinates = rng().normal(size=805).astype(np.float32)
    coordinates[-1:] = (np.log(1e-3) - whitening.theta) / whitening.units
    coordinates[800:804] = 0
    x, _ = whitening.forward(target, coordinates)
    assert np.abs(x["beta"]).mean() > 500
    assert np.abs(target.likelihood.operator.level(x) - start["intercept"]).max() < 2


def test_exact_draws_stay_exact():
    target, X, draws = three_rows(np.zeros(4))
    (starts, _), truth = pick(draws, np.s_[:6000]), pick(draws, np.s_[6000:])

    tuning = exact.untuned(target, pick(starts, 0), num_steps=8)
    assert trajectory_of(tuning).mass.correlation.eigenvalues.min() < 0.9
    chains = phmc.run_chains(KEY, target, starts, tuning, num_draws=1, thin=8)

    def columns(x, weight):
        log_odds = (X @ x["beta"] + x["intercept"][:, None]).reshape(len(weight), -1)
        return np.column_stack([x["beta"][:, 0], x["intercept"], log_odds, weight])

    ends = columns(chains.positions, np.ravel(chains.weights["weight"]))
    assert np.corrcoef(ends[:, 0], starts["beta"][:, 0, 0])[0, 1] < 0.6
    exact.assert_alike(ends, columns(*truth))


def test_few_steps_serve_and_only_unstable_ones_diverge():
    generator, labels = rng(), np.arange(60) % 2
    factors = generator.normal(size=(60, 3)) + 2 * labels[:, None]
    model = glm(
        factors @ generator.normal(size=(3, 150)) + generator.normal(size=(60, 150)),
        labels,
        "bernoulli",
    )
    result = phmc.sample(KEY, model)
    assert result.stats["n_steps"].mean() < 40 and np.median(result.ess()["beta"]) > 800
    assert not result.stats["diverging"].any()
    unstable = exact.with_trajectory(result.tuning, step_size=30)
    again = phmc.sample(KEY, model.target, initial_positions=result.positions, tuning=unstable)
    assert again.stats["diverging"].mean() > 0.5
