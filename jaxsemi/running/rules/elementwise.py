"""Primitives that act on each entry alone."""

import operator

import jax
import numpy as np
from jax import lax
from scipy import special

from jaxsemi.aliases import Function
from jaxsemi.running.rules.registry import NumPyValue, Typed, rule
from jaxsemi_kernels.jax_internals import unchanged

_GAMMA_LIMITS_ARE_NAN = jax.__version_info__ < (0, 12)
"""Older JAX gives NaN for digamma at 0 and for polygamma at ∞, where SciPy gives the limit."""


def _sign(x: NumPyValue) -> NumPyValue:
    return np.where(x == 0, x, np.sign(x))  # the sign of −0 is −0


def _logistic(x: NumPyValue) -> NumPyValue:
    return 1 / (1 + np.exp(-x))


def _digamma(x: NumPyValue) -> NumPyValue:
    value = special.digamma(x)
    return np.where((x == 0) & _GAMMA_LIMITS_ARE_NAN, np.nan, value)


def _polygamma(order: NumPyValue, x: NumPyValue) -> NumPyValue:
    value = np.where(order == 0, _digamma(x), special.polygamma(order, x).astype(x.dtype))
    at_a_pole = (x <= 0) & (x == np.floor(x))
    differs_by_side = at_a_pole & (order % 2 == 0)
    at_infinity = (x == np.inf) & _GAMMA_LIMITS_ARE_NAN
    return np.where((order > 0) & (differs_by_side | at_infinity), np.nan, value)


# Python's operators are ten times as quick as NumPy's functions on single numbers, which fill a root search.
_AS_IN_NUMPY: dict[str, Function] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "abs": operator.abs,
    "eq": operator.eq,
    "ne": operator.ne,
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "max": np.maximum,
    "min": np.minimum,
    "clamp": lambda least, x, most: np.minimum(np.maximum(least, x), most),
    "sign": _sign,
    "floor": np.floor,
    "ceil": np.ceil,
    "is_finite": np.isfinite,
    "square": np.square,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "sqrt": np.sqrt,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "cbrt": np.cbrt,
    "exp": np.exp,
    "exp2": np.exp2,
    "expm1": np.expm1,
    "log": np.log,
    "log2": np.log2,
    "log1p": np.log1p,
    "logistic": _logistic,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "erf": special.erf,
    "erfc": special.erfc,
    "erf_inv": special.erfinv,
    "lgamma": lambda x: np.where(np.isinf(x), np.inf, special.gammaln(x)),
    "digamma": _digamma,
    "polygamma": _polygamma,
    "shift_left": np.left_shift,
    "stop_gradient": unchanged,
    "copy": unchanged,
}


def _always(function: Function) -> Function:
    """The rule of a primitive that is the same function whatever its operands' types."""
    return lambda result, *operands: function


for _name, _function in _AS_IN_NUMPY.items():
    rule(_name, elementwise=True)(_always(_function))


@rule("div", elementwise=True)
def _div(result: Typed, *operands: Typed) -> Function:
    def towards_zero(a: NumPyValue, b: NumPyValue) -> NumPyValue:
        """As in XLA, a division by 0 sets every bit."""
        return np.where(b == 0, ~np.zeros_like(b), (a - np.fmod(a, b)) // b)

    return operator.truediv if result.dtype.kind == "f" else towards_zero


@rule("rem", elementwise=True)
def _rem(result: Typed, *operands: Typed) -> Function:
    return np.fmod if result.dtype.kind == "f" else lambda a, b: np.where(b == 0, a, np.fmod(a, b))


@rule("pow", elementwise=True)
def _pow(result: Typed, base: Typed, exponent: Typed) -> Function:
    dtype = result.dtype
    return lambda x, y: np.power(x, y.astype(dtype, copy=False))


@rule("integer_pow", elementwise=True)
def _integer_pow(result: Typed, base: Typed, *, y: int) -> Function:
    def by_squaring(x: NumPyValue) -> NumPyValue:
        """As XLA does, and ten times as quick as `np.power`."""
        power = x
        for bit in f"{abs(y):b}"[1:]:
            power = power * power * x if bit == "1" else power * power
        return power if y > 0 else 1 / power

    simpler: dict[int, Function] = {0: np.ones_like, 1: unchanged, 2: np.square}
    return simpler.get(y, by_squaring)


@rule("round", elementwise=True)
def _round(result: Typed, operand: Typed, *, rounding_method: lax.RoundingMethod) -> Function:
    def away_from_zero(x: NumPyValue) -> NumPyValue:
        whole = np.trunc(x)
        return np.where(np.abs(x - whole) >= 0.5, whole + np.sign(x), whole)

    return np.rint if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN else away_from_zero


def _reinterpreted(shift: Function, kind: str, dtype: np.dtype) -> Function:
    """Whether a right shift copies the sign bit depends on the dtype in NumPy, and on the primitive in JAX."""
    other = np.dtype(f"{kind}{dtype.itemsize}")
    return lambda x, bits: shift(x.view(other), bits.view(other)).view(dtype)


@rule("shift_right_logical", elementwise=True)
def _shift_right_logical(result: Typed, *operands: Typed) -> Function:
    return _reinterpreted(np.right_shift, "u", result.dtype)


@rule("shift_right_arithmetic", elementwise=True)
def _shift_right_arithmetic(result: Typed, *operands: Typed) -> Function:
    return _reinterpreted(np.right_shift, "i", result.dtype)


@rule("clz", elementwise=True)
def _leading_zeros(result: Typed, operand: Typed) -> Function:
    dtype = result.dtype
    width = 8 * dtype.itemsize

    def count(x: NumPyValue) -> NumPyValue:
        filled = x.view(f"u{dtype.itemsize}")
        for shift in (1, 2, 4, 8, 16, 32):  # set every bit below the highest
            filled = filled | (filled >> shift)
        return (width - np.bitwise_count(filled)).astype(dtype)

    return count


def total_order(x: NumPyValue) -> NumPyValue:
    """Integers in the order −NaN, −∞, ..., −0, 0, ..., ∞, NaN of floats. Other numbers stay as they are."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(f"i{x.dtype.itemsize}")
    return np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _in_total_order(compare: Function) -> Function:
    return _always(lambda a, b: compare(total_order(a), total_order(b)))


rule("lt_to", elementwise=True)(_in_total_order(operator.lt))
rule("le_to", elementwise=True)(_in_total_order(operator.le))
rule("eq_to", elementwise=True)(_in_total_order(operator.eq))


@rule("select_n", elementwise=True)
def _select(result: Typed, which: Typed, *cases: Typed) -> Function:
    if len(cases) != 2 or which.dtype != bool:
        return lambda which, *cases: np.choose(which, cases, mode="clip")
    if not which.shape and cases[0].shape == cases[1].shape:
        return lambda which, on_false, on_true: on_true if which else on_false
    return lambda which, on_false, on_true: np.where(which, on_true, on_false)


@rule("convert_element_type", elementwise=True)
def _convert(result: Typed, operand: Typed, *, new_dtype: np.dtype) -> Function:
    dtype = result.dtype
    if operand.dtype == dtype:
        return unchanged
    if operand.dtype.kind != "f" or dtype.kind not in "iu":
        return operator.methodcaller("astype", dtype)
    least = dtype.type(np.iinfo(dtype).min)
    most = dtype.type(np.iinfo(dtype).max)

    def saturating(x: NumPyValue) -> NumPyValue:
        inside = np.where(np.isnan(x), 0, x).astype(dtype)
        return np.where(x >= most, most, np.where(x <= least, least, inside))

    return saturating


@rule("bitcast_convert_type")
def _bitcast(result: Typed, operand: Typed, *, new_dtype: np.dtype) -> Function | None:
    return operator.methodcaller("view", result.dtype) if operand.shape == result.shape else None
