"""Each operator against SciPy, scikit-image or PyWavelets, and against its own adjoint."""

import jax
import numpy as np
import pytest
import pywt
from scipy import fft, ndimage, signal, sparse
from scipy.sparse.linalg import aslinearoperator
from skimage import transform

from phmc_jax import penalties as p
from phmc_jax.likelihoods.operators import as_operator
from phmc_jax.operators import Blur, Downsample, Fourier, Mask, Radon
from tests.truth import rng

RANDOM = rng()
X, KERNEL = RANDOM.normal(size=(14, 14)), RANDOM.normal(size=(3, 4))
SEEN, MATRIX = RANDOM.uniform(size=(14, 14)) < 0.5, RANDOM.normal(size=(5, 49))
COILS, ANGLES = RANDOM.normal(size=(3, 14, 14, 2)) @ [1, 1j], [0.0, 17.0, 90.0, 133.0]

LARGE = RANDOM.normal(size=(8, 7))  # a kernel that goes through the FFT


def halved(x):
    return transform.downscale_local_mean(x, 2)


CASES = {
    "periodic": (Blur(KERNEL), lambda x: ndimage.convolve(x, KERNEL, mode="wrap")),
    "reflect": (Blur(KERNEL, "reflect"), lambda x: ndimage.convolve(x, KERNEL, mode="reflect")),
    "valid": (Blur(KERNEL, "valid"), lambda x: signal.convolve(x, KERNEL, "valid")),
    "large": (Blur(LARGE, "reflect"), lambda x: ndimage.convolve(x, LARGE, mode="reflect")),
    "large valid": (Blur(LARGE, "valid"), lambda x: signal.convolve(x, LARGE, "valid")),
    "mask": (Mask(SEEN), lambda x: x * SEEN),
    "downsample": (Downsample(2), halved),
    "fourier": (Fourier(SEEN), lambda x: SEEN * fft.fft2(x, norm="ortho")),
    "coils": (
        Fourier(SEEN, COILS, centered=True),
        lambda x: (
            SEEN * fft.fftshift(fft.fft2(fft.ifftshift(COILS * x, (1, 2)), norm="ortho"), (1, 2))
        ),
    ),
    "radon": (Radon(ANGLES), lambda x: transform.radon(x, ANGLES)),
    "wide radon": (Radon(ANGLES, circle=False), lambda x: transform.radon(x, ANGLES, False)),
    "composed": (
        Downsample(2) @ Blur(KERNEL),
        lambda x: halved(ndimage.convolve(x, KERNEL, mode="wrap")),
    ),
    "matrix": (MATRIX @ Downsample(2), lambda x: MATRIX @ halved(x).ravel()),
    "sparse": (
        Mask(np.ones(5)) @ sparse.csr_array(MATRIX) @ Downsample(2),
        lambda x: MATRIX @ halved(x).ravel(),
    ),
    "host": (
        as_operator(aslinearoperator(MATRIX)) @ Downsample(2),
        lambda x: MATRIX @ halved(x).ravel(),
    ),
    "complex host": (
        as_operator(aslinearoperator(MATRIX + 1j * MATRIX[::-1])) @ Downsample(2),
        lambda x: (MATRIX + 1j * MATRIX[::-1]) @ halved(x).ravel(),
    ),
    "function": (Mask(SEEN) @ (lambda x: x.T), lambda x: x.T * SEEN),
}


@pytest.mark.filterwarnings("ignore:Radon transform")
@pytest.mark.parametrize("name", CASES)
def test_agrees_with_its_peer_and_its_adjoint(name, float64):
    operator, peer = CASES[name]
    expected = peer(X)
    x, y = X + 1j * X[::-1], rng(1).normal(size=(*expected.shape, 2)) @ [1, 1j]
    shape = X.shape if expected.ndim == 1 or name == "large valid" else None
    compute = jax.jit(lambda X, x, y: (operator(X), operator(x), operator.adjoint(y, shape=shape)))
    of_real, of_complex, back = compute(X, x, y)
    np.testing.assert_allclose(of_real, expected, atol=1e-8)
    assert np.vdot(y, of_complex) == pytest.approx(np.vdot(back, x))


@pytest.mark.parametrize("name", ["reflect", "valid", "large", "large valid", "mask", "composed"])
def test_a_footprint_covers_all_that_an_output_depends_on(name):
    operator, peer = CASES[name]
    footprint = operator.fitted(X.shape).footprint(X.shape)
    for pixel in np.ndindex(X.shape):
        impulse = np.zeros(X.shape)
        impulse[pixel] = 1
        offsets = (
            pixel - np.argwhere(np.abs(peer(impulse)) > 1e-12) * footprint.stride + footprint.back
        )
        offsets = offsets % X.shape if footprint.wraps else offsets
        assert np.all((offsets >= 0) & (offsets <= np.add(footprint.back, footprint.ahead)))


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize(("name", "shape"), [("haar", (12,)), ("db4", (20, 12)), ("coif2", (8, 4))])
def test_a_wavelet_is_that_of_pywavelets(name, shape, float64):
    x = RANDOM.normal(size=shape)
    coarse, *details = pywt.wavedecn(x, name, "periodization", 2)
    exact = sum(np.abs(band).sum() for level in details for band in level.values())
    assert p.Wavelet(3.0, name, levels=2)(x) == pytest.approx(3 * exact)
    np.testing.assert_allclose(
        p.Wavelet(1.0, name, levels=2).apply(x)[tuple(map(slice, coarse.shape))], coarse
    )


def test_a_wavelet_is_orthogonal_at_an_odd_size(float64):
    x, penalty = RANDOM.normal(size=(21, 15)), p.Wavelet(0.5, "sym3", levels=2)
    assert np.linalg.norm(penalty.apply(x)) == pytest.approx(np.linalg.norm(x))
    p.check(penalty, x)
    with pytest.raises(ValueError, match="orthogonal"):
        p.Wavelet(1.0, "bior2.2")
