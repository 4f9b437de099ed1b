"""What the user asks of warm-up."""

from typing import Self

from phmc_jax import _inputs
from phmc_jax._trees import Node, Numeric, PyTree, static
from phmc_jax.kernels.forces import PenaltyEnvelope
from phmc_jax.kernels.masses import Mass, as_mass
from phmc_jax.kernels.methods import METHODS, Method, method_named
from phmc_jax.target import Target
from phmc_jax.warmup.controls import SMOOTHING_ACCEPTANCE, Aims
from phmc_jax.warmup.structure import Structure, choose_structure


class Settings(Node):
    """The method, and whatever the user holds fixed. None means tuned."""

    step_size: Numeric | None
    smoothing: Numeric | None
    num_steps: Numeric | None
    mass: Mass | None
    target_acceptance: Numeric | None
    method_name: str = static()
    disperses: bool = static()  # whether warm-up may choose the starts
    structure: Structure = static()
    has_structure: bool = static()  # whether warm-up may choose one

    def __init__(
        self,
        target: Target,
        like: PyTree,
        *,
        method: str = "p_hmc",
        step_size: Numeric | None = None,
        smoothing: Numeric | None = None,
        num_steps: Numeric | None = None,
        inverse_mass: PyTree = None,
        target_acceptance: Numeric | None = None,
        disperses: bool = False,
    ) -> None:
        def number(value: Numeric | None, name: str) -> Numeric | None:
            return None if value is None else _inputs.positive_number(value, name)

        method_named(method).force.check(target, method)
        self.method_name, self.disperses, self.structure = method, disperses, Structure()
        self.has_structure = False
        self.target_acceptance = aim = number(target_acceptance, "target_acceptance")
        if aim is not None and _inputs.is_concrete(aim) and aim >= 1:
            raise ValueError(f"target_acceptance must be below 1, such as 0.9, but got {aim}.")
        if aim is not None and step_size is not None:
            raise ValueError("target_acceptance tunes the step size. Leave out step_size.")
        if num_steps is not None and _inputs.is_concrete(num_steps):
            num_steps = _inputs.count(num_steps, "num_steps")
            if self.method.single_step and num_steps != 1:
                raise ValueError(f"{method} takes one step. Leave out num_steps, or use p_hmc.")
        self.step_size = number(step_size, "step_size")
        self.smoothing = number(smoothing, "smoothing")
        self.num_steps = 1.0 if self.method.single_step else number(num_steps, "num_steps")
        self.mass = None
        if inverse_mass is not None:
            self.mass = as_mass(inverse_mass, like)

    def with_structure(self, target: Target, x: PyTree, is_sharded: bool = False) -> Self:
        """With tiles or waves if they pay. Settings of the user's are for plain trajectories."""
        fixed = (self.step_size, self.smoothing, self.num_steps, self.mass)
        if any(each is not None for each in fixed) or not isinstance(
            self.method.force, PenaltyEnvelope
        ):
            return self
        return self.replace(structure=choose_structure(target, x, is_sharded), has_structure=True)

    @property
    def method(self) -> Method:
        """The sampler."""
        return METHODS[self.method_name]

    @property
    def aims(self) -> Aims:
        """What is fixed leaves its share of the energy error to the rest."""
        has_gap, has_length = self.smoothing is not None, self.num_steps is None
        if (aim := self.target_acceptance) is not None:
            return Aims(aim, aim, step_bears_gap=True, length_bears_gap=False)
        return Aims(
            self.method.target_acceptance,
            SMOOTHING_ACCEPTANCE,
            step_bears_gap=has_gap and not has_length,
            length_bears_gap=has_gap and has_length,
        )
