"""The five samplers that ``method=`` can name."""

from typing import NamedTuple

from phmc_jax.mcmc.forces import Force, NoForce, PenaltyEnvelope, PotentialEnvelope
from phmc_jax.penalties.kinks import OVERSHOOT


class Method(NamedTuple):
    """A kind of force, the length of its trajectories, and how it is tuned."""

    force: Force
    single_step: bool
    target_acceptance: float


METHODS = {
    "p_hmc": Method(PenaltyEnvelope(OVERSHOOT), single_step=False, target_acceptance=0.75),
    "ns_hmc": Method(PotentialEnvelope(), single_step=False, target_acceptance=0.75),
    "my_mala": Method(PenaltyEnvelope(OVERSHOOT), single_step=True, target_acceptance=0.65),
    "p_mala": Method(PotentialEnvelope(), single_step=True, target_acceptance=0.65),
    "rwm": Method(NoForce(), single_step=True, target_acceptance=0.27),
}


def method_named(name: str) -> Method:
    """The method, or an error that lists them."""
    if name not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, but got {name!r}.")
    return METHODS[name]
