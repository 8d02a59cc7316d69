"""The delta method, by autodiff."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse

from jaxsemi.aliases import Function
from jaxsemi.engine.batches import in_batches, width_of_pass
from jaxsemi.engine.layout import Layout, flatten
from jaxsemi.engine.limits import check_joint_size
from jaxsemi.errors import FitError, listing
from jaxsemi.results.named_vector import call_with_parameters
from jaxsemi.running.tiers import run_small
from jaxsemi.tracing import Traced, advising, refuse_fixed_overrun
from jaxsemi.tracing.settings import own_arithmetic

OfVector = Callable[[jax.Array], jax.Array]
_FEW_PARAMETERS = 1024


def _forwards(function: OfVector, point: jax.Array) -> tuple[jax.Array, jax.Array]:
    return function(point), jax.jacfwd(function)(point)


def _backwards(function: OfVector, point: jax.Array) -> tuple[jax.Array, jax.Array]:
    values, pull_back = jax.vjp(function, point)
    outputs = jnp.arange(len(values))
    width = width_of_pass(pull_back, values, len(point))
    return values, in_batches(lambda output: pull_back(1.0 * (outputs == output))[0], len(values), width)


def _along(function: OfVector, point: jax.Array, directions: jax.Array) -> tuple[jax.Array, jax.Array]:
    return function(point), jax.vmap(lambda direction: jax.jvp(function, (point,), (direction,))[1])(directions)


def _run(derivative: Function, function: OfVector, *arrays: Any) -> Any:
    if isinstance(function, Traced):
        return run_small(derivative, "small fit", function, *arrays)
    with advising():
        return jax.tree.map(np.asarray, derivative(function, *arrays))


def _with_jacobian(function: OfVector, point: jax.Array) -> tuple[Float[np.ndarray, " k"], sparse.csr_array]:
    """A long curve has too many points for a forward pass each."""
    if len(point) <= _FEW_PARAMETERS:
        values, jacobian = _run(_forwards, function, point)
        return values, sparse.csr_array(jacobian)
    # Only a function that acts point by point scales its slopes as any direction is scaled.
    scales = np.random.default_rng(0).uniform(1, 2, len(point))
    values, (slopes, scaled) = _run(_along, function, point, np.stack([np.ones(len(point)), scales]))
    if len(values) == len(point) and np.allclose(scaled, slopes * scales, rtol=1e-12, atol=0, equal_nan=True):
        return values, sparse.diags_array(slopes, format="csr")
    check_joint_size(len(point), len(values))
    return values, sparse.csr_array(_run(_backwards, function, point)[1])


def delta_method(function: Callable[[Any], Any], params: pd.Series) -> tuple[pd.Series, sparse.csr_array, OfVector]:
    """`function` at the estimate, its Jacobian, and itself as a map of vectors.

    It may index its argument by name or use it as a vector.
    """
    layouts = []

    def flattened(parameters: Any) -> jax.Array:
        result = function(parameters)
        values = flatten(result)
        layouts.append(Layout.of(result))
        return values

    of_vector: OfVector = functools.partial(call_with_parameters, flattened, params.index)
    with own_arithmetic():
        point = jax.device_put(params.to_numpy())
        # A Python `if` on the estimate has a derivative, but no trace.
        with contextlib.suppress(TypeError):
            of_vector = Traced.of(of_vector, point)
            refuse_fixed_overrun(of_vector, point)
        values, jacobian = _with_jacobian(of_vector, point)

    layout = layouts[-1]
    entries = jacobian.tocoo()
    mixes = (entries.row != entries.col) & np.isfinite(entries.data)  # one infinite slope makes its whole row NaN
    if layout.labels != ("theta",):
        names: Any = layout.names
    elif len(values) == len(params) and not mixes.any():
        names = params.index
    else:
        names = [name.replace("theta", "value") for name in layout.names]
    result = pd.Series(values, index=names)
    if (bad := ~np.isfinite(values + jacobian.sum(axis=1))).any():
        raise FitError(
            f"The function or its derivative is not finite at the estimate, for {listing(result.index[bad])}."
        )
    return result, jacobian, of_vector
