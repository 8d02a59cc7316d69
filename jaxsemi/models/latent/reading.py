"""Read a user's `model(x, row, beta)`: which columns it gives laws to, and how the others enter."""

import dataclasses
import functools
import math
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.aliases import DataRow, Label, Options, Params, Tree
from jaxsemi.engine.layout import Layout, flatten
from jaxsemi.errors import DataError, listing, suggestion
from jaxsemi.integral.grids import Coordinates
from jaxsemi.laws import Censored, Law
from jaxsemi.tracing import advising, is_foreign, refuse_fixed_overrun
from jaxsemi.tracing.separation import Separation
from jaxsemi_kernels.jax_internals import Tracer

UserModel = Callable[[Array, DataRow, Params], Mapping[Label, Law]]
Result = TypeVar("Result")


class Cell(NamedTuple):
    """One observed number of a row: a column, and the place in it if it is a matrix."""

    column: Label
    place: tuple[int, ...]


class Index(NamedTuple):
    """One number through which covariates act.

    Attributes:
        columns: the covariates that it is computed from.
        moves: whether it depends on β.
        real: whether it may take the values between those of two rows.
    """

    columns: tuple[Label, ...]
    moves: bool
    real: bool


def _laws_of(model: UserModel, x: Array, row: DataRow, beta: Params) -> dict[Label, Law]:
    laws = model(x, row, beta)
    if not (isinstance(laws, Mapping) and laws and all(isinstance(law, Law) for law in laws.values())):
        raise TypeError(
            'model(x, row, beta) must return a dict with a law for each observed column, such as {"w": '
            "js.laws.Normal(x, 0.5)}. A law of your own subclasses js.laws.Law."
        )
    unknown = [name for name in laws if name not in row]
    if unknown:
        raise DataError(f"The model gives a law to {unknown[0]!r}, which is no column. {suggestion(unknown[0], row)}")
    return dict(laws)


def _with_shape_of_x(function: Callable[[tuple[int, ...]], Result], dimension: int | None) -> Result:
    """`function(shape of x)`. Unless the `dimension` is given, x is a number if that works, and otherwise a pair."""
    if dimension is not None:
        return function(() if dimension == 1 else (dimension,))
    try:
        return function(())
    except (IndexError, TypeError, ValueError) as for_a_number:
        try:
            return function((2,))
        except (IndexError, TypeError, ValueError) as for_a_pair:
            # Report the failure under the shape that the user meant.
            wants_a_pair = "0-d" in str(for_a_number) or "ndim" in str(for_a_number)
            raise (for_a_pair if wants_a_pair else for_a_number) from None


def read_every_column(model: UserModel, init: Params, dimension: int | None, row: DataRow) -> list[Array]:
    """A call of the model that touches every column it needs."""
    beta = Layout.of(init).unflatten(flatten(init))
    laws = _with_shape_of_x(lambda shape: _laws_of(model, jnp.zeros(shape), row, beta), dimension)
    return [row[name] for name in laws]


class _Trace(NamedTuple):
    """The model's program, whose values are known by number.

    Attributes:
        separation: its inputs are the leaves of β, x, the observed columns and the other columns, in that order.
        laws: each column's law, with a `_Slot` in place of each traced array.
        position: each column's number among the inputs.
    """

    separation: Separation
    laws: dict[Label, Law]
    x_shape: tuple[int, ...]
    position: dict[Label, int]


class _Slot(NamedTuple):
    """Stands in a law for the program's value with this number."""

    number: int


def _is_slot(node: Tree) -> bool:
    return isinstance(node, _Slot)


def _is_tracer(node: Tree) -> bool:
    return isinstance(node, Tracer)


def _slots(tree: Tree) -> list[int]:
    return [leaf.number for leaf in jax.tree.leaves(tree, is_leaf=_is_slot) if _is_slot(leaf)]


def _substituted(tree: Tree, is_chosen: Callable[[Tree], bool], values: Iterable[Tree]) -> Tree:
    """The tree with its chosen leaves replaced by the `values`, in order."""
    remaining = iter(values)
    return jax.tree.map(lambda leaf: next(remaining) if is_chosen(leaf) else leaf, tree, is_leaf=is_chosen)


@dataclasses.dataclass(frozen=True)
class Reading:
    """The model as functions of flat β, the latent x, the observed cells and the indices η."""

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
            return _with_shape_of_x(self._traced, self.dimension)

    def _traced(self, x_shape: tuple[int, ...]) -> _Trace:
        beta = [jax.ShapeDtypeStruct(shape, float) for shape in self.layout.shapes]
        x = np.zeros(x_shape)
        laws: dict[Label, Law] = {}

        def arrays_in_laws(beta: list[Array], x: Array, row: Mapping[Label, Array]) -> list[Array]:
            laws.update(_laws_of(self.model, x, dict(row), self.layout.assemble(beta)))
            return list(filter(_is_tracer, jax.tree.leaves(list(laws.values()))))

        # This first trace also fills `laws`, and so tells which columns are observed.
        refuse_fixed_overrun(arrays_in_laws, beta, x, OrderedDict(self.row))
        row = OrderedDict((name, self._as_observed(name)) for name in laws)
        row |= {name: shape for name, shape in self.row.items() if name not in laws}
        program = jax.make_jaxpr(arrays_in_laws)(beta, x, row)

        first_column = self._x_number + 1
        first_covariate = first_column + len(laws)
        variables = range(self._x_number, first_covariate)
        covariates = range(first_covariate, first_column + len(row))
        separation = Separation(program, variables, covariates)
        with_slots = _substituted(list(laws.values()), _is_tracer, map(_Slot, separation.outputs))
        position = {name: number for number, name in enumerate(row, first_column)}
        return _Trace(separation, dict(zip(laws, with_slots, strict=True)), x_shape, position)

    @property
    def _x_number(self) -> int:
        """The number of x among the inputs. Those before it are the leaves of β."""
        return len(self.layout.shapes)

    def _as_observed(self, name: Label) -> jax.ShapeDtypeStruct:
        """An observed column holds floats, like the nodes of the rule that will stand in for it."""
        return jax.ShapeDtypeStruct(self.row[name].shape, float)

    @property
    def latents(self) -> int:
        return math.prod(self._trace.x_shape)

    @property
    def cells(self) -> tuple[Cell, ...]:
        return tuple(Cell(name, place) for name in self._trace.laws for place in np.ndindex(self.row[name].shape))

    @property
    def supports(self) -> tuple[tuple[float, ...] | None, ...]:
        found = [self._trace.laws[cell.column].support for cell in self.cells]
        return tuple(None if support is None else tuple(map(float, support)) for support in found)

    @property
    def has_kink(self) -> bool:
        return any(law.has_kink for law in self._trace.laws.values())

    @property
    def censored(self) -> tuple[int, ...]:
        """The cells whose law has a limit."""
        return tuple(k for k, cell in enumerate(self.cells) if isinstance(self._trace.laws[cell.column], Censored))

    @property
    def has_own_law(self) -> bool:
        return is_foreign(list(self._trace.laws.values()))

    def check(self) -> None:
        """Refuse laws that do not multiply to a joint law given x."""
        trace = self._trace
        names = list(trace.laws)
        for place, (name, law) in enumerate(trace.laws.items()):
            read = trace.separation.reads(_slots(law))
            too_early = [other for other in names[place:] if trace.position[other] in read]
            if too_early:
                raise ValueError(
                    f"The law of {name!r} reads {listing(too_early)}. It may read only covariates, and the observed "
                    "columns that come before it in the dict."
                )
            limits = _slots(law.limits) if isinstance(law, Censored) else []
            if not trace.separation.reads(limits).isdisjoint(range(self._x_number + 1)):
                raise ValueError(f"A limit of {name!r} depends on x or on a parameter. Use a number or a column.")
        if self._x_number not in trace.separation.reads(trace.separation.outputs):
            raise ValueError("No law in the model depends on x. Without a latent variable, use js.minimize.")

    def _columns_behind(self, numbers: list[int]) -> tuple[Label, ...]:
        read = self._trace.separation.reads(numbers)
        return tuple(name for name, number in self._trace.position.items() if number in read)

    @property
    def covariates(self) -> tuple[Label, ...]:
        return self._columns_behind(self._trace.separation.indices)

    def _shapes(self, numbers: list[int]) -> dict[int, jax.ShapeDtypeStruct]:
        inputs = max(self._trace.position.values()) + 1
        return dict(zip(numbers, self._trace.separation.shapes(numbers, inputs), strict=True))

    @functools.cached_property
    def _eta_shapes(self) -> dict[int, jax.ShapeDtypeStruct]:
        """The values that make up η: the model's indices, or the covariates themselves if they are fewer."""
        indices = self._shapes(self._trace.separation.indices)
        covariates = self._shapes([self._trace.position[name] for name in self.covariates])
        all_real = all(shape.dtype == float for shape in (*indices.values(), *covariates.values()))
        fewer = sum(shape.size for shape in covariates.values()) < sum(shape.size for shape in indices.values())
        return covariates if all_real and fewer else indices

    @property
    def indices(self) -> tuple[Index, ...]:
        indices: list[Index] = []
        for number, shape in self._eta_shapes.items():
            reads_beta = not self._trace.separation.reads([number]).isdisjoint(range(self._x_number))
            index = Index(self._columns_behind([number]), moves=reads_beta, real=shape.dtype == float)
            indices += [index] * shape.size
        return tuple(indices)

    def _parameters(self, beta: Float[Array, " p"]) -> dict[int, Array]:
        return dict(enumerate(self.layout.split(beta)))

    def index_values(self, beta: Float[Array, " p"], z: tuple[Array, ...]) -> Coordinates:
        """η, from a row's `covariates` z."""
        given = {self._trace.position[name]: value for name, value in zip(self.covariates, z, strict=True)}
        values = self._trace.separation.compute(list(self._eta_shapes), self._parameters(beta) | given)
        return tuple(each.astype(float) for value in values for each in _unpacked(value))

    def _inputs(self, beta: Array, x: Coordinates, observed: Coordinates, eta: Coordinates) -> dict[int, Array]:
        """The values from which the laws' arrays are computed, by number. Cells beyond `observed` are 0."""
        trace = self._trace
        inputs = self._parameters(beta)
        inputs[self._x_number] = _packed(iter(x), jax.ShapeDtypeStruct(trace.x_shape, float))
        cells = iter([*observed, *np.zeros(len(self.cells))])
        for name in trace.laws:
            inputs[trace.position[name]] = _packed(cells, self._as_observed(name))
        indices = iter(eta)
        for number, shape in self._eta_shapes.items():
            inputs[number] = _packed(indices, shape)
        return inputs

    def law(self, cell: int, beta: Array, x: Coordinates, observed: Coordinates, eta: Coordinates) -> Law:
        """The law of one cell. `observed` need hold only the cells before it."""
        name, place = self.cells[cell]
        with_slots = self._trace.laws[name]
        arrays = self._trace.separation.compute(_slots(with_slots), self._inputs(beta, x, observed, eta))
        of_column = _substituted(with_slots, _is_slot, arrays)
        shape = self.row[name].shape
        return jax.tree.map(lambda leaf: leaf[place] if _differs_by_cell(leaf, shape) else leaf, of_column)

    def log_densities(self, beta: Array, x: Coordinates, observed: Coordinates, eta: Coordinates) -> Coordinates:
        """Of each cell, given those before it."""
        values = tuple(self.law(cell, beta, x, observed, eta).log_prob(value) for cell, value in enumerate(observed))
        for (name, _), value in zip(self.cells, values, strict=True):
            if jnp.shape(value):
                raise ValueError(
                    f"The law of {name!r} gives an array of shape {jnp.shape(value)} for one value. Its parameters "
                    "must be single numbers, or match the shape of that column's row."
                )
        return values

    def smooth_log_densities(self, beta: Array, x: Coordinates, observed: Coordinates, eta: Coordinates) -> Coordinates:
        """As `log_densities`, with each kink rounded off."""
        laws = (self.law(cell, beta, x, observed, eta) for cell in range(len(observed)))
        return tuple(law.smooth_log_prob(value) for law, value in zip(laws, observed, strict=True))

    def rule(
        self, cell: int, size: int, beta: Array, x: Coordinates, observed: Coordinates, eta: Coordinates
    ) -> tuple[Array, Array]:
        """Nodes and weights for expectations over one cell, given those before it."""
        law = self.law(cell, beta, x, observed, eta)
        if law.support is None:
            nodes, weights = law.rule(size)
            return jnp.asarray(nodes, float), jnp.asarray(weights, float)
        nodes = jnp.asarray(law.support, float)
        return nodes, jnp.exp(jax.vmap(law.log_prob)(nodes))


def _differs_by_cell(parameter: Tree, shape: tuple[int, ...]) -> bool:
    """Whether a law's parameter has an entry for each cell of a matrix column whose rows have this shape."""
    return bool(shape) and eqx.is_array(parameter) and parameter.shape[: len(shape)] == shape


def _unpacked(array: Array) -> list[Array]:
    return [array[place] for place in np.ndindex(array.shape)] if array.ndim else [array]


def _packed(numbers: Iterator[ArrayLike], like: jax.ShapeDtypeStruct) -> Array:
    """The next numbers of an iterator, as an array."""
    parts = [next(numbers) for _ in range(like.size)]
    array = jnp.stack(parts).reshape(like.shape) if like.shape else jnp.asarray(parts[0])
    return array.astype(like.dtype)
