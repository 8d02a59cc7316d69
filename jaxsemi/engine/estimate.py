"""What an `estimate` method returns, and two helpers for writing one."""

import dataclasses
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxsemi.aliases import Tree


@dataclasses.dataclass(frozen=True)
class Estimate:
    """What `Estimator.estimate` returns: a point estimate, differentiable in the case weights.

    Attributes:
        params: the parameters of interest, as an array or a dict of arrays.
        status: a `Status` code, such as that of a root. Any but 0 marks the fit as failed.
        nuisance: other fitted parameters, by name. They get standard errors too.
        diagnostics: arrays to pass on to the `Solution`.
        undefined: marks the points of a curve that have no estimate, though the rest do. Keep them finite here.
    """

    params: Tree
    status: Int[ArrayLike, ""] = 0
    nuisance: Mapping[str, Tree] = dataclasses.field(default_factory=dict)
    diagnostics: Mapping[str, Array] = dataclasses.field(default_factory=dict)
    undefined: Bool[Array, "..."] | None = None


def first_failure(*statuses: Int[ArrayLike, ""]) -> Int[Array, ""]:
    """The first status that is not 0 among stages that run in turn, or 0 if they all succeed."""
    status = jnp.zeros((), jnp.int32)
    for later in statuses:
        status = jnp.where(status == 0, later, status).astype(jnp.int32)
    return status


def stop_gradient(tree: Tree) -> Tree:
    """`lax.stop_gradient` for a pytree whose leaves need not all be arrays."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)
