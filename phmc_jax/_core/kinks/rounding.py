"""Run a function with its kinks rounded.

Near a kink at r = 0 every continuous function is ``smooth + k·|r|``. So each is rounded alike, by
adding k times the *gap* between a rounded |r| and the true one. For |r| and for a norm k is 1; for
max(a, b) and min(a, b) it is ±½, with r = a − b; and for a `where` it is half the jump in slope.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.kinks.graph import STEPS, Graph, Operation
from phmc_jax._core.kinks.reading import Kink, mark_kinks
from phmc_jax._core.tracing import Traced, bind
from phmc_jax._core.trees import Numeric, PyTree

# For each kink, by its key, the width over which each of its entries is rounded.
Widths: TypeAlias = dict[str, Any]
Gap: TypeAlias = Callable[[jax.Array, Numeric], jax.Array]
_SUSPECTS = {"abs", "max", "min", "clamp", "sqrt", *STEPS}


class Kinks:
    """The kinks of a `Traced` function. It holds no data, and is a part of that one's structure."""

    def __init__(self, graph: Graph, found: tuple[Kink, ...]) -> None:
        self.graph = graph
        self.found = found

    def __hash__(self) -> int:
        return hash(self.found)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Kinks) and other.found == self.found

    def __repr__(self) -> str:
        return f"Kinks{self.found}"


def with_kinks(function: Traced, x: PyTree, *args: PyTree) -> Traced:
    """The same ``function(x, *args)``, with its kinks in x if it has any that can be rounded."""
    if function.kinks is not None or _SUSPECTS.isdisjoint(function.program.outline):
        return function
    try:
        return _with_kinks(function, x, args)
    except Exception:  # programs change with JAX, and the function is right without any rounding
        return function


def _with_kinks(function: Traced, x: PyTree, args: tuple) -> Traced:
    closed = jax.make_jaxpr(lambda x, function, args: function(x, *args))(x, function, args)
    if closed.effects:  # a value may pass through a mutable reference, where none can follow it
        return function
    graph = Graph(closed)
    count = len(jax.tree.leaves(x))
    # The numbers that are written in the function are known even where its arguments are traced.
    known = dict(enumerate(function.constants, count + len(function.own)))
    with np.errstate(all="ignore"):
        found = tuple(mark_kinks(graph, known, set(range(count))))
    if not found:
        return function
    marked = function.replace(kinks=Kinks(graph, found))
    if function.program.has_custom_rules:
        # A derivative rule that closes over an array would keep today's in every later call.
        gradient = jax.grad(lambda x, f, args: jnp.sum(_run(f, x, args, {}, None)[0]))
        if jax.make_jaxpr(gradient)(x, marked, args).consts:
            return function
    return marked


def rounded(function: Traced, widths: Widths, gap: Gap, x: PyTree, *args: PyTree) -> jax.Array:
    """The value of the function, with each kink that has a width rounded by ``gap(r, width)``."""
    return _run(function, x, args, widths, gap)[0]


def finite(gradient: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """The gradient of a rounded function, with zeros where it is not finite.

    Rounding may carry a value out of a later operation's domain, as in log(1 − |x|), at points
    where the true function is finite. A force of NaN there would keep every chain away.
    """
    return lambda x: jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0), gradient(x))


def arguments(function: Traced, x: PyTree, *args: PyTree) -> Widths:
    """The argument r of each kink, whose entries are zero where they lie on it."""
    return _run(function, x, args, {}, None)[1]


def _run(
    function: Traced, x: PyTree, args: tuple, widths: Widths, gap: Gap | None
) -> tuple[jax.Array, Widths]:
    leaves = jax.tree.leaves((x, function, args))
    (value,), found = _run_graph(function.kinks.graph, leaves, widths, gap)
    return value, found


def _run_graph(
    graph: Graph, inputs: Sequence[Any], widths: Widths, gap: Any
) -> tuple[list[Any], Widths]:
    """The outputs of a graph, and the arguments of its kinks."""
    slots = graph.constants | dict(enumerate(inputs))
    found: Widths = {}
    for each in graph.operations:
        values = [slots[slot] for slot in each.inputs]
        if each.key is not None:
            value, r, factor = _met(each, slots) if each.branches else _parts(each, values)
            found[each.key] = r = jnp.broadcast_to(r, value.shape).astype(value.dtype)
            if each.key in widths:
                # Missing data that f masks later must put no NaN into the gradient.
                r = jnp.where(jnp.isnan(r), jnp.inf, r)
                value += factor * gap(r, jnp.asarray(widths[each.key], r.dtype))
            outputs = [value]
        elif keys := _keys_within(each):
            own = {key: widths[key] for key in keys if key in widths}
            outputs, inner = _run_scan(each, values, own, gap)
            found |= inner
        else:
            outputs = list(bind(each.equation, values))
        slots.update(zip(each.outputs, outputs, strict=True))
    return [slots[slot] for slot in graph.outputs], found


def _keys_within(operation: Operation) -> list[str]:
    inside = operation.body.operations if operation.body else []
    return [key for each in inside for key in ([each.key] if each.key else _keys_within(each))]


def _run_scan(
    scan: Operation, values: list[Any], widths: Widths, gap: Any
) -> tuple[list[Any], Widths]:
    """A scan whose body has kinks. Each turn has its own widths, unless one serves all."""
    start, end = scan.scanned
    options = {name: scan.equation.params[name] for name in ("length", "reverse", "unroll")}
    stacked = {key: width for key, width in widths.items() if np.ndim(width)}

    def turn(carry: list[Any], sliced: tuple[list[Any], Widths]) -> tuple[Any, Any]:
        inputs = [*values[:start], *carry, *sliced[0]]
        outputs, found = _run_graph(scan.body, inputs, widths | sliced[1], gap)  # type: ignore[arg-type]
        return outputs[: end - start], (outputs[end - start :], found)

    carry, (rest, found) = jax.lax.scan(turn, values[start:end], (values[end:], stacked), **options)
    return [*carry, *rest], found


def _parts(kink: Operation, values: list[Any]) -> tuple[jax.Array, Any, Any]:
    """The exact value of a kink, its argument r, and the factor k of |r| in it.

    On the kink itself the value's derivative is the mean of those on its two sides, and not NaN.
    """
    first = jnp.asarray(values[0])
    if kink.name == "abs" and not jnp.iscomplexobj(first):
        return jnp.where(first == 0, 0, jnp.abs(first)), first, 1
    if kink.name in ("abs", "sqrt", "hypot"):
        squares = functools.reduce(jnp.add, [jnp.real(v * jnp.conj(v)) for v in values])
        squares = first if kink.name == "sqrt" else squares
        norm = jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))
        return norm, norm, 1
    (value,) = bind(kink.equation, values)
    return value, values[0] - values[1], 0.5 if kink.name == "max" else -0.5


def _met(kink: Operation, slots: dict[int, Any]) -> tuple[jax.Array, Any, Any]:
    """`_parts`, where two branches meet. Their difference over r is the jump in slope."""
    step, signs = kink.branches  # type: ignore[misc]

    def branch(side: int) -> jax.Array:
        own = collections.ChainMap({}, slots)
        for each, sign in signs.items():
            values = [jax.lax.stop_gradient(own[slot]) for slot in each.inputs]
            (value,) = bind(each.equation, values)
            own[each.outputs[0]] = _forced(each, values, value, sign * side) if sign else value
        return own[kink.outputs[0]]

    first, *second = (slots[slot] for slot in step.compared)
    r = first - sum(second)
    jump = (branch(1) - branch(-1)) / jax.lax.stop_gradient(r)
    (value,) = bind(kink.equation, [slots[slot] for slot in kink.inputs])
    return value, r, jnp.where(jnp.isfinite(jump), jump / 2, 0).astype(value.dtype)


def _forced(switch: Operation, inputs: list[Any], value: jax.Array, sign: int) -> jax.Array:
    """What a switch would give if its argument had this sign."""
    if switch.name in STEPS:
        return jnp.full_like(value, sign if switch.name == "sign" else sign > 0)
    if switch.name == "abs":
        return sign * inputs[0]
    return jnp.full_like(value, inputs[(sign > 0) != (switch.name == "max")])
