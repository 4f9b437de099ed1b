"""What a penalty is."""

from typing import Any, ClassVar, TypeAlias

import jax
import optax

from phmc_jax import _inputs
from phmc_jax._trees import Node, Numeric, PyTree, inner, size, total
from phmc_jax.prox.dual import MAX_ITERATIONS, DualSolver, LinearMap

# The lower and upper bound of one leaf; None where there is none.
Walls: TypeAlias = tuple[Numeric | None, Numeric | None]
Terms: TypeAlias = list[tuple[LinearMap, "Penalty"]]


class Penalty(Node):
    """A convex function g, perhaps with kinks or walls.

    Users need ``g(x)``, `prox`, `force` and ``+``. The other methods serve the sampler, and
    expect a penalty that has been `matched` to the position.
    """

    separable: ClassVar[bool] = False  # a sum over single entries
    takes_trees: ClassVar[bool] = False

    def __call__(self, x: PyTree) -> jax.Array:
        """The value g(x)."""
        x = _inputs.as_position(x)
        return self.matched(x).value(x)

    def prox(self, x: PyTree, smoothing: Numeric) -> PyTree:
        """``argmin_y g(y) + |y − x|² / (2 · smoothing)``."""
        x, smoothing = _inputs.as_position(x), _inputs.non_negative(smoothing, "smoothing")
        penalty = self.matched(x)
        if penalty.has_closed_form:
            if not penalty.is_separable:
                _inputs.single(smoothing, "smoothing")
            return penalty.exact_prox(x, smoothing)
        point, settled = _iterative_prox(penalty, x, _inputs.single(smoothing, "smoothing"))
        if _inputs.is_concrete(settled) and not settled:
            _inputs.warn(
                f"The prox of {type(self).__name__} was still moving after {MAX_ITERATIONS} "
                "iterations, so it is approximate. Use float64 or a smaller smoothing."
            )
        return point

    def force(self, x: PyTree, smoothing: Numeric) -> PyTree:
        """The gradient of the smoothed penalty, which drives the leapfrog."""
        x = _inputs.as_position(x)
        return self.matched(x).slope(x, _inputs.positive(smoothing, "smoothing"), False)

    def __add__(self, other: Any) -> "Penalty":
        if isinstance(other, int) and other == 0:  # the start of Python's sum()
            return self
        from phmc_jax.penalties.combined import Sum, as_penalty  # they are built on this class

        return Sum(self, as_penalty(other))

    __radd__ = __add__

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            shape = getattr(value, "shape", ())
            return f"array{list(shape)}" if shape else str(value)

        fields = ", ".join(f"{k}={show(v)}" for k, v in vars(self).items() if v is not None)
        return f"{type(self).__name__}({fields})"

    def matched(self, x: PyTree) -> "Penalty":
        """This penalty fitted to the structure of x, or an error if it cannot be."""
        if self.takes_trees or jax.tree_util.all_leaves([x]):
            self.check_shape(x)
            return self
        if self.separable:
            from phmc_jax.penalties.combined import Tree

            return Tree(jax.tree.map(lambda _: self, x)).matched(x)
        raise ValueError(
            f"{type(self).__name__} acts on one array, but the position is a pytree. Give a "
            "matching tree of penalties, such as {'image': penalty, 'offset': None}."
        )

    def check_shape(self, x: PyTree) -> None:
        """Refuse a position of the wrong shape."""

    def check_values(self, x: PyTree) -> None:
        """Make the checks that need concrete numbers."""
        for part in self.children:
            part.check_values(x)

    def value(self, x: PyTree) -> jax.Array:
        """g(x), exactly."""
        raise NotImplementedError

    def exact_prox(self, x: PyTree, smoothing: Numeric) -> PyTree:
        """The prox, where it has a closed form."""
        raise NotImplementedError

    def slope(self, x: PyTree, smoothing: PyTree, overshoot: bool) -> PyTree:
        """The force. ``overshoot`` asks for the smoothing of `kinks`, where there is one."""
        moved = optax.tree.sub(x, self.exact_prox(x, smoothing))
        return optax.tree.scale(1 / smoothing, moved)

    def values(self, x: PyTree, smoothing: PyTree, overshoot: bool) -> tuple[jax.Array, jax.Array]:
        """g(x), and the smoothed function whose gradient is `slope`, up to a constant."""
        point = self.exact_prox(x, smoothing)
        moved = optax.tree.sub(x, point)
        return self.value(x), self.value(point) + inner(moved, moved) / (2 * smoothing)

    def cheap_value(self, x: PyTree, smoothing: PyTree, overshoot: bool) -> jax.Array:
        """The smoothed value, or something close, at no more than the cost of a force."""
        return self.values(x, smoothing, overshoot)[1]

    def natural_smoothing(self, stride: PyTree) -> PyTree:
        """A smoothing that a leapfrog step of size ``stride`` in each entry just resolves."""
        return 16 * inner(stride, stride) / size(stride)

    def walls(self, x: PyTree) -> list[Walls]:
        """The reflecting bounds of each leaf."""
        return [(None, None)] * len(jax.tree.leaves(x))

    def rank(self, x: PyTree) -> Numeric | None:
        """For a seminorm, the dimension of x less that of the null space, if known."""
        return None

    def split(self) -> tuple["Penalty", Terms]:
        """g as ``direct(x) + Σ hⱼ(Kⱼ x)``, where every part has a closed-form prox."""
        return self, []

    def draw_weights(self, key: jax.Array, x: PyTree) -> dict[str, jax.Array]:
        """A draw of each unknown weight, given x."""
        return {}

    def spikes(self, x: PyTree) -> list[jax.Array]:
        """For each unknown weight, whether its penalty all but vanishes at x."""
        return []

    @property
    def children(self) -> tuple["Penalty", ...]:
        """The penalties that this one is made of."""
        return ()

    @property
    def is_separable(self) -> bool:
        """Whether the prox acts on each entry alone."""
        return self.separable

    @property
    def is_seminorm(self) -> bool:
        """Whether g scales with the distance from its centre."""
        return bool(self.children) and all(part.is_seminorm for part in self.children)

    @property
    def is_constrained(self) -> bool:
        """Whether g is infinite anywhere."""
        return any(part.is_constrained for part in self.children)

    @property
    def has_closed_form(self) -> bool:
        """Whether `exact_prox` is available."""
        return not self.split()[1]

    def dual_solver(self, like: PyTree) -> DualSolver:
        """The iterative solver for the prox."""
        direct, terms = self.split()
        return DualSolver(direct.exact_prox, [(K, h.exact_prox) for K, h in terms], like)


@jax.jit
def _iterative_prox(penalty: Penalty, x: PyTree, smoothing: Numeric) -> tuple[PyTree, jax.Array]:
    with jax.default_matmul_precision("highest"):
        return penalty.dual_solver(x).solve(x, smoothing)


class Zero(Penalty):
    """No penalty."""

    separable = takes_trees = True
    is_seminorm = True

    def value(self, x: PyTree) -> jax.Array:
        return total(optax.tree.zeros_like(x))

    def exact_prox(self, x: PyTree, smoothing: Numeric) -> PyTree:
        return x

    def slope(self, x: PyTree, smoothing: PyTree, overshoot: bool) -> PyTree:
        return optax.tree.zeros_like(x)

    def values(self, x: PyTree, smoothing: PyTree, overshoot: bool) -> tuple[jax.Array, jax.Array]:
        return self.value(x), self.value(x)

    def natural_smoothing(self, stride: PyTree) -> PyTree:
        return ()

    def rank(self, x: PyTree) -> int:
        return 0
