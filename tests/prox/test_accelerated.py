import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from phmc_jax import SamplingWarning
from phmc_jax.models import datasets
from phmc_jax.prox import fista, soft_threshold, svt
from tests.truth import rng, squares

Y = rng().normal(1, 0.5, 100)


@pytest.mark.parametrize("smoothing", [0.001, 1.0])
def test_toy_closed_form(smoothing):
    starts, shrink = jnp.linspace(-20, 3, 24), 1 + 100 * smoothing
    found = jax.vmap(lambda x: fista(lambda v: squares(v, Y), soft_threshold, x, smoothing))(starts)
    expected = soft_threshold((starts + smoothing * Y.sum()) / shrink, smoothing / shrink)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_checkerboard_closed_form():
    x, observed = datasets.checkerboard(16)
    found = fista(lambda v: 100 * squares(v, observed), lambda v, s: svt(v, 115 * s), x, 0.02)
    np.testing.assert_allclose(found, svt((2 * observed + x) / 3, 115 * 0.02 / 3), atol=1e-4)


def uneven(v):
    return jnp.sum(jnp.array([1.0, 30.0, 300.0]) * (v - 1) ** 2) / 2


def test_residual_bounds_the_error(float64):
    curvature, x = np.array([1.0, 30.0, 300.0]), jnp.array([5.0, -2.0, 0.0])
    exact = soft_threshold((x + curvature) / (1 + curvature), 1 / (1 + curvature))
    for count in (5, 400):
        found, residual = fista(
            uneven, soft_threshold, x, 1.0, num_iterations=count, return_residual=True
        )
        assert np.linalg.norm(found - exact) <= residual + 1e-12
    assert residual < 1e-7


def test_derivatives(float64):
    solve = jax.jit(lambda x, s: fista(uneven, soft_threshold, x, s, num_iterations=300))
    check_grads(solve, (jnp.array([5.0, -2.0, 0.3]), 0.1), order=1, modes=("fwd", "rev"))


def test_divergence_warns():
    with pytest.warns(SamplingWarning, match="FISTA diverged"):
        fista(uneven, soft_threshold, jnp.zeros(3), 1.0, lipschitz=1.0)
