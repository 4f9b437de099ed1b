"""Total variation on a graph."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Array, Numeric, PyTree, static
from phmc_jax.penalties.composed import LinearComposition
from phmc_jax.penalties.entrywise import L1


def _from_adjacency(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges of a sparse adjacency matrix, each once, and their weights."""
    from scipy import sparse

    matrix = _inputs.as_sparse(matrix, "edges")
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"edges is a sparse matrix of shape {matrix.shape}. It must be square.")
    entries = _inputs.non_negative(np.asarray(matrix.data), "edges")
    adjacency = sparse.csr_array((entries, np.asarray(matrix.indices).T), matrix.shape)
    upper = sparse.triu(adjacency.maximum(adjacency.T), 1)
    return np.column_stack([upper.row, upper.col]), upper.data


def _pairs(edges: Any) -> np.ndarray:
    """Return the user's edges as integers of shape (edges, 2), or refuse them."""
    pairs = np.asarray(list(edges) if not hasattr(edges, "shape") else edges)
    is_whole = pairs.dtype.kind in "iu" or (pairs.dtype.kind == "f" and not np.any(pairs % 1))
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs) or not is_whole:
        raise ValueError(
            f"edges must have a row of two node numbers for each edge, but has shape {pairs.shape} "
            f"and type {pairs.dtype}. Number any names from zero, as pandas.factorize does; pass "
            "an adjacency matrix as scipy.sparse.csr_array(matrix)."
        )
    if pairs.min() < 0:
        raise ValueError(f"The edge {pairs[pairs.min(1).argmin()].tolist()} is out of range.")
    return pairs.astype(np.int64)


def incidence_rank(ends: np.ndarray, num_nodes: int) -> int:
    """Count the independent differences across some edges: nodes less connected components.

    ``ends`` has shape (2, edges).
    """
    from scipy import sparse

    graph = sparse.csr_array((np.ones(ends.shape[1]), ends), (num_nodes, num_nodes))
    return num_nodes - sparse.csgraph.connected_components(graph, False)[0]


class GraphTV(LinearComposition):
    """``Σ weight · |x[i] − x[j]|`` over the edges (i, j), which favours clusters of equal nodes.

    Args:
        weight: A number, or one for each edge.
        edges: Pairs of node numbers, counted from zero along the first axis of x. A pair that is
            listed twice counts twice. Or a sparse adjacency matrix, whose entries multiply a
            single weight.

    Example:
        >>> float(GraphTV(2.0, [(0, 1), (0, 2)])([1.0, 1.0, 4.0]))
        6.0
    """

    outer: L1
    edges: Array
    highest: int = static()  # the largest node number
    num_independent: int = static()  # the `incidence_rank` of the edges of positive weight

    def __init__(self, weight: Numeric, edges: Any) -> None:
        if not _inputs.is_concrete(edges):
            raise TypeError("edges must be known outside jit. Pass a list or a NumPy array.")
        weight = _inputs.non_negative(weight, "weight")
        if _inputs.is_sparse(edges):
            edges, strengths = _from_adjacency(edges)
            weight = _inputs.single(weight, "weight") * strengths
        pairs = _pairs(edges)
        _inputs.broadcasts_to(weight, pairs.shape[:1], "weight")
        self.outer = L1(weight)
        self.highest = int(pairs.max())
        # `fitted` refuses a node number that is too large for int32, by `highest`.
        self.edges = np.minimum(pairs, np.iinfo(np.int32).max).astype(np.int32)
        counts = np.broadcast_to(weight > 0 if _inputs.is_concrete(weight) else True, len(pairs))
        nodes, ends = np.unique(pairs, return_inverse=True)
        self.num_independent = incidence_rank(ends.reshape(-1, 2)[counts].T, len(nodes))

    def fitted(self, like: jax.Array) -> Self:
        if not like.ndim or self.highest >= like.shape[0]:
            raise ValueError(
                f"An edge names node {self.highest}, which is out of range for a position of shape "
                f"{like.shape}. Number the nodes from zero."
            )
        return self

    def apply(self, x: jax.Array) -> jax.Array:
        x = jnp.asarray(x)
        return jnp.moveaxis(x[self.edges[:, 0]] - x[self.edges[:, 1]], 0, -1)

    def rank(self, like: PyTree) -> int:
        return self.num_independent * (like.size // like.shape[0])
