"""The distribution to sample: exp(−f − g)."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.flags import lenient
from phmc_jax._core.kinks.reading import Kink
from phmc_jax._core.kinks.rounding import Gap, Widths, rounded, with_kinks
from phmc_jax._core.labels import axis_labels, check_same_order
from phmc_jax._core.platforms import full_precision
from phmc_jax._core.tracing import Traced, trace
from phmc_jax._core.trees import (
    Node,
    Numeric,
    PyTree,
    as_pytree,
    dtype_of,
    named_leaves,
    size,
    static,
)
from phmc_jax.likelihoods.compression import compressed
from phmc_jax.likelihoods.likelihood import FromArguments, Likelihood
from phmc_jax.penalties.base import Penalty, as_penalty, matched
from phmc_jax.penalties.core import with_traced_functions
from phmc_jax.prox.accelerated import hessian_of

Store: TypeAlias = Callable[[PyTree], PyTree]
# Both are in entries of a matrix product.
_LOOP_COST = 32
_LITTLE_WORK = 2**19


@dataclasses.dataclass(frozen=True)
class Origin:
    """The arguments that a ready model was built from, and the start that it found.

    A checkpoint knows the model by these, and not by the arrays that were computed from them. All
    origins are equal, so that the targets of different data can be stacked.
    """

    arguments: Any = dataclasses.field(compare=False)
    start: PyTree = dataclasses.field(compare=False)

    @classmethod
    def of(cls, arguments: Any, start: PyTree) -> "Origin":
        """An origin that holds no traced value, since it may outlive the caller's ``jit``."""
        return cls(arguments, start) if _inputs.is_concrete((arguments, start)) else cls(None, None)


class Target(Node):
    """The potential ``U(x) = f(x, *args) + penalty(x)``, whose density is ∝ exp(−U).

    Args:
        f: ``f(x, *args)``, written in JAX, returns one number. The position x is an array or any
            pytree of arrays. Kinks in f, such as ``abs`` or a ReLU, are found and smoothed.
        penalty: A penalty, None, or a pytree of these that matches the position.
        args: Arrays or sparse matrices for f. It may close over arrays too; neither kind is
            compiled in.
        output: ``output(x, *args)`` is what a draw records in place of x.
        dims: For each recorded leaf, the names of its axes, as in ArviZ.
        coords: For each named axis, its labels.

    Example:
        >>> float(Target(lambda x, y: (x - y) ** 2 / 2, phmc.penalties.L1(2.0), args=(3.0,))(1.0))
        4.0
    """

    f: Callable[..., Numeric]
    # The gradient of f, where rules of the user's give it and its program does not.
    derivative: Traced | None
    output: Callable[..., PyTree] | None
    penalty: Penalty
    args: tuple[PyTree, ...]
    dims: tuple[tuple[str, tuple[str, ...]], ...] = static()
    coords: tuple[tuple[str, tuple[Any, ...]], ...] = static()
    caption: str | None = static()  # what a reader of the summary must know
    origin: Origin | None = static()
    about: Any = static()  # what a ready model needs later, to read new data or its draws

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
        self.f = as_pytree(f)
        self.derivative = None
        self.caption = None
        self.origin = None
        self.about = None
        self.output = None if output is None else as_pytree(output)
        self.penalty = as_penalty(penalty)
        self.args = _inputs.map_arrays(_inputs.as_data, _inputs.as_arguments(args), "args")
        self.dims = tuple(
            (name, (axes,) if isinstance(axes, str) else tuple(axes))
            for name, axes in (dims or {}).items()
        )
        self.coords = tuple((name, tuple(labels)) for name, labels in (coords or {}).items())

    @lenient
    def __call__(self, x: PyTree) -> jax.Array:
        """U(x), exactly."""
        x = _inputs.as_position(x)
        with full_precision():
            return self.smooth(x) + matched(self.penalty, x).value(x)

    def __repr__(self) -> str:
        name = getattr(getattr(self.f, "func", None), "__name__", "f")
        return f"Target({name}, {self.penalty!r})"

    def recorded(self, x: PyTree) -> PyTree:
        """What a draw at x records."""
        return x if self.output is None else self.output(x, *self.args)

    def smooth(self, x: PyTree) -> jax.Array:
        """f(x)."""
        return _one_number(self.f, x, *self.args)

    @property
    def likelihood(self) -> Likelihood | None:
        """f with its structure, if it declares any."""
        if isinstance(self.f, FromArguments):
            return self.f.build(*self.args)
        return self.f if isinstance(self.f, Likelihood) else None

    @property
    def kinks(self) -> tuple[Kink, ...]:
        """The kinks that are written into f, once the target has been prepared."""
        return self.f.kinks.found if isinstance(self.f, Traced) and self.f.kinks else ()

    def with_rounded_f(self, widths: Widths | None, gap: Gap) -> "Target":
        """The target whose f has its kinks rounded. It is for the force, and has another U."""
        if not (widths and self.kinks):
            return self
        f = Partial(lambda f, widths, *rest: rounded(f, widths, gap, *rest), self.f, widths)
        return self.replace(f=f, derivative=None)

    @property
    def is_safe_anywhere(self) -> bool:
        """False if at absurd values a loop in f might never end, or a callback might raise."""
        operations = self.f.program.outline if isinstance(self.f, Traced) else ()
        return not any(name == "while" or "callback" in name for name in operations)

    def gradient_function(self) -> Callable[[PyTree], PyTree]:
        """∇f. Ask for it outside a loop, since it may prepare what all its calls share."""
        if (likelihood := self.likelihood) is not None:
            return likelihood.gradient_function()
        if (derivative := self.derivative) is not None:
            return lambda x: derivative(x, *self.args)
        return jax.grad(self.smooth)

    def hessian_function(self, x: PyTree) -> Callable[[PyTree], PyTree]:
        """Products with the Hessian of f, by differences if its gradient has no derivative."""
        is_forward = self.derivative is None or self.derivative.program.has_forward_mode
        return hessian_of(self.gradient_function(), x, is_forward)

    def curvature_function(self, x: PyTree) -> Callable[[PyTree], PyTree]:
        """`hessian_function`, or a positive stand-in where f declares its structure."""
        if (likelihood := self.likelihood) is not None:
            return likelihood.curvature_function(x)
        return self.hessian_function(x)


def _one_number(f: Callable[..., Numeric], x: PyTree, *args: PyTree) -> jax.Array:
    value = f(x, *args)
    if value is None or isinstance(value, tuple | list | dict) or np.size(value) != 1:
        shape = jax.tree.map(np.shape, value)
        raise ValueError(f"f must return one number, but returns shape {shape}. Sum the terms.")
    if np.iscomplexobj(value):
        raise TypeError("f returns a complex number. Take the real part or the modulus.")
    return jnp.asarray(value, dtype_of(x)).reshape(())


def cast_floats(tree: PyTree, dtype: np.dtype) -> PyTree:
    """Floating leaves in one type. Those of a traced function keep the types that it has."""

    def cast(leaf: Any) -> Any:
        if isinstance(leaf, Traced) or not _inputs.is_floating(
            leaf := _inputs.without_wrapping(leaf)
        ):
            return leaf
        return jnp.asarray(leaf, dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype)

    return jax.tree.map(cast, tree, is_leaf=lambda node: isinstance(node, Traced))


def check_is_target(target: Target) -> None:
    """Refuse anything else."""
    if not isinstance(target, Target):
        raise TypeError(
            f"target must be a Target, but got {type(target).__name__}. Write Target(f, penalty), "
            "or pass a model's target."
        )


def fit(target: Target, position: PyTree, name: str = "position") -> tuple[Target, PyTree]:
    """The target fitted to the position, both in their common floating type."""
    check_is_target(target)
    labelled = named_leaves(target.penalty, "penalty") | named_leaves(position, name)
    if labelled := {k: v for k, v in labelled.items() if axis_labels(v)}:
        coords = {f"coords[{axis!r}]": (list(map(str, labels)),) for axis, labels in target.coords}
        check_same_order(labelled | coords)
    given = _inputs.map_arrays(_inputs.as_array, position, name)
    position = _inputs.map_arrays(_inputs.as_float, given, name)
    if size(position) == 0:
        raise ValueError(f"{name} has no entries. Pass an array or a pytree of arrays.")
    data = (given, target.args, target.likelihood)
    floating = [leaf for leaf in jax.tree.leaves(data) if _inputs.is_floating(leaf)]
    dtype = jnp.promote_types(jnp.result_type(*floating, float), jnp.float32)
    position = cast_floats(position, dtype)
    fitted = target.replace(
        penalty=matched(target.penalty, position),
        dims=(),
        coords=(),
        caption=None,
        origin=None,
        about=None,
    )
    return cast_floats(fitted, dtype), position


def _with_traced_f(target: Target, x: PyTree) -> Target:
    if isinstance(target.f, Traced) or target.likelihood is not None:
        return target
    f = trace(target.f, x, *target.args)
    derivative = None
    if f.program.has_custom_rules:
        # Whatever needs the gradient of an f that has none will meet the same error itself.
        with contextlib.suppress(ValueError, TypeError, NotImplementedError):
            derivative = trace(Partial(jax.grad(_one_number, 1), target.f), x, *target.args)
    return target.replace(f=with_kinks(f, x, *target.args), derivative=derivative)


def prepare(target: Target, position: PyTree, name: str = "position") -> tuple[Target, PyTree]:
    """`fit`, and trace every function of the user's. Each entry point begins with this."""
    target, x = fit(target, position, name)
    output = None if target.output is None else trace(target.output, x, *target.args)
    penalty = with_traced_functions(target.penalty, x)
    return _with_traced_f(target, x).replace(penalty=penalty, output=output), x


def with_fewer_rows(target: Target) -> Target:
    """A prepared target with the same U, whose tall Gaussian regression is compressed."""
    if target.likelihood is None or target.output is not None:
        return target
    likelihood = compressed(target.likelihood)
    return target if likelihood is None else target.replace(f=likelihood, args=())


def is_little_work(target: Target, positions: PyTree, transform: PyTree = None) -> bool:
    """Whether some thousand evaluations of the force take less time than optimising them would.

    Loops over entries are slow without optimisation, and matrix products are not. An f of the
    user's might loop over any of its data.
    """
    looped = target if target.likelihood is None else target.likelihood.observed
    entries = 2 * size(positions) + size(looped)
    return _LOOP_COST * entries + size((target, transform)) <= _LITTLE_WORK


def storing(target: Target, x: PyTree, store: Store | None) -> Target:
    """A prepared target whose draws record ``store`` of what they did."""
    if store is None:
        return target

    def stored(output: Callable[..., PyTree] | None, x: PyTree, *args: PyTree) -> PyTree:
        return store(x if output is None else output(x, *args))

    return target.replace(output=trace(Partial(stored, target.output), x, *target.args))
