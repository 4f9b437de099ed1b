"""The recipes of CONTRIBUTING.md. Each new piece is one class or file, and one line in a list."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phmc_jax as phmc
from phmc_jax.mcmc.adaptation.mass import DiagonalEstimator
from phmc_jax.mcmc.adaptation.trajectory import TrajectoryAdapter
from phmc_jax.mcmc.masses import Correlation, Mass
from phmc_jax.mcmc.move import Adapter, Move
from phmc_jax.penalties.splitting import Separable
from phmc_jax.strategies import plan as planning
from phmc_jax.structure import hyperparameters
from phmc_jax.structure.hyperparameters.base import Hyperparameter
from tests.strategies import heavy_tails
from tests.truth import KEY, Grid, assert_mean, assert_moments, squares, trajectory_of


class Hinge(phmc.penalties.Penalty, Separable):
    weight: float

    def value(self, x):
        return jnp.sum(self.weight * jnp.maximum(x, 0))

    def proximal_point(self, x, smoothing):
        return x - jnp.clip(x, 0, self.weight * smoothing)


def test_a_new_separable_penalty():
    truth = Grid(lambda x: (x - 1) ** 2 / 2 + 3 * np.maximum(x, 0), -8, 8)
    target = phmc.Target(lambda x: squares(x["a"], 1.0), Hinge(3.0))
    phmc.penalties.check(Hinge(3.0), np.ones(3))
    assert_moments(phmc.sample(KEY, target, {"a": np.zeros(3)}).draws["a"], truth.mean, truth.sd)


class CommonLevel(Correlation):
    gain: jax.Array

    def power(self, x, exponent):
        return x + (self.gain**exponent - 1) * jnp.mean(x)


class CommonLevelEstimator(DiagonalEstimator):
    def initial(self, like):
        mass, moments = super().initial(like)
        return Mass(mass.scale, CommonLevel(jnp.asarray(100.0, like.dtype))), moments


def test_a_new_kind_of_mass():
    target = phmc.Target(lambda x: squares(x, x.mean()) + len(x) * x.mean() ** 2 / 200)
    adapter = TrajectoryAdapter(CommonLevelEstimator(use_forces=True, is_constrained=False))
    plan = phmc.plan(target, np.zeros(4)).replace(moves=(adapter,))
    result = phmc.sample(KEY, target, np.zeros(4), plan=plan)
    assert isinstance(trajectory_of(result).mass.correlation, CommonLevel)
    assert_moments(result.draws.mean(-1), 0.0, 5.0)


def test_a_new_strategy_is_one_file_and_one_line_in_the_plan(monkeypatch):
    monkeypatch.setattr(planning, "STRATEGIES", [*planning.STRATEGIES, heavy_tails.offer])
    assert "transform: none" in str(phmc.plan(phmc.Target(squares, None, (0.0,)), np.zeros(8)))

    cauchy = phmc.Target(lambda x: jnp.sum(jnp.log1p(x**2)))
    with pytest.warns(phmc.SamplingWarning, match="very heavy"):  # it still has no mean
        result = phmc.sample(KEY, cauchy, np.zeros(8))
    assert "transform: Sinh" in str(result.plan) and "tails are heavy" in str(result.plan)
    assert_mean(np.abs(result.draws) > 6.314, 0.1)
    assert_mean(np.abs(result.draws) < 1, 0.5)
    np.testing.assert_allclose(result.stats["lp"][0, -1], -cauchy(result.positions[0]), rtol=1e-4)


class Reflect(Move):
    """Proposes the mirror image of the position in a centre."""

    centre: jax.Array

    def bind(self, space):
        def step(chain, inputs):
            old = chain.point
            new = space.potential.point(2 * self.centre - old.position, like=old)
            rise = (new.energy.f + new.energy.g) - (old.energy.f + old.energy.g)
            lazy, threshold = jax.random.exponential(inputs.key, (2,))
            is_taken = (lazy > np.log(2)) & (rise < threshold)
            point = jax.tree.map(lambda a, b: jnp.where(is_taken, a, b), new, old)
            return chain._replace(point=point), None

        return step


class ReflectAdapter(Adapter):
    """Puts the centre halfway between the lowest and the highest chain."""

    def init(self, context, like):
        return Reflect(jnp.zeros_like(like)), None

    def update(self, context, move, state, seen, stage):
        middle = (seen.after.position.min() + seen.after.position.max()) / 2
        is_spanned = jnp.ptp(seen.after.position) > 3
        return Reflect(move.centre + is_spanned * stage.gain * (middle - move.centre)), state


def test_a_new_move_with_its_own_adapter():
    two_modes = phmc.Target(lambda x: 8 * (jnp.abs(x - 5) - 3) ** 2)
    plan = phmc.plan(two_modes, 8.0, inverse_mass=1.0, num_steps=2)
    plan = plan.replace(moves=(*plan.moves, ReflectAdapter()))
    starts = np.array([2.0, 8.0, 8.0, 8.0])
    result = phmc.sample(KEY, two_modes, initial_positions=starts, plan=plan)
    assert_mean(result.draws > 5, 0.5)
    assert abs(result.tuning._sampler.moves[1].centre - 5) < 0.3


class Precision(Hyperparameter):
    """That of the user's f below, under an exponential prior."""

    description, leaf, power = "precision", "log_precision", 1

    def energy(self, target, like, theta):
        return jnp.exp(theta) - (len(like["x"]) / 2 + 1) * theta

    def term_value(self, target, position):
        return jnp.exp(position["log_precision"]) * squares(position["x"], 0)

    def count(self, target, like):
        return len(like["x"])


def test_a_new_hyperparameter_removes_its_funnel(monkeypatch):
    def f(position):
        theta = position["log_precision"]
        return jnp.exp(theta) * (squares(position["x"], 0) + 1) - 51 * theta

    monkeypatch.setattr(hyperparameters, "KINDS", [*hyperparameters.KINDS, Precision()])
    result = phmc.sample(KEY, phmc.Target(f), {"log_precision": 0.0, "x": np.ones(100)})
    assert "unknown precision" in str(result.plan)
    assert_moments(result.draws["log_precision"], -np.euler_gamma, np.pi / 6**0.5)
