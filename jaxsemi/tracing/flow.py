"""Which values of a program depend on which.

A program here is any list of steps that each name the values they read and write, in an order in which they can run.
Each value is written once. To follow only some kinds of step, pass a list of only those.
"""

import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple, Protocol, TypeVar

from jaxsemi.tracing.jaxprs import Atom, Jaxpr
from jaxsemi_kernels.jax_internals import JaxprEqn, Literal, Var

V = TypeVar("V", bound=Hashable)
V_co = TypeVar("V_co", bound=Hashable, covariant=True)


class Node(Protocol[V_co]):
    """A step, as far as the flow of values goes."""

    @property
    def inputs(self) -> Sequence[V_co]: ...

    @property
    def outputs(self) -> Sequence[V_co]: ...


N = TypeVar("N", bound=Node)
_ALL_INPUTS = operator.attrgetter("inputs")


def steps_downstream(
    steps: Iterable[N], sources: Iterable[Hashable], through: Callable[[N], Iterable[Hashable]] = _ALL_INPUTS
) -> list[N]:
    """The steps that depend on any of the `sources`, in order. `through` gives those inputs of a step that count."""
    reached = set(sources)
    found = []
    for step in steps:
        if not reached.isdisjoint(through(step)):
            found.append(step)
            reached.update(step.outputs)
    return found


def steps_upstream(
    steps: Sequence[N],
    targets: Iterable[Hashable],
    given: Iterable[Hashable] = (),
    through: Callable[[N], Iterable[Hashable]] = _ALL_INPUTS,
) -> list[N]:
    """The steps that must run to find the `targets`, in order, if the values that are `given` need no finding."""
    wanted = set(targets)
    known = set(given)
    found = []
    for step in reversed(steps):
        if not known.issuperset(wanted.intersection(step.outputs)):
            found.append(step)
            wanted.update(through(step))
    return found[::-1]


def downstream(steps: Iterable[Node[V]], sources: Iterable[V]) -> set[V]:
    """The `sources`, and every value that depends on any of them."""
    values = set(sources)
    return values.union(*(step.outputs for step in steps_downstream(steps, values)))


def upstream(steps: Sequence[Node[V]], targets: Iterable[V], given: Iterable[V] = ()) -> set[V]:
    """The `targets`, and every value on which they depend, back as far as those that are `given`."""
    values = set(targets)
    return values.union(*(step.inputs for step in steps_upstream(steps, values, given)))


def determined_by(steps: Iterable[Node[V]], sources: Iterable[V]) -> set[V]:
    """The `sources`, and every value that depends on nothing else."""
    values = set(sources)
    for step in steps:
        if values.issuperset(step.inputs):
            values.update(step.outputs)
    return values


def makers(steps: Iterable[N]) -> dict[Hashable, N]:
    """The step that writes each value."""
    return {value: step for step in steps for value in step.outputs}


def last_reads(steps: Sequence[Node[V]], results: Iterable[V]) -> dict[V, int]:
    """The position of the last step that reads each value. The program's `results` are read after every step."""
    last = {value: position for position, step in enumerate(steps) for value in step.inputs}
    return last | dict.fromkeys(results, len(steps))


class Link(NamedTuple):
    """An equation of a jaxpr as a `Node`."""

    equation: JaxprEqn
    inputs: Sequence[Var]
    outputs: Sequence[Var]


def variables(atoms: Iterable[Atom]) -> list[Var]:
    """A constant that is written in place depends on nothing, and is left out."""
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def links(program: Jaxpr) -> list[Link]:
    """A jaxpr as it stands. A call, like a loop, is one step whose outputs all depend on all its inputs."""
    return [Link(equation, variables(equation.invars), equation.outvars) for equation in program.eqns]
