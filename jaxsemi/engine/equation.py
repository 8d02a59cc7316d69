"""Estimating equations: sums over rows, equations that couple rows, and stacks of either."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsemi.aliases import Data, DataRow, Function, Params, Tree
from jaxsemi.engine.batches import forward_jacobian, is_wide
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.indices import factored, through_indices
from jaxsemi.engine.layout import Layout, flatten
from jaxsemi.engine.sampling import count_rows, without_padding
from jaxsemi.tracing import Traced, each_traced, unguarded
from jaxsemi.tracing.columns import typed_as_in_a_frame
from jaxsemi_kernels import Linearisation
from jaxsemi_kernels.products import WIDEST_WRITTEN_OUT, totals


class Equation(eqx.Module):
    """An estimating function U(θ; data, w) of q equations, whose root in θ is the estimate."""

    @abc.abstractmethod
    def __call__(self, theta: Params, data: Data, weights: Float[Array, " n"]) -> Float[Array, " q"]: ...

    def linearise(
        self, layout: Layout, theta: Float[Array, " p"], data: Data, weights: Float[Array, " n"]
    ) -> Linearisation:
        """U, ∂U/∂θ and U's rough standard deviation, which tells the solver how close to 0 is close enough."""
        jacobian, _ = forward_jacobian(lambda x: (self(layout.unflatten(x), data, weights), None), theta, len(weights))
        # The change in U under one fixed, noise-like perturbation of the weights.
        noise = jnp.cos(jnp.arange(len(weights), dtype=float) ** 2 * 2**0.5)
        value, change = jax.jvp(lambda w: self(layout.unflatten(theta), data, w), (weights,), (weights * noise,))
        return Linearisation(value, jacobian, jnp.abs(change))

    def by_row(self, theta: Params, data: Data, weights: Float[Array, " n"]) -> Float[Array, "q n"]:
        """∂U/∂w: the term that each row adds."""
        return jax.jacrev(lambda w: self(theta, data, w))(weights)

    def traced(self, theta: Params, data: Data) -> "Equation":
        """This equation as it is now, for parameters and data of these shapes."""
        return Coupled(Traced.of(self, theta, data, np.zeros(count_rows(data)), data_from=1))

    @property
    def couples_rows(self) -> bool:
        """Whether it is more than a weighted sum of one term for each row."""
        return True

    @property
    def has_gaps(self) -> bool:
        """Whether its rows may hold NaN."""
        return True

    def usable(self, data: Data, weights: Float[Array, " n"]) -> Data:
        """The data with rows of weight 0 overwritten, since 0 × NaN is not 0. A coupled equation must mask its own."""
        return data if self.couples_rows else without_padding(data, weights)

    def as_in_a_frame(self, theta: Params, data: Data, weights: Float[Array, " n"]) -> tuple["Equation", Data]:
        """This equation and its data, with whole-number columns treated as an eager fit treats them."""
        if each_traced(self):  # an eager fit made it
            return self, data

        layout = Layout.of(theta)
        vector = flatten(theta)

        def use(given: tuple[Array, Data]) -> Array:
            vector, data = given
            return self(layout.unflatten(vector), data, jnp.ones(len(weights)))

        (_, data), has_whole_numbers = typed_as_in_a_frame(use, (vector, data), self.couples_rows)
        if not has_whole_numbers:
            return self, data
        traced = self.traced(layout.unflatten(vector), data)
        if self.couples_rows:  # its padding is not overwritten, and may hold any index
            traced = unguarded(traced, jnp.any(weights == 0))
        return traced, data


class RowSum(Equation):
    """Σ w_i ψ(θ, row_i). With `gaps`, rows hold NaN, which ψ can mask only from a forward derivative."""

    psi: Callable[[Params, DataRow], Tree]
    gaps: bool = eqx.field(static=True, default=False)

    def term(self, theta: Params, row: DataRow) -> Float[Array, " q"]:
        return _in_order(self.psi(theta, row), theta)

    def terms(self, theta: Params, data: Data) -> Float[Array, "n q"]:
        return jax.vmap(lambda row: self.term(theta, row))(data)

    def by_row(self, theta: Params, data: Data, weights: Float[Array, " n"]) -> Float[Array, "q n"]:
        return self.terms(theta, data).T

    def traced(self, theta: Params, data: Data) -> "RowSum":
        row = jax.tree.map(lambda column: jax.ShapeDtypeStruct(column.shape[1:], column.dtype), data)
        gaps = any(isinstance(column, np.ndarray) and np.isnan(column.sum()) for column in jax.tree.leaves(data))
        return RowSum(Traced.of(self.term, theta, row, data_from=1), gaps)

    def __call__(self, theta: Params, data: Data, weights: Float[Array, " n"]) -> Float[Array, " q"]:
        return weights @ self.terms(theta, data)

    def linearise(
        self, layout: Layout, theta: Float[Array, " p"], data: Data, weights: Float[Array, " n"]
    ) -> Linearisation:
        def psi(theta: Array, row: DataRow) -> Array:
            return self.term(layout.unflatten(theta), row)

        if len(theta) > WIDEST_WRITTEN_OUT and not self.gaps:
            factors = factored(psi, theta, jax.tree.map(lambda column: column[0], data))
            if factors:
                return through_indices(factors, data, weights, len(theta))

        # Where a Jacobian for each row is too much to hold, the rows are summed before they are differentiated.
        sum_first = is_wide(len(weights), len(theta))

        def with_terms(theta: Array) -> tuple[Array, Array]:
            terms = self.terms(layout.unflatten(theta), data)
            differentiated = weights @ terms if sum_first else terms
            return differentiated, terms

        slopes, terms = forward_jacobian(with_terms, theta, len(weights))
        scale = jnp.sqrt(totals(lax.stop_gradient(weights**2), lax.stop_gradient(terms**2)))
        jacobian = slopes if sum_first else totals(weights, slopes)
        return Linearisation(totals(weights, terms), jacobian, scale)

    @property
    def couples_rows(self) -> bool:
        return False

    @property
    def has_gaps(self) -> bool:
        return self.gaps


class Coupled(Equation):
    """An equation written directly in the case weights."""

    function: Callable[[Params, Data, Float[Array, " n"]], Tree]

    def __call__(self, theta: Params, data: Data, weights: Float[Array, " n"]) -> Float[Array, " q"]:
        return _in_order(self.function(theta, data, weights), theta)


class Stack(Equation):
    """Equations solved together, each named after the block of parameters that it determines."""

    names: tuple[str, ...] = eqx.field(static=True)
    equations: tuple[Equation, ...]

    def __call__(self, theta: Params, data: Data, weights: Float[Array, " n"]) -> Float[Array, " q"]:
        return jnp.concatenate([equation(theta, data, weights) for equation in self.equations])

    def linearise(
        self, layout: Layout, theta: Float[Array, " p"], data: Data, weights: Float[Array, " n"]
    ) -> Linearisation:
        blocks = layout.unflatten(theta)
        if not isinstance(blocks, dict) or set(blocks) != set(self.names):
            raise ValueError(f"The stack needs starting values in a dict with the keys {list(self.names)}.")
        parts = [equation.linearise(layout, theta, data, weights) for equation in self.equations]
        for name, part in zip(self.names, parts, strict=True):
            size = len(flatten(blocks[name]))
            if len(part.value) != size:
                raise ValueError(f"Block {name!r} has {size} parameter(s) but {len(part.value)} equation(s).")
        return jax.tree.map(lambda *pieces: jnp.concatenate(pieces), *parts)

    def by_row(self, theta: Params, data: Data, weights: Float[Array, " n"]) -> Float[Array, "q n"]:
        return jnp.concatenate([equation.by_row(theta, data, weights) for equation in self.equations])

    def traced(self, theta: Params, data: Data) -> "Stack":
        return Stack(self.names, tuple(equation.traced(theta, data) for equation in self.equations))

    @property
    def couples_rows(self) -> bool:
        return any(equation.couples_rows for equation in self.equations)

    @property
    def has_gaps(self) -> bool:
        return any(equation.has_gaps for equation in self.equations)


def _in_order(values: Tree, theta: Params) -> Float[Array, " q"]:
    """One vector. `jax.grad` sorts a dict's keys, and a score's Jacobian is symmetric only in the order of θ."""

    def arranged(values: Tree, like: Params) -> Tree:
        if isinstance(values, dict) and isinstance(like, dict) and values.keys() == like.keys():
            return {key: arranged(values[key], like[key]) for key in like}
        return values

    if values is None:
        raise TypeError("Your equation returned nothing. A Python function needs `return` before its result.")
    return flatten(arranged(values, theta))


def _without_jit(function: Function) -> Function:
    """A jitted function would keep the constants of its first call."""
    return getattr(function, "__wrapped__", function) if isinstance(function, jax.stages.Wrapped) else function


def _require_function(given: object) -> None:
    """An estimator is callable too, and would fail much later on the number of its arguments."""
    kind = given if isinstance(given, type) else type(given)
    if issubclass(kind, Estimator):
        raise TypeError(
            f"{kind.__name__} is a whole estimator, but an equation is needed here: a function psi(theta, row), or one "
            "marked with jaxsemi.coupled. To fit an estimator alone, use jaxsemi.fit or its family's own function. To "
            "give several fits one covariance, use jaxsemi.joint. To use its estimate in a second step, call its "
            "`estimate` inside that of your own jaxsemi.Estimator."
        )
    if not callable(given):
        raise TypeError(
            f"An equation is a function psi(theta, row), or one marked with jaxsemi.coupled, not a {kind.__name__}."
        )


def as_equation(equation: Function) -> Equation:
    """An unmarked function is ψ(θ, row)."""
    if isinstance(equation, Equation):
        return equation
    _require_function(equation)
    return RowSum(_without_jit(equation))


def coupled(function: Callable[[Params, Data, Float[Array, " n"]], Tree]) -> Equation:
    """Mark `function(theta, data, weights) -> vector` as an equation over all rows at once.

    Use it when rows are not independent terms: risk sets, plug-in curves, inner solves. Weight every sum over
    rows by `weights`, the inner ones too, since the standard error is the derivative in those weights.
    """
    _require_function(function)
    return Coupled(_without_jit(function))


def stack(**equations: Function) -> Equation:
    """Solve equations together, so that the uncertainty of each reaches the others.

    Each keyword names a block of the starting values and gives its equation, plain or `coupled`. Every
    equation receives the whole dict of parameters.
    """
    if not equations:
        raise ValueError("stack needs at least one equation.")
    return Stack(tuple(equations), tuple(as_equation(equation) for equation in equations.values()))
