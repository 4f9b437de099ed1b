"""Make a CPU take the code that an accelerator takes."""

import contextlib
from collections.abc import Iterator
from unittest import mock

import jax

from phmc_jax.run.devices.placement import Placement


def _as_a_gpu(num_chains: int, *_: object) -> Placement:
    placement = Placement(num_chains, jax.devices()[:1])
    placement.mode = placement.mode._replace(platform="gpu")
    return placement


@contextlib.contextmanager
def as_on_an_accelerator() -> Iterator[None]:
    """Chains are vectorised on one device, and each choice by platform goes the other way."""
    with (
        mock.patch("phmc_jax.run.call.place", _as_a_gpu),
        mock.patch("phmc_jax._core.platforms.is_for_cpu", lambda: False),
        mock.patch("jax.lax.platform_dependent", lambda *args, cpu, default: default(*args)),
    ):
        yield
