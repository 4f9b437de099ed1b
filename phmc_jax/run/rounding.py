"""Tell, early in warm-up, that rounding will swamp the Metropolis test.

No step size then helps, so warm-up would shrink the step to nothing and take hours over it.
"""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from phmc_jax._core.inputs import warn
from phmc_jax._core.trees import PyTree, largest, pick, size
from phmc_jax.mcmc.potential import Energy
from phmc_jax.mcmc.sweep import Shared
from phmc_jax.penalties.locality import local_terms
from phmc_jax.penalties.unknown_weight import fixed_part
from phmc_jax.run.results import health
from phmc_jax.structure.locality import terms_of_f

_EVERY = 8
_LAST_CHECK = 128
_MAX_NOISE = 0.3
# A chain whose energy falls by this many times its rounding is still on its way.
_FALLING = 100


def _noise(positions: PyTree, energy: Energy, energy_at: Callable[[PyTree], Energy]) -> float:
    """The typical error of a difference of two energies, from second differences of two ulps."""
    signs = np.random.default_rng(0)
    nudge = jax.tree.map(
        lambda x: np.spacing(x) * signs.choice(np.array([-2, 2], x.dtype), x.shape), positions
    )
    ends = [energy_at(jax.tree.map(move, positions, nudge)) for move in (np.add, np.subtract)]
    with np.errstate(invalid="ignore"):
        second = np.sum([(end.f - energy.f) + (end.g - energy.g) for end in ends], 0, float)
    second = second[np.isfinite(second)]
    return float(np.sqrt(np.sum(second**2) / (3 * max(len(second), 1))))


def largest_terms(shared: Shared, positions: PyTree) -> jax.Array:
    """The largest local term of each chain's f and g, where there are tiles."""

    def of_chain(x: PyTree) -> jax.Array:
        fixed = fixed_part(shared.target.penalty, x)
        terms = terms_of_f(shared.target, x), local_terms(fixed, x, None, None)
        return largest([each.values for each in terms])

    return jax.vmap(of_chain)(positions)


@dataclasses.dataclass
class RoundingWatch:
    """Checks the rounding every few iterations early in warm-up, and warns at most once."""

    has_warned: bool = False
    last_potential: float = np.inf
    next_check: float = 0  # counted in iterations after the search for the step; or infinite

    def check(
        self, positions: PyTree, energy_at: Callable[[PyTree], Energy], num_tests: int
    ) -> None:
        """Compare the energies at the chains' positions with those a few ulps away."""
        self.next_check = self.next_check + _EVERY if self.next_check < _LAST_CHECK else np.inf
        energy = energy_at(positions)
        potential = float(np.mean(energy.f, dtype=float) + np.mean(energy.g, dtype=float))
        fall = self.last_potential - potential
        self.last_potential = potential
        noise = _noise(positions, energy, energy_at)
        magnitude = health.energy_magnitude(energy, 1)
        rounding = max(noise, float(np.spacing(magnitude)))
        if fall > min(_FALLING * rounding, max(size(pick(positions, 0)), magnitude / 2)):
            return
        # The chains have arrived, so the verdict will hardly change, and a check is not cheap.
        self.next_check = 2 * self.next_check if 2 * self.next_check <= _LAST_CHECK else np.inf
        self.has_warned = health.check_energy_rounding(health.energy_magnitude(energy, num_tests))
        noise /= num_tests**0.5
        if not self.has_warned and noise > _MAX_NOISE:
            self.has_warned = True
            is_single = magnitude.dtype == np.float32
            mend = health.USE_FLOAT64 + ", or centre" if is_single else "Centre"
            warn(
                f"Rounding swamps the Metropolis test: {magnitude.dtype} is so coarse next to the "
                f"posterior's spread that rounding alone moves the energy by {noise:.2g}. The "
                f"chains may freeze or be biased. {mend} the position and the data."
            )
