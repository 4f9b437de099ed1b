"""No tolerance, step or stopping rule may serve entries of very different scales."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental.ode import odeint
from scipy import sparse, stats
from skimage import data, transform

import phmc_jax as phmc
from benchmarks import problems
from phmc_jax import penalties as p
from phmc_jax.penalties.base import matched
from phmc_jax.penalties.matrix_rank import matrix_rank
from tests.sweeps import slow_except
from tests.truth import KEY, assert_mean, rng, squares

MEAN, SD = np.array([5e4, 0.0]), np.array([1e3, 0.05])
POSITIVE = {
    "projection": p.ConvexSet(optax.projections.projection_non_negative),
    "composed": p.Composed(p.NonNegative(), np.eye(2)),
    "long box": p.ConvexSet(optax.projections.projection_box, 0.0, np.array([1e5, 1.0])),
}


@pytest.mark.parametrize("name", POSITIVE)
def test_a_large_entry_does_not_loosen_the_bound_of_a_small_one(name):
    small = np.array([-0.05, -1e-3, -1e-6, 0.0, 1e-6, 0.05])
    values = jax.jit(jax.vmap(POSITIVE[name]))(np.column_stack([np.full(6, MEAN[0]), small]))
    np.testing.assert_array_equal(values, np.where(small < 0, np.inf, 0))


@pytest.mark.parametrize("name", slow_except(POSITIVE, "composed"))
def test_a_small_entry_beside_a_large_one_is_sampled_within_its_bound(name):
    target = phmc.Target(lambda x: squares(x / SD, MEAN / SD), POSITIVE[name])
    small = phmc.sample(KEY, target, MEAN + SD, num_draws=4000).draws[..., 1]
    assert small.min() >= 0
    assert_mean(small, stats.halfnorm.mean(scale=SD[1]))


def test_a_projection_that_rounds_keeps_its_interior_and_its_boundary():
    generator = rng()
    rotation = np.linalg.qr(generator.normal(size=(3, 3)))[0]
    cube = p.ConvexSet(lambda x: jnp.clip(x @ rotation, -100, 100) @ rotation.T)
    points = jnp.asarray(generator.uniform(-1, 1, (2000, 3)) * [90, 1e-3, 1e-6])
    assert not jax.jit(jax.vmap(cube))(points).any()
    plane = p.ConvexSet(optax.projections.projection_halfspace, np.array([1.0, 1e-3, 2.0]), 1.0)
    for constraint in (cube, plane):
        ends = jax.jit(jax.vmap(constraint.prox, (0, None)))(1000 * points, 1.0)
        assert not jax.jit(jax.vmap(constraint))(ends).any()


@pytest.mark.parametrize("convert", [np.float32, np.int64, sparse.csr_array])
def test_the_rank_of_high_differences(convert):
    differences = np.diff(np.eye(1000), 3, 0)
    penalty = p.UnknownWeight(p.Composed(p.L1(), convert(differences)))
    assert matched(penalty, jnp.zeros(1000)).known_rank == 997


def test_a_rank_is_free_of_units_and_of_rounding():
    generator = rng()
    left, right = (generator.normal(size=s).astype(np.float32) for s in [(30, 4), (4, 20)])
    units = np.logspace(-5, 5, 20, dtype=np.float32)
    assert matrix_rank(left @ right) == matrix_rank(left @ right * units) == 4
    assert matrix_rank(generator.normal(size=(30, 20)).astype(np.float32) * units) == 20
    twice = np.tile(np.diff(np.eye(500, dtype=np.float32), 3, 0), (2, 1))
    assert matrix_rank(twice) == 497


@pytest.mark.parametrize(
    "penalty", [p.L1(0.01), p.L2Norm(0.01), p.Ball(10.0)], ids=lambda g: type(g).__name__
)
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_the_mode_of_a_regression_on_raw_columns(penalty, wrap):
    X = rng().normal(size=(50, 2)) * [1e5, 1]
    target = phmc.Target(lambda beta: squares(X @ beta, X @ [1e-5, 2]), penalty)
    mode = wrap(lambda start: phmc.find_map(target, start))(np.zeros(2))
    assert mode.converged
    np.testing.assert_allclose(mode.position, [1e-5, 2], rtol=1e-3)


@pytest.mark.slow
def test_tomography_converges_in_float32():
    image, angles = transform.resize(data.shepp_logan_phantom(), (24, 24)), np.arange(0, 180, 15)
    pixels = np.eye(image.size).reshape(-1, *image.shape)
    A = np.column_stack([transform.radon(each, angles, circle=False).ravel() for each in pixels])
    y = A @ image.ravel() + 0.05 * rng().normal(size=len(A))
    penalty = p.TotalVariation(10.0, isotropic=True) + p.Box(0.0, 1.0)
    target = phmc.Target(lambda x, A, y: 400 * squares(A @ x.ravel(), y), penalty, (A, y))
    mode = phmc.find_map(target, np.zeros_like(image))
    with jax.enable_x64():
        truth = phmc.find_map(target, np.zeros_like(image), tolerance=1e-7)
    assert mode.converged and mode.num_iterations < 10_000
    np.testing.assert_allclose(mode.position, truth.position, atol=1e-3)


def test_missing_pixels_do_not_spoil_the_mode():
    image = problems.camera(24)
    image[rng().random(image.shape) < 0.6] = np.nan
    model = phmc.models.tv_inpainting(image, weight=0.045, noise=0.5)
    mode = phmc.find_map(*model)
    with jax.enable_x64():
        assert mode.value == pytest.approx(float(phmc.find_map(*model).value), abs=2e-3)


@jax.custom_vjp
def decay_by_a_rule(rate):
    return jnp.exp(-rate)


decay_by_a_rule.defvjp(lambda rate: (jnp.exp(-rate),) * 2, lambda decay, g: (-g * decay,))


def decay_by_a_solver(rate):
    return odeint(lambda y, _, rate: -rate * y, 1.0, jnp.array([0.0, 1.0]), rate)[1]


@pytest.mark.parametrize(
    "decay", slow_except([decay_by_a_rule, decay_by_a_solver], decay_by_a_rule)
)
def test_an_f_with_only_a_reverse_derivative(decay):
    def f(rate):
        return 200 * (decay(rate) - 0.5) ** 2

    assert phmc.find_map(phmc.Target(f), 0.3).position == pytest.approx(np.log(2), abs=1e-3)
    kernel = phmc.ns_hmc(phmc.Target(f), step_size=0.02, num_steps=2, smoothing=1e-4)
    assert kernel.step(KEY, kernel.init(0.7))[1].acceptance_rate > 0.9
