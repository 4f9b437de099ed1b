"""Moves under a transform must keep the joint law of the position, the weight and the noise."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import phmc_jax as phmc
from benchmarks import problems as standard
from benchmarks.unknowns import problems
from phmc_jax import models
from phmc_jax._core.trees import flatten, pick
from phmc_jax.likelihoods.counts import Bernoulli
from phmc_jax.likelihoods.likelihood import Likelihood
from phmc_jax.likelihoods.predictors import Design
from phmc_jax.mcmc.forces import PenaltyEnvelope
from phmc_jax.mcmc.masses import Mass
from phmc_jax.mcmc.transform import coordinates_like
from phmc_jax.operators import Blur
from phmc_jax.penalties import L1, TotalVariation, UnknownWeight
from phmc_jax.penalties.unknown_weight import draw_gamma
from phmc_jax.strategies.whitening import recipes
from phmc_jax.strategies.whitening.bases import Banded, Eigenbasis, Harmonic
from phmc_jax.strategies.whitening.gaussian import Gaussian
from phmc_jax.strategies.whitening.kronecker import Kronecker
from phmc_jax.strategies.whitening.levelled import Sums
from phmc_jax.strategies.whitening.parametric import TabulatedWhitening
from phmc_jax.structure.bounds_map import BoundsMap
from phmc_jax.structure.hyperparameters.base import Hyperparameters
from phmc_jax.structure.hyperparameters.operator_parameter import OperatorParameter
from phmc_jax.target import prepare
from tests.strategies import exact
from tests.truth import KEY, assert_distributed, assert_mean, rng, slopes_along_rays, transform_of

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
    "levelled": lambda: models.matrix_completion(
        np.where(IMAGE > 2, np.nan, IMAGE), intercept=True, **UNKNOWN
    ),
}
BASES = {"dense": Eigenbasis, "banded": Banded, "edges": Kronecker, "levelled": Sums}


def with_tables(transform):
    """The transform as if its second hyperparameter were a parameter of the operator."""
    weight, noise = transform.hyperparameters.members
    members = (weight, OperatorParameter(leaf=noise.leaf))
    shifts, log_gains = rng().normal(size=(2, 1, 25, len(transform.centre))) / 3
    fields = vars(transform) | {"hyperparameters": Hyperparameters(members)}
    return TabulatedWhitening(**fields, shifts=shifts, log_gains=log_gains)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_the_jacobian_and_the_inverse(name, float64, monkeypatch):
    monkeypatch.setattr(recipes, "LARGEST_DENSE", 10)
    target, start = prepare(*TRANSFORMS[name]())
    transform = jax.jit(phmc.plan(target, start).transform.fit)(target, start)
    assert isinstance(transform.basis, BASES.get(name, Harmonic))
    assert (transform.gaussian.leading is not None) == ("rank" in name)
    assert_is_bijection(transform, target, start)
    if name == "dense":
        assert_is_bijection(with_tables(transform), target, start)


def assert_is_bijection(transform, target, start):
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

    coordinates = rng().normal(size=(5, len(coordinates_like(transform, target, start))))
    volume, inverse, held = jax.jit(errors)(coordinates)
    assert np.ptp(volume) < 1e-7 and np.abs(inverse).max() < 1e-6 and np.abs(held).max() < 1e-7


@pytest.mark.parametrize(
    "build",
    [lambda: standard.trend(200), lambda: standard.trend(600, 0), lambda: standard.deblur(32)],
    ids=["lines", "steps", "a periodic blur"],
)
def test_without_hyperparameters_the_map_is_linear_and_the_force_is_the_gradient(build, float64):
    target, start = prepare(*build())
    transform = jax.jit(phmc.plan(target, start).transform.fit)(target, start).simplified()

    @jax.jit
    def compared(z):
        mass, force = Mass(jnp.ones_like(z)), PenaltyEnvelope()
        smoothing = transform.natural_smoothing(target, force, mass, 0.5)
        potential = transform.potential(target, force, smoothing, mass)
        gradient = jax.grad(lambda z: sum(potential.energy(z)[::2]))(z)
        return (
            potential.force(z),
            gradient,
            transform.inverse(target, transform.forward(target, z)[0]),
        )

    z = rng().normal(size=start.size)
    force, gradient, back = compared(z)
    np.testing.assert_allclose(force, gradient, atol=1e-5)
    np.testing.assert_allclose(back, z, atol=1e-6)
    assert np.std(force) < 3  # as it is in coordinates that are nearly white


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [standard.trend(200), standard.trend(600, 0), standard.deblur(32)]
)
def test_a_transform_is_exact_and_makes_short_trajectories(model):
    result = phmc.sample(KEY, *model)
    assert "whitening" in str(result.plan) and result.stats["n_steps"].mean() < 30
    assert_mean(slopes_along_rays(model.target, result.draws, result.mean), result.mean.size)


def uneven_series(**settings):
    places = np.cumsum(rng().uniform(0.5, 2, 700))
    y = np.sin(places / 40) + rng(1).normal(size=700) / 4
    y[np.arange(700) // 30 == 9] = np.nan
    return models.trend_filtering(y, positions=places, **settings)


def test_a_banded_mass_bridges_gaps_and_uneven_spacing():
    model = uneven_series(weight=300.0, noise=0.25)
    result = phmc.sample(KEY, *model)
    assert isinstance(transform_of(result).basis, Banded) and result.stats["n_steps"].mean() < 30
    assert_mean(slopes_along_rays(model.target, result.draws, result.mean), 700)


@pytest.mark.slow
def test_a_banded_mass_follows_an_unknown_weight_and_noise():
    result = phmc.sample(KEY, *uneven_series(**UNKNOWN))
    assert isinstance(transform_of(result).basis, Banded)
    assert np.exp(result.mean["log_noise"]) == pytest.approx(0.25, rel=0.1)


@pytest.mark.slow
def test_a_wide_regression_gets_a_low_rank_mass():
    X = rng().normal(size=(20, 1100))
    model = models.lasso(X, X[:, 0], weight=10.0, noise=0.05)
    result = phmc.sample(KEY, *model)
    assert transform_of(result).gaussian.leading is not None and result.stats["n_steps"].mean() < 40
    assert_mean(slopes_along_rays(model.target, result.draws), 1100)


LOWER = -0.6


@functools.cache
def denoising(lower):
    target, (starts, _), truth = exact.denoising(lower)
    tuning = exact.untuned(target, pick(starts, 0))
    assert transform_of(tuning).hyperparameters.leaves == ["log_noise"]
    return target, tuning, starts, truth


@pytest.mark.parametrize("lower", [None, LOWER])
def test_exact_draws_stay_exact(lower):
    target, tuning, starts, truth = denoising(lower)
    assert exact.share_moved(starts, exact.assert_stays_exact(target, tuning, starts, truth)) > 0.9


@pytest.mark.parametrize("lower", [None, LOWER])
def test_jumps_and_gibbs_draws_alone_keep_exact_draws_exact(lower):
    target, tuning, starts, truth = denoising(lower)
    # With so short a trajectory, only a jump of the weight moves the position.
    tuning = exact.with_trajectory(tuning, step_size=1e-6, trajectory_length=1e-6)
    assert exact.share_moved(starts, exact.assert_stays_exact(target, tuning, starts, truth)) > 0.5


def test_a_wrong_jacobian_of_the_gaussian_is_caught(sabotage):
    problem, log_det = denoising(None), Gaussian.log_det
    sabotage(Gaussian, "log_det", lambda *args: 0.75 * log_det(*args))
    with pytest.raises(AssertionError, match="KS test"):
        exact.assert_stays_exact(*problem)


def test_a_wrong_jacobian_of_the_bounds_is_caught(sabotage):
    problem, forward = denoising(LOWER), BoundsMap.forward
    sabotage(BoundsMap, "forward", lambda *args: (forward(*args)[0], 0.5 * forward(*args)[1]))
    with pytest.raises(AssertionError, match="KS test"):
        exact.assert_stays_exact(*problem)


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
    tuning = exact.untuned(target, {"beta": starts[0, :2]}, step_size=1e-5)
    ends = exact.assert_stays_exact(target, tuning, {"beta": starts[:, :2]}, truth, thin=10)
    assert np.std(np.log(np.abs(ends["beta"] / starts[:, :2])[:, 0])) > 0.5


def test_the_map_onto_a_half_line_is_that_onto_an_endless_interval():
    free = jnp.array([-60.0, -3.0, -0.1, 0.2, 4.0, 1e6, -7.0])
    lower = jnp.zeros(7).at[-1].set(-jnp.inf)
    half, endless = BoundsMap(lower, None), BoundsMap(lower, jnp.full(7, jnp.inf))
    inside, log_det = half.forward(free, 2.0)
    np.testing.assert_allclose(inside, endless.forward(free, 2.0)[0], rtol=1e-5)
    slopes = jnp.diag(jax.jacobian(lambda v: half.forward(v, 2.0)[0])(free))
    np.testing.assert_allclose(log_det, jnp.log(slopes).sum(), rtol=1e-5)
    np.testing.assert_allclose(half.inverse(inside, 2.0), free, rtol=1e-4)


def test_one_transition_from_bare_positions_keeps_their_law():
    """A position holds no weight, so a transition must draw one before any move reads it."""
    target = phmc.Target(
        lambda x: jnp.sum((x - 2) ** 2) / 2, UnknownWeight(L1(), shape=0.2, rate=0.01)
    )
    grid = np.sinh(np.linspace(-9, 9, 200_001)) / 400
    masses = np.exp(-((grid - 2) ** 2) / 2) * (0.01 + abs(grid)) ** -1.2 * np.gradient(grid)
    levels = np.cumsum(masses) / masses.sum()
    starts = np.interp(rng().uniform(size=(200_000, 1)), levels, grid)
    _, tuning = phmc.warm_up(KEY, target, np.ones(1), num_warmup=50)
    assert tuning._sampler.renews_force
    ends = phmc.run_chains(KEY, target, starts, tuning, num_draws=1).positions
    changes = 1.0 * (abs(np.ravel(ends)) < 0.01) - (abs(np.ravel(starts)) < 0.01)
    assert abs(changes.mean()) < 4 * stats.sem(changes)
