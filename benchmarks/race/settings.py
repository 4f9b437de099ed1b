"""The settings that each sampler may choose from. The first seed tries them all."""

from typing import Any

OURS, UNSMOOTHED = "phmc", "phmc_unsmoothed"
NUTS = ("numpyro_nuts", "blackjax_nuts")
PEERS = (*NUTS, "blackjax_chees")
SAMPLERS = (OURS, UNSMOOTHED, *PEERS)
_DIMENSIONS = {"pima": 7, "checkerboard": 4096, "tv": 4096, "sparse": 512}


def candidates(sampler: str, problem: str, machine: dict[str, Any]) -> list[dict[str, Any]]:
    """On a CPU, vectorised chains pay on small problems only; on an accelerator, always."""
    dimension, on_cpu = _DIMENSIONS[problem], machine["platform"] == "cpu"
    units = machine["cores"] if on_cpu else machine["devices"]
    counts = [units, 32 * units] if dimension < 1000 or not on_cpu else [units]
    if sampler not in PEERS:
        smoothing = {"smoothing": 1e-12} if sampler == UNSMOOTHED else {}
        return [{"num_chains": count} | smoothing for count in sorted({2 * units, *counts})]
    # Stan's usual warm-up of 1000 iterations would only slow the peers' cold start.
    shared = {"warmup": 500, "length": 100 if dimension < 1000 else 25}
    if sampler in NUTS:
        # A dense mass needs more warm-up draws than dimensions, and then costs more than it gains.
        return [shared | {"chains": n, "dense": dimension < 100} for n in counts]
    # ChEES learns from the spread between chains, so it needs several.
    counts = [8 * units, *counts[1:]]
    # Under an identity mass its chains do not converge on tv, and Pima is in raw units.
    masses = [False, True] if 100 < dimension < 1000 else [True]
    return [shared | {"chains": n, "diagonal": diagonal} for n in counts for diagonal in masses]
