"""What to write instead of code that JAX cannot trace."""

import contextlib
from collections.abc import Iterator

from jax import errors

INDEX_ADVICE = "Indices count from 0, so codes 1 to k need 1 taken off; and each parameter needs a starting value."
_BY_TYPE: dict[type[Exception], str] = {
    errors.TracerBoolConversionError: (
        "A Python `if`, `and`, `or`, `max` or `min` cannot look at a parameter or a column. Write "
        "jnp.where(condition, a, b), & and | between conditions in brackets, or jnp.maximum."
    ),
    errors.TracerArrayConversionError: (
        "NumPy, SciPy and pandas cannot take a parameter or a column. Write jnp.exp for np.exp, with jax.numpy as jnp "
        "and jax.scipy for SciPy; to look one up in a table, write jnp.asarray(table)[index]."
    ),
    errors.TracerIntegerConversionError: (
        "A list or a range cannot be indexed by a parameter or a column. Write jnp.asarray(values)[index]."
    ),
    errors.NonConcreteBooleanIndexError: (
        "A condition cannot select rows, since their number must be fixed. Write jnp.where(condition, values, 0)."
    ),
    errors.ConcretizationTypeError: (
        "float(), int(), the math module and an array's size need a plain number, not a parameter or a column. Use "
        "jax.numpy (jnp) and .astype(), and fix sizes beforehand."
    ),
}
_BY_MESSAGE = {
    "xor does not accept": "In Python ^ is exclusive or. For a power, write **.",
    "sub does not accept dtype bool": "To subtract conditions, make one a number: 1 * a - b.",
}


@contextlib.contextmanager
def advising() -> Iterator[None]:
    """Turn JAX's tracer errors into advice. The original, with the user's line, stays as the cause."""
    try:
        yield
    except tuple(_BY_TYPE) as error:
        advice = next(text for kind, text in _BY_TYPE.items() if isinstance(error, kind))
        raise TypeError(f"JAX cannot trace your function. {advice}") from error
    except TypeError as error:
        for start, advice in _BY_MESSAGE.items():
            if str(error).startswith(start):
                raise TypeError(f"JAX cannot trace your function. {advice}") from error
        raise
