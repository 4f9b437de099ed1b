"""The prox of any convex penalty, from parts that each have a prox in closed form.

The prox of g at x is ``argmin_y g(y) + |y − x|² / (2 · smoothing)``. To compute it, g is *split* as
``direct(x) + Σ hⱼ(Kⱼ x)``, with linear maps Kⱼ. If there is only the direct part, its prox is the
answer. Otherwise `prox.dual` iterates. The default sampler never needs an iterative prox; the
public `Penalty.prox` and `find_map` do.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core.compiling import Compiled
from phmc_jax._core.platforms import full_precision
from phmc_jax._core.trees import Numeric, PyTree, dtype_of
from phmc_jax.penalties.bounds import Constraint, is_constrained
from phmc_jax.penalties.core import Term
from phmc_jax.prox.dual import DualSolver, DualTerm, Prox

# `pushed_inside` mirrors at most so many times, each after so many iterations of the solver.
_MAX_PUSHES = 20
_PUSH_ITERATIONS = 100


class Split(NamedTuple):
    """A penalty as ``direct(x) + Σ hⱼ(Kⱼ x)``."""

    direct: Prox | None = None  # the prox of the direct part, if there is such a part
    terms: tuple[DualTerm, ...] = ()  # each hⱼ(Kⱼ x)
    is_entrywise: bool = True  # whether the direct prox acts on each entry alone
    projects: bool = False  # whether the direct part holds a constraint
    shrinks: bool = False  # whether it holds a penalty that is not a constraint

    def direct_prox(self, x: PyTree, smoothing: Numeric) -> PyTree:
        """Return the prox of the direct part. That is the whole prox if there are no ``terms``."""
        return x if self.direct is None else self.direct(x, smoothing)

    def solver(self, like: PyTree) -> DualSolver:
        """Return the iterative solver for the whole prox."""
        return DualSolver(self.direct_prox, self.terms, like)


class Proximable(Term):
    """A term whose prox has a closed form."""

    @abc.abstractmethod
    def proximal_point(self, x: PyTree, smoothing: Numeric) -> PyTree:
        """``argmin_y g(y) + |y − x|² / (2 · smoothing)``."""


class Separable(Proximable):
    """A sum over single entries. Given a pytree, it applies to every leaf."""


class Splittable(Term):
    """A term that is built from others with a prox."""

    @abc.abstractmethod
    def split(self) -> Split:
        """Return the term as a `Split`, or raise `NoProxError` if it has no such form."""


class NoProxError(ValueError):
    """The penalty has no prox, usually because it is not convex."""


def split(term: Term) -> Split:
    """`Splittable.split`, for any term."""
    if isinstance(term, Splittable):
        return term.split()
    if not isinstance(term, Proximable):
        raise NoProxError(f"{type(term).__name__} has no prox.")
    projects = isinstance(term, Constraint)
    return Split(
        term.proximal_point,
        is_entrywise=isinstance(term, Separable),
        projects=projects,
        shrinks=not projects,
    )


def has_closed_form(term: Term) -> bool:
    """Whether the prox needs no iteration."""
    try:
        return not split(term).terms
    except NoProxError:
        return False


def pushed_inside(parts: Split, value: Callable[[PyTree], jax.Array], x: PyTree) -> PyTree:
    """Move a point that lies just outside the constraints to just inside them.

    The dual solver meets a constraint only in the limit. So while ``value`` is infinite at x, we
    replace x by its mirror image in its own projection. The prox with a negligible smoothing is
    that projection.
    """
    solver = parts.solver(x)
    negligible = jnp.finfo(dtype_of(x)).eps ** 2

    def mirror(state: tuple[jax.Array, PyTree]) -> tuple[jax.Array, PyTree]:
        count, x = state
        dual = solver.improve(x, negligible, solver.start(), _PUSH_ITERATIONS).point
        beyond = optax.tree.sub(optax.tree.scale(2, solver.primal(x, negligible, dual)), x)
        return count + 1, optax.tree.cast_like(parts.direct_prox(beyond, 0.0), x)

    return jax.lax.while_loop(
        lambda state: (state[0] < _MAX_PUSHES) & jnp.isposinf(value(state[1])),
        mirror,
        (jnp.int32(0), x),
    )[1]


@Compiled
def iterative_prox(term: Term, x: PyTree, smoothing: Numeric) -> tuple[PyTree, jax.Array]:
    """Return the prox of any convex term, and whether the solver converged."""
    with full_precision():
        point, settled = split(term).solver(x).solve(x, smoothing)
        if not is_constrained(term):
            return point, settled
        # The result has the value of the pushed point, and the derivatives of the solver's.
        term, frozen = jax.lax.stop_gradient((term, point))
        inside = pushed_inside(split(term), term.value, frozen)
        return optax.tree.add(inside, optax.tree.sub(point, frozen)), settled


@Compiled
def unrolled_prox(term: Term, x: PyTree, smoothing: Numeric, *, num_iterations: int) -> PyTree:
    """Return the solver's estimate of the prox after exactly so many iterations."""
    solver = split(term).solver(x)
    dual = solver.improve(x, smoothing, solver.start(), num_iterations).point
    return solver.primal(x, smoothing, dual)
