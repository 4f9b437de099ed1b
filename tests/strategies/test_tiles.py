"""A test for each tile must be as exact as one for the whole."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import phmc_jax as phmc
from benchmarks import problems
from phmc_jax import penalties as p
from phmc_jax._core.trees import pick
from phmc_jax.mcmc.transform import Untransformed
from phmc_jax.penalties.locality import local_terms
from phmc_jax.strategies.tiles.adapter import TileAdapter
from phmc_jax.strategies.tiles.grid import Grid, tile_counts
from phmc_jax.structure.hyperparameters import hyperparameters_of
from phmc_jax.structure.hyperparameters.base import Hyperparameters
from phmc_jax.structure.hyperparameters.noise_level import NoiseLevel
from phmc_jax.structure.locality import reach_of_potential, terms_of_f
from phmc_jax.target import prepare
from tests.strategies import exact
from tests.truth import (
    KEY,
    assert_distributed,
    assert_mean,
    assert_virial,
    rng,
    squares,
    standard_error,
    tile_size_of,
)

NOISE = rng().normal(size=(40, 40))


def plan_with_tiles(target, start, tile_size, **settings):
    """At a size where the plan would not choose them."""
    plan = phmc.plan(target, start, **settings)
    leaves = hyperparameters_of(*prepare(target, start), [NoiseLevel()])
    starts = plan.starts or (plan.transform if leaves else None)
    return plan.replace(
        transform=Untransformed(), starts=starts, moves=(TileAdapter(None, tile_size, leaves),)
    )


def check_invariance():
    """Under TV alone the differences of a series are independent, so exact draws are at hand."""
    target = phmc.Target(lambda x: jnp.sum(jnp.eye(1, len(x))[0] * x**2) / 2, p.TotalVariation(1.0))
    generator = rng()
    increments = np.column_stack(
        [generator.normal(size=20_000), generator.laplace(size=(20_000, 6))]
    )
    starts = np.cumsum(increments, 1)
    plan = plan_with_tiles(target, starts[0], (3,), inverse_mass=1.0, step_size=0.7, num_steps=3)
    _, tuning = phmc.warm_up(KEY, target, starts[0], plan=plan, num_warmup=0)
    chains = phmc.run_chains(KEY, target, starts, tuning, num_draws=1, thin=20)
    assert np.mean(np.abs(chains.positions - starts) > 1e-4) > 0.9
    assert_distributed(np.diff(chains.positions), stats.laplace.cdf)
    assert_distributed(chains.positions[:, 0], stats.norm.cdf)


def test_exact_draws_stay_exact():
    check_invariance()


def test_exact_draws_of_an_unknown_weight_and_noise_level_stay_exact():
    target, (starts, _), truth = exact.denoising()
    plan = plan_with_tiles(target, pick(starts, 0), (1,))
    tuning = exact.untuned(target, pick(starts, 0), step_size=0.1, plan=plan)
    assert exact.share_moved(starts, exact.assert_stays_exact(target, tuning, starts, truth)) > 0.8


@pytest.mark.filterwarnings("ignore:The tiles were found")
def test_a_border_that_is_too_narrow_is_caught(sabotage):
    def narrower(self, reach, lines=Grid.free_lines):
        return lines(self, reach._replace(ahead=tuple(max(n - 1, 0) for n in reach.ahead)))

    sabotage(Grid, "free_lines", narrower)
    with pytest.raises(AssertionError, match="KS test"):
        check_invariance()


def blurred(x, y, reach, mode="constant"):
    padded = jnp.pad(x, 1, mode)
    smooth = (
        4 * x + padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]
    ) / 8
    return 50 * jnp.sum(phmc.local((smooth - y) ** 2, reach=reach))


LARGE = rng(1).normal(size=(64, 64)) / 10
MODELS = {
    "isotropic, with holes and a wall": lambda: phmc.models.tv_inpainting(
        np.where(NOISE > 1, np.nan, problems.shapes(40)),
        weight=5.0,
        noise=0.1,
        isotropic=True,
        nonnegative=True,
    ),
    "colour": lambda: phmc.models.tv_denoising(
        NOISE[:32, :36, None] * [1, 2, 3], weight=1.0, noise=1.0, channel_axis=-1
    ),
    "volume": lambda: phmc.models.tv_denoising(
        np.resize(NOISE, (21, 20, 20)), weight=1.0, noise=1.0
    ),
    "series": lambda: phmc.models.trend_filtering(NOISE.ravel(), weight=0.5, noise=1.0),
    "entrywise": lambda: (phmc.Target(squares, p.L1(2.0), (NOISE,)), NOISE),
    "declared blur": lambda: (
        phmc.Target(lambda x: blurred(x, LARGE, 1), p.TotalVariation(10.0)),
        LARGE,
    ),
}


def blurred_model(boundary):
    kernel = [[1, 2], [6, 1], [1, 1]] / np.array(6)
    return phmc.models.tv_deblurring(
        NOISE[:19, :20], kernel, weight=1.0, noise=1.0, boundary=boundary
    )


BOUNDARIES = ["periodic", "reflect", "valid"]


@pytest.mark.parametrize("name", [*MODELS, *BOUNDARIES])
def test_moving_one_tile_changes_the_energy_by_its_own_terms_alone(name, float64):
    target, start = prepare(*(MODELS[name]() if name in MODELS else blurred_model(name)))
    tile_size = phmc.plan(target, start).moves[0].tile_size if name in MODELS else (7, 5)
    reach = reach_of_potential(target, start, Hyperparameters())

    @jax.jit
    def changes(x, change, offsets, tile):
        def terms(x):
            return terms_of_f(target, x).plus(local_terms(target.penalty, x, None, None)).values

        grid = Grid(x.shape, tile_size, list(offsets))
        counts = tile_counts(x.shape, tile_size)
        is_own = grid.spread(jnp.arange(np.prod(counts)).reshape(counts) == tile)
        moved = x + change * functools.reduce(jnp.logical_and, grid.free_lines(reach), is_own)
        return grid.sums(terms(moved) - terms(x)).ravel(), target(moved) - target(x)

    generator, count = rng(), np.prod(tile_counts(start.shape, tile_size))
    wholes = []
    for tile in (0, count - 1, *generator.integers(count, size=30)):
        x, change = generator.uniform(size=(2, *start.shape))
        by_tile, whole = changes(x, change, generator.integers(tile_size), tile)
        np.testing.assert_allclose(by_tile, whole * (np.arange(count) == tile), atol=1e-6)
        wholes.append(whole)
    assert np.mean(np.abs(wholes) > 1e-6) > 0.5


FIRST, *OTHERS = MODELS


@pytest.mark.parametrize(
    "name", [FIRST, *(pytest.param(k, marks=pytest.mark.slow) for k in OTHERS)]
)
def test_an_exact_identity_at_image_size(name):
    target, start = MODELS[name]()
    result = phmc.sample(KEY, target, start, num_draws=1500)
    assert tile_size_of(result) is not None
    assert_virial(result.draws, target)
    np.testing.assert_allclose(result.stats["lp"][0, -1], -target(result.positions[0]), rtol=1e-4)


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x: blurred(x, NOISE, 0), "reach=0.*further away"),
        (lambda x: blurred(x, NOISE, 1, "wrap"), "further away"),
        (lambda x: jnp.sum(phmc.local((x - x.mean() * 50) ** 2, reach=2)), "further away"),
        (lambda x: jnp.sum(phmc.local(jnp.diff(x) ** 2, reach=1)), "shaped like the position"),
    ],
)
def test_a_false_declaration_is_refused(f, message):
    with pytest.raises(ValueError, match=message):
        phmc.sample(KEY, phmc.Target(f, p.L1()), NOISE)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: 3 - jnp.sum(jax.nn.softplus(x * NOISE)) / 2 + jnp.mean(x**2),
        jax.jit(lambda x: jnp.sum(jnp.where(NOISE.ravel() > 0, x.ravel() ** 2, 0)) * 2),
    ],
)
def test_terms_are_read_from_the_program(f):
    target, x = prepare(phmc.Target(f, p.ElasticNet(1.0, 2.0) + p.TrendFilter(order=2)), NOISE)
    found = [
        terms_of_f(target, v).plus(local_terms(target.penalty, v, None, None)) for v in (x, -x / 2)
    ]
    assert found[0].ahead == (0, 3)
    change = np.sum(found[0].values - found[1].values)
    assert change == pytest.approx(float(target(x) - target(-x / 2)), rel=1e-4)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: jnp.sum(x) ** 2,
        lambda x: jnp.sum(x) * jnp.sum(x**2),
        lambda x: 1 / jnp.sum(x**2),
        lambda x: jnp.sum(x * x.T),
        lambda x: jnp.sum(x * x[::-1]),
        lambda x: jnp.sum((x - x.mean()) ** 2),
        lambda x: jnp.sum((NOISE @ x) ** 2),
        lambda x: jnp.sum(x * x[0]),
        lambda x: jnp.sum(x * jax.lax.reshape(x, x.shape, (1, 0))),
        lambda x: jnp.maximum(jnp.sum(x), 0),
    ],
)
def test_an_f_that_is_not_local_gets_no_tiles(f):
    assert reach_of_potential(*prepare(phmc.Target(f), NOISE), Hyperparameters()) is None


def test_a_tiled_tuning_is_refused_for_a_target_that_is_not_local():
    model = problems.tv(40)
    positions, tuning = phmc.warm_up(KEY, *model, num_warmup=0, step_size=0.1)
    other = phmc.Target(lambda x: jnp.sum(x) ** 2, model.target.penalty)
    with pytest.raises(ValueError, match="has tiles"):
        phmc.run_chains(KEY, other, positions, tuning)


def with_tiles(model, tile_size, num_draws=1500):
    target, _ = model
    positions, tuning = phmc.warm_up(KEY, *model, plan=plan_with_tiles(*model, tile_size))
    assert tuning._sampler.trajectory.is_split
    return phmc.run_chains(KEY, target, positions, tuning, num_draws=num_draws)


@pytest.mark.slow
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_tiles_under_a_blur(boundary):
    model = blurred_model(boundary)
    chains = with_tiles(model, (7, 5))
    assert np.all(np.std(chains.draws, (0, 1)) > 0.1)
    assert_virial(np.asarray(chains.draws), model.target)


@pytest.mark.slow
def test_tiles_with_an_unknown_weight_and_noise():
    model = phmc.models.tv_denoising(
        problems.shapes(24) + NOISE[:24, :24] / 4, weight=None, noise=None
    )
    tiled, whole = with_tiles(model, (8, 8), 10_000), phmc.sample(KEY, *model, num_draws=3000)
    for read in (lambda r: r.draws["log_noise"], lambda r: np.log(r.weights["weight"])):
        assert_mean(read(tiled), read(whole).mean(), standard_error(read(whole)))


def test_no_tile_is_left_on_the_kinks_of_a_flat_start():
    """The bright part falls away from that start, and the dark part has no slope to help it."""
    bright = np.broadcast_to(np.arange(96) >= 24, (96, 96))
    y = 0.7 * bright + 0.1 * rng().normal(size=bright.shape)
    target = phmc.Target(
        lambda x: 50 * jnp.sum((x - y) ** 2), p.TotalVariation(8.0, isotropic=True)
    )
    plan = plan_with_tiles(target, 0 * y, (8, 8))
    positions, tuning = phmc.warm_up(KEY, target, 0 * y, plan=plan, num_warmup=133)
    assert np.all(np.asarray(positions) != 0)
    assert np.quantile(tuning.inverse_mass, 0.01) > np.median(tuning.inverse_mass) / 4
