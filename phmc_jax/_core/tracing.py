"""Turn a user's function into what it computes, and the data that it closes over.

A function object says nothing of either: it may read a global that has changed since, or be a new
closure over old code. So every entry point traces it afresh, and compiles by the `Program`.
"""

import zlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from phmc_jax._core.platforms import full_precision
from phmc_jax._core.trees import Array, Node, PyTree, as_pytree, shapes_of, static

# Their rules are Python closures, made anew by each trace. The body alone fixes their value.
_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")


def bind(equation: core.JaxprEqn, inputs: Sequence[Any]) -> Sequence[Any]:
    """Apply the operation of an equation to these inputs."""
    primitive = equation.primitive
    with equation.ctx.manager:
        answer = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return answer if primitive.multiple_results else [answer]


def equations(jaxpr: Any) -> Iterator[core.JaxprEqn]:
    """Every equation of a traced program, the nested ones too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in nested(equation):
            yield from equations(inner)


def nested(equation: core.JaxprEqn) -> list[Any]:
    """The programs that an equation calls."""
    return [value for value in jax.tree.leaves(equation.params) if hasattr(value, "eqns")]


def _holds_arrays(equation: core.JaxprEqn) -> bool:
    return any(
        getattr(inner, "consts", ()) or any(map(_holds_arrays, inner.eqns))
        for inner in nested(equation)
    )


class _Same:
    """Equal only for the very same object, which it keeps alive."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def _describe(value: Any) -> Hashable:
    """A key that is equal for equal code, and for equal numbers inside that code."""
    if hasattr(value, "eqns"):
        return _describe_jaxpr(value)
    if isinstance(value, tuple | list):
        return tuple(map(_describe, value))
    if isinstance(value, jax.core.Tracer):
        return _Same(value)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return _describe(jax.random.key_data(value))
    if isinstance(value, float) or (hasattr(value, "__array__") and not isinstance(value, type)):
        array = np.asarray(value)
        return array.shape, array.dtype, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return value


def _describe_operation(equation: core.JaxprEqn) -> Hashable:
    name = equation.primitive.name
    params = {"body": nested(equation)} if name in _CUSTOM_RULES else equation.params
    return name, tuple((key, _describe(value)) for key, value in params.items())


def _describe_jaxpr(closed: Any) -> Hashable:
    jaxpr = getattr(closed, "jaxpr", closed)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    defined = [*inputs, *(output for equation in jaxpr.eqns for output in equation.outvars)]
    numbers = {variable: number for number, variable in enumerate(defined)}

    def names(atoms: Sequence[Any]) -> Hashable:
        return tuple(_describe(a.val) if isinstance(a, core.Literal) else numbers[a] for a in atoms)

    return (
        _describe(getattr(closed, "consts", ())),
        tuple(variable.aval for variable in inputs),
        tuple((_describe_operation(equation), names(equation.invars)) for equation in jaxpr.eqns),
        names(jaxpr.outvars),
    )


class _Operation(NamedTuple):
    equation: core.JaxprEqn
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


class Program:
    """Straight-line code over numbered slots. Two programs are equal if they compute the same.

    Closed-over arrays and floating-point numbers are left out, and added to ``constants``. With
    ``is_flat`` every nested call is replaced by its body, which drops its custom derivative.
    """

    def __init__(
        self, closed: Any, result: Any, constants: list[Array], is_flat: bool = False
    ) -> None:
        self._inlined = ("jit", *_CUSTOM_RULES) if is_flat else ()
        self._operations: list[_Operation] = []
        self._references: list[int] = []
        self._literals: dict[int, Any] = {}
        self._num_slots = len(closed.in_avals)
        self._inputs = list(range(self._num_slots))
        self._outputs = self._inline(closed, list(self._inputs), constants)
        self.result: Any = jax.tree.structure(result)
        self.outline = tuple(equation.primitive.name for equation in equations(closed.jaxpr))
        self._key = (
            self.result,
            tuple((aval.shape, aval.dtype) for aval in closed.in_avals),
            tuple((_describe_operation(each.equation), each.inputs) for each in self._operations),
            tuple((slot, _describe(value)) for slot, value in self._literals.items()),
            tuple(self._outputs),
        )
        self._hash = hash(self._key)

    def _new_slot(self) -> int:
        self._num_slots += 1
        return self._num_slots - 1

    def _inline(self, closed: Any, inputs: list[int], constants: list[Array]) -> list[int]:
        def hoist(value: Any, aval: Any) -> int:
            self._inputs.append(self._new_slot())
            if isinstance(value, jax.Ref):  # each call gets a fresh one, which holds today's value
                self._references.append(self._inputs[-1])
                value = value[...]
            constants.append(value if isinstance(value, jax.Array) else np.array(value, aval.dtype))
            return self._inputs[-1]

        def read(atom: Any, is_exponent: bool = False) -> int:
            if not hasattr(atom, "val"):
                return slots[atom]
            # An index may fix a shape, and a known exponent saves a slow power.
            if atom.aval.shape or (atom.aval.dtype.kind == "f" and not is_exponent):
                return hoist(atom.val, atom.aval)
            self._literals[slot := self._new_slot()] = atom.val
            return slot

        jaxpr = closed.jaxpr
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
            slots[variable] = hoist(value, variable.aval)
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            inputs = [read(a, name == "pow" and k == 1) for k, a in enumerate(equation.invars)]
            if name in self._inlined or (name == "jit" and _holds_arrays(equation)):
                outputs = self._inline(nested(equation)[0], inputs, constants)
            else:
                outputs = [self._new_slot() for _ in equation.outvars]
                self._operations.append(_Operation(equation, tuple(inputs), tuple(outputs)))
            slots.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    @property
    def has_custom_rules(self) -> bool:
        """Whether an equal program may yet have another derivative."""
        return any(name in _CUSTOM_RULES for name in self.outline)

    @property
    def has_forward_mode(self) -> bool:
        """Whether the function is sure to have a derivative in forward mode."""
        return not any(name == "custom_vjp_call" or "callback" in name for name in self.outline)

    def __call__(self, *leaves: Any, apply: Callable[..., Sequence[Any]] = bind) -> PyTree:
        """Run it. Another ``apply`` in place of `bind` can follow what each operation does."""
        slots = self._literals | dict(zip(self._inputs, leaves, strict=True))
        slots |= {slot: jax.new_ref(jax.numpy.asarray(slots[slot])) for slot in self._references}
        for equation, inputs, outputs in self._operations:
            slots.update(zip(outputs, apply(equation, [slots[k] for k in inputs]), strict=True))
        return self.result.unflatten(slots[slot] for slot in self._outputs)

    def __repr__(self) -> str:
        """Equal programs print alike, and others all but surely do not."""

        def text(key: Any) -> str:
            if isinstance(key, tuple):
                return f"({','.join(map(text, key))})"
            # A callback to the host is a new object in each trace.
            return "" if callable(key) or isinstance(key, _Same) else repr(key)

        return f"Program({zlib.crc32(text(self._key).encode()):08x})"

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and (self._hash, self._key) == (other._hash, other._key)


class Traced(Node):
    """A function of arguments with fixed shapes: its program is structure, and the rest is data."""

    program: Program = static()
    own: list[Array]  # the arguments of a ``Partial``
    constants: list[Array]
    pinned: Hashable = static(default=None)
    kinks: Any = static(default=None)  # what `kinks.rounding.with_kinks` found in it

    def __call__(self, *args: PyTree) -> PyTree:
        return self.program(*self.own, *jax.tree.leaves(args), *self.constants)


def _jaxpr_of(function: Callable[..., PyTree], *args: PyTree) -> tuple[Any, PyTree]:
    # A new lambda, because JAX remembers the trace of a function object that it has met.
    tracer = jax.make_jaxpr(lambda function, args: function(*args), return_shape=True)
    with full_precision():
        return tracer(function, args)


def trace(function: Callable[..., PyTree], *args: PyTree) -> Traced:
    """Trace a callable pytree on arguments of these shapes, with products at full precision."""
    if isinstance(function, Traced):
        return function
    constants: list[Array] = []
    program = Program(*_jaxpr_of(function, *args), constants)
    return Traced(program, jax.tree.leaves(function), constants)


def interpret(
    function: Callable[[PyTree], PyTree], x: PyTree, apply: Callable, *leaves: Any
) -> Any:
    """Trace a function at x, and run it on ``leaves`` with ``apply`` in place of `bind`."""
    constants: list[Array] = []
    program = Program(*_jaxpr_of(as_pytree(function), x), constants, is_flat=True)
    return program(*leaves, *constants, apply=apply)


def trace_linear(function: Callable[[PyTree], PyTree], x: PyTree) -> Traced:
    """Like `trace`, where the adjoint is used too, and may come from a rule of the user's."""
    traced = trace(function, x)
    if traced is function or not traced.program.has_custom_rules:
        return traced

    def round_trip(function: Callable[[PyTree], PyTree], x: PyTree) -> PyTree:
        image, adjoint = jax.vjp(function, x)
        return adjoint(image)

    closed, _ = _jaxpr_of(jax.tree_util.Partial(round_trip, function), shapes_of(x))
    return traced.replace(pinned=_describe(closed))
