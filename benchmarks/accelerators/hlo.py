"""Count kernels, waits and exchanges in the text of a compiled program."""

import re
from collections import Counter
from typing import NamedTuple

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_FREE |= {"partition-id", "after-all", "copy-start", "copy-done", "slice-start", "slice-done"}
_SHAPE = re.compile(r"[a-z]+\d*\[[\d,]*\]")
_EXCHANGES = ("all-gather", "all-reduce", "all-to-all", "collective-permute", "reduce-scatter")


class Instruction(NamedTuple):
    """One line."""

    opcode: str
    text: str

    def called(self, role: str) -> list[str]:
        """The computations that it names in this role."""
        found = re.search(rf"\b{role}=(\{{[^}}]*\}}|%[\w.\-]+)", self.text)
        return re.findall(r"%([\w.\-]+)", found[1]) if found else []

    @property
    def is_leapfrog(self) -> bool:
        """Whether it is the loop of a trajectory."""
        return self.opcode == "while" and bool(re.search(r'leapfrog\)*/while"', self.text))


class Program:
    """Its computations by name."""

    def __init__(self, text: str) -> None:
        self.bodies: dict[str, list[Instruction]] = {}
        for line in text.splitlines():
            if header := re.match(r"(?:ENTRY )?%([\w.\-]+) \(.*\{$", line):
                body = self.bodies[header[1]] = []
            elif found := re.match(r"\s+(?:ROOT )?%\S+ = .*?[\]})] ([a-z][\w\-]*)\(", line):
                body.append(Instruction(found[1], line))

    def _trips(self, loop: Instruction) -> int | None:
        if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', loop.text):
            return int(known[1])
        condition = self.bodies[loop.called("condition")[0]]
        limits = re.findall(r"s32\[\]\S* constant\((\d+)\)", "".join(i.text for i in condition))
        is_counter = sum(each.opcode not in _FREE for each in condition) == 1
        return int(limits[0]) if is_counter and len(limits) == 1 else None

    def tally(self, name: str) -> Counter:
        """Of one pass, apart from any trajectory. A loop of unknown length counts once."""
        found: Counter = Counter()
        for each in self.bodies[name]:
            if each.opcode in _FREE or each.is_leapfrog:
                continue
            if each.opcode == "while":
                trips, inner = self._trips(each), self.tally(each.called("body")[0])
                found.update({kind: count * (trips or 1) for kind, count in inner.items()})
                found["waits"] += trips is None
            elif each.opcode in ("conditional", "call"):
                roles = ("branch_computations", "true_computation", "false_computation", "to_apply")
                branches = [self.tally(name) for role in roles for name in each.called(role)]
                found.update(max(branches, key=lambda branch: branch["kernels"]))
                found["waits"] += each.opcode == "conditional"
            elif each.opcode.removesuffix("-start") in _EXCHANGES:
                found[each.opcode.removesuffix("-start")] += 1
            elif not each.opcode.endswith("-done"):
                found["kernels"] += 1
        return found

    def loops(self) -> tuple[str, str] | None:
        """The bodies of a leapfrog step and of a transition; None if there is no trajectory."""
        for name, body in self.bodies.items():
            for loop in filter(lambda each: each.is_leapfrog, body):
                return loop.called("body")[0], name
        return None

    def exchanges(self, name: str) -> list[str]:
        """Each kind of exchange in a computation, with the shape that it sends."""
        return [
            f"{kind} {_SHAPE.findall(each.text)[0]}"
            for each in self.bodies[name]
            if (kind := each.opcode.removesuffix("-start")) in _EXCHANGES
        ]
