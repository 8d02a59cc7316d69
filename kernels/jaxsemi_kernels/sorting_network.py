"""Sorting whole numbers along the last axis, by a network when a batch has enough replicates to fill the lanes.

A bitonic network (Batcher 1968, "Sorting networks and their applications") compares the same positions whatever the
keys, so it sorts every replicate of a batch at once. It takes n log² n comparisons, but none is a branch.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, UInt32, UInt64

from jaxsemi_kernels.jax_internals import Primitive, define_primitive, unchanged
from jaxsemi_kernels.lanes import LANES

_LONGEST = 4096  # keys; the network was three times as fast at this length, and is not timed beyond it


def _by_comparisons(keys: UInt64[Array, "*batch n"]) -> UInt64[Array, "*batch n"]:
    return lax.sort(keys, is_stable=False)


def _stages(levels: int) -> UInt32[np.ndarray, "pairs 2"]:
    """For each stage, the bits in which the two positions of a comparison differ.

    A level merges sorted runs of 2^level keys. It first compares mirrored positions, so that every comparison puts the
    smaller key first. The stages come in pairs, since a loop copies its state unless it passes through a second array.
    """
    masks = []
    for level in range(levels):
        masks.append(2 ** (level + 1) - 1)
        masks.extend(2**bit for bit in reversed(range(level)))
    if len(masks) % 2:
        masks.append(0)  # a stage that changes nothing
    return np.array(masks, np.uint32).reshape(-1, 2)


def _by_network(keys: UInt64[Array, "*batch n"]) -> UInt64[Array, "*batch n"]:
    length = keys.shape[-1]
    levels = (length - 1).bit_length()
    positions = jnp.arange(2**levels, dtype=jnp.uint32)

    def compare(values: UInt64[Array, "m batch"], mask: UInt32[Array, ""]) -> UInt64[Array, "m batch"]:
        partners = positions ^ mask
        others = values.at[partners].get(mode="promise_in_bounds")
        return jnp.where((positions < partners)[:, None], jnp.minimum(values, others), jnp.maximum(values, others))

    def two_stages(values: UInt64[Array, "m batch"], masks: UInt32[Array, "2"]) -> tuple[Array, None]:
        return compare(compare(values, masks[0]), masks[1]), None

    padding = ((0, len(positions) - length), (0, 0))
    padded = jnp.pad(keys.reshape(-1, length).T, padding, constant_values=np.uint64(2**64 - 1))
    ascending, _ = lax.scan(two_stages, padded, jnp.asarray(_stages(levels)))
    return ascending[:length].T.reshape(keys.shape)


def _on_cpu(keys: UInt64[Array, "*batch n"]) -> UInt64[Array, "*batch n"]:
    length = keys.shape[-1]
    suits_network = 1 < length <= _LONGEST and keys.size >= LANES * length
    return _by_network(keys) if suits_network else _by_comparisons(keys)


_SORT: Primitive = define_primitive(
    "sort_whole_numbers",
    result_type=unchanged,
    on_platform={None: _by_comparisons, "cpu": _on_cpu},
    batch=lambda operands, axes: (_SORT.bind(jnp.moveaxis(operands[0], axes[0], 0)), 0),
)
"""A primitive, so that it chooses its method after `vmap` has added the batch."""


def sort_whole_numbers(keys: UInt64[Array, " n"]) -> UInt64[Array, " n"]:
    return _SORT.bind(keys)
