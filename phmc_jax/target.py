"""The distribution to sample: exp(−f − g)."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax import _inputs
from phmc_jax._trees import Node, Numeric, PyTree, as_partial, dtype_of, named_leaves, size
from phmc_jax.penalties.base import Penalty
from phmc_jax.penalties.combined import as_penalty
from phmc_jax.penalties.constraints import check_walls


class Target(Node):
    """The potential ``U(x) = f(x, *args) + penalty(x)``, whose density is ∝ exp(−U).

    ``f`` is smooth and returns one number. ``penalty`` is a penalty, None, or a pytree of these
    that matches the position. Data belong in ``args``, where new values compile nothing.
    ``output(x, *args)``, if given, is what a draw records in place of x. ``dims`` names the axes
    of each recorded leaf and ``coords`` labels them, as in ArviZ.

    >>> from phmc_jax.penalties import L1
    >>> float(Target(lambda x, y: (x - y) ** 2 / 2, L1(2.0), args=(3.0,))(1.0))
    4.0
    """

    static = ("dims", "coords")

    def __init__(
        self,
        f: Callable[..., Numeric],
        penalty: PyTree = None,
        args: tuple[Any, ...] = (),
        *,
        output: Callable[..., PyTree] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, Sequence[Any]] | None = None,
    ) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function f(x, *args), but got {type(f).__name__}.")
        self.f = as_partial(f)
        self.output = None if output is None else as_partial(output)
        self.penalty: Penalty = as_penalty(penalty)
        self.args = _inputs.map_arrays(_inputs.as_array, _inputs.as_arguments(args), "args")
        self.dims = tuple(
            (name, (axes,) if isinstance(axes, str) else tuple(axes))
            for name, axes in (dims or {}).items()
        )
        self.coords = tuple((name, tuple(labels)) for name, labels in (coords or {}).items())

    def __call__(self, x: PyTree) -> jax.Array:
        """U(x), exactly."""
        x = _inputs.as_position(x)
        with jax.default_matmul_precision("highest"):
            return self.smooth(x) + self.penalty(x)

    def __repr__(self) -> str:
        return f"Target({getattr(self.f.func, '__name__', 'f')}, {self.penalty!r})"

    def recorded(self, x: PyTree) -> PyTree:
        """What a draw at x records."""
        return x if self.output is None else self.output(x, *self.args)

    def smooth(self, x: PyTree) -> jax.Array:
        """f(x)."""
        value = self.f(x, *self.args)
        if value is None or isinstance(value, tuple | list | dict) or np.size(value) != 1:
            shape = jax.tree.map(np.shape, value)
            raise ValueError(f"f must return one number, but returns shape {shape}. Sum the terms.")
        if np.iscomplexobj(value):
            raise TypeError("f returns a complex number. Take the real part or the modulus.")
        return jnp.asarray(value, dtype_of(x)).reshape(())


def prepare(target: Target, position: PyTree, name: str = "position") -> tuple[Target, PyTree]:
    """The target fitted to the position, both in their common floating type."""
    if not isinstance(target, Target):
        raise TypeError(
            f"target must be a Target, but got {type(target).__name__}. Write Target(f, penalty)."
        )
    given = _inputs.map_arrays(_inputs.as_array, position, name)
    position = _inputs.map_arrays(_inputs.as_float, given, name)
    if size(position) == 0:
        raise ValueError(f"{name} has no entries. Pass an array or a pytree of arrays.")
    floating = [leaf for leaf in jax.tree.leaves((given, target.args)) if _inputs.is_floating(leaf)]
    dtype = jnp.promote_types(jnp.result_type(*floating, float), jnp.float32)

    def cast(leaf: Numeric) -> Numeric:
        if not _inputs.is_floating(leaf):
            return leaf
        return jnp.asarray(leaf, dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype)

    position = jax.tree.map(cast, position)
    fitted = target.replace(penalty=target.penalty.matched(position), dims=(), coords=())
    return jax.tree.map(cast, fitted), position


def check_setup(target: Target, position: PyTree) -> None:
    """Make the checks of a prepared target that need concrete numbers."""
    target.penalty.check_values(position)
    for lower, upper in target.penalty.walls(position):
        check_walls(lower, upper)
    columns = {
        leaf.shape[0]
        for leaf in jax.tree.leaves(target.args)
        if np.ndim(leaf) == 2 and leaf.shape[0] > leaf.shape[1] == 1
    }
    if columns:
        _warn_of_broadcast(jax.make_jaxpr(target.smooth)(position).jaxpr, columns)


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of a traced program, the nested ones too."""
    for equation in jaxpr.eqns:
        yield equation
        for parameter in jax.tree.leaves(equation.params):
            if hasattr(parameter, "eqns"):
                yield from equations(parameter)


def _warn_of_broadcast(jaxpr: Any, lengths: set[int]) -> None:
    for equation in equations(jaxpr):
        shapes = {getattr(variable.aval, "shape", None) for variable in equation.invars}
        for n in lengths:
            if shapes == {(n, 1), (1, n)} and equation.primitive.name != "dot_general":
                _inputs.warn(
                    f"f combines shapes ({n}, 1) and ({n},) into a {n}×{n} array. If the column "
                    "in args is meant as a vector, flatten it with .ravel()."
                )
                return


def explain_bad_start(target: Target, x: PyTree, force: PyTree) -> str:
    """Which leaf and which term make the potential, or ``force``, not finite at x."""

    def broken(tree: PyTree) -> str:
        leaves = named_leaves(tree).items()
        return ", ".join(repr(name) for name, leaf in leaves if not np.isfinite(leaf).all())

    x = jax.tree.map(jnp.asarray, x)
    every = ", ".join(map(repr, named_leaves(x)))
    if broken(x):
        return f"The start holds NaN or inf in leaf {broken(x)}. Start from finite values."
    value, gradient = jax.value_and_grad(target.smooth)(x)
    if not np.isfinite(value) or broken(gradient):
        data = [
            "args" + jax.tree_util.keystr(path)
            for path, leaf in jax.tree.leaves_with_path(target.args)
            if _inputs.is_floating(leaf) and not np.isfinite(leaf).all()
        ]
        what = "The gradient of f is not finite" if np.isfinite(value) else f"f is {value}"
        mend = (
            f"{', '.join(data)} holds NaN or inf: clean the data."
            if data
            else "Start where f is finite and smooth, and move any kink into the penalty."
        )
        return f"{what} at the start, in leaf {broken(gradient) or every}. {mend}"
    if not np.isfinite(value := target.penalty.value(x)):
        walled = zip(named_leaves(x).items(), target.penalty.walls(x), strict=True)
        outside = [repr(name) for (name, v), walls in walled if (jnp.clip(v, *walls) != v).any()]
        return (
            f"The penalty g is {value} at the start, in leaf {', '.join(outside) or every}. "
            "Start inside the constraint, for instance at target.penalty.prox(start, 1.0)."
        )
    return (
        f"The force of the penalty g is not finite at the start, in leaf {broken(force) or every}. "
        "Check its prox. With ns_hmc or p_mala, FISTA diverged: lower the smoothing or use p_hmc."
    )
