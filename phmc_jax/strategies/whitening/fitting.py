"""Fit a `Whitening` at the hyperparameters that the Gaussian approximation finds likeliest.

Each round expands the energy to second order at the current point, diagonalises that Gaussian,
moves θ up its marginal likelihood, and takes a Newton step of the signal toward the mode.

That is the first fit. If the chains turn out slow under it, warm-up fits again from their
positions, with f's gradient and Hessian averaged over those. These are the conditions that the
best Gaussian in the sense of variational inference meets.
"""

import abc
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core.trees import (
    PyTree,
    flatten,
    have_same_structure,
    largest,
    pick,
    random_signs,
    total,
    unflatten,
)
from phmc_jax.prox.conjugate import conjugate_gradients
from phmc_jax.strategies.whitening.bases import Basis
from phmc_jax.strategies.whitening.first_guess import first_signal, first_theta, typical_theta
from phmc_jax.strategies.whitening.gaussian import Gaussian, Spectrum
from phmc_jax.strategies.whitening.transform import Refitting, Whitening
from phmc_jax.structure.approximation import Approximation, Quadratic
from phmc_jax.structure.bounds_map import bounds_map_of
from phmc_jax.structure.hyperparameters import hyperparameters_of
from phmc_jax.structure.hyperparameters.base import Hyperparameters
from phmc_jax.structure.hyperparameters.weight import Weight
from phmc_jax.structure.probes import NUM_PROBES, VectorMap
from phmc_jax.target import Target

_MAX_ROUNDS = 20
_SETTLED = 0.1  # the fit may stop once a round changes θ by less than this
_ASCENT_ITERATIONS = 40
_MAX_OFFSET = 3.0  # of θ, in one round
_SOLVER_ITERATIONS = 40
_SHARES = (0, 1, 0.5, 0.25, 0.1, 0.03, 0.01, 1e-3, 1e-4, 1e-5)  # of a Newton step, to be tried
_MOST_DRAWS = 8  # over which the Hessian is averaged, since each product with it visits them all
_MAX_RETREAT = 1.5  # of θ, in a round whose expansion has failed


class Diagonalised(NamedTuple):
    """The approximation in a basis, scaled so that the diagonal of its precision is one."""

    basis: Basis
    scale: jax.Array
    gaussian: Gaussian

    @classmethod
    def of(cls, basis: Basis, curvature: jax.Array, negative_gradient: jax.Array) -> "Diagonalised":
        """Build it from the derivatives of each term along each vector of the basis."""
        # A direction that nothing curves is treated as if it had a prior of unit variance.
        curvature = curvature.at[1].add(jnp.sum(curvature, 0) == 0)
        scale = jax.lax.rsqrt(jnp.sum(curvature, 0))
        spectrum = Spectrum(curvature * scale**2, negative_gradient * scale)
        return cls(basis, scale, Gaussian(spectrum, None))


class _Round(NamedTuple):
    """Where the fit stands after some rounds."""

    number: jax.Array
    is_settled: jax.Array
    signal: jax.Array
    theta: jax.Array
    # The best approximation that was finite, with the signal and the θ where it was linearised.
    fitted: tuple[Diagonalised, jax.Array, jax.Array]
    free_energy: jax.Array  # of that approximation


class WhiteningRecipe(Refitting):
    """A way to fit a `Whitening`. Subclasses differ in the basis that they find."""

    # Whether the basis makes the whole precision diagonal, so that a Newton step needs no solver.
    # It may do so only at the current θ, and then the step is approximate until θ has converged.
    is_exact: ClassVar[bool] = False
    # Whether `fit_to_draws` gives a transform of the kind that `fit` does.
    follows_draws: ClassVar[bool] = True
    hyperparameters: Hyperparameters

    @abc.abstractmethod
    def diagonalise(
        self, approximation: Approximation, terms: list[Quadratic], theta: jax.Array
    ) -> Diagonalised:
        """Find a basis for these terms, and their diagonals in it."""

    def check(self, target: Target, like: PyTree) -> None:
        super().check(target, like)
        # The target must have the planned hyperparameters, and no other unknown weight.
        kinds = {type(each): each for each in (Weight(), *self.hyperparameters.members)}
        found = hyperparameters_of(target, like, kinds.values())
        if not have_same_structure(found, self.hyperparameters):
            raise ValueError(
                "The plan is for other unknown weights or another noise level. Make a new one "
                "with phmc_jax.plan, for this target and these settings."
            )

    def _improve(self, approximation: Approximation, state: _Round) -> _Round:
        """Make one round."""
        terms = approximation.terms(state.signal, state.theta)
        found = self.diagonalise(approximation, terms, state.theta)
        offsets = _likeliest_offsets(approximation, terms, found, state.theta)
        multipliers = self.hyperparameters.multipliers(offsets)
        if self.is_exact:
            mean = found.gaussian.diagonal.mean(multipliers)
            step = found.basis.synthesise(mean * found.scale, approximation.signal)
        else:
            step = newton_step(approximation, terms, found, multipliers)
        signal, fall, has_failed = _line_search(
            approximation, state.signal, step, state.theta + offsets
        )
        # The offsets rest on a fall of the energy that the expansion promised. If that was false,
        # following them would weaken the priors without end. So θ retreats toward a typical value.
        retreat = jnp.clip(typical_theta(approximation) - state.theta, -_MAX_RETREAT, _MAX_RETREAT)
        offsets = jnp.where(has_failed, retreat, offsets)
        theta = state.theta + offsets
        is_finite = jnp.all(jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(found)]))
        is_near = (largest(offsets) < _SETTLED) & (fall < 1 + _SETTLED**2 * len(signal))
        free_energy = _free_energy(approximation, found, state.signal, state.theta)
        # Down a funnel's neck the free energy is flat but for noise. So a round counts as better
        # only if it gains more than the energy of a draw fluctuates.
        margin = 2 * len(signal) ** 0.5 * approximation.may_have_funnel
        is_kept = (is_finite & (free_energy <= state.free_energy - margin)) | (state.number == 0)
        fitted = optax.tree.where(is_kept, (found, state.signal, state.theta), state.fitted)
        lowest = jnp.where(is_kept & ~jnp.isnan(free_energy), free_energy, state.free_energy)
        return _Round(state.number + 1, is_near | ~is_finite, signal, theta, fitted, lowest)

    def likeliest(
        self, approximation: Approximation, signal: jax.Array, theta: jax.Array
    ) -> tuple[Diagonalised, jax.Array, jax.Array]:
        """From a first guess, the best approximation, and the signal and θ where it was taken."""
        layout = jax.eval_shape(
            lambda: self.diagonalise(approximation, approximation.terms(signal, theta), theta)
        )
        nothing = (optax.tree.zeros_like(layout), signal, theta)
        highest = jnp.asarray(jnp.inf, signal.dtype)
        last = jax.lax.while_loop(
            lambda state: ~state.is_settled & (state.number < _MAX_ROUNDS),
            lambda state: self._improve(approximation, state),
            _Round(jnp.int32(0), jnp.asarray(False), signal, theta, nothing, highest),
        )
        return last.fitted

    def first_guess(self, approximation: Approximation) -> tuple[jax.Array, jax.Array]:
        """The flattened signal and the θ from which to begin."""
        signal = first_signal(approximation)
        return signal, first_theta(approximation, signal)

    def fit(self, target: Target, start: PyTree) -> Whitening:
        approximation = Approximation(target, start, self.hyperparameters)
        found = self.likeliest(approximation, *self.first_guess(approximation))
        return self.completed(approximation, *found)

    def fit_to_draws(self, target: Target, draws: PyTree, theta: jax.Array) -> Whitening:
        approximation = Approximation(target, pick(draws, 0), self.hyperparameters)
        signals = jax.vmap(flatten)(self.hyperparameters.signal_of(pick(draws, slice(_MOST_DRAWS))))
        found = self.diagonalise(approximation, approximation.mean_terms(signals, theta), theta)
        return self.completed(approximation, found, jnp.mean(signals, 0), theta)

    def completed(
        self, approximation: Approximation, found: Diagonalised, centre: jax.Array, theta: jax.Array
    ) -> Whitening:
        """The transform for an approximation, with the scales that it implies."""
        target, start, hyperparameters = approximation
        sd, smoothness = _scales(approximation, found, theta)
        # This is roughly the posterior standard deviation of θ. The mass learns the rest.
        counts = [each.count(target, start) for each in hyperparameters.members]
        units = jax.lax.rsqrt(1 + jnp.array(counts, theta.dtype) / 4)
        sd = hyperparameters.position_of(unflatten(sd, approximation.signal), units)
        # A quadratic f has the same Hessian everywhere, so the chains could add nothing.
        is_quadratic = target.likelihood is not None and target.likelihood.family.is_quadratic
        recipe = self if self.follows_draws and not is_quadratic else None
        return Whitening(hyperparameters, *found, centre, theta, units, sd, smoothness, recipe)


def _free_energy(
    approximation: Approximation, found: Diagonalised, signal: jax.Array, theta: jax.Array
) -> jax.Array:
    """The energy at a point, less the logarithm of the volume that the approximation gives it.

    That is minus the logarithm of Laplace's approximation of the probability around the point.
    The mode of a funnel lies in its neck, and the lowest free energy tells where its mass is.
    Without a funnel this is zero, so that the last round is kept.
    """
    target, like, hyperparameters = approximation
    if not approximation.may_have_funnel:
        return jnp.zeros((), signal.dtype)
    weights = zip(hyperparameters.members[: hyperparameters.num_weights], theta, strict=False)
    of_weights = total([each.energy(target, like, value) for each, value in weights])
    energy = approximation.energy(signal, theta) + of_weights
    log_volume = found.gaussian.log_det(hyperparameters.multipliers(0 * theta))
    return energy - log_volume - jnp.sum(jnp.log(found.scale)) - found.basis.log_det()


def _likeliest_offsets(
    approximation: Approximation, terms: list[Quadratic], found: Diagonalised, theta: jax.Array
) -> jax.Array:
    """Climb the marginal likelihood by steps along the sign of its gradient (Rprop)."""
    target, like, hyperparameters = approximation
    values = jnp.stack([term.value for term in terms])

    def expected_energy(offsets: jax.Array) -> jax.Array:
        # With the approximation held fixed, its gradient is that of the marginal likelihood.
        multipliers = hyperparameters.multipliers(offsets)
        expected = found.gaussian.expected_terms(jax.lax.stop_gradient(multipliers), values)
        pairs = zip(hyperparameters.members, theta + offsets, strict=True)
        return jnp.sum(multipliers * expected) + total(
            [h.energy(target, like, v) for h, v in pairs]
        )

    def ascend(_: int, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        offsets, step = state
        direction = -jnp.sign(jax.grad(expected_energy)(offsets))
        length = jnp.where(direction * step > 0, 1.2 * jnp.abs(step), jnp.abs(step) / 2)
        step = direction * jnp.clip(length, 1e-3, 0.3)
        return jnp.clip(offsets + step, -_MAX_OFFSET, _MAX_OFFSET), step

    if not len(theta):
        return theta
    return jax.lax.fori_loop(0, _ASCENT_ITERATIONS, ascend, (0 * theta, 0 * theta + 0.3))[0]


def _colouring(like: PyTree, found: Diagonalised, multipliers: jax.Array) -> VectorMap:
    """The linear map from standard normal noise to a deviation of the flattened signal."""

    def colour(white: jax.Array) -> jax.Array:
        return found.basis.synthesise(found.gaussian.colour(multipliers, white) * found.scale, like)

    return jax.linearize(colour, 0 * found.scale)[1]


def newton_step(
    approximation: Approximation,
    terms: list[Quadratic],
    found: Diagonalised,
    multipliers: jax.Array,
) -> jax.Array:
    """The step to the approximation's mode, by conjugate gradients in the white coordinates."""
    colour = _colouring(approximation.signal, found, multipliers)
    transposed = jax.linear_transpose(colour, found.scale)

    def curve(white: jax.Array) -> tuple[jax.Array, jax.Array]:
        change = colour(white)
        (curved,) = transposed(multipliers @ jnp.stack([term.hessian(change) for term in terms]))
        curvature = white @ curved
        return curved, jnp.where(curvature > 0, jnp.maximum(curvature, 1e-3 * white @ white), 0)

    (residual,) = transposed(multipliers @ jnp.stack([term.negative_gradient for term in terms]))
    enough = 1e-6 * (residual @ residual) + 0.01
    step = conjugate_gradients(
        curve, 0 * residual, residual, lambda r: r @ r > enough, _SOLVER_ITERATIONS
    )
    # Where f is not convex even along its gradient, the approximation's own curvature serves.
    return colour(jnp.where(jnp.any(step != 0) | (residual @ residual <= enough), step, residual))


def _line_search(
    approximation: Approximation, signal: jax.Array, step: jax.Array, theta: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The best feasible point along the step, and how far the approximate energy falls there.

    The third answer tells whether the expansion has failed: hardly any share of the step helps,
    and along it the energy rises far more steeply than a quadratic can.
    """
    bounds = bounds_map_of(*approximation)

    def moved(share: jax.Array) -> jax.Array:
        trial = signal + share * step
        return jnp.where(share == 0, signal, trial if bounds is None else jnp.clip(trial, *bounds))

    def energy(share: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = approximation.position(moved(share), theta)
        value = approximation.energy(moved(share), theta)
        return value, jnp.isfinite(value + approximation.target.penalty.value(x))

    shares = jnp.array(_SHARES, signal.dtype)
    values, is_feasible = jax.lax.map(energy, shares)
    energies = jnp.where(is_feasible, values, jnp.inf)
    best = shares[jnp.argmin(energies)]
    whole, quarter = (values[_SHARES.index(share)] - values[0] for share in (1, 0.25))
    is_quadratic = whole < len(signal) + 100 * jnp.abs(quarter)
    return moved(best), energies[0] - jnp.min(energies), (best < 0.01) & ~is_quadratic


def _scales(
    approximation: Approximation, found: Diagonalised, theta: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Estimate `Whitening.sd` of the flattened signal and `Whitening.smoothness`, from draws."""
    multipliers = approximation.hyperparameters.multipliers(0 * theta)
    zero = 0 * found.scale

    def sums_of_squares(deviation: VectorMap) -> tuple[jax.Array, jax.Array]:
        def add(index: jax.Array, sums: tuple) -> tuple:
            change = deviation(random_signs(index, zero.shape, zero.dtype))
            _, moved = jax.jvp(lambda v: approximation.residuals(v, theta), (zero,), (change,))
            return optax.tree.add(sums, (change**2, jnp.stack([jnp.sum(r**2) for r in moved])))

        return jax.lax.fori_loop(0, NUM_PROBES, add, (zero, 0 * multipliers[1:]))

    squares, coupled = sums_of_squares(_colouring(approximation.signal, found, multipliers))
    sd = jnp.sqrt(squares / NUM_PROBES)
    _, independent = sums_of_squares(lambda white: sd * white)
    return sd, jnp.where(independent > 0, jnp.sqrt(coupled / independent), 1)
