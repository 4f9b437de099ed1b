"""What a penalty tells the sampler beyond its value, each checked against that value."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from phmc_jax import penalties as p
from phmc_jax.penalties.approximation import flat_prior_residual
from phmc_jax.penalties.base import matched
from phmc_jax.penalties.kinks import HUBER, OVERSHOOT
from phmc_jax.penalties.locality import NotLocalError, local_terms
from phmc_jax.penalties.seminorms import is_seminorm, rank
from phmc_jax.penalties.smoothing import natural_smoothing, smoothed
from tests.penalties.catalogue import CASES, VARIANTS
from tests.truth import rng

NAMES = [*CASES, *VARIANTS]
SEMINORMS = [n for n, case in (CASES | VARIANTS).items() if is_seminorm(case.penalty)]
LOCAL = [
    *("l1", "centred l1", "elastic net", "tv 1-d", "tv 2-d", "isotropic tv", "tv 3-d"),
    *("colour tv", "weighted tv", "smoothness", "fused", "trend", "cut tv", "cut isotropic tv"),
    *("uneven trend", "laplacian"),
]


@functools.cache
def measured(name):
    """All that the tests read of one penalty at one point, from a single program in float64."""
    penalty, shape, *_ = (CASES if name in CASES else VARIANTS)[name]
    x = rng(2).normal(size=shape)

    def measure(x):
        forms = [smoothed(term, 0.3, rounding) for rounding in (HUBER, OVERSHOOT)]
        natural = natural_smoothing(term, jnp.full_like(x, 1e-9))
        sharp = smoothed(term, 1e-7, OVERSHOOT)
        found = {
            "value": term.value(x),
            "smoothed value": forms[1].value(x),
            "forces": [form.gradient(x) for form in forms],
            "gradients": [jax.grad(form.value)(x) for form in forms],
            "natural": natural,
            "natural force": smoothed(term, natural).gradient(x),
            "sharp force": sharp.gradient(x),
            "residual": jax.jacfwd(flat_prior_residual(term, x))(x.ravel()),
        }
        if name in LOCAL:
            found["local"] = local_terms(term, x, None, None).values
            found["smoothed local"] = local_terms(term, x, 0.3, OVERSHOOT).values
        return found

    with jax.enable_x64():
        term = matched(penalty, x)
        found = jax.tree.map(np.asarray, jax.jit(measure)(x))
        return found | {"x": x, "rank": rank(term, x), "centre": getattr(term, "center", None)}


# The nuclear norm's smoothed value is read from a table; tests/prox checks its force.
@pytest.mark.parametrize("name", [name for name in NAMES if name != "nuclear"])
def test_the_force_is_the_gradient_of_the_smoothed_value(name):
    found = measured(name)
    np.testing.assert_allclose(found["forces"], found["gradients"], atol=1e-9)


@pytest.mark.parametrize("name", SEMINORMS)
def test_a_sharp_force_is_that_of_the_exact_value(name):
    # Euler's identity for a seminorm: g(x) = ⟨x − centre, ∇g(x)⟩.
    found = measured(name)
    offset = found["x"] - (found["centre"] or 0)
    tolerance = 0.01 if name == "nuclear" else 1e-4  # its plateau has a ripple of half a percent
    assert np.sum(offset * found["sharp force"]) == pytest.approx(found["value"], rel=tolerance)


@pytest.mark.parametrize("name", NAMES)
def test_the_natural_smoothing_is_positive_and_fits_the_penalty(name):
    found = measured(name)
    assert all(np.all((each > 0) & (each < 1e-7)) for each in jax.tree.leaves(found["natural"]))
    assert np.isfinite(found["natural force"]).all() and np.isfinite(found["residual"]).all()


@pytest.mark.parametrize("name", [*SEMINORMS, "smoothness", "laplacian"])
def test_the_rank_is_that_of_the_gaussian_approximation(name):
    found = measured(name)
    is_unknown = name in ("function map", "custom")
    assert found["rank"] == (None if is_unknown else np.linalg.matrix_rank(found["residual"]))


@pytest.mark.parametrize("name", LOCAL)
def test_local_terms_sum_to_the_value(name):
    found = measured(name)
    assert found["local"].shape == found["x"].shape
    assert found["local"].sum() == pytest.approx(found["value"])
    assert found["smoothed local"].sum() == pytest.approx(found["smoothed value"])


@pytest.mark.parametrize("name", ["coupled tv", "l2", "nuclear", "wavelet"])
def test_a_penalty_that_reads_far_has_no_local_terms(name):
    penalty, shape, *_ = CASES[name]
    with pytest.raises(NotLocalError):
        local_terms(matched(penalty, np.zeros(shape)), np.zeros(shape), None, None)


def test_weighted_and_coupled_total_variation_against_its_formula():
    x, weight = rng().normal(size=(3, 2, 3)), rng(1).uniform(size=(3, 3))
    squares = sum(np.diff(x, axis=k, append=np.take(x, [-1], k)) ** 2 for k in (0, 2))
    for axis in (1, -2):
        penalty = p.TotalVariation(weight, True, channel_axis=axis, coupled=True)
        found = jax.jit(penalty.__call__)(x)
        assert found == pytest.approx(np.sum(weight * np.sqrt(squares.sum(1))), rel=1e-5)


def test_a_traced_zero_weight_leaves_the_rank_in_doubt():
    def rank_at(weight):
        return rank(matched(p.TotalVariation(weight), np.zeros(3)), np.zeros(3))

    found = jax.jit(jax.vmap(rank_at))(np.array([[1.0, 2.0, 3.0], [1.0, 0.0, 3.0]]))
    np.testing.assert_array_equal(found, [2, np.nan])
