"""An H100, described to XLA. That is enough to compile for it, but not to autotune or run anything."""

import contextlib
from unittest import mock

import jax
from jax.experimental import topologies

from jaxsemi.study import plan

_MEMORY = 85_000_000_000
_POOL_SHARE = 0.75
"""How much of a card's memory JAX takes by default."""

_DESCRIPTION = f"""
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
runtime_version {{ major: 12 minor: 9 }}
dnn_version_info {{ major: 9 minor: 8 }}
gpu_device_info {{
  cuda_compute_capability {{ major: 9 }}
  core_count: 132
  fpus_per_core: 128
  clock_rate_ghz: 1.98
  device_memory_size: {_MEMORY}
  memory_bandwidth: 3352320000000
  l2_cache_size: 52428800
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  registers_per_block_limit: 65536
  registers_per_core_limit: 65536
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
}}
"""


def as_on_a_gpu() -> contextlib.AbstractContextManager[object]:
    """jaxsemi asks for the default backend to choose its compiler options, shortcuts and block sizes."""
    return mock.patch.object(jax, "default_backend", return_value="gpu")


def h100() -> plan.Hardware:
    """What a study would find on a machine with one such card."""
    topology = topologies.get_topology_desc("h100", "cuda", target_config=_DESCRIPTION, topology="1x1x1")
    reporting = mock.Mock(memory_stats=lambda: {"bytes_limit": _POOL_SHARE * _MEMORY})
    with as_on_a_gpu(), mock.patch.object(jax, "local_devices", return_value=[reporting]):
        return plan.hardware()._replace(devices=tuple(topology.devices))
