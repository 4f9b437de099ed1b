import jax.numpy as jnp
import numpy as np
import pytest

import phmc_jax as phmc
from benchmarks import problems
from phmc_jax.diagnostics import probe_ergodicity, smoothing_curve
from phmc_jax.mcmc.metropolis import draw_noise
from tests.truth import KEY, squares


def test_smoothing_curve_against_a_leapfrog_step_by_hand(float64):
    grid, step, x = np.logspace(-3, 1, 9), 1e-3, 0.1
    curve = smoothing_curve(
        KEY, phmc.Target(squares, phmc.penalties.L1(), (1.1,)), x, grid, step_size=step
    )

    def force(x):
        return x - 1.1 + np.clip(x / grid, -1, 1)

    def hamiltonian(x, p):
        return (x - 1.1) ** 2 / 2 + np.abs(x) + p**2 / 2

    p = float(draw_noise(KEY, jnp.zeros(()))[0])
    half = p - step * force(x) / 2
    end = x + step * half
    change = hamiltonian(end, half - step * force(end) / 2) - hamiltonian(x, p)
    np.testing.assert_allclose(curve.relative_error, abs(change) / hamiltonian(x, p), atol=1e-14)
    assert curve.recommended == pytest.approx(0.1)


def test_smoothing_curve_on_kinks_warns():
    with pytest.warns(phmc.SamplingWarning, match="pass a posterior draw"):
        smoothing_curve(KEY, *problems.checkerboard(16))


@pytest.mark.parametrize("model", [problems.toy(), problems.checkerboard(16)], ids=["toy", "board"])
def test_covered_by_the_theorem(model):
    report = probe_ergodicity(KEY, *model)
    assert report.covered and "no proof" in repr(report)


@pytest.mark.parametrize(
    ("model", "condition"),
    [
        (problems.pima(), "a"),
        ((phmc.Target(lambda x: jnp.sum(x**4)), np.zeros(2)), "b"),
        ((phmc.Target(lambda x: -squares(x, 0)), np.zeros(2)), "c"),
        ((phmc.Target(squares, phmc.penalties.ElasticNet(1.0, 5.0), (0.0,)), np.zeros(2)), "d"),
    ],
)
def test_each_condition_can_fail(model, condition):
    report = probe_ergodicity(KEY, *model)
    assert not report.holds[condition] and not report.covered
