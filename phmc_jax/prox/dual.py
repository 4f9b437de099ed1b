"""The prox of ``direct(x) + Σ hⱼ(Kⱼ x)``, by FISTA with restarts on the dual problem.

There is a dual variable uⱼ for each term, shaped like Kⱼ x. Given these, the best point is the prox
of the direct part at ``x − smoothing · Σ Kⱼᵀ uⱼ``. An iteration takes a gradient step in u, and
applies the prox of each conjugate hⱼ*, which Moreau's identity gives from the prox of hⱼ.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from phmc_jax._core.trees import Numeric, PyTree, dtype_of, largest
from phmc_jax.prox.accelerated import operator_norm
from phmc_jax.prox.momentum import Accelerated

Prox: TypeAlias = Callable[[PyTree, Numeric], PyTree]
LinearMap: TypeAlias = Callable[[PyTree], PyTree]

# Convergence is tested after each block of iterations.
_BLOCK = 250
_MAX_BLOCKS = 200
MAX_ITERATIONS = _BLOCK * _MAX_BLOCKS


class DualTerm(NamedTuple):
    """One hⱼ(Kⱼ x): the map, and the prox of hⱼ."""

    operator: LinearMap
    prox: Prox

    def after(self, first: LinearMap) -> "DualTerm":
        """Return the same term as a function of y, where x = first(y)."""
        return DualTerm(lambda y: self.operator(first(y)), self.prox)


@jax.custom_batching.custom_vmap
def _in_all(is_true: jax.Array) -> jax.Array:
    """Return the condition itself; under ``vmap``, whether it holds for the whole batch.

    ``vmap`` computes both branches of a ``cond`` whose condition is batched, and this one is not.
    """
    return is_true


_in_all.def_vmap(lambda size, is_batched, is_true: (_in_all(jnp.all(is_true)), False))


class DualSolver:
    """Solves the problem for any x and smoothing, given each map Kⱼ and the prox of each hⱼ."""

    def __init__(self, direct: Prox, terms: Sequence[DualTerm], like: PyTree) -> None:
        self.direct = direct
        self.terms = terms
        self.dtype = dtype_of(like)
        self.zeros, self._transpose = jax.vjp(self._forward, optax.tree.zeros_like(like))
        norm = operator_norm(lambda x: self._transpose(self._forward(x))[0], like, 50)
        # The step is set by ‖K‖², which power iteration approaches from below.
        self.squared_norm = jnp.where(norm > 0, 1.1 * norm, 1)

    def _forward(self, x: PyTree) -> PyTree:
        return optax.tree.cast([term.operator(x) for term in self.terms], self.dtype)

    def start(self, point: PyTree | None = None) -> Accelerated:
        """Return a state without momentum, at these dual variables or else at zero."""
        return Accelerated.at_rest(self.zeros if point is None else point, np.zeros((), self.dtype))

    def primal(self, x: PyTree, smoothing: Numeric, dual: PyTree) -> PyTree:
        """Return the estimate of the prox that these dual variables give."""
        pulled = optax.tree.add_scale(x, -smoothing, self._transpose(dual)[0])
        return optax.tree.cast(self.direct(pulled, smoothing), self.dtype)

    def improve(
        self, x: PyTree, smoothing: Numeric, state: Accelerated, num_iterations: Any
    ) -> Accelerated:
        """Run a fixed number of iterations."""
        inverse_step = jnp.maximum(smoothing * self.squared_norm, jnp.finfo(self.dtype).tiny ** 0.5)

        def advance(_: int, state: Accelerated) -> Accelerated:
            images = self._forward(self.primal(x, smoothing, state.lookahead))
            shifted = optax.tree.add_scale(images, inverse_step, state.lookahead)
            pairs = zip(self.terms, shifted, strict=True)
            proxes = [term.prox(image, inverse_step) for term, image in pairs]
            point = optax.tree.scale(1 / inverse_step, optax.tree.sub(shifted, proxes))
            return state.moved_to(optax.tree.cast(point, self.dtype))

        return jax.lax.fori_loop(0, num_iterations, advance, state)

    def solve(self, x: PyTree, smoothing: Numeric) -> tuple[PyTree, jax.Array]:
        """Return the prox, and whether it converged: a whole block moved it only by rounding."""
        tolerance = max(20 * float(jnp.finfo(self.dtype).eps), 1e-11)

        @jax.checkpoint
        def block(state: Accelerated, settled: jax.Array) -> tuple[Accelerated, jax.Array]:
            after = self.improve(x, smoothing, state, _BLOCK)
            old, new = (self.primal(x, smoothing, dual.point) for dual in (state, after))
            scale = jnp.maximum(largest(x), largest(new))
            is_still = ~(largest(optax.tree.sub(new, old)) > tolerance * scale)
            return optax.tree.where(settled, state, after), settled | is_still

        # A while loop has no reverse derivative, so this is a scan that idles after convergence.
        (state, settled), _ = jax.lax.scan(
            lambda s, _: (jax.lax.cond(_in_all(s[1]), lambda *same: same, block, *s), None),
            (self.start(), jnp.asarray(False)),
            length=_MAX_BLOCKS,
        )
        return self.primal(x, smoothing, state.point), settled
