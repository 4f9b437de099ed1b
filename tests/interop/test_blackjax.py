import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phmc_jax as phmc
from phmc_jax.interop import smoothed_log_density
from phmc_jax.penalties import L1
from tests.truth import KEY, Grid, assert_moments, squares

TARGET = phmc.Target(squares, L1(2.0), (1.0,))
TRUTH = Grid(lambda x: (x - 1) ** 2 / 2 + 2 * np.abs(x), -8, 8)
ALGORITHMS = {
    "p_hmc": phmc.p_hmc(TARGET, step_size=0.3, num_steps=3, smoothing=0.1),
    "ns_hmc": phmc.ns_hmc(TARGET, step_size=0.3, num_steps=3, smoothing=0.1),
    "my_mala": phmc.my_mala(TARGET, step_size=0.6, smoothing=0.1),
    "p_mala": phmc.p_mala(TARGET, step_size=0.6, smoothing=0.1),
    "rwm": phmc.rwm(TARGET, step_size=0.8),
    # So coarse a smoothing would show at once if it reached the value.
    "nuts": blackjax.nuts(smoothed_log_density(TARGET, smoothing=0.5), 0.3, jnp.ones(2)),
}


@pytest.mark.parametrize("name", ALGORITHMS)
def test_run_inference_algorithm(name):
    _, (states, _) = blackjax.util.run_inference_algorithm(
        KEY, ALGORITHMS[name], 20_000, initial_position=jnp.zeros(2)
    )
    assert_moments(states.position[None], TRUTH.mean, TRUTH.sd)


def test_a_gradient_in_the_data_is_refused():
    def log_density(y):
        return smoothed_log_density(phmc.Target(squares, L1(), (y,)), smoothing=0.1)(0.0)

    with pytest.raises(TypeError, match="position only"):
        jax.grad(log_density)(1.0)
