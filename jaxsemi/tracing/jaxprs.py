"""The parts of a jaxpr, which is JAX's form of a trace: equations, each applying one primitive to some atoms."""

import os
from collections.abc import Iterator, Sequence
from typing import Protocol, TypeAlias, TypeGuard, cast

import jax

import jaxsemi_kernels
from jaxsemi import errors
from jaxsemi_kernels.jax_internals import JaxprEqn, Literal, ShapedArray, Var, derivative_rule_file

Atom: TypeAlias = Var | Literal
"""What an equation reads: a variable, or a constant written in place."""

LIBRARIES = tuple(os.path.dirname(path) + os.sep for path in (jax.__file__, jaxsemi_kernels.__file__, errors.__file__))
"""The folders of JAX and of this package. Code anywhere else is the user's."""


class Jaxpr(Protocol):
    """A traced program, with or without its constants. JAX's classes for these change between versions."""

    @property
    def constvars(self) -> Sequence[Var]: ...

    @property
    def invars(self) -> Sequence[Var]: ...

    @property
    def eqns(self) -> Sequence[JaxprEqn]: ...

    @property
    def outvars(self) -> Sequence[Atom]: ...

    @property
    def effects(self) -> object: ...


def is_program(value: object) -> TypeGuard[Jaxpr]:
    return hasattr(value, "eqns")


def constants_of(program: Jaxpr) -> Sequence[jax.Array]:
    """The values of its `constvars`, if it carries them."""
    return getattr(program, "consts", ())


def type_of(atom: Atom) -> ShapedArray:
    """Its shape and dtype."""
    return cast(ShapedArray, atom.aval)


def kind_of(atom: Atom) -> str:
    """NumPy's letter for its dtype, such as "f" or "i". A random key has none."""
    return getattr(type_of(atom).dtype, "kind", "")


def has_dtype(atom: Atom, dtype: type) -> bool:
    return bool(getattr(atom.aval, "dtype", None) == dtype)


def inner_programs(equation: JaxprEqn) -> list[Jaxpr]:
    """The bodies of a loop, the branches of a choice, or the program of a call."""
    settings = jax.tree.leaves(list(equation.params.values()), is_leaf=is_program)
    return [setting for setting in settings if is_program(setting)]


def nested(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    """An equation, and all those in its loops, branches and calls."""
    yield equation
    for program in inner_programs(equation):
        yield from all_equations(program)


def all_equations(program: Jaxpr) -> Iterator[JaxprEqn]:
    """Those of a program, at every depth."""
    for equation in program.eqns:
        yield from nested(equation)


def primitives_in(program: Jaxpr) -> set[str]:
    return {equation.primitive.name for equation in all_equations(program)}


def calls_back(program: Jaxpr) -> bool:
    """Whether it prints, or runs Python in some other way, which its trace does not show."""
    return bool(program.effects) or any("callback" in name for name in primitives_in(program))


def has_own_derivative(equation: JaxprEqn) -> bool:
    return equation.primitive.name.startswith(("custom_jvp", "custom_vjp"))


def has_users_derivative(equation: JaxprEqn) -> bool:
    return has_own_derivative(equation) and not derivative_rule_file(equation).startswith(LIBRARIES)
