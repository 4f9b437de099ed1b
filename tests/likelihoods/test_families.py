"""Each family against SciPy, and a likelihood's own derivatives against JAX's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import special, stats

from phmc_jax.likelihoods import counts, families
from phmc_jax.likelihoods.detectors import ReadNoise
from phmc_jax.likelihoods.gamma import Gamma
from phmc_jax.likelihoods.likelihood import Likelihood
from phmc_jax.likelihoods.operators import Identity
from phmc_jax.likelihoods.ordinal import Ordinal
from phmc_jax.likelihoods.parameters import SCORES, Parametric, ParametricLikelihood
from phmc_jax.likelihoods.predictors import Design
from phmc_jax.operators import Blur
from tests.truth import FALSE_ALARM, rng

pytestmark = pytest.mark.usefixtures("float64")
COUNT = 4000
T, SCALE = rng().uniform(0.2, 2, COUNT), 0.7
THRESHOLDS = np.array([-np.inf, 0, 0.5, 2, np.inf])
LOGITS = np.outer(T, [1, 0, -1])


def of_class(chances):
    return lambda y: np.log(chances[np.arange(COUNT), y.astype(int)])


def with_read_noise(y):
    photons = np.arange(30)[:, None]
    return special.logsumexp(stats.poisson.logpmf(photons, T) + stats.norm.logpdf(y, photons), 0)


# The family, its log-likelihood, and whether its loss leaves out the logarithm of the scale.
CASES = {
    "gaussian": (families.Gaussian(), stats.norm(T, SCALE).logpdf, True),
    "student_t": (families.StudentT(4.0), stats.t(4, T, SCALE).logpdf, True),
    "kinked": (
        families.Kinked(0.25, 1.0),
        stats.laplace_asymmetric(0.5, T, 2 * SCALE).logpdf,
        True,
    ),
    "gamma": (Gamma(), stats.gamma(SCALE**-2, scale=np.exp(T) * SCALE**2).logpdf, True),
    "bernoulli": (counts.Bernoulli(), stats.bernoulli(special.expit(T)).logpmf, False),
    "binomial": (counts.Binomial(np.array(5.0)), stats.binom(5, special.expit(T)).logpmf, False),
    "poisson": (counts.Poisson(), stats.poisson(np.exp(T)).logpmf, False),
    "photons": (counts.Photons(), stats.poisson(T).logpmf, False),
    "read noise": (ReadNoise(1.0), with_read_noise, False),
    "negative binomial": (
        counts.NegativeBinomial(),
        stats.nbinom(1 / SCALE, 1 / (1 + SCALE * np.exp(T))).logpmf,
        False,
    ),
    "multinomial": (counts.Multinomial(), of_class(special.softmax(LOGITS, 1)), False),
    "ordinal": (
        Ordinal(np.diff(THRESHOLDS[1:-1])),
        of_class(np.diff(special.expit(THRESHOLDS - T[:, None]))),
        False,
    ),
}


@jax.jit
def loss_and_slope(family, predictor, y):
    losses, pull_back = jax.vjp(lambda t: family.loss(t, y, 1 / SCALE), predictor)
    return losses, pull_back(jnp.ones_like(losses))[0]


@pytest.mark.parametrize("name", CASES)
def test_a_family_has_scipys_density_and_simulates_from_it(name):
    family, log_likelihood, has_noise = CASES[name]
    predictor = LOGITS if name == "multinomial" else T
    mean = np.asarray(jax.jit(type(family).mean)(family, predictor))
    y = family.simulate(rng(1), mean, SCALE).astype(float)
    losses, slopes = map(np.asarray, loss_and_slope(family, predictor, y))
    found = family.log_constant(y) - losses - has_noise * np.log(SCALE)
    np.testing.assert_allclose(
        found, log_likelihood(y), atol=1e-4 if name == "read noise" else 1e-8
    )
    # Under the model's own data, the slope of the loss has mean zero.
    assert np.min(stats.ttest_1samp(slopes, 0).pvalue) > FALSE_ALARM / 3


Y, X = rng(2).normal(size=(6, 5)), rng(3).normal(size=(12, 2))
CLASSES = np.arange(12.0) % 4


@pytest.mark.parametrize("others", [{}, {"log_noise": -0.4}], ids=["known noise", "unknown"])
def test_the_gradient_of_a_periodic_blur_takes_its_shortcut(others):
    f = Likelihood(families.Gaussian(), Blur(X[:3]).fitted(Y.shape), Y, 0.3)
    position = {"x": Y[::-1]} | others
    gradient = jax.jit(f.gradient_function()).lower(position).compile()
    found, expected = (ravel_pytree(g(position))[0] for g in (gradient, jax.jit(jax.grad(f))))
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    # The slope in the noise level needs the residuals too. The data's transform is the last.
    assert gradient.as_text().count(" fft(") <= 2 + len(others) + 1


def matrices(f, position):
    """The Gauss–Newton matrix of f, its Hessian, and its gradient."""
    vector, unravel = ravel_pytree(position)

    @jax.jit
    def compute(vector):
        product = f.curvature_function(unravel(vector))
        rows = jax.vmap(lambda v: ravel_pytree(product(unravel(v)))[0])(np.eye(len(vector)))
        gradient = ravel_pytree(f.gradient_function()(unravel(vector)))[0]
        return rows, jax.hessian(lambda v: f(unravel(v)))(vector), gradient

    return map(np.asarray, compute(vector))


def weak_prior(position):
    return jnp.sum(position["intercept"] ** 2) / 8


def test_the_curvature_of_a_weighted_classifier_is_its_hessian():
    f = Likelihood(counts.Multinomial(), Design(X), CLASSES, weights=CLASSES / 2, prior=weak_prior)
    curvature, hessian, _ = matrices(f, {"beta": Y[:2, :4], "intercept": Y[2, :4]})
    np.testing.assert_allclose(curvature, hessian, atol=1e-10)


def test_the_curvature_of_ordered_classes_leaves_out_that_of_the_exponential():
    f = Likelihood(Ordinal(np.ones(2)), Design(X), CLASSES, prior=weak_prior)
    curvature, hessian, slope = matrices(f, {"beta": Y[0, :2], "intercept": 0.3, "log_gaps": X[0]})
    np.testing.assert_allclose(curvature, hessian - np.diag(slope * [0, 0, 0, 1, 1]), atol=1e-10)


def test_the_curvature_in_an_operators_parameter_is_the_hessian_at_a_perfect_fit():
    gain = jax.tree_util.Partial(lambda x, values: values["gain"] * x)
    operator = Parametric(Identity(), gain, None, {"gain": 2 + SCORES})
    f = ParametricLikelihood(families.Gaussian(), operator, 2.3 * Y[0], 0.5)
    curvature, hessian, slope = matrices(f, {"gain_score": 0.3, "x": Y[0]})
    np.testing.assert_allclose(curvature, hessian, atol=1e-9)
    np.testing.assert_allclose(slope, [0.3, 0, 0, 0, 0, 0], atol=1e-9)
