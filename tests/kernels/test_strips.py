"""Tiles that are moved a strip at a time must be as exact as those that move all at once."""

import jax
import numpy as np
import pytest

import phmc_jax as phmc
from phmc_jax import models
from phmc_jax import penalties as p
from phmc_jax.hyperparameters.base import Hyperparameters
from phmc_jax.moves.strips import Strips, strips_of
from phmc_jax.moves.tiles import reach_of_potential
from phmc_jax.operators import Blur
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
