"""The delta method, by autodiff."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse

from jaxsemi.aliases import Function, Label
from jaxsemi.engine.batches import in_batches, width_of_pass
from jaxsemi.engine.layout import Layout, flatten
from jaxsemi.engine.limits import check_joint_size
from jaxsemi.errors import FitError, listing
from jaxsemi.results.named_vector import call_with_parameters
from jaxsemi.running.tiers import run_small
from jaxsemi.tracing import Traced, advising, refuse_fixed_overrun
from jaxsemi.tracing.settings import own_arithmetic

OfVector = Callable[[Any], Any]
"""A function from a vector of estimates to another, which works on JAX arrays."""

_FEW_PARAMETERS = 1024  # up to here a forward pass for each is affordable: the Jacobian is at most 8 MB
_SAME_SLOPE = 1e-12  # relative; two derivatives that are this close differ only by rounding


def _forward_jacobian(function: OfVector, point: jax.Array) -> tuple[jax.Array, jax.Array]:
    return function(point), jax.jacfwd(function)(point)


def _reverse_jacobian(function: OfVector, point: jax.Array) -> tuple[jax.Array, jax.Array]:
    values, pull_back = jax.vjp(function, point)
    outputs = jnp.arange(len(values))

    def gradient(output: jax.Array) -> jax.Array:
        return pull_back(1.0 * (outputs == output))[0]

    return values, in_batches(gradient, len(values), width_of_pass(pull_back, values, len(point)))


def _directional_slopes(function: OfVector, point: jax.Array, directions: jax.Array) -> tuple[jax.Array, jax.Array]:
    def slope(direction: jax.Array) -> jax.Array:
        return jax.jvp(function, (point,), (direction,))[1]

    return function(point), jax.vmap(slope)(directions)


def _differentiate(derivative: Function, function: OfVector, *arrays: Any) -> Any:
    if isinstance(function, Traced):
        return run_small(derivative, "small fit", function, *arrays)
    with advising():
        return jax.tree.map(np.asarray, derivative(function, *arrays))


def _with_jacobian(function: OfVector, point: jax.Array) -> tuple[Float[np.ndarray, " k"], sparse.csr_array]:
    """The function's values and its Jacobian, by the cheapest route for their number."""
    if len(point) <= _FEW_PARAMETERS:
        values, jacobian = _differentiate(_forward_jacobian, function, point)
        return values, sparse.csr_array(jacobian)

    # A long curve. Two passes show whether the function acts point by point, as a logarithm does: only then does
    # scaling each entry of the direction by a random factor scale each slope by the same.
    factors = np.random.default_rng(0).uniform(1, 2, len(point))
    directions = np.stack([np.ones(len(point)), factors])
    values, (slopes, scaled_slopes) = _differentiate(_directional_slopes, function, point, directions)
    same_length = len(values) == len(point)
    if same_length and np.allclose(scaled_slopes, slopes * factors, rtol=_SAME_SLOPE, atol=0, equal_nan=True):
        return values, sparse.diags_array(slopes, format="csr")

    check_joint_size(len(point), len(values))
    _, jacobian = _differentiate(_reverse_jacobian, function, point)
    return values, sparse.csr_array(jacobian)


def delta_method(function: Function, params: pd.Series) -> tuple[pd.Series, sparse.csr_array, OfVector]:
    """The value of `function` at the estimate, its Jacobian there, and the function as a map of vectors.

    `function` may index its argument by name, or use it as a vector.
    """
    layouts = []  # of the function's result, which is known only once it has run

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

    result = pd.Series(values, index=_result_names(layouts[-1], jacobian, params.index))
    not_finite = ~np.isfinite(values + jacobian.sum(axis=1))
    if not_finite.any():
        raise FitError(
            f"The function or its derivative is not finite at the estimate, for {listing(result.index[not_finite])}."
        )
    return result, jacobian, of_vector


def _result_names(layout: Layout, jacobian: sparse.csr_array, names: pd.Index) -> Sequence[Label] | pd.Index:
    """The keys of a dict; the parameters' `names` for a function that acts point by point; or else `value[k]`."""
    is_bare_array = layout.labels == ("theta",)
    if not is_bare_array:
        return layout.names
    entries = jacobian.tocoo()
    off_diagonal = (entries.row != entries.col) & np.isfinite(entries.data)  # one infinite slope makes its row NaN
    if jacobian.shape[0] == len(names) and not off_diagonal.any():
        return names
    return [name.replace("theta", "value") for name in layout.names]
