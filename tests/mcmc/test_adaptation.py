import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phmc_jax as phmc
from benchmarks import common, problems
from phmc_jax._core.tracing import equations
from phmc_jax._core.trees import pick
from phmc_jax.mcmc.adaptation import mass
from phmc_jax.mcmc.adaptation.controls import Controls, free_stuck_chains
from phmc_jax.mcmc.adaptation.schedule import build_schedule, schedule_in_rounds
from phmc_jax.mcmc.methods import METHODS
from phmc_jax.mcmc.metropolis import Proposal
from phmc_jax.mcmc.settings import Settings
from phmc_jax.penalties import L1, Box
from tests.sweeps import slow_except
from tests.truth import KEY, Grid, assert_mean, assert_moments, assert_virial, rng, squares

LASSO = Grid(lambda x: (x - 1) ** 2 / 2 + 2 * np.abs(x), -8, 8)


def scaled_squares(x, unit):
    return squares(x / unit, 1.0)


def scaled_lasso(unit):
    return phmc.Target(scaled_squares, L1(2 / unit), (unit,))


def test_units_do_not_matter():
    costs = []
    for unit in (np.ones(10), np.full(10, 1e-5), np.full(10, 1e5), np.logspace(-3, 3, 10)):
        result = phmc.sample(KEY, scaled_lasso(unit), np.zeros(10))
        assert_moments(result.draws / unit, LASSO.mean, LASSO.sd)
        costs.append(result.stats["n_steps"].sum() / np.median(result.ess()))
    assert max(costs) < 1.5 * min(costs)


@pytest.mark.parametrize("start", slow_except(["zero", "mode", "observed"], "zero"))
def test_checkerboard_escapes_from_any_start(start):
    target, zero = problems.checkerboard(32)
    observed = target.args[0]
    mode = phmc.prox.svt(observed, target.penalty.weight / 100)
    result = phmc.sample(KEY, target, {"zero": zero, "mode": mode, "observed": observed}[start])
    assert_virial(result.draws, target)
    assert 0.5 < result.stats["acceptance_rate"].mean() < 0.9


@pytest.mark.slow
def test_total_variation_is_efficient():
    model = problems.tv()
    result = phmc.sample(KEY, *model)
    assert_virial(result.draws, model.target)
    ess = np.median(common.ess(common.some_entries(result.draws)))
    assert 1000 * ess / result.stats["n_steps"].sum() > 2.2


@pytest.mark.slow
def test_a_low_rank_mass_is_found_and_is_exact():
    model = problems.sparse()
    result = phmc.sample(KEY, *model)
    assert result.tuning.inverse_mass.shape == (512, 512)
    assert_virial(result.draws, model.target)


def test_a_start_on_the_spike_of_an_unknown_weight():
    y = rng().normal(0, 5, 30)
    target = phmc.Target(squares, phmc.penalties.UnknownWeight(L1(), rate=1e-4), (y,))
    assert phmc.sample(KEY, target, np.zeros(30)).weights["weight"].max() < 1


def test_one_stuck_chain_among_many_shrinks_the_step():
    errors = jnp.zeros(64).at[0].set(50.0)
    stage, controls = pick(build_schedule(100, 1, False), -1), Controls(0.0, 0.0, 0.0)
    proposals = Proposal(None, None, errors, errors)
    aim = METHODS["p_hmc"].target_acceptance
    steps = [
        free_stuck_chains(controls, jnp.full(64, run), proposals, stage, aim)[0].step
        for run in (3, 30)
    ]
    assert steps[0] == 0 > steps[1]


def tilted_well(x, height, tilt):
    return jnp.sum(height * (x**2 - 1) ** 2 + tilt * x)


@pytest.mark.filterwarnings("ignore::phmc_jax.SamplingWarning")
@pytest.mark.parametrize(
    ("lower", "height", "tilt"), [(0.0, 0.0, 2.0), (-np.inf, 20.0, 0.0)], ids=["wall", "modes"]
)
def test_trajectories_stay_short_where_no_length_decorrelates(lower, height, tilt):
    target = phmc.Target(tilted_well, Box(lower, np.inf), (height, tilt))
    starts = rng().choice([1.0, max(lower, -1.0)], (4, 20))
    assert phmc.sample(KEY, target, initial_positions=starts).stats["n_steps"].mean() < 30


def test_jitter_breaks_a_whole_orbit():
    fixed = {"step_size": 0.618034, "num_steps": 10, "inverse_mass": 1.0}
    result = phmc.sample(KEY, phmc.Target(squares, args=(0.0,)), 0.0, **fixed)
    assert_mean(result.draws**2, 1.0)


def test_given_settings_are_held():
    target, start = scaled_lasso(np.ones(10)), np.zeros(10)
    tuning = phmc.sample(KEY, target, start, step_size=0.25, smoothing=0.125).tuning
    assert (tuning.step_size, tuning.smoothing) == (0.25, 0.125)
    result = phmc.sample(KEY, target, start, num_steps=5, inverse_mass=np.full(10, 4.0))
    np.testing.assert_allclose(result.tuning.inverse_mass, 4.0)
    assert result.stats["n_steps"].mean() == pytest.approx(5, abs=0.2)


@pytest.mark.filterwarnings("ignore::phmc_jax.SamplingWarning")
@pytest.mark.parametrize("num_warmup", [0, 1, 16, 19, 20, 150])
def test_any_length_of_warm_up(num_warmup):
    stage = build_schedule(num_warmup, 10, True)
    assert np.sum(~stage.searches) == num_warmup
    assert not stage.closes_window[-1]
    result = phmc.sample(KEY, scaled_lasso(np.ones(10)), np.zeros(10), num_warmup=num_warmup)
    assert result.draws.shape == (4, 1000, 10)
    assert (result.stats["step_size"] == result.tuning.step_size).all()
    assert result.stats["acceptance_rate"].mean() > 0.3


def test_an_entry_that_stood_still_takes_the_units_of_the_others():
    positions = 0.01 * rng().normal(size=(200, 3)) * [1, 1, 0]
    batch = jnp.stack([positions, positions / 0.01**2], 1)
    moments = mass.accumulate(mass.empty_moments(3, "float32", False), batch)
    scale = mass.estimate_scale(moments, jnp.ones(3), True, False)
    np.testing.assert_allclose(scale, [0.01, 0.01, 0.005], rtol=0.1)


def test_identical_draws_leave_a_positive_mass():
    moments = mass.accumulate(mass.empty_moments(3, "float32", True), jnp.full((20, 2, 3), 0.1))
    scale = mass.estimate_scale(moments, jnp.ones(3), True, False)
    estimator = mass.DenseEstimator(use_forces=True, is_constrained=False)
    correlation = estimator.estimate(estimator.initial(jnp.zeros(3))[0], moments, False).correlation
    np.testing.assert_allclose(scale, 1)
    np.testing.assert_allclose(correlation.matrix, np.eye(3), atol=1e-6)


def test_memory_is_linear_in_the_dimension():
    def tune(x):
        return phmc.warm_up(KEY, phmc.Target(squares, L1(), (1.0,)), x, num_warmup=2000)

    program = jax.make_jaxpr(tune)(jnp.zeros(10_000)).jaxpr
    sizes = [getattr(out.aval, "size", 0) for eq in equations(program) for out in eq.outvars]
    assert 40_000 <= max(sizes) <= 200_000


@pytest.mark.filterwarnings("ignore::phmc_jax.SamplingWarning")
def test_warm_up_answers_the_divergences_of_eight_schools():
    y = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    sd = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def f(x):
        tau = jnp.exp(x[1])
        prior = squares(x[0] / 5, 0) + squares(x[2:], 0) + jnp.log1p((tau / 5) ** 2) - x[1]
        return prior + squares((x[0] + tau * x[2:]) / sd, y / sd)

    # At the usual acceptance rate, 3 draws in 1000 diverge.
    result = phmc.sample(KEY, phmc.Target(f), np.zeros(10), num_chains=16)
    assert result.stats["diverging"].mean() < 1e-3


def test_a_few_chains_may_skip_the_last_window_and_nothing_else():
    schedule = schedule_in_rounds(Settings(), 400, 3, num_chains=4)
    (index,) = np.flatnonzero(schedule.shortcut)
    last_skipped = index + int(schedule.shortcut[index])
    assert np.flatnonzero(schedule.closes_window)[-2:].tolist() == [index, last_skipped]
    assert not schedule.is_early[index] and not schedule.is_last[last_skipped]


@pytest.mark.filterwarnings("ignore::phmc_jax.SamplingWarning")
def test_the_step_does_not_collapse_against_a_curved_wall():
    """A wall that is too stiff for the leapfrog stays so at every step size."""
    target = phmc.Target(squares, phmc.penalties.Ball(5.0), (np.full(50, 0.3),))
    for key in jax.random.split(KEY, 4):
        assert phmc.sample(key, target, np.zeros(50), num_draws=50).stats["n_steps"].mean() < 10
