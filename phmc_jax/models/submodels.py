"""A regression's draws, projected on some of its columns; `projection` says what that means.

Here draws have one leading axis, and the *reference* is the whole model's predictor at each.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled
from phmc_jax._core.trees import PyTree
from phmc_jax.likelihoods.likelihood import Likelihood
from phmc_jax.models.design import check_size
from phmc_jax.models.projection import least_squares, project, span_of, sparse_path


@Compiled
def predictors(likelihood: Likelihood, draws: PyTree) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The predictor at each draw, and two second derivatives for each row, averaged over the draws.

    The first is that of the family's cumulant, which weights the row in the projection. The second
    is that of its loss: the row's information on its predictor, which random effects respond to.
    """
    slope = jax.grad(lambda v: jnp.sum(likelihood.family.cumulant(v)))

    def one(x: PyTree) -> tuple[Any, ...]:
        predictor = likelihood.predictor(x)
        if predictor.ndim > 1:  # the largest diagonal entry of the softmax's Jacobian
            return predictor, jnp.max(slope(predictor) * (1 - slope(predictor)), -1), 1.0
        curvature = jax.jvp(slope, (predictor,), (jnp.ones_like(predictor),))[1]
        if not likelihood.family.is_by_row:  # a row's information is the share of events
            return predictor, curvature, jnp.mean(likelihood.observed)
        arguments = (predictor, likelihood.observed, likelihood.inverse_scale(x))
        return predictor, curvature, likelihood.family.at(x).curvature(*arguments)

    found, curvatures, precisions = jax.vmap(one)(draws)
    return found, jnp.mean(curvatures, 0), jnp.mean(precisions, 0)


class Submodels:
    """Projects draws on any set of the penalised columns.

    A level, an offset, the unpenalised columns and the random effects are in every set. The effects
    take up what they can of a column that is dropped, as far as their own distribution lets them.
    So the sets are compared by generalised least squares, written as ordinary least squares with a
    further row for each effect (Henderson's mixed model equations).

    Attributes:
        is_kept: Which columns are unpenalised.
        num_levels: 1 if the model has an intercept or a baseline hazard, and otherwise 0.
        design: A column of ones for that level, and then the design matrix.
        roots: The square root of each row's weight in the least squares.
        factors: For each leaf of random effects, a Cholesky factor of their posterior covariance.
        effects: The sparse design matrix of all random effects, standardised by those factors.
        absorbed: For each column of ``design``, the standardised effects that best stand in for it.
        whitened: ``design`` in the ordinary least squares: weighted, and less what is absorbed.
    """

    def __init__(self, likelihood: Any, draws: PyTree, curvature: Any, precisions: Any) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        self.likelihood = likelihood
        matrix = likelihood.operator.X
        check_size(*matrix.shape)
        matrix = np.asarray(matrix.todense() if _inputs.is_sparse(matrix) else matrix, float)
        unpenalised = getattr(likelihood.prior, "unpenalised", None)
        self.is_kept = (
            np.zeros(matrix.shape[1], bool) if unpenalised is None else unpenalised.ravel() > 0
        )
        self.num_levels = int("intercept" in draws or not likelihood.family.is_by_row)
        self.design = np.hstack([np.ones((len(matrix), self.num_levels)), matrix])
        self.weights = np.ones_like(curvature) if likelihood.weights is None else likelihood.weights
        floored = np.maximum(curvature, 1e-3 * curvature.mean())
        self.roots = np.sqrt(self.weights * floored, dtype=float)[:, None]

        self.factors = {}
        blocks = [sparse.csr_array((len(matrix), 0))]
        for each in getattr(likelihood.operator, "groupings", ()):
            height, width = each.covariates.shape
            effects = np.asarray(draws[each.leaf], float).reshape(-1, width)
            self.factors[each.leaf] = np.linalg.cholesky(effects.T @ effects / len(effects))
            entries = (each.covariates @ self.factors[each.leaf]).ravel()
            columns = (each.index[:, None] * width + range(width)).ravel()
            blocks.append(sparse.csr_array((entries, (np.arange(height).repeat(width), columns))))
        self.effects = sparse.hstack(blocks, "csr")

        self.absorbed = np.zeros((0, self.design.shape[1]))
        self.whitened = self.roots * self.design
        if self.factors:
            roots = np.sqrt(self.weights * precisions, dtype=float)[:, None]
            weighted = self.effects.multiply(roots).tocsc()
            normal = weighted.T @ weighted + sparse.eye_array(weighted.shape[1])
            self.absorbed = splu(normal.tocsc()).solve(weighted.T @ (roots * self.design))
            self.whitened = np.vstack(
                [roots * self.design - weighted @ self.absorbed, self.absorbed]
            )

    def in_set(self, is_chosen: np.ndarray) -> np.ndarray:
        """Which columns of ``design`` are in the set that has these columns of the matrix."""
        return np.append(np.ones(self.num_levels, bool), is_chosen | self.is_kept)

    def path(self, draws: PyTree, sources: np.ndarray, count: int) -> tuple[list[int], np.ndarray]:
        """The `sparse_path` that fits what the penalised columns add to the mean predictor."""
        columns = np.where(self.is_kept, 0, self.whitened[:, self.num_levels :])
        wanted = np.tensordot(columns, draws["beta"].mean(0, float), 1).reshape(len(columns), -1)
        kept = self.whitened[:, self.in_set(self.is_kept)]
        return sparse_path(columns, sources, kept, wanted, count)

    def projected(
        self, draws: PyTree, reference: np.ndarray, is_chosen: np.ndarray, width: int
    ) -> tuple[PyTree, np.ndarray]:
        """The draws projected on the chosen columns, and their predictors.

        The basis is padded to ``width`` columns, so that one compiled program serves all sets.
        """
        is_in = self.in_set(is_chosen)
        # `change` takes the dropped coefficients to zero, and moves the others to make up for them.
        # It has a row for each column of the design, and the draws are along its last axis.
        beta = np.moveaxis(np.asarray(draws["beta"], float), 0, -1)
        change = np.zeros((len(is_in), *beta.shape[1:]))
        change[~is_in] = -beta[~is_in[self.num_levels :]]
        shares = least_squares(self.whitened[:, is_in], self.whitened[:, ~is_in])
        change[is_in] = -np.tensordot(shares, change[~is_in], 1)
        shifts = -np.tensordot(self.absorbed, change, 1)  # of the standardised random effects
        start = np.tensordot(self.design, change, 1) + (
            self.effects @ shifts if self.factors else 0
        )
        start = (reference + np.moveaxis(start, -1, 0)).astype(reference.dtype)

        # Least squares is the projection only for a Gaussian, so it is refined.
        weighted = self.roots * self.design[:, is_in]
        basis = span_of(weighted)
        basis = np.divide(basis, self.roots, out=0 * basis, where=self.roots > 0)
        basis = np.pad(basis, [(0, 0), (0, width - basis.shape[1])]).astype(start.dtype)
        found = np.asarray(project(self.likelihood.family, self.weights, basis, reference, start))
        refinement = np.einsum("dr...,r->r...d", found - start, self.roots[:, 0])
        change[is_in] += least_squares(weighted, refinement)

        level, slopes = np.split(np.moveaxis(change, -1, 0), [self.num_levels], 1)
        changes = {"beta": slopes}
        if "intercept" in draws:
            means = self.likelihood.operator.means
            of_means = 0 if means is None else np.tensordot(means, slopes, (0, 1))
            changes["intercept"] = level[:, 0] - of_means
        for leaf, factor in self.factors.items():
            own, shifts = np.split(shifts, [draws[leaf][0].size])
            changes[leaf] = own.T.reshape(len(found), -1, len(factor)) @ factor.T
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
        for leaf, factor in self.factors.items():
            shape = (*draws[leaf].shape[:2], len(factor))
            old, new = (
                np.reshape(x[leaf], shape) @ np.linalg.inv(factor).T for x in (draws, projected)
            )
            wider = np.einsum("dgi,dgj->ij", new, new) / np.prod(shape[:2])
            squares = old**2 - new * (new @ np.linalg.inv(wider)) + np.var(new - old, 0)
            scores.append((squares.sum(2).mean(0) - np.linalg.slogdet(wider)[1]) / 2)
        return np.concatenate(scores)
