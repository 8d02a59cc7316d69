"""Which of JAX's primitives are known to be continuous. Any other is suspected of a jump, so a new one is too."""

import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxsemi.tracing.jaxprs import inner_programs
from jaxsemi_kernels.jax_internals import JaxprEqn

_ARITHMETIC = "abs add add_any cbrt clamp div integer_pow max min mul neg one_minus_square pow rsqrt sqrt square sub"
_ELEMENTARY = """
    acos acosh asin asinh atan atanh cos cosh exp exp2 expm1 log log1p log2 logistic sin sinh tan tanh
    complex conj imag polynomial real
"""
_SPECIAL = """
    bessel_i0e bessel_i1e digamma erf erf_inv erfc igamma igamma_grad_a igammac lgamma polygamma
    regularized_incomplete_beta zeta
"""
_SUMS = """
    conv_general_dilated cumlogsumexp cummax cummin cumprod cumsum dot_general fft reduce_max reduce_min reduce_prod
    reduce_sum reduce_window_max reduce_window_min reduce_window_sum
"""
# These follow an index or a condition, which can change only by a step that is itself suspected.
_MOVES = """
    broadcast_in_dim concatenate copy device_put dynamic_slice dynamic_update_slice gather pad reshape rev scatter
    scatter-add scatter-max scatter-min scatter-mul scatter-sub select_n slice split squeeze stack stop_gradient tile
    transpose unstack
"""
# A pivot changes the factors of `lu`, and not the solution or determinant that they give.
_LINEAR_ALGEBRA = "cholesky lu triangular_solve tridiagonal_solve"
_CHECKS = "debug_callback debug_print is_finite"
_CONTINUOUS = frozenset(" ".join([_ARITHMETIC, _ELEMENTARY, _SPECIAL, _SUMS, _MOVES, _LINEAR_ALGEBRA, _CHECKS]).split())


def _is_real(dtype: DTypeLike) -> bool:
    return jnp.issubdtype(dtype, jnp.inexact)


def may_jump(equation: JaxprEqn) -> bool:
    """Whether a small change in real operands may change a result at once.

    A loop or a call does not jump itself, though an equation inside it may.
    """
    if not any(_is_real(getattr(atom.aval, "dtype", float)) for atom in equation.invars):
        return False
    if equation.primitive.name == "convert_element_type":
        return not _is_real(equation.params["new_dtype"])
    return equation.primitive.name not in _CONTINUOUS and not inner_programs(equation)
