"""A plan: how a target will be sampled, and why."""

import textwrap

from phmc_jax._core.trees import Node, static
from phmc_jax.mcmc.move import Adapter
from phmc_jax.mcmc.settings import Settings
from phmc_jax.mcmc.transform import Recipe


class Plan(Node):
    """The transform, the moves and the length of warm-up that will be used on a target.

    Print it to see them, with the reasons. Pass it as ``plan=`` to carry a choice into ``jit``.
    It is a pytree that only the library builds, and it holds no numbers that are fitted to data.

    Attributes:
        num_warmup: The default number of iterations of warm-up.
        reasons: Sentences on what was chosen, and on what could not be used.

    Example:
        >>> phmc.sample(key, target, jnp.zeros(3)).plan.num_warmup
        400
    """

    transform: Recipe
    moves: tuple[Adapter, ...]  # each of which makes and tunes one move
    settings: Settings
    num_warmup: int = static()
    reasons: tuple[str, ...] = static()
    # The approximation that disperses the chains' starts, if that is not the transform.
    starts: Recipe | None = None
    shapes: tuple[tuple[int, ...], ...] | None = static(default=None)  # of the position's leaves

    def __repr__(self) -> str:
        lines = [
            f"Plan for {self.settings.method_name}",
            f"  transform: {self.transform.describe()}",
            f"  moves: {'; then '.join(move.describe() for move in self.moves)}",
            f"  warm-up: {self.num_warmup} iterations",
        ]
        indents = {"initial_indent": "  - ", "subsequent_indent": "    "}
        return "\n".join(lines + [textwrap.fill(text, 96, **indents) for text in self.reasons])  # type: ignore[arg-type]

    def noting(self, reason: str) -> "Plan":
        """The same plan, with one more sentence on what happened to it."""
        return self.replace(reasons=(*self.reasons, reason))


class OutdatedPlan(Plan):
    """A plan that other code stored, as text. Passed as ``plan=``, it gives only its settings."""

    text: str = static(default="")

    def __repr__(self) -> str:
        return self.text
