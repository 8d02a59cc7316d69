"""Two operators that mean one thing in R and silently another in JAX."""

import numpy as np

from jaxsemi.errors import warn
from jaxsemi_kernels.jax_internals import JaxprEqn, Literal, call_stack


def _looks_like_a_power(equation: JaxprEqn) -> bool:
    """Bit tricks and random keys use unsigned numbers or large masks, and flipping a 0/1 code uses 1."""
    if equation.primitive.name != "xor" or equation.outvars[0].aval.dtype.kind != "i":  # type: ignore[attr-defined]
        return False
    return any(isinstance(atom, Literal) and np.ndim(atom.val) == 0 and 2 <= atom.val <= 10 for atom in equation.invars)


def _adds_conditions(equation: JaxprEqn) -> bool:
    """Only the call stack tells `a + b` from `a | b`."""
    return equation.primitive.name == "or" and any(frame.function == "_operator_add" for frame in call_stack(equation))


def warn_of_operators(equations: list[JaxprEqn]) -> None:
    if any(map(_looks_like_a_power, equations)):
        warn("Your function has ^ between whole numbers, which is bitwise exclusive or. For a power, write **.")
    if any(map(_adds_conditions, equations)):
        warn(
            "Your function adds two conditions, and True + True is True. To count them write 1 * a + b; for or, a | b."
        )
