"""The tuned state of a run, which only the code that wrote it can read.

It is stored under the names of our classes and their fields. No later release has to understand
those: a cache has a key, and one whose key does not fit is ignored. Reading runs no code and
imports nothing. It only fills in the fields of classes that are defined already.
"""

import dataclasses
import functools
import hashlib
import json
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from phmc_jax._core.trees import Array, Node, PyTree, have_same_structure
from phmc_jax.mcmc.methods import METHODS
from phmc_jax.mcmc.move import Stage
from phmc_jax.mcmc.plan import Plan
from phmc_jax.mcmc.potential import Point
from phmc_jax.mcmc.rough import with_smooth_f
from phmc_jax.mcmc.tuning import Sampler, Tuning
from phmc_jax.run.storage.archive import as_stored, restore
from phmc_jax.target import Target


class Cache(NamedTuple):
    """All that a run needs, besides its draws and its positions, to go on as if never broken."""

    plan: Plan
    schedule: Stage
    iteration: Array  # of warm-up
    sampler: Sampler
    adapters: tuple  # their states, while warm-up lasts
    # Once sampling has begun. Computed again they would round differently, and so would all draws.
    points: Point | None

    @property
    def tuning(self) -> Tuning:
        """The sampler, as users see it."""
        return Tuning(self.sampler, self.plan.moves, self.plan.settings)


@functools.cache
def source_key() -> str:
    """A hash of the package's source."""
    files = sorted(Path(__file__).parents[2].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]


def cache_key() -> str:
    """What must be the same for a cache to be used."""
    return f"source {source_key()}, JAX {jax.__version__}"


def encoded(value: Any) -> Any:
    """As dicts, tuples and arrays. Each dict has one key, which tells what it holds."""
    kind = type(value)
    if kind in (list, tuple):
        return kind(map(encoded, value))
    if isinstance(value, Node):
        is_static = {f.name: f.metadata.get("static") for f in dataclasses.fields(kind)}
        fixed = {name: getattr(value, name) for name in is_static if is_static[name]}
        fields = {name: encoded(getattr(value, name)) for name in is_static if name not in fixed}
        return {f"{kind.__module__} {kind.__name__}": (fields, np.array(json.dumps(fixed)))}
    if isinstance(value, tuple) and kind.__module__.startswith("phmc_jax."):
        return {f"{kind.__module__} {kind.__name__}": list(map(encoded, value))}
    return value if value is None or jax.tree_util.all_leaves([value]) else {"tree": value}


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _decoded(stored: Any) -> Any:
    if type(stored) in (list, tuple):
        return type(stored)(map(_decoded, stored))
    if not isinstance(stored, dict):
        return stored
    ((name, contents),) = stored.items()
    if name == "tree":
        return contents
    module, _, class_name = name.partition(" ")
    kind = vars(sys.modules[module])[class_name]
    if not (isinstance(kind, type) and issubclass(kind, Node)):
        return tuple.__new__(kind, _decoded(contents))
    fields, fixed = contents
    node = object.__new__(kind)
    vars(node).update({key: _decoded(value) for key, value in fields.items()})
    vars(node).update({key: _as_tuples(value) for key, value in json.loads(str(fixed)).items()})
    return node


def read_cache(key: str | None, stored: Any) -> Cache | None:
    """Undo `encoded`. None if other code wrote it, or if it names a class that is not imported."""
    if key != cache_key():
        return None
    try:
        return _decoded(stored)
    except (KeyError, TypeError):
        return None


def with_classes_of(like: PyTree, tree: PyTree) -> PyTree:
    """Put back the user's pytree classes, stored as dicts, wherever a tree holds a position."""
    plain = as_stored(like)
    if have_same_structure(plain, like):
        return tree

    def is_position(node: Any) -> bool:
        return have_same_structure(node, plain)

    return jax.tree.map(
        lambda node: restore(like, node) if is_position(node) else node, tree, is_leaf=is_position
    )


def _natural_smoothing(sampler: Sampler, target: Target) -> PyTree:
    move = sampler.trajectory
    force = METHODS[move.method].force
    return sampler.transform.natural_smoothing(target, force, move.mass, move.step_size)


def restored_sampler(sampler: Sampler, target: Target, like: PyTree) -> Sampler:
    """`with_classes_of`, for a sampler. Its smoothings follow the tree of the penalty."""
    sampler = with_classes_of(like, sampler)
    layout = jax.eval_shape(_natural_smoothing, sampler, with_smooth_f(target))
    profile = restore(layout, sampler.trajectory.smoothing_profile)
    return sampler.with_trajectory(smoothing_profile=profile)
