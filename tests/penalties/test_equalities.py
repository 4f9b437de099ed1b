"""Sets without volume."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phmc_jax as phmc
from phmc_jax import penalties as p
from tests.truth import KEY, assert_mean, assert_moments, rng, squares


@pytest.mark.slow
def test_a_dirichlet_in_100_dimensions_from_a_corner():
    alpha = np.geomspace(0.5, 20, 100)
    target = phmc.Target(lambda x: -(alpha - 1) @ jnp.log(x), p.Simplex())
    draws = phmc.sample(KEY, target, np.eye(100)[0]).draws
    mean = alpha / alpha.sum()
    assert_moments(draws, mean, np.sqrt(mean * (1 - mean) / (alpha.sum() + 1)))
    np.testing.assert_allclose(draws.sum(-1), 1, atol=1e-5)


def test_the_projection_onto_simplices_along_an_axis():
    x = 3 * rng().normal(size=(6, 4))
    penalty = p.Simplex(axis=0)
    found = np.asarray(penalty.prox(x, 1.0))
    np.testing.assert_allclose(found.sum(0), 1, atol=1e-5)
    # The projection lowers all entries by one level, and stops each at zero.
    np.testing.assert_allclose(found, np.maximum(x - (x - found).max(0), 0), atol=1e-5)
    assert penalty(found) == 0 and penalty(1.01 * found) == np.inf


def test_the_projection_onto_a_plane_whose_rows_repeat():
    A = rng().normal(size=(2, 5))[[0, 1, 0]]
    x = rng(1).normal(size=5)
    found = jax.jit(p.LinearEqualities(A, [1.0, 2.0, 1.0]).prox)(x, 1.0)
    np.testing.assert_allclose(found, x - np.linalg.pinv(A[:2]) @ (A[:2] @ x - [1, 2]), atol=1e-4)


def test_equalities_that_the_inequalities_imply_are_found():
    # The first two entries can only be zero, and the others are uniform on a segment.
    penalty = p.LinearInequalities([[1.0, 1.0, 0.0, 0.0]], [0.0]) + p.NonNegative()
    penalty += p.LinearEqualities([[0.0, 1.0, 1.0, 2.0]], [2.0])
    result = phmc.sample(KEY, phmc.Target(lambda x: 0.0, penalty), np.array([0.0, 0.0, 2.0, 0.0]))
    assert "only as equalities" in " ".join(result.plan.reasons)
    np.testing.assert_allclose(result.draws[..., :2], 0, atol=1e-6)
    assert_mean(result.draws[..., 2:], [1.0, 0.5])
    assert_mean(result.draws[..., 3] ** 2, 1 / 3)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: p.LinearEqualities([[1.0, 1.0], [2.0, 2.0]], [1.0, 3.0]), "no solution"),
        (lambda: p.LinearEqualities([[1.0, 1.0]], -1.0) + p.NonNegative(), "empty"),
        (lambda: p.GraphTV(1.0, [(0, 2)]), "node 2, which is out of range"),
        (lambda: p.GraphTV(1.0, [(0, -1)]), "out of range"),
    ],
)
def test_bad_input_is_named(build, cause):
    with pytest.raises(ValueError, match=cause):
        phmc.sample(KEY, phmc.Target(squares, build(), (0.0,)), np.zeros(2))
