"""The position and the unknown weights together, in the coordinates of a chart."""

import jax
import jax.numpy as jnp
import optax

from phmc_jax._trees import PyTree, flatten, inner, unflatten
from phmc_jax.charts.bases import Basis, Reversible, Waves
from phmc_jax.charts.chart import Chart
from phmc_jax.kernels.forces import PenaltyEnvelope
from phmc_jax.kernels.potential import Energy, Potential
from phmc_jax.likelihoods.blurs import PeriodicBlur
from phmc_jax.penalties.seminorms import is_centred_at_zero
from phmc_jax.penalties.smoothing import Smoothed, natural_smoothing, smoothed
from phmc_jax.penalties.unknown_weight import fixed_part, unknown_weights
from phmc_jax.penalties.walls import Walls, has_walls
from phmc_jax.target import Target


def natural_joint_smoothing(target: Target, chart: Chart, step: jax.Array) -> PyTree:
    """For the fixed penalties, and then each unknown one, given a step in the coordinates."""
    displacement = optax.tree.scale(step, chart.spread)
    terms = [(fixed_part(target.penalty, displacement), displacement)]
    terms += [(each.norm, piece) for each, piece in unknown_weights(target.penalty, displacement)]
    return tuple(
        natural_smoothing(term, optax.tree.scale(chart.smoothness[index], piece))
        for index, (term, piece) in enumerate(terms)
    )


class JointPotential(Potential):
    """With a = log α for each unknown weight, and the chart's Jacobian J:

    ``f + fixed penalties + Σ [α · (rate + h) − (shape + rank) · a] − log J``.

    The kinks of h are rounded over a width that goes as 1/α, like the scale of its prior.
    """

    def __init__(
        self, target: Target, force: PenaltyEnvelope, smoothing: PyTree, chart: Chart
    ) -> None:
        self.target, self.chart, self.is_flat, self.walls = target, chart, False, [Walls()]
        self.rounding, self.smoothing = force.rounding, smoothing
        self.fixed = fixed_part(target.penalty, chart.spread)
        self.smoothed = force.smoothed(
            target.replace(penalty=self.fixed), smoothing[0], chart.spread
        )
        self.weighted = [each for each, _ in unknown_weights(target.penalty, chart.spread)]

    def _pieces(self, x: PyTree) -> list[PyTree]:
        return [piece for _, piece in unknown_weights(self.target.penalty, x)]

    def _norm(self, index: int, offset: jax.Array) -> Smoothed:
        smoothing = optax.tree.scale(jnp.exp(-offset), self.smoothing[index + 1])
        return smoothed(self.weighted[index].norm, smoothing, self.rounding)

    def _weight_term(self, index: int, offset: jax.Array, norm: jax.Array) -> jax.Array:
        weighted, weight = self.weighted[index], jnp.exp(offset + self.chart.logs[index])
        return weight * (norm + weighted.rate) - weighted.posterior_shape(offset) * offset

    def _weight_force(self, index: int, offset: jax.Array, x: PyTree) -> tuple[jax.Array, PyTree]:
        """The derivatives of one smoothed term, in log α and in the piece that it sees."""
        weighted, weight = self.weighted[index], jnp.exp(offset + self.chart.logs[index])
        slope = self._norm(index, offset).gradient(x)
        if is_centred_at_zero(weighted.norm):
            # By Euler's identity, which needs no value, and so no SVD.
            in_weight = weight * (inner(x, slope) + weighted.rate) - weighted.posterior_shape(x)
        else:
            in_weight = jax.grad(
                lambda a: self._weight_term(index, a, self._norm(index, a).value(x))
            )(offset)
        return in_weight, optax.tree.cast_like(optax.tree.scale(weight, slope), x)

    def force(self, x: jax.Array) -> jax.Array:
        chart = self.chart.replace(basis=Reversible(self.chart.basis))

        def place(coordinates: jax.Array) -> tuple:
            position, offsets, log_volume = chart.place(self.target, coordinates)
            return position, self._pieces(position), list(offsets[: len(self.weighted)]), log_volume

        (position, pieces, offsets, log_volume), pull_back = jax.vjp(place, x)
        forces = list(map(self._weight_force, range(len(pieces)), offsets, pieces))
        gradient = optax.tree.cast_like(self.smoothed.gradient(position), position)
        in_weights, in_pieces = [each[0] for each in forces], [each[1] for each in forces]
        return pull_back((gradient, in_pieces, in_weights, -jnp.ones_like(log_volume)))[0]

    def energy(self, x: jax.Array) -> Energy:
        with jax.default_matmul_precision("highest"):
            position, offsets, log_volume = self.chart.place(self.target, x)
            exact = self.fixed.value(position) - log_volume
            rounded = self.smoothed.value(position) - log_volume
            for index, piece in enumerate(self._pieces(position)):
                offset = offsets[index]
                exact += self._weight_term(index, offset, self.weighted[index].norm.value(piece))
                rounded += self._weight_term(index, offset, self._norm(index, offset).value(piece))
            return optax.tree.cast(Energy(self.target.smooth(position), exact, rounded), x.dtype)


class LinearPotential(JointPotential):
    """With nothing unknown, no bounds and no leading directions, x is ``origin + B·(gain·z)``.

    The force then needs no derivative of the chart.
    """

    def __init__(
        self, target: Target, force: PenaltyEnvelope, smoothing: PyTree, chart: Chart
    ) -> None:
        super().__init__(target, force, smoothing, chart)
        gains, like, basis = jnp.ones(2, chart.scale.dtype), chart.spread, chart.basis
        self.gain = chart.scale * jax.lax.rsqrt(chart.gaussian.diagonal.precision(gains))
        self.shift = chart.scale * chart.gaussian.diagonal.mean(gains)
        self.gradient, self.data_force = self.smoothed.gradient, None
        if _is_diagonal_in(basis, target):
            # The data's force is then a product, which saves two of a step's four transforms.
            centre = unflatten(chart.centre, like)
            waves = unflatten(basis.synthesise(jnp.ones_like(self.gain), like), like)
            self.data_force = [
                basis.transposed(flatten(tree), like)
                for tree in (
                    target.curvature_function(centre)(waves),
                    target.gradient_function()(centre),
                )
            ]
            self.gradient = smoothed(self.fixed, smoothing[0], force.rounding).gradient

    def force(self, x: jax.Array) -> jax.Array:
        basis, like, coefficients = self.chart.basis, self.chart.spread, self.gain * x + self.shift
        position = unflatten(basis.synthesise(coefficients, like) + self.chart.centre, like)
        force = basis.transposed(flatten(self.gradient(position)).astype(x.dtype), like)
        if self.data_force is not None:
            force += self.data_force[0] * coefficients + self.data_force[1]
        return self.gain * force


def _is_diagonal_in(basis: Basis, target: Target) -> bool:
    """Whether f is a quadratic whose axes are the basis's."""
    f = target.likelihood
    if f is None or not isinstance(basis, Waves) or not isinstance(f.operator, PeriodicBlur):
        return False
    is_plain = basis.is_periodic and basis.shear is None and basis.is_on is None
    return is_plain and f.is_least_squares and basis.axes == (tuple(f.operator.axes),)


def joint_potential(
    target: Target, force: PenaltyEnvelope, smoothing: PyTree, chart: Chart
) -> JointPotential:
    """The quickest kind that serves this chart."""
    is_bent = len(chart.logs) or has_walls(target.penalty, chart.spread)
    is_linear = not is_bent and chart.gaussian.leading is None
    return (LinearPotential if is_linear else JointPotential)(target, force, smoothing, chart)
