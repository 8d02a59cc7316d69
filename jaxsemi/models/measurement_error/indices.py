"""The few indices, such as z'γ, through which the error-free covariates reach the integral equation."""

import dataclasses
import math
from collections.abc import Iterable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.aliases import Options
from jaxsemi.engine.layout import Layout
from jaxsemi.integral.planning import INTERPOLATION_POINTS
from jaxsemi.models.measurement_error.working import Mean, OfFittedMean, Working, as_given
from jaxsemi.tracing.separation import Separation

# The inputs of the traced program, by number.
_BETA, _NODE, _Z = range(3)
_INPUTS = 3

_LATER_POINTS = 10
"""An index after the first is made uncorrelated with it, which narrows its range. Points multiply, so it gets fewer."""
_NARROW_POINTS = 4
"""For an index that nearly repeats another, so that little of its range is left."""
_MOST_INTERPOLATED = 3
"""A fourth index would take thousands of solves, which is seldom fewer than the rows."""

Shapes = dict[int, jax.ShapeDtypeStruct]
"""Of some of the program's values, by number."""


def _size(shapes: Shapes) -> int:
    return sum(shape.size for shape in shapes.values())


def _split(values: Float[Array, " m"], shapes: Shapes) -> dict[int, Array]:
    """The first of the `values`, cut into arrays of these shapes."""
    arrays = {}
    start = 0
    for number, shape in shapes.items():
        arrays[number] = values[start : start + shape.size].reshape(shape.shape)
        start += shape.size
    return arrays


def _separate(working: Working, columns: int, whole_shift: bool) -> tuple[Separation, list[str]]:
    """Trace the working model's functions at one node, and name the outputs."""
    functions = {"density": working.density, "variance": working.variance}
    given = {name: function for name, function in functions.items() if function is not None}

    def at_node(beta: Array, node: Array, z: Array) -> list[ArrayLike]:
        x = node + working.shift(z)
        if whole_shift:  # this changes no value, but is not linear, so the shift cannot merge past it
            x = jnp.maximum(x, -jnp.inf)
        return [working.mean(x, z, beta), *(function(as_given(x), z) for function in given.values())]

    parameters = len(working.mean.layout.names)
    program = jax.make_jaxpr(at_node)(np.zeros(parameters), np.zeros(len(working.sd)), np.zeros(columns))
    return Separation(program, range(_NODE, _Z), range(_Z, _INPUTS)), ["mean", *given]


class Indices:
    """A working model's mean, density and variance, as functions of a node and of the indices η in place of z.

    β then acts through a few numbers φ: the coefficients that meet x directly, and the indices that move with β.
    """

    @classmethod
    def of(cls, working: Working, columns: int) -> "Indices":
        """The cheaper of two ways to treat the grid's shift, which is itself an index of z.

        In a mean that is linear in x, it merges with another index. Otherwise it is best kept whole.
        """
        merged = cls(working, columns, whole_shift=False)
        if working.slope is None or merged.solves <= INTERPOLATION_POINTS * _NARROW_POINTS:
            return merged
        return min(merged, cls(working, columns, whole_shift=True), key=lambda indices: indices.solves)

    def __init__(self, working: Working, columns: int, whole_shift: bool) -> None:
        separation, names = _separate(working, columns, whole_shift)
        self._working = working
        self._separation = separation
        self._outputs = dict(zip(names, separation.outputs, strict=True))

        coefficients = separation.coefficients([_BETA])
        shapes = separation.shapes([*separation.indices, *coefficients], _INPUTS)
        count = len(separation.indices)
        self._shapes = dict(zip(separation.indices, shapes[:count], strict=True))
        self._moving = {number: shape for number, shape in self._shapes.items() if _BETA in separation.reads([number])}

        # The coefficients stand in for β only if they are fewer.
        found = dict(zip(coefficients, shapes[count:], strict=True))
        parameters = len(working.mean.layout.names)
        all_real = all(shape.dtype == float for shape in found.values())
        whole_beta = {_BETA: jax.ShapeDtypeStruct((parameters,), float)}
        self._coefficients = found if all_real and _size(found) < parameters else whole_beta

    def _read_by(self, *names: str) -> set[int]:
        outputs = [self._outputs[name] for name in names if name in self._outputs]
        return self._separation.reads(outputs, given=self._shapes)

    @property
    def points(self) -> tuple[int, ...] | None:
        """How many points each index is interpolated on, or None if that cannot be done."""
        if any(shape.dtype != float for shape in self._shapes.values()):
            return None
        # An index that is only added to the mean leaves the equation as it is.
        idle = set(self._separation.added) - self._read_by("density", "variance")
        # A variance that follows the mean repeats the mean's indices, at an earlier estimate.
        repeats: set[int] = set()
        if isinstance(self._working.variance, OfFittedMean):
            repeats = self._read_by("variance") - self._read_by("mean", "density")

        points: list[int] = []
        for number, shape in self._shapes.items():
            for _ in range(shape.size):
                if number in idle:
                    points.append(0)
                elif number in repeats:
                    points.append(_NARROW_POINTS)
                else:
                    points.append(_LATER_POINTS if any(points) else INTERPOLATION_POINTS)
        return tuple(points) if np.count_nonzero(points) <= _MOST_INTERPOLATED else None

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
        coefficients = self._values(self._coefficients, beta, None)

        def compute(name: str, node: Array, eta: Array, phi: Array | None = None) -> Array:
            given = _split(eta, self._shapes) | {_NODE: jnp.atleast_1d(node)}
            if phi is not None:
                for number, change in _split(phi[_size(self._coefficients) :], self._moving).items():
                    given[number] = given[number] + change
                given |= _split(phi, self._coefficients)
            return self._separation.compute([self._outputs[name]], given)[0]

        phi = jnp.append(coefficients, jnp.zeros(_size(self._moving)))
        functions: Options = {name: partial(compute, name) for name in self._outputs}
        functions["mean"] = Mean(functions["mean"], Layout.of(phi))
        return dataclasses.replace(self._working, slope=None, **functions), phi
