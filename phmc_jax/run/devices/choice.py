"""Choose a placement, and refuse a problem that cannot fit it."""

import math
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from phmc_jax._core.machine import core_count
from phmc_jax._core.trees import PyTree
from phmc_jax.run.devices.layout import Layout
from phmc_jax.run.devices.memory import refuse_if_larger
from phmc_jax.run.devices.meshes import Shards
from phmc_jax.run.devices.placement import Placement
from phmc_jax.run.devices.threads import Threads
from phmc_jax.run.results.running import RunningStats

# No transition holds fewer arrays the size of the position.
_FEWEST_COPIES = 8


def place(num_chains: int, devices: Any, layout: Layout | None = None) -> Placement:
    """The placement on a list of devices, on a mesh, or by default on all devices."""
    if layout is not None and devices is None:
        devices = layout.mesh
    if devices is None:
        default = getattr(jax.config, "jax_default_device")  # noqa: B009  (it has no annotation)
        devices = jax.devices(default) if isinstance(default, str | None) else [default]
    elif isinstance(devices, Mesh):
        devices = devices.devices
    devices = np.ravel(devices).tolist()
    are_devices = all(isinstance(device, jax.Device) for device in devices)
    if not are_devices or not 0 < len(set(devices)) == len(devices):
        raise ValueError(
            f"devices must be distinct JAX devices or a Mesh, but got {devices!r}. "
            "Pass for instance jax.devices()[:2]."
        )
    if layout is not None:
        if set(devices) != set(layout.mesh.devices.flat):
            raise ValueError("The data are sharded over other devices. Leave out devices=.")
        return Shards(num_chains, layout, is_spread=True)
    if len({device.process_index for device in devices}) == 1:
        devices = devices[:num_chains]
    if len(devices) > 1:
        return Shards(num_chains, Layout(Mesh(np.array(devices), ("chains",)), ("chains",)), False)
    if devices[0].platform != "cpu":
        return Placement(num_chains, devices)
    return Threads(num_chains, devices, core_count())


def check_room(placement: Placement, target: PyTree, like: PyTree, summarised: PyTree) -> None:
    """Refuse a run whose least need is more than a device has."""

    def held(tree: PyTree, itemsize: int | None = None) -> int:
        return sum(
            math.prod(placement.shard_shape(x)) * (itemsize or x.dtype.itemsize)
            for x in jax.tree.leaves(tree)
            if hasattr(x, "dtype")
        )

    chains = placement.num_chains if placement.is_host else placement.group_size
    data = 0 if placement.mode.platform == "cpu" else held(target)  # a CPU has them already
    needed = data + _FEWEST_COPIES * chains * held(like)
    needed += RunningStats.bytes_needed(chains, held(summarised, 1))
    refuse_if_larger(needed, placement.devices)
