"""The delta method, by autodiff."""

import contextlib
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.aliases import Label
from jaxsemi.engine.layout import Layout, flatten
from jaxsemi.engine.tracing import Traced, advising, refuse_fixed_overrun
from jaxsemi.errors import FitError, listing, suggestion
from jaxsemi.running.tiers import run_small


def _closes_at_the_end(rest: str) -> bool:
    """Whether a bracket that opens before `rest` holds all of it. That of `arm[T.b]:age` does not."""
    depths = list(itertools.accumulate((char == "[") - (char == "]") for char in rest))
    return -1 in depths and depths.index(-1) == len(rest) - 1


def _by_name(names: pd.Index, vector: jax.Array) -> dict[Label, jax.Array]:
    """Each parameter by name, and `beta[0]`, `beta[age]` together as `beta`."""
    blocks: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        block, _, rest = str(name).partition("[")
        if _closes_at_the_end(rest):
            blocks.setdefault(block, []).append(position)
    grouped = {block: vector[np.array(positions)] for block, positions in blocks.items()}
    return grouped | dict(zip(names, vector, strict=True))


def _with_jacobian(function: Callable[[jax.Array], jax.Array], point: jax.Array) -> tuple[jax.Array, jax.Array]:
    return function(point), jax.jacfwd(function)(point)


def delta_method(
    function: Callable[[Any], Any], params: pd.Series
) -> tuple[pd.Series, Float[np.ndarray, "k p"], Callable[[jax.Array], jax.Array]]:
    """`function` at the estimate, its Jacobian, and itself as a map of vectors.

    It may index its argument by name or use it as a vector.
    """
    layouts = []

    def evaluate(vector: jax.Array) -> jax.Array:
        try:
            result = function(vector)
        except (TypeError, IndexError) as as_vector:
            if isinstance(as_vector, jax.errors.JAXTypeError):
                raise
            try:
                result = function(_by_name(params.index, vector))
            except KeyError as error:
                key = error.args[0]
                raise ValueError(f"There is no parameter {key!r}. {suggestion(key, params.index)}") from None
        layouts.append(Layout.of(result))
        return flatten(result)

    of_vector: Callable[[jax.Array], jax.Array] = evaluate
    with jax.enable_x64(True):
        point = jax.device_put(params.to_numpy())
        # A Python `if` on the estimate has a derivative, but no trace.
        with contextlib.suppress(TypeError):
            of_vector = Traced.of(of_vector, point)
            refuse_fixed_overrun(of_vector, point)
        if isinstance(of_vector, Traced):
            values, jacobian = run_small(_with_jacobian, "small fit", of_vector, point)
        else:
            with advising():
                values, jacobian = map(np.asarray, _with_jacobian(of_vector, point))

    names: Any = layouts[0].names
    if layouts[0].labels == ("theta",):
        elementwise = jacobian.shape[0] == jacobian.shape[1] and not (jacobian - np.diag(np.diag(jacobian))).any()
        names = params.index if elementwise else [name.replace("theta", "value") for name in names]
    result = pd.Series(values, index=names)
    if (bad := ~np.isfinite(values + jacobian.sum(axis=1))).any():
        raise FitError(
            f"The function or its derivative is not finite at the estimate, for {listing(result.index[bad])}."
        )
    return result, jacobian, of_vector
