"""Refuse a run that does not fit its devices' memory, with its size and the remedy."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from phmc_jax._core.machine import available_memory

_REMEDY = (
    "Run fewer chains, or shard the data or the image over more devices with jax.device_put and a "
    "NamedSharding. Running summaries take more room than thinned draws, which go to the host."
)


def _room(devices: Sequence[Any]) -> float:
    own = [each for each in devices if each.process_index == jax.process_index()]
    if own[0].platform == "cpu":
        return available_memory() / len(own)
    return min((each.memory_stats() or {}).get("bytes_limit", np.inf) for each in own)


def refuse_if_larger(needed: float, devices: Sequence[Any]) -> None:
    """Raise ``MemoryError`` unless each device has room for so many bytes."""
    if needed > (room := _room(devices)):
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
