"""The one idea: an estimate is a function of the case weights, and its influence is that function's derivative."""

import abc
import dataclasses
import functools
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsemi.aliases import Data, Tree
from jaxsemi.engine.batches import in_batches, width_of_pass
from jaxsemi.engine.layout import Layout, flatten
from jaxsemi.engine.leverage import with_leverage
from jaxsemi.engine.sampling import Sampling, count_rows
from jaxsemi.engine.solution import Solution
from jaxsemi.engine.subjects import new_subjects, spells_in
from jaxsemi.engine.zero_weights import Run, Weights, may_move, moderate, with_slopes_at_zero
from jaxsemi.errors import check_choice
from jaxsemi.running.precision import require_float64
from jaxsemi.tracing import is_foreign, unguarded
from jaxsemi.tracing.columns import all_real, typed_as_in_a_frame
from jaxsemi.tracing.settings import without_slopes_at_zero
from jaxsemi.tracing.traced import as_dicts
from jaxsemi_kernels import Status
from jaxsemi_kernels.for_numpy import is_for_numpy
from jaxsemi_kernels.promotion import with_standard_promotion

PureSmallSample = Literal[False, "leverage"]


@dataclasses.dataclass(frozen=True)
class Estimate:
    """What `Estimator.estimate` returns: a point estimate, differentiable in the case weights.

    Attributes:
        params: the parameters of interest, as an array or a dict of arrays.
        status: a `Status` code, such as that of a root. Any but 0 marks the fit as failed.
        nuisance: other fitted parameters, by name. They get standard errors too.
        diagnostics: arrays to pass on to the `Solution`.
        undefined: marks the points of a curve that have no estimate, though the rest do. Keep them finite here.
    """

    params: Tree
    status: Int[ArrayLike, ""] = 0
    nuisance: Mapping[str, Tree] = dataclasses.field(default_factory=dict)
    diagnostics: Mapping[str, Array] = dataclasses.field(default_factory=dict)
    undefined: Bool[Array, "..."] | None = None


def first_failure(*statuses: Int[ArrayLike, ""]) -> Int[Array, ""]:
    """The status of stages that run in turn."""
    status = jnp.zeros((), jnp.int32)
    for later in statuses:
        status = jnp.where(status == 0, later, status).astype(jnp.int32)
    return status


def held(tree: Tree) -> Tree:
    """`tree` with its arrays held constant under differentiation."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)


def _exact_at_zero(estimate: Callable[..., Estimate]) -> Callable[..., Estimate]:
    """An `estimate` method whose derivative in a weight of 0 is that row's own."""

    @functools.wraps(estimate)
    def method(self: "Estimator", data: Data, weights: Float[Array, " n"]) -> Estimate:
        if not may_move(weights):
            return estimate(self, data, weights)

        def run(given: Weights) -> Run:
            result = estimate(self, data, given[0])
            numbers = jnp.where(result.status == 0, flatten(result.params), jnp.nan)
            usable = self.finite_rows(data, given[0], result.diagnostics)
            return Run(as_dicts(vars(result), OrderedDict), numbers, jnp.inf, usable)

        return Estimate(**as_dicts(with_slopes_at_zero(run, [weights]), dict))

    return method


class Estimator(eqx.Module):
    """The base of every pure estimator. A subclass writes `estimate`, and gets influence values and a covariance.

    It is an Equinox module, so settings are declared as fields. Fields that hold arrays can change without a new
    compilation.
    """

    paddable: ClassVar[bool] = True
    """Whether a row of weight 0 is the same as no row, which lets eager fits share compiled programs."""

    slow_to_compile: ClassVar[bool] = False
    """Whether compiling takes longer than fitting even 100,000 rows."""
    slow_to_run: ClassVar[bool] = False
    """Whether even a small fit does enough arithmetic to repay an optimised program."""
    uneven: ClassVar[bool] = False
    """Whether a study should fit one data set at a time: some take far more steps, or one fills the cache."""
    own_variance: ClassVar[bool] = False
    """Whether `infer` gives another variance than the infinitesimal jackknife, and is no mere speed-up of that."""

    def __init_subclass__(cls, **options: Any) -> None:
        """A user may call a built-in estimator's `estimate` directly, as a stage of their own."""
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

        The columns serve the estimates in turn, and then again. None means equal parts.
        """
        return None

    def finite_rows(
        self, data: Data, weights: Float[Array, " n"], diagnostics: Mapping[str, Array]
    ) -> Bool[Array, " n"]:
        """The rows that could be given some weight without making the fit of these `diagnostics` NaN."""
        return moderate(data, weights)

    def resample_scale(self, data: Data, sampling: Sampling) -> Callable[[Float[Array, " n"], Float[Array, ""]], Any]:
        """A factor on a bootstrap resample's weights, from its multipliers and a standard normal draw.

        Only an estimate that grows with the weights, such as a total, needs one.
        """
        return lambda multipliers, normal: 1.0

    @with_standard_promotion
    def __call__(
        self,
        data: Data,
        *,
        weights: ArrayLike | None = None,
        freq_weights: ArrayLike | None = None,
        cluster: ArrayLike | None = None,
        joint: bool = True,
        small_sample: PureSmallSample = False,
    ) -> Solution:
        """Fit to a pytree of arrays with a common first axis. It works under `jit`, `vmap` and `grad`.

        `joint=False` may leave out the covariance and influence values, which is faster for a long curve.
        `small_sample="leverage"` corrects the covariance for small samples, and gives degrees of freedom.
        """
        require_float64()
        data = jax.tree.map(jnp.asarray, data)
        sampling = Sampling.of(count_rows(data), weights, freq_weights, cluster)
        check_choice("small_sample", small_sample, [False, "leverage"])
        estimator, data = _as_in_a_frame(self, data, sampling)

        def fit(sampling: Sampling) -> Solution:
            solution = estimator.infer(data, sampling, joint=joint or bool(small_sample))
            return leveraged(estimator, data, sampling, solution) if small_sample else solution

        def run(weights: Weights) -> Run:
            reweighted = sampling._replace(weights=weights[0], frequencies=weights[1])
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
        if self.outside_estimates:
            rows = len(sampling.weights)
            solution = _WithOutside(self).infer(data, sampling.extended(self.outside_estimates), joint=joint)
            return _only_rows(solution, rows)
        layouts: dict[Any, Layout] = {}
        estimator = self.bound(sampling)

        def blocks(weights: Array) -> tuple[list[Array], tuple]:
            result = estimator.estimate(data, weights)
            trees: dict[Any, Any] = {None: result.params, **result.nuisance}
            layouts.update({name: Layout.of(tree) for name, tree in trees.items()})
            return [flatten(tree) for tree in trees.values()], (
                first_failure(result.status),
                {**result.diagnostics},
                result.undefined,
            )

        values, pull_back, extras = jax.vjp(blocks, sampling.case_weights, has_aux=True)
        status, diagnostics, undefined = extras
        zeros = [jnp.zeros_like(block) for block in values]
        layout = layouts.pop(None)
        width = width_of_pass(pull_back, zeros, len(sampling.weights))

        def gradient(direction: Array) -> Array:
            return pull_back([direction, *zeros[1:]])[0]

        def gradients(blocks: slice) -> list[Array]:
            """∂θ/∂w for some of the blocks, from one batch of reverse passes."""
            split = Layout.of(values[blocks]).unflatten
            before = zeros[: blocks.start]
            together = _each_output(lambda v: pull_back([*before, *split(v)])[0], flatten(values[blocks]), width)
            return [part.T for part in split(together.T)]

        # A compiler drops a pass that its program ignores, so the nuisance fits get one of their own. For NumPy it
        # matters more to trace only one.
        of_nuisance = None
        if joint and layouts and is_for_numpy():
            of_main, *of_nuisance = gradients(slice(0, None))
            solution = from_gradient(values[0], of_main, sampling, status, layout)
        elif joint:
            solution = from_gradient(values[0], _each_output(gradient, values[0], width), sampling, status, layout)
        else:
            variance = _each_output(lambda v: jnp.sum(sampling.independent_terms(gradient(v)) ** 2), values[0], width)
            solution = from_variance(values[0], variance, status, layout)

        nuisance = {}
        if layouts:
            for name, value, part in zip(layouts, values[1:], of_nuisance or gradients(slice(1, None)), strict=True):
                fitted = from_gradient(value, part, sampling, solution.status, layouts[name])
                nuisance[name] = dataclasses.replace(fitted, part=name)
        solution = dataclasses.replace(solution, nuisance=nuisance, diagnostics=diagnostics)
        return solution if undefined is None else _blank(solution, undefined.ravel())


def _as_in_a_frame(estimator: Estimator, data: Data, sampling: Sampling) -> tuple[Estimator, Data]:
    """A user's own estimator and its data, with the meaning that `jaxsemi.fit` gives them."""
    from jaxsemi.engine.frozen import Frozen  # which builds on `Estimator`

    if all_real(data) or not _is_users(estimator):
        return estimator, data

    def use(data: Data) -> Array:
        return flatten(estimator.bound(sampling).estimate(data, sampling.case_weights).params)

    with without_slopes_at_zero():
        data, has_whole_numbers = typed_as_in_a_frame(use, data, by_column=True)
    if not has_whole_numbers:
        return estimator, data
    return unguarded(Frozen.of(estimator, data, sampling), jnp.any(sampling.case_weights == 0)), data


def _is_users(estimator: Estimator) -> bool:
    """Whether a user wrote its `estimate`, or that of an estimator that it wraps."""
    fields = [getattr(estimator, field.name) for field in dataclasses.fields(estimator)]
    wrapped = [each for each in fields if isinstance(each, Estimator)]
    return is_foreign(type(estimator).estimate) or any(map(_is_users, wrapped))


def subjects_by_row(data: Data, sampling: Sampling) -> Float[Array, " n"]:
    """What each row adds to its cluster's size, per unit of weight: 1, unless it carries on another's follow-up."""
    spells = spells_in(data)
    if spells is None or sampling.clusters is None:
        return jnp.ones_like(sampling.weights)
    return new_subjects(spells, sampling.clusters, sampling.case_weights)


def leveraged(
    estimator: Estimator, data: Data, sampling: Sampling, solution: Solution, units: int | None = None
) -> Solution:
    """The estimator's `solution`, which must have influence values, under the small-sample rule.

    `units` is a bound on the cluster codes, if one is known. Memory is in proportion to it.
    """

    def numbers(weights: Array) -> Array:
        result = estimator.bound(sampling).estimate(data, weights)
        return jnp.concatenate([flatten(result.params), *(flatten(result.nuisance[key]) for key in solution.nuisance)])

    importance = estimator.importance(data, sampling.case_weights)
    return with_leverage(numbers, sampling, solution, subjects_by_row(data, sampling), importance, units)


def _blank(solution: Solution, undefined: Bool[Array, " p"]) -> Solution:
    factor = jnp.where(undefined, jnp.nan, 1)
    return dataclasses.replace(
        solution,
        estimate=jnp.where(undefined, jnp.nan, solution.estimate),
        standard_error=jnp.where(undefined, jnp.nan, solution.standard_error),
        cov=solution.cov * jnp.outer(factor, factor) if solution.cov.size else solution.cov,
        influence=solution.influence * factor if solution.cov.size else solution.influence,
        status=first_failure(solution.status, jnp.where(undefined.all(), int(Status.SINGULAR), 0)),
    )


class _WithOutside(Estimator):
    """Each outside estimate acts as one more independent row, whose weight moves it."""

    inner: Estimator

    def estimate(self, data: Data, weights: Float[Array, " n"]) -> Estimate:
        rows = len(weights) - self.inner.outside_estimates
        return self.inner.shifted(weights[rows:] - 1).estimate(data, weights[:rows])


def _only_rows(solution: Solution, rows: int) -> Solution:
    nuisance = {name: _only_rows(part, rows) for name, part in solution.nuisance.items()}
    return dataclasses.replace(solution, influence=solution.influence[:rows], nuisance=nuisance)


def _each_output(reverse_pass: Callable[[Array], Array], values: Float[Array, " p"], width: int) -> Array:
    """Run a reverse pass for each of `values`. The largest array of one pass has `width` entries."""
    outputs = len(values)
    return in_batches(lambda output: reverse_pass((jnp.arange(outputs) == output).astype(float)), outputs, width)


def from_variance(
    values: Float[Array, " p"], variance: Float[Array, " p"], status: Int[ArrayLike, ""], layout: Layout
) -> Solution:
    """A `Solution` without covariance or influence values, and all NaN if the fit failed."""
    status = first_failure(status, jnp.where(jnp.isfinite(values + variance).all(), 0, int(Status.NOT_FINITE)))
    se = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
    estimate, se = (jnp.where(status == 0, number, jnp.nan) for number in (values, se))
    return Solution(estimate, se, jnp.zeros((0, 0)), jnp.zeros((0, 0)), status, layout)


def from_gradient(
    values: Float[Array, " p"],
    gradient: Float[Array, "p n"],
    sampling: Sampling,
    status: Int[ArrayLike, ""],
    layout: Layout,
) -> Solution:
    """A whole `Solution` from an estimate and ∂θ/∂w."""
    terms = sampling.independent_terms(gradient)
    solution = from_variance(values, jnp.square(terms).sum(axis=1), status, layout)
    joint = terms @ terms.T, sampling.influence(gradient).T
    cov, influence = (jnp.where(solution.converged, number, jnp.nan) for number in joint)
    return dataclasses.replace(solution, cov=cov, influence=influence)
