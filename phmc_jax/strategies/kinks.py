"""What the plan says of the kinks that are written into f."""

import collections

from phmc_jax._core.trees import PyTree, size
from phmc_jax.mcmc.adaptation.mass import MAX_COUPLED
from phmc_jax.mcmc.forces import PenaltyEnvelope
from phmc_jax.mcmc.settings import Settings
from phmc_jax.target import Target

# By the kind of a kink and what it acts on: the penalty that declares the same term.
_PENALTIES = {
    ("abs", "entries"): "L1",
    ("abs", "differences"): "TotalVariation",
    ("norm", "entries"): "GroupLasso",
    ("norm", "differences"): "TotalVariation",
}


def remarks_on_kinks(target: Target, like: PyTree, settings: Settings) -> tuple[str, ...]:
    """A sentence on what the force smooths, and one on each penalty that would be quicker.

    A declared penalty gives its structure to the other strategies. That matters once the position
    is too large for a dense mass.
    """
    if not target.kinks or not isinstance(settings.method.force, PenaltyEnvelope):
        return ()
    counts: collections.Counter[str] = collections.Counter()
    for kink in target.kinks:
        counts[kink.kind] += kink.size
    listed = ", ".join(f"{count} of {kind}" for kind, count in counts.items())
    found = f"The force smooths the kinks in f ({listed}). The Metropolis test uses f as it is."
    names = {_PENALTIES.get((kink.kind, kink.acts_on or "")) for kink in target.kinks}
    advice = [
        f"A term of f looks like penalties.{name}. Declared as that, it can be much quicker, since "
        "the plan can then use its structure."
        for name in sorted(filter(None, names))
    ]
    return (found, *advice) if size(like) > MAX_COUPLED else (found,)
