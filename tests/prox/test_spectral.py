import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from phmc_jax.penalties import NuclearNorm
from phmc_jax.prox import svt
from phmc_jax.prox.polar import smoothed_polar
from tests.truth import rng

GENERATOR = rng()
MATRICES = {
    "tall": GENERATOR.normal(size=(5, 3)),
    "wide": GENERATOR.normal(size=(2, 5)),
    "rank one": np.outer([1.0, 2.0, 3.0, 4.0], [1.0, -1.0, 2.0]),
    "tied": 2 * np.eye(3),
    "zero": np.zeros((3, 2)),
    "batch": GENERATOR.normal(size=(2, 3, 4)),
}


@pytest.mark.parametrize("name", MATRICES)
def test_value_and_derivatives(name, float64):
    matrix = MATRICES[name]
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    expected = (left * np.maximum(values - 0.5, 0)[..., None, :]) @ right
    np.testing.assert_allclose(svt(matrix, 0.5), expected, atol=1e-12)
    check_grads(jax.jit(svt), (matrix, 0.5), order=1, modes=("fwd", "rev"))


def test_derivative_at_tied_and_at_zero_singular_values():
    direction = jnp.array([[0.0, 1.0], [0.0, 0.0]])
    tied, zero = (
        jax.jvp(lambda x: svt(x, 0.5), (scale * jnp.eye(2),), (direction,))[1] for scale in (2, 0)
    )
    np.testing.assert_allclose(tied, [[0, 0.875], [0.125, 0]], atol=1e-6)
    np.testing.assert_array_equal(zero, 0)


@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_a_matrix_that_is_not_finite_spoils_only_itself(poison):
    batch = np.stack([np.eye(3), np.eye(3)])
    batch[0, 1, 2] = poison
    answer = svt(batch, 0.5)
    assert np.isnan(answer[0]).all() and np.isnan(NuclearNorm()(batch[0]))
    np.testing.assert_allclose(answer[1], np.eye(3) / 2)


@pytest.mark.parametrize("shape", [(24, 24), (40, 6), (3, 30), (1, 1)])
def test_polar_factor_is_bounded_at_any_norm(shape):
    matrix, polar = GENERATOR.normal(size=shape), jax.jit(smoothed_polar)
    for scale in (0.0, 1e-20, 1e-3, 1.0, 1e6, 1e15):
        values = np.linalg.svd(polar(jnp.asarray(scale * matrix), 0.01), compute_uv=False)
        assert values.max() < 1.02


def test_product_force_matches_the_svd_force_away_from_the_kink():
    left, right = (np.linalg.qr(GENERATOR.normal(size=(n, 6)))[0] for n in (9, 6))
    matrix = (left * [30, 2, 0.5, 0.1, 5e-4, 0]) @ right.T
    fast, exact = (NuclearNorm(2.0, exact_force=e).force(matrix, 0.005) for e in (False, True))
    np.testing.assert_allclose(left.T @ exact @ right, np.diag([2, 2, 2, 2, 0.1, 0]), atol=2e-3)
    assert np.linalg.norm(fast - exact, 2) < 0.02
