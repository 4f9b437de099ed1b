"""Penalties of the form h(Kx). Their force is Kᵀ∇h^λ(Kx), with no inner solver."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optax

from phmc_jax import _inputs
from phmc_jax._trees import Numeric, PyTree, as_partial, dtype_of, probe, size
from phmc_jax.penalties.base import Penalty, Terms, Zero
from phmc_jax.penalties.combined import as_penalty
from phmc_jax.penalties.constraints import Box
from phmc_jax.prox.dual import LinearMap


class OnImage(Penalty):
    """A penalty ``outer`` on the image of x under the linear map `apply`."""

    outer: Penalty

    def apply(self, x: PyTree) -> PyTree:
        """Kx."""
        raise NotImplementedError

    def image_stride(self, stride: PyTree) -> PyTree:
        """How far each entry of Kx moves when the entries of x move independently."""
        images = [self.apply(jax.tree.map(jnp.multiply, stride, probe(stride, k))) for k in (0, 1)]
        # A probe's entries have a mean square of one third.
        return jax.tree.map(
            lambda a, b: jnp.full_like(a, jnp.sqrt(1.5 * jnp.mean(a**2 + b**2))), *images
        )

    @property
    def children(self) -> tuple[Penalty, ...]:
        return (self.outer,)

    def matched(self, x: PyTree) -> Penalty:
        super().matched(x)
        return self.replace(outer=self.outer.matched(jax.eval_shape(self.apply, x)))

    def check_values(self, x: PyTree) -> None:
        pass

    def value(self, x: PyTree) -> jax.Array:
        return self.outer.value(self.apply(x))

    def slope(self, x: PyTree, smoothing: PyTree, overshoot: bool) -> PyTree:
        image, transpose = jax.vjp(self.apply, x)
        slope = optax.tree.cast_like(self.outer.slope(image, smoothing, overshoot), image)
        return transpose(slope)[0]

    def values(self, x: PyTree, smoothing: PyTree, overshoot: bool) -> tuple[jax.Array, jax.Array]:
        return self.outer.values(self.apply(x), smoothing, overshoot)

    def cheap_value(self, x: PyTree, smoothing: PyTree, overshoot: bool) -> jax.Array:
        return self.outer.cheap_value(self.apply(x), smoothing, overshoot)

    def natural_smoothing(self, stride: PyTree) -> PyTree:
        return self.outer.natural_smoothing(self.image_stride(stride))

    def draw_weights(self, key: jax.Array, x: PyTree) -> dict[str, jax.Array]:
        if self.outer.draw_weights(key, self.apply(x)):
            raise ValueError(
                "An unknown weight inside Composed would be normalised in the wrong space. "
                "Write UnknownWeight(Composed(...)) instead."
            )
        return {}

    def split(self) -> tuple[Penalty, Terms]:
        def after(operator: LinearMap) -> LinearMap:
            return lambda x: operator(self.apply(x))

        direct, terms = self.outer.split()
        own: Terms = [] if type(direct) is Zero else [(self.apply, direct)]
        return Zero(), own + [(after(K), h) for K, h in terms]


class Composed(OnImage):
    """``penalty(K x)``, where ``operator`` K is a matrix or a linear function.

    Wrap a function in ``jax.tree_util.Partial`` to pass its arrays as data. With
    ``orthogonal=True`` (KᵀK = KKᵀ = I) the prox has a closed form; otherwise it is iterative.

    >>> from phmc_jax.penalties import L1
    >>> float(Composed(L1(2.0), [[1.0, -1.0]])([5.0, 2.0]))
    6.0
    """

    static: ClassVar[tuple[str, ...]] = ("orthogonal",)
    takes_trees = True

    def __init__(
        self,
        penalty: PyTree,
        operator: Numeric | Callable[[PyTree], PyTree],
        *,
        orthogonal: bool = False,
    ) -> None:
        # A bound on Kx is a slanted wall, which the sampler does not reflect from.
        self.outer = jax.tree.map(
            lambda node: node.as_set() if isinstance(node, Box) else node,
            as_penalty(penalty),
            is_leaf=lambda node: isinstance(node, Box),
        )
        self.orthogonal = bool(orthogonal)
        self.operator: Any
        if callable(operator):
            self.operator = as_partial(operator)
        else:
            dense = operator.toarray() if hasattr(operator, "toarray") else operator
            self.operator = _inputs.finite(dense, "operator")

    def apply(self, x: PyTree) -> PyTree:
        if callable(self.operator):
            return self.operator(x)
        return jnp.matmul(self.operator, x)

    def check_shape(self, x: PyTree) -> None:
        if callable(self.operator):
            return
        shape = np.shape(self.operator)
        if len(shape) != 2 or getattr(x, "shape", ())[:1] != shape[1:] or x.ndim > 2:
            raise ValueError(
                f"operator has shape {shape}, which cannot multiply the position. Pass a matrix "
                "with one column for each row of the position, or a function."
            )

    def check_values(self, x: PyTree) -> None:
        first, second = probe(x, 0), probe(x, 1)
        tolerance = jnp.finfo(dtype_of(x)).eps ** 0.5
        with jax.default_matmul_precision("highest"):
            image = self.apply(first)
            joint = self.apply(optax.tree.add_scale(first, -2, second))
            apart = optax.tree.add_scale(image, -2, self.apply(second))
        if optax.tree.norm(optax.tree.sub(joint, apart)) > tolerance * optax.tree.norm(apart):
            raise ValueError("operator is not linear. Move an offset into the penalty's center.")
        stretch = abs(optax.tree.norm(image) / optax.tree.norm(first) - 1)
        if self.orthogonal and (size(image) != size(x) or stretch > tolerance):
            raise ValueError("operator is not orthogonal. Leave out orthogonal=True.")

    def exact_prox(self, x: PyTree, smoothing: Numeric) -> PyTree:
        if _inputs.is_concrete((x, self)) and _inputs.is_concrete(probe(x)):
            self.check_values(x)
        with jax.default_matmul_precision("highest"):
            image, transpose = jax.vjp(self.apply, x)
            return transpose(self.outer.exact_prox(image, smoothing))[0]

    def split(self) -> tuple[Penalty, Terms]:
        return (self, []) if self.orthogonal and self.outer.has_closed_form else super().split()

    def rank(self, x: PyTree) -> Numeric | None:
        image = jax.eval_shape(self.apply, x)
        outer_rank = self.outer.rank(image)
        if self.orthogonal:
            return outer_rank
        known = not callable(self.operator) and _inputs.is_concrete((self.operator, outer_rank))
        if known and outer_rank == size(image):
            return int(np.linalg.matrix_rank(self.operator)) * (x.size // x.shape[0])
        return None
