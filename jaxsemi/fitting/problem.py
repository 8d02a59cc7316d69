"""A pure estimator bound to checked data."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, TypeVar

import cloudpickle
import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxsemi.aliases import Data, Label
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.solution import Solution
from jaxsemi.engine.wrapper import overrides
from jaxsemi.errors import check_choice
from jaxsemi.fitting import solving
from jaxsemi.fitting.binding import Binding
from jaxsemi.fitting.building import fit_fields
from jaxsemi.fitting.checks.few_units import count_units, warn_of_few_units, warn_of_zero_se
from jaxsemi.fitting.checks.lone_terms import withhold_lone_terms
from jaxsemi.fitting.failures import raise_on_failure
from jaxsemi.fitting.padding import padded_rows
from jaxsemi.fitting.pieces import Job
from jaxsemi.frames.formulas import Terms
from jaxsemi.frames.sample import Sample
from jaxsemi.frames.table import SmallSample
from jaxsemi.results.bootstrap import transformed
from jaxsemi.results.delta import OfVector
from jaxsemi.results.fit import Fit, distrust_zero_se
from jaxsemi.results.zero_se import is_zero
from jaxsemi.tracing.settings import own_arithmetic
from jaxsemi_kernels import Status

F = TypeVar("F", bound=Fit)


def unpickle_problem(fields: bytes) -> "Problem":
    with own_arithmetic():  # or JAX would read its own arrays back in 32 bits
        return Problem(**cloudpickle.loads(fields))


@dataclasses.dataclass(frozen=True)
class Problem:
    """A pure estimator bound to checked data: all that a fit, or a later refit, needs.

    It is a frozen dataclass. For a curve that follows from a fit, give `fit.problem` another estimator with
    `dataclasses.replace`.

    Attributes:
        data: a pytree of NumPy arrays, with a row for each row of the table.
        sample: that table's `sample`.
        small_sample: as for `m_estimate`.
        advice: the next step that a `FitError` gives, by `Status`.
        outputs: how many of the estimator's numbers count, if its times come from `padded_grid`.
    """

    estimator: Estimator
    data: Data
    sample: Sample
    small_sample: SmallSample = False
    advice: Mapping[Status, str] = dataclasses.field(default_factory=dict)
    outputs: int | None = None
    part: str | None = dataclasses.field(default=None, repr=False)
    """The nuisance fit that is reported, if not the main one."""
    transforms: tuple[OfVector, ...] = dataclasses.field(default=(), repr=False)
    """Functions of the estimate, applied in turn, whose value is reported instead."""
    _binding: Binding | None = dataclasses.field(default=None, repr=False, compare=False, kw_only=True)
    """The trace of an estimator that holds a user's code. None for the package's own."""
    _derived: bool = dataclasses.field(default=False, repr=False, kw_only=True)
    """Whether it comes from the problem of a fit, which has already warned of few units."""

    # These two, and the next two properties, are what `results.refittable.Refittable` asks for.
    can_refit: ClassVar[bool] = True
    is_joint: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_choice("small_sample", self.small_sample, [False, True, "leverage", None])
        binding = Binding.of(self.estimator, self.data, self.sample, self._binding)
        object.__setattr__(self, "_binding", binding)

    @property
    def outside_estimates(self) -> int:
        first_step = self.sample.first_step
        return self.estimator.outside_estimates + (0 if first_step is None else len(first_step.outside))

    @property
    def estimates_a_total(self) -> bool:
        return overrides(self.estimator, "resample_scale")

    @property
    def _to_run(self) -> Estimator:
        """The estimator; or, for one from outside the package, the trace that was made of it."""
        return self.estimator if self._binding is None else self._binding.frozen

    @property
    def _job(self) -> Job:
        return Job(self._to_run, self.data, self.sample, self.outputs, self.small_sample == "leverage")

    def __reduce__(self) -> tuple:
        """A fit should pickle even when the user's equation is a lambda."""
        return unpickle_problem, (cloudpickle.dumps(vars(self)),)

    def in_order_of(self, time: Float[np.ndarray, " n"]) -> "Problem":
        """The same problem with its rows sorted, if they are many, which speeds up an estimator that sorts them."""
        if len(time) < solving.MANY_ROWS:
            return self
        order = np.argsort(time)
        # Taking from the transpose keeps each column of a matrix contiguous.
        data = jax.tree.map(lambda column: np.take(column.T, order, axis=-1).T, self.data)
        return dataclasses.replace(self, data=data, sample=self.sample.take(order))

    def then(self, transform: OfVector) -> "Problem":
        return dataclasses.replace(self, transforms=(*self.transforms, transform))

    def refit(self, multipliers: Float[np.ndarray, "b n"], rng: np.random.Generator) -> Float[np.ndarray, "b p"]:
        """The reported numbers under each row of multipliers of the case weights. A failed fit gives NaN.

        With estimated weights there is a multiplier for each row of `sample.whole`, and both steps are fitted again.
        """
        first_step = self.sample.first_step
        if first_step is None:
            return transformed(self._job.refit(self.part, multipliers, rng), self.transforms)
        reweighted = (multipliers * first_step.refit(multipliers, rng))[:, first_step.rows]
        has_weights = (np.isfinite(reweighted) & (reweighted >= 0)).all(axis=1, keepdims=True)
        draws = self._job.refit(self.part, np.where(has_weights, reweighted, 1), rng)
        return transformed(np.where(has_weights, draws, np.nan), self.transforms)

    def padded(self) -> tuple[Data, Sampling]:
        """The data as the estimator sees them, with rows of weight 0 added; and their `weights` and `clusters`."""
        return padded_rows(self.data, self.sample, self._to_run.paddable)

    def solve(self, *, joint: bool = True, nuisance: bool = True) -> Solution:
        """Run the estimator in 64 bits, for a `Solution` of NumPy arrays. A failure is only a status.

        Args:
            joint: say False for a long curve. Its `Fit` then finds `cov` and `influence` when they are first read.
            nuisance: say False to leave out the nuisance fits, which `nuisance_fit` then finds when first read.
        """
        return self._job.solve(joint, nuisance)

    def solve_at(self, positions: Int[np.ndarray, " k"]) -> Solution:
        """The solution for some of the numbers alone, with their covariance."""
        return self._job.solve_at(positions)

    def fit(
        self,
        method: str,
        names: Sequence[Label] | pd.Index,
        solution: Solution,
        kind: type[F] = Fit,  # type: ignore[assignment]
        parameters: int | None = None,
        *,
        terms: Terms | None = None,
        **fields: Any,
    ) -> F:
        """The `Fit` of a solution of this problem, or the `FitError` that its status calls for.

        Args:
            method: the title of the summary.
            names: one for each number. For a curve, an index of times, or of times and curves.
            kind: `Fit`, `CurveFit` or a subclass. One with fields of its own is a dataclass, declared with
                `eq=False, repr=False, kw_only=True`.
            parameters: how many degrees of freedom the fit used, if that is not the number of `names`.
            terms: the formula whose columns are among `names`. `test_terms` then knows its factors, and a term that
                one row or cluster determines gets no standard error.
            fields: `notes`, `diagnostics`, and any fields of `kind`.
        """
        self._raise_on_failure(solution, names)
        is_nuisance = solution.part is not None
        if self._binding is not None and not is_nuisance:
            notes_on_weights = self._binding.check(self.data, self.sample, solution, names)
            fields["notes"] = [*fields.get("notes", []), *notes_on_weights]
        if parameters is None:
            parameters = len(names)
        numbers = fit_fields(solution, names, self.data, self.sample, self.small_sample, parameters, self.solve_at)
        fit = kind(method=method, problem=self._kept_by_fit(solution), **numbers, **fields)
        withheld = np.zeros(len(names), bool)
        if terms is not None:
            fit.terms = terms.by_term
            withheld = withhold_lone_terms(fit, terms)
        if not is_nuisance:
            self._judge_units(fit, solution, withheld)
        return fit

    def _raise_on_failure(self, solution: Solution, names: Sequence[Label] | pd.Index) -> None:
        advice = self.advice
        if self._binding is not None:
            self._binding.refuse_overrun(self.data, self.sample, solution)
            advice = {**self._binding.advice(self.data, self.sample, solution), **advice}
        raise_on_failure(solution, names, advice)

    def _kept_by_fit(self, solution: Solution) -> "Problem":
        """The problem whose refits report the numbers of `solution`."""
        if solution.part is None:
            return dataclasses.replace(self, _derived=True)
        return dataclasses.replace(self, _derived=True, part=solution.part, outputs=None)

    def _judge_units(self, fit: Fit, solution: Solution, withheld: Bool[np.ndarray, " p"]) -> None:
        """Mark the standard errors of 0 that come from few units; and warn of few units, if no other fit has."""
        zero = is_zero(fit.params.to_numpy(), fit.se.to_numpy())
        if self._derived and not zero.any():
            return
        counts = self._count_units(solution, zero)
        distrusted = distrust_zero_se(fit, counts)
        if self._derived:
            return
        names = fit.params.index
        without_se = withheld | fit.se.isna().to_numpy() | zero
        warn_of_few_units(counts, names, without_se, self.sample, bool(self.small_sample))
        # Nearly every curve begins with standard errors of 0, so only one that has nothing else is worth a warning.
        if self._is_curve and _covers_a_curve(distrusted, names):
            warn_of_zero_se(counts, names, distrusted, self.sample)

    @property
    def _is_curve(self) -> bool:
        return self.outputs is not None

    def _count_units(self, solution: Solution, zero: Bool[np.ndarray, " p"]) -> Float[np.ndarray, " p"]:
        """On how many independent units each estimate rests, in effect."""
        leverages = None
        if not self._is_curve and not self._derived:
            leverages = functools.partial(solving.run_leverages, self._to_run, self.data, self.sample, solution)
        by_importance = solving.count_by_importance(self._to_run, self.data, self.sample)
        return count_units(solution, self.sample, leverages, by_importance, zero)

    def nuisance_fit(
        self, part: str, method: str, names: Sequence[Label], solution: Solution, *, terms: Terms | None = None
    ) -> Fit | Callable[[], Fit]:
        """What to store as `fit.nuisance[part]`, for that key of `Estimate.nuisance`.

        With `terms`, the formula whose columns are among `names`, its `test_terms` knows the factors.
        """
        by_term = None if terms is None else terms.by_term
        if part in solution.nuisance:
            return self._nuisance_later(part, method, names, by_term, solution)
        return functools.partial(self._nuisance_later, part, method, names, by_term)

    def _nuisance_later(
        self,
        part: str,
        method: str,
        names: Sequence[Label],
        by_term: Mapping[str, list[str]] | None = None,
        solution: Solution | None = None,
    ) -> Fit:
        """The nuisance fit `part`, solved now if no `solution` is given. Pickled fits hold this method by name."""
        if solution is None:
            solution = self.solve()
        fit: Fit = self.fit(method, names, solution.nuisance[part])
        fit.terms = dict(by_term or {})
        return fit


def _covers_a_curve(marked: Bool[np.ndarray, " p"], points: pd.Index) -> bool:
    """Whether every point of some curve is marked."""
    curve_of_point = points.codes[1] if points.nlevels > 1 else np.zeros(len(points), int)
    return not np.isin(curve_of_point[marked], curve_of_point[~marked]).all()
