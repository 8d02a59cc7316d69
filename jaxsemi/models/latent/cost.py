"""How long a fit will take, from its sizes alone; and the solve that says so."""

import math
from typing import NamedTuple

from jaxsemi.engine.solution import Solution
from jaxsemi.fitting.problem import Problem
from jaxsemi.fitting.waiting import waiting
from jaxsemi.models.latent.estimator import TracedLatent, estimator_of

# Fitted to the CPU time of first fits: see "Latent variables" in docs/reference/performance.md.
_TO_START = 2.0
"""Seconds of tracing."""
_TO_COMPILE = 10.0
"""Seconds more, for a fit that is too large to run on NumPy."""
_MOST_DIRECT = 0.8
"""About the most seconds of arithmetic in a fit that runs on NumPy."""
_PER_TERM = 2e-7
"""Seconds for each term of a posterior, in a solve or a row, and for each derivative of it, over a whole search."""
_PER_PRODUCT = 4e-10
"""Seconds for each multiplication in the Gram matrices, likewise."""
_SCANNED_POINTS = 128
"""The search for x costs a row about as much as so many terms."""

_ADVICE = (
    "Group continuous covariates into a few levels or let them enter through one linear index, use fewer observed "
    "columns, or fit a sample of the rows."
)


def predicted_seconds(estimator: TracedLatent, rows: int) -> float:
    nodes = math.prod(estimator.sizes)
    derivatives = 1 + len(estimator.layout.names)
    in_solves = estimator.solves(rows) * estimator.entries_per_solve
    terms = derivatives * (in_solves + rows * nodes) + rows * _SCANNED_POINTS
    products = nodes * (in_solves + estimator.solves(rows) * nodes**2)
    arithmetic = _PER_TERM * terms + _PER_PRODUCT * products
    return _TO_START + arithmetic + (_TO_COMPILE if arithmetic > _MOST_DIRECT else 0)


class Announced(NamedTuple):
    """A problem whose solve shows progress if it will take long, and is refused if it would take far too long."""

    problem: Problem

    def solve(self) -> Solution:
        seconds = predicted_seconds(estimator_of(self.problem), len(self.problem.sample.used))
        with waiting(seconds, _ADVICE):
            return self.problem.solve()
