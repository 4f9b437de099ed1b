"""Tell a true kink from a smooth function that is written with `abs` or `maximum`.

``max(x, 0) + log1p(exp(−|x|))`` is smooth, and so are ``max(x, 0)²`` and the Huber loss. To see
that, we follow one entry through the entrywise operations around the suspect, in NumPy. We find
where its argument is zero, and look for a change of slope there. Every array is replaced by one
arbitrary number, so this needs no data and no compilation, and works inside ``jit``.
"""

import math
import zlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from phmc_jax._core.inputs import is_concrete
from phmc_jax._core.kinks.graph import SWITCHES, Branches, Graph, Operation

# These leave an entry as it is.
COPIES = ("convert_element_type", "copy", "copy_p", "name", "reshape", "squeeze")
_ALIKE = "abs add cos exp expm1 hypot log log1p logaddexp sign sin sqrt square tanh"
_RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys((*COPIES, "broadcast_in_dim"), np.positive),
    **{name: getattr(np, name) for name in _ALIKE.split()},
    **{"sub": np.subtract, "mul": np.multiply, "div": np.divide, "pow": np.power},
    **{"neg": np.negative, "max": np.maximum, "min": np.minimum, "integer_pow": np.power},
    **{"gt": np.greater, "ge": np.greater_equal, "lt": np.less, "le": np.less_equal},
    **{"erf": np.vectorize(math.erf), "erfc": np.vectorize(math.erfc)},
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "xlogy": lambda x, y: x * np.log(y),
    "xlog1py": lambda x, y: x * np.log1p(y),
    "select_n": lambda which, no, yes: np.where(which, yes, no),
    "reduce_sum": lambda entry: entry + 1,  # the other entries add something
}
_LARGEST_READ = 2**20
# An entry is followed this many operations back and on, so that an unrolled loop takes linear time.
_HORIZON = 64
_DECADES = np.logspace(-9, 9, 37)
_GRID = np.concatenate([-_DECADES[::-1], _DECADES])


class Shadow:
    """A graph in which every slot holds one number.

    ``known`` has the values of some inputs, and ``varying`` the slots that depend on the position.
    """

    def __init__(self, graph: Graph, known: dict[int, Any], varying: set[int]) -> None:
        self.graph = graph
        self.varying = varying
        self.numbers = {
            k: _summary(v) for k, v in (graph.constants | known).items() if _is_known(v)
        }
        self.followed = {each: None for each in graph.operations if self._can_follow(each)}
        # The slots whose values go on to where we cannot follow them.
        others = (each for each in graph.operations if each not in self.followed)
        self.exits = {*graph.outputs, *(slot for each in others for slot in each.inputs)}
        self.last_readers = {slot: each for each in graph.operations for slot in each.inputs}
        self.places = {each: index for index, each in enumerate(graph.operations)}
        self.live = graph.live()
        self.numbers |= self._values(list(self.followed), {})

    def _can_follow(self, operation: Operation) -> bool:
        if operation.name == "select_n":
            # The value of any other test, such as a mask or is_finite, is not known.
            test = self.graph.makers.get(operation.inputs[0])
            return len(operation.inputs) == 3 and test is not None and test.name in SWITCHES
        if (
            operation.name in ("broadcast_in_dim", "reshape")
            and operation.inputs[0] in self.varying
        ):
            # In x[:, None] − x[None, :] the two operands are different entries.
            return operation.equation.invars[0].aval.size == 1
        is_real = all(
            getattr(v.aval.dtype, "kind", "?") in "fiub" for v in operation.equation.invars
        )
        return operation.name in _RULES and is_real

    def _number(self, slot: int) -> float:
        """Its value. One that is unknown gets an arbitrary number."""
        return self.numbers.get(slot, _arbitrary(slot))

    def _values(self, operations: list[Operation], given: dict[int, Any]) -> dict[int, Any]:
        values = dict(given)
        for each in operations:
            inputs = [values.get(slot, self._number(slot)) for slot in each.inputs]
            if each.name == "mul":  # a weight of zero hides no kink, so that tunings carry over
                pairs = zip(each.inputs, inputs, strict=True)
                inputs = [v if k in self.varying or np.any(v) else _arbitrary(k) for k, v in pairs]
            inputs += [each.equation.params["y"]] if each.name == "integer_pow" else []
            values[each.outputs[0]] = np.asarray(_RULES[each.name](*inputs), float)
        return values

    def _near(self, operation: Operation) -> list[Operation]:
        """The operations that we can follow within the horizon of this one, in order."""
        place = self.places[operation]
        near = self.graph.operations[max(place - _HORIZON, 0) : place + _HORIZON + 1]
        return [each for each in near if each in self.followed]

    def _path(self, source: int, among: list[Operation]) -> list[Operation]:
        """Those of these operations that depend on this slot."""
        reached, path = {source}, []
        for each in among:
            if not reached.isdisjoint(each.inputs):
                reached.update(each.outputs)
                path.append(each)
        return path

    def _sources(
        self, slots: list[int], among: list[Operation]
    ) -> tuple[list[int], list[Operation]]:
        """The varying slots of which these are entrywise functions, and the operations between."""
        entrywise = {each for each in among if each.name != "reduce_sum"}
        sources, between, pending = [], set(), list(slots)
        while pending:
            slot = pending.pop()
            maker = self.graph.makers.get(slot)
            if slot not in self.varying or maker in between:
                continue
            if maker is not None and maker in entrywise:
                between.add(maker)
                pending += maker.inputs
            elif slot not in sources:
                sources.append(slot)
        return sources, [each for each in among if each in between]

    def _argument(self, slots: list[int], values: dict[int, Any]) -> Any:
        """The difference of two slots, or the value of one."""
        first, *second = (values.get(slot, self._number(slot)) for slot in slots)
        return first - sum(second)

    def _crossing(self, slots: list[int], among: list[Operation]) -> tuple[int, float] | None:
        """A source, and a value of it at which the `_argument` of these slots changes sign."""
        sources, between = self._sources(slots, among)
        for source in sources:
            path = self._path(source, between)
            grid = _GRID
            for _ in range(9):  # each round divides the interval by 128
                values = self._values(path, {source: grid})
                signs = np.sign(self._argument(slots, values) + 0 * grid)
                kept = np.flatnonzero(abs(signs) == 1)
                if not len(changes := np.flatnonzero(np.diff(signs[kept]))):
                    break
                low, high = grid[kept[changes[-1] :][:2]]
                grid = np.linspace(low, high, 129)
            else:
                return source, float(grid[64])
        return None

    def around(self, switch: Operation, is_norm: bool = False) -> dict[int, np.ndarray]:
        """The slots' values at five evenly spaced points, in the middle of which a switch flips.

        It is empty if the switch never flips. For a norm the middle is where its value is zero.
        """
        near = self._near(switch)
        crossing = (switch.outputs[0], 0.0) if is_norm else self._crossing(switch.compared, near)
        if crossing is None:
            return {}
        source, root = crossing
        points = root + 1e-5 * max(1, abs(root)) * np.arange(-2, 3)
        return self._values(self._path(source, near), {source: abs(points) if is_norm else points})

    def bends(self, operation: Operation, values: dict[int, np.ndarray]) -> bool:
        """Whether these values have a kink at this operation, which nothing after it undoes."""

        def is_kinked(slot: int) -> bool:
            return slot in self.live and slot in values and _has_kink(values[slot])

        def is_last(slot: int) -> bool:
            """Whether it goes on to where we cannot follow it, or beyond the horizon."""
            return slot in self.exits or self.last_readers[slot].outputs[0] not in values

        (first,) = operation.outputs
        if not is_kinked(first):
            return False
        after = [first, *(each.outputs[0] for each in self._path(first, self._near(operation)))]
        return any(slot in self.live and is_last(slot) and is_kinked(slot) for slot in after)

    def branches(self, operation: Operation, step: Operation, values: dict[int, Any]) -> Branches:
        """The `Branches` that meet in an operation, given the values `around` its step."""

        def turn(switch: Operation) -> int:
            signs = np.sign(self._argument(switch.compared, values) + np.zeros(5))
            return int(signs[-1]) if signs[0] * signs[-1] == -1 else 0

        signs: dict[Operation, int] = {}
        for each in self._sources(operation.outputs, self._near(operation))[1]:
            sign = turn(each) * turn(step) if each.name in SWITCHES else 0
            if sign or any(self.graph.makers.get(slot) in signs for slot in each.inputs):
                signs[each] = sign
        return Branches(step, signs)


def is_continuous(values: np.ndarray) -> bool:
    """Whether values at −2h, −h, 0, h and 2h tend to the one in the middle, from both sides."""
    near, far = abs(values[[1, 3]] - values[2]), abs(values[[0, 4]] - values[2])
    # Constants that were rounded to float32 leave a gap between branches that are meant to meet.
    return bool(np.all(near <= 0.75 * far + 1e-6 * abs(values[2])))


def _arbitrary(seed: int) -> float:
    """A number between 0.3 and 0.9, in the domain of most functions."""
    return 0.3 + 0.6 * (0.618034 * (seed + 1) % 1)


def _is_known(value: Any) -> bool:
    is_real = getattr(jax.typeof(value).dtype, "kind", "?") in "fiub"
    return is_real and is_concrete(value) and np.size(value) <= _LARGEST_READ


def _summary(constant: Any) -> float:
    """A number itself. An array gets an arbitrary one, which its copies in other types share."""
    array = np.asarray(constant, np.float32 if np.ndim(constant) else float)
    return _arbitrary(zlib.crc32(array.tobytes())) if array.ndim else float(array)


def _has_kink(values: np.ndarray) -> bool:
    """Whether values at −2h, −h, 0, h and 2h show one.

    A jump J of the slope and a curvature c make the second difference D(h) = J·h + c·h².
    """
    near = values[1] + values[3] - 2 * values[2]
    far = values[0] + values[4] - 2 * values[2]
    return bool(abs(4 * near - far) > 1e-3 * abs(far) + 1e-12 * (1 + abs(values[2])))
