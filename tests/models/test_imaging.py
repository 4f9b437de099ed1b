import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage, stats

import phmc_jax as phmc
from benchmarks.problems import shapes
from phmc_jax import models
from tests.models.given import assert_potential
from tests.truth import KEY, assert_mean, assert_virial, rng

GENERATOR = rng()
IMAGE = shapes(8) + 0.1 * GENERATOR.normal(size=(8, 8))
SEEN = GENERATOR.uniform(size=(8, 8)) < 0.7
HOLED = np.where(SEEN, IMAGE, np.nan)
KERNEL = np.array([[0.0, 0.1, 0.2], [0.1, 0.5, 0.1]])
OPTIONS = {"weight": 5.0, "noise": 0.1}


def variation(x):
    return sum(np.abs(np.diff(x, axis=axis)).sum() for axis in (0, 1))


def nuclear(x):
    return np.linalg.norm(x, "nuc")


DEFINITIONS = {
    "low rank": (models.low_rank_denoising(IMAGE, **OPTIONS), lambda x: x - IMAGE, nuclear),
    "completion": (
        models.matrix_completion(HOLED, **OPTIONS),
        lambda x: (x - IMAGE)[SEEN],
        nuclear,
    ),
    "denoising": (models.tv_denoising(IMAGE, **OPTIONS), lambda x: x - IMAGE, variation),
    "inpainting": (
        models.tv_inpainting(IMAGE, SEEN, **OPTIONS),
        lambda x: (x - IMAGE)[SEEN],
        variation,
    ),
    "deblurring": (
        models.tv_deblurring(IMAGE, KERNEL, **OPTIONS),
        lambda x: ndimage.convolve(x, KERNEL, mode="wrap") - IMAGE,
        variation,
    ),
    "trend": (
        models.trend_filtering(IMAGE[2, :, None], **OPTIONS),
        lambda x: x - IMAGE[2],
        lambda x: np.abs(np.diff(x, 2)).sum(),
    ),
}


@pytest.mark.parametrize("name", DEFINITIONS)
def test_potential_and_its_gradient(name, float64):
    (target, start), residual, prior = DEFINITIONS[name]
    x, direction = rng(1).normal(size=(2, *start.shape))
    assert target(x) == pytest.approx(np.sum(residual(x) ** 2) / 0.02 + 5 * prior(x))
    change = (target.smooth(x + direction) - target.smooth(x - direction)) / 2
    assert jnp.sum(jax.grad(target.smooth)(x) * direction) == pytest.approx(change)


@pytest.mark.parametrize("name", ["completion", "inpainting", "deblurring"])
@pytest.mark.slow
def test_draws(name):
    model = DEFINITIONS[name][0]
    assert_virial(phmc.sample(KEY, *model, num_draws=2000).draws, model.target)


def test_an_unknown_noise_level_has_its_prior_and_a_bound_holds():
    model = models.tv_denoising(IMAGE, weight=5.0, noise=None, nonnegative=True)

    def potential(position):
        x, log_noise = position["x"], position["log_noise"]
        prior = stats.norm(np.log(IMAGE.std() / 3), 1.5).logpdf(log_noise)
        return 5 * variation(x) - prior - stats.norm(x, np.exp(log_noise)).logpdf(IMAGE).sum()

    generator = rng(1)
    positions = {"x": generator.random((2, 3, 8, 8)), "log_noise": generator.normal(size=(2, 3))}
    assert_potential(model, potential, positions)
    target, start = model
    assert start["x"].min() == 0 and target.penalty(start | {"x": IMAGE}) == np.inf


@pytest.mark.slow
def test_unknown_noise_and_non_negativity():
    observed = shapes(16) + 0.2 * rng().normal(size=(16, 16))
    model = models.tv_denoising(observed, weight=8.0, noise=None, nonnegative=True)
    result = phmc.sample(KEY, *model, thin=4)
    assert result.draws["x"].min() >= 0
    # The score of a free leaf has mean zero, and a wall at zero leaves the virial identity true.
    slopes = jax.vmap(jax.vmap(jax.grad(model.target.smooth)))(result.draws)
    prior = jax.vmap(jax.vmap(model.target.penalty))(result.draws)
    assert_mean(slopes["log_noise"], 0)
    assert_mean(np.sum(result.draws["x"] * slopes["x"], (2, 3)) + prior, 256)


def test_a_uint8_colour_image_is_its_float_values():
    image = GENERATOR.integers(0, 256, (6, 5, 3)).astype(np.uint8)
    x = GENERATOR.uniform(0, 255, image.shape)
    target = models.tv_deblurring(image, KERNEL, weight=0.1, noise=9, channel_axis=-1).target
    channels = [
        models.tv_deblurring(image[..., k] * 1.0, KERNEL, weight=0.1, noise=9).target(x[..., k])
        for k in range(3)
    ]
    assert target(x) == pytest.approx(float(sum(channels)), rel=1e-5)


@pytest.mark.parametrize(
    ("build", "data", "message"),
    [
        (models.tv_denoising, (HOLED,), "NaN"),
        (models.tv_denoising, (np.ones((5, 5, 3)),), "channel_axis"),
        (models.tv_inpainting, (IMAGE, SEEN[:4]), "one entry for each pixel"),
        (models.tv_inpainting, (HOLED, ~SEEN), "NaN where mask is true"),
        (models.matrix_completion, (IMAGE, 0 * SEEN), "No entry is observed"),
        (models.tv_deblurring, (IMAGE, np.ones((9, 9))), "fit inside the image"),
        (models.low_rank_denoising, (IMAGE[0],), "needs a matrix"),
        (models.trend_filtering, (IMAGE,), "one value for each row"),
    ],
)
def test_bad_data(build, data, message):
    with pytest.raises(ValueError, match=message):
        build(*data, **OPTIONS)


def test_checkerboard_has_rank_two():
    truth, observed = models.datasets.checkerboard()
    assert np.linalg.matrix_rank(truth) == 2 and set(truth.ravel()) == {0, 0.5, 1}
    assert np.std(observed - truth) == pytest.approx(0.1, rel=0.05)
