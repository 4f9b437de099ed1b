"""Inverse problems: exact identities, calibration, answers about uncertainty, and refusals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage, stats

import phmc_jax as phmc
from benchmarks import problems
from phmc_jax import diagnostics
from phmc_jax import penalties as p
from phmc_jax.models import inverse_problem
from phmc_jax.operators import Blur, Downsample, Fourier, Mask, Radon
from tests.models.given import assert_potential
from tests.sweeps import slow_except
from tests.truth import FALSE_ALARM, KEY, assert_mean, rng, slopes_along_rays

RANDOM, TRUTH = rng(), problems.shapes(10)
KERNEL, SEEN = np.outer([1, 4, 1], [1, 4, 1]) / 36, RANDOM.uniform(size=(10, 10)) < 0.7
SEEN[0, 0] = True
PHASED = TRUTH * np.exp(1j * np.linspace(0, 2, 10))


@pytest.fixture(autouse=True)
def same_data_in_any_order():
    RANDOM.bit_generator.state = rng(1).bit_generator.state


def noisy(operator, x, draw=RANDOM.normal):
    clean = np.asarray(operator(x))
    noise = 0.1 * draw(size=(2, *clean.shape))
    return clean + noise[0] + (1j * noise[1] if np.iscomplexobj(clean) else 0), operator


MODELS = {
    "tomography": lambda: inverse_problem(
        *noisy(Radon(8), TRUTH), p.TotalVariation(5.0), noise=0.1
    ),
    "laplace": lambda: inverse_problem(
        *noisy(Mask(SEEN) @ Blur(KERNEL, "reflect"), TRUTH, RANDOM.laplace),
        p.Wavelet(5.0, "db2"),
        family="laplace",
        noise=0.1,
    ),
    "poisson": lambda: inverse_problem(
        RANDOM.poisson(10 * np.asarray(Blur(KERNEL, "valid")(TRUTH)) + 0.5),
        Blur(KERNEL, "valid"),
        p.TotalVariation(0.5),
        family="poisson",
        background=0.5,
    ),
    "complex": lambda: inverse_problem(
        *noisy(Fourier(SEEN), PHASED), p.TotalVariation(5.0, True), noise=0.1, complex_image=True
    ),
}


@pytest.mark.parametrize("family", ["gaussian", "laplace", "poisson"])
def test_the_potential_under_a_mask_and_a_background(family):
    y = RANDOM.poisson(5, (10, 10))
    noise = None if family == "poisson" else 2.0
    model = inverse_problem(
        y, Mask(SEEN) @ Blur(KERNEL), p.L1(0.5), family=family, noise=noise, background=0.5
    )
    law = {"gaussian": stats.norm, "laplace": stats.laplace}.get(family)

    def potential(x):
        mean = ndimage.convolve(x, KERNEL, mode="wrap") + 0.5
        logs = law(mean, 2).logpdf(y) if law else stats.poisson(mean).logpmf(y)
        return np.abs(x).sum() / 2 - logs[SEEN].sum()

    assert_potential(model, potential, RANDOM.uniform(1, 9, (2, 3, 10, 10)))
    assert np.isinf(model.target.penalty(-np.ones((10, 10)))) == (family == "poisson")


@pytest.mark.parametrize("name", slow_except(MODELS, "complex"))
def test_an_exact_identity(name):
    model = MODELS[name]()
    result = phmc.sample(KEY, *model, num_draws=1500)
    draws = model.target.about.positions(result)
    assert_mean(slopes_along_rays(model.target, draws), draws[0, 0].size)
    assert model.predict(result).shape[-2:] == model.target.likelihood.observed.shape[-2:]
    truth = PHASED if name == "complex" else TRUTH * (10 if name == "poisson" else 1)
    # The truth is not from the prior, so its coverage need not be 95%.
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    parts = np.stack([truth.real, truth.imag]) if name == "complex" else truth
    held = np.mean((lower <= parts) & (parts <= upper))
    assert diagnostics.coverage(result, truth)[0.95] == pytest.approx(held)
    assert len(diagnostics.plot_uncertainty(result, truth=truth).axes) == 4


@pytest.mark.parametrize("family", ["gaussian", "laplace", "poisson"])
@pytest.mark.slow
def test_calibration_on_data_from_the_prior(family):
    truths, blur = RANDOM.exponential(3.0, (200, 6)), Blur([0.2, 0.7, 0.1])
    means = np.asarray(jax.vmap(blur)(truths)) + 0.5
    data = {"gaussian": RANDOM.normal, "laplace": RANDOM.laplace, "poisson": RANDOM.poisson}[
        family
    ](means)
    options = {"family": family, "background": 0.5, "noise": None if family == "poisson" else 1.0}
    target, _ = inverse_problem(data[0], blur, p.L1(1 / 3) + p.NonNegative(), **options)

    def rank(key, observed, truth):
        own = target.replace(args=(target.likelihood.replace(observed=observed),))
        warm = phmc.warm_up(key, own, jnp.ones(6), num_chains=1, num_warmup=80, inverse_mass=1.0)
        draws = phmc.run_chains(key, own, *warm, num_draws=9, thin=6).draws[0]
        return jnp.sum(draws < truth, 0)

    ranks = jax.vmap(rank)(jax.random.split(KEY, 200), jnp.asarray(data, float), truths)
    smallest = min(stats.chisquare(np.bincount(each, minlength=10)).pvalue for each in ranks.T)
    assert smallest > FALSE_ALARM / 6


def test_answers_are_the_same_without_stored_draws(tmp_path):
    model = inverse_problem(
        *noisy(Mask(np.ones((10, 10))), TRUTH), p.TotalVariation(8.0), noise=0.1
    )
    stored = phmc.sample(KEY, *model)
    phmc.sample(KEY, *model, store_draws=False, checkpoint=tmp_path, num_draws=600)
    phmc.sample(KEY, *model, store_draws=False, checkpoint=tmp_path)
    running = phmc.load(tmp_path)
    blocks = stored.draws[..., :8, :8].reshape(4, 1000, 2, 4, 2, 4).mean((3, 5))
    square, patch = TRUTH == 1, np.zeros((10, 10), bool)
    patch[:2, 8:] = True
    for result in (stored, running):
        np.testing.assert_allclose(result.block_sd()[4], blocks.std((0, 1)), rtol=1e-3)
        assert np.mean(-stored.stats["lp"] <= result.hpd_threshold(0.9)) == pytest.approx(
            0.9, abs=0.01
        )
        assert diagnostics.check_structure(model.target, result, square).is_supported
        assert not diagnostics.check_structure(model.target, result, patch).is_supported
    assert diagnostics.coverage(running, TRUTH) == pytest.approx(
        diagnostics.coverage(stored, TRUTH), abs=0.04
    )
    assert len(diagnostics.plot_scales(running).axes) == 8

    wrong = inverse_problem(TRUTH[::-1], None, p.TotalVariation(8.0), noise=0.1)
    with pytest.warns(phmc.SamplingWarning, match="does not fit: the residuals"):
        assert not diagnostics.check_residuals(wrong.target, running).fits


def test_a_function_or_a_matrix_serves_as_the_operator():
    data, blur = noisy(Downsample(2) @ Blur(KERNEL), TRUTH)
    matrix = np.asarray(jax.jacfwd(blur)(TRUTH)).reshape(25, 100)
    values = [
        inverse_problem(y, operator, p.L1(), noise=0.1, shape=(10, 10)).target(TRUTH)
        for y, operator in ((data, blur), (data, lambda x: blur(x)), (data.ravel(), matrix))
    ]
    np.testing.assert_allclose(values, values[0], rtol=1e-4)


@pytest.mark.parametrize(
    ("observed", "operator", "options", "message"),
    [
        (TRUTH, Mask(SEEN[:5]), {}, "one entry for each pixel"),
        (TRUTH, Radon(8), {}, "a column for each of 8 angles"),
        (TRUTH, Downsample(2), {"shape": (10, 10)}, "but the data have shape"),
        (TRUTH, lambda x: x[::2], {}, "Pass shape"),
        (TRUTH, lambda x: x**2, {}, "not linear"),
        (TRUTH, lambda x: x + 1, {}, "not linear"),
        (np.round(TRUTH) - 1, None, {"family": "poisson"}, "negative"),
        (np.where(SEEN, TRUTH, np.nan), Blur(KERNEL), {}, "NaN.*Mask"),
        (TRUTH, Blur(np.ones((11, 3)), "valid"), {}, "larger than the image"),
        (TRUTH, Fourier(SEEN), {}, "observed is real"),
        (PHASED, Fourier(np.arange(100).reshape(10, 10) > 0), {"complex_image": False}, "improper"),
    ],
)
def test_refusals(observed, operator, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        inverse_problem(observed, operator, p.TotalVariation(), **options)


@pytest.mark.filterwarnings("ignore::phmc_jax.SamplingWarning")
@pytest.mark.parametrize("kind", ["radon", "wide matrix"])
@pytest.mark.slow
def test_few_measurements_of_a_large_image_do_not_freeze_the_chains(kind):
    truth = problems.shapes(34)
    matrix = RANDOM.uniform(size=(60, truth.size)) / 30
    operator = Radon(6) if kind == "radon" else matrix
    data = RANDOM.normal(operator(truth) if kind == "radon" else matrix @ truth.ravel(), 0.2)
    model = inverse_problem(data, operator, p.TotalVariation(20.0), noise=0.2, shape=truth.shape)
    result = phmc.sample(KEY, *model, num_draws=400)
    assert_mean(slopes_along_rays(model.target, result.draws), truth.size)
    assert np.median(result.ess()) > 100


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_start_from_part_of_k_space_is_no_larger_than_the_image(is_complex):
    truth, mask = problems.shapes(32), RANDOM.uniform(size=(32, 32)) < 0.25
    mask[0, 0] = True
    data = noisy(Fourier(mask), truth)
    _, start = inverse_problem(*data, p.Wavelet(30.0), noise=0.1, complex_image=is_complex)
    assert 0.5 < np.linalg.norm(start) / np.linalg.norm(truth) < 1.1
