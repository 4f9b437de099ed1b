import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from phmc_jax import prox


def test_soft_threshold_shrinks_both_signs():
    np.testing.assert_allclose(
        prox.soft_threshold([-3, -0.5, 0, 2], [1, 1, 1, 0.5]), [-2, 0, 0, 1.5]
    )


@pytest.mark.parametrize("function", [prox.soft_threshold, prox.group_soft_threshold])
def test_derivatives_in_both_arguments(function, float64):
    x = jnp.array([[-3.0, 0.2], [0.0, 0.0], [1.5, 2.0]])
    check_grads(function, (x, 0.7), order=1, modes=("fwd", "rev"))


@pytest.mark.parametrize("function", [prox.soft_threshold, prox.group_soft_threshold])
def test_zero_threshold_has_the_derivative_of_the_identity(function):
    np.testing.assert_allclose(jax.jacobian(function)(jnp.zeros(2), 0.0), np.eye(2))


def test_groups_at_zero():
    x = jnp.array([[0.0, 0.0], [3.0, 4.0]])
    np.testing.assert_allclose(prox.group_soft_threshold(x, 1), [[0, 0], [2.4, 3.2]], rtol=1e-6)
    assert np.isfinite(jax.jacrev(prox.group_soft_threshold)(x, 1.0)).all()


@pytest.mark.parametrize("function", [prox.soft_threshold, prox.group_soft_threshold, prox.svt])
def test_negative_threshold_is_refused(function):
    with pytest.raises(ValueError, match="threshold must be"):
        function(np.eye(2), -1.0)
