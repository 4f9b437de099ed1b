import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phmc_jax as phmc
from benchmarks import problems
from phmc_jax.mcmc.forces import PenaltyEnvelope, PotentialEnvelope
from phmc_jax.mcmc.leapfrog import Phase, leapfrog
from phmc_jax.mcmc.masses import as_mass
from phmc_jax.mcmc.methods import METHODS
from phmc_jax.mcmc.potential import Potential
from phmc_jax.penalties import L1, Box, TotalVariation
from phmc_jax.prox import soft_threshold, svt
from phmc_jax.target import prepare
from tests.sweeps import slow_except
from tests.truth import KEY, PIMA_MAP, PIMA_MEAN, PIMA_SD, Grid, assert_moments, squares

TARGET = phmc.Target(squares, L1(1.0), (1.0,))
SETTINGS = {"step_size": 0.1, "num_steps": 3, "smoothing": 0.1}


def run(kernel, position, count):
    keys = jax.random.split(KEY, count)
    return jax.lax.scan(lambda state, key: kernel.step(key, state), kernel.init(position), keys)


@pytest.mark.parametrize("method", METHODS)
def test_toy_against_quadrature(method):
    model = problems.toy()
    y = model.target.args[0]
    truth = Grid(lambda x: ((x - y) ** 2).sum(1) / 2 + np.abs(x[:, 0]), 0, 2)
    result = phmc.sample(KEY, *model, method=method, num_warmup=400, num_draws=4000)
    assert_moments(result.draws, truth.mean, truth.sd)


@pytest.mark.parametrize("method", slow_except(METHODS, "p_hmc"))
def test_pima_against_known_moments(method):
    target, start = problems.pima()
    num_warmup = 1000 if method == "p_mala" else None  # each of its iterations solves four proxes
    tuned = phmc.warm_up(KEY, target, start, method=method, num_warmup=num_warmup)
    assert_moments(phmc.run_chains(KEY, target, *tuned, num_draws=5000).draws, PIMA_MEAN, PIMA_SD)


PAPER = {"num_steps": 10, "one_step_probability": 0.05}


def test_acceptance_on_pima_at_the_papers_settings():
    kernel = phmc.p_hmc(problems.pima().target, step_size=0.00192, smoothing=0.01, **PAPER)
    assert run(kernel, PIMA_MAP, 10_000)[1].acceptance_rate.mean() == pytest.approx(0.63, abs=0.04)


@pytest.mark.slow
def test_acceptance_on_the_checkerboard_at_the_papers_settings():
    board = problems.checkerboard()
    start = phmc.warm_up(KEY, *board, num_chains=1, num_warmup=150)[0][0]
    kernel = phmc.p_hmc(board.target, step_size=0.0075, smoothing=1e-4, **PAPER)
    assert run(kernel, start, 600)[1].acceptance_rate.mean() == pytest.approx(0.66, abs=0.06)


def test_force_of_the_whole_potential(float64):
    def force_at(x, target, num_iterations, smoothing):
        return jax.jit(Potential(target, PotentialEnvelope(num_iterations), smoothing, x).force)(x)

    target, x = prepare(problems.toy().target, -0.4)
    pulled = soft_threshold((x + 0.01 * target.args[0].sum()) / 2, 0.01 / 2)
    force = force_at(x, target, 1, 0.01)
    assert force == pytest.approx((x - pulled) / 0.01)

    target, x = prepare(problems.checkerboard(16).target, np.eye(16))
    target = target.replace(penalty=phmc.penalties.NuclearNorm(57.5, exact_force=True))
    pulled = svt((target.args[0] + x) / 2, 57.5 * 0.005)
    force = force_at(x, target, 1, 0.01)
    np.testing.assert_allclose(force, (x - pulled) / 0.01, atol=1e-9)

    target, x = prepare(problems.pima().target, np.zeros(7))
    pulled = phmc.prox.fista(target.smooth, target.penalty.prox, x, 1e-4, num_iterations=400)
    force = force_at(x, target, 400, 1e-4)
    np.testing.assert_allclose(force, (x - pulled) / 1e-4, rtol=1e-6)


@pytest.mark.parametrize("force", [PenaltyEnvelope(), PotentialEnvelope(lipschitz=100.0)])
def test_leapfrog_is_reversible_and_keeps_volume(force, float64):
    target = phmc.Target(lambda x: jnp.sum(jnp.cosh(x * jnp.arange(1, 4))), L1(1.0) + Box(-0.2, 1))
    target, x = prepare(target, jnp.array([0.3, -0.1, 0.9]))
    potential = Potential(target, force, 0.05, x)

    @jax.jit
    def flow(z):
        start = Phase(z[:3], z[3:], potential.force(z[:3]))
        x, momentum, *_ = leapfrog(potential, as_mass([1, 2, 0.5], z[:3]), start, 0.1, 12)
        return jnp.concatenate([x, -momentum])

    z = jnp.concatenate([x, jnp.array([1.0, -2.0, 0.5])])
    np.testing.assert_allclose(flow(flow(z)), z, atol=1e-9)
    assert abs(np.linalg.det(jax.jacfwd(flow)(z))) == pytest.approx(1)


def test_momentum_covariance_is_the_mass():
    mass = as_mass([[2, 1], [1, 1]], jnp.zeros(2))
    root = jax.jacobian(lambda white: mass.correlation.power(white, -0.5) / mass.scale)(
        jnp.zeros(2)
    )
    np.testing.assert_allclose(root @ root.T, [[1, -1], [-1, 2]], atol=1e-5)
    np.testing.assert_allclose(mass.inverse, [[2, 1], [1, 1]], rtol=1e-5)


def test_one_force_a_step_and_one_energy_a_transition():
    calls = []

    @jax.custom_jvp
    def counted(x):
        jax.debug.callback(lambda: calls.append("energy"))
        return x**2 / 2

    @counted.defjvp
    def _(primals, tangents):
        jax.debug.callback(lambda: calls.append("force"))
        return primals[0] ** 2 / 2, primals[0] * tangents[0]

    kernel = phmc.p_hmc(phmc.Target(counted, L1()), **SETTINGS)
    state = jax.block_until_ready(kernel.init(0.5))
    calls.clear()
    jax.block_until_ready(kernel.step(KEY, kernel.step(KEY, state)[0]))
    jax.effects_barrier()
    assert (calls.count("force"), calls.count("energy")) == (6, 2)


def test_random_trajectory_length():
    kernel = phmc.p_hmc(TARGET, **SETTINGS | {"num_steps": 10}, one_step_probability=0.2)
    steps = np.asarray(run(kernel, 0.0, 4000)[1].n_steps)
    assert set(steps) == {1, 10} and np.mean(steps == 1) == pytest.approx(0.2, abs=0.03)


def test_a_matrix_that_overflows_is_rejected():
    target = phmc.Target(squares, phmc.penalties.NuclearNorm(exact_force=True), (1.0,))
    state, info = run(phmc.p_hmc(target, **SETTINGS | {"step_size": 1e20}), np.eye(3), 3)
    assert info.diverging.all() and not info.is_accepted.any()
    np.testing.assert_array_equal(state.position, np.eye(3))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"step_size": -1.0}, "step_size must be"),
        ({"smoothing": 0.0}, "smoothing must be"),
        ({"num_steps": 2.5}, "num_steps must be"),
        ({"inverse_mass": [[1, 2], [2, 1]]}, "positive definite"),
        ({"inverse_mass": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"inverse_mass": [1, -1]}, "inverse_mass must be"),
        ({"inverse_mass": [1, 1, 1]}, "inverse_mass has shape"),
    ],
)
def test_bad_settings(change, message):
    with pytest.raises(ValueError, match=message):
        phmc.p_hmc(TARGET, **SETTINGS | change).init(np.zeros(2))
    with pytest.raises(ValueError, match=message):
        phmc.sample(KEY, TARGET, np.zeros(2), **change)


@pytest.mark.parametrize("method", ["ns_hmc", "p_mala"])
def test_a_penalty_with_no_closed_form_prox_is_refused(method):
    with pytest.raises(ValueError, match="Use p_hmc or my_mala"):
        phmc.sample(KEY, phmc.Target(squares, TotalVariation(), (1.0,)), np.zeros(3), method=method)


def test_a_diverging_fista_is_an_error():
    target = problems.pima().target
    with pytest.raises(ValueError, match="FISTA diverged"):
        phmc.p_mala(
            phmc.Target(lambda x: jnp.sum(x**4), target.penalty),
            step_size=0.1,
            smoothing=1.0,
            lipschitz=0.01,
        ).init(np.full(2, 5.0))
