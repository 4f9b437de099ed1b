"""Warn, in plain words, about a run that should not be trusted."""

import contextlib
from collections.abc import Iterator

import numpy as np

from phmc_jax._core.inputs import warn
from phmc_jax._core.trees import pick, size
from phmc_jax.diagnostics.checks import (
    DRAW_MORE,
    FEWEST_DRAWS,
    check_mixing,
    check_tails,
    check_transitions,
    warn_of_frozen_entry,
)
from phmc_jax.diagnostics.screening import MIN_ESS, Evidence, Screen, entry_name, screen
from phmc_jax.mcmc.potential import Energy
from phmc_jax.penalties.core import descendants
from phmc_jax.penalties.unknown_weight import unknown_weights
from phmc_jax.run.results.glimpses import NUM_GLIMPSES, Glimpses
from phmc_jax.run.results.propriety import is_improper
from phmc_jax.run.results.result import Result
from phmc_jax.structure.hyperparameters.base import DATA_TERM, Hyperparameters
from phmc_jax.target import Target

# The widest gap between neighbouring floating-point numbers that the Metropolis test can bear.
_MAX_ENERGY_SPACING = 0.1
USE_FLOAT64 = (
    "Switch on float64 with jax.config.update('jax_enable_x64', True) and float64 data (a TPU has "
    "no FFT in float64)"
)
# The widest such gap in an entry, as a share of its posterior sd.
_MAX_RELATIVE_SPACING = 0.1
# From so few positions, only a gross disagreement can be told from chance.
_MAX_GLIMPSED_RHAT = 2.0
UNCERTIFIED = (
    "The tiles were found not to be independent after warm-up, so the draws may be biased: f or "
    "its gradient looks further than it seemed to. Raise the reach of local, or tune anew."
)


@contextlib.contextmanager
def never_fatal() -> Iterator[None]:
    """Turn an error in a check into a warning, so that a finished run is not lost to it.

    A warning that the user has made an error is still raised.
    """
    try:
        yield
    except Warning:
        raise
    except Exception as error:
        warn(f"A check of the draws could not be made ({error!r}). Judge them by result.summary().")


def energy_magnitude(energy: Energy, num_tests: int) -> np.floating:
    """The largest |f| or |g| of any chain, divided among so many separate Metropolis tests."""
    return (np.maximum(np.abs(energy.f), np.abs(energy.g)) / num_tests).max()


def is_coarse(magnitude: np.floating) -> bool:
    """Whether energies this large are too coarse for a test that turns on differences near one."""
    return bool(np.spacing(magnitude) > _MAX_ENERGY_SPACING)


def check_energy_rounding(magnitude: np.floating) -> bool:
    """Warn if energies of this size are too coarse for the test. Returns whether it did."""
    if is_coarse(magnitude):
        mend = USE_FLOAT64 + ", or subtract" if magnitude.dtype == np.float32 else "Subtract"
        warn(
            f"Rounding swamps the Metropolis test: f or g is about {magnitude:.3g}, which "
            f"{magnitude.dtype} resolves only to {np.spacing(magnitude):.2g}, so the draws may be "
            f"biased. {mend} a constant from each term of f before summing."
        )
    return is_coarse(magnitude)


def _check_hyperparameters(
    result: Result, evidence: Evidence, found: Screen, unknown: Hyperparameters
) -> None:
    """Warn of an unknown weight or noise level that mixes slowly, since it holds back the rest."""
    layout = evidence.layout
    count = len(found.ess) - len(result.weights)
    scales = [
        (count + index, f"weight {name!r}", np.median(draws))
        for index, (name, draws) in enumerate(result.weights.items())
    ]
    for each in unknown.members:
        if (
            isinstance(layout, dict)
            and each.term == DATA_TERM
            and (leaf := each.leaf)
            and np.shape(layout.get(leaf, [])) == ()
        ):
            index = size({name: x for name, x in layout.items() if name < leaf})
            scales.append((index, each.description, np.exp(result.mean[leaf])))
    for index, name, typical in scales:
        if found.ess[index] < MIN_ESS or found.rhat[index] > evidence.max_rhat:
            warn(
                f"The unknown {name} mixes slowly (ESS {found.ess[index]:.0f}, R-hat "
                f"{found.rhat[index]:.2f}), and the position follows it. {DRAW_MORE}; or fix it "
                f"at a number, such as its estimate of {typical:.3g}."
            )


def _check_default_rates(result: Result, target: Target) -> None:
    """Warn if the default rate of a weight's Gamma prior, which has units, overrules the data."""
    for each, _ in unknown_weights(target.penalty, pick(result.positions, 0)):
        scaled = np.median(result.weights[each.name]) * each.rate
        power = each.known_rank / each.norm.degree  # type: ignore[operator]
        is_held = scaled > max(2 / 3 * (each.shape + power), each.shape + 7)
        if each.has_default_rate and each.rate == 1 and is_held:
            warn(
                f"The unknown weight {each.name!r} is held down by its prior, whose rate of 1 is "
                "far above the penalty in these units. Pass a rate= well below the penalty's size."
            )


def _check_resolution(result: Result, mean: np.ndarray, sd: np.ndarray, rhat: np.ndarray) -> None:
    """Warn of an entry of the position that never moved, or whose spread rounding hardly resolves.

    The vectors are over the flattened position. ``rhat`` is NaN where an entry never moved.
    """
    dtype = result.stats["lp"].dtype
    like = pick(result.positions, 0)
    coarse = np.spacing(np.abs(mean).astype(dtype)) > _MAX_RELATIVE_SPACING * sd
    is_fixed = np.broadcast_to(result.tuning._sampler.transform.fixed_entries, coarse.shape)
    coarse &= ~is_fixed
    if not warn_of_frozen_entry(like, np.where(is_fixed, 1, rhat)) and coarse.any():
        warn(
            f"The rounding of {dtype} is coarse next to the spread of "
            f"{entry_name(like, int(np.argmax(coarse)))}. {USE_FLOAT64}, or centre the variable."
        )


def _check_unrecorded(result: Result, glimpses: Glimpses) -> None:
    """Check a position of which only a function was recorded."""
    mean, sd, rhat = glimpses.figures()
    _check_resolution(result, mean, sd, rhat)
    if (rhat > _MAX_GLIMPSED_RHAT).any():
        name = entry_name(pick(result.positions, 0), int(np.nanargmax(rhat)))
        warn(
            f"R-hat is about {np.nanmax(rhat):.1f} for {name} of the position, which is not "
            "recorded: the chains disagree. Raise num_warmup and num_draws; if it stays high, the "
            "target may have several modes or be improper."
        )


def check_result(
    result: Result,
    evidence: Evidence,
    target: Target,
    glimpses: Glimpses | None,
    hyperparameters: Hyperparameters,
) -> None:
    """Warn of divergences, stuck chains, infinite mass, R-hat, ESS, and coarse positions."""
    settings = result.plan.settings
    given = {
        "step_size": settings.step_size,
        "smoothing": settings.smoothing,
        "inverse_mass": settings.mass,
        "num_steps": None if settings.method.single_step else settings.num_steps,
    }
    fixed = [name for name, value in given.items() if value is not None]
    moved = check_transitions(evidence, settings.target_acceptance)
    found = screen(evidence)
    is_mixed = np.all(found.ess >= MIN_ESS) and np.all(found.rhat <= evidence.max_rhat)
    is_doubtful = not (moved and is_mixed)
    if (is_doubtful or result.weights) and is_improper(target, result.positions):
        warn(
            "The posterior is improper: far out its density falls too slowly to have a finite "
            "mass, so the draws mean nothing. In a regression on labels, this means that a plane "
            "separates them. Fix the weight at a positive number, such as weight=1.0, and give "
            "each entry that has no penalty a proper prior."
        )
    elif moved and result.num_draws < FEWEST_DRAWS:
        check_mixing(evidence, found)
    elif moved:
        if is_doubtful and fixed:
            warn(
                f"The chains mix poorly with {' and '.join(fixed)} as given. Leave that to "
                "warm-up, and use target_acceptance if you want smaller steps."
            )
        _check_hyperparameters(result, evidence, found, hyperparameters)
        _check_default_rates(result, target)
        check_mixing(evidence, found, settings.target_acceptance)
        if glimpses is None:
            # A prior with a spike makes the tails look heavy, although its moves explore them well.
            has_spike = any(term.has_spike for term in descendants(target.penalty))
            check_tails({} if has_spike else result.draws)
            count = size(evidence.layout)
            mean, sd = result._mean_and_sd[:, :count]
            _check_resolution(result, mean, sd, found.ess[:count])
        elif glimpses.count >= NUM_GLIMPSES // 2:
            _check_unrecorded(result, glimpses)
