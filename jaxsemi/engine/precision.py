"""jaxsemi computes in 64 bits, and leaves the setting to the caller."""

import jax.numpy as jnp


def require_float64() -> None:
    """Refuse to run a pure function in 32 bits, where standard errors would be silently poor."""
    if jnp.result_type(float) != jnp.float64:
        raise RuntimeError(
            "jaxsemi's pure functions need 64-bit floats. Call jax.config.update('jax_enable_x64', True) at "
            "start-up, or work inside `with jax.enable_x64(True):`."
        )
