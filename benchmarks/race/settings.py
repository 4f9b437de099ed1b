"""Who runs on which problem, and the settings that they may choose from on the first seed."""

from typing import Any

OURS, UNSMOOTHED = "phmc", "phmc_unsmoothed"
NUTS = ("numpyro_nuts", "blackjax_nuts")
GRADIENT_PEERS = (*NUTS, "blackjax_chees", "blackjax_mclmc", "blackjax_low_rank")
BIASED = ("sk_rock", "sk_rock_tuned")
SPECIALISTS = (*BIASED, "gibbs")
PEERS = (*GRADIENT_PEERS, *SPECIALISTS)
SAMPLERS = (OURS, UNSMOOTHED, *PEERS)

_DIMENSIONS = {"pima": 7, "checkerboard": 4096, "tv": 4096, "sparse": 512, "trend": 500}
_DIMENSIONS |= {"deblur": 128**2, "deblur-256": 256**2}
_ONLY_ON = {
    "blackjax_low_rank": ("sparse", "trend"),
    "gibbs": ("trend",),
    **dict.fromkeys(BIASED, ("deblur", "deblur-256")),
}
# Left out unless asked for. On deblur their warm-up alone takes minutes. Elsewhere they have lost
# to another peer by three times or more.
DROPPED = {
    "pima": ("blackjax_mclmc",),
    "checkerboard": ("blackjax_chees",),
    "tv": ("blackjax_chees", "blackjax_mclmc"),
    "trend": ("blackjax_mclmc", "blackjax_low_rank"),
    "deblur": GRADIENT_PEERS,
    "deblur-256": GRADIENT_PEERS,
}
ONE_SEED = ("deblur-256",)


def _specialist(sampler: str, counts: list[int]) -> list[dict[str, Any]]:
    if sampler == "gibbs":
        return [{"chains": count, "warmup": 1000, "length": 500} for count in counts]
    inner = [25] if sampler == "sk_rock" else [1, 2, 3]
    return [{"chains": counts[-1], "warmup": 200, "length": 25, "inner": each} for each in inner]


def candidates(sampler: str, problem: str, machine: dict[str, Any]) -> list[dict[str, Any]]:
    """On a CPU, vectorised chains pay on small problems only; on an accelerator, always."""
    if problem not in _ONLY_ON.get(sampler, [problem]):
        return []
    dimension, on_cpu = _DIMENSIONS[problem], machine["platform"] == "cpu"
    units = machine["cores"] if on_cpu else machine["devices"]
    # On trend the peers with gradients do not converge in the time allowed, even with few chains.
    small = ("pima", "sparse") if sampler in GRADIENT_PEERS else ("pima", "sparse", "trend")
    is_batched = problem in small or not on_cpu
    counts = [units, 32 * units] if is_batched else [units]
    if sampler in SPECIALISTS:
        return _specialist(sampler, counts)
    if sampler not in PEERS:
        smoothing = {"smoothing": 1e-12} if sampler == UNSMOOTHED else {}
        return [{"num_chains": count} | smoothing for count in (2 * units, *counts[1:])]
    # Stan's usual warm-up of 1000 iterations would only slow the peers' cold start.
    # The checkerboard's entries are all alike, so its mass is soon learned.
    shared = {
        "warmup": 200 if problem == "checkerboard" else 500,
        "length": 100 if dimension < 1000 else 25,
    }
    if sampler in NUTS:
        # A dense mass needs more warm-up draws than dimensions, and then costs more than it gains.
        return [shared | {"chains": n, "dense": dimension < 100} for n in counts]
    if sampler == "blackjax_low_rank":
        return [shared | {"chains": units, "rank": rank} for rank in (10, 40)]
    if sampler == "blackjax_mclmc":
        sweep = {"pima": (4, 16), "trend": (128, 512), "checkerboard": (32,)}.get(problem, (32, 96))
        return [shared | {"chains": counts[-1], "steps": steps} for steps in sweep]
    # ChEES learns from the spread between chains, so it needs several.
    chains = counts[-1] if is_batched else (2 if problem == "checkerboard" else 8) * units
    # Under an identity mass its chains do not converge on tv, and Pima is in raw units.
    masses = [False, True] if problem == "sparse" else [True]
    return [shared | {"chains": chains, "diagonal": diagonal} for diagonal in masses]
