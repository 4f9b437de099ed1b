"""A transform to coordinates in which the Gaussian approximation is standard normal.

Given the signal x, a weight is known to 1/√rank and a noise level to 1/√n, so a chain that moves
them in turn crawls. Let θ be their logarithms, and N(m(θ), P(θ)⁻¹) the approximation of x given θ.
In the non-centred form

    x = m(θ) + P(θ)^(−½) z

z is nearly independent of θ. The coordinates are one vector: z, and then θ in its own units. With
nothing unknown the transform is linear, and acts as a structured mass matrix.
"""

import abc

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core.platforms import full_precision
from phmc_jax._core.trees import Array, Numeric, PyTree, flatten, inner, scattered, unflatten
from phmc_jax.mcmc.forces import Force, PenaltyEnvelope
from phmc_jax.mcmc.masses import Mass
from phmc_jax.mcmc.potential import Energy, Potential
from phmc_jax.mcmc.transform import Recipe, Transform
from phmc_jax.penalties.bounds import Bounds, has_bounds
from phmc_jax.penalties.seminorms import is_centred_at_zero
from phmc_jax.penalties.smoothing import Smoothed, natural_smoothing, smoothed
from phmc_jax.penalties.unknown_weight import fixed_part, unknown_weights
from phmc_jax.strategies.whitening.bases import Basis, Reversible
from phmc_jax.strategies.whitening.gaussian import Gaussian
from phmc_jax.structure.bounds_map import bounds_map_of
from phmc_jax.structure.hyperparameters.base import Hyperparameters
from phmc_jax.target import Target

# Chains start up to this many `Whitening.units` apart in θ, and within a factor of e.
_DISPERSION = 5
# At a draw of the posterior f exceeds its minimum by about ½ for each entry. A start at which it
# exceeds its value at the user's by this much for each entry is a failure of the approximation.
_MOST_RISE = 50


class Refitting(Recipe):
    """A recipe that can also fit a `Whitening` to draws."""

    @abc.abstractmethod
    def fit_to_draws(self, target: Target, draws: PyTree, theta: jax.Array) -> "Whitening":
        """Fit at this θ, to positions that have a leading axis."""


class Whitening(Transform):
    """The map from z and θ to the position, for an approximation that has been fitted.

    It takes three steps. `coloured` turns z into a draw of the *coefficients* of the signal in a
    basis. The basis turns those into a deviation from ``centre``. A smooth map then bends the
    signal into its bounds, if it has any.
    """

    hyperparameters: Hyperparameters
    basis: Basis
    scale: Array  # the sd of each coefficient at ``theta``, which is the unit that `gaussian` uses
    gaussian: Gaussian
    centre: Array  # the flattened signal at which the approximation was fitted
    theta: Array  # the θ at which it was fitted
    units: Array  # how far θ moves when its coordinate moves by one
    sd: PyTree  # the approximation's standard deviations, shaped like the position
    # For the fixed penalties and each one of unknown weight: how much less its argument varies
    # under the approximation than if the entries were independent.
    smoothness: Array
    recipe: Refitting | None  # that fits it to the chains; None if it stays as it is

    def describe(self) -> str:
        return "whitening, as fitted earlier"

    def check(self, target: Target, like: PyTree) -> None:
        count = len(unknown_weights(target.penalty, like))
        if count != self.hyperparameters.num_weights:
            raise ValueError(
                f"The tuning is for {self.hyperparameters.num_weights} unknown weights, but the "
                f"target has {count}. Tune on this target, with warm_up or sample."
            )
        super().check(target, like)

    @property
    def can_refit(self) -> bool:
        return self.recipe is not None

    def refitted(self, target: Target, positions: PyTree) -> "Whitening":
        assert self.recipe is not None
        thetas = jax.vmap(lambda x: self._theta_at(target, x))(positions)
        return self.recipe.fit_to_draws(target, positions, jnp.mean(thetas, 0))

    def simplified(self) -> "Whitening":
        # A later fit must have the same structure, whatever its numbers.
        basis = self.basis if self.can_refit else self.basis.simplified()
        return self if basis is self.basis else self.replace(basis=basis)

    @property
    def num_hyperparameters(self) -> int:
        return len(self.hyperparameters)

    def spread(self, mass: Mass) -> PyTree:
        return self.sd

    def offsets(self, coordinates: jax.Array) -> jax.Array:
        """How far θ is from where the transform was fitted."""
        return coordinates[len(self.centre) :] * self.units

    def multipliers(self, offsets: jax.Array) -> jax.Array:
        """The factor by which each term of the approximation grows when θ moves so far."""
        return self.hyperparameters.multipliers(offsets)

    def _bend_width(self, offsets: jax.Array) -> jax.Array:
        """The map onto the bounds bends over a standard deviation, which changes with θ."""
        multipliers = self.multipliers(offsets)
        shrinking = jnp.mean(jnp.log(self.gaussian.diagonal.precision(multipliers))) / 2
        return flatten(self.hyperparameters.signal_of(self.sd)) * jnp.exp(-shrinking)

    def coloured(self, offsets: jax.Array, white: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The coefficients in the basis, and the logarithm of this map's Jacobian determinant."""
        multipliers = self.multipliers(offsets)
        return self.gaussian.colour(multipliers, white), self.gaussian.log_det(multipliers)

    def whitened(self, offsets: jax.Array, coefficients: jax.Array) -> jax.Array:
        """Undo `coloured`."""
        return self.gaussian.whiten(self.multipliers(offsets), coefficients)

    def forward(self, target: Target, coordinates: jax.Array) -> tuple[PyTree, jax.Array]:
        offsets = self.offsets(coordinates)
        like = self.hyperparameters.signal_of(self.sd)
        coefficients, log_det = self.coloured(offsets, coordinates[: len(self.centre)])
        signal = self.basis.synthesise(coefficients * self.scale, like) + self.centre
        if (bounds := bounds_map_of(target, self.sd, self.hyperparameters)) is not None:
            signal, of_bounds = bounds.forward(signal, self._bend_width(offsets))
            log_det += of_bounds
        position = self.hyperparameters.position_of(unflatten(signal, like), offsets + self.theta)
        return position, log_det

    def _coordinates(self, coefficients: jax.Array, offsets: jax.Array) -> jax.Array:
        return jnp.concatenate([self.whitened(offsets, coefficients), offsets / self.units])

    def _theta_at(self, target: Target, position: PyTree, weights: dict | None = None) -> jax.Array:
        if weights is None:
            weights = {w.name: w.mean(x) for w, x in unknown_weights(target.penalty, position)}
        leaves = [each.value_in(position) for each in self.hyperparameters.members if each.leaf]
        return jnp.array([*map(jnp.log, weights.values()), *leaves], self.theta.dtype)

    def inverse(self, target: Target, position: PyTree, weights: dict | None = None) -> jax.Array:
        """The coordinates of a position, and of ``weights``, which a position does not hold.

        By default they are their means given the position. Any will do, since a transition
        begins by drawing them.
        """
        offsets = self._theta_at(target, position, weights) - self.theta
        like = self.hyperparameters.signal_of(position)
        signal = flatten(like)
        if (bounds := bounds_map_of(target, position, self.hyperparameters)) is not None:
            signal = bounds.inverse(signal, self._bend_width(offsets))
        coefficients = self.basis.analyse(signal - self.centre, like) / self.scale
        return self._coordinates(coefficients, offsets)

    def dispersed(self, target: Target, position: PyTree, key_data: jax.Array) -> PyTree:
        """A draw from the approximation at a θ of its own, drawn in until U is moderate there."""
        of_theta = jnp.minimum(_DISPERSION, 1 / self.units)
        # The draw is uniform, and on ±√3 that has a variance of one.
        reach = jnp.concatenate([jnp.full_like(self.centre, 3**0.5), of_theta])
        uniform = scattered(key_data[0] + 3 * key_data[1], reach.shape, reach.dtype)
        away = optax.tree.sub(self.forward(target, reach * uniform)[0], position)

        highest = target.smooth(position) + _MOST_RISE * len(reach)

        def is_too_far(share: jax.Array) -> jax.Array:
            x = optax.tree.add_scale(position, share, away)
            return (share > 1e-3) & ~(jnp.isfinite(target(x)) & (target.smooth(x) <= highest))

        share = jax.lax.while_loop(is_too_far, lambda s: s / 2, jnp.ones_like(uniform[0]))
        return optax.tree.where(share > 1e-3, optax.tree.add_scale(position, share, away), position)

    def weights(self, target: Target, coordinates: jax.Array) -> dict[str, jax.Array]:
        names = [each.name for each, _ in unknown_weights(target.penalty, self.sd)]
        return dict(zip(names, jnp.exp(self.offsets(coordinates) + self.theta), strict=False))

    def with_weights(self, target: Target, coordinates: jax.Array, weights: dict) -> jax.Array:
        """The coordinates of the same position with other weights.

        Without bounds the coefficients stay as they are, which saves two products with the basis.
        """
        if has_bounds(target.penalty, self.sd):
            return self.inverse(target, self.forward(target, coordinates)[0], weights)
        old = self.offsets(coordinates)
        count = len(weights)
        coefficients, _ = self.coloured(old, coordinates[: len(self.centre)])
        logs = jnp.log(jnp.array(list(weights.values()), old.dtype))
        return self._coordinates(coefficients, old.at[:count].set(logs - self.theta[:count]))

    def natural_smoothing(self, target: Target, force: Force, mass: Mass, step: Numeric) -> PyTree:
        typical = step * jnp.exp(jnp.mean(jnp.log(mass.scale)))
        moved = optax.tree.scale(typical, self.sd)
        terms = [(fixed_part(target.penalty, moved), moved)]
        terms += [(each.norm, piece) for each, piece in unknown_weights(target.penalty, moved)]
        return tuple(
            natural_smoothing(term, optax.tree.scale(self.smoothness[index], piece))
            for index, (term, piece) in enumerate(terms)
        )

    def potential(self, target: Target, force: Force, smoothing: PyTree, mass: Mass) -> Potential:
        is_bent = len(self.theta) or has_bounds(target.penalty, self.sd)
        is_linear = not is_bent and self.gaussian.leading is None
        return (_LinearPotential if is_linear else JointPotential)(target, force, smoothing, self)


class JointPotential(Potential):
    """The energy of the position and the weights together. With a = log α for each weight, it is

    ``f + fixed penalties + Σ [α · (rate + h) − (shape + rank) · a] − log det``.

    The kinks of each norm h are smoothed over a width that goes as 1/α, like its prior's scale.
    """

    def __init__(
        self, target: Target, force: Force, smoothing: PyTree, whitening: Whitening
    ) -> None:
        assert isinstance(force, PenaltyEnvelope)
        self.target = target
        self.bounds = [Bounds()]
        self.whitening = whitening
        self.smooth_abs = force.smooth_abs
        self.smoothing = smoothing
        self.fixed = fixed_part(target.penalty, whitening.sd)
        for index, each in enumerate(whitening.hyperparameters.members):
            self.fixed = each.smoothed_at(self.fixed, whitening.theta[index])
        self.smoothed = force.smoothed(
            target.replace(penalty=self.fixed), smoothing[0], whitening.sd
        )
        self.weighted = [each for each, _ in unknown_weights(target.penalty, whitening.sd)]

    def _pieces(self, x: PyTree) -> list[PyTree]:
        """The part of the position that each penalty of unknown weight sees."""
        return [piece for _, piece in unknown_weights(self.target.penalty, x)]

    def _norm(self, index: int, offset: jax.Array) -> Smoothed:
        smoothing = optax.tree.scale(jnp.exp(-offset), self.smoothing[index + 1])
        return smoothed(self.weighted[index].norm, smoothing, self.smooth_abs)

    def _weight_term(self, index: int, offset: jax.Array, norm: jax.Array) -> jax.Array:
        """One term of the sum above, up to a constant, given the value of its norm."""
        weighted = self.weighted[index]
        weight = jnp.exp(offset + self.whitening.theta[index])
        return weight * (norm + weighted.rate) - weighted.posterior_shape(offset) * offset

    def _weight_force(self, index: int, offset: jax.Array, x: PyTree) -> tuple[jax.Array, PyTree]:
        """The derivatives of one smoothed term, in log α and in the piece of x that it sees."""
        weighted = self.weighted[index]
        weight = jnp.exp(offset + self.whitening.theta[index])
        slope = self._norm(index, offset).gradient(x)
        if is_centred_at_zero(weighted.norm):
            # Euler's identity h(x) = ⟨x, ∇h⟩ needs no value of the norm, and so no SVD.
            norm = inner(x, slope) / weighted.norm.degree
            in_weight = weight * (norm + weighted.rate) - weighted.posterior_shape(x)
        else:
            in_weight = jax.grad(
                lambda a: self._weight_term(index, a, self._norm(index, a).value(x))
            )(offset)
        return in_weight, optax.tree.cast_like(optax.tree.scale(weight, slope), x)

    def force(self, x: jax.Array) -> jax.Array:
        whitening = self.whitening.replace(basis=Reversible(self.whitening.basis))

        def forward(coordinates: jax.Array) -> tuple:
            position, log_det = whitening.forward(self.target, coordinates)
            offsets = list(whitening.offsets(coordinates)[: len(self.weighted)])
            return position, self._pieces(position), offsets, log_det

        (position, pieces, offsets, log_det), pull_back = jax.vjp(forward, x)
        forces = list(map(self._weight_force, range(len(pieces)), offsets, pieces))
        gradient = optax.tree.cast_like(self.smoothed.gradient(position), position)
        in_weights = [each[0] for each in forces]
        in_pieces = [each[1] for each in forces]
        return pull_back((gradient, in_pieces, in_weights, -jnp.ones_like(log_det)))[0]

    def energy(self, x: jax.Array) -> Energy:
        with full_precision():
            position, log_det = self.whitening.forward(self.target, x)
            exact = self.fixed.value(position) - log_det
            smooth = self.smoothed.value(position) - log_det
            for index, piece in enumerate(self._pieces(position)):
                offset = self.whitening.offsets(x)[index]
                exact += self._weight_term(index, offset, self.weighted[index].norm.value(piece))
                smooth += self._weight_term(index, offset, self._norm(index, offset).value(piece))
            return optax.tree.cast(Energy(self.target.smooth(position), exact, smooth), x.dtype)


class _LinearPotential(JointPotential):
    """Where x = centre + B·(gain·z + shift), the force needs no derivative of the transform."""

    def __init__(
        self, target: Target, force: Force, smoothing: PyTree, whitening: Whitening
    ) -> None:
        super().__init__(target, force, smoothing, whitening)
        like = whitening.sd
        basis = whitening.basis
        diagonal = whitening.gaussian.diagonal
        ones = jnp.ones(2, whitening.scale.dtype)
        self.gain = whitening.scale * jax.lax.rsqrt(diagonal.precision(ones))
        self.shift = whitening.scale * diagonal.mean(ones)
        self.gradient = self.smoothed.gradient
        self.data_force = None
        f = target.likelihood
        if f is not None and f.is_least_squares and basis.diagonalises(f.operator):
            # The data's force is then affine in each coefficient by itself, and ``data_force``
            # holds its slopes and intercepts. That saves two of a step's four FFTs.
            centre = unflatten(whitening.centre, like)
            all_modes = unflatten(basis.synthesise(jnp.ones_like(self.gain), like), like)
            curved = target.curvature_function(centre)(all_modes)
            trees = (curved, target.gradient_function()(centre))
            self.data_force = [basis.transposed(flatten(tree), like) for tree in trees]
            self.gradient = smoothed(self.fixed, smoothing[0], self.smooth_abs).gradient

    def force(self, x: jax.Array) -> jax.Array:
        basis = self.whitening.basis
        like = self.whitening.sd
        coefficients = self.gain * x + self.shift
        position = unflatten(basis.synthesise(coefficients, like) + self.whitening.centre, like)
        force = basis.transposed(flatten(self.gradient(position)).astype(x.dtype), like)
        if self.data_force is not None:
            force += self.data_force[0] * coefficients + self.data_force[1]
        return self.gain * force
