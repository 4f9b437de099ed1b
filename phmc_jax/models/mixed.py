"""Random effects, in coordinates that suit them however much the data say of each group.

Few rows in a group call for the non-centred form, and many for the centred one. Here each row's
likelihood is approximated by a Gaussian, which makes a group's effects normal given all else. The
position holds their standardised deviations from that normal's mean. Both forms are its limits.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.compiling import Compiled
from phmc_jax._core.trees import Array, Node, Numeric, PyTree, static
from phmc_jax.likelihoods.likelihood import Likelihood
from phmc_jax.likelihoods.predictors import Design, Grouping, WithGroups

_SD_PRIOR_DOF = 3
_SD_PRIOR_SCALE = 2.5  # in units of the predictor's scale, at a typical value of the covariate
_LKJ_SHAPE = 2
_NEWTON_STEPS = 30
_KINDS = ("deviations", "log_sd", "tilts")  # of the leaves that a term adds to the position


class RandomEffects(Node):
    """One term. Its leaves are named after it."""

    grouping: Grouping
    information: Array  # (group, effect, effect): the Gaussians' precision for each group
    units: Array  # the size of each effect that moves the predictor by its scale
    # For each term with an intercept whose groups lie within these, and each row, the precision of
    # that row's finer group. Such a term will take up a part of what the rows say.
    finer: dict[str, Array]
    precisions: Array  # of the rows
    name: str = static()

    @property
    def num_effects(self) -> int:
        """In each group."""
        return len(self.units)

    def start(self) -> dict[str, np.ndarray]:
        """Its leaves of the position."""
        count = self.num_effects
        leaves = {
            f"deviations_{self.name}": np.zeros(self.information.shape[:2]),
            f"log_sd_{self.name}": np.log(self.units / 2),
        }
        pairs = {f"tilts_{self.name}": np.zeros(count * (count - 1) // 2)}
        return leaves | pairs if count > 1 else leaves

    def _correlation_factor(self, position: PyTree) -> jax.Array:
        """The Cholesky factor, whose rows are those of a unit triangle scaled to length one."""
        factor = jnp.eye(self.num_effects, dtype=position[f"log_sd_{self.name}"].dtype)
        if self.num_effects > 1:
            below = np.tril_indices(self.num_effects, -1)
            factor = factor.at[below].set(position[f"tilts_{self.name}"])
        return factor / jnp.linalg.norm(factor, axis=1, keepdims=True)

    def _sd_energy(self, sd: jax.Array) -> jax.Array:
        """Minus the log density of the half-t prior of the effects' sds."""
        ratios = sd / (_SD_PRIOR_SCALE * self.units)
        return (_SD_PRIOR_DOF + 1) / 2 * jnp.sum(jnp.log1p(ratios**2 / _SD_PRIOR_DOF))

    def log_prior(self, draw: PyTree) -> jax.Array:
        """The log density of the sds and the correlations that a draw records, up to a constant."""
        below = np.tril_indices(self.num_effects, -1)
        matrix = jnp.eye(self.num_effects, dtype=draw[f"sd_{self.name}"].dtype) / 2
        matrix = matrix.at[below].set(draw.get(f"correlation_{self.name}", 0))
        log_determinant = jnp.linalg.slogdet(matrix + matrix.T)[1]
        return (_LKJ_SHAPE - 1) * log_determinant - self._sd_energy(draw[f"sd_{self.name}"])

    def draw(self, position: PyTree, pulls: Array, gain: Numeric) -> tuple[dict, jax.Array]:
        """What a draw records of it, and the energy of its prior with that of the Jacobian.

        ``pulls`` is the Gaussians' force on each row's predictor before these effects are added,
        and ``gain`` multiplies their precision.
        """
        log_sd = position[f"log_sd_{self.name}"]
        deviations = position[f"deviations_{self.name}"]
        correlating = self._correlation_factor(position)
        root = jnp.exp(log_sd)[:, None] * correlating
        grouping = self.grouping

        def by_group(values: Array) -> jax.Array:
            return jax.ops.segment_sum(values, grouping.index, len(deviations))

        covariates = grouping.covariates
        information = self.information
        if self.finer:
            shares = 1 / sum(
                (
                    gain * each * jnp.exp(2 * position[f"log_sd_{name}"][0])
                    for name, each in self.finer.items()
                ),
                1,
            )
            pulls *= shares
            weighted = covariates * (shares * self.precisions)[:, None]
            information = by_group(weighted[:, :, None] * covariates[:, None, :])
        sums = by_group(covariates * pulls[:, None])
        identity = jnp.eye(self.num_effects, dtype=root.dtype)
        factors = _cholesky(identity + gain * root.T @ information @ root)
        # The effects are root · white, and white is standard normal under the prior.
        white = _solve_transposed(factors, _solve(factors, gain * sums @ root) + deviations)
        energy = jnp.sum(white**2) / 2 + jnp.sum(jnp.log(jnp.diagonal(factors, 0, 1, 2)))
        energy += self._sd_energy(jnp.exp(log_sd)) - jnp.sum(log_sd)
        power = self.num_effects + 2 * _LKJ_SHAPE - 1
        energy -= power * jnp.sum(jnp.log(jnp.diag(correlating)))
        recorded = {grouping.leaf: white @ root.T, f"sd_{self.name}": jnp.exp(log_sd)}
        if self.num_effects == 1:
            return jax.tree.map(lambda leaf: leaf[..., 0], recorded), energy
        correlations = (correlating @ correlating.T)[np.tril_indices(self.num_effects, -1)]
        return recorded | {f"correlation_{self.name}": correlations}, energy


# The matrices are tiny and many, so these three are written out. LAPACK would be called for each.


def _cholesky(matrices: jax.Array) -> jax.Array:
    columns = []
    for k in range(count := matrices.shape[-1]):
        column = (
            matrices[:, :, k] * jax.lax.rsqrt(matrices[:, k, k, None]) * (np.arange(count) >= k)
        )
        matrices -= column[:, :, None] * column[:, None, :]
        columns.append(column)
    return jnp.stack(columns, -1)


def _solve(factors: jax.Array, vectors: jax.Array) -> jax.Array:
    found = []
    for k in range(vectors.shape[-1]):
        found.append(vectors[:, k] / factors[:, k, k])
        vectors -= factors[:, :, k] * found[-1][:, None]
    return jnp.stack(found, -1)


def _solve_transposed(factors: jax.Array, vectors: jax.Array) -> jax.Array:
    return _solve(factors[:, ::-1, ::-1].mT, vectors[:, ::-1])[:, ::-1]


def _row_gaussians(likelihood: Likelihood, start: PyTree, scale: float) -> tuple[Array, Array]:
    """Each row's precision and best predictor, where a prior of the given scale lets it settle."""
    family = likelihood.family.at(start)
    first = likelihood.predictor(start)
    inverse_scale = 1.0 if likelihood.noise is None else 1 / likelihood.noise

    def slope_and_curvature(predictor: jax.Array) -> tuple[jax.Array, jax.Array]:
        arguments = (likelihood.observed, inverse_scale)
        slope = jax.grad(lambda v: jnp.sum(family.loss(v, *arguments)))(predictor)
        if not family.is_by_row:
            return slope, jnp.full_like(slope, jnp.mean(likelihood.observed))
        return slope, family.curvature(predictor, *arguments) + 1e-6 / scale**2 + 0 * slope

    def newton(_: int, predictor: jax.Array) -> jax.Array:
        slope, curvature = slope_and_curvature(predictor)
        step = (slope + (predictor - first) / scale**2) / (curvature + 1 / scale**2)
        return predictor - jnp.clip(step, -scale, scale)

    settled = jax.lax.fori_loop(0, _NEWTON_STEPS * family.is_by_row, newton, first)
    slope, curvature = slope_and_curvature(settled)
    # A kink's slope does not tell how far away it is, but that of such errors is at the datum.
    best = likelihood.observed if family.has_kinks else settled - slope / curvature
    return curvature * (1 if likelihood.weights is None else likelihood.weights), best


def _is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether the first groups are finer, and each lies within one of the second."""
    return outer.max() < inner.max() == np.unique([inner, outer], axis=1).shape[1] - 1


class Mixed(Node):
    """f for a model with random effects. Its likelihood takes a position as `draw` records it."""

    has_no_funnel = True  # so the plan may trust a Gaussian approximation of it
    likelihood: Likelihood
    terms: tuple[RandomEffects, ...]
    precisions: Array  # of each row's Gaussian, at the likelihood's typical noise level
    best: Array  # the mean of each row's Gaussian

    @classmethod
    def of(
        cls, fixed: Likelihood, start: PyTree, scale: float, groups: dict[str, tuple]
    ) -> "Mixed":
        """``groups`` holds the covariates and the rows' groups of each term, under its name."""
        found: Any = Compiled(_row_gaussians, light=True)(fixed, start, scale)
        precisions, best = (np.asarray(each, float) for each in found)
        terms = []
        for name, (covariates, index) in groups.items():
            products = precisions[:, None, None] * covariates[:, :, None] * covariates[:, None, :]
            information = np.zeros((index.max() + 1, *products.shape[1:]))
            np.add.at(information, index, products)
            sizes = np.sqrt(np.mean(covariates**2, 0))
            grouping = Grouping(covariates, index, f"effects_{name}")
            units = scale / np.where(sizes > 0, sizes, 1)
            finer = {
                other: np.bincount(inner, precisions)[inner]
                for other, (columns, inner) in groups.items()
                if (columns[:, 0] == 1).all() and _is_nested(inner, index)
            }
            terms.append(RandomEffects(grouping, information, units, finer, precisions, name))
        # Each term is standardised given those before it, so the finest groups come last.
        terms.sort(key=lambda term: len(term.information))
        operator = WithGroups(**vars(fixed.operator), groupings=tuple(t.grouping for t in terms))
        return cls(fixed.replace(operator=operator), tuple(terms), precisions, best)

    def draw(self, position: PyTree) -> tuple[PyTree, jax.Array]:
        """The position with effects in the data's own units, and f there."""
        likelihood = self.likelihood
        own = {f"{kind}_{term.name}" for term in self.terms for kind in _KINDS}
        recorded = {name: leaf for name, leaf in position.items() if name not in own}
        predictor = Design.apply(likelihood.operator, position)  # type: ignore[arg-type]
        predictor += 0 if likelihood.offset is None else likelihood.offset
        noise = likelihood.noise
        gain = 1.0 if noise is None else (noise * likelihood.inverse_scale(position)) ** 2
        energy = jnp.zeros((), predictor.dtype)
        for term in self.terms:
            found, more = term.draw(position, self.precisions * (self.best - predictor), gain)
            predictor += term.grouping.apply(found[term.grouping.leaf])
            recorded |= found
            energy += more
        return recorded, energy + likelihood.given(predictor, recorded)


def mixed_energy(position: PyTree, mixed: Mixed) -> jax.Array:
    """f."""
    return mixed.draw(position)[1]
