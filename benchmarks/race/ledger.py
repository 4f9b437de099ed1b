"""Each run is written down as it ends, so that a race of hours can be taken up again."""

import json
import sys
import time
from pathlib import Path
from typing import Any

from benchmarks import common

Run = dict[str, Any]


class Ledger:
    """The runs of one race, as lines of JSON under a line that describes its conditions."""

    def __init__(self, path: Path, machine: dict[str, Any], limit: float, resume: bool) -> None:
        self.path, self.limit = path, limit
        conditions = machine | {"limit": limit}
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(conditions) + "\n")
        elif not resume:
            sys.exit(f"{path} holds a race. Go on with --resume, or choose another --output.")
        stored, *runs = map(json.loads, path.read_text().splitlines())
        if stored != conditions:
            sys.exit(f"{path} was measured with {stored}, not {conditions}. Use another --output.")
        self.runs: list[Run] = runs

    def of(self, problem: str) -> list[Run]:
        """The runs on one problem."""
        return [run for run in self.runs if run["problem"] == problem]

    def measure(self, **label: Any) -> None:
        """Make a run, unless it is already written down."""
        if any(label.items() <= run.items() for run in self.runs):
            return
        run = label | common.in_fresh_process(
            "benchmarks.race.entrant", "run", launched=time.time(), limit=self.limit, **label
        )
        self.runs.append(run)
        with self.path.open("a") as file:
            print(json.dumps(run), file=file)
        figures = {name: round(value, 3) for name, value in run.items() if type(value) is float}
        print(json.dumps(label | figures), file=sys.stderr, flush=True)
