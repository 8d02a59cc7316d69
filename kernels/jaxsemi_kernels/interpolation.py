"""Polynomial interpolation through the roots of a Chebyshev polynomial.

Mason and Handscomb (2003), *Chebyshev Polynomials*, give the discrete orthogonality on which it rests.
"""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxsemi_kernels.bases import LARGEST_BASIS, chebyshev_basis
from jaxsemi_kernels.promotion import with_standard_promotion
from jaxsemi_kernels.quadrature import check_size, from_standard


def _standard_nodes(size: int) -> Float[np.ndarray, " size"]:
    check_size(size, LARGEST_BASIS, "The number of Chebyshev nodes")
    return np.polynomial.chebyshev.chebpts1(size)


@with_standard_promotion
def chebyshev_nodes(size: int, lower: ArrayLike = -1, upper: ArrayLike = 1) -> Float[Array, " size"]:
    """The roots of T_size on [lower, upper], ascending. The ends are not among them."""
    return from_standard(_standard_nodes(size), lower, upper)


@with_standard_promotion
def chebyshev_weights(x: ArrayLike, size: int, lower: ArrayLike = -1, upper: ArrayLike = 1) -> Float[Array, "*n size"]:
    """The cardinal polynomials at x: the j-th is 1 at node j and 0 at the others. They sum to 1."""
    # Discrete orthogonality gives l_j(x) = (1 + 2 Σ_k T_k(x_j) T_k(x)) / size, which unlike the barycentric
    # formula never divides by x - x_j.
    coefficients = np.polynomial.chebyshev.chebvander(_standard_nodes(size), size - 1).T * 2 / size
    coefficients[0] /= 2
    return chebyshev_basis(x, size, lower, upper) @ coefficients


@with_standard_promotion
def chebyshev_interpolate(
    values: Float[ArrayLike, "size *k"], x: ArrayLike, lower: ArrayLike = -1, upper: ArrayLike = 1
) -> Float[Array, "..."]:
    """The polynomial through `values` at `chebyshev_nodes`, at x. Its shape is x.shape + values.shape[1:]."""
    values = jnp.asarray(values)
    if values.ndim == 0:
        raise ValueError("values must have one entry for each node on its first axis, not be a single number.")
    return jnp.tensordot(chebyshev_weights(x, len(values), lower, upper), values, axes=1)
