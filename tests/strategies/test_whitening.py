"""Moves under a transform must keep the joint law of the position, the weight and the noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import phmc_jax as phmc
from benchmarks.unknowns import problems
from phmc_jax import models
from phmc_jax._core.trees import flatten, pick
from phmc_jax.likelihoods import families
from phmc_jax.likelihoods.counts import Bernoulli
from phmc_jax.likelihoods.likelihood import Likelihood
from phmc_jax.likelihoods.predictors import Design
from phmc_jax.operators import Blur
from phmc_jax.penalties import L1, Box, TotalVariation, UnknownWeight
from phmc_jax.penalties.unknown_weight import draw_gamma
from phmc_jax.strategies import thresholds
from phmc_jax.strategies.whitening.bases import Banded, Eigenbasis, Harmonic
from phmc_jax.strategies.whitening.gaussian import Gaussian
from phmc_jax.strategies.whitening.kronecker import Kronecker
from phmc_jax.structure.bounds_map import BoundsMap
from phmc_jax.target import prepare
from tests.truth import FALSE_ALARM, KEY, assert_distributed, rng, transform_of

UNKNOWN = {"weight": None, "noise": None}
IMAGE = rng().exponential(size=(6, 7))
TRANSFORMS = {
    "dense": lambda: models.trend_filtering(IMAGE[0], **UNKNOWN),
    "banded": lambda: models.trend_filtering(rng().normal(size=131), order=1, **UNKNOWN),
    "cosines and bounds": lambda: models.tv_denoising(IMAGE, nonnegative=True, **UNKNOWN),
    "periodic": lambda: models.tv_deblurring(IMAGE, np.ones((3, 3)) / 9, **UNKNOWN),
    "low rank and intercept": lambda: problems.wide(8, 40),
    "edges": lambda: models.inverse_problem(
        IMAGE, Blur(np.ones((3, 3)) / 9, "valid"), UnknownWeight(TotalVariation())
    ),
    "separable": lambda: models.glm(IMAGE, [0, 1, 2, 0, 1, 2], "multinomial"),
}
BASES = {"dense": Eigenbasis, "banded": Banded, "edges": Kronecker}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_the_jacobian_and_the_inverse(name, float64, monkeypatch):
    monkeypatch.setattr(thresholds, "LARGEST_DENSE", 10)
    target, start = prepare(*TRANSFORMS[name]())
    transform = jax.jit(phmc.plan(target, start).transform.fit)(target, start)
    assert isinstance(transform.basis, BASES.get(name, Harmonic))
    assert (transform.gaussian.leading is not None) == ("rank" in name)

    @jax.vmap
    def errors(coordinates):
        def joint(coordinates):
            return flatten(
                [transform.forward(target, coordinates)[0], transform.offsets(coordinates)[0]]
            )

        position, log_det = transform.forward(target, coordinates)
        weights = transform.weights(target, coordinates)
        found = transform.with_weights(target, transform.inverse(target, position), weights)
        moved = transform.with_weights(target, coordinates, {"weight": 1.3 * weights["weight"]})
        held = flatten(transform.forward(target, moved)[0]) - flatten(position)
        return (
            log_det - jnp.linalg.slogdet(jax.jacfwd(joint)(coordinates))[1],
            found - coordinates,
            held,
        )

    coordinates = jax.random.normal(KEY, (5, len(transform.coordinates_like(start))))
    volume, inverse, held = jax.jit(errors)(coordinates)
    assert np.ptp(volume) < 1e-7 and np.abs(inverse).max() < 1e-6 and np.abs(held).max() < 1e-7


Y = np.array([0.1, -0.4, 0.8])
LOWER, MEDIAN_NOISE = -0.6, 0.5


def exact_draws(count, lower):
    """By rejection, with x proposed from its likelihood."""
    generator = rng()
    weight = generator.gamma(3 + len(Y), 1 / 3, 50 * count)
    log_noise = generator.normal(np.log(MEDIAN_NOISE), 1.5, len(weight))
    x = Y + np.exp(log_noise)[:, None] * generator.normal(size=(len(weight), len(Y)))
    is_kept = generator.exponential(size=len(weight)) > weight * np.abs(x).sum(1)
    return np.column_stack([x, log_noise, weight])[is_kept & (x > lower).all(1)][:count]


def check_invariance(lower):
    f = Likelihood(families.Gaussian(), Design(np.eye(len(Y))), Y, MEDIAN_NOISE)
    penalty = UnknownWeight(L1(), shape=3.0, rate=3.0, rank=len(Y)) + Box(lower, np.inf)
    target = phmc.Target(f, {"beta": penalty, "log_noise": None})
    starts, truth = np.split(exact_draws(40_000, lower), 2)
    positions = {"beta": starts[:, :-2], "log_noise": starts[:, -2]}
    _, tuning = phmc.warm_up(KEY, target, initial_positions=pick(positions, slice(4)))
    assert transform_of(tuning).hyperparameters.leaves == ["log_noise"]
    chains = phmc.run_chains(KEY, target, positions, tuning, num_draws=1, thin=12)
    ends = np.column_stack([*jax.tree.leaves(chains.positions), chains.weights["weight"]])
    assert np.mean(np.abs(ends - starts) > 1e-4) > 0.9
    smallest = stats.ks_2samp(ends, truth).pvalue.min()
    assert smallest > FALSE_ALARM / ends.shape[1], f"the KS test gives p = {smallest:.2g}"


@pytest.mark.parametrize("lower", [-np.inf, LOWER])
def test_exact_draws_stay_exact(lower):
    check_invariance(lower)


@pytest.fixture
def patch(monkeypatch):
    jax.clear_caches()
    yield monkeypatch.setattr
    jax.clear_caches()


def test_a_wrong_jacobian_of_the_gaussian_is_caught(patch):
    log_det = Gaussian.log_det
    patch(Gaussian, "log_det", lambda *args: 0.75 * log_det(*args))
    with pytest.raises(AssertionError, match="KS test"):
        check_invariance(-np.inf)


def test_a_wrong_jacobian_of_the_bounds_is_caught(patch):
    forward = BoundsMap.forward
    patch(BoundsMap, "forward", lambda *args: (forward(*args)[0], 0.5 * forward(*args)[1]))
    with pytest.raises(AssertionError, match="KS test"):
        check_invariance(LOWER)


@pytest.mark.parametrize("shape", [1.01, 7.0, 1e6])
def test_the_gamma_sampler(shape):
    draws = jax.vmap(draw_gamma, (0, None))(jax.random.split(KEY, 100_000), jnp.float32(shape))
    assert_distributed(draws, stats.gamma(shape).cdf)


def test_rescaling_keeps_the_posterior_of_separable_classes():
    X, generator = np.array([[1, 0.5], [-1, 0.3], [0.2, 1], [0.4, -2]]), rng()
    weight = generator.gamma(3, 1 / 3, 10**6)
    x = generator.laplace(size=(10**6, 2)) / weight[:, None]
    is_kept = generator.exponential(size=10**6) > np.logaddexp(0, -(x @ X.T) * [1, -1, 1, -1]).sum(
        1
    )
    starts, truth = np.split(np.column_stack([x, weight])[is_kept][:40_000], 2)
    f = Likelihood(Bernoulli(), Design(X), np.array([1.0, 0, 1, 0]))
    target = phmc.Target(f, {"beta": UnknownWeight(L1(), shape=3.0, rate=3.0)})
    _, tuning = phmc.warm_up(KEY, target, initial_positions={"beta": starts[:4, :2]})
    # With so short a step, only the rescaling moves the coefficients.
    tuning = phmc.Tuning(tuning._sampler.with_trajectory(step_size=1e-5, trajectory_length=1e-5))
    chains = phmc.run_chains(KEY, target, {"beta": starts[:, :2]}, tuning, num_draws=1, thin=10)
    ends = np.column_stack([chains.positions["beta"], chains.weights["weight"]])
    assert np.std(np.log(np.abs(ends / starts)[:, 0])) > 0.5
    assert stats.ks_2samp(ends, truth).pvalue.min() > FALSE_ALARM / 3
