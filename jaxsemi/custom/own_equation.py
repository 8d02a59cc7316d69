"""Read a frame for a user's equation, and solve it in the way that the equation needs."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from jaxsemi.aliases import Data, Label, Options, Params
from jaxsemi.custom.column_types import Use
from jaxsemi.custom.starts import as_start, keys_of, widened
from jaxsemi.custom.user_data import read_user_data
from jaxsemi.engine.equation import Equation, RowSum, Stack
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.layout import Layout, flatten
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import warn
from jaxsemi.fitting.checks.jumps import Jumps, jumps_near
from jaxsemi.fitting.checks.not_finite import explain_not_finite
from jaxsemi.fitting.checks.weights import check_weights
from jaxsemi.fitting.names import parameter_names
from jaxsemi.fitting.problem import Problem
from jaxsemi.frames.formulas import Terms
from jaxsemi.frames.table import SmallSample, Table
from jaxsemi.tracing import each_traced
from jaxsemi.tracing.settings import own_arithmetic
from jaxsemi_kernels import Status

Build = Callable[..., Estimator]
"""`build(equation, init, **settings)`, where the settings are among `smooth`, `fallback` and `solve`."""
_SMOOTHED = "The equations jump in the parameters, so their slope was found by induced smoothing"
_NOT_SMOOTHED = (
    "If the equation jumps, smoothing found no root either: it needs many distinct values near the root, and a start "
    "that is not too far from it."
)
_COARSE = 2.5


class Solved(NamedTuple):
    problem: Problem
    solution: Solution
    notes: list[str]

    def advised(self, advice: dict[Status, str]) -> "Solved":
        return self._replace(problem=dataclasses.replace(self.problem, advice=advice))


@dataclasses.dataclass(frozen=True)
class OwnEquation:
    """An equation as it was `given`, and as it `traced` on the checked `arrays`."""

    given: Equation
    traced: Equation
    init: Params
    labels: Options
    table: Table
    arrays: Any
    terms: dict[str, Terms]

    @classmethod
    def read(
        cls,
        equation: Equation,
        data: Data,
        init: Params,
        sampling: Options,
        terms: Mapping[str, Any] | None,
        names: Sequence[Label] | None,
        also: Sequence[str] = (),
        baseline: Any = None,
    ) -> "OwnEquation":
        init = as_start(init)
        with own_arithmetic():
            table, arrays, matrices = read_user_data(
                lambda terms: _uses(equation, widened(init, terms)),
                data,
                sampling,
                terms,
                also,
                baseline,
                keys_of(init),
            )
            init = widened(init, matrices)
            labels = parameter_names(Layout.of(init), matrices, names)
            # Parameters may outnumber the clusters if they are the clusters' own, which only the fit can show.
            table.sample.require_more_than(len(labels) if table.sample.clusters is None else 1)
            dataclasses.replace(table.sample, clusters=None).require_more_than(len(labels))
            return cls(equation, equation.traced(init, arrays), init, labels, table, arrays, matrices)

    @property
    def names(self) -> list[Any]:
        return list(self.labels.values())

    def solve(self, build: Build, small_sample: SmallSample, has_fallback: bool = True) -> Solved:
        """Newton's method first. The fallback and the smoothing are traced only for an equation that needs them."""
        may_jump = any(each.may_jump for each in each_traced(self.traced))

        def attempt(init: Params = self.init, **settings: bool) -> Solved:
            with own_arithmetic():
                estimator = build(self.traced, init, **settings)
            problem = Problem(estimator, self.arrays, self.table.sample, small_sample)
            return Solved(problem, problem.solve(), [_SMOOTHED] if "smooth" in settings else [])

        def jumps(solved: Solved) -> Jumps:
            if not (solved.solution.converged and may_jump):
                return Jumps(0, 0)
            return jumps_near(self.traced, self.init, self.arrays, self.table.sample, solved.solution)

        def smoothed(init: Params = self.init) -> tuple[Solved, Jumps]:
            solved = attempt(init, smooth=True)
            if (found := jumps(solved)).size > _COARSE:
                warn(
                    f"Near the estimate an equation jumps at once by {found.size:.0f} of its standard deviations, as "
                    "a quantile's does where many rows are tied. Smoothing needs small jumps, so neither the estimate "
                    "nor its standard error can be trusted."
                )
            return solved, found

        solved = attempt()
        if solved.solution.status == Status.NOT_FINITE:
            advice = explain_not_finite(self.given, self.traced, self.init, self.arrays, self.table)
            return solved.advised({Status.NOT_FINITE: advice})
        # A Jacobian of 0 is the mark of a quantile, on which the fallback would be wasted.
        flat = may_jump and solved.solution.status == Status.SINGULAR
        if flat and (tried := smoothed())[1].matter:
            return self._checked(tried[0], build)
        if not solved.solution.converged and has_fallback:
            solved = attempt(fallback=True)
        if jumps(solved).matter:
            solved = smoothed(Layout.of(self.init).unflatten(solved.solution.diagnostics["last"]))[0]
            solved = solved.advised(dict.fromkeys(Status, _NOT_SMOOTHED))
        elif may_jump and not flat and not solved.solution.converged and (tried := smoothed())[1].matter:
            solved = tried[0]
        elif flat:
            solved = solved.advised(
                {Status.SINGULAR: f"Look for collinear terms or an unused parameter. {_NOT_SMOOTHED}"}
            )
        return self._checked(solved, build)

    def _checked(self, solved: Solved, build: Build) -> Solved:
        if not (self.given.couples_rows and solved.solution.converged):
            return solved
        problem, smooth = solved.problem, bool(solved.notes)

        def refitter(arrays: Any, _: Any) -> Estimator:
            root = Layout.of(self.init).unflatten(solved.solution.diagnostics["last"])
            return build(self.given.traced(self.init, arrays), root, smooth=smooth, solve=True)

        fitted = problem.estimator, refitter, self.arrays, problem.sample, solved.solution
        notes = check_weights(*fitted, self.labels, by_derivative=not smooth)
        return solved._replace(notes=solved.notes + notes)


def _uses(equation: Equation, init: Params) -> list[Use]:
    def theta() -> Any:
        return Layout.of(init).unflatten(flatten(init))

    if isinstance(equation, Stack):
        return [use for part in equation.equations for use in _uses(part, init)]
    if isinstance(equation, RowSum):
        return [Use(lambda row, _: equation.term(theta(), row), whole=False)]
    return [Use(lambda columns, weights: equation(theta(), columns, weights), whole=True)]
