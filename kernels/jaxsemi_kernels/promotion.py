"""Both packages are written for NumPy's broadcasting and JAX's standard dtype promotion, whatever the caller chose."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])


def _is_standard() -> bool:
    config: Any = jax.config
    return bool(config.jax_numpy_rank_promotion == "allow" and config.jax_numpy_dtype_promotion == "standard")


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """Put those rules in force, for this thread alone."""
    if _is_standard():
        yield
        return
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def with_standard_promotion(function: Function) -> Function:
    """Run a function under `standard_promotion`.

    Public functions need it. So do rules for derivatives, batching and lowering, which JAX calls after the public
    function has returned.
    """

    @functools.wraps(function)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        with standard_promotion():
            return function(*arguments, **keywords)

    return cast(Function, wrapped)
