"""Draws under rounded kinks follow the true density, and warm-up sets the widths."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from jax import lax, nn

import phmc_jax as phmc
from phmc_jax.interop.numpyro import from_model
from phmc_jax.mcmc.forces import PenaltyEnvelope
from phmc_jax.mcmc.potential import Energy, Potential
from phmc_jax.penalties import Custom
from phmc_jax.penalties.kinks import Overshoot
from phmc_jax.target import prepare
from tests.strategies.exact import share_moved, untuned, with_trajectory
from tests.truth import (
    KEY,
    Grid,
    assert_distributed,
    assert_mean,
    assert_moments,
    rng,
    squares,
    tile_size_of,
    trajectory_of,
)

# Each acts on one entry of the position. Beside it is the same function in NumPy.
KINKS = [
    (lambda x: 2 * jnp.abs(x), lambda x: 2 * np.abs(x)),
    (lambda x: 3 * jnp.maximum(0.5 - x, 0), lambda x: 3 * np.maximum(0.5 - x, 0)),
    (lambda x: 2 * jnp.minimum(x, 0.3), lambda x: 2 * np.minimum(x, 0.3)),
    (lambda x: 2 * jnp.clip(x, -0.5, 0.5), lambda x: 2 * np.clip(x, -0.5, 0.5)),
    (lambda x: 3 * nn.relu(x), lambda x: 3 * np.maximum(x, 0)),
    (lambda x: jnp.where(x > 0, x, -3 * x), lambda x: np.maximum(x, -3 * x)),
    (lambda x: jnp.linalg.norm(jnp.stack([x, 2 * x])), lambda x: 5**0.5 * np.abs(x)),
    (
        lambda x: lax.scan(lambda at, _: (at + 1, jnp.abs(x - at)), 0.0, length=2)[1].sum(),
        lambda x: np.abs(x) + np.abs(x - 1),
    ),
]
TRUTHS = [Grid(lambda x, g=g: x**2 / 2 + g(x), -10, 10) for _, g in KINKS]


def kinked(x):
    return sum(g(x[index]) for index, (g, _) in enumerate(KINKS))


TARGET = phmc.Target(lambda x: squares(x, 0) + kinked(x))


def assert_true_tails(draws, truths=TRUTHS):
    for level in (0.02, 0.5, 0.98):
        points = [
            truth.points[np.searchsorted(np.cumsum(truth.weights), level), 0] for truth in truths
        ]
        assert_mean(draws <= np.array(points), level)


def check_invariance():
    """Widths that are far too large must not show in the draws."""
    tuning = with_trajectory(untuned(TARGET, np.zeros(len(KINKS))), trajectory_length=0.9)
    widths = jax.tree.map(lambda w: np.full_like(w, 0.4), trajectory_of(tuning).kink_widths)
    assert len(widths) == len(KINKS) + 1
    tuning = phmc.Tuning(tuning._sampler.with_trajectory(kink_widths=widths))
    starts = np.stack([rng(k).permutation(t.draw(20_000)) for k, t in enumerate(TRUTHS)], 1)
    ends = phmc.run_chains(KEY, TARGET, starts, tuning, num_draws=1, thin=12).positions
    assert share_moved(starts, ends) > 0.9
    for column, truth in zip(ends.T, TRUTHS, strict=True):
        assert_distributed(column, truth.cdf)


def test_each_kind_of_kink_leaves_exact_draws_exact():
    check_invariance()


@pytest.mark.slow
def test_a_metropolis_test_on_the_rounded_f_is_caught(monkeypatch):
    def rounded_energy(self, x):
        gap = self.smoothed.value(x)
        return Energy(self.target.smooth(x), gap, gap)

    jax.clear_caches()
    monkeypatch.setattr(Potential, "energy", rounded_energy)
    with pytest.raises(AssertionError, match="KS test"):
        check_invariance()
    jax.clear_caches()


@pytest.mark.parametrize(
    "target",
    [TARGET, pytest.param(phmc.Target(squares, Custom(kinked), (0.0,)), marks=pytest.mark.slow)],
    ids=["in f", "in a penalty"],
)
def test_tuned_draws_agree_with_quadrature_in_the_tails(target):
    draws = phmc.sample(KEY, target, np.zeros(len(KINKS)), num_draws=4000).draws
    assert_moments(draws, [t.mean[0] for t in TRUTHS], [t.sd[0] for t in TRUTHS])
    assert_true_tails(draws)


def test_the_force_is_finite_wherever_f_is():
    target, x = prepare(phmc.Target(lambda x: -jnp.sum(jnp.sqrt(1 - jnp.abs(x)))), [0.0])
    widths = {kink.key: 8.0 for kink in target.kinks}
    smoothed = PenaltyEnvelope(Overshoot(), widths).smoothed(target, (), x)
    points = np.linspace(-0.99, 0.99, 100, dtype=np.float32)[:, None]
    assert np.isnan(jax.vmap(smoothed.value)(points)).any()
    assert np.isfinite(jax.vmap(smoothed.gradient)(points)).all()


def test_only_a_tuned_sampler_of_an_f_with_kinks_has_widths():
    smooth = phmc.Target(lambda x: jnp.sum(nn.softplus(x) - jnp.log(jnp.maximum(x, 1e-8))))
    assert trajectory_of(untuned(smooth, np.ones(2))).kink_widths is None
    fixed = phmc.p_hmc(phmc.Target(lambda x: jnp.abs(x)), step_size=0.1, num_steps=2, smoothing=9.0)
    assert fixed.init(0.01).force == 1


def test_a_smooth_penalty_gains_no_kinks_once_its_numbers_are_traced():
    huber = Custom(lambda x: jnp.sum(jnp.where(x < 1, x**2 / 2, x - 0.5) + optax.huber_loss(x)))
    target, x = prepare(phmc.Target(jnp.sum, huber), np.ones(2))
    assert jax.eval_shape(lambda g: g.natural_smoothing(x), target.penalty) == {}


def test_a_tuning_serves_the_same_penalty_at_a_weight_of_zero():
    def target_at(weight):
        return phmc.Target(squares, Custom(lambda x: weight * jnp.sum(jnp.abs(x))), (0.0,))

    def retuned():
        starts, tuning = phmc.warm_up(KEY, target_at(1.0), np.ones(2), num_warmup=0, step_size=0.3)
        return phmc.warm_up(KEY, target_at(0.0), initial_positions=starts, tuning=tuning)[0]

    assert jax.eval_shape(retuned).shape == (4, 2)


def test_a_penalty_without_a_prox_says_where_one_is_needed():
    target = phmc.Target(squares, Custom(lambda x: jnp.sum(jnp.abs(x))), (1.0,))
    with pytest.raises(ValueError, match=r"no prox.*find_map"):
        phmc.find_map(target, np.ones(2))
    with pytest.raises(ValueError, match="no prox"):
        target.penalty.prox(np.ones(2), 1.0)
    with pytest.raises(ValueError, match="needs a prox"):
        phmc.sample(KEY, target, np.ones(2), method="p_mala")


@pytest.mark.slow
def test_widths_follow_the_units_inside_jit_and_serve_a_kernel():
    units = np.float32([1e-3, 1.0, 1e3])

    def target_at(weight):
        return phmc.Target(lambda x, w: w * jnp.sum(jnp.abs(x) / units), args=(weight,))

    positions, tuning = jax.jit(lambda w: phmc.warm_up(KEY, target_at(w), units))(1.0)
    (widths,) = trajectory_of(tuning).kink_widths.values()
    assert np.all((widths / units > 0.03) & (widths / units < 3))
    kernel = phmc.kernel(target_at(2.0), tuning)
    step = lambda state, key: (kernel.step(key, state)[0], state.position)  # noqa: E731
    draws = lax.scan(step, kernel.init(positions[0]), jax.random.split(KEY, 8000))[1]
    assert_mean(np.abs(draws / units).reshape(4, -1, 3), 0.5)


@pytest.mark.slow
def test_tiles_round_the_kinks_of_local_terms():
    result = phmc.sample(
        KEY,
        phmc.Target(lambda x: jnp.sum(x**2 / 2 + 2 * jnp.abs(x))),
        np.zeros((48, 48)),
        num_draws=400,
    )
    assert tile_size_of(result) and trajectory_of(result).is_split
    assert_mean((result.draws**2).mean((2, 3)), TRUTHS[0].sd[0] ** 2)


@pytest.mark.slow
def test_a_numpyro_model_with_kinks_resumes_exactly(tmp_path):
    y = rng().normal(size=9)

    def model():
        level = numpyro.sample("level", dist.Normal())
        numpyro.factor("hinge", -nn.relu(level))
        numpyro.sample("y", dist.AsymmetricLaplaceQuantile(level, 1.0, 0.2), obs=y)

    def potential(x):
        return (x**2 / 2 + np.maximum(x, 0))[:, 0] + np.sum((y - x) * (0.2 - (y < x)), 1)

    whole = phmc.sample(KEY, from_model(model), num_draws=3000)
    assert len(trajectory_of(whole).kink_widths) == 2
    assert_true_tails(whole.draws["level"][..., None], [Grid(potential, -8, 8)])
    for count in (1000, 3000):
        resumed = phmc.sample(KEY, from_model(model), num_draws=count, checkpoint=tmp_path)
    np.testing.assert_array_equal(resumed.draws["level"], whole.draws["level"])
