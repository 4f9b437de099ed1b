import jax.numpy as jnp
import numpy as np
import optax
import pytest

import phmc_jax as phmc
from phmc_jax import penalties as p
from phmc_jax.prox import soft_threshold
from tests.penalties.catalogue import CASES
from tests.truth import KEY, squares


def onto_plane(x):
    return x - jnp.mean(x)


REFUSED = [
    (lambda: p.L1(-1.0), "weight must be"),
    (lambda: p.L1(np.nan), "weight must be"),
    (lambda: p.L1(np.ones(4)), "weight has shape"),
    (lambda: p.L1(np.ones((3, 1))), "weight has shape"),
    (lambda: p.ElasticNet(1.0, -1.0), "l2 must be"),
    (lambda: p.NuclearNorm(1.0), "needs a matrix"),
    (lambda: p.GroupLasso(1.0, [0, 1]), "one label to each entry"),
    (lambda: p.TotalVariation(1.0, axes=2), "axes"),
    (lambda: p.TotalVariation(np.ones((1, 3))), "weight has shape"),
    (lambda: p.TotalVariation(coupled=True), "needs the channels"),
    (lambda: p.ElasticNet(np.ones(2), 1.0), "l1 has shape"),
    (lambda: p.Box(upper=np.ones(2)), "upper has shape"),
    (lambda: p.Ball(center=np.ones(2)), "center has shape"),
    (lambda: p.Composed(p.Box(np.ones(3)), np.ones((2, 3))), "lower has shape"),
    (lambda: p.LinearEqualities(np.ones((2, 3)), np.ones(3)), "for each equality"),
    (lambda: p.LinearInequalities(np.ones((2, 3)), np.ones(3)), "for each inequality"),
    (lambda: p.LinearEqualities(np.ones(2), 1.0), "each column of A"),
    (lambda: p.LinearInequalities(np.ones(2), 1.0), "each column of A"),
    (lambda: p.Composed(p.UnknownWeight(p.L1()), np.eye(3)), "wrong space"),
    (lambda: p.TrendFilter(order=2), "needs 4 points"),
    (lambda: p.HaarWavelet(), "multiples of 8"),
    (lambda: p.Composed(p.L1(), np.eye(4)), "cannot multiply"),
    (lambda: p.Composed(p.L1(), jnp.square), "not linear"),
    (lambda: p.Composed(p.L1(), 2 * np.eye(3), orthogonal=True), "not orthogonal"),
    (lambda: p.Box(1.0, 0.0), "lower is greater than upper"),
    (lambda: p.Box(1.0, 1.0), "fix every entry"),
    (lambda: p.Box(0.0, 1.0) + p.Box(2.0, 3.0), "lower is greater than upper"),
    (lambda: p.ConvexSet(optax.projections.projection_simplex), "has no volume"),
    (lambda: p.ConvexSet(onto_plane), "has no volume"),
    (lambda: p.UnknownWeight(p.ElasticNet(1.0, 1.0)), "needs a norm"),
    (lambda: p.UnknownWeight(p.Composed(p.L1(), jnp.cumsum)), "Pass rank="),
    (lambda: p.UnknownWeight(p.L1()) + p.UnknownWeight(p.L2Norm()), "Give each a name"),
    (lambda: p.Custom(jnp.abs, soft_threshold), "one number"),
    (lambda: {"a": p.L1()}, "does not match the position"),
    (lambda: jnp.abs, "penalties.Custom"),
]


@pytest.mark.parametrize(("build", "message"), REFUSED, ids=[case[1] for case in REFUSED])
def test_refused_before_sampling(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        phmc.sample(KEY, phmc.Target(squares, build(), (1.0,)), np.zeros(3))


@pytest.mark.parametrize("name", ["centred l1", "custom", "nuclear", "linf", "ball", "tv 1-d"])
def test_check_passes_a_right_penalty(name):
    assert p.check(CASES[name].penalty, np.ones(CASES[name].shape)) is None


@pytest.mark.parametrize(
    "wrong_prox",
    [
        soft_threshold,
        lambda x, smoothing: soft_threshold(x, 2.0),
        lambda x, smoothing: soft_threshold(x, 2.5 * smoothing),
        lambda x, smoothing: x,
    ],
    ids=["no weight", "no smoothing", "too strong", "identity"],
)
def test_check_catches_a_wrong_prox(wrong_prox):
    with pytest.raises(ValueError, match="disagree"):
        p.check(p.Custom(lambda x: 2 * jnp.sum(jnp.abs(x)), wrong_prox), np.ones(4))
