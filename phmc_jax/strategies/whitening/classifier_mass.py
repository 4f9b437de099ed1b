"""The mass for a wide classifier, whose posterior is nearly its prior within a cone.

The walls of the cone limit the step, by the speed of the predictor. Let the design have singular
values sⱼ, and give their directions the inverse masses vⱼ ≤ 1. The steps of a trajectory then go as
√(Σ vⱼsⱼ²), and the autocorrelation time of a typical coefficient as m + Σ 1/vⱼ, where m counts the
directions that the rows do not see. The product of the two is least at vⱼ = Σ s / (m·sⱼ).
"""

import math

import jax
import jax.numpy as jnp

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.platforms import product
from phmc_jax._core.trees import Array, PyTree, dtype_of, size, static
from phmc_jax.likelihoods.predictors import Design
from phmc_jax.mcmc.adaptation.mass import MassEstimator, Moments, empty_moments, estimate_scale
from phmc_jax.mcmc.adaptation.trajectory import TrajectoryAdapter, TrajectoryState
from phmc_jax.mcmc.hamiltonian import Hamiltonian
from phmc_jax.mcmc.masses import Correlation, Mass
from phmc_jax.mcmc.move import Context, Stage
from phmc_jax.strategies.whitening.separation import TemperedWhitening
from phmc_jax.target import Target

# The mass is as large as the design, and takes one SVD of it. That is affordable up to this size.
_LARGEST_DESIGN = 2**22
# Predictions mix only as fast as the directions that the rows see. However wide the table is,
# those are therefore slowed by at most this factor on average.
_MOST_SLOWING = 4


def has_small_design(target: Target) -> bool:
    """Whether this mass is affordable for a classifier."""
    return math.prod(target.likelihood.operator.X.shape) <= _LARGEST_DESIGN  # type: ignore[union-attr]


class SharedByClasses(Correlation):
    """A low-rank correlation of a vector that begins with coefficients, as (column, class).

    It is the identity except along the orthonormal rows of ``basis``, and the same rows serve
    every contrast between classes. What all classes have in common changes no prediction, so it
    is the identity there too.
    """

    basis: Array
    eigenvalues: Array
    num_classes: int = static()

    def contrasts(self, vector: jax.Array) -> jax.Array:
        """The vector's components along the rows, with axes (class, row)."""
        coefficients = vector[: self.basis.shape[1] * self.num_classes]
        along = product(coefficients.reshape(-1, self.num_classes).T, self.basis.T)
        return along if self.num_classes == 1 else along - jnp.mean(along, 0)

    def power(self, tree: jax.Array, exponent: float) -> jax.Array:
        change = product((self.eigenvalues**exponent - 1) * self.contrasts(tree), self.basis)
        return tree + jnp.pad(change.T.ravel(), (0, len(tree) - change.size))


class SeparableEstimator(MassEstimator):
    """Slows the directions that the rows see, and learns the scales of the intercepts and weight.

    The coefficients keep the scale of their prior, since uneven scales would turn those directions.
    """

    design: Design
    whitening: TemperedWhitening

    def _rows(self) -> jax.Array:
        """The design, as it multiplies the coordinates."""
        X = self.design.X
        rows = X.todense() if _inputs.is_sparse(X) else X
        if "intercept" in self.whitening.sd:  # which follows the mean row
            rows = rows - jnp.mean(rows, 0)
        scale = self.whitening.scale[: self.whitening.sd["beta"].size]
        return rows * jnp.mean(scale.reshape(X.shape[1], -1), 1)

    def _ceilings(self, singular_values: jax.Array) -> jax.Array:
        """The vⱼ of the formula above. They are upper limits, as the data may pin a direction."""
        num_classes = self.whitening.sd["beta"].size // self.design.X.shape[1]
        for_each_contrast = self.whitening.sd["beta"].size / max(num_classes - 1, 1)
        slowing = min(max(for_each_contrast / len(singular_values) - 1, 1), _MOST_SLOWING)
        return jnp.fmin(jnp.mean(singular_values) / slowing / singular_values, 1)

    def initial(self, like: PyTree) -> tuple[Mass, Moments]:
        _, values, basis = jnp.linalg.svd(self._rows(), full_matrices=False)
        num_classes = self.whitening.sd["beta"].size // basis.shape[1]
        correlation = SharedByClasses(basis, self._ceilings(values), num_classes)
        moments = empty_moments(
            size(like) + len(basis) * num_classes, dtype_of(like), coupled=False
        )
        return Mass(jnp.ones_like(like), correlation), moments

    def observed(self, mass: Mass, tree: PyTree) -> jax.Array:
        assert isinstance(mass.correlation, SharedByClasses)
        return jnp.append(tree, mass.correlation.contrasts(tree))

    def estimate(self, old: Mass, moments: Moments, is_early: Array | bool) -> Mass:
        correlation = old.correlation
        assert isinstance(correlation, SharedByClasses)
        own = moments.leading(len(old.scale))
        scale = estimate_scale(own, old.scale, True, False, is_early)
        # The walls' forces would hold the intercepts and the weight back, although they add little
        # to the predictor's speed. While the weight still drifts, its logarithm gets at most the
        # scale of its own prior, which is one.
        spread = jnp.nan_to_num(own.variance[0] ** 0.5, posinf=0)
        most = jnp.where(is_early, 1 / self.whitening.units, jnp.inf)
        spread = spread.at[len(self.whitening.centre) :].min(most)
        scale = jnp.maximum(scale, spread).at[: self.whitening.sd["beta"].size].set(1)
        # Along some directions the cone is narrow, or the data pin the coefficients.
        along = moments.variance[:, len(scale) :].reshape(2, correlation.num_classes, -1)
        of_positions, of_forces = jnp.sum(along, 1)
        learned = jnp.sqrt(of_positions / of_forces)
        ceilings = self._ceilings(jnp.linalg.norm(self._rows() @ correlation.basis.T, axis=0))
        eigenvalues = jnp.where(
            learned > 0, jnp.minimum(learned, ceilings), correlation.eigenvalues
        )
        return Mass(scale, correlation.replace(eigenvalues=eigenvalues))


class SeparableAdapter(TrajectoryAdapter):
    """Tunes a trajectory under `TemperedWhitening`, with a mass along the rows of the design."""

    def describe(self) -> str:
        return "a trajectory with one Metropolis test, whose mass follows the rows of the design"

    def _estimator(self, context: Context, like: PyTree) -> MassEstimator:
        design = getattr(context.target.likelihood, "operator", None)
        # A transform that was not finite at the start has been dropped.
        if isinstance(design, Design) and isinstance(context.transform, TemperedWhitening):
            return SeparableEstimator(design, context.transform)
        return super()._estimator(context, like)

    def close_window(
        self, context: Context, move: Hamiltonian, state: PyTree, stage: Stage
    ) -> tuple[Hamiltonian, TrajectoryState]:
        move, state = super().close_window(context, move, state, stage)
        # Chains can reach the cone late, and diverge as they do. That says nothing of the new mass.
        steering = state.steering._replace(caution=jnp.zeros_like(state.steering.caution))
        return move, state._replace(steering=steering)
