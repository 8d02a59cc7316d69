"""JAX's primitives on NumPy arrays, with JAX's meaning wherever the two libraries differ."""

from jaxsemi.running.rules import elementwise, indexing, linear_algebra, reductions, shapes
from jaxsemi.running.rules.registry import DTYPES, RULES, NumPyValue, Shape, Typed, is_elementwise, numpy_function

__all__ = [
    "DTYPES",
    "RULES",
    "NumPyValue",
    "Shape",
    "Typed",
    "elementwise",
    "indexing",
    "is_elementwise",
    "linear_algebra",
    "numpy_function",
    "reductions",
    "shapes",
]
