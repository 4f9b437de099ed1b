"""Choose a placement, and refuse a problem that cannot fit it."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from phmc_jax._machine import available_memory, core_count
from phmc_jax._trees import PyTree
from phmc_jax.results.running import RunningStats
from phmc_jax.sampling.devices.layout import Layout
from phmc_jax.sampling.devices.meshes import Shards
from phmc_jax.sampling.devices.placement import Placement
from phmc_jax.sampling.devices.threads import Threads

# No transition holds fewer arrays the size of the position.
_FEWEST_COPIES = 8
_REMEDY = (
    "Run fewer chains, or shard the data or the image over more devices with jax.device_put and a "
    "NamedSharding. Running summaries take more room than thinned draws, which go to the host."
)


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


def _room(placement: Placement) -> float:
    own = [each for each in placement.devices if each.process_index == jax.process_index()]
    if placement.mode.platform == "cpu":
        return available_memory() / len(own)
    return min((each.memory_stats() or {}).get("bytes_limit", np.inf) for each in own)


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
    if needed > (room := _room(placement)):
        raise MemoryError(
            f"This run needs at least {needed / 1e9:.3g} GB on each device, which has "
            f"{room / 1e9:.3g} GB. {_REMEDY}"
        )


@contextlib.contextmanager
def explaining_exhaustion() -> Iterator[None]:
    """Explain a device's running out of memory, which f's own arrays can cause unforeseen."""
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        raise MemoryError(f"{str(error).splitlines()[0]} {_REMEDY}") from error
