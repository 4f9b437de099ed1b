"""The plane and the simplex: exact in any units, and for another target than they were tuned on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import phmc_jax as phmc
from phmc_jax import penalties as p
from phmc_jax.run.reuse import sampler_of
from phmc_jax.target import prepare
from tests.soak.equalities import problem
from tests.strategies import exact
from tests.truth import KEY, SHIFT, assert_moments, rng, squares


def flat(x):
    return 0 * x[0]


# Each is compiled once for each structure of its arguments, which many of the tests share.
fit = jax.jit(lambda recipe, target, start: recipe.fit(target, start))
trip = jax.jit(
    jax.vmap(lambda transform, target, x: transform.feasible(target, x), (None, None, 0))
)


def planned_and_fitted(target, start):
    return fit(phmc.plan(target, start).transform, *prepare(target, start))


def fitted(target, start, is_traced=False):
    function = jax.jit(planned_and_fitted) if is_traced else planned_and_fitted
    return function(target, np.asarray(start, float))


def moved(transform, target, points):
    """Each point after a trip to the transform's coordinates and back."""
    target, first = prepare(target, points[0])
    return np.asarray(trip(transform, target, np.asarray(points, first.dtype)), float)


def untuned(target, start):
    return phmc.warm_up(KEY, target, np.asarray(start, float), num_warmup=0, step_size=0.3)


def reused(tuning, target, start, is_traced):
    def transform(target, tuning):
        return sampler_of(tuning, *prepare(target, np.asarray(start, float)), "x").transform

    return (jax.jit(transform) if is_traced else transform)(target, tuning)


@pytest.mark.parametrize(
    ("penalty", "shape", "expected"),
    [
        (p.Simplex(), 0.5, "softmax"),
        (p.LinearEqualities(np.ones(4), 1) + p.NonNegative(), 1.0, "plane"),
    ],
    ids=["softmax", "plane"],
)
def test_exact_draws_stay_exact(penalty, shape, expected):
    # Gamma variables over their sum are Dirichlet, and tilting that by e^(−3·x₀) needs a rejection.
    draws = rng().dirichlet(np.full(4, shape), 60_000)
    draws = draws[rng(1).exponential(size=len(draws)) > 3 * draws[:, 0]]
    starts, truth = draws[:10_000], draws[10_000:]

    def f(x):
        return 3 * x[0] + (0 if shape == 1 else (1 - shape) * jnp.sum(jnp.log(x)))

    target = phmc.Target(f, penalty)
    assert expected in str(phmc.plan(target, np.full(4, 0.25)))
    tuning = exact.untuned(target, np.full(4, 0.25), step_size=0.5)
    assert exact.share_moved(starts, exact.assert_stays_exact(target, tuning, starts, truth)) > 0.9


@pytest.mark.parametrize("is_traced", [False, True])
@pytest.mark.parametrize("small", [2e-6, 2e-14])
def test_a_small_coefficient_is_kept(small, is_traced):
    upper = np.array([1, small / 2, 1000, 1000])
    penalty = p.LinearEqualities([[small, -1, 0, 0], [0, 0, 1, -1]], 0) + p.Box(0, upper)
    target = phmc.Target(flat, penalty)
    points = rng().uniform(0.01, 0.99, (50, 2))[:, [0, 0, 1, 1]] * upper * [0.5, 1, 1, 1]
    back = moved(fitted(target, np.zeros(4), is_traced), target, points)
    np.testing.assert_allclose(back / upper, points / upper, atol=1e-6)


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(k, marks=pytest.mark.slow) for k in range(2, 6))]
)
def test_exact_draws_survive_a_round_trip_in_any_units(seed):
    case = problem(SHIFT + seed, is_traced := seed % 3 == 0)
    plane = fitted(case.target, case.start, is_traced)
    back = moved(plane, case.target, case.exact[:100] * case.units)
    # One draw may lie within rounding of a wall, and so be moved inward.
    assert np.sort(np.abs(back / case.units - case.exact[:100]).max(1))[-2] < 1e-4
    jacobian = jax.jit(jax.jacfwd(lambda z: plane.forward(case.target, z)[0] / plane.sd))
    basis = np.asarray(jacobian(np.zeros(len(plane.free))))
    np.testing.assert_allclose(basis.T @ basis, np.eye(basis.shape[1]), atol=1e-5)


@pytest.mark.parametrize(
    ("row", "sd"), [([1e-10, 1, 1], [1, 1, 1]), ([1, 1, 1], [1e-9, 1, 1])], ids=["row", "f"]
)
def test_the_unit_of_an_entry_without_bounds_comes_from_f(row, sd):
    target = phmc.Target(lambda x: squares(x / np.array(sd), 0), p.LinearEqualities(row, 0))
    points = rng().normal(size=(50, 3)) * sd
    points[:, 2] = -points[:, :2] @ row[:2]
    back = moved(fitted(target, np.zeros(3)), target, points)
    np.testing.assert_allclose(back / sd, points / sd, atol=1e-5)


@pytest.mark.parametrize("is_traced", [False, True])
@pytest.mark.parametrize("start", [[9, -4, 0], [1e21, 0, -1e21]], ids=["outside", "far"])
def test_a_start_that_projects_outside_the_bounds_is_moved_inside(start, is_traced):
    target = phmc.Target(flat, p.LinearEqualities([1, 2, 3], 0.1) + p.Box(0, 1))
    (x,) = moved(fitted(target, start, is_traced), target, [np.array(start, float)])
    assert (x > 0).all() and x @ [1, 2, 3] == pytest.approx(0.1, rel=1e-5)


def test_a_far_start_costs_the_draws_no_digits():
    target = phmc.Target(squares, p.LinearEqualities(np.ones(3), 0), (0.0,))
    points = rng().normal(size=(20, 3))
    points -= points.mean(1, keepdims=True)
    back = moved(fitted(target, [1e6, -1e6, 0]), target, points)
    np.testing.assert_allclose(back, points, atol=1e-5)


@pytest.mark.parametrize(
    "penalty",
    [
        p.LinearEqualities([1, 1, 1], -1) + p.NonNegative(),
        p.LinearEqualities([1, 1, 0], 0) + p.Box(0, 1),
        p.LinearEqualities([[1, 1, 1], [2, 2, 2]], [1, 3]),
    ],
    ids=["empty", "implied", "contradictory"],
)
def test_traced_constraints_that_cannot_be_served_give_nan(penalty):
    target = phmc.Target(flat, penalty)
    assert np.isnan(moved(fitted(target, np.ones(3), True), target, np.ones((1, 3)))).all()


@pytest.mark.parametrize("is_traced", [False, True])
def test_a_tuning_follows_a_sum_that_changes_in_its_sixth_digit(is_traced, float64):
    old, new = (phmc.Target(flat, p.LinearEqualities(np.ones(3), 1e6 + k)) for k in (0, 9))
    positions, tuning = untuned(old, np.zeros(3))
    back = moved(reused(tuning, new, positions[0], is_traced), new, positions)
    np.testing.assert_allclose(back.sum(1), 1e6 + 9, rtol=1e-14)


@pytest.mark.parametrize("is_traced", [False, True])
def test_a_tuning_follows_other_coefficients_and_bounds(is_traced):
    old = phmc.Target(flat, p.LinearEqualities([1, 1, 1], 3) + p.Box(0, [5, 5, 5]))
    positions, tuning = untuned(old, np.ones(3))
    for row, total, upper in ([1, 1, 1], 0.01, 5), ([0, 1, -2], 3, 5), ([1, 1, 1], 3, [0.1, 1, 2]):
        box = p.Box(0, np.broadcast_to(upper, 3))
        new = phmc.Target(flat, p.LinearEqualities(row, total) + box)
        back = moved(reused(tuning, new, positions[0], is_traced), new, positions)
        assert (back > 0).all() and (back < upper).all()
        np.testing.assert_allclose(back @ row, total, rtol=1e-4)


def test_a_plan_follows_another_sum():
    old, new = (phmc.Target(squares, p.LinearEqualities(np.ones(3), k), (0.0,)) for k in (3, 3.5))
    positions, _ = phmc.warm_up(KEY, new, np.ones(3), plan=phmc.plan(old, np.ones(3)), num_warmup=0)
    np.testing.assert_allclose(positions.sum(1), 3.5, rtol=1e-6)


def test_a_tuning_with_implied_equalities_serves_only_where_they_are_known():
    def target(total, held=0.0):
        rows = [[1, 1, 0, 0], [0, 0, 1, 1]]
        return phmc.Target(flat, p.LinearEqualities(rows, [held, total]) + p.NonNegative())

    positions, tuning = untuned(target(1.0), [0, 0, 0.5, 0.5])
    for total, is_traced, expected in (1.0, True, 1.0), (2.0, False, 2.0), (2.0, True, np.nan):
        plane = reused(tuning, target(total), positions[0], is_traced)
        np.testing.assert_allclose(moved(plane, target(total), positions).sum(1), expected, 1e-6)
    with pytest.raises(ValueError, match="other constraints"):
        reused(tuning, target(1.0, held=1.0), positions[0], False)


def test_a_plan_for_a_box_is_refused_where_the_box_pins_an_entry():
    wide, pinned = (phmc.Target(flat, p.Box(0, [upper, 1])) for upper in (1, 0))
    with pytest.raises(ValueError, match="other constraints"):
        phmc.warm_up(KEY, pinned, np.zeros(2), plan=phmc.plan(wide, np.zeros(2)))


@pytest.mark.slow
def test_the_draws_of_a_tuning_for_another_sum_are_exact():
    def target(total):
        return phmc.Target(flat, p.LinearEqualities(jnp.ones(3), total) + p.NonNegative())

    positions, tuning = phmc.warm_up(KEY, target(3.0), np.ones(3))

    @jax.jit
    def through_kernel(total):
        kernel = phmc.kernel(target(total), tuning)

        def step(state, key):
            return (state := kernel.step(key, state)[0]), state.position

        return jax.lax.scan(step, kernel.init(positions[0]), jax.random.split(KEY, 4000))[1]

    assert phmc.kernel(target(3.5), tuning).init(positions[0]).position.sum() == pytest.approx(3.5)
    chains = phmc.run_chains(KEY, target(3.5), positions, tuning).draws
    sampled = phmc.sample(KEY, target(3.5), initial_positions=positions, tuning=tuning).draws
    for draws in chains, sampled, through_kernel(3.5)[None]:
        np.testing.assert_allclose(draws.sum(-1), 3.5, rtol=1e-5)
        assert_moments(draws, 3.5 / 3, 3.5 / 18**0.5)


@pytest.mark.parametrize("is_traced", [False, True])
def test_a_horseshoes_tuning_follows_another_operator(is_traced):
    differences = np.diff(np.eye(4), axis=0)
    old, new = (
        phmc.Target(squares, p.Composed(p.Horseshoe(1.0), gain * differences), (0.0,))
        for gain in (1, 5)
    )
    x = rng().normal(size=4)
    transform = reused(untuned(old, x)[1], new, x, is_traced)
    coordinates = transform.inverse(*prepare(new, x))
    np.testing.assert_allclose(coordinates[:3], 5 * np.diff(x), atol=1e-4)
    np.testing.assert_allclose(moved(transform, new, x[None])[0], x, atol=1e-4)


def test_a_horseshoes_tuning_is_refused_where_a_free_entry_has_gained_a_bound():
    old, new = (
        phmc.Target(lambda x: squares(x["a"], x["b"]), {"a": p.Horseshoe(1.0), "b": bound})
        for bound in (None, p.NonNegative())
    )
    start = {"a": np.ones(2), "b": np.ones(())}
    with pytest.raises(ValueError, match="other constraints"):
        phmc.warm_up(KEY, new, start, plan=phmc.plan(old, start))


@pytest.mark.parametrize(
    "penalty",
    [
        p.LinearInequalities([[-1e-10, 1]], -1) + p.NonNegative(),
        p.LinearInequalities([[-1e-10, 1]], 0) + p.NonNegative(),
        p.LinearInequalities([[1, 1]], 1e-12) + p.Box(0, 1e30),
        p.LinearInequalities([[1, -1], [-1, 1]], [1e-3, 0]) + p.Box(-1e9, 1e9),
    ],
    ids=["far", "a narrow cone", "tiny", "a slab in a loose box"],
)
def test_a_set_with_volume_in_odd_units_is_neither_empty_nor_flat(penalty):
    assert "transform: none" in str(phmc.plan(phmc.Target(flat, penalty), np.zeros(2)))


def test_a_far_start_under_inequalities_is_named_as_the_cause():
    target = phmc.Target(flat, p.LinearInequalities([[1, 1], [1, -1]], 1))
    with pytest.raises(ValueError, match=r"breaks the inequalities \[0\]"):
        phmc.sample(KEY, target, np.full(2, 1e21))


def test_a_contradiction_is_not_hidden_by_large_entries():
    penalty = p.LinearEqualities([[1, 1, 0], [1, 1, 0], [0, 0, 1]], [1e-3, 2e-3, 1e6])
    with pytest.raises(ValueError, match="no solution"):
        phmc.plan(phmc.Target(flat, penalty), np.zeros(3))


@pytest.mark.parametrize("shape", [(50_000, 100_000), (3000, 6000)])
def test_too_many_equalities_are_refused_before_they_are_made_dense(shape):
    with pytest.raises(ValueError, match=f"{shape[0]} equalities .* {shape[1]} entries"):
        p.LinearEqualities(sparse.eye_array(*shape), 0)


def test_the_prox_keeps_rows_that_differ_only_in_small_coefficients():
    penalty = p.LinearEqualities([[1, 1e-8, 0], [1, 0, 1e-8], [2, 1e-8, 1e-8]], 0)
    np.testing.assert_allclose(penalty.prox([5.0, 1.0, 3.0], 1.0), [-2e-8, 2, 2], rtol=1e-5)
