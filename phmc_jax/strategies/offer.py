"""What a strategy proposes to the plan."""

from typing import NamedTuple

from phmc_jax.mcmc.adaptation.trajectory import TrajectoryAdapter
from phmc_jax.mcmc.move import Adapter
from phmc_jax.mcmc.transform import Recipe, Untransformed

# The sentence that a strategy adds to its reason when it could not measure anything.
TRACED = (
    "The data are traced, so this choice rests on their shapes alone. To use their values, make "
    "the plan outside jit and pass it as plan=."
)


class Offer(NamedTuple):
    """A way to sample one target. The defaults are plain HMC with a mass that warm-up learns.

    Attributes:
        reason: A sentence on why the strategy suits the target, which a printed plan shows.
        transform: The coordinates in which the chains move.
        moves: The adapters of the moves that make up one transition, in order. Exactly one of the
            moves is a `Hamiltonian`.
        speedup: How many times quicker than plain HMC the strategy is expected to be, from
            measurements of this target. None if nothing was measured.
        obstacle: What rules the strategy out although it suits the target, such as a setting of
            the user's. The plan then prints "The plan would {action}, but {obstacle}."
        action: The words for that sentence.
        warmup_divisor: The default warm-up is this many times shorter than usual.
    """

    reason: str
    transform: Recipe = Untransformed()
    moves: tuple[Adapter, ...] = (TrajectoryAdapter(),)
    speedup: float | None = None
    obstacle: str | None = None
    action: str = "use a transform"
    warmup_divisor: int = 1
