"""An open choice: the force's matrix products on the tensor cores, and the energy's as they are.

The draws stay exact, since the force is still a fixed function of the position.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp

from phmc_jax.mcmc.potential import Potential


def _rewritten(value: Any, algorithm: jax.lax.DotAlgorithmPreset) -> Any:
    """A traced program, or a parameter of one of its operations, with its products changed.

    An f of the user's is traced before the force is, so a context could not reach its products.
    """
    if type(value) is tuple:
        return tuple(_rewritten(each, algorithm) for each in value)
    if not hasattr(value, "eqns"):
        return value
    if getattr(value, "jaxpr", value) is not value:
        return value.replace(jaxpr=_rewritten(value.jaxpr, algorithm))

    def changed(equation: Any) -> Any:
        params = {name: _rewritten(each, algorithm) for name, each in equation.params.items()}
        is_product = equation.primitive is jax.lax.dot_general_p
        if is_product and equation.outvars[0].aval.dtype == jnp.float32:
            params["precision"] = algorithm
        return equation.replace(params=params)

    return value.replace(eqns=list(map(changed, value.eqns)))


def _family(base: type) -> set[type]:
    return {base}.union(*map(_family, base.__subclasses__()))


@contextlib.contextmanager
def forces_by(name: str) -> Iterator[None]:
    """Every force that is traced in this context multiplies by the named `DotAlgorithmPreset`."""

    def changed(force: Callable[..., Any]) -> Callable[..., Any]:
        def wrapped(potential: Potential, x: Any) -> Any:
            closed, shape = jax.make_jaxpr(lambda x: force(potential, x), return_shape=True)(x)
            closed = _rewritten(closed, jax.lax.DotAlgorithmPreset[name])
            leaves = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves(x))
            return jax.tree.unflatten(jax.tree.structure(shape), leaves)

        return wrapped

    with contextlib.ExitStack() as stack:
        for each in _family(Potential):
            if "force" in vars(each):
                stack.enter_context(mock.patch.object(each, "force", changed(each.force)))
        yield
