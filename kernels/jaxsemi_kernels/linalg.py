"""Linear algebra that is safe under `vmap`.

Two batched LAPACK calls in one program can deadlock on the CPU (JAX 0.10), so every solve, inverse and
eigenvalue goes through this module. Small systems are eliminated in `jax.numpy`; large ones reach LAPACK one
matrix at a time. Nothing here raises: a singular system gives non-finite or flagged output.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, Bool, Float, Int

from jaxsemi_kernels.for_numpy import like, numpy_kernel, xp
from jaxsemi_kernels.promotion import with_standard_promotion

_LARGEST_ELIMINATED = 12  # rows; under `vmap`, elimination beats LAPACK on small matrices and loses on large ones
_SINGULAR_CONDITION = 1e12  # beyond this an inverse keeps fewer than four digits
_PLAINLY_REGULAR = 1e6  # a condition number so far from that limit that no choice of pivots could reach it
_CANCELLED = 1e-14  # of an entry's first size; what elimination leaves below this is rounding error, and no pivot
_SQUARINGS = 40  # they give the power 2⁴⁰, which resolves eigenvalues down to about 1e-12 of the largest entry

Solver = Callable[[Float[Array, "p *k"]], Float[Array, "p *k"]]
Result = TypeVar("Result")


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


def _numpy_invert(matrix: Float[np.ndarray, "p p"]) -> Inversion:
    """LAPACK gives the same answer, several times sooner, for a matrix that is far from singular."""
    row_size = np.abs(matrix).max(axis=1)
    scaled = matrix / row_size[:, None]  # so that LAPACK chooses the pivots that `invert` would
    _, log_det = np.linalg.slogdet(scaled)
    if np.isfinite(log_det):
        result = np.linalg.inv(scaled) / row_size
        if np.abs(matrix * result.T).sum() < _PLAINLY_REGULAR:
            return Inversion(result, log_det + np.log(row_size).sum(), xp.False_)
    return inspect.unwrap(invert)(matrix)


class _Elimination(NamedTuple):
    """The state of Gauss-Jordan elimination. Rows are never swapped."""

    augmented: Float[Array, "p 2*p"]
    pivot_column: Int[Array, " p"]
    """The column of which each row was the pivot, or -1 if it has not been one."""
    log_abs_det: Float[Array, ""]


@numpy_kernel(_like_inversion, work=lambda matrix: inversion_work(len(matrix)), on_numpy=_numpy_invert)
@jax.jit
@with_standard_promotion
def invert(matrix: Float[Array, "p p"]) -> Inversion:
    """Gauss-Jordan elimination with scaled partial pivoting. It has no derivative; `inverse` has one.

    Singularity is judged by Σ|A ∘ A⁻ᵀ|, a condition number that no scaling of rows or columns can change.
    """
    # A ∘ A⁻ᵀ is the relative gain array of Bristol (1966).
    matrix = xp.stop_gradient(matrix)
    size = matrix.shape[0]
    if size == 1:
        usable = xp.isfinite(1 / matrix) & xp.isfinite(matrix)
        return Inversion(xp.where(usable, 1 / matrix, 0), xp.log(xp.abs(matrix[0, 0])), ~usable[0, 0])

    index = xp.arange(size)
    row_size = xp.abs(matrix).max(axis=1)

    def eliminate(column: Int[Array, ""], state: _Elimination) -> _Elimination:
        rows = state.augmented
        entries = rows[:, column]
        cancelled = xp.abs(entries) <= _CANCELLED * xp.abs(matrix[:, column])
        scaled_size = xp.where(cancelled | (state.pivot_column >= 0), 0, xp.abs(entries) / row_size)
        best = xp.argmax(scaled_size)
        found = scaled_size[best] > 0
        pivot_row = xp.where(found, rows[best] / entries[best], 0)
        is_pivot = found & (index == best)
        reduced = xp.where(is_pivot[:, None], pivot_row, rows - entries[:, None] * pivot_row)
        log_abs_det = state.log_abs_det + xp.where(found, xp.log(xp.abs(entries[best])), -xp.inf)
        return _Elimination(reduced, xp.where(is_pivot, column, state.pivot_column), log_abs_det)

    augmented = xp.concatenate([matrix, xp.eye(size, dtype=matrix.dtype)], axis=1)
    start = _Elimination(augmented, xp.full(size, -1), xp.zeros((), matrix.dtype))
    end = xp.fori_loop(0, size, eliminate, start)
    permutation = (index[:, None] == end.pivot_column).astype(matrix.dtype)
    result = permutation @ end.augmented[:, size:]
    condition = xp.abs(matrix * result.T).sum()
    regular = xp.isfinite(end.log_abs_det) & (condition < _SINGULAR_CONDITION)
    return Inversion(result, end.log_abs_det, ~regular)


def invert_negative_definite(matrix: Float[Array, "p p"]) -> Inversion:
    """`invert` for the Jacobian of a score, which needs no choice of pivots and so compiles to far fewer kernels.

    It sweeps each diagonal entry in turn (Goodnight 1979, "A tutorial on the SWEEP operator"). A matrix counts as
    singular if a pivot is not negative, or if `invert` might say so.
    """
    index = jnp.arange(len(matrix))

    def sweep(k: Int[Array, ""] | int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        swept, log_abs_det = state
        pivot = swept[k, k]
        pivot_row = jnp.where(index == k, 1, swept[k]) / pivot
        others = jnp.where((index == k)[None], 0, swept) - swept[:, k, None] * pivot_row[None]
        return jnp.where((index == k)[:, None], pivot_row[None], others), log_abs_det + jnp.log(-pivot)

    start = matrix, jnp.zeros((), matrix.dtype)
    result, log_abs_det = sweep(0, start) if len(matrix) == 1 else lax.fori_loop(0, len(matrix), sweep, start)
    condition = jnp.abs(matrix * result.T).sum()
    regular = jnp.isfinite(log_abs_det) & (condition < _SINGULAR_CONDITION / 10)
    return Inversion(result, log_abs_det, ~regular)


def _one_at_a_time_on_cpu(routine: Callable[..., Result], *operands: Array) -> Result:
    return lax.platform_dependent(*operands, cpu=sequential_vmap(routine), default=routine)


def _lu_solver(factors: tuple[Array, Array], transposed: int) -> Solver:
    """Solves from LU factors. Under `vmap` on the CPU it never hands LAPACK a batch."""

    def plain(lu: Array, pivots: Array, rhs: Array) -> Array:
        return jax.scipy.linalg.lu_solve((lu, pivots), rhs, trans=transposed)

    on_cpu = custom_vmap(plain)

    @on_cpu.def_vmap
    def batch(size: int, batched: list[bool], lu: Array, pivots: Array, rhs: Array) -> tuple[Array, bool]:
        lu_batched, pivots_batched, _ = batched
        if lu_batched or pivots_batched:
            axes = [0 if is_batched else None for is_batched in batched]
            return jax.vmap(sequential_vmap(plain), axes)(lu, pivots, rhs), True
        # One matrix and many right sides, as under `jacfwd`: fold them into columns.
        columns = jnp.moveaxis(rhs, 0, -1)
        solutions = on_cpu(lu, pivots, columns.reshape(len(lu), -1))
        return jnp.moveaxis(solutions.reshape(columns.shape), -1, 0), True

    return partial(lax.platform_dependent, *factors, cpu=on_cpu, default=plain)


def solvers(matrix: Float[Array, "p p"]) -> tuple[Solver, Solver]:
    """Factor once, for functions that solve with the matrix and with its transpose. They hold the matrix constant."""
    if matrix.shape[0] <= _LARGEST_ELIMINATED:
        inversion = invert(matrix)
        inverted = jnp.where(jnp.isfinite(inversion.log_abs_det), inversion.inverse, jnp.nan)
        return partial(jnp.matmul, inverted), partial(jnp.matmul, inverted.T)
    factors = _one_at_a_time_on_cpu(lambda a: jax.scipy.linalg.lu_factor(a), lax.stop_gradient(matrix))
    return _lu_solver(factors, transposed=0), _lu_solver(factors, transposed=1)


@jax.jit
@with_standard_promotion
def solve(matrix: Float[Array, "p p"], rhs: Float[Array, "p *k"]) -> Float[Array, "p *k"]:
    """Solve `matrix @ x = rhs`, for a vector or a matrix of right sides. Differentiable to any order.

    An exactly singular matrix gives non-finite values. Use `invert` to ask whether it is nearly so.
    """
    dtype = jnp.result_type(matrix, rhs, float)
    matrix = matrix.astype(dtype)
    rhs = rhs.astype(dtype)
    if matrix.shape[0] == 1:
        return rhs / matrix[0, 0]
    forward, backward = solvers(matrix)
    return lax.custom_linear_solve(lambda x: matrix @ x, rhs, lambda _, b: forward(b), lambda _, b: backward(b))


def inverse(matrix: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """The differentiable inverse."""
    return solve(matrix, jnp.eye(matrix.shape[0]))


def is_stable(matrix: Float[Array, "p p"]) -> Bool[Array, ""]:
    """Whether every eigenvalue has a negative real part, which is when powers of the Cayley transform vanish."""
    scaled = lax.stop_gradient(matrix / jnp.abs(matrix).max())
    identity = jnp.eye(len(matrix))
    cayley = invert(identity - scaled).inverse @ (identity + scaled)
    high_power = lax.fori_loop(0, _SQUARINGS, lambda _, power: power @ power, cayley)
    return jnp.abs(high_power).sum() < 0.5  # any norm below 1 puts every eigenvalue inside the unit circle


def eigh(matrix: Float[Array, "p p"]) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
    """Ascending eigenvalues and the eigenvectors of a symmetric matrix, held constant under differentiation."""
    return _one_at_a_time_on_cpu(lambda a: tuple(jnp.linalg.eigh(a)), lax.stop_gradient(matrix))
