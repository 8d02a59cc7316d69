"""Regularised solutions of linear integral equations, on a rule's nodes or in a basis.

Tikhonov regularisation, and the methods of Nyström and Galerkin, are in Kress, *Linear Integral Equations*.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxsemi_kernels.linalg import solve, solvers
from jaxsemi_kernels.promotion import with_standard_promotion
from jaxsemi_kernels.quadrature import Rule, check_size

# The operator is held as a dense matrix: 200 MB at this size.
_MOST_NODES = 5_000

Kernel = Callable[[Array, Array], ArrayLike]
Function = Callable[[Array], ArrayLike]


class FredholmSolution(NamedTuple):
    """The solution at the nodes, the unregularised equation's relative residual, and any basis coefficients."""

    values: Float[Array, "m *k"]
    residual: Float[Array, ""]
    coefficients: Float[Array, "b *k"] | None = None


def _relative_residual(fitted: Float[Array, "m *k"], rhs: Float[Array, "m *k"], weights: ArrayLike = 1) -> Array:
    """‖fitted - rhs‖ / ‖rhs‖ over all columns together; the absolute norm when rhs is zero."""
    fitted, rhs, weights = lax.stop_gradient((fitted, rhs, weights))

    def norm(values: Array) -> Array:
        return jnp.sqrt((jnp.abs(weights) * values.T**2).sum())

    error = norm(fitted - rhs)
    size = norm(rhs)
    return error / jnp.where(size > 0, size, 1)


@with_standard_promotion
def regularised_solve(
    matrix: Float[ArrayLike, "m m"],
    rhs: Float[ArrayLike, "m *k"],
    ridge: ArrayLike,
    penalty: Float[ArrayLike, " m"] | None = None,
) -> FredholmSolution:
    """Solve (matrix + ridge·diag(penalty)) x = rhs. The residual is ‖matrix x - rhs‖ / ‖rhs‖, with no derivative."""
    matrix = jnp.asarray(matrix)
    rhs = jnp.asarray(rhs)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"matrix must be square, but has shape {matrix.shape}.")
    size = len(matrix)
    check_size(size, _MOST_NODES, "The number of unknowns")
    if rhs.ndim not in (1, 2) or len(rhs) != size:
        raise ValueError(f"rhs must be a vector or matrix with {size} rows, but has shape {rhs.shape}.")
    penalty = jnp.ones(size) if penalty is None else jnp.asarray(penalty)
    if penalty.shape != (size,):
        raise ValueError(f"penalty must be a vector of length {size}, but has shape {penalty.shape}.")
    _check_ridge(ridge)
    values = solve(matrix + jnp.diag(penalty * ridge), rhs)
    return FredholmSolution(values, _relative_residual(matrix @ values, rhs))


def project(
    basis: Float[Array, "j m"], weights: Float[Array, " j"], target: Float[Array, "j k"], ridges: Float[Array, "r m"]
) -> Float[Array, "r m k"]:
    """The a that minimises Σ w_j |target_j − aᵀ basis_j|² + Σ ridge_s |a_s|², for each row of `ridges`.

    Its derivative never forms that of the Gram matrix, which would cost m times as much.
    """
    fixed_basis, root_weights = lax.stop_gradient((basis, jnp.sqrt(weights)))
    gram = (fixed_basis.T * root_weights) @ (fixed_basis.T * root_weights).T
    rhs = basis.T @ (weights[:, None] * target)

    def solve_with(ridge: Float[Array, " m"]) -> Float[Array, "m k"]:
        def normal_matrix_times(a: Array) -> Array:
            return basis.T @ (weights[:, None] * (basis @ a)) + ridge[:, None] * a

        solver, _ = solvers(gram + jnp.diag(ridge))
        return lax.custom_linear_solve(normal_matrix_times, rhs, lambda _, b: solver(b), symmetric=True)

    return solve_with(ridges[0])[None] if len(ridges) == 1 else jax.vmap(solve_with)(ridges)


def _check_ridge(ridge: ArrayLike) -> None:
    if jnp.ndim(ridge) != 0:
        raise ValueError(f"ridge must be one number, but has shape {jnp.shape(ridge)}.")


def _discretise(kernel: Kernel, rhs: Function, rule: Rule) -> tuple[Float[Array, "m m"], Float[Array, "m *k"]]:
    """k(s_i, t_j) and g(s_i), with s and t both on the rule's nodes."""
    check_size(len(rule.weights), _MOST_NODES, "The number of nodes in an integral equation")
    k = jnp.asarray(jax.vmap(jax.vmap(kernel, (None, 0)), (0, None))(rule.nodes, rule.nodes))
    g = jnp.asarray(jax.vmap(rhs)(rule.nodes))
    if k.ndim != 2:
        raise ValueError(f"kernel(s, t) must return one number, but returned shape {k.shape[2:]}.")
    if g.ndim > 2:
        raise ValueError(f"rhs(s) must return a number or a vector, but returned shape {g.shape[1:]}.")
    return k, g


def _basis_at_nodes(basis: Function, rule: Rule) -> Float[Array, "m b"]:
    b = jnp.asarray(basis(rule.nodes))
    size = len(rule.weights)
    if b.ndim != 2 or len(b) != size or not 1 <= b.shape[1] <= size:
        raise ValueError(f"basis(nodes) must return {size} rows and 1 to {size} columns, but returned shape {b.shape}.")
    return b


@with_standard_promotion
def fredholm_first_kind(
    kernel: Kernel, rhs: Function, rule: Rule, *, ridge: ArrayLike, basis: Function | None = None
) -> FredholmSolution:
    """Solve ∫ k(s, t) f(t) dt = g(s) by minimising ‖Kf - g‖² + ridge·‖f‖², in the rule's measure and norm."""
    _check_ridge(ridge)
    k, g = _discretise(kernel, rhs, rule)
    w = rule.weights
    operator = k * w
    if basis is None:
        # (K*K + ridge) f = K*g, written so that no weight, however small, is divided by.
        adjoint = k.T * w
        coefficients = None
        values = solve(adjoint @ operator + jnp.eye(len(w)) * ridge, adjoint @ g)
    else:
        b = _basis_at_nodes(basis, rule)
        image = operator @ b
        coefficients = solve((image.T * w) @ image + (b.T * w) @ b * ridge, (image.T * w) @ g)
        values = b @ coefficients
    return FredholmSolution(values, _relative_residual(operator @ values, g, w), coefficients)


@with_standard_promotion
def fredholm_second_kind(
    kernel: Kernel, rhs: Function, rule: Rule, *, ridge: ArrayLike = 0, basis: Function | None = None
) -> FredholmSolution:
    """Solve (1 + ridge) f(s) - ∫ k(s, t) f(t) dt = g(s): Nyström's method on nodes, Galerkin's in a basis."""
    _check_ridge(ridge)
    k, g = _discretise(kernel, rhs, rule)
    w = rule.weights
    operator = jnp.eye(len(w)) - k * w
    shifted = operator + jnp.eye(len(w)) * ridge
    if basis is None:
        coefficients = None
        values = solve(shifted, g)
    else:
        b = _basis_at_nodes(basis, rule)
        coefficients = solve((b.T * w) @ shifted @ b, (b.T * w) @ g)
        values = b @ coefficients
    return FredholmSolution(values, _relative_residual(operator @ values, g, w), coefficients)
