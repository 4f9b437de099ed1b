import matplotlib.pyplot as plt
import numpy as np
import pytest

import phmc_jax as phmc
from benchmarks import problems
from phmc_jax import diagnostics
from tests.truth import KEY


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("store_draws", [True, False])
def test_image_plots(store_draws):
    model = problems.tv(10)
    result = phmc.sample(KEY, *model, store_draws=store_draws)
    lower, upper = result.interval()
    figure = diagnostics.plot_uncertainty(result, observed=model.target.args[0])
    np.testing.assert_allclose(figure.axes[2].images[0].get_array(), upper - lower)
    figure = diagnostics.plot_image_panel(result, truth=problems.shapes(10), mode=result.mean)
    assert figure.axes[-1].images[0].get_array().sum() == 5
    if store_draws:
        figure = diagnostics.plot_autocorrelation({"p-HMC": result})
        assert len(figure.axes[0].collections[0].get_segments()) == 100


def test_leapfrog_paths():
    target = problems.toy().target
    figure = diagnostics.plot_leapfrog(target, 0.9, 1.0, step_size=0.01, num_steps=20, smoothing=1)
    drifts = [
        np.ptp([target(x) + p**2 / 2 for x, p in line.get_xydata()])
        for line in figure.axes[0].lines[:2]
    ]
    assert drifts[0] < 0.1 * drifts[1]
    with pytest.raises(ValueError, match="one entry"):
        diagnostics.plot_leapfrog(*problems.pima(), 1.0, step_size=0.1, num_steps=2, smoothing=1)
