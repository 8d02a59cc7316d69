"""Numerical kernels of jaxsemi: arrays in, arrays out, all usable under `jit`, `vmap` and `grad`."""

from jaxsemi_kernels.bases import chebyshev_basis, fourier_basis, hermite_basis, legendre_basis, natural_spline_basis
from jaxsemi_kernels.fredholm import FredholmSolution, fredholm_first_kind, fredholm_second_kind, regularised_solve
from jaxsemi_kernels.interpolation import chebyshev_interpolate, chebyshev_nodes, chebyshev_weights
from jaxsemi_kernels.linalg import Inversion, eigh, inverse, invert, solve
from jaxsemi_kernels.newton import Linearisation, Root, Status
from jaxsemi_kernels.quadrature import Rule, gauss_hermite, gauss_laguerre, gauss_legendre, tensor_grid, uniform_grid
from jaxsemi_kernels.risk import RiskSets, risk_sets
from jaxsemi_kernels.roots import find_root
from jaxsemi_kernels.scans import cumulative_product, cumulative_sum, recurrence
from jaxsemi_kernels.sorting import argsort

__all__ = [
    "FredholmSolution",
    "Inversion",
    "Linearisation",
    "RiskSets",
    "Root",
    "Rule",
    "Status",
    "argsort",
    "chebyshev_basis",
    "chebyshev_interpolate",
    "chebyshev_nodes",
    "chebyshev_weights",
    "cumulative_product",
    "cumulative_sum",
    "eigh",
    "find_root",
    "fourier_basis",
    "fredholm_first_kind",
    "fredholm_second_kind",
    "gauss_hermite",
    "gauss_laguerre",
    "gauss_legendre",
    "hermite_basis",
    "inverse",
    "invert",
    "legendre_basis",
    "natural_spline_basis",
    "recurrence",
    "regularised_solve",
    "risk_sets",
    "solve",
    "tensor_grid",
    "uniform_grid",
]
