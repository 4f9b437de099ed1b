"""A NumPyro model with its arguments bound, and its potential energy without its Laplace kinks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions
from numpyro.infer import util
from numpyro.primitives import Messenger

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Node, Numeric, static, total


def _is_data(leaf: Any) -> bool:
    return hasattr(leaf, "__array__") and not isinstance(leaf, np.integer | np.str_)


class Program(Node):
    """A model and its arguments, as a pytree that can be called with no more arguments.

    The arguments that are arrays or tables are its leaves. The others may set shapes, so they are
    static. ``laplace`` names the sites whose terms |x − centre| / scale are left to the penalty.
    """

    arrays: list[Numeric | None]
    model: Callable[..., Any] = static()
    structure: Any = static()
    constants: tuple = static()
    laplace: tuple[str, ...] = static(default=())

    def __init__(self, model: Callable[..., Any], args: tuple = (), kwargs: Any = ()) -> None:
        leaves, self.structure = jax.tree.flatten((args, dict(kwargs)))
        self.model = model
        self.arrays = [_inputs.as_array(x, "args") if _is_data(x) else None for x in leaves]
        self.constants = tuple(None if _is_data(x) else x for x in leaves)

    def arguments(self) -> tuple[tuple, dict]:
        """The ``args`` and the ``kwargs``, with each table as an array."""
        pairs = zip(self.arrays, self.constants, strict=True)
        return self.structure.unflatten(other if x is None else x for x, other in pairs)

    def __call__(self) -> Any:
        args, kwargs = self.arguments()
        return self.model(*args, **kwargs)


def laplace_of(site: dict) -> Any:
    """The site's distribution if it is plainly Laplace, and not masked or scaled; or else None."""
    found = site["fn"]
    while type(found) in (distributions.ExpandedDistribution, distributions.Independent):
        found = found.base_dist
    return found if type(found) is distributions.Laplace and site["scale"] is None else None


class _WithoutPriors(Messenger):
    """An effect handler that leaves out the density of the sites in ``program.laplace``.

    It keeps the centre and the scale of each in ``parameters``. It leaves out flat priors too,
    since their check of the support reads every entry, and would hide that f is local.
    """

    def __init__(self, program: Program) -> None:
        self.names = program.laplace
        self.parameters: dict[str, tuple] = {}
        super().__init__(program)

    def process_message(self, msg: dict) -> None:
        if msg["type"] == "sample" and not msg["is_observed"]:
            if msg["name"] in self.names and (laplace := laplace_of(msg)) is not None:
                self.parameters[msg["name"]] = (laplace.loc, laplace.scale)
            if msg["name"] in self.parameters or isinstance(
                msg["fn"], distributions.ImproperUniform
            ):
                msg["fn"] = msg["fn"].mask(False)


def smooth_energy(position: dict, program: Program) -> jax.Array:
    """f: the model's potential energy, with only the normaliser of each of its Laplace sites."""
    model = _WithoutPriors(program)
    energy = util.potential_energy(model, (), {}, position)
    for name, (_, scale) in model.parameters.items():
        energy += total(jnp.broadcast_to(jnp.log(2 * scale), position[name].shape))
    return energy


def parameters_at(program: Program, position: dict) -> dict[str, tuple]:
    """The centre and the scale of each of the sites in ``program.laplace``."""
    model = _WithoutPriors(program)
    util.potential_energy(model, (), {}, position)
    return model.parameters


def constrained(position: dict, program: Program) -> dict:
    """What a draw records: the sites in their own supports, and the deterministic ones."""
    return util.constrain_fn(program, (), {}, position, return_deterministic=True)
