"""jaxsemi computes in 64 bits, and leaves the process's settings to the caller."""

import contextlib
from collections.abc import Iterator

import jax
import jax.numpy as jnp

from jaxsemi.tracing.settings import own_arithmetic


def require_float64() -> None:
    """Refuse to run a pure function in 32 bits, where standard errors would be silently poor."""
    if jnp.result_type(float) != jnp.float64:
        raise RuntimeError(
            "jaxsemi's pure functions need 64-bit floats. Call jax.config.update('jax_enable_x64', True) at "
            "start-up, or work inside `with jax.enable_x64(True):`."
        )


@contextlib.contextmanager
def running_in_64_bits() -> Iterator[None]:
    """`own_arithmetic`, with advice if XLA calls back to Python from another thread, which that does not cover."""
    try:
        with own_arithmetic():
            yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "callback" in str(error).lower() and "Incorrect output dtype" in str(error):
            error.add_note(
                "A callback to Python may run in 32 bits, unless the whole process is in 64. Call "
                "jax.config.update('jax_enable_x64', True) at start-up, and return the dtype that you declared."
            )
        raise
