import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

from benchmarks import problems
from phmc_jax import diagnostics
from tests.diagnostics.runs import run


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("store_draws", [True, False])
def test_image_plots(store_draws):
    result, truth = run(store_draws), problems.shapes(10)
    lower, upper = (end["image"] for end in result.interval())
    figure = diagnostics.plot_uncertainty(result, observed=truth)
    np.testing.assert_allclose(figure.axes[2].images[0].get_array(), upper - lower)
    figure = diagnostics.plot_image_panel(result, truth=truth, mode=result.mean)
    assert figure.axes[-1].images[0].get_array().sum() == 5
    figure = diagnostics.plot_scales(result, leaf="frame")
    np.testing.assert_allclose(figure.axes[0].images[0].get_array(), result.sd["frame"])


def test_the_autocorrelation_has_a_line_for_each_entry():
    figure = diagnostics.plot_autocorrelation({"p-HMC": run(True)})
    assert len(figure.axes[0].collections[0].get_segments()) == 134


def test_leapfrog_paths():
    target = problems.toy().target
    figure = diagnostics.plot_leapfrog(target, 0.9, 1.0, step_size=0.01, num_steps=20, smoothing=1)
    paths = (line.get_xydata().T for line in figure.axes[0].lines[:2])
    drifts = [np.ptp(jax.jit(jax.vmap(target))(x) + p**2 / 2) for x, p in paths]
    assert drifts[0] < 0.1 * drifts[1]
    with pytest.raises(ValueError, match="one entry"):
        diagnostics.plot_leapfrog(*problems.pima(), 1.0, step_size=0.1, num_steps=2, smoothing=1)
