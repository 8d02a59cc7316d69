"""The few indices, such as z'γ, through which the error-free covariates reach the integral equation."""

import dataclasses
import itertools
import math
from collections.abc import Iterable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsemi.aliases import Options, Tree
from jaxsemi.engine.layout import Layout
from jaxsemi.models.measurement_error.working import Mean, OfFittedMean, Working, as_given
from jaxsemi.tracing.separation import Separation

_BETA, _NODE, _Z = range(3)
_FIRST_AXIS, _LATER_AXIS, _NARROW_AXIS = 16, 10, 4  # points
_MOST_AXES = 3


Shapes = dict[int, jax.ShapeDtypeStruct]


def _size(shapes: Shapes) -> int:
    return sum(shape.size for shape in shapes.values())


def _split(values: Float[Array, " m"], shapes: Shapes) -> dict[int, Array]:
    ends = itertools.accumulate(shape.size for shape in shapes.values())
    return {
        k: values[end - shape.size : end].reshape(shape.shape)
        for (k, shape), end in zip(shapes.items(), ends, strict=True)
    }


class Indices:
    """A working model's mean, density and variance, as functions of a node and of the indices η in place of z.

    β then acts through a few numbers φ: the coefficients that meet x directly, and the indices that move with β.
    """

    @classmethod
    def of(cls, working: Working, columns: int) -> "Indices":
        """In a mean that is linear in x, the grid's shift merges with another index. Else it is best kept whole."""
        merged = cls(working, columns, whole_shift=False)
        if working.slope is None or merged.solves <= _FIRST_AXIS * _NARROW_AXIS:
            return merged
        return min(merged, cls(working, columns, whole_shift=True), key=lambda indices: indices.solves)

    def __init__(self, working: Working, columns: int, whole_shift: bool) -> None:
        parameters = len(working.mean.layout.names)
        given = {name: f for name in ("density", "variance") if (f := getattr(working, name)) is not None}

        def at_node(beta: Array, node: Array, z: Array) -> list[Array]:
            x = node + working.shift(z)
            x = jnp.maximum(x, -jnp.inf) if whole_shift else x  # a step that is not linear
            return [working.mean(x, z, beta), *(f(as_given(x), z) for f in given.values())]

        program = jax.make_jaxpr(at_node)(np.zeros(parameters), np.zeros(len(working.sd)), np.zeros(columns))
        self._working = working
        self._separation = separation = Separation(program, range(_NODE, _Z), range(_Z, _Z + 1))
        self._outputs = dict(zip(["mean", *given], separation.outputs, strict=True))
        coefficients = separation.coefficients([_BETA])
        shapes = separation.shapes([*separation.indices, *coefficients], 3)
        self._shapes = dict(zip(separation.indices, shapes, strict=False))
        own = dict(zip(coefficients, shapes[len(self._shapes) :], strict=True))
        fewer = all(shape.dtype == float for shape in own.values()) and _size(own) < parameters
        self._coefficients = own if fewer else {_BETA: jax.ShapeDtypeStruct((parameters,), float)}
        self._moving = {number: shape for number, shape in self._shapes.items() if _BETA in separation.reads([number])}

    def _read_by(self, *names: str) -> set[int]:
        outputs = [self._outputs[name] for name in names if name in self._outputs]
        return self._separation.reads(outputs, given=self._shapes)

    @property
    def points(self) -> tuple[int, ...] | None:
        """How many points each index is interpolated on, or None if that cannot be done.

        An index that is only added to the mean needs none, since it leaves the equation as it is. One that comes from
        the mean at an earlier estimate differs little from its twin in the mean itself.
        """
        if any(shape.dtype != float for shape in self._shapes.values()):
            return None
        idle = set(self._separation.added) - self._read_by("density", "variance")
        twins = self._read_by("variance") - self._read_by("mean", "density")
        twins = twins if isinstance(self._working.variance, OfFittedMean) else set()
        points: list[int] = []
        for number, shape in self._shapes.items():
            for _ in range(shape.size):
                wide = _LATER_AXIS if any(points) else _FIRST_AXIS
                points.append(0 if number in idle else _NARROW_AXIS if number in twins else wide)
        return tuple(points) if np.count_nonzero(points) <= _MOST_AXES else None

    @property
    def solves(self) -> float:
        return math.inf if self.points is None else math.prod(filter(None, self.points))

    def _values(self, numbers: Iterable[int], beta: Array, z: Array | None) -> Float[Array, " m"]:
        values = self._separation.compute(list(numbers), {_BETA: beta, _Z: z})
        return jnp.concatenate([jnp.zeros(0), *(value.ravel() for value in values)])

    def eta(self, beta: Float[Array, " p"], z: Float[Array, " k"]) -> Float[Array, " m"]:
        return self._values(self._shapes, beta, z)

    def slopes(self, beta: Float[Array, " p"], z: Float[Array, " k"]) -> Float[Array, "r p"]:
        """∂φ/∂β."""
        return jax.jacrev(lambda beta: self._values([*self._coefficients, *self._moving], beta, z))(beta)

    def reduced(self, beta: Float[Array, " p"]) -> tuple[Working, Float[Array, " r"]]:
        """The working model with η for z, and its parameters at β: the coefficients, then a change of 0 in η."""
        coefficients, count = self._values(self._coefficients, beta, None), _size(self._coefficients)

        def compute(name: str, node: Tree, eta: Array, phi: Array | None = None) -> Array:
            given = _split(eta, self._shapes) | {_NODE: jnp.atleast_1d(node)}
            if phi is not None:
                given |= {
                    number: given[number] + change for number, change in _split(phi[count:], self._moving).items()
                }
                given |= _split(phi, self._coefficients)
            return self._separation.compute([self._outputs[name]], given)[0]

        phi = jnp.append(coefficients, jnp.zeros(_size(self._moving)))
        functions: Options = {name: partial(compute, name) for name in self._outputs}
        functions["mean"] = Mean(functions["mean"], Layout.of(phi))
        return dataclasses.replace(self._working, slope=None, **functions), phi
