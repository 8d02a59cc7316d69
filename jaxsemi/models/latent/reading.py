"""Read a user's `model(x, row, beta)`: which columns it gives laws to, and how the others enter."""

import dataclasses
import functools
import math
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsemi.aliases import Label, Options, Params, Tree
from jaxsemi.engine.layout import Layout, flatten
from jaxsemi.errors import DataError, listing, suggestion
from jaxsemi.laws import Law
from jaxsemi.tracing import advising, refuse_fixed_overrun
from jaxsemi.tracing.separation import Separation
from jaxsemi_kernels.jax_internals import Tracer

UserModel = Callable[[Any, Any, Any], Mapping[Any, Law]]


class Cell(NamedTuple):
    """One observed number of a row: a column, and the place in it if it is a matrix."""

    column: Any
    place: tuple[int, ...]


class Index(NamedTuple):
    """One number through which covariates act.

    Attributes:
        columns: the covariates that it is computed from.
        moves: whether it depends on β.
        real: whether it may take the values between those of two rows.
    """

    columns: tuple[Any, ...]
    moves: bool
    real: bool


def laws_of(model: UserModel, x: Array, row: Mapping[Label, Any], beta: Params) -> dict[Label, Law]:
    laws = model(x, row, beta)
    if not (isinstance(laws, Mapping) and laws and all(isinstance(law, Law) for law in laws.values())):
        raise TypeError(
            'model(x, row, beta) must return a dict with a law for each observed column, such as {"w": '
            "js.laws.Normal(x, 0.5)}. A law of your own subclasses js.laws.Law."
        )
    if unknown := [name for name in laws if name not in row]:
        raise DataError(f"The model gives a law to {unknown[0]!r}, which is no column. {suggestion(unknown[0], row)}")
    return dict(laws)


def with_latent(function: Callable[[tuple[int, ...]], Any], dimension: int | None) -> Any:
    """`function(shape of x)`. Unless the `dimension` is given, x is a number if that works, and otherwise a pair."""
    if dimension is not None:
        return function(() if dimension == 1 else (dimension,))
    try:
        return function(())
    except (IndexError, TypeError, ValueError) as error:
        try:
            return function((2,))
        except (IndexError, TypeError, ValueError) as for_a_pair:
            raise (for_a_pair if any(word in str(error) for word in ("0-d", "ndim")) else error) from None


def read_every_column(model: UserModel, init: Params, dimension: int | None, row: Mapping[Label, Any]) -> list[Any]:
    """A call of the model that touches every column it needs."""
    beta = Layout.of(init).unflatten(flatten(init))
    return [row[name] for name in with_latent(lambda shape: laws_of(model, jnp.zeros(shape), row, beta), dimension)]


class _Trace(NamedTuple):
    """The inputs of `separation` are the leaves of β, x, the observed columns and the rest, in that order."""

    separation: Separation
    laws: dict[Label, Any]
    """Each law, with the numbers of values in place of its arrays."""
    x_shape: tuple[int, ...]
    position: dict[Label, int]


class _Slot(NamedTuple):
    number: int


def _is_slot(node: Tree) -> bool:
    return isinstance(node, _Slot)


def _slots(law: Any) -> list[int]:
    return [leaf.number for leaf in jax.tree.leaves(law, is_leaf=_is_slot) if _is_slot(leaf)]


@dataclasses.dataclass(frozen=True)
class Reading:
    """The model as functions of flat β, the latent x, the observed cells o and the indices η."""

    model: UserModel
    layout: Layout
    row: dict[Label, jax.ShapeDtypeStruct]
    dimension: int | None

    def __getstate__(self) -> Options:
        """A trace cannot be pickled, so it is made again."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @functools.cached_property
    def _trace(self) -> _Trace:
        with advising():
            return with_latent(self._traced, self.dimension)

    def _traced(self, x_shape: tuple[int, ...]) -> _Trace:
        beta, x = [jax.ShapeDtypeStruct(shape, float) for shape in self.layout.shapes], np.zeros(x_shape)
        laws: dict[Any, Any] = {}

        def arrays(beta: list[Array], x: Array, row: Mapping[Label, Array]) -> list[Array]:
            laws.update(laws_of(self.model, x, dict(row), self.layout.assemble(beta)))
            return [leaf for leaf in jax.tree.leaves(list(laws.values())) if isinstance(leaf, Tracer)]

        refuse_fixed_overrun(arrays, beta, x, OrderedDict(self.row))
        row = OrderedDict((name, jax.ShapeDtypeStruct(self.row[name].shape, float)) for name in laws)
        row |= {name: shape for name, shape in self.row.items() if name not in laws}
        program, first = jax.make_jaxpr(arrays)(beta, x, row), len(beta) + 1
        covariates = range(first + len(laws), first + len(row))
        separation = Separation(program, range(len(beta), covariates.start), covariates)
        outputs = iter(separation.outputs)
        numbered = jax.tree.map(
            lambda leaf: _Slot(next(outputs)) if isinstance(leaf, Tracer) else leaf, list(laws.values())
        )
        position = {name: first + k for k, name in enumerate(row)}
        return _Trace(separation, dict(zip(laws, numbered, strict=True)), x_shape, position)

    @property
    def latents(self) -> int:
        return math.prod(self._trace.x_shape)

    @property
    def cells(self) -> tuple[Cell, ...]:
        return tuple(Cell(name, place) for name in self._trace.laws for place in np.ndindex(self.row[name].shape))

    def check(self) -> None:
        """Refuse laws that do not multiply to a joint law given x."""
        separation, laws, _, position = self._trace
        for count, (name, law) in enumerate(laws.items()):
            read = separation.reads(_slots(law))
            if early := [other for other in list(laws)[count:] if position[other] in read]:
                raise ValueError(
                    f"The law of {name!r} reads {listing(early)}. It may read only covariates, and the observed "
                    "columns that come before it in the dict."
                )
        if len(self.layout.shapes) not in separation.reads(separation.outputs):
            raise ValueError("No law in the model depends on x. Without a latent variable, use js.minimize.")

    def _columns_behind(self, numbers: list[int]) -> tuple[Any, ...]:
        read = self._trace.separation.reads(numbers)
        return tuple(name for name, number in self._trace.position.items() if number in read)

    @property
    def covariates(self) -> tuple[Any, ...]:
        return self._columns_behind(self._trace.separation.indices)

    @functools.cached_property
    def _sources(self) -> dict[int, jax.ShapeDtypeStruct]:
        """The values that make up η: the model's indices, or the covariates themselves if they are fewer."""
        separation, _, _, position = self._trace
        inputs, raw = max(position.values()) + 1, [position[name] for name in self.covariates]
        found, plain = (
            dict(zip(numbers, separation.shapes(numbers, inputs), strict=True)) for numbers in (separation.indices, raw)
        )
        real = all(shape.dtype == float for shape in (*found.values(), *plain.values()))
        fewer = sum(shape.size for shape in plain.values()) < sum(shape.size for shape in found.values())
        return plain if real and fewer else found

    @property
    def indices(self) -> tuple[Index, ...]:
        def describe(number: int, shape: jax.ShapeDtypeStruct) -> Index:
            moves = not self._trace.separation.reads([number]).isdisjoint(range(len(self.layout.shapes)))
            return Index(self._columns_behind([number]), moves, shape.dtype == float)

        return tuple(describe(number, shape) for number, shape in self._sources.items() for _ in range(shape.size))

    def _parameters(self, beta: Float[Array, " p"]) -> dict[int, Array]:
        return dict(enumerate(self.layout.split(beta)))

    def index_values(self, beta: Float[Array, " p"], z: tuple[Array, ...]) -> tuple[Float[Array, ""], ...]:
        """η, from a row's `covariates`."""
        given = {self._trace.position[name]: value for name, value in zip(self.covariates, z, strict=True)}
        values = self._trace.separation.compute(list(self._sources), self._parameters(beta) | given)
        return tuple(each.astype(float) for value in values for each in _unpacked(value))

    def law(self, cell: int, beta: Array, x: tuple[Array, ...], o: tuple[Array, ...], eta: tuple[Array, ...]) -> Law:
        """The law of one cell. `o` need hold only the cells before it."""
        separation, laws, x_shape, position = self._trace
        given, values, indices = self._parameters(beta), iter([*o, *np.zeros(len(self.cells))]), iter(eta)
        given[len(given)] = _packed(iter(x), jax.ShapeDtypeStruct(x_shape, float))
        given |= {position[name]: _packed(values, jax.ShapeDtypeStruct(self.row[name].shape, float)) for name in laws}
        given |= {number: _packed(indices, shape) for number, shape in self._sources.items()}
        name, place = self.cells[cell]
        computed = iter(separation.compute(_slots(laws[name]), given))
        law = jax.tree.map(lambda leaf: next(computed) if _is_slot(leaf) else leaf, laws[name], is_leaf=_is_slot)
        return jax.tree.map(lambda leaf: leaf[place] if _spans(leaf, self.row[name].shape) else leaf, law)

    def log_densities(self, beta: Array, x: tuple, o: tuple, eta: tuple) -> tuple[Float[Array, ""], ...]:
        values = tuple(self.law(cell, beta, x, o, eta).log_prob(value) for cell, value in enumerate(o))
        for (name, _), value in zip(self.cells, values, strict=True):
            if jnp.shape(value):
                raise ValueError(
                    f"The law of {name!r} gives an array of shape {jnp.shape(value)} for one value. Its parameters "
                    "must be single numbers, or match the shape of that column's row."
                )
        return values

    def rule(self, cell: int, size: int, beta: Array, x: tuple, o: tuple, eta: tuple) -> tuple[Array, Array]:
        law = self.law(cell, beta, x, o, eta)
        if law.support is None:
            nodes, weights = law.rule(size)
            return jnp.asarray(nodes, float), jnp.asarray(weights, float)
        nodes = jnp.asarray(law.support, float)
        return nodes, jnp.exp(jax.vmap(law.log_prob)(nodes))

    @property
    def supports(self) -> tuple[tuple[float, ...] | None, ...]:
        found = [self._trace.laws[cell.column].support for cell in self.cells]
        return tuple(None if support is None else tuple(map(float, support)) for support in found)


def _spans(leaf: Tree, shape: tuple[int, ...]) -> bool:
    return bool(shape) and eqx.is_array(leaf) and leaf.shape[: len(shape)] == shape


def _unpacked(array: Array) -> list[Array]:
    return [array[place] for place in np.ndindex(array.shape)] if array.ndim else [array]


def _packed(numbers: Any, like: jax.ShapeDtypeStruct) -> Array:
    """The next numbers of an iterator, as an array."""
    parts = [next(numbers) for _ in range(like.size)]
    return (jnp.stack(parts).reshape(like.shape) if like.shape else jnp.asarray(parts[0])).astype(like.dtype)
