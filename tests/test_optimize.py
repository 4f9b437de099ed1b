import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phmc_jax as phmc
from benchmarks import problems
from phmc_jax import penalties as p
from tests.truth import PIMA_MAP, rng, squares


def test_pima(float64):
    mode = phmc.find_map(*problems.pima())
    assert mode.converged and mode.value == pytest.approx(111.999434, abs=1e-6)
    np.testing.assert_allclose(mode.position, PIMA_MAP, atol=1e-5)


def test_checkerboard():
    model = problems.checkerboard()
    expected = phmc.prox.svt(model.target.args[0], 1.15)
    np.testing.assert_allclose(phmc.find_map(*model).position, expected, atol=1e-4)


def test_steep_problem_under_vmap():
    def mode(weight):
        return phmc.find_map(phmc.Target(lambda x: 5000 * (x - 1) ** 2, p.L1(weight)), 0.0)

    found = jax.vmap(mode)(jnp.array([1000.0, 20_000.0]))
    np.testing.assert_allclose(found.position, [0.9, 0], atol=1e-6)
    assert found.converged.all()


PENALTIES = {
    "isotropic tv": (p.TotalVariation(0.7, isotropic=True), (4, 5)),
    "positive tv": (p.TotalVariation(0.7) + p.NonNegative(), (4, 5)),
    "trend": (p.TrendFilter(0.7), (9,)),
    "ball": (p.Ball(1.5), (6,)),
}


@pytest.mark.parametrize("name", PENALTIES)
def test_mode_of_a_denoising_problem_is_the_prox(name, precision):
    penalty, shape = PENALTIES[name]
    y = 2 * rng().normal(size=shape)
    mode = phmc.find_map(phmc.Target(squares, penalty, (y,)), np.zeros(shape))
    np.testing.assert_allclose(mode.position, penalty.prox(y, 1.0), atol=2e-4)


def test_says_when_it_has_not_converged():
    with pytest.warns(phmc.SamplingWarning, match="not converged"):
        assert not phmc.find_map(*problems.pima(), max_iterations=10).converged


def test_refusals():
    with pytest.raises(ValueError, match="f is nan"):
        phmc.find_map(phmc.Target(jnp.log), -1.0)
    with pytest.raises(ValueError, match="the target's unknown weights are"):
        phmc.find_map(phmc.Target(jnp.square, p.UnknownWeight(p.L1())), 1.0, weights={"other": 1})
