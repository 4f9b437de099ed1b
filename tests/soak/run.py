"""Try random problems against their exact truth for as long as it is given. `make soak` runs it."""

import argparse
import collections
import itertools
import sys
import time

import jax

from tests.soak import imaging_pieces, own_pieces, statistical_pieces
from tests.soak.cases import Case
from tests.soak.equalities import judge_equalities
from tests.soak.formulas import judge_formula
from tests.soak.tables import disagreeing_forms
from tests.soak.trials import judge, judge_piece

PIECES = statistical_pieces.PIECES + imaging_pieces.PIECES + own_pieces.PIECES


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=60)
    parser.add_argument("--first", type=int, default=int(time.time()), help="the first case's seed")
    options, counts = parser.parse_args(), collections.Counter()
    deadline = time.monotonic() + 60 * options.minutes
    for seed in itertools.count(options.first):
        case = Case.of(seed)
        verdict, detail = judge(case, jax.random.key(seed))
        print(f"{verdict}: {case}\n    {detail[:200]}", flush=True)
        counts[verdict] += 1
        build = PIECES[seed % len(PIECES)]
        is_jitted = bool(seed // len(PIECES) % 2)
        verdict, detail = judge_piece(build, seed, is_jitted)
        print(f"{verdict}: {build.__name__}, {seed=}, {is_jitted=}\n    {detail[:200]}", flush=True)
        counts[verdict] += 1
        for each in range(3 * seed, 3 * seed + 3):
            verdict, detail = judge_formula(each)
            print(f"{verdict}: the formula of seed {each}\n    {detail[:300]}", flush=True)
            counts[verdict] += 1
        if seed % 2 == 0:
            verdict, detail = judge_equalities(seed)
            print(f"{verdict}: equalities, {seed=}\n    {detail[:200]}", flush=True)
            counts[verdict] += 1
        if seed % 4 == 0:
            forms = disagreeing_forms(seed)
            counts["tables that disagree" if forms else "tables that agree"] += 1
            print(*(f"disagrees: the table of seed {seed} as {name}\n" for name in forms), end="")
        jax.clear_caches()  # each program holds memory maps, of which a process may have few
        if time.monotonic() > deadline:
            break
    print(dict(counts))
    sys.exit(bool(counts["disagrees"] + counts["tables that disagree"]))


if __name__ == "__main__":
    main()
