"""Images and operators that were misread, and the modes of hard problems."""

import collections
import resource

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage, signal
from skimage import color, data, transform
from sklearn.linear_model import LassoLars

import phmc_jax as phmc
from benchmarks import problems
from phmc_jax import SamplingWarning, models
from phmc_jax import penalties as p
from phmc_jax._core import machine as _machine
from phmc_jax._core.tracing import equations
from phmc_jax.models import inverse_problem
from phmc_jax.operators import Blur, Downsample, Fourier, Mask, Radon
from tests.models.given import result_of
from tests.truth import KEY, rng, squares

IMAGE, KERNEL = problems.shapes(16), np.ones((3, 3)) / 9
COLOUR = rng().normal(size=(3, 8, 8))


def test_colour_is_not_taken_for_space():
    with pytest.raises(ValueError, match="channel_axis=-1"):
        inverse_problem(COLOUR.T, None, p.TotalVariation(), noise=1.0)


@pytest.mark.parametrize(
    "operator", [Blur(KERNEL), Downsample(2) @ Blur(KERNEL, "valid"), Mask(COLOUR[0] > 0)]
)
def test_channels_may_come_first(operator):
    first = inverse_problem(COLOUR, operator, p.TotalVariation(channel_axis=0), noise=1.0)
    last = inverse_problem(
        np.moveaxis(COLOUR, 0, -1), operator, p.TotalVariation(channel_axis=-1), noise=1.0
    )
    x = rng().normal(size=first.initial_position.shape)
    expected = jax.jit(lambda x: last.target(x))(np.moveaxis(x, 0, -1))
    assert float(jax.jit(lambda x: first.target(x))(x)) == pytest.approx(float(expected), 1e-4)


@pytest.mark.parametrize("centered", [False, True])
def test_k_space_in_the_other_convention(centered):
    seen = np.ones(IMAGE.shape)
    values = np.asarray(Fourier(seen, centered=not centered)(IMAGE))
    model = inverse_problem(
        values, Fourier(seen, centered=centered), p.L1(), noise=0.1, complex_image=False
    )
    with pytest.raises(SamplingWarning, match=f"centered={not centered}"):
        phmc.sample(KEY, model)


def test_a_kernel_with_its_peak_in_the_corner():
    with pytest.warns(SamplingWarning, match="fftshift"):
        Blur(np.fft.ifftshift(np.outer(*[signal.windows.gaussian(7, 1)] * 2)))


def test_an_image_with_a_phase_under_complex_coils():
    ramp = np.linspace(-1, 1, 16)
    coils = np.exp(1j * np.multiply.outer([1, -2], np.add.outer(ramp, 0 * ramp)))
    operator = Fourier(np.ones(IMAGE.shape), coils)
    inverse_problem(operator(IMAGE), operator, p.L1(), noise=0.1)
    with pytest.warns(SamplingWarning, match="complex_image=True"):
        inverse_problem(operator(IMAGE * np.exp(1j * ramp)), operator, p.L1(), noise=0.1)


def check_chains_at(model, position, **weights):
    """Make a ready model's checks of a run whose four chains all stand at this position."""
    result = result_of(model, jax.tree.map(lambda x: np.array([[x]] * 4), position))
    result.positions, result.weights = jax.tree.map(lambda x: x[:, 0], result.draws), weights
    model.target.about.check(model.target, result)


def test_a_noise_level_that_collapses_is_compared_with_a_robust_one():
    clean = transform.resize(color.rgb2gray(data.astronaut()), (48, 48), anti_aliasing=True)
    noisy = clean + 0.059 * rng().normal(size=clean.shape)
    model = models.tv_denoising(noisy, weight=None, noise=None)
    check_chains_at(model, {"x": clean, "log_noise": np.log(0.059)})
    interpolating = noisy + 0.005 * rng(1).normal(size=clean.shape)
    with pytest.warns(SamplingWarning, match=r"robust estimate.*pass noise=0\.0[67]"):
        check_chains_at(model, {"x": interpolating, "log_noise": np.log(0.005)})


def test_a_mask_of_one_channel_under_a_nuclear_norm():
    y = rng().normal(size=(5, 4, 3))
    model = inverse_problem(y, Mask(y[..., 0] > -1), p.NuclearNorm(1.0), noise=0.5)
    check_chains_at(model, y + 0.5 * rng(1).normal(size=y.shape))


def test_the_advice_on_a_misfit_can_be_followed():
    """Counts have no noise level to sample, and this model samples its weight already."""
    counts = rng().poisson(200 * IMAGE * rng(1).exponential(size=IMAGE.shape))
    penalty = p.UnknownWeight(p.TotalVariation(), rank=255)
    model = inverse_problem(
        counts, Blur(np.ones((5, 5)) / 25, "reflect"), penalty, family="poisson"
    )
    with pytest.warns(SamplingWarning, match="does not fit.*the family.$"):
        check_chains_at(model, 200 * IMAGE, weight=np.ones((4, 1)))


def test_an_inverse_problem_can_be_built_inside_jit():
    def energy(x):
        return inverse_problem(
            IMAGE, Blur(KERNEL.astype(">f4")), p.TotalVariation(), noise=0.1
        ).target(x)

    assert float(jax.jit(energy)(IMAGE)) == pytest.approx(float(energy(IMAGE)), 1e-5)


def test_a_penalty_on_a_node_that_wraps_one_array():
    Parameter = collections.namedtuple("Parameter", "value")
    position = {"kernel": Parameter(np.diag([3.0, 4.0])), "bias": Parameter(np.ones(2))}
    penalty = {"kernel": phmc.penalties.NuclearNorm(2.0), "bias": None}
    target = phmc.Target(lambda x: sum(jnp.sum((v - 1) ** 2) for v in jax.tree.leaves(x)), penalty)
    assert target(position) == pytest.approx(15 + 14)
    # The matrix of ones has the singular value 2, which the penalty shrinks to 1.
    np.testing.assert_allclose(phmc.find_map(target, position).position["kernel"].value, 0.5, 1e-3)


def test_an_f_that_closes_over_a_reference():
    centre = jax.new_ref(jnp.ones(2))
    target = phmc.Target(lambda x: squares(x, centre[...]), p.L1(0.25))
    np.testing.assert_allclose(phmc.find_map(target, np.zeros(2)).position, 0.75, 1e-4)
    centre[...] = jnp.full(2, 2.0)
    np.testing.assert_allclose(phmc.find_map(target, np.zeros(2)).position, 1.75, 1e-4)


@pytest.mark.parametrize(
    ("attempt", "mend"),
    [
        (lambda: 2 * p.TotalVariation(), r"TotalVariation\(2.0\)"),
        (lambda: 100 * Blur(KERNEL), "Scale its kernel"),
        (lambda: Blur(KERNEL).T, "adjoint"),
        (lambda: Blur(KERNEL) @ IMAGE, r"A\(image\)"),
        (lambda: np.asarray(Downsample(2) @ IMAGE), r"A\(image\)"),
        (lambda: p.TotalVariation(None), "UnknownWeight"),
        (lambda: Radon(4)(COLOUR.T), "slices of a stack first"),
    ],
)
def test_a_slip_is_met_with_its_mend(attempt, mend):
    with pytest.raises((TypeError, ValueError, AttributeError), match=mend):
        attempt()


def test_what_cannot_fit_in_memory_is_refused_at_once(monkeypatch):
    used = _machine.psutil.Process().memory_info().vms
    monkeypatch.setattr(
        _machine.psutil.Process, "rlimit", lambda *_: (used + 10**8, -1), raising=False
    )
    monkeypatch.setattr(_machine.psutil, "RLIMIT_AS", resource.RLIMIT_AS, raising=False)
    assert _machine.available_memory() < 2 * 10**8
    with pytest.raises(MemoryError, match=r"2048² pixels needs about .* GB"):
        Radon(2000).fitted((2048, 2048))


def test_a_quota_of_processor_time_limits_the_cores(tmp_path, monkeypatch):
    (tmp_path / "cpu.max").write_text("250000 100000")
    monkeypatch.setattr(_machine, "_GROUPS", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    assert _machine.core_count() == 3


def test_under_vmap_an_iterative_prox_still_stops_early():
    prox, images = lambda x: p.TotalVariation(0.1).prox(x, 1.0), COLOUR.astype(np.float32)
    assert "cond" in {
        eq.primitive.name for eq in equations(jax.make_jaxpr(jax.vmap(prox))(images).jaxpr)
    }
    np.testing.assert_allclose(jax.vmap(prox)(images), list(map(prox, images)), atol=1e-5)


def test_the_smoothed_log_density_smooths_the_kinks_of_a_likelihood():
    target, _ = models.glm(
        [[1.0], [2.0]], [0.0, 0.0], "quantile", weight=0.0, noise=1.0, intercept=False
    )
    slope = jax.grad(phmc.interop.smoothed_log_density(target, smoothing=1.0))
    assert float(slope({"beta": jnp.array([0.01])})["beta"][0]) == pytest.approx(-0.025, 1e-3)


@pytest.mark.slow
def test_the_mode_of_a_valid_blur_converges():
    kernel = np.outer(*[signal.windows.gaussian(7, 1)] * 2)
    blurred = ndimage.convolve(problems.camera(30) / 255, kernel / kernel.sum())[3:-3, 3:-3]
    y = blurred + 0.01 * rng().normal(size=blurred.shape)
    model = models.tv_deblurring(
        y, kernel / kernel.sum(), weight=20.0, noise=0.01, boundary="valid"
    )
    mode = phmc.find_map(*model)
    assert mode.converged and mode.value < 0.8 * model.target(model.initial_position)


def spectra():
    """Absorbances whose neighbouring wavelengths are all but collinear."""
    peaks = np.exp(-(((np.linspace(0, 1, 100) - np.linspace(0, 1, 9)[:, None]) / 0.12) ** 2))
    amounts = rng().normal(size=(80, 9)) * np.logspace(-0.5, -2, 9)
    X = 3 + rng(1).normal(size=(80, 1)) + amounts @ peaks + 1e-4 * rng(2).normal(size=(80, 100))
    return X, 100 * amounts[:, 2] + rng(3).normal(size=80)


def test_the_mode_of_an_ill_conditioned_lasso_is_that_of_lars():
    X, y = spectra()
    X, y = (X - X.mean(0)) / X.std(0), y - y.mean()
    lars = LassoLars(0.08 / 80, fit_intercept=False).fit(X, y).coef_
    model = models.lasso(X, y, weight=0.08, noise=1.0)
    mode = phmc.find_map(*model)
    assert mode.converged and mode.value < model.target({"beta": lars}) + 1e-3
    assert np.count_nonzero(mode.position["beta"]) <= np.count_nonzero(lars) + 2


def test_an_unknown_weight_is_held_at_a_stated_value():
    y = 3 * rng().laplace(size=20)
    target = phmc.Target(squares, p.UnknownWeight(p.L1()), (y,))
    for weights in (0.5, {"weight": np.array([[0.1, 0.5, 0.6]])}):
        found = phmc.find_map(target, y, weights=weights).position
        np.testing.assert_allclose(found, phmc.prox.soft_threshold(y, 0.5), atol=1e-5)
    with pytest.warns(SamplingWarning, match=r"holds the unknown weights at \{'weight': 0\.[1-7]"):
        assert phmc.find_map(target, y).converged
    with pytest.raises(ValueError, match="unknown weights are"):
        phmc.find_map(target, y, weights={"other": 1.0})
