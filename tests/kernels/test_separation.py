"""Wide classifiers, whose posterior is nearly their prior within a cone."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import phmc_jax as phmc
from phmc_jax._trees import pick
from phmc_jax.kernels.masses import SharedByClasses
from phmc_jax.models import glm
from phmc_jax.penalties import L1, UnknownWeight
from tests.truth import FALSE_ALARM, KEY, rng, trajectory_of

pytestmark = pytest.mark.filterwarnings("ignore::phmc_jax.SamplingWarning")


@pytest.mark.parametrize("num_classes", [1, 3])
def test_the_mass_is_a_power_of_one_matrix(num_classes, float64):
    basis = np.linalg.qr(rng().normal(size=(5, 2)))[0].T
    correlation = SharedByClasses(basis, np.array([0.1, 0.6]), num_classes)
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


def test_exact_draws_stay_exact():
    generator, count = rng(), 10**6
    X = 3 * generator.normal(size=(3, 4))
    X -= X.mean(0)
    penalty = UnknownWeight(L1(), shape=3.0, rate=3.0)
    target, start = glm(X, [0, 1, 2], "multinomial", penalty=penalty, standardize=False)
    weight = generator.gamma(3, 1 / 3, count)
    beta = generator.laplace(size=(count, 4, 3)) / weight[:, None, None]
    intercept = generator.normal(start["intercept"], 10, (count, 3))
    logs = special.log_softmax(X @ beta + intercept[:, None], -1)
    is_kept = generator.exponential(size=count) > -np.trace(logs, axis1=1, axis2=2)
    exact = pick(({"beta": beta, "intercept": intercept}, weight), np.flatnonzero(is_kept))
    (starts, _), truth = pick(exact, np.s_[:6000]), pick(exact, np.s_[6000:])

    _, tuning = phmc.warm_up(KEY, target, initial_positions=pick(starts, np.s_[:4]))
    assert trajectory_of(tuning).mass.correlation.eigenvalues.min() < 0.5
    chains = phmc.run_chains(KEY, target, starts, tuning, num_draws=1, thin=8)

    def columns(x, weight):
        log_odds = (X @ x["beta"] + x["intercept"][:, None]).reshape(len(weight), -1)
        return np.column_stack([x["beta"][:, 0], x["intercept"], log_odds, weight])

    ends = columns(chains.positions, np.ravel(chains.weights["weight"]))
    assert np.corrcoef(ends[:, 0], starts["beta"][:, 0, 0])[0, 1] < 0.6
    pvalues = stats.ks_2samp(ends, columns(*truth)).pvalue
    assert pvalues.min() > FALSE_ALARM / len(pvalues)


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
    unstable = phmc.Tuning(result.tuning._sampler.with_trajectory(step_size=np.float32(30)))
    again = phmc.sample(KEY, model.target, initial_positions=result.positions, tuning=unstable)
    assert again.stats["diverging"].mean() > 0.5
