"""Estimating equations: sums over rows, equations that couple rows, and stacks of either."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxsemi.engine.layout import flatten


class Equation(eqx.Module):
    """U(θ; data, w)."""

    @abc.abstractmethod
    def __call__(self, theta: PyTree[Any], data: Any, weights: Float[Array, " n"]) -> Float[Array, " q"]: ...

    def with_scale(
        self, theta: PyTree[Any], data: Any, weights: Float[Array, " n"]
    ) -> tuple[Float[Array, " q"], Float[Array, " q"]]:
        """U and its rough standard deviation, which tells the solver how close to 0 is close enough."""
        # The change in U under one fixed, noise-like perturbation of the weights.
        noise = jnp.cos(jnp.arange(len(weights), dtype=float) ** 2 * 2**0.5)
        value, change = jax.jvp(lambda w: self(theta, data, w), (weights,), (weights * noise,))
        return value, jnp.abs(change)

    @property
    def couples_rows(self) -> bool:
        return True


class RowSum(Equation):
    """Σ w_i ψ(θ, row_i)."""

    psi: Callable[[PyTree[Any], Any], PyTree[Any]]

    def terms(self, theta: PyTree[Any], data: Any, weights: Float[Array, " n"]) -> Float[Array, "n q"]:
        terms = jax.vmap(lambda row: flatten(self.psi(theta, row)))(data)
        # Padding may hold anything, and 0 × NaN is not 0.
        return jnp.where((weights == 0)[:, None] & ~jnp.isfinite(terms), 0, terms)

    def __call__(self, theta: PyTree[Any], data: Any, weights: Float[Array, " n"]) -> Float[Array, " q"]:
        return weights @ self.terms(theta, data, weights)

    def with_scale(
        self, theta: PyTree[Any], data: Any, weights: Float[Array, " n"]
    ) -> tuple[Float[Array, " q"], Float[Array, " q"]]:
        terms = self.terms(theta, data, weights)
        return weights @ terms, jnp.sqrt(weights**2 @ lax.stop_gradient(terms) ** 2)

    @property
    def couples_rows(self) -> bool:
        return False


class Coupled(Equation):
    """An equation written directly in the case weights."""

    function: Callable[[PyTree[Any], Any, Float[Array, " n"]], PyTree[Any]]

    def __call__(self, theta: PyTree[Any], data: Any, weights: Float[Array, " n"]) -> Float[Array, " q"]:
        return flatten(self.function(theta, data, weights))


class Stack(Equation):
    """Equations solved together, each named after the block of parameters that it determines."""

    names: tuple[str, ...] = eqx.field(static=True)
    equations: tuple[Equation, ...]

    def __call__(self, theta: PyTree[Any], data: Any, weights: Float[Array, " n"]) -> Float[Array, " q"]:
        return jnp.concatenate([equation(theta, data, weights) for equation in self.equations])

    def with_scale(
        self, theta: PyTree[Any], data: Any, weights: Float[Array, " n"]
    ) -> tuple[Float[Array, " q"], Float[Array, " q"]]:
        if not isinstance(theta, dict) or set(theta) != set(self.names):
            raise ValueError(f"The stack needs starting values in a dict with the keys {list(self.names)}.")
        values, scales = zip(*(part.with_scale(theta, data, weights) for part in self.equations), strict=True)
        for name, value in zip(self.names, values, strict=True):
            if len(value) != (size := len(flatten(theta[name]))):
                raise ValueError(f"Block {name!r} has {size} parameter(s) but {len(value)} equation(s).")
        return jnp.concatenate(values), jnp.concatenate(scales)

    @property
    def couples_rows(self) -> bool:
        return any(equation.couples_rows for equation in self.equations)


def as_equation(equation: Callable[..., Any]) -> Equation:
    """An unmarked function is ψ(θ, row)."""
    return equation if isinstance(equation, Equation) else RowSum(equation)


def coupled(function: Callable[[Any, Any, Float[Array, " n"]], Any]) -> Equation:
    """Mark `function(theta, data, weights) -> vector` as an equation over all rows at once.

    Use it when rows are not independent terms: risk sets, plug-in curves, inner solves. Weight every sum over
    rows by `weights`, the inner ones too, since the standard error is the derivative in those weights.
    """
    return Coupled(function)


def stack(**equations: Callable[..., Any]) -> Equation:
    """Solve equations together, so that the uncertainty of each reaches the others.

    Each keyword names a block of the starting values and gives its equation, plain or `coupled`. Every
    equation receives the whole dict of parameters.
    """
    if not equations:
        raise ValueError("stack needs at least one equation.")
    return Stack(tuple(equations), tuple(as_equation(equation) for equation in equations.values()))
