"""Fit the plan's transform, and find where the chains begin warm-up.

While a hyperparameter is unknown, the starts that users choose are traps: at the data the noise
level seems to be zero, and at the origin a weight seems to be infinite.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled, is_rehearsing
from phmc_jax._core.platforms import map_chains
from phmc_jax._core.trees import Array, PyTree, inner, pick
from phmc_jax.mcmc.transform import Recipe, Transform, Untransformed
from phmc_jax.penalties.bounds import bounds_of
from phmc_jax.penalties.unknown_weight import unknown_weights
from phmc_jax.strategies.plan import Choice
from phmc_jax.target import Target, is_little_work


class Start(NamedTuple):
    """Each chain's position, and the fitted transform."""

    positions: PyTree
    transform: Transform
    is_sound: Array | bool = True  # False if U is not finite at a start that the user gave


def _out_of_neck(target: Target, x: PyTree) -> PyTree:
    """Leave a start at which a penalty of unknown weight all but vanishes.

    The weight is huge there and pins x in turn, so this is the neck of a funnel. One step of
    steepest descent on f, to the minimum of its quadratic model, leads out. Other starts stay.
    """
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
        if disperses and (drawn := source.dispersed(target, x, key_data)) is not None:
            return drawn, target(x)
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
) -> Start:
    """Fit the transform, and move the given ``positions`` to where the chains should begin.

    ``disperses`` allows each chain to be moved to a draw from the Gaussian approximation. The
    chains of one superchain get the same draw, since they use the key data of its first chain.
    """
    plan, fitted = choice
    if num_superchains is not None:
        length = len(keys) // num_superchains
        keys = keys[np.arange(len(keys)) // length * length]
    recipe = plan.transform if fitted is None or plan.starts else fitted
    starts = (fitted or plan.starts) if disperses and plan.starts else None
    has_weights = bool(unknown_weights(target.penalty, pick(positions, 0)))
    if isinstance(recipe, Untransformed) and starts is None and not has_weights:
        return Start(positions, recipe)
    program = Compiled(_find, light=is_little_work(target, pick(positions, 0)), quick=True)
    start = program(
        target.replace(output=None), recipe, starts, positions, keys, disperses=disperses
    )
    if is_rehearsing() or not _inputs.is_concrete(start):
        return start
    return start._replace(transform=start.transform.simplified())
