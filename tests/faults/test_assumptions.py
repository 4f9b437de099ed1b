"""A combination that breaks an assumption of exactness is refused, or at least named."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

import phmc_jax as phmc
from benchmarks import problems
from phmc_jax import SamplingWarning
from phmc_jax import penalties as p
from tests.sweeps import slow_except
from tests.truth import KEY, Grid, assert_mean, rng, squares

PRECISION = np.linalg.inv([[1, 0.9], [0.9, 1]])


def test_a_dense_tuning_stays_exact_between_walls():
    def f(x):
        return x @ PRECISION @ x / 2

    positions, tuning = phmc.warm_up(KEY, phmc.Target(f), np.ones(2))
    walled, positions = phmc.Target(f, p.NonNegative()), abs(positions)
    draw = jax.jit(lambda tuning: phmc.run_chains(KEY, walled, positions, tuning, num_draws=5000))
    truth = Grid(lambda x: np.sum((x @ PRECISION) * x, 1) / 2, 0, 6, 2)
    assert_mean(draw(tuning).draws, truth.mean)


def unknown(norm, **options):
    return p.UnknownWeight(norm, shape=30.0, rate=10.0, **options)


def prior_only(penalty):
    return phmc.sample(KEY, phmc.Target(lambda x: 0.0, penalty), np.full(3, 0.5))


TALL = rng().normal(size=(6, 3))
QUADRATIC = p.Custom(lambda x: jnp.sum(x**2), lambda x, t: x / (1 + 2 * t), seminorm=True)


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (unknown(p.L1() + p.L1(center=2.0)), "centres conflict"),
        (unknown(p.L2Norm() + p.L1(center=2.0)), "centres conflict"),
        (unknown(p.Composed(p.L1(center=1.0), TALL)), "centres conflict"),
        (unknown(p.L1(center=-2.0)) + p.NonNegative(), "does not keep its Gamma prior"),
        (unknown(QUADRATIC, rank=3), "no seminorm"),
    ],
)
def test_a_wrong_normalising_constant_is_refused(penalty, message):
    with pytest.raises(ValueError, match=message):
        prior_only(penalty)
    with pytest.raises(ValueError, match=message):
        jax.jit(lambda x: phmc.warm_up(KEY, phmc.Target(lambda x: 0.0, penalty), x))(np.ones(3))


@pytest.mark.parametrize(
    "other", [p.Box(-1.0, 1.0), p.Box(0.2), p.Ball(2.0), p.L2Norm()], ids=lambda g: type(g).__name__
)
def test_a_term_that_alters_the_weights_prior_is_named(other):
    with pytest.raises(SamplingWarning, match=r"does not keep its Gamma prior.*rank=3"):
        prior_only(unknown(p.L1()) + other)


# Under each of these the weight keeps its prior. The number is the rank of its norm.
KEPT = {
    "wall at the centre": (unknown(p.L1(center=-2.0)) + p.Box(-2.0), 3),
    "reachable centre": (unknown(p.Composed(p.L1(center=TALL @ np.ones(3)), TALL)), 3),
    "common centre": (unknown(p.L1(center=1.0) + p.TotalVariation()), 3),
    "slanted cone": (unknown(p.L1()) + p.Composed(p.NonNegative(), [[1.0, 1.0, 0.0]]), 3),
    "other entries": (
        unknown(p.L1([1.0, 1.0, 0.0])) + p.L1([0.0, 0.0, 1.0]) + p.Box(upper=[np.inf, np.inf, 1]),
        2,
    ),
}


@pytest.mark.parametrize("name", KEPT)
def test_a_right_normalising_constant_is_accepted_in_silence(name):
    """Far out, U grows as (shape + rank) · log h(x), so doubling x shows the rank."""
    penalty, rank = KEPT[name]
    target, far = phmc.Target(lambda x: 0.0, penalty), np.array([1e6, 2e6, 0.0])
    phmc.rwm(target, step_size=1.0).init(np.full(3, 0.5))
    near_u, far_u = jax.jit(jax.vmap(target))(np.stack([far, 2 * far]))
    assert (far_u - near_u) / np.log(2) == pytest.approx(30 + rank, abs=0.01)


@pytest.mark.parametrize("name", slow_except(KEPT, "wall at the centre"))
@pytest.mark.filterwarnings("ignore:.*divergent")
def test_the_weight_keeps_its_prior_where_it_can(name):
    assert_mean(prior_only(KEPT[name][0]).weights["weight"], 3.0)


def blurred(mode):
    image = ndimage.uniform_filter(problems.camera(32), 5, mode=mode)
    image += 0.6 * rng().normal(size=image.shape)
    return phmc.models.tv_deblurring(image, np.ones((5, 5)) / 25, weight=0.047, noise=0.6)


def test_a_blur_that_does_not_wrap_round_is_named():
    with pytest.raises(SamplingWarning, match=r"does not fit.*wraps round"):
        phmc.sample(KEY, *blurred("reflect"))
    assert phmc.find_map(*blurred("wrap")).converged


def test_a_missed_mean_level_is_named_and_centring_mends_it():
    generator = rng()
    stars = np.clip(np.round(3.5 + generator.normal(size=(20, 12))), 1, 5)
    stars[generator.random(stars.shape) > 0.3] = np.nan
    with pytest.warns(SamplingWarning, match=r"mean level.*intercept=True"):
        phmc.sample(KEY, *phmc.models.matrix_completion(stars, weight=3.0, noise=0.7))
    centred = phmc.models.matrix_completion(stars - np.nanmean(stars), weight=3.0, noise=0.7)
    assert abs(phmc.sample(KEY, *centred).mean.mean()) < 0.2


@pytest.mark.filterwarnings("ignore::phmc_jax.SamplingWarning")
def test_the_health_checks_see_what_is_not_recorded():
    coarse = phmc.Target(lambda x: squares((x - np.array([0, 1.7e9])) / 30, 0))
    with pytest.warns(SamplingWarning, match=r"x\[1\].*(rounding|float64)"):
        phmc.sample(KEY, coarse, [0, 1.7e9], store=lambda x: x[0], num_warmup=50, num_draws=100)
    wells = phmc.Target(lambda x: x[0] ** 2 + 200 * (x[1] ** 2 - 1) ** 2, output=lambda x: x[0])
    with pytest.warns(SamplingWarning, match=r"R-hat.*x\[1\].*not recorded"):
        phmc.sample(KEY, wells, initial_positions=[[0, -1], [0, 1]], inverse_mass=[1, 1e-3])
