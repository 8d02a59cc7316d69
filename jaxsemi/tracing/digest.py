"""A name for what a traced program computes."""

import dataclasses
import functools
import hashlib
import os
import re
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

import jaxsemi_kernels
from jaxsemi import errors
from jaxsemi.aliases import Function, Jaxpr
from jaxsemi.tracing.advice import advising
from jaxsemi.tracing.operators import warn_of_operators
from jaxsemi.tracing.settings import without_slopes_at_zero
from jaxsemi_kernels.jax_internals import JaxprEqn, Literal, Tracer, derivative_rule_file

_OURS = ("jaxsemi", "jaxsemi_kernels")
# A call's name changes nothing. A reduction's function and a rule for `vmap` repeat the program beside them.
_REDUNDANT = ("name", "computation", "rule")
LIBRARIES = tuple(os.path.dirname(path) + os.sep for path in (jax.__file__, jaxsemi_kernels.__file__, errors.__file__))


def is_program(value: Any) -> bool:
    return hasattr(value, "eqns")


def inner_programs(equation: JaxprEqn) -> Iterator[Any]:
    return filter(is_program, jax.tree.leaves(list(equation.params.values()), is_leaf=is_program))


def nested(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    """An equation, and all those in its loops, branches and calls."""
    yield equation
    for program in inner_programs(equation):
        for inner in program.eqns:
            yield from nested(inner)


def has_own_derivative(equation: JaxprEqn) -> bool:
    return equation.primitive.name.startswith(("custom_jvp", "custom_vjp"))


def has_users_derivative(equation: JaxprEqn) -> bool:
    """A custom derivative is traced only when it is needed, so it is no part of the program."""
    return has_own_derivative(equation) and not derivative_rule_file(equation).startswith(LIBRARIES)


def copied(constant: Any) -> Any:
    """A constant that later edits cannot reach. Tracers and random keys have no NumPy form, nor edits."""
    as_it_is = isinstance(constant, Tracer) or jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
    return constant if as_it_is else np.array(constant)


def describe(value: Any) -> Any:
    """Nested lists of text and bytes, equal only for equal values."""
    if is_program(value):
        numbers: dict[Any, int] = {}

        def name(atom: Any) -> Any:
            return describe(atom.val) if isinstance(atom, Literal) else numbers.setdefault(atom, len(numbers))

        inputs = [(name(each), str(each.aval)) for each in (*value.constvars, *value.invars)]
        steps = [(operation(step), [*map(name, step.invars)], [*map(name, step.outvars)]) for step in value.eqns]
        return [inputs, steps, [*map(name, value.outvars)], describe(list(getattr(value, "consts", ())))]
    if isinstance(value, tuple | list):
        return [describe(each) for each in value]
    if isinstance(value, Tracer):  # newer JAX leaves these on a root's program, whose operands they are
        return str(jax.typeof(value))
    if hasattr(value, "shape") and hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value if isinstance(copied(value), np.ndarray) else jax.random.key_data(value))
        return [
            array.dtype.str,
            array.shape,
            hashlib.sha256(array.tobytes()).digest() if array.ndim else array.tobytes(),
        ]
    return repr(value)


def operation(equation: JaxprEqn) -> Any:
    """A derivative's rule is a new object at each trace."""
    rules = has_own_derivative(equation)
    settings = {
        key: describe(value)
        for key, value in equation.params.items()
        if key not in _REDUNDANT and (is_program(value) or not rules or isinstance(value, int))
    }
    return equation.primitive.name, sorted(settings.items())


def digest_of(description: Any) -> str:
    return hashlib.sha256(repr(description).encode()).hexdigest()


@dataclasses.dataclass(frozen=True)
class Identified:
    """A function that equals any other with its digest. `lasting` is one that holds in other processes too."""

    function: Function = dataclasses.field(compare=False)
    digest: str
    lasting: str = dataclasses.field(compare=False)

    @classmethod
    def of(cls, function: Function, program: Jaxpr, shapes: Any) -> "Identified":
        """By what it traced to, constants included."""
        text = repr([describe(program), str(jax.tree.structure(shapes))])
        return cls(function, digest_of(text), digest_of(re.sub(r" at 0x[0-9a-fA-F]+", "", text)))

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)


def trace_now(function: Function, *examples: Any) -> tuple[Any, Any]:
    """What `function` computes now, and the shapes of its result."""
    # JAX remembers the trace of a function that it has seen, so it gets a new one.
    with advising(), without_slopes_at_zero():
        program, shapes = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(*examples)
    warn_of_operators([each for equation in program.eqns for each in nested(equation)])
    return program, shapes


def is_foreign(value: Any) -> bool:
    """Whether `value` holds code from outside this package, which may read a variable that has since changed."""
    if isinstance(value, functools.partial):
        return is_foreign([value.func, value.args, value.keywords])
    if isinstance(value, eqx.Module):
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return type(value).__module__.partition(".")[0] not in _OURS or is_foreign(fields)
    if isinstance(value, dict | list | tuple):
        return any(map(is_foreign, value.values() if isinstance(value, dict) else value))
    return callable(value) and str(getattr(value, "__module__", "")).partition(".")[0] not in _OURS
