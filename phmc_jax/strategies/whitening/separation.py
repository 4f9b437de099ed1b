"""Coordinates for a classifier whose classes a plane can divide, under an unknown weight.

Its posterior is then nearly the prior, cut down to the cone of coefficients that classify all rows
rightly. So the coefficients scale exactly as the prior does, whatever a mode's curvature says.
As the weight falls, the walls of that cone grow ever sharper next to a leapfrog step. The force
therefore sees a *tempered* likelihood f(x / T), with T = √(1 + w²). Here w is the change of the log
odds in one step, so the walls are rounded as a penalty's kink is.

All that this needs comes from the Hessian of f at two points. At the origin every class is equally
likely, so the Hessian is a known multiple of XᵀX for the design X. Far away every row is certain of
a class and adds nothing, so the Hessian is that of any Gaussian prior which f gives the intercepts.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from phmc_jax._core.platforms import full_precision, product
from phmc_jax._core.trees import (
    Array,
    Numeric,
    PyTree,
    flatten,
    probe,
    random_signs,
    scattered,
    static,
    unflatten,
)
from phmc_jax.mcmc.forces import Force
from phmc_jax.mcmc.masses import Mass
from phmc_jax.mcmc.potential import Energy, Potential
from phmc_jax.mcmc.rough import without_f
from phmc_jax.strategies.whitening.bases import Basis, Harmonic
from phmc_jax.strategies.whitening.fitting import Diagonalised
from phmc_jax.strategies.whitening.harmonic import HarmonicWhitening
from phmc_jax.strategies.whitening.transform import JointPotential, Whitening
from phmc_jax.structure.approximation import Approximation, Quadratic
from phmc_jax.structure.hyperparameters.base import DATA_TERM, FIXED_TERM
from phmc_jax.structure.probes import VectorMap, shear_for
from phmc_jax.structure.wide import NEAR_ZERO, Table, table_of
from phmc_jax.target import Target

_LOGISTIC_VARIANCE = math.pi**2 / 3
_FAR = 1e8  # a size of the log odds at which no row is in doubt
# The mass is as large as the design, and takes an eigendecomposition, which limits its size.
_LARGEST_DESIGN = 2**22
# Two shears count as the same if they move the log odds alike to within this share.
_SAME_SHEAR = 0.05


def has_own_mass(table: Table | None) -> bool:
    """Whether a mass along the rows of this table is possible and affordable."""
    if table is None or table.axis is None:
        return False
    return table.num_rows * table.num_columns <= _LARGEST_DESIGN


def _table(approximation: Approximation) -> Table:
    """The wide table, or without one a row for each entry."""
    return table_of(approximation) or Table(*[len(flatten(approximation.signal))] * 2)


def _hessian(target: Target, like: PyTree, at: jax.Array) -> VectorMap:
    """Products with the Hessian of f, for a position that is flattened."""
    hessian = target.curvature_function(unflatten(at, like))
    return lambda change: flatten(hessian(unflatten(change, like)))


def _log_odds(target: Target, like: PyTree, table: Table, change: jax.Array) -> jax.Array:
    """The root mean square change of the log odds, for a change of the flattened position."""
    information = 1 - 1 / table.num_classes or 1 / 4  # of one row at the origin
    curved = _hessian(target, like, jnp.full_like(change, NEAR_ZERO))(change)
    return jnp.sqrt(jnp.abs(change @ curved) / (table.num_rows * information))


class LevelPrior(NamedTuple):
    """The Gaussian prior that f gives the *levels*, such as the predictors at the mean row.

    There is one for each free entry, which is that entry less its row of ``shear`` times x.
    """

    shear: Array
    precision: Array  # zero if f has no such prior


def _level_prior(approximation: Approximation, free: tuple[int, ...], far: jax.Array) -> LevelPrior:
    """Read that prior from the Hessian at a point where the likelihood has no curvature."""
    hessian = _hessian(approximation.target, approximation.signal, far)
    index = np.array(free, int)
    rows = jax.vmap(hessian)(jax.nn.one_hot(index, len(far), dtype=far.dtype))
    precision = jnp.nan_to_num(jnp.diag(rows[:, index]), posinf=0)
    return LevelPrior(shear_for(hessian, far, free) if free else rows, jnp.maximum(precision, 0))  # type: ignore[arg-type]


def _singular_pairs(
    approximation: Approximation, table: Table, basis: Basis, scale: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The design's singular values, up to a factor, and its right singular vectors as rows.

    That is the design as it multiplies the coordinates of one class. Its rank is the number of its
    rows, so that many products with the Hessian span its range.
    """
    like = approximation.signal
    origin = jnp.full_like(scale, NEAR_ZERO)
    hessian = _hessian(approximation.target, like, origin)

    @jax.vmap
    def curved(column: jax.Array) -> jax.Array:
        by_class = jnp.pad(column[None], [(0, table.num_classes - 1), (0, 0)])
        change = basis.synthesise(scale * table.embedded(by_class, len(scale)), like)
        return table.by_class(scale * basis.transposed(hessian(change), like))[0]

    sketch = curved(scattered(0, (table.num_rows, table.num_columns), origin.dtype))
    span = jnp.linalg.qr(sketch.T)[0].T
    values, rotation = jnp.linalg.eigh(curved(span) @ span.T)
    return jnp.sqrt(jnp.abs(values)), rotation.T @ span


class PriorScaling(HarmonicWhitening):
    """Scales the coefficients by their prior alone, and ignores the data's curvature on them.

    Entries without a penalty, such as intercepts, keep the share of the data's curvature that is
    left once the coefficients' own spread is added to the noise of the latent log odds.
    """

    follows_draws = False

    def describe(self) -> str:
        return "the scale of the prior, with a likelihood that is tempered in the force"

    def _spread(
        self, approximation: Approximation, basis: Basis, scale: Array
    ) -> tuple[jax.Array, jax.Array, LevelPrior]:
        """A draw of the coefficients at this scale, the size of its log odds, and `LevelPrior`."""
        target, like, _ = approximation
        signs = random_signs(0, scale.shape, scale.dtype)
        draw = (signs * scale).at[np.array(self.free, int)].set(0)
        change = basis.synthesise(draw, like)
        log_odds = _log_odds(target, like, _table(approximation), change)
        return draw, log_odds, _level_prior(approximation, self.free, change * _FAR / log_odds)

    def diagonalise(
        self, approximation: Approximation, terms: list[Quadratic], theta: jax.Array
    ) -> Diagonalised:
        basis, scale, ((curvature, gradients), _) = super().diagonalise(approximation, terms, theta)
        data, priors = jnp.split(curvature / scale**2, [FIXED_TERM])
        of_priors = jnp.sum(priors, 0)
        prior_sd = jax.lax.rsqrt(jnp.where(of_priors > 0, of_priors, 1))
        draw, log_odds, prior = self._spread(approximation, basis, prior_sd)
        if isinstance(basis, Harmonic) and basis.shear is not None:
            # The data's shear has three or four digits. A small weight magnifies its error until
            # the levels' prior makes trajectories diverge, so that prior's own shear is better.
            gap, whole = (
                jnp.linalg.norm(s * draw) for s in (basis.shear - prior.shear, prior.shear)
            )
            is_same = gap <= _SAME_SHEAR * (log_odds + whole)
            basis = basis.replace(shear=jnp.where(is_same, prior.shear, basis.shear))
        data *= np.isin(np.arange(len(scale)), self.free)
        data /= 1 + log_odds**2 / _LOGISTIC_VARIANCE
        priors = priors.at[0, np.array(self.free, int)].add(prior.precision)
        gradients = jnp.asarray(gradients).at[DATA_TERM].set(0)
        return Diagonalised.of(basis, jnp.vstack([data, priors]), gradients / scale)

    def likeliest(
        self, approximation: Approximation, signal: jax.Array, theta: jax.Array
    ) -> tuple[Diagonalised, jax.Array, jax.Array]:
        # No mode is sought. Without coefficients all rows weigh alike in the Hessian, so that the
        # intercepts follow the mean row. Those of the start are levels only if it has none either.
        is_free = np.isin(np.arange(len(signal)), self.free)
        signal = jnp.where(is_free & jnp.all(is_free | (signal == 0)), signal, 0) + NEAR_ZERO
        terms = approximation.terms(signal, theta)
        return self.diagonalise(approximation, terms, theta), signal, theta

    def fit(self, target: Target, start: PyTree) -> "TemperedWhitening":
        fitted = super().fit(target, start)
        approximation = Approximation(target, start, self.hyperparameters)
        table = _table(approximation)
        _, log_odds, prior = self._spread(approximation, fitted.basis, fitted.scale)
        pairs = None
        if has_own_mass(table):
            pairs = _singular_pairs(approximation, table, fitted.basis, jnp.asarray(fitted.scale))
        return TemperedWhitening(
            **vars(fitted),
            added_variance=log_odds**2 / _LOGISTIC_VARIANCE,
            level_prior=prior,
            singular_pairs=pairs,
            table=table,
            free=self.free,
        )


class TemperedWhitening(Whitening):
    """The transform that `PriorScaling` fits, whose force sees the tempered likelihood.

    Warm-up tunes a smoothing for each penalty, and here one more at the end of the tuple: the
    width w of the tempering, at the weight that was fitted.
    """

    # The variance that the prior gives the log odds at that weight, over the logistic's own. The
    # rows tell an intercept that much less precisely.
    added_variance: Array
    level_prior: LevelPrior
    singular_pairs: tuple[Array, Array] | None  # of the design, if the mass follows its rows
    table: Table
    free: tuple[int, ...] = static()  # the places of the entries without a penalty

    def levels(self, position: PyTree) -> jax.Array:
        """The linear functions of the position to which `LevelPrior` applies."""
        x = flatten(position)
        return x[np.array(self.free, int)] - product(self.level_prior.shear, x)

    def level_energy(self, position: PyTree) -> jax.Array:
        """Minus the logarithm of that prior, if its mean is at the centre."""
        away = self.levels(position) - self.centre[np.array(self.free, int)]
        return jnp.sum(self.level_prior.precision * away**2) / 2

    def prior_variance(self, offsets: jax.Array) -> jax.Array:
        """The coefficients' prior variance, over its value at the weight that was fitted."""
        return 1 / self.hyperparameters.multipliers(offsets)[-1]

    def multipliers(self, offsets: jax.Array) -> jax.Array:
        added = self.added_variance
        of_data = (1 + added) / (1 + added * self.prior_variance(offsets))
        return super().multipliers(offsets).at[DATA_TERM].multiply(of_data)

    def natural_smoothing(self, target: Target, force: Force, mass: Mass, step: Numeric) -> PyTree:
        # A probe's entries have a mean square of one third.
        change = 3**0.5 * step * mass.scale * mass.correlation.power(probe(mass.scale), 0.5)
        # Only the penalised entries move faster as the weight falls.
        is_penalised = self.gaussian.diagonal.curvature[DATA_TERM] == 0
        change = change[: len(self.centre)] * self.scale * is_penalised
        log_odds = _log_odds(target, self.sd, self.table, self.basis.synthesise(change, self.sd))
        return (*super().natural_smoothing(target, force, mass, step), log_odds)

    def potential(self, target: Target, force: Force, smoothing: PyTree, mass: Mass) -> Potential:
        return _TemperedPotential(target, force, smoothing, self)


class _TemperedPotential(JointPotential):
    """The potential of the prior alone, plus f: exact in the energy, and tempered in the force.

    Unlike the smoothing in `mcmc.rough`, the tempering follows the weight, which is a coordinate
    and no part of the position.
    """

    has_steep_walls = True
    whitening: TemperedWhitening

    def __init__(
        self, target: Target, force: Force, smoothing: PyTree, whitening: TemperedWhitening
    ) -> None:
        super().__init__(without_f(target), force, smoothing, whitening)
        self.target = target

    def _tempered_f(self, coordinates: jax.Array) -> jax.Array:
        position, _ = self.whitening.forward(self.target, coordinates)
        # A step's change of the log odds grows with the coefficients.
        growth = self.whitening.prior_variance(self.whitening.offsets(coordinates)) ** 0.5
        cooled = optax.tree.scale(1 / jnp.hypot(1, self.smoothing[-1] * growth), position)
        # Only the likelihood is tempered, so the levels' prior is put back as it was.
        of_levels = self.whitening.level_energy
        return self.target.smooth(cooled) + (of_levels(position) - of_levels(cooled))

    def force(self, x: jax.Array) -> jax.Array:
        return super().force(x) + jax.grad(self._tempered_f)(x)

    def energy(self, x: jax.Array) -> Energy:
        f, exact, smooth = super().energy(x)
        with full_precision():
            return Energy(f, exact, (self._tempered_f(x) - f) + smooth)  # type: ignore[operator]
