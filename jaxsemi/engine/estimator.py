"""The one idea: an estimate is a function of the case weights, and its influence is that function's derivative."""

import abc
import dataclasses
import functools
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any, Literal, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsemi.aliases import Data
from jaxsemi.engine.data_class import refuse_wrong_data
from jaxsemi.engine.estimate import Estimate
from jaxsemi.engine.jackknife import jackknife, jackknife_with_outside
from jaxsemi.engine.layout import flatten
from jaxsemi.engine.leverage import with_leverage
from jaxsemi.engine.sampling import Sampling, count_rows, without_nan_padding
from jaxsemi.engine.solution import Solution
from jaxsemi.engine.strata import SurveyRows, stratified
from jaxsemi.engine.subjects import subjects_by_row
from jaxsemi.engine.zero_weights import Run, Weights, may_move, moderate, with_slopes_at_zero
from jaxsemi.errors import check_choice
from jaxsemi.running.precision import require_float64
from jaxsemi.survey import Survey
from jaxsemi.tracing import is_foreign, unguarded
from jaxsemi.tracing.columns import all_real, typed_as_in_a_frame
from jaxsemi.tracing.settings import without_slopes_at_zero
from jaxsemi.tracing.traced import as_dicts
from jaxsemi_kernels.promotion import with_standard_promotion

PureSmallSample = Literal[False, "leverage"]

ResampleScale = Callable[[Float[Array, " n"], Float[Array, ""]], ArrayLike]
"""A factor on a bootstrap resample's weights, from its multipliers and a standard normal draw."""


def _exact_at_zero(estimate: Callable[..., Estimate]) -> Callable[..., Estimate]:
    """An `estimate` method whose derivative in a weight of 0 is that row's own."""

    @functools.wraps(estimate)
    def method(self: "Estimator", data: Data, weights: Float[Array, " n"]) -> Estimate:
        if not may_move(weights):
            return estimate(self, data, weights)

        def run(given: Weights) -> Run:
            (case_weights,) = given
            result = estimate(self, data, case_weights)
            numbers = jnp.where(result.status == 0, flatten(result.params), jnp.nan)
            usable = self.finite_rows(data, case_weights, result.diagnostics)
            # JAX sorts the keys of a plain dict, and would so reorder the parameters.
            return Run(as_dicts(vars(result), OrderedDict), numbers, jnp.inf, usable)

        return Estimate(**as_dicts(with_slopes_at_zero(run, [weights]), dict))

    return method


class Estimator(eqx.Module):
    """The base of every pure estimator. A subclass writes `estimate`, and gets influence values and a covariance.

    It is an Equinox module, so settings are declared as fields. Fields that hold arrays can change without a new
    compilation. The other members are hooks with defaults. A subclass may replace one that is a property by a plain
    class attribute, as in `paddable = False`.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        """Give each built-in `estimate` the safeguards of `__call__`, since a user may call it directly."""
        super().__init_subclass__(**options)
        if "estimate" in vars(cls) and cls.__module__.startswith("jaxsemi."):
            cls.estimate = with_standard_promotion(_exact_at_zero(cls.estimate))  # type: ignore[method-assign]

    @abc.abstractmethod
    def estimate(self, data: Data, weights: Float[Array, " n"]) -> Estimate:
        """The `Estimate` from a pytree of arrays with a row each, as a JAX function of the case weights.

        Every use of the rows, nuisance fits included, must be weighted: a weight of 2 acts as a repeated row, and a
        weight of 0 as no row. It may chain closed forms and any number of `find_root` calls.
        """

    @property
    def paddable(self) -> bool:
        """Whether a row of weight 0 is the same as no row, which lets eager fits share compiled programs."""
        return True

    @property
    def slow_to_compile(self) -> bool:
        """Whether compiling takes longer than fitting even 100,000 rows."""
        return False

    @property
    def slow_to_run(self) -> bool:
        """Whether even a small fit does enough arithmetic to repay an optimised program."""
        return False

    @property
    def uneven(self) -> bool:
        """Whether a study should fit one data set at a time: some take far more steps, or one fills the cache."""
        return False

    @property
    def own_variance(self) -> bool:
        """Whether `infer` gives another variance than the infinitesimal jackknife, and is no mere speed-up of that."""
        return False

    @property
    def outside_estimates(self) -> int:
        """How many of its settings are independent estimates from elsewhere, with standard errors of their own."""
        return 0

    def shifted(self, shifts: Float[Array, " e"]) -> "Estimator":
        """This estimator with each outside estimate moved by so many standard errors, and then taken as known."""
        raise NotImplementedError

    def bound(self, sampling: Sampling) -> "Estimator":
        """This estimator with any settings that depend on the sampling scheme, which `estimate` does not see."""
        return self

    def importance(self, data: Data, weights: Float[Array, " n"]) -> Float[Array, "n m"] | None:
        """For a closed form that rests on some rows more than others: each row's part in it, per unit of weight.

        Estimate number k takes column k mod m. None means equal parts.
        """
        return None

    def finite_rows(
        self, data: Data, weights: Float[Array, " n"], diagnostics: Mapping[str, Array]
    ) -> Bool[Array, " n"]:
        """The rows that could be given some weight without making the fit of these `diagnostics` NaN."""
        return moderate(data, weights)

    def resample_scale(self, data: Data, sampling: Sampling) -> ResampleScale:
        """A factor on a bootstrap resample's weights, from its multipliers and a standard normal draw.

        Only an estimate that grows with the weights, such as a total, needs one.
        """
        return lambda multipliers, normal: 1.0

    def _check_data(self, data: Data) -> None:
        """Refuse data of another class than the estimator takes, before its code fails on them."""
        refuse_wrong_data(self, data)

    @with_standard_promotion
    def __call__(
        self,
        data: Data,
        *,
        weights: ArrayLike | None = None,
        freq_weights: ArrayLike | None = None,
        cluster: ArrayLike | Survey | None = None,
        joint: bool = True,
        small_sample: PureSmallSample = False,
    ) -> Solution:
        """Fit to a pytree of arrays with a common first axis. It works under `jit`, `vmap` and `grad`.

        `joint=False` may leave out the covariance and influence values, which is faster for a long curve.
        `small_sample="leverage"` corrects the covariance for small samples, and gives degrees of freedom.
        """
        require_float64()
        self._check_data(data)
        data = jax.tree.map(jnp.asarray, data)
        survey = SurveyRows.of(cluster, count_rows(data)) if isinstance(cluster, Survey) else None
        clusters = cluster if survey is None else survey.clusters
        sampling = Sampling.of(count_rows(data), weights, freq_weights, cast(ArrayLike | None, clusters))
        check_choice("small_sample", small_sample, [False, "leverage"])
        estimator, data = _as_in_a_frame(self, data, sampling)
        # A user's code may read a row whatever its weight, so only a family's rows are overwritten here.
        may_be_padded = (weights is not None or freq_weights is not None) and self.paddable and not is_foreign(self)

        def fit(sampling: Sampling) -> Solution:
            rows = without_nan_padding(data, sampling.case_weights) if may_be_padded else data
            solution = estimator.infer(rows, sampling, joint=joint or bool(small_sample) or survey is not None)
            if small_sample:
                solution = leveraged(estimator, rows, sampling, solution)
            if survey is None:
                return solution
            has_total = type(self).resample_scale is not Estimator.resample_scale and self.own_variance
            return stratified(solution, survey, sampling, has_outside=self.outside_estimates > 0, has_total=has_total)

        def run(given: Weights) -> Run:
            sampling_weights, frequencies = given
            reweighted = sampling._replace(weights=sampling_weights, frequencies=frequencies)
            solution = fit(reweighted)
            usable = estimator.finite_rows(data, reweighted.case_weights, solution.diagnostics)
            return Run(solution, solution.estimate, solution.standard_error, usable)

        if may_move(weights) or may_move(freq_weights):
            return with_slopes_at_zero(run, [sampling.weights, sampling.frequencies])
        with without_slopes_at_zero():
            return fit(sampling)

    def infer(self, data: Data, sampling: Sampling, *, joint: bool = True) -> Solution:
        """The infinitesimal jackknife. A subclass may replace it by a closed form, tested against this.

        With `joint=False` the covariance and influence values are left empty, as whole curves need.
        """
        bound = self.bound(sampling)
        if not self.outside_estimates:
            return jackknife(lambda weights: bound.estimate(data, weights), sampling, joint)

        def estimate(weights: Array, shifts: Array) -> Estimate:
            return bound.shifted(shifts).estimate(data, weights)

        return jackknife_with_outside(estimate, self.outside_estimates, sampling, joint)


def _as_in_a_frame(estimator: Estimator, data: Data, sampling: Sampling) -> tuple[Estimator, Data]:
    """A user's own estimator and its data, with whole-number columns treated as `jaxsemi.fit` treats them."""
    from jaxsemi.engine.frozen import Frozen  # which builds on `Estimator`

    if all_real(data) or not _is_users(estimator):
        return estimator, data

    def use(data: Data) -> Array:
        return flatten(estimator.bound(sampling).estimate(data, sampling.case_weights).params)

    with without_slopes_at_zero():
        data, has_whole_numbers = typed_as_in_a_frame(use, data, by_column=True)
    if not has_whole_numbers:
        return estimator, data
    frozen = Frozen.of(estimator, data, sampling)
    has_padding = jnp.any(sampling.case_weights == 0)  # which may hold any index, so an overrun is then no fault
    return unguarded(frozen, has_padding), data


def _is_users(estimator: Estimator) -> bool:
    """Whether a user wrote its `estimate`, or that of an estimator that it wraps."""
    fields = [getattr(estimator, field.name) for field in dataclasses.fields(estimator)]
    wrapped = [each for each in fields if isinstance(each, Estimator)]
    return is_foreign(type(estimator).estimate) or any(map(_is_users, wrapped))


def leveraged(
    estimator: Estimator, data: Data, sampling: Sampling, solution: Solution, units: int | None = None
) -> Solution:
    """The estimator's `solution`, which must have influence values, under the small-sample rule.

    `units` is a bound on the cluster codes, if one is known. Memory is in proportion to it.
    """

    def numbers(weights: Array) -> Array:
        result = estimator.bound(sampling).estimate(data, weights)
        blocks = [result.params, *(result.nuisance[name] for name in solution.nuisance)]
        return jnp.concatenate([flatten(block) for block in blocks])

    importance = estimator.importance(data, sampling.case_weights)
    return with_leverage(numbers, sampling, solution, subjects_by_row(data, sampling), importance, units)
