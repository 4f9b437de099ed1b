"""Devices that are described to the compilers, and do not exist."""

import os
from typing import Any, NamedTuple

import jax


class Card(NamedTuple):
    """Its maker's published figures."""

    name: str
    bytes_a_second: float
    operations_a_second: float
    memory: float


# The A100's rate is for float32. The TPU's is for bfloat16, which float32 cannot reach.
CARDS = {
    "cuda": Card("A100 80GB", 2039e9, 19.5e12, 80e9),
    "tpu": Card("TPU v5e", 819e9, 197e12, 16e9),
}

_A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "threads_per_core_limit": 2048,
    "core_count": 108,
    "fpus_per_core": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": int(CARDS["cuda"].bytes_a_second),
    "l2_cache_size": 40 * 2**20,
    "clock_rate_ghz": 1.41,
    "device_memory_size": int(CARDS["cuda"].memory),
    "cuda_compute_capability": "{ major: 8 }",
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
}


def devices(platform: str, count: int = 1) -> list[Any]:
    """For the real compiler of this platform. It contacts nothing."""
    # Without the first, the TPU's library would ask a cloud's metadata server about the machine.
    os.environ.update(
        TPU_SKIP_MDS_QUERY="1",
        TPU_ACCELERATOR_TYPE="v5litepod-4",
        TPU_WORKER_HOSTNAMES="localhost",
        TPU_WORKER_ID="0",
    )
    from jax.experimental.topologies import get_topology_desc

    jax.devices()  # loads the plugins
    if platform == "tpu":
        return get_topology_desc("v5e:4x4" if count > 4 else "v5e:2x2", "tpu").devices[:count]
    figures = " ".join(f"{name}: {value}" for name, value in _A100.items())
    text = f'gpu_device_info {{ {figures} }} platform_name: "CUDA" dnn_version_info {{ major: 9 }}'
    return get_topology_desc("any", "cuda", topology="1x1x1", target_config=text).devices
