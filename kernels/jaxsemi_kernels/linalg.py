"""Linear algebra that is safe under `vmap`.

Two batched LAPACK calls in one program can deadlock on the CPU (JAX 0.10), so every solve, inverse and
eigenvalue goes through this module. Small systems are eliminated in `jax.numpy`; large ones reach LAPACK one
matrix at a time. Nothing here raises: a singular system gives non-finite or flagged output.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, Bool, Float, Int

from jaxsemi_kernels.for_numpy import like, numpy_kernel, xp
from jaxsemi_kernels.promotion import with_standard_promotion

_LARGEST_ELIMINATED = 12
_SINGULAR_CONDITION = 1e12
_PLAINLY_REGULAR = 1e6
_CANCELLED = 1e-14


class Inversion(NamedTuple):
    """An inverse, and what its elimination learnt. For a singular matrix it inverts the regular part."""

    inverse: Float[Array, "p p"]
    log_abs_det: Float[Array, ""]
    singular: Bool[Array, ""]


def inversion_work(size: int) -> float:
    """About how many nanoseconds `invert` takes on NumPy, at worst."""
    return size * (30_000 + 6 * size**2)


def _like_inversion(matrix: Float[Array, "p p"]) -> Inversion:
    dtype = jnp.result_type(matrix, float)
    return Inversion(like(matrix.shape, dtype), like((), dtype), like((), bool))


def _numpy_invert(matrix: Any) -> Inversion:
    """LAPACK gives the same answer, several times sooner, for a matrix that is far from singular."""
    row_size = np.abs(matrix).max(axis=1)
    scaled = matrix / row_size[:, None]  # which makes its pivots ours
    log_det = np.linalg.slogdet(scaled)[1]
    if np.isfinite(log_det):
        result = np.linalg.inv(scaled) / row_size
        if np.abs(matrix * result.T).sum() < _PLAINLY_REGULAR:
            return Inversion(result, log_det + np.log(row_size).sum(), np.False_)  # type: ignore[arg-type]
    return inspect.unwrap(invert)(matrix)


@numpy_kernel(_like_inversion, work=lambda matrix: inversion_work(len(matrix)), on_numpy=_numpy_invert)
@jax.jit
@with_standard_promotion
def invert(matrix: Float[Array, "p p"]) -> Inversion:
    """Gauss-Jordan elimination with scaled partial pivoting. It has no derivative; `inverse` has one.

    Singularity is judged by Σ|A ∘ A⁻ᵀ|, a condition number that no scaling of rows or columns can change.
    """
    matrix = xp.stop_gradient(matrix)
    size = matrix.shape[0]
    if size == 1:
        usable = xp.isfinite(1 / matrix) & xp.isfinite(matrix)
        return Inversion(xp.where(usable, 1 / matrix, 0), xp.log(xp.abs(matrix[0, 0])), ~usable[0, 0])

    index = xp.arange(size)
    row_size = xp.abs(matrix).max(axis=1)

    def eliminate(column: Int[Array, ""], state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # Rows stay in place; `solved` records the column that each row was the pivot of.
        work, solved, log_det = state
        entries = work[:, column]
        cancelled = xp.abs(entries) <= _CANCELLED * xp.abs(matrix[:, column])
        merit = xp.where(cancelled | (solved >= 0), 0, xp.abs(entries) / row_size)
        best = xp.argmax(merit)
        found = merit[best] > 0
        pivot_row = xp.where(found, work[best] / entries[best], 0)
        is_pivot = found & (index == best)
        work = xp.where(is_pivot[:, None], pivot_row, work - entries[:, None] * pivot_row)
        log_det += xp.where(found, xp.log(xp.abs(entries[best])), -xp.inf)
        return work, xp.where(is_pivot, column, solved), log_det

    augmented = xp.concatenate([matrix, xp.eye(size, dtype=matrix.dtype)], axis=1)
    start = augmented, xp.full(size, -1), xp.zeros((), matrix.dtype)
    work, solved, log_det = xp.fori_loop(0, size, eliminate, start)
    result = (index[:, None] == solved).astype(matrix.dtype) @ work[:, size:]
    condition = xp.abs(matrix * result.T).sum()
    return Inversion(result, log_det, ~(xp.isfinite(log_det) & (condition < _SINGULAR_CONDITION)))


def _one_at_a_time_on_cpu(routine: Callable[..., Any], *operands: Array) -> Any:
    return lax.platform_dependent(*operands, cpu=sequential_vmap(routine), default=routine)


def _lu_solver(factors: tuple[Array, Array], transposed: int) -> Callable[[Array], Array]:
    def plain(lu: Array, pivots: Array, rhs: Array) -> Array:
        return jax.scipy.linalg.lu_solve((lu, pivots), rhs, trans=transposed)

    on_cpu = custom_vmap(plain)

    @on_cpu.def_vmap
    def batch(size: int, batched: list[bool], lu: Array, pivots: Array, rhs: Array) -> tuple[Array, bool]:
        if batched[0] or batched[1]:
            return jax.vmap(sequential_vmap(plain), [0 if b else None for b in batched])(lu, pivots, rhs), True
        # One matrix and many right sides, as under `jacfwd`: fold them into columns.
        columns = jnp.moveaxis(rhs, 0, -1)
        return jnp.moveaxis(on_cpu(lu, pivots, columns.reshape(len(lu), -1)).reshape(columns.shape), -1, 0), True

    return partial(lax.platform_dependent, *factors, cpu=on_cpu, default=plain)


def solvers(matrix: Float[Array, "p p"]) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """Factor once, for functions that solve with the matrix and with its transpose. They hold the matrix constant."""
    if matrix.shape[0] <= _LARGEST_ELIMINATED:
        inversion = invert(matrix)
        inverted = jnp.where(jnp.isfinite(inversion.log_abs_det), inversion.inverse, jnp.nan)
        return partial(jnp.matmul, inverted), partial(jnp.matmul, inverted.T)
    factors = _one_at_a_time_on_cpu(lambda a: jax.scipy.linalg.lu_factor(a), lax.stop_gradient(matrix))
    return _lu_solver(factors, 0), _lu_solver(factors, 1)


@jax.jit
@with_standard_promotion
def solve(matrix: Float[Array, "p p"], rhs: Float[Array, "p *k"]) -> Float[Array, "p *k"]:
    """Solve `matrix @ x = rhs`, for a vector or a matrix of right sides. Differentiable to any order.

    An exactly singular matrix gives non-finite values. Use `invert` to ask whether it is nearly so.
    """
    dtype = jnp.result_type(matrix, rhs, float)
    matrix, rhs = matrix.astype(dtype), rhs.astype(dtype)
    if matrix.shape[0] == 1:
        return rhs / matrix[0, 0]
    forward, backward = solvers(matrix)
    return lax.custom_linear_solve(lambda x: matrix @ x, rhs, lambda _, b: forward(b), lambda _, b: backward(b))


def inverse(matrix: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """The differentiable inverse."""
    return solve(matrix, jnp.eye(matrix.shape[0]))


def is_stable(matrix: Float[Array, "p p"]) -> Bool[Array, ""]:
    """Whether every eigenvalue has a negative real part, which is when powers of the Cayley transform vanish."""
    scaled, identity = lax.stop_gradient(matrix / jnp.abs(matrix).max()), jnp.eye(len(matrix))
    cayley = invert(identity - scaled).inverse @ (identity + scaled)
    return jnp.abs(lax.fori_loop(0, 40, lambda _, power: power @ power, cayley)).sum() < 0.5


def eigh(matrix: Float[Array, "p p"]) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
    """Ascending eigenvalues and the eigenvectors of a symmetric matrix, held constant under differentiation."""
    return _one_at_a_time_on_cpu(lambda a: tuple(jnp.linalg.eigh(a)), lax.stop_gradient(matrix))
