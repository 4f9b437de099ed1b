"""A test for each tile must be as exact as one for the whole."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import phmc_jax as phmc
from benchmarks import problems
from phmc_jax import penalties as p
from phmc_jax.mcmc.transform import Untransformed
from phmc_jax.penalties.locality import local_terms
from phmc_jax.strategies.tiles.adapter import TileAdapter
from phmc_jax.strategies.tiles.grid import Grid
from phmc_jax.strategies.tiles.move import reach_of_potential
from phmc_jax.strategies.whitening.bases import Banded
from phmc_jax.strategies.whitening.transform import Whitening
from phmc_jax.structure.hyperparameters.base import Hyperparameters
from phmc_jax.structure.hyperparameters.noise_level import NoiseLevel
from phmc_jax.structure.locality import terms_of_f
from phmc_jax.target import prepare
from tests.truth import (
    KEY,
    assert_distributed,
    assert_mean,
    assert_virial,
    rng,
    slopes_along_rays,
    squares,
    standard_error,
    tile_size_of,
    transform_of,
)

NOISE = rng().normal(size=(40, 40))


def plan_with_tiles(target, start, tile_size, **settings):
    """At a size where the plan would not choose them."""
    plan = phmc.plan(target, start, **settings)
    leaves = Hyperparameters.of([NoiseLevel()], *prepare(target, start))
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


@pytest.fixture
def narrow_border(monkeypatch):
    lines = Grid.free_lines

    def narrower(self, reach):
        return lines(self, reach._replace(ahead=tuple(max(n - 1, 0) for n in reach.ahead)))

    jax.clear_caches()
    monkeypatch.setattr(Grid, "free_lines", narrower)
    yield
    jax.clear_caches()


@pytest.mark.filterwarnings("ignore:The tiles were found")
def test_a_border_that_is_too_narrow_is_caught(narrow_border):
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


@pytest.mark.parametrize("name", MODELS)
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
    positions, tuning = phmc.warm_up(KEY, *model, num_warmup=20)
    other = phmc.Target(lambda x: jnp.sum(x) ** 2, model.target.penalty)
    with pytest.raises(ValueError, match="has tiles"):
        phmc.run_chains(KEY, other, positions, tuning)


@pytest.mark.parametrize(
    "model", [problems.trend(200), problems.trend(600, 0), problems.deblur(32)]
)
def test_a_transform_is_exact_and_makes_short_trajectories(model):
    result = phmc.sample(KEY, *model)
    assert isinstance(transform_of(result), Whitening) and result.stats["n_steps"].mean() < 30
    assert_mean(slopes_along_rays(model.target, result.draws, result.mean), result.mean.size)


def with_tiles(model, tile_size, num_draws=1500):
    target, _ = model
    positions, tuning = phmc.warm_up(KEY, *model, plan=plan_with_tiles(*model, tile_size))
    assert tuning._sampler.trajectory.is_split
    return phmc.run_chains(KEY, target, positions, tuning, num_draws=num_draws)


@pytest.mark.parametrize("boundary", ["periodic", "reflect", "valid"])
def test_tiles_under_a_blur(boundary):
    model = phmc.models.tv_deblurring(
        NOISE[:19, :20],
        [[1, 2], [6, 1], [1, 1]] / np.array(6),
        weight=1.0,
        noise=1.0,
        boundary=boundary,
    )
    chains = with_tiles(model, (7, 5))
    assert np.all(np.std(chains.draws, (0, 1)) > 0.1)
    assert_virial(np.asarray(chains.draws), model.target)


def test_tiles_with_an_unknown_weight_and_noise():
    model = phmc.models.tv_denoising(
        problems.shapes(24) + NOISE[:24, :24] / 4, weight=None, noise=None
    )
    tiled, whole = with_tiles(model, (8, 8), 10_000), phmc.sample(KEY, *model, num_draws=3000)
    for read in (lambda r: r.draws["log_noise"], lambda r: np.log(r.weights["weight"])):
        assert_mean(read(tiled), read(whole).mean(), standard_error(read(whole)))


def uneven_series(**settings):
    places = np.cumsum(rng().uniform(0.5, 2, 700))
    y = np.where(np.arange(700) // 30 == 9, np.nan, np.sin(places / 40) + NOISE.ravel()[:700] / 4)
    return phmc.models.trend_filtering(y, positions=places, **settings)


def test_a_banded_mass_bridges_gaps_and_uneven_spacing():
    model = uneven_series(weight=300.0, noise=0.25)
    result = phmc.sample(KEY, *model)
    assert isinstance(transform_of(result).basis, Banded) and result.stats["n_steps"].mean() < 30
    assert_mean(slopes_along_rays(model.target, result.draws, result.mean), 700)


def test_a_banded_mass_follows_an_unknown_weight_and_noise():
    result = phmc.sample(KEY, *uneven_series(weight=None, noise=None))
    assert isinstance(transform_of(result).basis, Banded)
    assert np.exp(result.mean["log_noise"]) == pytest.approx(0.25, rel=0.1)


def test_a_wide_regression_gets_a_low_rank_mass():
    X = rng().normal(size=(20, 1100))
    model = phmc.models.lasso(X, X[:, 0], weight=10.0, noise=0.05)
    result = phmc.sample(KEY, *model)
    assert transform_of(result).gaussian.leading is not None and result.stats["n_steps"].mean() < 40
    assert_mean(slopes_along_rays(model.target, result.draws), 1100)
