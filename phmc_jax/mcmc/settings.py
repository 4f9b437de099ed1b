"""The method, and the settings that the user keeps from warm-up."""

from typing import Any, Self

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Node, Numeric, PyTree, static
from phmc_jax.mcmc.masses import Mass, as_mass
from phmc_jax.mcmc.methods import METHODS, Method, method_named

_NUMBERS = ("step_size", "smoothing", "num_steps", "target_acceptance")


class Settings(Node):
    """A setting that is None is left to warm-up."""

    method_name: str = static(default="p_hmc")
    step_size: Numeric | None = None
    smoothing: Numeric | None = None
    num_steps: Numeric | None = None
    target_acceptance: Numeric | None = None
    mass: Mass | None = None

    @property
    def method(self) -> Method:
        """The sampler."""
        return METHODS[self.method_name]

    @property
    def leaves_all_to_warm_up(self) -> bool:
        """Whether the user has chosen neither the method nor any number of the transition."""
        fixed = (self.step_size, self.smoothing, self.num_steps, self.mass)
        return self.method_name == "p_hmc" and all(each is None for each in fixed)

    def as_arguments(self) -> dict[str, Any]:
        """The method and the numbers that are fixed, as `sample` takes them."""
        given = {name: value for name in _NUMBERS if (value := getattr(self, name)) is not None}
        return given | {"method": self.method_name}

    def updated(
        self, like: PyTree, method: str = "p_hmc", inverse_mass: PyTree = None, **numbers: Any
    ) -> Self:
        """These settings with the checked arguments of a user's call. Defaults change nothing."""
        name = self.method_name if method == "p_hmc" else method
        takes_one_step = method_named(name).single_step
        if (num_steps := numbers.get("num_steps")) is not None and _inputs.is_concrete(num_steps):
            numbers["num_steps"] = _inputs.count(num_steps, "num_steps")
            if takes_one_step and num_steps != 1:
                raise ValueError(f"{name} takes one step. Leave out num_steps, or use p_hmc.")
        given = {
            k: _inputs.positive_number(v, k) for k in _NUMBERS if (v := numbers.get(k)) is not None
        }
        new = self.replace(method_name=name, **given)
        if (aim := new.target_acceptance) is not None and _inputs.is_concrete(aim) and aim >= 1:
            raise ValueError(f"target_acceptance must be below 1, such as 0.9, but got {aim}.")
        if aim is not None and new.step_size is not None:
            raise ValueError("target_acceptance tunes the step size. Leave out step_size.")
        return new.replace(
            num_steps=1.0 if takes_one_step else new.num_steps,
            mass=new.mass if inverse_mass is None else as_mass(inverse_mass, like),
        )
