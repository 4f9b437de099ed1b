"""Fit the plan's transform, and find where the chains begin warm-up.

While a hyperparameter is unknown, the starts that users choose are traps: at the data the noise
level seems to be zero, and at the origin a weight seems to be infinite.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled
from phmc_jax._core.platforms import map_chains
from phmc_jax._core.trees import Array, PyTree, inner, pick, scattered, shapes_of
from phmc_jax.mcmc.transform import Recipe, Transform, Untransformed
from phmc_jax.penalties.bounds import bounds_of
from phmc_jax.penalties.unknown_weight import unknown_weights
from phmc_jax.strategies.plan import Choice
from phmc_jax.strategies.whitening.transform import Whitening
from phmc_jax.target import Target, is_little_work

# Chains start up to this many of the transform's units apart in θ, and within a factor of e.
_DISPERSION = 5


class Start(NamedTuple):
    """Each chain's position, and the fitted transform."""

    positions: PyTree
    transform: Transform
    is_sound: Array | bool = True  # False if U is not finite at a start that the user gave


def _out_of_neck(target: Target, x: PyTree) -> PyTree:
    """Step down f out of the funnel's neck, where a penalty of unknown weight vanishes."""
    in_neck = [w.norm.value(piece) <= w.rate for w, piece in unknown_weights(target.penalty, x)]
    if not in_neck:
        return x
    gradient = target.gradient_function()(x)
    direction = optax.tree.scale(1 / optax.tree.norm(gradient), gradient)
    step = optax.tree.norm(gradient) / inner(direction, target.hessian_function(x)(direction))
    leaves = jax.tree.leaves(optax.tree.add_scale(x, -step, direction))
    bounded = zip(leaves, bounds_of(target.penalty, x), strict=True)
    moved = jax.tree.unflatten(jax.tree.structure(x), [jnp.clip(v, *ends) for v, ends in bounded])
    better = (target.smooth(moved) < target.smooth(x)) & jnp.isfinite(target(moved))
    return optax.tree.where(jnp.any(jnp.array(in_neck)) & better, moved, x)


def _dispersed(target: Target, whitening: Whitening, x: PyTree, key_data: jax.Array) -> PyTree:
    """A draw from the approximation, at a θ of its own, moved toward x until it is feasible."""
    of_theta = jnp.minimum(_DISPERSION, 1 / whitening.units)
    reach = jnp.concatenate([jnp.full_like(whitening.centre, 3**0.5), of_theta])
    uniform = scattered(key_data[0] + 3 * key_data[1], reach.shape, reach.dtype)
    away = optax.tree.sub(whitening.forward(target, reach * uniform)[0], x)

    def is_infeasible(share: jax.Array) -> jax.Array:
        return (share > 1e-3) & ~jnp.isfinite(target(optax.tree.add_scale(x, share, away)))

    share = jax.lax.while_loop(is_infeasible, lambda share: share / 2, jnp.ones_like(uniform[0]))
    return optax.tree.where(share > 1e-3, optax.tree.add_scale(x, share, away), x)


def _find(
    target: Target,
    recipe: Recipe,
    starts: Recipe | None,
    positions: PyTree,
    keys: Array,
    *,
    disperses: bool,
) -> Start:
    transform = recipe.fit(target, pick(positions, 0))
    source = transform if starts is None else starts.fit(target, pick(positions, 0))

    def start(one: tuple[PyTree, jax.Array]) -> tuple[PyTree, jax.Array]:
        x, key_data = one
        if disperses and isinstance(source, Whitening):
            return _dispersed(target, source, x, key_data), target(x)
        within = transform.within(target)
        x = transform.feasible(target, x)
        return transform.feasible(target, _out_of_neck(within, x)), within(x)

    moved, energies = map_chains(start, (positions, keys))
    return Start(moved, transform, jnp.all(jnp.isfinite(energies)))


def find_start(
    target: Target,
    choice: Choice,
    positions: PyTree,
    keys: Array,
    disperses: bool,
    num_superchains: int | None = None,
    announce: Callable[[Transform], None] | None = None,
) -> Start:
    """``disperses`` allows each chain to be moved to a draw from the Gaussian approximation.

    ``announce`` may be called before the fit is compiled, with a transform of the same shapes.
    """
    plan, fitted = choice
    if num_superchains is not None:  # the chains of one share the key of its first
        length = len(keys) // num_superchains
        keys = keys[np.arange(len(keys)) // length * length]
    recipe = plan.transform
    starts = (fitted or plan.starts) if disperses and plan.starts else None
    if isinstance(recipe, Untransformed):
        if starts is None and not unknown_weights(target.penalty, pick(positions, 0)):
            return Start(positions, recipe)
    elif fitted is not None:
        recipe = fitted
    is_light = is_little_work(target, pick(positions, 0))
    program = Compiled(_find, light=is_light, quick=True)
    arguments = (target.replace(output=None), recipe, starts, positions, keys)
    if announce is not None and is_light:
        layout = program.layout(*arguments, disperses=disperses).transform
        stand_in = jax.tree.map(lambda x: np.ones(x.shape, x.dtype), layout)
        # Some transforms take their last form from their numbers.
        if jax.tree.flatten(shapes_of(stand_in.simplified())) == jax.tree.flatten(
            shapes_of(layout)
        ):
            announce(stand_in)
    start = program(*arguments, disperses=disperses)
    if not _inputs.is_concrete(start):
        return start
    return start._replace(transform=start.transform.simplified())
