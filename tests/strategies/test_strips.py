"""Tiles that are moved a strip at a time must be as exact as those that move all at once."""

import jax
import numpy as np
import pytest

import phmc_jax as phmc
from phmc_jax import models
from phmc_jax import penalties as p
from phmc_jax.mcmc.chains import advance, initialise
from phmc_jax.mcmc.sweep import Shared, sampling_span
from phmc_jax.operators import Blur
from phmc_jax.strategies.tiles.grid import Grid, tile_counts
from phmc_jax.strategies.tiles.move import reach_of_potential
from phmc_jax.strategies.tiles.strips import Strips, strips_of
from phmc_jax.structure.hyperparameters.base import Hyperparameters
from phmc_jax.target import prepare
from tests.soak.trials import narrow_strips
from tests.truth import KEY, assert_mean, assert_virial, rng, squares, standard_error


def strips_for(target, start):
    target, start = prepare(target, start)
    return strips_of(target, start.shape, 8, reach_of_potential(target, start, Hyperparameters()))


def test_only_a_large_image_whose_data_can_be_cut_gets_strips():
    image = np.zeros((1024, 1024))
    assert strips_for(*models.tv_denoising(image, weight=1.0, noise=1.0)) == (1024, 16, 0, 1)
    assert strips_for(*models.tv_denoising(image[:64], weight=1.0, noise=1.0)) is None
    assert strips_for(phmc.Target(squares, p.TotalVariation(), (image,)), image) is None
    blur = Blur(np.ones((3, 3)) / 9, "reflect")
    assert strips_for(*models.inverse_problem(image, blur, p.TotalVariation(), noise=1.0)) is None


@pytest.mark.parametrize("offset", [0, 1, 3])
def test_each_row_is_in_one_strip_with_the_rows_that_it_sees(offset):
    strips = Strips(num_rows=21, height=8, back=1, ahead=2)
    owned = []
    for index in range(strips.number(offset)):
        start, is_own = strips.place(index, offset)
        rows = int(start) + np.flatnonzero(is_own)
        assert start <= max(rows[0] - 1, 0) and min(rows[-1] + 2, 20) < start + strips.window
        owned += rows.tolist()
    assert owned == list(range(21))


def test_strips_give_the_posterior_of_the_whole():
    observed = rng().normal(size=(43, 40))
    observed[rng(1).random(observed.shape) < 0.1] = np.nan
    model = models.tv_inpainting(observed, weight=0.5, noise=0.5, isotropic=True, nonnegative=True)
    whole = phmc.sample(KEY, model, num_draws=1500)
    with narrow_strips():
        assert strips_for(*model) is not None
        run = jax.jit(lambda key, x: phmc.run_chains(key, model, x, whole.tuning, num_draws=1500))
        chains = jax.tree.map(np.asarray, run(KEY, whole.positions))
    assert_virial(chains.draws, model.target)
    by_row = whole.draws.mean(-1)
    assert_mean(chains.draws.mean(-1), by_row.mean((0, 1)), standard_error(by_row))
    for name in ("energy", "lp"):
        assert_mean(chains.stats[name], whole.stats[name].mean(), standard_error(whole.stats[name]))
    # The slivers at the top and at the bottom are tested apart here, and so accept a little more.
    rates = [run.stats["acceptance_rate"].mean() for run in (chains, whole)]
    assert rates[0] == pytest.approx(rates[1], abs=0.05)


def test_strips_tell_warm_up_each_tile_s_errors():
    model = models.tv_denoising(rng().normal(size=(43, 40)), weight=0.5, noise=0.5)
    tuned = phmc.sample(KEY, model, num_draws=200)
    target, sampler = prepare(*model)[0], tuned.tuning._sampler
    # The first transition would check the tiles' independence, and so move the whole at once.
    span = sampling_span(np.zeros(2, np.uint32), 1, 1, 1)._replace(adapts=np.array(True))
    shared = Shared(target, sampler, span._replace(one_step_probability=np.float32(0)))

    def transition(x, keys):
        before = initialise(shared, x)
        after = advance(shared, before, keys, capacity=1)
        return before, after, initialise(shared, x + after.reports[0].displacement)

    with narrow_strips():
        assert strips_for(*model) is not None
        keys = np.arange(8, dtype=np.uint32).reshape(4, 2)
        before, after, end = jax.tree.map(np.asarray, jax.jit(transition)(tuned.positions, keys))
    (report,) = after.reports
    gaps = [point.energy.smoothed - point.energy.g for point in (before, end)]
    reported = np.sum(report.integration_error - report.error, 1)
    np.testing.assert_allclose(reported, gaps[1] - gaps[0], atol=0.01)
    # What is left of the energy's change is the first kinetic energy, which is half a χ².
    change = (end.energy.f - before.energy.f) + (end.energy.g - before.energy.g)
    kinetic = change + np.sum(report.momentum**2, (1, 2)) / 2 - report.error.sum(1)
    num_free = np.count_nonzero(report.displacement, (1, 2))
    assert (num_free > 1000).all() and (
        abs(2 * kinetic - num_free) < 5 * (2 * num_free) ** 0.5
    ).all()
    # A tile whose energy fell is always accepted. The slivers that wrap round are tested apart.
    tile_size = sampler.trajectory.tile_size
    for chain, offsets in enumerate(report.offsets):
        errors = report.error[chain].reshape(tile_counts((43, 40), tile_size))
        fell = np.array(Grid((43, 40), tile_size, list(offsets)).spread(errors < -1e-3))
        fell[:8] = fell[-8:] = False
        assert fell.sum() > 50
        np.testing.assert_allclose(
            after.positions[chain][fell], end.position[chain][fell], atol=1e-5
        )
