"""What the plan chooses. Nothing here compiles a sampler."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phmc_jax as phmc
from benchmarks import problems
from benchmarks.unknowns import problems as unknowns
from phmc_jax import models
from phmc_jax import penalties as p
from phmc_jax.mcmc.settings import Settings
from phmc_jax.operators import Blur
from phmc_jax.strategies.offer import Offer
from phmc_jax.strategies.plan import choose
from phmc_jax.target import prepare
from tests.truth import KEY, rng, squares

NOISE = rng().normal(size=(40, 40))
WIDE = rng().normal(size=(20, 1100))
PLAIN, TILES = "transform: none\n  moves: a trajectory with one", "each tile of"
CHOICES = {
    "pima": (problems.pima, PLAIN),
    "a nuclear norm": (problems.checkerboard, PLAIN),
    "a small image": (lambda: problems.tv(16), PLAIN),
    "tv": (problems.tv, TILES),
    "a large lasso": (lambda: (phmc.Target(squares, p.L1(2.0), (NOISE,)), NOISE), "tile of 1 × 1"),
    "trend": (problems.trend, "banded precision, with 2"),
    "a long trend": (lambda: problems.trend(5000), "banded precision"),
    "deblur": (lambda: problems.deblur(64), "Fourier basis"),
    "the Nile": (unknowns.nile, "dense basis\n  moves: a Gibbs draw"),
    "a long series of unknown noise": (
        lambda: models.trend_filtering(NOISE.ravel(), weight=5.0, noise=None),
        "banded precision",
    ),
    "an image of unknown weight": (
        lambda: models.tv_denoising(NOISE, weight=None, noise=1.0),
        "cosine basis",
    ),
    "a cropped blur": (
        lambda: models.inverse_problem(
            NOISE, Blur(np.ones((3, 3)) / 9, "valid"), p.UnknownWeight(p.TotalVariation())
        ),
        "fitted to each axis",
    ),
    "wide classes": (
        lambda: models.glm(WIDE[:, :200], np.arange(20) % 3, "multinomial"),
        "scale of the prior",
    ),
    "wide labels": (
        lambda: models.glm(WIDE[:, :200], np.arange(20) % 2, "bernoulli"),
        "rows of the design",
    ),
    "a wide lasso": (
        lambda: models.lasso(WIDE, WIDE[:, :2].sum(1), weight=10.0, noise=0.05),
        "20 directions",
    ),
}


def plan_in(transformation, *arguments):
    plans = []
    jax.eval_shape(transformation(lambda *model: plans.append(phmc.plan(*model))), *arguments)
    return plans[0]


@pytest.mark.parametrize("name", CHOICES)
def test_the_choice_is_the_same_outside_jit_inside_it_and_under_vmap(name):
    build, expected = CHOICES[name]
    model = tuple(build())
    assert expected in str(phmc.plan(*model))
    assert expected in str(plan_in(jax.jit, *model))
    assert expected in str(plan_in(jax.vmap, *jax.tree.map(lambda x: np.stack([x, x]), model)))


@pytest.mark.parametrize("weight", [0.5, 500.0])
def test_numbers_that_are_known_inside_jit_still_refine_the_choice(weight):
    def plan(y):
        return phmc.plan(
            phmc.Target(squares, p.TrendFilter(weight, order=1), (y,)), jnp.zeros_like(y)
        )

    plans = []
    jax.eval_shape(lambda y: plans.append(plan(y)), NOISE.ravel())
    assert str(plans[0]) == str(plan(NOISE.ravel()))
    assert (TILES if weight < 1 else "banded") in str(plans[0])


def test_a_weight_gets_its_transform_however_clear_the_data():
    X, noise = rng().normal(size=(300, 3)), rng(1).logistic(size=300)
    clear, empty, separable = (
        models.glm(X, labels > 0, "bernoulli") for labels in (X.sum(1) + noise, noise, X.sum(1))
    )
    assert "dense basis" in str(phmc.plan(clear))
    assert "dense basis" in str(phmc.plan(empty))
    assert "dense basis" in str(phmc.plan(separable))
    assert "dense basis" in str(plan_in(jax.jit, *clear))


def test_a_traced_curvature_is_admitted():
    assert "traced" in str(plan_in(jax.jit, *problems.trend()))


def test_a_large_hole_gets_no_tiles_but_a_sum_over_grids():
    target, start = problems.hole()
    plan = phmc.plan(target, start)
    assert PLAIN in str(plan) and "sum over grids" in str(plan)
    bounded = target.replace(penalty=target.penalty + p.Box(-1e3, 1e3))
    assert "grids" not in str(phmc.plan(bounded, start))
    assert "grids" not in str(phmc.plan(target, start, inverse_mass=1.0))
    with pytest.raises(ValueError, match="cannot reflect"):
        phmc.sample(KEY, bounded, start, plan=plan)


def test_a_large_image_with_unknowns_gets_tiles():
    image = problems.camera(256) + 25 * rng().normal(size=(256, 256))
    plan = phmc.plan(models.tv_denoising(image, weight=None, noise=None))
    assert TILES in str(plan) and plan.starts is not None


OBSTRUCTED = {"obstacle": "it may not"}


@pytest.mark.parametrize(
    ("first", "second", "reasons"),
    [
        ({}, {"speedup": 9}, ["first"]),
        ({"speedup": 2}, {}, ["first"]),
        ({"speedup": 2}, {"speedup": 3}, ["second"]),
        ({"speedup": 3}, {"speedup": 2}, ["first"]),
        ({"speedup": 0.5}, {}, ["second"]),
        (OBSTRUCTED, {}, ["second", "The plan would use a transform, but it may not."]),
        (OBSTRUCTED | {"speedup": 2}, {"speedup": 3}, ["second"]),
    ],
)
def test_the_order_decides_unless_both_speedups_are_measured(first, second, reasons, monkeypatch):
    strategies = [lambda _: Offer("first", **first), lambda _: Offer("second", **second)]
    monkeypatch.setattr("phmc_jax.strategies.plan.STRATEGIES", strategies)
    assert list(phmc.plan(phmc.Target(squares, None, (0.0,)), np.ones(2)).reasons) == reasons


def test_a_horseshoe_under_equalities_gets_the_plane_and_a_warning():
    penalty = p.Horseshoe(1.0) + p.LinearEqualities(np.ones(3), 0.0)
    with pytest.warns(phmc.SamplingWarning, match="horseshoe's scales, but there are equalities"):
        assert "plane" in str(phmc.plan(phmc.Target(squares, penalty, (0.0,)), np.ones(3)))


@pytest.mark.parametrize("name", ["tv", "trend", "deblur"])
@pytest.mark.parametrize(
    "fixed", [{"num_steps": 10}, {"step_size": 0.1}, {"smoothing": 1e-3}, {"method": "my_mala"}]
)
def test_a_fixed_setting_loses_no_structure(name, fixed):
    build, expected = CHOICES[name]
    assert expected in str(phmc.plan(build(), **fixed))


def test_sharding_loses_a_transform_only_if_the_position_cannot_be_gathered(monkeypatch):
    model = prepare(*problems.trend(1000))
    assert "banded" in str(choose(*model, Settings(), is_sharded=True).plan)
    monkeypatch.setattr("phmc_jax.strategies.survey.LARGEST_GATHERED", 999)
    monkeypatch.setattr("phmc_jax.strategies.plan.MAX_COUPLED", 999)
    with pytest.warns(phmc.SamplingWarning, match="sharded.*times slower"):
        assert "banded" not in str(choose(*model, Settings(), is_sharded=True).plan)


def test_what_cannot_be_used_is_named_and_a_large_loss_is_a_warning():
    assert TILES in str(phmc.plan(problems.tv(), inverse_mass=0.01))
    assert "would use tiles, but method='rwm'" in str(phmc.plan(problems.tv(), method="rwm"))
    with pytest.warns(phmc.SamplingWarning, match="a transform, but inverse_mass.*times slower"):
        assert PLAIN in str(phmc.plan(problems.trend(), inverse_mass=1.0))


def test_a_plan_is_a_pytree_that_carries_its_choice_and_settings_into_jit():
    model = models.trend_filtering(NOISE.ravel(), weight=0.5, noise=1.0)
    plan = phmc.plan(model, num_steps=3)
    assert jax.tree.leaves(plan) == [3]
    _, tuning = jax.eval_shape(lambda model, plan: phmc.warm_up(KEY, model, plan=plan), model, plan)
    assert tuning._sampler.trajectory.num_tests > 1


@pytest.mark.parametrize(
    ("made_for", "model", "options", "message"),
    [
        (problems.trend, lambda: problems.trend(400), {}, "leaves of shapes"),
        (
            problems.trend,
            problems.trend,
            {"inverse_mass": 1.0},
            "has a transform, but inverse_mass",
        ),
        (problems.tv, problems.tv, {"method": "rwm"}, "has tiles, but method"),
        (problems.tv, problems.checkerboard, {}, "reach beyond"),
        (
            problems.trend,
            lambda: models.trend_filtering(np.resize(NOISE, 500), weight=None, noise=1.0),
            {},
            "other unknown weights",
        ),
    ],
)
def test_a_plan_that_would_not_be_exact_is_refused(made_for, model, options, message):
    with pytest.raises(ValueError, match=message):
        phmc.sample(KEY, model(), plan=phmc.plan(made_for()), **options)


@pytest.mark.parametrize("order", [0, 2])
@pytest.mark.parametrize("reach", [0, 1])
def test_the_banded_basis_whitens_a_stiff_series_in_float32(order, reach):
    sd = np.where(np.arange(301) // 20 == 7, np.inf, rng().uniform(0.5, 2, 301))
    mixing = np.eye(301) + 0.5 * reach * np.eye(301, k=1)

    def f(x):
        mixed = x + 0.5 * jnp.append(x[1:], 0) if reach else x
        terms = (mixed / sd) ** 2 / 2
        return jnp.sum(phmc.local(terms, reach=reach))

    target, start = prepare(phmc.Target(f, p.TrendFilter(3000.0, order=order)), np.zeros(301))
    transform = jax.jit(phmc.plan(target, start).transform.fit)(target, start)
    vectors = np.asarray(
        jax.jit(jax.jacfwd(lambda z: transform.forward(target, z)[0]))(start), float
    )
    prior = jax.jacfwd(target.penalty.prior_residual)(start)
    factor = np.vstack([mixing / sd[:, None], prior])
    np.testing.assert_allclose(np.linalg.svd(factor @ vectors)[1], 1, atol=0.03)
