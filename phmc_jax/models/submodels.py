"""A regression's posterior, projected on some of its columns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled
from phmc_jax._core.trees import PyTree
from phmc_jax.likelihoods.likelihood import Likelihood
from phmc_jax.models.design import check_size
from phmc_jax.models.projection import least_squares, project, span_of


@Compiled
def predictors(likelihood: Likelihood, draws: PyTree) -> tuple[jax.Array, jax.Array]:
    """Each draw's, and the mean curvature of each row's cumulant."""
    found = jax.vmap(likelihood.predictor)(draws)
    slope = jax.grad(lambda v: jnp.sum(likelihood.family.cumulant(v)))

    def curvature(predictor: jax.Array) -> jax.Array:
        if predictor.ndim > 1:
            return jnp.max(slope(predictor) * (1 - slope(predictor)), -1)
        return jax.jvp(slope, (predictor,), (jnp.ones_like(predictor),))[1]

    return found, jnp.mean(jax.vmap(curvature)(found), 0)


@Compiled
def _precisions(likelihood: Likelihood, draws: PyTree) -> jax.Array:
    """What each row tells of its own predictor: the mean curvature of its loss."""

    def one(x: PyTree) -> Any:
        arguments = (likelihood.predictor(x), likelihood.observed, likelihood.inverse_scale(x))
        return likelihood.family.at(x).curvature(*arguments) + 0 * arguments[0]

    return jnp.mean(jax.vmap(one)(draws), 0)


class _Effects(NamedTuple):
    """All random effects, as one vector whose entries the posterior makes standard."""

    design: Any  # sparse, with a column for each entry
    roots: dict[str, np.ndarray]  # for each leaf, a Cholesky factor of a group's covariance
    counts: list[int]  # of each leaf's entries

    @classmethod
    def of(cls, likelihood: Likelihood, draws: PyTree) -> "_Effects":
        from scipy import sparse

        blocks, roots = [sparse.csr_array((len(likelihood.observed), 0))], {}
        for each in getattr(likelihood.operator, "groupings", ()):
            height, width = each.covariates.shape
            effects = np.asarray(draws[each.leaf], float).reshape(-1, width)
            roots[each.leaf] = np.linalg.cholesky(effects.T @ effects / len(effects))
            places = (
                np.arange(height).repeat(width),
                (each.index[:, None] * width + range(width)).ravel(),
            )
            blocks.append(sparse.csr_array(((each.covariates @ roots[each.leaf]).ravel(), places)))
        return cls(sparse.hstack(blocks, "csr"), roots, [block.shape[1] for block in blocks[1:]])

    def as_leaves(self, vectors: np.ndarray) -> dict[str, np.ndarray]:
        """Vectors with axes (draw, entry), as effects with axes (draw, group, effect)."""
        pieces = np.split(vectors, np.cumsum(self.counts, dtype=int), 1)
        return {
            leaf: piece.reshape(len(piece), -1, len(root)) @ root.T
            for (leaf, root), piece in zip(self.roots.items(), pieces, strict=False)
        }


class Submodels:
    """Projects draws on any set of the penalised columns.

    A level, an offset, the unpenalised columns and the random effects are in every set. The effects
    take up what they can of a column that is dropped, as far as their own distribution lets them.
    So the sets are compared by generalised least squares, written as ordinary least squares with a
    further row for each effect.
    """

    def __init__(self, likelihood: Likelihood, draws: PyTree, curvature: np.ndarray) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        self.likelihood = likelihood
        matrix = likelihood.operator.X  # type: ignore[attr-defined]
        check_size(*matrix.shape)
        matrix = np.asarray(matrix.todense() if _inputs.is_sparse(matrix) else matrix, float)
        unpenalised = getattr(likelihood.prior, "unpenalised", None)
        self.is_kept = (
            np.zeros(matrix.shape[1], bool) if unpenalised is None else unpenalised.ravel() > 0
        )
        self.num_levels = int("intercept" in draws or not likelihood.family.is_by_row)
        # The level, if there is one, and then the coefficients. `design` has a column for each.
        self.design = np.hstack([np.ones((len(matrix), self.num_levels)), matrix])
        self.weights = np.ones_like(curvature) if likelihood.weights is None else likelihood.weights
        floored = np.maximum(curvature, 1e-3 * curvature.mean())
        self.roots = np.sqrt(self.weights * floored, dtype=float)[:, None]
        self.effects = _Effects.of(likelihood, draws)
        # The change of the effects that best stands in for each column, and what that leaves of it.
        self.absorbed = np.zeros((0, self.design.shape[1]))
        self.whitened = self.roots * self.design
        if self.effects.roots:
            is_by_row = likelihood.family.is_by_row
            precisions = _precisions(likelihood, draws) if is_by_row else likelihood.observed.mean()
            roots = np.sqrt(self.weights * np.asarray(precisions), dtype=float)[:, None]
            weighted = self.effects.design.multiply(roots).tocsc()
            normal = weighted.T @ weighted + sparse.eye_array(weighted.shape[1])
            self.absorbed = splu(normal.tocsc()).solve(weighted.T @ (roots * self.design))
            self.whitened = np.vstack(
                [roots * self.design - weighted @ self.absorbed, self.absorbed]
            )

    def _with_levels(self, is_chosen: np.ndarray) -> np.ndarray:
        return np.append(np.ones(self.num_levels, bool), is_chosen | self.is_kept)

    def problem(self, draws: PyTree) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For least squares: the penalised columns, those of every set, and what to fit."""
        columns = np.where(self.is_kept, 0, self.whitened[:, self.num_levels :])
        wanted = np.tensordot(columns, draws["beta"].mean(0, float), 1).reshape(len(columns), -1)
        return columns, self.whitened[:, self._with_levels(self.is_kept)], wanted

    def projected(
        self, draws: PyTree, reference: np.ndarray, is_chosen: np.ndarray, width: int
    ) -> tuple[PyTree, np.ndarray]:
        """The draws on the chosen columns, and their predictors, given the whole model's.

        The basis is padded to ``width`` columns, so that one program serves all sets.
        """
        is_in = self._with_levels(is_chosen)
        beta = np.asarray(draws["beta"], float)
        # `change` takes the dropped coefficients to zero, and moves the others to make up for them.
        # The draws are along its last axis.
        dropped = np.moveaxis(beta[:, ~is_in[self.num_levels :]], 0, -1)
        change = np.zeros((len(is_in), *dropped.shape[1:]))
        change[~is_in] = -dropped
        shares = least_squares(self.whitened[:, is_in], self.whitened[:, ~is_in])
        change[is_in] = np.tensordot(shares, dropped, 1)
        shifts = -np.tensordot(self.absorbed, change, 1)
        start = np.tensordot(self.design, change, 1)
        start += self.effects.design @ shifts if self.effects.roots else 0
        start = (reference + np.moveaxis(start, -1, 0)).astype(reference.dtype)

        # Least squares is the projection only for a Gaussian, so it is refined.
        basis = span_of(self.roots * self.design[:, is_in])
        basis = np.divide(basis, self.roots, out=0 * basis, where=self.roots > 0)
        basis = np.pad(basis, [(0, 0), (0, width - basis.shape[1])]).astype(start.dtype)
        found, steps = map(
            np.asarray, project(self.likelihood.family, self.weights, basis, reference, start)
        )
        shares = least_squares(self.roots * self.design[:, is_in], self.roots * basis)
        change[is_in] += np.tensordot(shares, np.moveaxis(steps, 0, -1), 1)

        level, slopes = np.split(np.moveaxis(change, -1, 0), [self.num_levels], 1)
        changes = {"beta": slopes} | self.effects.as_leaves(shifts.T)
        if "intercept" in draws:
            means = self.likelihood.operator.means  # type: ignore[attr-defined]
            of_means = 0 if means is None else np.tensordot(means, slopes, (0, 1))
            changes["intercept"] = level[:, 0] - of_means
        moved = {
            k: (draws[k] + v.reshape(draws[k].shape)).astype(start.dtype)
            for k, v in changes.items()
        }
        return draws | moved, found

    def effect_scores(self, draws: PyTree, projected: PyTree) -> np.ndarray:
        """For each group, the log density of its effects in a submodel, less that in the whole.

        A column that is constant in each group can be taken up by the effects at no cost to any
        row. If it matters, that shows here, as a wider distribution of the effects. The whole model
        fits its own groups too well, by the variance of what the column adds, as in WAIC.
        """
        scores = [np.zeros(0)]
        for leaf, root in self.effects.roots.items():
            shape = (*draws[leaf].shape[:2], len(root))
            old, new = (
                np.reshape(x[leaf], shape) @ np.linalg.inv(root).T for x in (draws, projected)
            )
            wider = np.einsum("dgi,dgj->ij", new, new) / np.prod(shape[:2])
            squares = old**2 - new * (new @ np.linalg.inv(wider)) + np.var(new - old, 0)
            scores.append((squares.sum(2).mean(0) - np.linalg.slogdet(wider)[1]) / 2)
        return np.concatenate(scores)
