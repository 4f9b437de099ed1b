"""Positive-definite matrices: the set, its coordinates, and a Wishart distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import phmc_jax as phmc
from phmc_jax import penalties as p
from phmc_jax.strategies.equalities import cholesky
from tests.strategies.exact import assert_stays_exact, share_moved, untuned
from tests.truth import KEY, assert_mean, rng

SCALE = np.array([[2.0, 0.6, 0.0], [0.6, 1.0, -0.3], [0.0, -0.3, 0.5]])


def wishart(x, dof=6):
    """Unlike one by a Cholesky factor, this f is finite outside the cone."""
    return (jnp.sum(np.linalg.inv(SCALE) * x) - (dof - 4) * jnp.linalg.slogdet(x)[1]) / 2


def test_the_value_and_the_projection():
    g = p.PositiveDefinite()
    assert g(SCALE) == 0 and g(-SCALE) == g(np.triu(SCALE)) == g(np.ones((2, 2))) == np.inf
    x = rng().normal(size=(2, 4, 4))
    values, vectors = np.linalg.eigh((x + x.swapaxes(1, 2)) / 2)
    nearest = vectors * np.maximum(values, 0)[:, None] @ vectors.swapaxes(1, 2)
    np.testing.assert_allclose(g.prox(x, 1.0), nearest, atol=1e-4)
    assert g(g.prox(x, 1.0)) == 0
    with pytest.raises(ValueError, match="square matrix"):
        g(np.ones(3))


def test_the_coordinates_have_an_inverse_and_the_stated_jacobian():
    @jax.jit
    def at(z):
        matrix, log_det = cholesky.to_matrices(z, 3)
        jacobian = jax.jacfwd(lambda z: cholesky.lower_triangle(cholesky.to_matrices(z, 3)[0]))(z)
        return cholesky.from_matrices(matrix), jnp.linalg.slogdet(jacobian)[1] - log_det

    back, constant = at(z := rng().normal(0, 0.5, 6))
    np.testing.assert_allclose(back, z, atol=1e-4)
    np.testing.assert_allclose(constant, 3 * np.log(2), atol=1e-3)


def test_exact_draws_stay_exact_beside_a_simplex():
    def f(x):
        return wishart(x["matrix"]) - jnp.sum(jnp.log(x["shares"]))

    def draws(seed):
        matrices = stats.wishart(6, SCALE).rvs(5000, rng(seed))
        return {"matrix": matrices, "shares": rng(seed + 2).dirichlet([2, 2], 5000)}

    target = phmc.Target(f, {"matrix": p.PositiveDefinite(), "shares": p.Simplex()})
    tuning = untuned(target, {"matrix": np.eye(3), "shares": np.full(2, 0.5)}, step_size=0.1)
    ends = assert_stays_exact(target, tuning, draws(0), draws(1))
    assert share_moved(draws(0), ends) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("bound", [None, p.Box(-300.0, 300.0)], ids=["factor", "plane"])
def test_a_wishart_that_presses_on_the_boundary(bound):
    """Under bounds the chains move in the plane of symmetric matrices, and the cone pushes back."""
    penalty = p.PositiveDefinite() if bound is None else p.PositiveDefinite() + bound
    result = phmc.sample(KEY, phmc.Target(wishart, penalty, (4,)), np.eye(3), num_draws=4000)
    assert_mean(result.draws, 4 * SCALE)
    assert np.linalg.eigvalsh(result.draws).min() > -1e-5
