"""Numerical kernels of jaxsemi: arrays in, arrays out, all usable under `jit`, `vmap` and `grad`."""

from jaxsemi_kernels.linalg import Inversion, eigh, inverse, invert, solve
from jaxsemi_kernels.newton import Linearisation, Root, Status
from jaxsemi_kernels.risk import RiskSets, risk_sets
from jaxsemi_kernels.roots import find_root
from jaxsemi_kernels.scans import cumulative_product, cumulative_sum, recurrence
from jaxsemi_kernels.sorting import argsort

__all__ = [
    "Inversion",
    "Linearisation",
    "RiskSets",
    "Root",
    "Status",
    "argsort",
    "cumulative_product",
    "cumulative_sum",
    "eigh",
    "find_root",
    "inverse",
    "invert",
    "recurrence",
    "risk_sets",
    "solve",
]
