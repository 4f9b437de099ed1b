"""What is read as a kink, and what the rounded function is. Nothing here runs a sampler."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from jax import lax, nn
from jax.extend.core import Primitive
from jax.interpreters import ad
from jax.scipy import special

import phmc_jax as phmc
from phmc_jax._core.kinks import rounding, shadow
from phmc_jax.penalties.kinks import OVERSHOOT
from phmc_jax.target import prepare

X = np.array([0.3, -0.2, 0.1], np.float32)
A = np.array([[1.0, 2.0, 0.5], [-1.0, 0.3, 0.7]], np.float32)
Y = np.array([0.5, 1.5, -1.0], np.float32)


@pytest.fixture(autouse=True)
def no_error_is_hidden(monkeypatch):
    """The package leaves alone a program that it fails to read, which would hide a fault here."""

    def recorded(*args, read=rounding._with_kinks):
        try:
            return read(*args)
        except Exception as error:
            errors.append(error)
            raise

    errors = []
    monkeypatch.setattr(rounding, "_with_kinks", recorded)
    yield
    assert errors == []


def walk(x):
    return lax.scan(lambda last, new: (new, jnp.abs(new - last)), 0.0, x)[1]


def nested_walks(x):
    return lax.scan(lambda total, row: (total + walk(row * x).sum(), None), 0.0, A, reverse=True)[0]


def guarded_in_a_later_turn(x):
    return lax.scan(lambda v, new: (jnp.maximum(new, 1e-3), jnp.log(v)), 1.0, x)[1]


def stable_logaddexp(a, b):
    top = jnp.maximum(a, b)
    return top + jnp.log(jnp.exp(a - top) + jnp.exp(b - top))


KINKED = {
    "abs": (lambda x: jnp.abs(x), ["abs"]),
    "hinge": (lambda x: jnp.maximum(1 - A @ x, 0), ["maximum"]),
    "minimum": (lambda x: jnp.minimum(x, Y), ["minimum"]),
    "clip": (lambda x: jnp.clip(x, -0.1, 0.1), ["maximum", "minimum"]),
    "clamp": (lambda x: lax.clamp(-0.1, x, 0.1), ["maximum", "minimum"]),
    "relu": (nn.relu, ["maximum"]),
    "relu6": (nn.relu6, ["maximum", "minimum"]),
    "leaky relu": (nn.leaky_relu, ["where"]),
    "hard tanh": (nn.hard_tanh, ["where", "where"]),
    "pinball": (lambda x: jnp.where(x < Y, 0.3 * (Y - x), 0.7 * (x - Y)), ["where"]),
    "curved where": (lambda x: jnp.where(x > 1, x**2, x), ["where"]),
    "check loss": (lambda x: (Y - x) * (0.3 - (Y - x < 0)), ["where"]),
    "asymmetric laplace": (lambda x: jnp.abs(x) / jnp.where(x < 0, 0.5, 3.0), ["where"]),
    "times its sign": (lambda x: x * jnp.sign(x), ["where"]),
    "selu": (nn.selu, ["where"]),
    "dead zone": (lambda x: jnp.maximum(jnp.abs(x) - 0.5, 0), ["maximum"]),
    "norm": (jnp.linalg.norm, ["norm"]),
    "row norms": (lambda x: jnp.sqrt(jnp.sum((A * x) ** 2, 1)), ["norm"]),
    "hypot": (lambda x: jnp.hypot(x[1:], x[:-1]), ["norm"]),
    "modulus": (lambda x: jnp.abs(x[1:] + 1j * x[:-1]), ["norm"]),
    "pairs": (lambda x: jnp.abs(x[:, None] - x), ["abs"]),
    "log of one plus": (lambda x: jnp.log1p(jnp.abs(x)), ["abs"]),
    "jit and vmap": (jax.jit(jax.vmap(jax.jit(jnp.abs))), ["abs"]),
    "scan": (walk, ["abs"]),
    "nested scans": (nested_walks, ["abs"]),
    "classifier": (lambda x: nn.log_softmax(A @ nn.relu(x))[0], ["maximum"]),
    "logits": (lambda x: nn.softplus(A @ nn.relu(x)), ["maximum"]),
}
SMOOTH = {
    "softplus": nn.softplus,
    "log_sigmoid": nn.log_sigmoid,
    "logaddexp": lambda x: jnp.logaddexp(x, Y * x),
    "logsumexp": special.logsumexp,
    "log_softmax": nn.log_softmax,
    "softplus by hand": lambda x: jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x))),
    "in two sums": lambda x: nn.relu(x).sum() + jnp.log(1 + jnp.exp(-jnp.abs(x))).sum(),
    "softplus by where": lambda x: jnp.where(x > 0, x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x))),
    "logaddexp by hand": lambda x: stable_logaddexp(x, Y * x),
    "squared hinge": lambda x: jnp.maximum(x, 0) ** 2,
    "squared modulus": lambda x: jnp.abs(jnp.fft.fft(x)) ** 2,
    "squared norm": lambda x: jnp.linalg.norm(x) ** 2,
    "huber": optax.huber_loss,
    "huber by where": lambda x: jnp.where(jnp.abs(x) < 1, x**2 / 2, jnp.abs(x) - 0.5),
    "elu": nn.elu,
    "charbonnier": lambda x: jnp.sqrt(x**2 + 1e-4),
    "charbonnier by hypot": lambda x: jnp.hypot(x, 0.01),
    "log_ndtr": special.log_ndtr,
    "ndtr": special.ndtr,
    "clipped probability": lambda x: jnp.clip(nn.sigmoid(x), 1e-7, 1 - 1e-7),
    "test of symmetry": lambda x: jnp.where(jnp.allclose(x, x[::-1]), x, -jnp.inf),
    "jump": lambda x: jnp.where(x > 0, 2 * x + 1, x),
    "wall": lambda x: jnp.where(x > -1, x, jnp.inf),
    "sign": lambda x: jnp.sign(x) + jnp.floor(x),
    "guarded log": lambda x: jnp.log(jnp.maximum(x, 1e-8)),
    "guarded later": lambda x: Y / (2 * jnp.maximum(x, 1e-8))[::-1],
    "guarded xlogy": lambda x: special.xlogy(Y, jnp.clip(x, 1e-6, 1 - 1e-6)),
    "guarded exp": lambda x: jnp.exp(jnp.clip(x, -30, 30)),
    "guard by where": lambda x: jnp.sqrt(jnp.where(x > 1e-8, x, 1e-8)),
    "guarded correlation": lambda x: jnp.log(1 - jnp.clip(x, -0.99, 0.99) ** 2),
    "guarded hazard": lambda x: jnp.log1p(-jnp.exp(-jnp.maximum(x, 1e-3))),
    "guard in a scan": guarded_in_a_later_turn,
    "jacobian": lambda x: jnp.log(jnp.abs(x)),
    "direction": lambda x: x / jnp.linalg.norm(x),
    "of the data": lambda x: x * jnp.abs(jnp.asarray(Y)),
    "without a gradient": lambda x: x * jnp.abs(lax.stop_gradient(x)),
    "of integers": lambda x: x[jnp.maximum(jnp.argmax(x), 1)],
}


def prepared(terms):
    return prepare(phmc.Target(lambda x: jnp.sum(terms(x))), X)[0]


@pytest.mark.parametrize("name", KINKED)
def test_a_kink_is_found_and_its_rounding_has_a_continuous_gradient(name):
    terms, kinds = KINKED[name]
    target = prepared(terms)
    assert [kink.kind for kink in target.kinks] == kinds
    line = jnp.linspace(-8, 8, 8001)[:, None] * np.float32([1, 0.8, -0.3])

    @jax.jit
    def along_line(width):
        smooth = target.with_rounded_f({k.key: width for k in target.kinks}, OVERSHOOT.gap)
        return jax.vmap(jax.value_and_grad(smooth.smooth))(line), jax.vmap(target.smooth)(line)

    (values, sharp), exact = along_line(0.0)
    np.testing.assert_allclose(values, exact, atol=1e-5, rtol=1e-5)
    (values, gradients), _ = along_line(0.06)
    assert np.abs(np.diff(gradients, axis=0)).max() < np.abs(np.diff(sharp, axis=0)).max() / 3
    assert 0 < np.abs(values - exact).max() < 0.5
    # The force belongs to the value, or else the energy would drift at each crossing.
    work = np.cumsum(np.sum((gradients[1:] + gradients[:-1]) / 2 * np.diff(line, axis=0), 1))
    np.testing.assert_allclose(work, values[1:] - values[0], atol=5e-3)


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_functions_jumps_and_guards_are_left_alone(name):
    assert prepared(SMOOTH[name]).kinks == ()


@pytest.mark.parametrize("loss", [jnp.abs, nn.relu, nn.leaky_relu])
def test_missing_data_that_f_masks_leave_the_force_finite(loss):
    y = np.float32([0.0, np.nan, 1.0])
    target = prepared(lambda x: jnp.where(np.isnan(y), 0, loss(x - y)))
    (kink,) = target.kinks
    smooth = target.with_rounded_f({kink.key: 1e-3}, OVERSHOOT.gap)
    force, exact = (jax.jit(each.gradient_function())(X) for each in (smooth, target))
    np.testing.assert_allclose(force, exact, equal_nan=False)


def test_a_weight_of_zero_hides_no_kink():
    assert prepared(lambda x: 0.0 * jnp.abs(x)).kinks == prepared(lambda x: 2.0 * jnp.abs(x)).kinks


def test_the_reading_is_the_same_with_traced_data():
    def read(y):
        def f(x, y):
            return jnp.sum(jnp.where(x < y, y - x, 2 * (x - y)) + optax.huber_loss(x, 2 * y))

        found.append(prepare(phmc.Target(f, args=(y,)), X)[0].kinks)

    found = []
    read(Y)
    jax.eval_shape(read, Y)
    assert found[0] == found[1] and len(found[0]) == 1


@pytest.mark.parametrize("bend", [nn.relu, nn.leaky_relu])
def test_an_unrolled_loop_is_read_in_linear_time(bend, monkeypatch):
    def work(length):
        def recurrence(x):
            state, total = x, 0
            for turn in range(length):
                state = bend(0.9 * state + x - 0.01 * turn)
                total += jnp.sum(state + nn.elu(x))
            return total

        products.clear()
        assert len(prepared(recurrence).kinks) == length
        return len(products)

    products = []
    monkeypatch.setitem(shadow._RULES, "mul", lambda a, b: products.append(0) or a * b)
    assert work(60) < 2.5 * work(30)


def test_a_sum_of_squares_that_shares_its_terms_is_read_once():
    def deviation(x):
        old = new = x**2
        for _ in range(60):
            old, new = new, (old + new) / 2
        return jnp.sqrt(new)

    assert [kink.kind for kink in prepared(deviation).kinks] == ["norm"]


def test_an_unknown_primitive_is_run_as_it_is():
    twice = Primitive("twice")
    twice.def_impl(lambda x: 2 * x)
    twice.def_abstract_eval(lambda x: x)
    ad.deflinear2(twice, lambda cotangent, x: [twice.bind(cotangent)])
    target = prepared(lambda x: twice.bind(jnp.abs(x)) + lax.cond(x[0] > 0, jnp.abs, jnp.sin, x))
    (kink,) = target.kinks
    smooth = target.with_rounded_f({kink.key: 1e-3}, OVERSHOOT.gap)
    np.testing.assert_allclose(smooth.gradient_function()(X), 3 * np.sign(X))


def test_a_derivative_rule_of_the_user_is_kept():
    halved = jax.custom_vjp(lambda x: x)
    halved.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent / 2,))
    target = prepared(lambda x: jnp.abs(halved(x)))
    smooth = target.with_rounded_f({kink.key: 1e-3 for kink in target.kinks}, OVERSHOOT.gap)
    assert smooth is not target
    np.testing.assert_allclose(smooth.gradient_function()(X), np.sign(X) / 2)


def test_numpyro_has_kinks_only_where_the_model_does():
    def model(is_kinked):
        scale = numpyro.sample("scale", dist.HalfCauchy(1.0))
        share = numpyro.sample("share", dist.Beta(2.0, 2.0))
        level = numpyro.sample("level", dist.Uniform(-1.0, 3.0))
        mix = numpyro.sample("mix", dist.Dirichlet(jnp.ones(3)))
        root = numpyro.sample("root", dist.LKJCholesky(3))
        b = numpyro.sample("b", dist.MultivariateNormal(jnp.zeros(3), scale_tril=root))
        rate = numpyro.sample("rate", dist.Exponential(1 / scale))
        numpyro.sample("a", dist.Bernoulli(logits=A @ b), obs=np.array([0, 1]))
        numpyro.sample("c", dist.Binomial(np.array([5, 3]), logits=level), obs=np.array([2, 1]))
        numpyro.sample("d", dist.Bernoulli(probs=share), obs=1)
        numpyro.sample("e", dist.Categorical(mix), obs=1)
        numpyro.sample("g", dist.NegativeBinomial2(rate, scale), obs=3)
        numpyro.sample("h", dist.TruncatedNormal(level, scale, low=0.0), obs=1.0)
        if is_kinked:
            numpyro.sample("y", dist.AsymmetricLaplaceQuantile(b, scale, 0.3), obs=Y)
            numpyro.factor("fused", -jnp.abs(jnp.diff(b)).sum())

    def sizes(is_kinked):
        shapes = {"scale": (), "share": (), "level": (), "mix": 2, "root": 3, "b": 3, "rate": ()}
        potential = numpyro.infer.util.potential_energy
        target = phmc.Target(lambda x: potential(model, (is_kinked,), {}, x))
        start = {name: np.zeros(shape, np.float32) for name, shape in shapes.items()}
        return [kink.size for kink in prepare(target, start)[0].kinks]

    assert sizes(False) == []
    assert sizes(True) == [2, 3]


def test_the_plan_says_what_it_smooths_and_names_a_quicker_penalty():
    def said(g, shape, **options):
        target = phmc.Target(lambda x: jnp.sum(x**2) + jnp.sum(g(x)))
        return " ".join(phmc.plan(target, np.ones(shape), **options).reasons)

    assert "kinks in f (4 of abs, 5 of maximum)" in said(
        lambda x: jnp.abs(jnp.diff(x)).sum() + nn.relu(x), 5
    )
    assert "penalties." not in said(jnp.abs, 5)
    assert "kinks" not in said(jnp.abs, 5, method="rwm")
    assert "penalties.TotalVariation" in said(lambda x: 2 * jnp.abs(jnp.diff(x)), (40, 40))
