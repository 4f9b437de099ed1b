"""What the plan shows each strategy: the target's structure, and what the settings rule out.

Shapes and programs decide which strategies are valid. Numbers refine the choice where they are
known. A reading that costs a compilation is made only when a strategy first asks for it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled, is_tracing
from phmc_jax._core.trees import PyTree, dtype_of, size
from phmc_jax.mcmc.adaptation.mass import MAX_COUPLED
from phmc_jax.mcmc.forces import PenaltyEnvelope
from phmc_jax.mcmc.settings import Settings
from phmc_jax.mcmc.transform import Recipe, Transform
from phmc_jax.penalties.locality import LocalTerms, grid_leaf
from phmc_jax.penalties.polytope import has_linear_constraints
from phmc_jax.structure.approximation import Approximation
from phmc_jax.structure.locality import reach_of_potential
from phmc_jax.structure.patches import smallest_patch
from phmc_jax.structure.spectra import Spectra, measure
from phmc_jax.target import Target, is_little_work

# A transform gathers a sharded position on each device, which is affordable up to this size.
LARGEST_GATHERED = 2**22


def obstacle_to(target: Target, settings: Settings, *, keeps_diagonal: bool = False) -> str | None:
    """What rules out a strategy that brings its own coordinates or mass. None if nothing does.

    With ``keeps_diagonal`` the strategy can work under a diagonal mass that the user gave.
    """
    if not isinstance(settings.method.force, PenaltyEnvelope):
        return f"method={settings.method_name!r} has no force that they could use"
    if has_linear_constraints(target.penalty):
        return "trajectories have to reflect from the linear constraints"
    if settings.mass is None or (keeps_diagonal and settings.mass.correlation.allows_reflection):
        return None
    return "a dense inverse_mass is given" if keeps_diagonal else "inverse_mass is given"


def _fit(recipe: Recipe, target: Target, start: PyTree) -> Transform:
    return recipe.fit(target, start)


@dataclasses.dataclass
class Survey:
    """The readings of one target.

    Attributes:
        problem: The target, its start, and its hyperparameters.
        settings: What the user has fixed.
        is_sharded: Whether the position is split over devices.
        gaussian_for: Gives the recipe of a Gaussian approximation. The curvatures depend on the
            hyperparameters θ, so they are measured at the θ that this approximation estimates.
        fitted: That approximation, once `spectra` has had to fit it.
    """

    problem: Approximation
    settings: Settings
    is_sharded: bool
    gaussian_for: Callable[[Approximation, LocalTerms | None], Recipe]
    fitted: Any = None

    @property
    def obstacle_to_transform(self) -> str | None:
        """What rules out a transform that mixes all entries. None if nothing does."""
        target, like, hyperparameters = self.problem
        is_too_large = self.is_sharded and size(like) > LARGEST_GATHERED and not hyperparameters
        of_size = "the position is sharded, and too large to gather" if is_too_large else None
        return obstacle_to(target, self.settings) or of_size

    @property
    def is_traced(self) -> bool:
        """Whether tracing hides the data, or the estimate of θ that a fit would give."""
        needs_fit = bool(self.problem.hyperparameters)
        return not _inputs.is_concrete(self.problem) or (needs_fit and is_tracing())

    @functools.cached_property
    def reach(self) -> LocalTerms | None:
        """How far the terms of U look along each axis. None unless U is a sum of local terms."""
        return reach_of_potential(*self.problem)

    @functools.cached_property
    def spectra(self) -> Spectra | None:
        """The curvatures of a signal that is one array. None if they cannot be measured."""
        target, like, hyperparameters = self.problem
        if not hyperparameters:
            return measure(self.problem, np.zeros(0, dtype_of(like)))
        if self.is_traced:
            return None
        program = Compiled(_fit, light=is_little_work(target, like), quick=True)
        self.fitted = program(self.gaussian_for(self.problem, self.reach), target, like)
        return measure(self.problem, self.fitted.theta)

    @functools.cached_property
    def patch(self) -> tuple[int, ...] | None:
        """The size of the patches into which the signal splits given θ. None if it does not.

        That needs a Gibbs draw of each hyperparameter, and more entries than a dense mass serves.
        """
        target, like, hyperparameters = self.problem
        is_large = size(like) > MAX_COUPLED
        if not (is_large and self.problem.is_complete and hyperparameters.can_draw(target)):
            return None
        if self.reach is None or (self.spectra is None and not self.is_traced):
            return None
        return smallest_patch(grid_leaf(like).shape, self.reach, self.spectra)
