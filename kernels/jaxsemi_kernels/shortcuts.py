"""Shorter forms of some kernels, which are right for nearly all data, for the first pass of a study.

A kernel that takes a shortcut passes its result through `provided`, with the condition under which that result is the
full kernel's. Whoever allowed shortcuts must gather those conditions from the trace, and compute again in full wherever
one fails. A program that still holds one does not compile, so no condition can be overlooked.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn, TypeVar

import jax
from jax import lax
from jaxtyping import Array, Bool

from jaxsemi_kernels.jax_internals import define_primitive

Values = TypeVar("Values")

_allowed = jax.make_user_context(False)  # JAX keeps traces made under each value apart


class UncheckedShortcut(Exception):
    """A shortcut was taken at a place from which its condition cannot be gathered."""


def taking_shortcuts() -> contextlib.AbstractContextManager[None]:
    """The context in which kernels are traced with their shortcuts."""
    return _allowed(True)


@contextlib.contextmanager
def without_shortcuts() -> Iterator[None]:
    with _allowed(False):
        yield


def may_take_shortcuts() -> bool:
    return bool(_allowed.value)


def _refuse(*operands: Array, instead_of: str) -> NoReturn:
    raise UncheckedShortcut(f"Nothing checks the shortcut that was taken instead of {instead_of}.")


def _batch(operands: Sequence[Array], axes: Sequence[int | None], **settings: Any) -> tuple[Any, Any]:
    return PROVIDED.bind(*operands, **settings), axes[1:]


PROVIDED = define_primitive(
    "provided",
    result_type=lambda condition, *values, instead_of: values,
    on_platform={None: _refuse},
    eagerly=_refuse,
    batch=_batch,
    several_results=True,
)
"""Its operands are an array of conditions that must all hold, and then the values that it returns unchanged."""


def provided(condition: Bool[Array, "..."], values: Values, *, instead_of: str) -> Values:
    """`values`, which are right only if `condition` holds throughout. They have no derivative.

    Args:
        instead_of: names the full kernel, with any of its settings that the shortcut ignores. A user's function is
            known by its trace, so two that differ in full must differ here.
    """
    leaves, structure = jax.tree.flatten(lax.stop_gradient(values))
    return jax.tree.unflatten(structure, PROVIDED.bind(condition, *leaves, instead_of=instead_of))
