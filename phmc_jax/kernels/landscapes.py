"""What a trajectory moves in: the position itself, or the coordinates of a chart."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from phmc_jax._trees import Node, PyTree, flatten
from phmc_jax.charts.chart import Chart
from phmc_jax.kernels.forces import Force, PenaltyEnvelope
from phmc_jax.kernels.joint import joint_potential, natural_joint_smoothing
from phmc_jax.kernels.masses import Mass
from phmc_jax.kernels.potential import Point, Potential
from phmc_jax.penalties.unknown_weight import unknown_weights
from phmc_jax.target import Target


class Reading(NamedTuple):
    """What a point says in the user's terms."""

    position: PyTree
    lp: jax.Array
    weights: dict[str, jax.Array]  # those that are among the coordinates


class Landscape(Node):
    """The position is its own coordinates, and unknown weights are integrated out."""

    force: Force
    smoothing: PyTree

    def potential(self, target: Target, like: PyTree) -> Potential:
        """The force and the energy, of coordinates like these."""
        return Potential(target, self.force, self.smoothing, like)

    def natural_smoothing(self, target: Target, mass: Mass, step_size: jax.Array) -> PyTree:
        """The smoothing that such a step just resolves."""
        return self.force.natural_smoothing(target, optax.tree.scale(step_size, mass.scale))

    def coordinates(self, target: Target, position: PyTree) -> PyTree:
        """Where a chain at this position starts."""
        return position

    def read(self, target: Target, point: Point) -> Reading:
        """Undo `coordinates`."""
        return Reading(point.position, -(point.energy.f + point.energy.g), {})


class Charted(Landscape):
    """The coordinates of a chart, which hold the unknown weights too."""

    force: PenaltyEnvelope
    chart: Chart

    def potential(self, target: Target, like: PyTree) -> Potential:
        return joint_potential(target, self.force, self.smoothing, self.chart)

    def natural_smoothing(self, target: Target, mass: Mass, step_size: jax.Array) -> PyTree:
        typical = jnp.exp(jnp.mean(jnp.log(flatten(mass.scale))))
        return natural_joint_smoothing(target, self.chart, step_size * typical)

    def coordinates(self, target: Target, position: PyTree) -> jax.Array:
        # Any weights will do, since a transition begins by drawing them.
        with jax.default_matmul_precision("highest"):
            means = [each.mean(x) for each, x in unknown_weights(target.penalty, position)]
        return self.chart.locate(target, position, jnp.log(jnp.array(means, self.chart.logs.dtype)))

    def read(self, target: Target, point: Point) -> Reading:
        x, offsets, _ = self.chart.place(target, point.position)
        names = [each.name for each, _ in unknown_weights(target.penalty, x)]
        with jax.default_matmul_precision("highest"):
            lp = -(point.energy.f + target.penalty.value(x).astype(offsets.dtype))
        return Reading(x, lp, dict(zip(names, jnp.exp(offsets + self.chart.logs), strict=False)))


def landscape_for(force: Force, smoothing: PyTree, chart: Chart | None) -> Landscape:
    """With a chart if there is one."""
    if chart is None:
        return Landscape(force, smoothing)
    assert isinstance(force, PenaltyEnvelope)
    return Charted(force, smoothing, chart)
