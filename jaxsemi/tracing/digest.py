"""A description of what a trace computes, and a digest of that.

A pickled fit holds the digest of its function, and refits only if tracing the function again gives the same one. So a
change to the form of these descriptions stops every stored fit from refitting.
"""

import hashlib
from typing import Any

import jax
import numpy as np

from jaxsemi.tracing.jaxprs import Atom, Jaxpr, constants_of, has_own_derivative, is_program
from jaxsemi_kernels.jax_internals import JaxprEqn, Literal, Tracer, Var

# A call's name changes nothing. A reduction's function and a rule for `vmap` repeat the program beside them.
_REDUNDANT_SETTINGS = ("name", "computation", "rule")


def digest_of(description: object) -> str:
    return hashlib.sha256(repr(description).encode()).hexdigest()


def describe(value: object) -> object:
    """A program, an array or a primitive's setting as nested lists of text and bytes, equal only for equal values."""
    if is_program(value):
        return _describe_program(value)
    if hasattr(value, "random_bits") and hasattr(value, "name"):
        return value.name  # a kind of random number generator, whose other parts are functions with addresses
    if isinstance(value, tuple | list):
        return [describe(each) for each in value]
    if isinstance(value, Tracer):  # newer JAX leaves these among the constants of a root's program
        return str(jax.typeof(value))
    if hasattr(value, "shape") and hasattr(value, "__array__") and not isinstance(value, type):
        return _describe_array(value)
    return repr(value)


def describe_operation(equation: JaxprEqn) -> tuple[str, list]:
    """An equation's primitive and settings, without its operands."""
    settings = {name: value for name, value in equation.params.items() if name not in _REDUNDANT_SETTINGS}
    if has_own_derivative(equation):  # its rule is a new object at each trace
        settings = {name: value for name, value in settings.items() if is_program(value) or isinstance(value, int)}
    return equation.primitive.name, [(name, describe(settings[name])) for name in sorted(settings)]


def _describe_program(program: Jaxpr) -> list:
    """Variables are numbered in the order in which they appear."""
    numbers: dict[Var, int] = {}

    def name(atom: Atom) -> object:
        return describe(atom.val) if isinstance(atom, Literal) else numbers.setdefault(atom, len(numbers))

    def describe_equation(equation: JaxprEqn) -> tuple:
        return describe_operation(equation), list(map(name, equation.invars)), list(map(name, equation.outvars))

    inputs = [(name(variable), str(variable.aval)) for variable in (*program.constvars, *program.invars)]
    equations = list(map(describe_equation, program.eqns))
    outputs = list(map(name, program.outvars))
    return [inputs, equations, outputs, describe(list(constants_of(program)))]


def _describe_array(value: Any) -> list:
    is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    array = np.asarray(jax.random.key_data(value) if is_key else value)
    content = hashlib.sha256(array.tobytes()).digest() if array.ndim else array.tobytes()
    return [array.dtype.str, array.shape, content]
