"""What a checkpoint holds, as plain data, and the way to and from the live classes.

A plan and a sampler are stored under the names of their classes and fields, so those names are
part of the format. To change one needs a new version, a step in `migrations`, and a fixture.
Reading runs no code: it only fills in the fields of classes that are defined already.
"""

import dataclasses
import json
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from phmc_jax._core.trees import Node, PyTree
from phmc_jax.mcmc.adaptation.controls import Controls
from phmc_jax.mcmc.adaptation.mass import MassEstimator, Moments
from phmc_jax.mcmc.adaptation.settling import Settling
from phmc_jax.mcmc.adaptation.slow_direction import SlowDirection
from phmc_jax.mcmc.adaptation.trajectory import TrajectoryState
from phmc_jax.mcmc.masses import Correlation, Mass
from phmc_jax.mcmc.move import Adapter
from phmc_jax.mcmc.plan import Plan
from phmc_jax.mcmc.potential import Energy, Point
from phmc_jax.mcmc.settings import Settings
from phmc_jax.mcmc.transform import Recipe
from phmc_jax.mcmc.tuning import Sampler
from phmc_jax.run.results.running import RunningStats
from phmc_jax.run.storage.archive import CheckpointError, restore
from phmc_jax.strategies.equalities.planes import OntoSet
from phmc_jax.strategies.horseshoe.adapter import ScaleMixtureState
from phmc_jax.strategies.horseshoe.coefficients import Coefficients
from phmc_jax.strategies.whitening.bases import Basis, Level
from phmc_jax.strategies.whitening.gaussian import Gaussian, Leading, Spectrum
from phmc_jax.strategies.whitening.transform import Whitening
from phmc_jax.structure.hyperparameters.base import Hyperparameter, Hyperparameters
from phmc_jax.target import Target

Stored: TypeAlias = dict[str, Any]


class Snapshot(NamedTuple):
    """All that a run needs to go on, besides its draws."""

    positions: PyTree
    plan: Plan
    sampler: Sampler
    adapters: tuple | None  # their states, during warm-up
    # During sampling. Computed again they would round differently, and so would all later draws.
    points: Point | None


# These and all their subclasses are stored by name.
_ROOTS = (
    *(Plan, Settings, Sampler, Recipe, Adapter, Hyperparameter, Hyperparameters, MassEstimator),
    *(Basis, Level, Gaussian, Leading, Spectrum, Mass, Correlation, Point, Energy),
    *(TrajectoryState, Controls, Moments, SlowDirection, Settling, ScaleMixtureState),
)


def _subclasses(kind: type) -> Iterator[type]:
    yield kind
    children: list[type] = kind.__subclasses__()
    for child in children:
        yield from _subclasses(child)


def _encoded(value: Any) -> Any:
    """Every dict that this makes has one key, which tells what it holds."""
    if type(value) in (list, tuple):
        return type(value)(map(_encoded, value))
    if not isinstance(value, _ROOTS):
        return value if value is None or jax.tree_util.all_leaves([value]) else {"tree": value}
    if not isinstance(value, Node):
        return {type(value).__name__: {k: _encoded(v) for k, v in value._asdict().items()}}
    kinds = {f.name: f.metadata.get("static") for f in dataclasses.fields(value)}  # type: ignore[arg-type]
    fields = {name: _encoded(getattr(value, name)) for name in kinds if not kinds[name]}
    fixed = json.dumps({name: getattr(value, name) for name in kinds if kinds[name]})
    return {type(value).__name__: fields | {"static": np.array(fixed)}}


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _decoded(stored: Any) -> Any:
    if type(stored) in (list, tuple):
        return type(stored)(map(_decoded, stored))
    if not isinstance(stored, dict):
        return stored
    ((name, fields),) = stored.items()
    if name == "tree":
        return fields
    kind = next((k for root in _ROOTS for k in _subclasses(root) if k.__name__ == name), None)
    if kind is None:
        raise CheckpointError(
            f"The run uses a {name!r}, which is not defined. Import its module first."
        )
    values = {key: _decoded(value) for key, value in fields.items() if key != "static"}
    if not issubclass(kind, Node):
        return kind(**values)
    values |= {key: _as_tuples(value) for key, value in json.loads(str(fields["static"])).items()}
    node = object.__new__(kind)
    vars(node).update({field.name: values[field.name] for field in dataclasses.fields(kind)})  # type: ignore[arg-type]
    return node


def store_snapshot(snapshot: Snapshot) -> Stored:
    """A snapshot as plain data."""
    return {name: _encoded(value) for name, value in snapshot._asdict().items()}


def read_snapshot(stored: Stored) -> Snapshot:
    """Undo `store_snapshot`. The user's own pytree classes come back as dicts."""
    return Snapshot._make(_decoded(stored[name]) for name in Snapshot._fields)


def in_classes_of(target: Target, like: PyTree, sampler: Sampler) -> Sampler:
    """A sampler that was read from disk, with the pytree classes of this position and target."""
    transform = sampler.transform
    mass = sampler.trajectory.mass
    if isinstance(transform, Whitening | Coefficients | OntoSet):
        sampler = sampler.replace(transform=transform.replace(sd=restore(like, transform.sd)))
    else:
        sampler = sampler.with_trajectory(mass=mass._replace(scale=restore(like, mass.scale)))
    profile = restore(sampler.profile_layout(target), sampler.trajectory.smoothing_profile)
    return sampler.with_trajectory(smoothing_profile=profile)


def read_running(stored: Stored | None) -> RunningStats | None:
    """Running summaries, from their fields."""
    if stored is None:
        return None
    counts: Stored = {name: int(stored[name]) for name in ("count", "batch_size")}
    return RunningStats(**stored | counts)
