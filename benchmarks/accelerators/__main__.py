"""Compile warm-up and sampling with a real GPU or TPU compiler. Nothing runs on either."""

import itertools
import sys
from unittest import mock

import jax

from benchmarks import common
from benchmarks.accelerators.cards import CARDS, Card
from benchmarks.accelerators.cases import CASES, LARGE
from benchmarks.accelerators.programs import measure, measure_large

_COSTS = ("bytes, step / force", "operations, step / force", "bound on gradients a second")


def _shown(row: dict) -> dict:
    print(row, file=sys.stderr, flush=True)
    return row


def _on_slices(names: list[str]) -> list[dict]:
    """A row for each slice. A problem that does not fit the smaller one is named instead."""
    rows = []
    for name, chips in itertools.product(names, (4, 16)):
        try:
            rows.append(_shown(measure_large(name, chips, 4)))
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error) or chips == 16:
                raise
            print(f"{name} DOES NOT FIT {chips} chips: {error}", file=sys.stderr)
    return rows


def _tables(card: Card, cases: list[str], chains: int) -> dict[str, list[dict]]:
    rows = [_shown(measure(name, card, chains)) for name in cases if name in CASES]
    costs = [
        {"case": row["case"]} | {title: row.pop(title) for title in _COSTS}
        for row in rows
        if _COSTS[0] in row
    ]
    large = [name for name in cases if name in LARGE and card.platform == "tpu"]
    return {
        f"Compiled for one {card.name}, with {chains} chains": rows,
        f"From those counts and the {card.name}'s published rates: a bound": costs,
        "Compiled for a slice, with 4 chains": _on_slices(large),
    }


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--platform", choices=["cuda", "tpu"], required=True)
    parser.add_argument("--cards", nargs="+", choices=CARDS, default=CARDS, help="of that platform")
    parser.add_argument("--cases", nargs="+", choices=[*CASES, *LARGE], default=[*CASES, *LARGE])
    parser.add_argument("--chains", type=int, default=64)
    options = parser.parse_args()
    jax.config.update("jax_platforms", "cpu")

    tables = {}
    # This process has no accelerator, so the package is told that it has.
    with mock.patch("phmc_jax._core.platforms.is_for_cpu", lambda: False):
        for card in (CARDS[name] for name in options.cards):
            if card.platform == options.platform:
                tables |= _tables(card, options.cases, options.chains)
    filled = {title: table for title, table in tables.items() if table}
    common.report(options.output / f"accelerators-{options.platform}", filled)


if __name__ == "__main__":
    main()
