"""The Gaussian approximation recovers from a poor start, and warm-up says when it cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import phmc_jax as phmc
from phmc_jax._core.compiling import Compiled
from phmc_jax.mcmc.transform import Transform
from phmc_jax.penalties import L1, NonNegative, TotalVariation, UnknownWeight
from phmc_jax.run.storage.checkpoint import Checkpoint
from phmc_jax.strategies.whitening.dense import DenseWhitening
from phmc_jax.structure.hyperparameters.base import Hyperparameters
from phmc_jax.target import prepare
from tests.truth import KEY, assert_moments, rng, squares, transform_of


def fitted(target, start):
    recipe = phmc.plan(target, start).transform
    return Compiled(type(recipe).fit, light=True)(recipe, *prepare(target, start))


def volatility():
    """The log variance of a series of returns, some of which are tiny and so hardly curve f."""
    returns = np.repeat([0.5, 2.0, 1.0], 40) * rng().normal(size=120)
    returns[::17] = 1e-4
    penalty = UnknownWeight(TotalVariation(), shape=1.0, rate=0.1)
    return phmc.Target(lambda h: jnp.sum(h + returns**2 * jnp.exp(-h)) / 2, penalty)


def test_a_fit_does_not_follow_an_expansion_that_has_failed():
    whitening = fitted(volatility(), np.zeros(120))
    assert 0 < whitening.theta[0] < 4
    assert np.abs(whitening.centre).max() < 5


@pytest.mark.slow
def test_a_mixed_model_whose_covariates_are_constant_within_groups():
    # This very table once lost its chains. A fit at its start is far from convex.
    draw, g = np.random.default_rng(3), np.repeat(np.arange(20), 40)
    table = pd.DataFrame(draw.normal(size=(20, 4))[g], columns=list("abcd"))
    table = table.assign(g=g, x=draw.normal(size=800))
    table["y"] = 0.5 * table.x + draw.normal(size=20)[g] + 0.5 * draw.normal(size=800)
    result = phmc.sample(KEY, phmc.models.glm("y ~ . + (1 | g)", table, "gaussian"))
    # The estimate within groups is that of least squares with an intercept for each.
    within = table - table.groupby("g").transform("mean")
    expected = within.x @ within.y / (within.x @ within.x)
    assert result.draws["beta"][..., -1].mean(1) == pytest.approx(expected, abs=0.01)


def test_a_fit_is_finite_where_the_curvature_is_not():
    target = phmc.Target(lambda x: jnp.sum(jnp.abs(x) ** 1.5 + (x - 1) ** 2), L1(1.0))
    fit = Compiled(DenseWhitening.fit, light=True)
    whitening = fit(DenseWhitening(Hyperparameters()), *prepare(target, np.zeros(3)))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(whitening))


def test_a_fit_to_draws_has_their_mean_gradient_and_hessian():
    draws = rng().normal(size=(4, 3)).astype(np.float32)
    target, _ = prepare(phmc.Target(lambda x: jnp.sum(jnp.exp(x) - 2 * x)), draws[0])
    fit = Compiled(DenseWhitening.fit_to_draws, light=True)
    whitening = fit(DenseWhitening(Hyperparameters()), target, draws, np.zeros(0, np.float32))
    curvature = np.exp(draws).mean(0)
    mean, _ = whitening.forward(target, jnp.zeros(3))
    assert mean == pytest.approx(draws.mean(0) - (curvature - 2) / curvature, abs=1e-3)
    assert whitening.sd == pytest.approx(curvature**-0.5, rel=0.01)


@pytest.mark.parametrize("is_convex", [False, True])
def test_bounded_factors_get_a_transform_unless_f_is_convex(is_convex):
    def f(x, counts):
        mean = x["W"] @ (jnp.ones((2, 20)) if is_convex else x["H"]) + x["H"].sum(0)
        return jnp.sum(mean - counts * jnp.log(mean))

    counts = 1.0 * rng().poisson(8, (20, 20))
    start = {"W": np.ones((20, 2)), "H": np.ones((2, 20))}
    plans = []

    def choose(counts):
        plans.append(str(phmc.plan(phmc.Target(f, L1(1.0) + NonNegative(), (counts,)), start)))

    choose(counts)
    jax.eval_shape(choose, counts)
    assert ["not convex" in text for text in plans] == [not is_convex] * 2


def test_a_huge_image_under_an_unknown_weight_gets_tiles_inside_jit():
    def choose(y):
        plan = phmc.plan(phmc.Target(squares, UnknownWeight(TotalVariation()), (y,)), y)
        assert "tile" in str(plan) and plan.starts is not None

    jax.eval_shape(choose, jax.ShapeDtypeStruct((520, 520), np.float32))


class FarTooWide(DenseWhitening):
    """A first fit under which the step collapses."""

    def fit(self, target, start):
        whitening = super().fit(target, start)
        return whitening.replace(scale=whitening.scale * 1e5)


def log_gammas():
    """The logarithms of Gamma variables of shape 5, and a plan that starts them badly."""
    target = phmc.Target(lambda x: jnp.sum(jnp.exp(x) - 5 * x))
    plan = phmc.plan(target, np.zeros(3)).replace(transform=FarTooWide(Hyperparameters()))
    return target, {"initial_positions": np.ones((4, 3)), "plan": plan, "num_warmup": 200}


@pytest.mark.slow
def test_warm_up_fits_again_inside_jit():
    target, options = log_gammas()
    _, tuning = jax.jit(lambda key: phmc.warm_up(key, target, **options))(KEY)
    assert np.all(transform_of(tuning).scale < 10)
    assert tuning.trajectory_length / tuning.step_size < 8


@pytest.mark.parametrize("last_iteration", [50, 70])
def test_a_run_resumes_exactly_on_either_side_of_a_refit(last_iteration, tmp_path, monkeypatch):
    target, options = log_gammas()
    whole = phmc.sample(KEY, target, **options)
    assert np.all(transform_of(whole).scale < 10)
    assert_moments(np.exp(whole.draws), 5, 5**0.5)
    write = Checkpoint.write

    def die_midway(self, positions, cache, collector):
        write(self, positions, cache, collector)
        if cache.iteration >= last_iteration:
            raise SystemExit

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Checkpoint, "is_due", True)
        patch.setattr(Checkpoint, "write", die_midway)
        phmc.sample(KEY, target, checkpoint=tmp_path, **options)
    resumed = phmc.sample(KEY, target, checkpoint=tmp_path, **options)
    np.testing.assert_array_equal(resumed.draws, whole.draws)


class Sums(Transform):
    """Partial sums, twice over, which tie entries that were independent."""

    def forward(self, target, coordinates):
        return jnp.cumsum(jnp.cumsum(coordinates)), jnp.zeros(())

    def inverse(self, target, position):
        return jnp.diff(position, 2, prepend=jnp.zeros(2))


class Broken(Sums):
    def inverse(self, target, position):
        return jnp.nan * position


@pytest.mark.parametrize(
    ("transform", "reason"),
    [pytest.param(Sums(), "far more slowly", marks=pytest.mark.slow), (Broken(), "not finite")],
)
def test_a_transform_that_fails_is_dropped_with_a_warning(transform, reason):
    target, start = phmc.Target(lambda x: jnp.sum(x**2) / 2), np.zeros(100)
    plan = phmc.plan(target, start).replace(transform=transform)
    with pytest.warns(phmc.SamplingWarning) as caught:
        result = phmc.sample(KEY, target, start, plan=plan)
    assert any(reason in str(each.message) for each in caught)
    assert "transform: none" in str(result.plan) and reason in str(result.plan)
    assert result.stats["n_steps"].mean() < 20
    assert_moments(result.draws, 0, 1)


@pytest.mark.parametrize("patience", [0.0, np.inf])
def test_long_trajectories_are_announced_once_before_any_draw(patience, monkeypatch):
    monkeypatch.setattr("phmc_jax.run.slowness._PATIENCE_SECONDS", patience)
    target = phmc.Target(lambda x: jnp.sum((x * np.array([1, 2000])) ** 2) / 2)
    with pytest.warns(phmc.SamplingWarning) as caught:
        phmc.sample(KEY, target, np.zeros(2), inverse_mass=1.0, num_draws=10)
    messages = [str(each.message) for each in caught]
    assert "leapfrog steps" in messages[0] and "inverse_mass as given" in messages[0]
    assert sum("leapfrog steps" in text for text in messages) == 1
