"""Real instruments: their likelihoods against SciPy's, their layouts, and their bad input."""

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import ndimage, special, stats
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import phmc_jax as phmc
from benchmarks import problems
from phmc_jax import penalties as p
from phmc_jax.likelihoods.detectors import BrightPhotons, ReadNoise
from phmc_jax.models import inverse_problem
from phmc_jax.operators import Blur, Fourier, Mask, Radon
from phmc_jax.penalties.base import matched
from tests.models.given import arbitrary_result, assert_potential, result_at
from tests.truth import KEY, assert_mean, rng, slopes_along_rays

IMAGE, TV = problems.shapes(8), p.TotalVariation(2.0)
MATRIX = rng().normal(size=(64, 64))


def blur(width, boundary="periodic"):
    profile = jnp.exp(-((jnp.arange(-2, 3) / width) ** 2) / 2)
    return Blur(jnp.outer(profile, profile) / jnp.sum(profile) ** 2, boundary)


def noisy(x, sd=0.1):
    return np.asarray(x) + sd * rng(1).normal(size=np.shape(x))


def transmitted(t):
    return 1e5 * jnp.exp(-t)


MAP = np.geomspace(0.03, 0.3, 64).reshape(8, 8)
MODELS = {
    "noise map": lambda: inverse_problem(noisy(IMAGE, MAP), None, TV, family="laplace", noise=MAP),
    "student_t": lambda: inverse_problem(noisy(IMAGE), None, TV, family="student_t", noise=0.1),
    "read noise": lambda: inverse_problem(
        noisy(rng().poisson(5 * IMAGE), 1), blur(0.5), TV, family="poisson", read_noise=1.0
    ),
    "transmission": lambda: inverse_problem(
        rng().poisson(transmitted(Radon(8)(IMAGE / 4))),
        Radon(8),
        p.TotalVariation(20.0),
        family="poisson",
        link=transmitted,
    ),
    "coupled channels": lambda: inverse_problem(
        noisy(IMAGE[..., None] * [1, 0.5, 0.2]),
        blur(0.5),
        p.TotalVariation(2.0, True, channel_axis=-1, coupled=True),
        noise=0.1,
    ),
    "weighted pixels": lambda: inverse_problem(
        noisy(IMAGE), None, p.TotalVariation(1 / MAP, True), noise=0.1
    ),
    "generalised variation": lambda: inverse_problem(
        noisy(blur(0.5)(IMAGE)), blur(0.5), p.TotalGeneralizedVariation(2.0), noise=0.1
    ),
    "smoothness": lambda: inverse_problem(
        noisy(IMAGE), None, p.UnknownWeight(p.GaussianSmoothness(order=2)), noise=0.1
    ),
}


def blurred(width, x):
    profile = stats.norm.pdf(np.arange(-2, 3) / width)
    return ndimage.convolve(x, np.outer(profile, profile) / profile.sum() ** 2, mode="wrap")


def with_read_noise(x, y):
    photons = np.arange(60)[:, None, None]
    logs = stats.poisson.logpmf(photons, blurred(0.5, x)) + stats.norm.logpdf(y, photons)
    return special.logsumexp(logs, 0)


# The log-likelihood of the data y of those models whose noise is not Gaussian, given the image x.
LOG_LIKELIHOODS = {
    "noise map": lambda x, y: stats.laplace(x, MAP).logpdf(y),
    "student_t": lambda x, y: stats.t(5, x, 0.1).logpdf(y),
    "read noise": with_read_noise,
    "transmission": lambda x, y: stats.poisson(transmitted(Radon(8)(x))).logpmf(y),
}


@pytest.mark.parametrize("name", LOG_LIKELIHOODS)
def test_the_potential_and_the_log_likelihood_are_scipys(name, float64):
    model = MODELS[name]()
    y = np.asarray(model.target.likelihood.observed)
    weight = 20 if name == "transmission" else 2

    def potential(x):
        variation = sum(np.abs(np.diff(x, axis=axis)).sum() for axis in (0, 1))
        return weight * variation - LOG_LIKELIHOODS[name](x, y).sum()

    positions = rng(2).uniform(0.05, 0.3, (2, 3, 8, 8))
    assert_potential(model, potential, positions, rtol=1e-3 if name == "read noise" else 1e-6)
    data = model.to_arviz(result_at(model, positions))
    assert np.isfinite(data["posterior_predictive"]["y"]).all()
    found = data["log_likelihood"]["y"].values.reshape(6, -1).sum(1)
    expected = [LOG_LIKELIHOODS[name](x, y).sum() for x in np.concatenate(positions)]
    np.testing.assert_allclose(np.diff(found), np.diff(expected), rtol=1e-3, atol=1e-2)


def test_the_start_undoes_a_link():
    start = inverse_problem(transmitted(3 * IMAGE), None, TV, noise=1.0, link=transmitted)[1]
    np.testing.assert_allclose(start, 3 * IMAGE, atol=1e-3)


def test_a_generalised_variation_has_its_slopes_as_a_leaf():
    variation = p.TotalGeneralizedVariation(2.0)
    model = inverse_problem(IMAGE, None, variation + p.L1(3.0), noise=0.1)
    value = jax.jit(lambda x: variation(x))

    def potential(position):
        x = position["x"]
        return np.sum((x - IMAGE) ** 2) / 0.02 + 3 * np.abs(x).sum() + float(value(position))

    assert sorted(model.initial_position) == ["slopes", "x"]
    assert_potential(model, potential)
    assert model.predict(arbitrary_result(model, rng())).shape == (2, 3, 8, 8)


def test_an_unknown_width_is_uniform_and_is_used_to_predict():
    seen = np.eye(8) == 0
    model = inverse_problem(
        IMAGE, lambda width: Mask(seen) @ blur(width), None, noise=0.5, parameters={"width": (1, 2)}
    )

    def potential(position):
        fit = blurred(1 + stats.norm.cdf(position["width_score"]), position["x"])
        return 2 * np.sum((fit - IMAGE)[seen] ** 2) + position["width_score"] ** 2 / 2

    assert_potential(model, potential)
    draws = (result := arbitrary_result(model, rng())).draws
    first = blurred(draws["width"][0, 0], draws["x"][0, 0])
    np.testing.assert_allclose(model.predict(result)[0, 0], first, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_an_exact_identity(name):
    model = MODELS[name]()
    result = phmc.sample(KEY, model, num_draws=1500)
    dimension = sum(map(np.size, jax.tree.leaves(model.initial_position)))
    assert_mean(slopes_along_rays(model.target, result.draws), dimension)
    simulated = model.to_arviz(result)["posterior_predictive"]["y"]
    assert np.isfinite(simulated).all() and simulated.shape[:2] == (4, 1500)


@pytest.mark.parametrize("side", [8, 24])
@pytest.mark.slow
def test_an_unknown_width_has_its_marginal_likelihood(side):
    y = noisy(blur(1.0)(problems.shapes(side)), 0.05)
    model = inverse_problem(
        y, blur, p.GaussianSmoothness(20.0), noise=0.05, parameters={"width": (0.3, 2.0)}
    )
    result = phmc.sample(KEY, model)

    steps, widths, logs = np.diff(np.eye(side), axis=0), np.arange(0.305, 2, 0.01), []
    prior = 20 * (np.kron(steps.T @ steps, np.eye(side)) + np.kron(np.eye(side), steps.T @ steps))
    for width in widths:
        line = sum(np.roll(np.eye(side), k, 0) * stats.norm.pdf(k / width) for k in range(-2, 3))
        line /= line[0].sum()
        factor = np.linalg.cholesky(np.kron(line.T @ line, line.T @ line) / 0.05**2 + prior)
        white = np.linalg.solve(factor, (line.T @ y @ line).ravel() / 0.05**2)
        logs.append(white @ white / 2 - np.log(np.diag(factor)).sum())
    mean = special.softmax(logs) @ widths
    assert_mean(result.draws["width"], mean)
    assert_mean((result.draws["width"] - mean) ** 2, special.softmax(logs) @ (widths - mean) ** 2)
    first = blur(result.draws["width"][0, 0])(result.draws["x"][0, 0])
    np.testing.assert_allclose(model.predict(result)[0, 0], first, atol=1e-5)


@pytest.mark.parametrize("prior", [stats.lognorm(0.5), dist.LogNormal(0.0, 0.5)])
def test_a_parameter_has_the_quantiles_of_its_prior(prior):
    target, start = inverse_problem(
        IMAGE, lambda x, gain: gain * x, TV, noise=0.1, parameters={"gain": prior}
    )
    for score in (-4.2, 0.003, 1.7):
        drawn = target.recorded(start | {"gain_score": jnp.float32(score)})
        assert drawn["gain"] == pytest.approx(np.exp(score / 2), rel=1e-5)


@pytest.mark.parametrize("level", [0.15, 1.0, 2.6, 30.0])
def test_read_noise_is_the_convolution(level):
    means, generator = np.geomspace(0.01, 1e5, 300), rng()
    y = generator.normal(generator.poisson(means), level).astype(np.float32).astype(float)
    counts = np.maximum(np.round(means) - 2000, 0) + np.arange(4000)[:, None]
    logs = stats.poisson.logpmf(counts, means) + stats.norm.logpdf(y, counts, level)
    family = ReadNoise(level)
    losses, pull_back = jax.vjp(jax.jit(lambda m: family.loss(m, y, 1.0)), jnp.asarray(means))
    np.testing.assert_allclose(
        family.log_constant(y) - losses, special.logsumexp(logs, 0), atol=3e-4
    )
    slopes = 1 - np.sum(special.softmax(logs, 0) * counts, 0) / means
    np.testing.assert_allclose(pull_back(jnp.ones(300))[0], slopes, rtol=2e-3, atol=1e-4)


def test_float32_bears_a_hundred_million_counts():
    y = np.float32(1e8)
    means = y + np.linspace(-3e4, 3e4, 101, dtype=np.float32)
    exact = stats.poisson.logpmf(1e8, 1e8) - stats.poisson.logpmf(1e8, means.astype(float))
    np.testing.assert_allclose(BrightPhotons().loss(jnp.asarray(means), y, 1.0), exact, atol=5e-3)


def test_a_robust_level_overlooks_edges_and_holes():
    seen = rng(2).uniform(size=(96, 96)) < 0.9
    data = np.where(seen, noisy(problems.shapes(96)), np.nan)
    target, start = inverse_problem(data, Mask(seen), TV, noise="robust")
    assert target.likelihood.noise == pytest.approx(0.1, rel=0.1) and start.shape == (96, 96)


def test_a_noise_map_may_hold_anything_where_nothing_is_seen():
    seen = np.eye(8) == 0
    target, _ = inverse_problem(IMAGE, Mask(seen), None, noise=MAP * seen)
    assert target(IMAGE + MAP) == pytest.approx(56 / 2)


def assert_same_target(one, other):
    x = rng(3).normal(size=np.shape(one.initial_position))
    (value, slope), (theirs, their_slope) = (
        jax.jit(jax.value_and_grad(model.target.smooth))(x) for model in (one, other)
    )
    np.testing.assert_allclose(value, theirs, rtol=1e-4)
    np.testing.assert_allclose(slope, their_slope, atol=1e-4 * np.abs(slope).max())


@pytest.mark.parametrize("complex_image", [None, False, True])
def test_a_host_operator_gives_the_target_of_its_matrix(complex_image):
    A = MATRIX[:40] if complex_image is None else MATRIX[:40] + 1j * MATRIX[24:]
    options = {"noise": 0.1, "shape": (8, 8), "complex_image": complex_image}
    hosted, own = (
        inverse_problem(A @ IMAGE.ravel(), operator, TV, **options)
        for operator in (aslinearoperator(A), lambda x: A @ x.ravel())
    )
    assert_same_target(hosted, own)


@pytest.mark.filterwarnings("ignore::phmc_jax.SamplingWarning")
def test_a_callback_that_fails_midway_loses_no_checkpoint(tmp_path):
    calls = {"left": np.inf}

    def matvec(x):
        calls["left"] -= 1
        if calls["left"] < 0:
            raise OSError("the projector is gone")
        return x

    model = inverse_problem([1.0, 2.0], LinearOperator((2, 2), matvec, matvec), p.L1(), noise=1.0)
    options = {"checkpoint": tmp_path, "num_warmup": 20, "num_chains": 2}
    first = phmc.sample(KEY, model, num_draws=10, **options)
    calls["left"] = 200
    with pytest.raises(Exception, match="the projector is gone"):
        phmc.sample(KEY, model, num_draws=300, **options)
    np.testing.assert_array_equal(phmc.load(tmp_path).draws[:, :10], first.draws)
    calls["left"] = np.inf
    assert phmc.sample(KEY, model, num_draws=300, **options).num_draws == 300


ROWS = np.isin(np.arange(8), [0, 1, 4, 7])
COILS = np.exp(1j * rng(4).normal(size=(2, 8, 8)))


@pytest.mark.parametrize("coils", [None, COILS], ids=["one coil", "two"])
def test_every_layout_of_k_space_gives_one_target(coils):
    mask = np.tile(ROWS[:, None], 8)
    whole = np.asarray(Fourier(mask, coils)(IMAGE))
    layouts = [
        (ROWS[:, None], whole),
        (ROWS[:, None], whole[..., ROWS, :]),
        (mask, whole[..., mask]),
    ]
    layouts += [(ROWS, whole[ROWS])] if coils is None else []
    for given, data in layouts:
        operator, values = Fourier(given, coils).laid_out(data, None)
        np.testing.assert_array_equal(values, whole)
        np.testing.assert_array_equal(operator.seen, mask)
    assert_same_target(
        inverse_problem(data, Fourier(given, coils), TV, noise=np.full(data.shape, 0.1)),
        inverse_problem(whole, Fourier(mask, coils), TV, noise=0.1),
    )


def test_radon_takes_a_stack_and_its_picture_names_the_slice():
    volume, radon = np.stack([IMAGE, IMAGE.T, 0 * IMAGE, IMAGE]), Radon(5)
    sinograms = radon(volume)
    np.testing.assert_allclose(sinograms[1], radon(IMAGE.T), atol=1e-5)
    np.testing.assert_allclose(radon.adjoint(sinograms)[1], radon.adjoint(sinograms[1]), atol=1e-4)
    result = type("Summaries", (), {"mean": volume, "interval": lambda *_: (0 * volume, volume)})()
    figure = phmc.diagnostics.plot_uncertainty(result, truth=volume, observed=sinograms)
    assert all("slice 2 of 0–3" in ax.get_title() for ax in figure.axes[:4])


@pytest.mark.parametrize(
    ("penalty", "shape"),
    [
        (p.TotalVariation(np.tril(np.ones((4, 3)))[::-1]), (4, 3)),
        (p.TotalVariation(np.eye(3), True, channel_axis=0, coupled=True), (2, 3, 3)),
        (p.TotalVariation(np.eye(3), channel_axis=-1), (3, 3, 2)),
        (p.TotalGeneralizedVariation(channel_axis=-1), (4, 3, 2)),
        (p.TotalGeneralizedVariation(), (3, 3, 4)),
        (p.GaussianSmoothness(order=2), (4, 3)),
    ],
)
def test_a_rank_is_that_of_the_matrix(penalty, shape):
    x = jnp.zeros(shape)
    x = {"x": x, "slopes": penalty.flat_slopes(x)} if hasattr(penalty, "flat_slopes") else x
    vector, unflatten = jax.flatten_util.ravel_pytree(x)
    term = matched(penalty, x)
    residuals = jax.jacfwd(
        lambda v: jax.flatten_util.ravel_pytree(term.prior_residual(unflatten(v)))[0]
    )
    assert term.rank(x) == np.linalg.matrix_rank(jax.jit(residuals)(vector), 1e-4)


def hosted(rmatvec, matvec=lambda x: MATRIX @ x):
    return {"operator": LinearOperator((64, 64), matvec, rmatvec, dtype=float)}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"noise": MAP * np.eye(8)}, r"noise must be positive.*index \(0, 1\)"),
        ({"noise": MAP[:4]}, r"noise has shape \(4, 8\)"),
        ({"noise": "mad"}, "'robust'"),
        ({"noise": "robust"}, "hundred or more"),
        ({"read_noise": 1.0}, "choose 'poisson'"),
        (hosted(lambda y: MATRIX @ y), "not the adjoint"),
        (hosted(lambda y: 1.01 * MATRIX.T @ y), "not the adjoint"),
        (hosted(None), "rmatvec raised"),
        (hosted(None, lambda x: 1 // 0), "matvec raised ZeroDivisionError"),
        ({"link": lambda t: jnp.log(-(t**2))}, "link is not finite at the start"),
        ({"link": lambda t: t + t.T / 2}, "not pointwise"),
        ({"link": np.exp}, "written in JAX"),
        ({"operator": blur, "parameters": {"width": (2, 1)}}, "low below high"),
        ({"operator": blur, "parameters": {"sigma": (1, 2)}}, "by those names"),
        ({"operator": blur(1.0), "parameters": {"width": (1, 2)}}, "a function of them"),
        ({"operator": lambda x, k: np.exp(k) * x, "parameters": {"k": (1, 2)}}, "through JAX"),
        ({"observed": 1j * MAP * ROWS[:, None], "operator": Fourier(ROWS)}, "another axis"),
    ],
)
def test_bad_input_is_refused_with_its_cause(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        inverse_problem(**{"observed": IMAGE, "operator": None, "penalty": TV} | options)
