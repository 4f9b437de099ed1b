"""A JAX program as one list of operations on numbered slots, with its nested calls written out."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from phmc_jax._core.tracing import equations, nested

# A function with a derivative rule of its own is opened only if it is made of these, as ReLU is.
# The rule of any other, such as logaddexp, is there because the body alone would mislead.
_PIECEWISE_LINEAR = {"jit", "max", "min", "abs", "neg", "convert_element_type"}
_KNOWN_BY_NAME = ("logaddexp", "xlogy", "xlog1py")
# A norm and a smooth function, whose bodies use abs only to avoid overflow and cancellation.
_UNOPENED = ("hypot", "_betaln")
# A *switch* does one thing or another, by the sign of its argument. A *step* is one that jumps.
STEPS = ("gt", "ge", "lt", "le", "sign")
SWITCHES = (*STEPS, "abs", "max", "min")
_FLAT = ("stop_gradient", "floor", "ceil", "round", *STEPS)


class Branches(NamedTuple):
    """How to compute either branch of a value that depends on the sign of some r."""

    step: "Operation"  # the comparison that tests r
    # The operations that lead to the value, in order. A switch that flips at r = 0 maps to the sign
    # of its own argument where r > 0, and any other operation to zero.
    signs: "dict[Operation, int]"


@dataclasses.dataclass(eq=False)
class Operation:
    """One primitive, with the slots that it reads and writes."""

    name: str
    equation: Any
    inputs: list[int]
    outputs: list[int]
    body: "Graph | None" = None  # of a scan, or of a function with a derivative rule
    key: str | None = None  # only for a kink: a name that no other has
    branches: "Branches | None" = None  # only for a kink at which two branches meet

    @property
    def compared(self) -> list[int]:
        """For a switch: the slots [a, b] if it tests a > b, or [a] if it tests a > 0."""
        return self.inputs[::-1] if self.name in ("lt", "le") else self.inputs

    @property
    def scanned(self) -> tuple[int, int]:
        """For a scan, whose inputs are constants, carries and sequences: where the last two begin.

        Each version of JAX records that in another way, but the shapes tell it in all of them.
        """
        body = nested(self.equation)[0]

        def count_unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
            return sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))

        end = count_unstacked(self.equation.invars, body.in_avals)
        return end - count_unstacked(self.equation.outvars, body.out_avals), end


class Graph:
    """The operations of a closed jaxpr, in order. Slots 0, 1, … are its inputs."""

    def __init__(self, closed: Any) -> None:
        self._slots = itertools.count()
        self.operations: list[Operation] = []
        self.constants: dict[int, Any] = {}
        self.inputs = [next(self._slots) for _ in closed.in_avals]
        self.outputs = self._inline(closed, self.inputs)
        self.makers = {slot: each for each in self.operations for slot in each.outputs}

    def _constant(self, value: Any) -> int:
        self.constants[slot := next(self._slots)] = value
        return slot

    def _inline(self, closed: Any, inputs: list[int]) -> list[int]:
        def read(atom: Any) -> int:
            return self._constant(atom.val) if hasattr(atom, "val") else slots[atom]

        jaxpr = closed.jaxpr
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        slots.update(zip(jaxpr.constvars, map(self._constant, closed.consts), strict=True))
        for equation in jaxpr.eqns:
            outputs = self._add(equation, [read(atom) for atom in equation.invars])
            slots.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _add(self, equation: Any, inputs: list[int]) -> list[int]:
        name = equation.primitive.name
        if name == "clamp":
            clip = jax.make_jaxpr(lambda low, x, high: jax.lax.min(jax.lax.max(x, low), high))
            return self._inline(clip(*(atom.aval for atom in equation.invars)), inputs)
        body = None
        if name == "jit" and equation.params["name"] in _UNOPENED:
            name = equation.params["name"]
        elif name in ("jit", "scan", "custom_jvp_call", "custom_vjp_call"):
            body = nested(equation)[0]
            inside = (each.primitive.name for each in equations(body))
            is_simple = name == "custom_jvp_call" and _PIECEWISE_LINEAR.issuperset(inside)
            if name == "jit" or (is_simple and body.eqns):
                return self._inline(body, inputs)
            if name != "scan" and (own := body.jaxpr.debug_info.func_name) in _KNOWN_BY_NAME:
                name = own
        outputs = [next(self._slots) for _ in equation.outvars]
        self.operations.append(Operation(name, equation, inputs, outputs, body and Graph(body)))
        return outputs

    def live(self) -> set[int]:
        """The slots in which an output has a derivative. A test of the support is not one."""
        live = set(self.outputs)
        for each in reversed(self.operations):
            if each.name not in _FLAT and not live.isdisjoint(each.outputs):
                pairs = zip(each.inputs, each.equation.invars, strict=True)
                live.update(k for k, v in pairs if jax.dtypes.issubdtype(v.aval.dtype, np.inexact))
        return live

    def downstream(self, sources: set[int]) -> set[int]:
        """These slots, and all that follow them other than through ``stop_gradient``."""
        reached = set(sources)
        for each in self.operations:
            if each.name != "stop_gradient" and not reached.isdisjoint(each.inputs):
                reached.update(each.outputs)
        return reached
