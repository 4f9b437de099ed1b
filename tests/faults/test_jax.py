"""Whatever JAX lets users switch on or differentiate, and whatever NUTS lets a model do."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import phmc_jax as phmc
from phmc_jax import penalties as p
from phmc_jax.interop.numpyro import PHMC, from_model
from tests.penalties.catalogue import CASES
from tests.truth import KEY, assert_mean, rng, squares


@pytest.fixture
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def test_strict_promotion_in_every_entry_point(strict):
    target, x = phmc.Target(squares, p.L1(np.ones(3)), (np.ones((2, 3)),)), jnp.ones((2, 3))
    kernel = phmc.p_hmc(target, step_size=0.1, num_steps=3, smoothing=0.1, jitter=0.2)
    answers = [
        phmc.sample(KEY, target, x).mean,
        phmc.find_map(target, x),
        jax.jit(kernel.step)(KEY, kernel.init(x)),
        jax.grad(phmc.interop.smoothed_log_density(target, smoothing=0.1))(x),
        phmc.diagnostics.smoothing_curve(KEY, target, x).recommended,
        phmc.sample(KEY, *phmc.models.lasso(*pima(), weight=None, intercept=True)).mean,
    ]
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(answers))
    # A forbidden promotion is an error of tracing, so this need not be compiled.
    jax.eval_shape(lambda: phmc.run_chains(KEY, target, *phmc.warm_up(KEY, target, x)))


def pima():
    X, _ = phmc.models.datasets.pima()
    return X.drop(columns="glu"), X["glu"]


@pytest.mark.parametrize("name", CASES)
def test_every_force_has_a_derivative_at_zero_under_strict_promotion(name, strict):
    penalty, shape, *_ = CASES[name]
    slope = jax.jit(jax.grad(lambda x: jnp.sum(penalty.force(x, 0.5))))(jnp.zeros(shape))
    assert np.isfinite(slope).all()


@pytest.mark.parametrize("exact", [False, True])
def test_the_slope_of_the_nuclear_force_at_zero(exact):
    force = p.NuclearNorm(2.0, exact_force=exact).force
    slopes = jax.jit(jax.jacrev(lambda x: force(x, 0.5)))(np.zeros((2, 3)))
    np.testing.assert_allclose(slopes.reshape(6, 6), 2 * np.eye(6), atol=1e-4)


@pytest.mark.parametrize("twice", [jax.hessian, lambda f: jax.grad(jax.grad(f))])
def test_the_second_derivative_of_svt(twice, float64):
    """At singular values that are equal, on both sides of the threshold, zero, and distinct."""

    @jax.jit
    def size(t, diagonal):
        return jnp.sum(phmc.prox.svt(jnp.diag(diagonal) + t * np.eye(2, k=1), 1.0) ** 2)

    second = jax.jit(twice(size))
    for diagonal in np.array([[3.0, 3.0], [3.0, 0.5], [0.0, 0.0], [2.0, 4.0]]):
        differences = np.diff([size(t, diagonal) for t in (-1e-4, 0.0, 1e-4)], 2)[0] / 1e-8
        assert float(second(0.0, diagonal)) == pytest.approx(differences, abs=1e-5), diagonal


def test_the_derivative_of_a_blurred_f_in_its_data():
    image = rng().normal(size=(4, 4))
    target, x = phmc.models.tv_deblurring(image, np.ones((3, 3)) / 9, weight=1.0, noise=1.0)
    slope = jax.grad(lambda y: target.f(x, y, *target.args[1:]))(jnp.asarray(image))
    np.testing.assert_allclose(slope, image - target.likelihood.operator(jnp.asarray(x)), atol=1e-5)


TABLE = pd.DataFrame({"group": [0, 0, 1, 1], "y": [1.0, 3.0, -2.0, -4.0], "town": list("aabb")})


def by_arrays(group, y):
    level = numpyro.sample("level", dist.Normal().expand([len(np.unique(group))]))
    numpyro.sample("y", dist.Normal(level[group]), obs=y)


def by_table(table):
    by_arrays(table["group"].to_numpy(), table["y"].to_numpy())


@pytest.mark.parametrize(
    ("model", "args"),
    [(by_arrays, (TABLE["group"].to_numpy(), TABLE["y"].to_numpy())), (by_table, (TABLE,))],
)
def test_a_numpyro_model_gets_its_arguments_as_they_are(model, args):
    target, _ = from_model(model, args=args)
    # Each level has a normal posterior of precision 3.
    mode = phmc.find_map(target, {"level": np.zeros(2)})
    np.testing.assert_allclose(mode.position["level"], [4 / 3, -2], 1e-3)
    assert target({"level": np.array([7 / 3, 0])}) - mode.value == pytest.approx(7.5, 1e-4)
    mcmc = numpyro.infer.MCMC(PHMC(model), num_warmup=200, num_samples=1000, progress_bar=False)
    mcmc.run(KEY, *args)
    assert_mean(mcmc.get_samples(True)["level"], [4 / 3, -2])


def test_a_series_keeps_its_own_standard_deviation():
    def model(y):
        numpyro.sample("x", dist.Normal(0, y.std()))

    # The variance of this series is 2, where that of the same array would be 1.
    target, _ = from_model(model, args=(pd.Series([-1.0, 1.0]),))
    assert target({"x": 2.0}) - target({"x": 0.0}) == pytest.approx(1.0, 1e-5)


def test_other_starts_are_tried():
    def model():
        x = numpyro.sample("x", dist.Normal(3, 0.2))
        numpyro.factor("only above", 0 * jnp.log(x - 1.5))

    keys = jax.random.split(KEY, 8)
    assert jax.vmap(lambda key: from_model(model, key=key).initial_position["x"])(keys).min() > 1.5


@pytest.mark.filterwarnings("ignore::phmc_jax.SamplingWarning")
def test_a_numpyro_site_that_float32_cannot_resolve():
    def model():
        numpyro.sample("time", dist.Normal(1.7e9, 30))

    with pytest.warns(phmc.SamplingWarning, match="[Rr]ounding"):
        phmc.sample(KEY, *from_model(model), num_draws=100)
