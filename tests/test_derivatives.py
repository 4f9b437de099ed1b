"""Every derivative that the manual promises, against finite differences in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phmc_jax as phmc
from phmc_jax import penalties as P
from tests.truth import KEY, rng, squares

X = rng().normal(size=(12, 5))
Y = X @ [2.0, 0.0, 0.0, -1.0, 0.0] + rng(1).normal(size=12)
IMAGE = np.kron([[0.0, 2.0], [1.0, 3.0]], np.ones((2, 3))) + 0.3 * rng(2).normal(size=(4, 6))


pytestmark = pytest.mark.usefixtures("float64")


def regression(beta, y):
    return squares(X @ beta, y)


def assert_gradient(function, at, rtol=1e-4, step=1e-6):
    """``function`` maps a vector to an array, whose entries are weighted unevenly and summed."""

    def scalar(numbers):
        values = jnp.ravel(function(numbers))
        return values @ jnp.cos(jnp.arange(len(values)))

    both = jax.jit(jax.value_and_grad(scalar))
    at = np.array(at, float)
    expected = [(both(at + h)[0] - both(at - h)[0]) / (2 * step) for h in step * np.eye(len(at))]
    assert np.abs(expected).max() > 1e-3
    np.testing.assert_allclose(both(at)[1], expected, rtol=rtol, atol=rtol * np.abs(expected).max())


@pytest.mark.parametrize(
    ("method", "settings"),
    [("p_hmc", {"num_steps": 3}), ("ns_hmc", {"num_steps": 2}), ("my_mala", {}), ("p_mala", {})],
)
def test_steps(method, settings):
    def chain(numbers):
        start, weight, gain, step_size, smoothing, mass, bound = numbers
        target = phmc.Target(regression, P.L1(weight) + P.Box(-bound, 5.0), (gain * Y,))
        kernel = getattr(phmc, method)(
            target, step_size=step_size, smoothing=smoothing, inverse_mass=mass, **settings
        )

        def step(state, key):
            state, info = kernel.step(key, state)
            return state, jnp.append(state.position, info.acceptance_rate)

        return jax.lax.scan(step, kernel.init(jnp.full(5, start)), jax.random.split(KEY, 12))[1]

    assert_gradient(chain, [0.1, 1.5, 1.0, 0.15, 0.05, 1.2, 0.4], step=1e-7)


def test_a_cached_force_hides_no_derivative():
    def kernel(gain):
        target = phmc.Target(regression, P.L1(), (gain * Y,))
        return phmc.p_hmc(target, step_size=0.01, num_steps=2, smoothing=0.05)

    state = kernel(1.0).init(jnp.ones(5))
    assert_gradient(lambda gain: 100 * kernel(gain[0]).step(KEY, state)[0].position, [1.0])


def mode_and_value(target, start, **options):
    mode = phmc.find_map(target, start, **options)
    return jnp.append(mode.position, mode.value)


MODES = {
    "lasso": lambda w, y: (phmc.Target(regression, P.L1(4 * w), (y * Y,)), np.zeros(5)),
    "bounds": lambda w, y: (phmc.Target(regression, P.Box(-w / 4, w), (y * Y,)), np.zeros(5)),
    "groups": lambda w, y: (
        phmc.Target(regression, P.GroupLasso(6 * w, np.array([0, 1, 1, 0, 2])), (y * Y,)),
        np.zeros(5),
    ),
    "nuclear": lambda w, y: (phmc.Target(squares, P.NuclearNorm(w), (IMAGE**2 + y,)), IMAGE),
    "tv": lambda w, y: (
        phmc.Target(lambda x: squares((1 + IMAGE**2 / 9) * x, y * IMAGE), P.TotalVariation(w / 3)),
        IMAGE,
    ),
}


@pytest.mark.parametrize("name", MODES)
def test_modes(name):
    assert_gradient(lambda v: mode_and_value(*MODES[name](*v)), [1.0, 1.0], rtol=2e-3, step=1e-5)


def test_a_mode_short_of_convergence_has_no_derivative():
    def value(gain):
        scales = np.eye(5) + 300
        target = phmc.Target(lambda x: squares(X @ scales @ x, gain * Y), P.L1(1e-3))
        return phmc.find_map(target, np.zeros(5), max_iterations=1).position[0]

    assert np.isnan(jax.jit(jax.grad(value))(1.0))


PROXES = {
    "tv": lambda weight, gain: P.TotalVariation(weight * gain, isotropic=True),
    "sum": lambda weight, gain: P.TrendFilter(weight) + P.L1(gain) + P.NonNegative(),
    "composed": lambda weight, gain: P.Composed(P.L1(weight), lambda x: x[1:] - gain * x[:-1]),
}


@pytest.mark.parametrize(("name", "count"), [("tv", 3), ("tv", 300), ("sum", 8), ("composed", 4)])
def test_unrolled_proxes_under_vmap(name, count):
    def proxes(numbers):
        weight, gain, smoothing, level = numbers

        def prox(image):
            return PROXES[name](weight, gain).prox(image, smoothing, num_iterations=count)

        return jax.vmap(prox)(jnp.stack([level * IMAGE, IMAGE[::-1] + level]))

    assert_gradient(proxes, [0.5, 0.9, 0.7, 1.1], rtol=1e-3)


def test_the_settled_prox_under_vmap():
    def proxes(numbers):
        prox = jax.vmap(lambda image: P.TotalVariation(numbers[0]).prox(image, 1.0))
        return prox(numbers[1] * jnp.stack([IMAGE, 2 * IMAGE]))

    assert_gradient(proxes, [0.3, 1.0], rtol=1e-3, step=1e-5)
    many = P.TotalVariation(0.3).prox(IMAGE, 1.0, num_iterations=2000)
    np.testing.assert_allclose(many, proxes([0.3, 1.0])[0], atol=1e-8)


def test_what_has_no_reverse_mode_says_so():
    def moved(y, penalty=None, **settings):
        target = phmc.Target(squares, penalty, (y,))
        kernel = phmc.p_hmc(target, step_size=0.1, num_steps=3, smoothing=0.1, **settings)
        return kernel.step(KEY, kernel.init(jnp.ones(2)))[0].position[0]

    def warmed(y):
        return phmc.warm_up(KEY, phmc.Target(squares, None, (y,)), 0.0, num_warmup=2)[0][0]

    def mode(y):
        target = phmc.Target(squares, P.UnknownWeight(P.L1()), (y,))
        return phmc.find_map(target, jnp.ones(2)).position[0]

    wedge = P.LinearInequalities(np.ones((1, 2)), np.array([3.0]))
    for function, words in [
        (lambda y: moved(y, jitter=0.4), "number of steps is random"),
        (lambda y: moved(y, wedge), "number of bounces"),
        (warmed, "number of steps is random"),
        (mode, "Pass weights="),
    ]:
        with pytest.raises(TypeError, match=words):
            jax.eval_shape(jax.grad(function), 1.0)
    jittered = jax.jit(lambda y: moved(y, jitter=0.4))
    expected = (jittered(1.001) - jittered(0.999)) / 0.002
    assert jax.jacfwd(jittered)(1.0) == pytest.approx(expected)
