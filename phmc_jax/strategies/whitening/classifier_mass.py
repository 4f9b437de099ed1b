"""The mass for a wide classifier, whose posterior is nearly its prior within a cone.

The walls of the cone limit the step, by the speed of the predictor. Let the design have singular
values sⱼ, and give their directions the inverse masses vⱼ ≤ 1. The steps of a trajectory then go as
√(Σ vⱼsⱼ²), and the autocorrelation time of a typical coefficient as m + Σ 1/vⱼ, where m counts the
directions that the rows do not see. The product of the two is least at vⱼ = Σ s / (m·sⱼ).
"""

import jax
import jax.numpy as jnp

from phmc_jax._core.platforms import product
from phmc_jax._core.trees import Array, PyTree, dtype_of, size
from phmc_jax.mcmc.adaptation.mass import MassEstimator, Moments, empty_moments, estimate_scale
from phmc_jax.mcmc.adaptation.trajectory import TrajectoryAdapter, TrajectoryState
from phmc_jax.mcmc.hamiltonian import Hamiltonian
from phmc_jax.mcmc.masses import Correlation, Mass
from phmc_jax.mcmc.move import Context, Stage
from phmc_jax.strategies.whitening.separation import TemperedWhitening
from phmc_jax.structure.wide import Table

# Predictions mix only as fast as the directions that the rows see. However wide the table is,
# those are therefore slowed by at most this factor on average.
_MOST_SLOWING = 4


class SharedByClasses(Correlation):
    """A low-rank correlation of a vector that holds the coefficients of a table.

    It is the identity except along the orthonormal rows of ``basis``, and the same rows serve
    every contrast between classes. What all classes have in common changes no prediction, so it
    is the identity there too.
    """

    basis: Array
    eigenvalues: Array
    table: Table

    def contrasts(self, vector: jax.Array) -> jax.Array:
        """The vector's components along the rows, with axes (class, row)."""
        along = product(self.table.by_class(vector), self.basis.T)
        return along if len(along) == 1 else along - jnp.mean(along, 0)

    def power(self, tree: jax.Array, exponent: float) -> jax.Array:
        change = product((self.eigenvalues**exponent - 1) * self.contrasts(tree), self.basis)
        return tree + self.table.embedded(change, len(tree))


class SeparableEstimator(MassEstimator):
    """Slows the directions that the rows see, and learns the scales of the intercepts and weight.

    The coefficients keep the scale of their prior, since uneven scales would turn those directions.
    """

    whitening: TemperedWhitening
    singular_values: Array
    basis: Array

    def _ceilings(self) -> jax.Array:
        """The vⱼ of the formula above. They are upper limits, as the data may pin a direction."""
        table = self.whitening.table
        for_each_contrast = table.num_columns * table.num_classes / max(table.num_classes - 1, 1)
        slowing = min(max(for_each_contrast / table.num_rows - 1, 1), _MOST_SLOWING)
        return jnp.fmin(jnp.mean(self.singular_values) / slowing / self.singular_values, 1)

    def initial(self, like: PyTree) -> tuple[Mass, Moments]:
        table = self.whitening.table
        correlation = SharedByClasses(self.basis, self._ceilings(), table)
        count = size(like) + table.num_rows * table.num_classes
        moments = empty_moments(count, dtype_of(like), coupled=False)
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
        scale = jnp.maximum(scale, spread).at[correlation.table.places].set(1)
        # Along some directions the cone is narrow, or the data pin the coefficients.
        along = moments.variance[:, len(scale) :].reshape(2, correlation.table.num_classes, -1)
        of_positions, of_forces = jnp.sum(along, 1)
        learned = jnp.sqrt(of_positions / of_forces)
        eigenvalues = jnp.where(
            learned > 0, jnp.minimum(learned, self._ceilings()), correlation.eigenvalues
        )
        return Mass(scale, correlation.replace(eigenvalues=eigenvalues))


class SeparableAdapter(TrajectoryAdapter):
    """Tunes a trajectory under `TemperedWhitening`, with a mass along the rows of the design."""

    def describe(self) -> str:
        return "a trajectory with one Metropolis test, whose mass follows the rows of the design"

    def _estimator(self, context: Context, like: PyTree) -> MassEstimator:
        # A transform that was not finite at the start has been dropped.
        if isinstance(context.transform, TemperedWhitening) and context.transform.singular_pairs:
            return SeparableEstimator(context.transform, *context.transform.singular_pairs)
        return super()._estimator(context, like)

    def close_window(
        self, context: Context, move: Hamiltonian, state: PyTree, stage: Stage
    ) -> tuple[Hamiltonian, TrajectoryState]:
        move, state = super().close_window(context, move, state, stage)
        # Chains can reach the cone late, and diverge as they do. That says nothing of the new mass.
        steering = state.steering._replace(caution=jnp.zeros_like(state.steering.caution))
        return move, state._replace(steering=steering)
