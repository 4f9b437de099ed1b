"""The value and the prox of each penalty, against CVXPY and against what any prox obeys."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax.test_util import check_grads

from phmc_jax import penalties as p
from phmc_jax.penalties.splitting import has_closed_form
from tests.penalties.catalogue import CASES, slow_except
from tests.truth import rng


@pytest.mark.parametrize("name", CASES)
def test_prox_against_cvxpy_and_its_properties(name, float64):
    penalty, shape, expression, constraints = CASES[name]
    prox, value = jax.jit(penalty.prox), jax.jit(penalty.__call__)
    x = 2 * rng(1).normal(size=shape)
    y = cp.Variable(shape if len(shape) < 3 else x.size)
    distance = cp.sum_squares(y - x.reshape(y.shape)) / (2 * 0.4)
    problem = cp.Problem(cp.Minimize(expression(y) + distance), constraints(y))
    problem.solve("CLARABEL")
    found = prox(x, 0.4)
    np.testing.assert_allclose(np.ravel(found), y.value.ravel(), atol=1e-3)
    assert value(found) + np.sum((found - x) ** 2) / 0.8 == pytest.approx(problem.value, rel=1e-6)

    points = arrays(float, shape, elements=st.floats(-5, 5, width=32))

    @given(points, points, st.floats(0.01, 3))
    def optimal_and_firmly_nonexpansive(a, b, smoothing):
        at_a, at_b = np.asarray(prox(a, smoothing)), np.asarray(prox(b, smoothing))
        assert np.sum((at_a - at_b) ** 2) <= np.sum((at_a - at_b) * (a - b)) + 1e-7
        assert value(at_b) >= value(at_a) + np.sum((a - at_a) * (at_b - at_a)) / smoothing - 1e-6

    optimal_and_firmly_nonexpansive()


# All iterative proxes get their derivatives from one solver, which is slow to compile.
CLOSED_FORMS = [name for name, case in CASES.items() if has_closed_form(case.penalty)]


@pytest.mark.parametrize("name", slow_except(CASES, *CLOSED_FORMS, "positive tv"))
def test_derivatives_of_the_prox(name, float64):
    penalty, shape, *_ = CASES[name]
    arguments = (2 * rng(1).normal(size=shape), 0.4)
    check_grads(jax.jit(penalty.prox), arguments, 1, ("fwd", "rev"), atol=1e-3, rtol=1e-3)


def test_total_variation_of_a_constant():
    image = np.full((3, 4), 2.0)
    for isotropic in (False, True):
        penalty = p.TotalVariation(1.0, isotropic)
        assert penalty(image) == 0
        np.testing.assert_array_equal(penalty.force(image, 0.1), 0)
        np.testing.assert_allclose(penalty.prox(image, 1.0), image)


@pytest.mark.parametrize(("weight", "expected"), [(0.2, [0.2, 0.8]), (1.0, [0.5, 0.5])])
def test_total_variation_of_two_points(weight, expected):
    np.testing.assert_allclose(p.TotalVariation(weight).prox([0, 1], 1.0), expected, atol=1e-6)


def test_unit_ball():
    for point, expected in [([0.3, 0.4], [0.3, 0.4]), ([0, 0], [0, 0]), ([3, 4], [0.6, 0.8])]:
        np.testing.assert_allclose(p.Ball().prox(point, 1.0), expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["box", "ball", "l1 ball", "positive l1"])
def test_projections_land_inside_despite_rounding(name, precision):
    penalty = CASES[name].penalty
    points = rng().normal(size=(600, 5)) * np.logspace(-1, 4, 600)[:, None]
    assert np.isfinite(jax.jit(jax.vmap(lambda x: penalty(penalty.prox(x, 1.0))))(points)).all()


def test_centred_l1():
    penalty = p.L1(1.0, center=2.0)
    assert penalty(2.0) == 0 and penalty.prox(5.0, 1.0) == 4


@pytest.mark.parametrize("penalty", [p.L1(2.0), p.L2Norm(2.0), p.LInfNorm(2.0)], ids=repr)
def test_force_does_not_cancel_at_a_tiny_smoothing(penalty):
    assert penalty.force([1000.0, 0.0], 1e-9)[0] == pytest.approx(2.0, rel=1e-5)


def test_trees_and_sums_of_trees():
    x = {"a": [3.0, -0.5], "b": [-1.0, 2.0], "c": 5.0}
    penalty = p.L1(0.0) + {"a": p.L1(1.0), "b": p.NonNegative(), "c": None}
    found = penalty.prox(x, 1.0)
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(found)), [2, 0, 0, 2, 5], atol=1e-5)
    assert penalty(found) == pytest.approx(2, abs=1e-5) and penalty(x) == np.inf
