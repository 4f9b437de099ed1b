"""Random effects, in coordinates that suit them however much the data say of each group.

A group with few rows calls for the non-centred parametrisation, and one with many for the centred
one. Here each row's likelihood is approximated, once, by a Gaussian in its predictor. Under that
approximation a group's effects are normal given all other parameters, and the position holds their
standardised deviations from the mean of that normal. With no rows this is the non-centred form, and
with many it tends to the centred one. The approximation only chooses the coordinates: f has the
exact likelihood and the Jacobian, so the posterior is exact.

A *term* is one ``(effects | g)`` of a formula. It adds three leaves to the position:
``deviations_g``, ``log_sd_g``, and if it has several effects ``tilts_g``, which are the
unconstrained coordinates of their correlation matrix.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.compiling import Compiled
from phmc_jax._core.trees import Array, Node, Numeric, PyTree, static
from phmc_jax.likelihoods.likelihood import Likelihood
from phmc_jax.likelihoods.predictors import Design, Grouping, WithGroups

# An effect's sd has a half-t prior, whose scale is in `RandomEffects.units`.
_SD_PRIOR_DOF = 3
_SD_PRIOR_SCALE = 2.5
# The correlations have the prior of Lewandowski, Kurowicka and Joe (2009), with this shape.
_LKJ_SHAPE = 2


# The matrices are tiny and many, so these two are written out. LAPACK would be called for each.


def _cholesky(matrices: jax.Array) -> jax.Array:
    """The lower triangular L of each matrix L·Lᵀ of a batch."""
    columns = []
    for k in range(count := matrices.shape[-1]):
        column = (
            matrices[:, :, k] * jax.lax.rsqrt(matrices[:, k, k, None]) * (np.arange(count) >= k)
        )
        matrices -= column[:, :, None] * column[:, None, :]
        columns.append(column)
    return jnp.stack(columns, -1)


def _solve(factors: jax.Array, vectors: jax.Array) -> jax.Array:
    """L⁻¹·v for each lower triangular L and vector v of a batch, by forward substitution."""
    found = []
    for k in range(vectors.shape[-1]):
        found.append(vectors[:, k] / factors[:, k, k])
        vectors -= factors[:, :, k] * found[-1][:, None]
    return jnp.stack(found, -1)


class RandomEffects(Node):
    """One term of random effects.

    Attributes:
        grouping: The covariates of the effects, and the group of each row.
        information: For each group, the precision matrix that its rows' Gaussians give its effects.
        units: For each effect, the size at which it moves the predictor by the predictor's scale.
        finer: For each other term that has an intercept and whose groups lie within these, the
            total precision of each row's group in that term.
        name: What its leaves end in.
    """

    grouping: Grouping
    information: Array
    units: Array
    finer: dict[str, Array]
    name: str = static()

    def start(self) -> dict[str, np.ndarray]:
        """Its leaves of the first position."""
        count = len(self.units)
        leaves = {
            f"deviations_{self.name}": np.zeros(self.information.shape[:2]),
            f"log_sd_{self.name}": np.log(self.units / 2),
        }
        tilts = {f"tilts_{self.name}": np.zeros(count * (count - 1) // 2)}
        return leaves | tilts if count > 1 else leaves

    def _triangle(self, below: Numeric, dtype: np.dtype) -> jax.Array:
        """The lower triangular matrix with ones on its diagonal, and these entries below it."""
        count = len(self.units)
        return jnp.eye(count, dtype=dtype).at[np.tril_indices(count, -1)].set(below)

    def _sd_energy(self, sd: jax.Array) -> jax.Array:
        """Minus the log density of the half-t prior of the effects' sds."""
        ratios = sd / (_SD_PRIOR_SCALE * self.units)
        return (_SD_PRIOR_DOF + 1) / 2 * jnp.sum(jnp.log1p(ratios**2 / _SD_PRIOR_DOF))

    def log_prior(self, draw: PyTree) -> jax.Array:
        """The log density of the sds and the correlations that a draw records, up to a constant."""
        sd = draw[f"sd_{self.name}"]
        lower = self._triangle(draw.get(f"correlation_{self.name}", 0), sd.dtype)
        log_determinant = jnp.linalg.slogdet(lower + jnp.tril(lower, -1).T)[1]
        return (_LKJ_SHAPE - 1) * log_determinant - self._sd_energy(sd)

    def draw(
        self, position: PyTree, precisions: Array, residuals: Array, gain: Numeric
    ) -> tuple[dict, jax.Array]:
        """The effects, their sds and their correlations; and their part of f.

        That part is minus the logarithm of their prior density times the Jacobian.

        Args:
            position: It holds this term's leaves.
            precisions: Those of the rows' Gaussians.
            residuals: The mean of each row's Gaussian, less its predictor without these effects.
            gain: The factor by which the current noise level changes all the precisions.
        """
        log_sd = position[f"log_sd_{self.name}"]
        deviations = position[f"deviations_{self.name}"]
        # The Cholesky factor of the correlation matrix has rows of length one.
        triangle = self._triangle(position.get(f"tilts_{self.name}", 0), log_sd.dtype)
        correlating = triangle / jnp.linalg.norm(triangle, axis=1, keepdims=True)
        root = jnp.exp(log_sd)[:, None] * correlating  # that of the covariance

        by_group = functools.partial(
            jax.ops.segment_sum, segment_ids=self.grouping.index, num_segments=len(deviations)
        )
        covariates = self.grouping.covariates
        information = self.information
        if self.finer:
            # Integrating out a finer group's intercept, of variance s², divides the precision of
            # its rows by 1 + s² times their total precision.
            variances = {name: jnp.exp(2 * position[f"log_sd_{name}"][0]) for name in self.finer}
            precisions = precisions / (
                1 + gain * sum(variances[name] * total for name, total in self.finer.items())
            )
            weighted = covariates * precisions[:, None]
            information = by_group(weighted[:, :, None] * covariates[:, None, :])

        # The effects are root · white, where white is standard normal under the prior. Given the
        # Gaussians it has the precision L·Lᵀ and the mean (L·Lᵀ)⁻¹ · pull.
        pull = gain * by_group(covariates * (precisions * residuals)[:, None]) @ root
        identity = jnp.eye(len(root), dtype=root.dtype)
        factors = _cholesky(identity + gain * root.T @ information @ root)
        shifted = _solve(factors, pull) + deviations
        # Lᵀ is lower triangular too if the order of the effects is reversed.
        white = _solve(factors[:, ::-1, ::-1].mT, shifted[:, ::-1])[:, ::-1]

        energy = jnp.sum(white**2) / 2 + jnp.sum(jnp.log(jnp.diagonal(factors, 0, 1, 2)))
        energy += self._sd_energy(jnp.exp(log_sd)) - jnp.sum(log_sd)
        # In the tilts, the LKJ density times the Jacobian is a power of the factor's diagonal.
        energy -= (len(root) + 2 * _LKJ_SHAPE - 1) * jnp.sum(jnp.log(jnp.diag(correlating)))
        recorded = {self.grouping.leaf: white @ root.T, f"sd_{self.name}": jnp.exp(log_sd)}
        if len(root) == 1:
            return jax.tree.map(lambda leaf: leaf[..., 0], recorded), energy
        correlations = (correlating @ correlating.T)[np.tril_indices(len(root), -1)]
        return recorded | {f"correlation_{self.name}": correlations}, energy


def _row_gaussians(likelihood: Likelihood, start: PyTree, scale: float) -> tuple[Array, Array]:
    """The precision and the mean of a Gaussian that approximates each row's likelihood.

    It is the expansion to second order at the mode of that row's predictor, under a normal prior
    of sd ``scale`` around its value at the start. Without the prior, a label or a count of zero
    would have its mode at infinity. A partial likelihood is expanded at the start itself.
    """
    family = likelihood.family.at(start)
    first = likelihood.predictor(start)
    arguments = (likelihood.observed, 1.0 if likelihood.noise is None else 1 / likelihood.noise)
    slope = jax.grad(lambda predictor: jnp.sum(family.loss(predictor, *arguments)))
    if not family.is_by_row:
        rate = jnp.mean(likelihood.observed)  # the share of events, which is a row's information
        return jnp.full_like(first, rate), first - slope(first) / rate

    def curvature(predictor: jax.Array) -> Any:
        return family.curvature(predictor, *arguments) + jnp.full_like(predictor, 1e-6 / scale**2)

    def newton(_: int, predictor: jax.Array) -> jax.Array:
        gradient = slope(predictor) + (predictor - first) / scale**2
        return predictor - jnp.clip(gradient / (curvature(predictor) + 1 / scale**2), -scale, scale)

    mode = jax.lax.fori_loop(0, 30, newton, first)
    # The slope of a kinked loss does not tell how far away its minimum is, but that is the datum.
    means = likelihood.observed if family.has_kinks else mode - slope(mode) / curvature(mode)
    return curvature(mode) * (1 if likelihood.weights is None else likelihood.weights), means


def _is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether the first groups are finer than the second, and each lies within one of those."""
    return outer.max() < inner.max() == np.unique([inner, outer], axis=1).shape[1] - 1


class Mixed(Node):
    """The data and the structure of f, for a model with random effects.

    Attributes:
        likelihood: It takes a position as `draw` records it, with the effects themselves.
        terms: Each is standardised given those before it, so the finest groups come last.
        precisions: Those of the rows' Gaussians, at the likelihood's typical noise level.
        means: Those of the rows' Gaussians.
    """

    has_no_funnel = True  # so the plan may trust a Gaussian approximation of it
    likelihood: Likelihood
    terms: tuple[RandomEffects, ...]
    precisions: Array
    means: Array

    @classmethod
    def of(
        cls, fixed: Likelihood, start: PyTree, scale: float, groups: dict[str, tuple]
    ) -> "Mixed":
        """Add random effects to the likelihood of the fixed effects.

        ``scale`` is the unit of the predictor. ``groups`` holds, under the name of each term, the
        covariates of its effects and the group of each row.
        """
        found: Any = Compiled(_row_gaussians, light=True)(fixed, start, scale)
        precisions, means = (np.asarray(each, float) for each in found)
        terms = []
        for name, (covariates, index) in groups.items():
            products = precisions[:, None, None] * covariates[:, :, None] * covariates[:, None, :]
            information = np.zeros((index.max() + 1, *products.shape[1:]))
            np.add.at(information, index, products)
            sizes = np.sqrt(np.mean(covariates**2, 0))
            units = scale / np.where(sizes > 0, sizes, 1)
            finer = {
                other: np.bincount(inner, precisions)[inner]
                for other, (columns, inner) in groups.items()
                if (columns[:, 0] == 1).all() and _is_nested(inner, index)
            }
            grouping = Grouping(covariates, index, f"effects_{name}")
            terms.append(RandomEffects(grouping, information, units, finer, name))
        terms.sort(key=lambda term: len(term.information))
        operator = WithGroups(**vars(fixed.operator), groupings=tuple(t.grouping for t in terms))
        return cls(fixed.replace(operator=operator), tuple(terms), precisions, means)

    def draw(self, position: PyTree) -> tuple[PyTree, jax.Array]:
        """The position with the effects in the data's own units, and f there."""
        likelihood = self.likelihood
        own = ("deviations_", "log_sd_", "tilts_")
        recorded = {name: leaf for name, leaf in position.items() if not name.startswith(own)}
        predictor = Design.apply(likelihood.operator, position)  # type: ignore[arg-type]
        predictor += 0 if likelihood.offset is None else likelihood.offset
        noise = likelihood.noise
        gain = 1.0 if noise is None else (noise * likelihood.inverse_scale(position)) ** 2
        energy = jnp.zeros((), predictor.dtype)
        for term in self.terms:
            found, more = term.draw(position, self.precisions, self.means - predictor, gain)
            predictor += term.grouping.apply(found[term.grouping.leaf])
            recorded |= found
            energy += more
        return recorded, energy + likelihood.given(predictor, recorded)


def mixed_energy(position: PyTree, mixed: Mixed) -> jax.Array:
    """The smooth part f of a model with random effects."""
    return mixed.draw(position)[1]
