"""The warnings that the draws alone can give, whichever entry point made them."""

from typing import Any

import jax
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.inputs import warn
from phmc_jax._core.shards import on_host
from phmc_jax._core.trees import Numeric, PyTree, named_leaves, pick, shapes_of, size
from phmc_jax.diagnostics import convergence
from phmc_jax.diagnostics.between_chains import MAX_NESTED_RHAT, drifts
from phmc_jax.diagnostics.screening import MIN_ESS, Evidence, Screen, entry_name, screen

# Shorter chains are too short to judge one by one.
FEWEST_DRAWS = 10
# The median of fewer chains is no standard to judge one of them by.
_FEWEST_FOR_OUTLIERS = 8
_MOST_LISTED = 16
# The central 99% of the draws spans this many interquartile ranges under Student's t with 1.5
# degrees of freedom. It is 7 for a Laplace variable, and 64 for a Cauchy one.
_HEAVY_TAILS = 20
_ENTRIES_FOR_TAILS = 128
# A funnel shows as a fall of the acceptance rate, by this factor, in this share of the draws.
_COLLAPSE = 0.25
_EXTREME_SHARE = 0.005
_FEWEST_EXTREME = 30
DRAW_MORE = f"Pass min_ess={4 * MIN_ESS} with a larger num_draws, to draw until there is enough"
DIVERGED = (
    "had a divergent trajectory: the energy blew up or was NaN, and the proposal was rejected. "
    "Regions that cause this may be under-explored. If f is NaN beyond a bound, state it with "
    "penalties.Box."
)
_CAREFUL = 0.9  # an acceptance rate above which smaller steps are no remedy
# Divergences gather in an entry if its mean over them is this many standard errors from its mean
# over all draws.
_GATHERED = 3
_MOST_NAMED = 3


def smaller_steps(acceptance: Numeric) -> str:
    """The remedy for a narrow region, given the acceptance rate that was asked for or reached."""
    if acceptance < _CAREFUL:
        return "Pass target_acceptance=0.95 in place of any step_size, or reparametrise."
    return (
        "The steps are small already, so reparametrise: write a hierarchy in its non-centred form, "
        "and sample the logarithm of a scale."
    )


def _where_divergent(evidence: Evidence) -> str:
    """A sentence on the entries whose values set the divergent transitions apart from the rest."""
    is_divergent = evidence.stats["diverging"]
    if is_divergent.all() or not size((evidence.draws, evidence.weights)):
        return ""
    some = np.s_[:, :: max(is_divergent.shape[1] // 100, 1)]  # enough for a standard deviation
    means, sds, seen = evidence.collect(
        lambda x: (x.mean((0, 1), float), x[some].std((0, 1)), x[is_divergent].mean(0, float)),
        lambda _: np.full((3, size(evidence.layout)), np.nan),
    )
    shifts = (seen - means) / np.where(sds > 0, sds, np.inf)
    # The largest of many entries stands out by chance, by about √(2 log n) standard errors.
    by_chance = np.sqrt(2 * np.log(max(np.isfinite(shifts).sum(), 1)))
    limit = max(_GATHERED, by_chance + 1) / np.sqrt(is_divergent.sum())
    places = [
        f"{evidence.entry_name(int(k))} is "
        f"{'high' if shifts[k] > 0 else 'low'}, around {seen[k]:.3g}"
        for k in np.argsort(-np.abs(shifts))[:_MOST_NAMED]
    ]
    if count := np.sum(np.abs(shifts) > limit):
        return f" They occur where {'; and where '.join(places[:count])}."
    return f" No entry surely sets them apart; the likeliest sign is that {places[0]}."


def _listed(chains: np.ndarray) -> str:
    more = f" and {chains.size - _MOST_LISTED} more" if chains.size > _MOST_LISTED else ""
    return f"Chains {chains[:_MOST_LISTED].tolist()}{more}"


def warn_of_stuck_chains(acceptance: np.ndarray, num_draws: int) -> bool:
    """Warn of chains whose mean acceptance rate is near zero. Returns whether it did."""
    stuck = np.flatnonzero(acceptance < 0.01)
    if num_draws < FEWEST_DRAWS or stuck.size <= convergence.still_by_chance(
        len(acceptance), num_draws
    ):
        return False
    warn(
        f"{_listed(stuck)} are stuck: they rejected nearly every proposal, so their draws do not "
        "represent the target. Leave the step size and the smoothing to warm-up, lengthen it, or "
        "start elsewhere."
    )
    return True


def check_transitions(evidence: Evidence, target_acceptance: Numeric | None = None) -> bool:
    """Warn of divergences and of stuck chains. Returns whether the chains moved."""
    stats = evidence.stats
    if divergent := int(stats["diverging"].sum()):
        remedy = smaller_steps(target_acceptance or stats["acceptance_rate"].mean())
        where = _where_divergent(evidence)
        warn(f"{divergent} of {stats['lp'].size} draws {DIVERGED}{where} {remedy}")
    return not warn_of_stuck_chains(stats["acceptance_rate"].mean(1), stats["lp"].shape[1])


def _check_screen(evidence: Evidence, found: Screen) -> None:
    """Warn of the worst R-hat, the lowest ESS and the lowest tail ESS."""
    rhat, ess, tail = found
    name = evidence.entry_name
    if (rhat > evidence.max_rhat).any():
        warn(
            f"R-hat is {np.nanmax(rhat):.3f} for {name(int(np.nanargmax(rhat)))}, above "
            f"{evidence.max_rhat:.3g}: the chains disagree. Raise num_warmup and num_draws; if it "
            "stays high, the target may have several modes or be improper."
        )
    if (ess < MIN_ESS).any():
        warn(
            f"The effective sample size (ESS) is only {np.nanmin(ess):.0f} for "
            f"{name(int(np.nanargmin(ess)))}, below {MIN_ESS}, so its summaries are unreliable. "
            f"{DRAW_MORE}; a larger thin saves memory."
        )
    if ((tail < MIN_ESS) & ((tail < ess) | (ess >= MIN_ESS))).any():
        warn(
            f"The tail ESS is only {np.nanmin(tail):.0f} for {name(int(np.nanargmin(tail)))}, "
            f"below {MIN_ESS}: the chains seldom visit its tails, so its intervals are unreliable. "
            f"{DRAW_MORE}. If the tails are heavy, sample a transform with lighter ones."
        )


def _check_outliers(evidence: Evidence) -> None:
    """Warn of a few chains that sit apart from many others, since they hardly move R-hat."""
    is_far = evidence.moments.outlying()
    if (chains := np.flatnonzero(is_far.any(1))).size:
        warn(
            f"{_listed(chains)} are outlying: they keep far from the others in "
            f"{evidence.entry_name(int(is_far.sum(0).argmax()))}. They may have found another "
            "mode, which may hold most of the mass, since the share of chains in a mode says "
            "nothing of its probability. Compare their lp with the others', or lengthen warm-up."
        )


def _check_superchains(evidence: Evidence, num_superchains: int) -> None:
    remembers = evidence.moments.remember_starts(num_superchains)
    if remembers.any():
        rhat = np.where(remembers, evidence.moments.nested_rhat(num_superchains), 0)
        warn(
            f"Nested R-hat is {rhat.max():.3f} for {evidence.entry_name(int(rhat.argmax()))}, "
            f"above {MAX_NESTED_RHAT}: the superchains disagree, so the chains remember their "
            "starts. Raise num_warmup; if it stays high, the target may have several modes."
        )


def _check_drift(evidence: Evidence) -> None:
    """Warn if the chains still move one way. The wide limit on short chains' R-hat misses that."""
    found = evidence.collect(drifts, lambda _: np.zeros(size(evidence.layout)))
    if found.any():
        name = evidence.entry_name(int(found.argmax()))
        warn(
            f"The chains still drift: {name} moves by {found.max():.2g} standard deviations from "
            "the first half of the draws to the second. Raise num_warmup."
        )


def warn_of_frozen_entry(like: PyTree, figures: np.ndarray) -> bool:
    """Warn of an entry that never moved, whose R-hat or ESS is NaN. Returns whether it did."""
    if (frozen := np.isnan(figures[: size(like)])).any():
        warn(
            f"{entry_name(like, int(np.argmax(frozen)))} is stuck: it never moved in at least one "
            "chain. Unless equalities fix it, its steps may be lost to rounding; centre and "
            "rescale it, or use float64."
        )
    return bool(frozen.any())


def check_tails(draws: PyTree) -> None:
    """Warn of polynomial tails, which HMC explores slowly even if the tail ESS does not show it."""
    for name, leaf in named_leaves(draws).items():
        entries = leaf.reshape(*leaf.shape[:2], -1)
        some = entries[..., :: max(entries.shape[-1] // _ENTRIES_FOR_TAILS, 1)]
        lowest, low, high, highest = np.quantile(np.vstack(some), [0.005, 0.25, 0.75, 0.995], 0)
        if np.any((highest - lowest > _HEAVY_TAILS * (high - low)) & (high > low)):
            warn(
                f"The tails of {name} are very heavy, so its mean and sd may not exist, and the "
                "chains explore the tails slowly. Trust its median; for its tails, sample a "
                "transform with lighter ones."
            )
            return


def _check_funnels(evidence: Evidence, target_acceptance: Numeric | None) -> None:
    """Warn if nearly all proposals fail from one end of the range of a scalar or a weight.

    That is how short trajectories meet the neck of a funnel. They are rejected long before their
    error counts as a divergence, so the chains never enter it, and mix well in all the rest.
    """
    rates = evidence.stats["acceptance_rate"][:, 1:].ravel()
    count = max(round(_EXTREME_SHARE * rates.size), _FEWEST_EXTREME)
    if rates.size < count * _FEWEST_EXTREME:
        return
    scalars = {
        name: x for name, x in named_leaves(evidence.draws).items() if x.shape[2:] in ((), (1,))
    }
    for name, values in (scalars | evidence.weights).items():
        order = np.argsort(values[:, :-1].ravel())
        for side, extreme in (("lowest", order[:count]), ("highest", order[-count:])):
            if (rate := rates[extreme].mean()) < _COLLAPSE * rates.mean():
                warn(
                    f"From the {side} values of {name}, only {rate:.0%} of the proposals were "
                    f"accepted, against {rates.mean():.0%} in all. The posterior narrows there, "
                    "like a funnel, so the chains may miss what lies beyond. "
                    f"{smaller_steps(target_acceptance or rates.mean())}"
                )
                return


def check_mixing(
    evidence: Evidence, found: Screen, target_acceptance: Numeric | None = None
) -> None:
    """Warn of R-hat, the ESS, outlying chains, drift and funnels."""
    num_chains, num_draws = evidence.stats["lp"].shape
    num_superchains = evidence.num_superchains
    if num_superchains is not None:
        _check_superchains(evidence, num_superchains)
    if num_draws < FEWEST_DRAWS:
        if num_superchains in (None, num_chains) or num_chains < MIN_ESS:
            warn(
                f"{num_draws} draws a chain are too few to judge R-hat or ESS. Raise num_draws, "
                "or run many chains with num_superchains."
            )
        return
    _check_screen(evidence, found)
    if num_chains >= _FEWEST_FOR_OUTLIERS:
        _check_outliers(evidence)
    if convergence.is_many_and_short(num_chains, num_draws):
        _check_drift(evidence)
    _check_funnels(evidence, target_acceptance)


def superchain_count(num_superchains: Any, num_chains: int) -> int | None:
    """Check a user's ``num_superchains``, and return it."""
    if num_superchains is None:
        return None
    count = _inputs.count(num_superchains, "num_superchains", 2)
    if num_chains % count:
        raise ValueError(
            f"num_superchains={count} does not divide the {num_chains} chains. Pass a num_chains "
            f"that is a multiple of it, such as {count * max(round(num_chains / count), 2)}."
        )
    return count


def _record_of(chains: Any) -> tuple[PyTree, dict, dict]:
    """The draws, the statistics and the weights, from `run_chains` or from NumPyro's MCMC."""
    if hasattr(chains, "get_extra_fields"):
        fields = chains.get_extra_fields(group_by_chain=True)
        if {"accept_prob", "potential_energy", "diverging"} <= fields.keys():
            stats = {"acceptance_rate": fields["accept_prob"], "lp": -fields["potential_energy"]}
            return chains.get_samples(group_by_chain=True), fields | stats, {}
    if getattr(chains, "draws", None) is None:
        raise TypeError(
            "check needs draws: what run_chains returned, or an MCMC that ran PHMC. Got "
            f"{type(chains).__name__}."
        )
    return chains.draws, chains.stats, chains.weights


def check(chains: Any, *, num_superchains: int | None = None) -> None:
    """Give the warnings of `sample` about the draws, for a run that did not go through it.

    They cover divergences, funnels, stuck and outlying chains, R-hat, the ESS, drift and heavy
    tails. Those that need the target, such as that of an improper posterior, come from `sample`.

    Args:
        chains: What `run_chains` returned, outside ``jit``; or NumPyro's ``MCMC`` after a run of
            `PHMC`.
        num_superchains: As it was given to `warm_up`. Nested R-hat is then checked too.

    Example:
        >>> positions, tuning = phmc.warm_up(key, target, jnp.zeros(3))
        >>> check(phmc.run_chains(key, target, positions, tuning))
    """
    if not _inputs.is_concrete(record := _record_of(chains)):
        raise TypeError("check reads the draws. Return the chains from jit, and call it outside.")
    draws, stats, weights = jax.tree.map(np.asarray, on_host(record))
    if stats["lp"].ndim != 2:
        raise ValueError(
            f"The statistics have shape {stats['lp'].shape}, and not (chain, draw). After vmap, "
            "check each run by itself: jax.tree.map(lambda leaf: leaf[0], chains)."
        )
    count = superchain_count(num_superchains, len(stats["lp"]))
    layout = jax.tree.map(lambda leaf: leaf[0, 0], draws)
    evidence = Evidence(layout, draws, stats, weights, None, count)
    if not check_transitions(evidence):
        return
    check_mixing(evidence, found := screen(evidence))
    if stats["lp"].shape[1] >= FEWEST_DRAWS:
        # A run that counts sweeps had a horseshoe, whose spike makes the tails look heavy.
        check_tails({} if "num_sweeps" in stats else draws)
        # A function of the position may well be constant, but no entry of the position itself.
        if shapes_of(pick(draws, np.s_[:, 0])) == shapes_of(getattr(chains, "positions", None)):
            warn_of_frozen_entry(layout, found.ess)
