"""Machinery that once biased the draws in silence: bounds, tiles, checkpoints and summaries."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import phmc_jax as phmc
from benchmarks import problems
from phmc_jax import CheckpointError
from phmc_jax import penalties as p
from phmc_jax.operators import Blur, Mask
from phmc_jax.strategies.tiles.adapter import TileAdapter
from phmc_jax.strategies.whitening.dense import DenseWhitening
from phmc_jax.structure.hyperparameters.base import Hyperparameters
from tests.truth import KEY, assert_mean, assert_moments, rng, squares

quiet = pytest.mark.filterwarnings("ignore::phmc_jax.SamplingWarning")


def beside_an_unknown_weight(slope, sd, upper, start):
    """Draws of u in [0, upper], whose term in f is quadratic. One program serves all cases."""

    def f(z):
        return squares(z["x"], jnp.arange(4.0)) + slope * z["u"] + (z["u"] / sd) ** 2 / 2

    target = phmc.Target(f, {"u": p.Box(0.0, upper), "x": p.UnknownWeight(p.L1())})
    return phmc.sample(KEY, target, {"u": start, "x": np.ones(4)}, num_draws=2000).draws["u"]


@quiet
def test_an_entry_that_is_pressed_hard_against_its_bound():
    u = beside_an_unknown_weight(slope=1e4, sd=1000.0, upper=np.inf, start=1e-4)
    assert_moments(1e4 * u, 1.0, 1.0)
    assert_mean(1e4 * u < 0.05, 1 - np.exp(-0.05))


def test_a_pressed_entry_does_not_get_coordinates_too_large_to_resolve():
    """The fit stops short of the bound, beyond which the Gaussian's mean would lie by 1e7 sd."""
    target = phmc.Target(lambda u: jnp.sum(u + (u / 1e7) ** 2 / 2), p.NonNegative())
    start = np.full(1, 0.5)
    plan = phmc.plan(target, start).replace(transform=DenseWhitening(Hyperparameters()))
    positions, tuning = phmc.warm_up(KEY, target, start, plan=plan)
    u = phmc.run_chains(KEY, target, positions, tuning, num_draws=10_000).draws
    assert_mean(u > 2.3026, 0.1)
    assert len(np.unique(u)) > 10_000


def test_a_flat_box_is_not_crossed_so_often_that_the_position_loses_its_digits():
    target = phmc.Target(lambda u: jnp.sum(u**2) / 1e14, p.Box(0.0, 1.0))
    u = phmc.sample(KEY, target, np.full(3, 0.5)).draws
    assert_mean(u > 0.98, 0.02)
    assert len(np.unique(u)) > 4000


def test_no_chain_is_left_behind_at_a_start_far_from_the_data():
    """U is about 1050 at the start, where every entry is on a kink, and 490 in the posterior."""
    model = problems.tv(10)
    positions = np.concatenate([phmc.warm_up(key, *model)[0] for key in jax.random.split(KEY, 16)])
    assert np.max(jax.jit(jax.vmap(model.target))(positions)) < 600


@quiet
def test_a_box_far_narrower_than_the_curvature_suggests():
    u = beside_an_unknown_weight(slope=0.0, sd=1.0, upper=1e-8, start=5e-9)
    assert_moments(1e8 * u, 0.5, 12**-0.5)


def test_a_narrow_box_under_an_unknown_noise_level():
    y = rng().normal(size=(4, 5))
    model = phmc.models.inverse_problem(y, Mask(y > -1), p.Box(0.0, 1e-8), noise=None)
    positions, tuning = phmc.warm_up(KEY, *model)
    draws = phmc.run_chains(KEY, model.target, positions, tuning).draws
    assert_moments(1e8 * draws["x"], 0.5, 12**-0.5)


def declared(order, reach, dead_zone):
    """Squared differences that exceed a dead zone, with a reach that is one too short."""
    sd = np.where(np.arange(2000) == 700, 1e-3, 1.0)

    def f(x):
        rough = jnp.maximum(jnp.abs(jnp.diff(x, order)) - dead_zone, 0) ** 2 / 2
        return jnp.sum(phmc.local((x / sd) ** 2 / 2 + jnp.pad(rough, (0, order)), reach=reach))

    return phmc.Target(f), np.zeros(2000)


# The first two differ in a number alone, and so share their programs.
FALSE_DECLARATIONS = {
    "hidden by one precise entry": lambda: declared(order=1, reach=0, dead_zone=0.0),
    "flat near the start": lambda: declared(order=1, reach=0, dead_zone=0.5),
    "second differences": lambda: declared(order=2, reach=1, dead_zone=0.0),
}


@pytest.mark.parametrize("name", FALSE_DECLARATIONS)
def test_a_false_declaration_is_refused_in_warm_up(name):
    with pytest.raises(ValueError, match="further away"):
        phmc.sample(KEY, *FALSE_DECLARATIONS[name]())


def test_a_false_declaration_is_refused_inside_jit():
    target, start = FALSE_DECLARATIONS["flat near the start"]()
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match="further away"):
        jax.block_until_ready(jax.jit(lambda x: phmc.warm_up(KEY, target, x, num_warmup=50))(start))
        jax.effects_barrier()


def test_a_term_that_passes_through_a_reference_counts():
    def f(x):
        total = jax.new_ref(jnp.zeros(()))
        total[...] -= 0.3 * jnp.sum(x)
        return jnp.sum(x**2) / 2 + total[...]

    def has_tiles(f):
        moves = phmc.plan(phmc.Target(f, p.L1(1.0)), np.zeros(2048)).moves
        return any(isinstance(move, TileAdapter) for move in moves)

    # Tiles would test only the terms that can be followed through the program of f.
    assert has_tiles(lambda x: jnp.sum(x**2) / 2) and not has_tiles(f)
    result = phmc.sample(KEY, phmc.Target(f, p.L1(1.0)), np.zeros(8))
    assert_mean(result.draws.mean(-1), 0.1434, truth_error=5e-4)


@jax.custom_vjp
def blurred_slope(x):
    return x**2 / 2


blurred_slope.defvjp(
    lambda x: (x**2 / 2, x),
    lambda x, g: (g * (0.8 * x + 0.1 * jnp.roll(x, 1) + 0.1 * jnp.roll(x, -1)),),
)


@quiet
def test_tiles_give_way_to_one_test_if_the_gradient_is_not_local():
    target = phmc.Target(lambda x: jnp.sum(blurred_slope(x)))
    # One test for thousands of entries would hardly move under so wrong a gradient.
    plan = phmc.plan(target, np.zeros(8)).replace(moves=(TileAdapter(tile_size=(1,)),))
    result = phmc.sample(KEY, target, np.zeros(8), plan=plan, num_draws=20_000)
    assert "tiles were not independent" in " ".join(result.plan.reasons)
    assert_mean((result.draws[..., 1:] * result.draws[..., :-1]).mean(-1), 0.0)
    assert_moments(result.draws, 0.0, 1.0)


def test_tiles_that_fail_after_warm_up_are_reported():
    positions, tuning = phmc.warm_up(KEY, phmc.Target(squares, args=(0.0,)), np.zeros(2000))
    target = phmc.Target(lambda x: jnp.sum(blurred_slope(x)))
    with pytest.warns(phmc.SamplingWarning, match="not to be independent"):
        assert phmc.run_chains(KEY, target, positions, tuning, num_draws=5).stats["diverging"].any()


def test_a_blur_that_wraps_round_a_cropped_image_gets_no_tiles():
    operator = (Blur(np.ones(3), "periodic") @ Blur(np.ones(5), "valid")).fitted((4000,))
    assert operator.footprint((4000,)) is None


@quiet
@pytest.mark.parametrize(
    ("first", "second"),
    [
        [
            p.ConvexSet(getattr(optax.projections, f"projection_{n}_ball"), 1.0)
            for n in ("l1", "l2")
        ],
        (p.Ball(50.0), p.Box(upper=50.0)),
    ],
)
def test_a_checkpoint_knows_its_penalty_from_one_that_agrees_where_the_chains_are(
    first, second, tmp_path
):
    def run(penalty):
        target = phmc.Target(lambda x: 200 * jnp.sum(x**2), penalty)
        return phmc.sample(KEY, target, np.zeros(2), num_draws=10, checkpoint=tmp_path)

    np.testing.assert_array_equal(run(first).draws, run(first).draws)
    with pytest.raises(CheckpointError, match="penalty"):
        run(second)


@quiet
def test_running_intervals_lie_within_the_draws_whatever_their_units():
    def store(x):
        return jnp.stack([1e-3 * jax.nn.relu(x - 2.5), jnp.exp(2 * x)])

    normal = phmc.Target(lambda x: x**2 / 2)
    lower, upper = phmc.sample(KEY, normal, 0.0, store=store, store_draws=False).interval()
    assert 0 <= lower[0] <= upper[0] < 1e-4
    assert 0 < lower[1] < 0.5 and 25 < upper[1] < 100


@pytest.mark.parametrize("num_iterations", [3, 10, 40])
def test_the_derivatives_of_fista_short_of_convergence(num_iterations, float64):
    def total(numbers):
        smoothing, factor = numbers

        def f(z):
            return factor * jnp.sum(jnp.array([1.0, 30.0]) * (z - 4) ** 2) / 2

        prox = phmc.prox.soft_threshold
        return phmc.prox.fista(f, prox, jnp.ones(2), smoothing, num_iterations=num_iterations).sum()

    both = jax.jit(jax.value_and_grad(total))
    expected = [(both(1 + h)[0] - both(1 - h)[0]) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(both(np.ones(2))[1], expected, 1e-4)


def test_a_check_that_fails_does_not_lose_the_run(monkeypatch):
    monkeypatch.setattr("phmc_jax.run.results.health.screen", lambda _: 1 / 0)
    with pytest.warns(phmc.SamplingWarning, match="could not be made.*ZeroDivisionError"):
        assert phmc.sample(KEY, phmc.Target(squares, args=(0.0,)), np.zeros(2)).num_draws == 1000
