"""What an eager fit returns: `Fit`, and the fits of functions of its parameters."""

import dataclasses
import functools
import operator
from collections import UserDict
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Literal, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike
from scipy import sparse, special

from jaxsemi.aliases import Label, Options
from jaxsemi.engine.freedom import FEW_UNITS
from jaxsemi.engine.limits import MOST_JOINT_ENTRIES, check_draws, check_joint_size, check_together, joint_entries
from jaxsemi.errors import FitError, check_choice, check_level, listing, warn, whole_number
from jaxsemi.results import zero_se
from jaxsemi.results.bootstrap import Bootstrap, draw_estimates
from jaxsemi.results.contrasts import contrasts, null_values
from jaxsemi.results.delta import OfVector, delta_method
from jaxsemi.results.description import describe_rows, describe_variance, describe_weights
from jaxsemi.results.hypothesis import HypothesisTest, Tolerance, supported_wald_test, wald
from jaxsemi.results.report import Report, Summarised
from jaxsemi.results.saved.left_out import LeftOut, NoProblem
from jaxsemi.results.saved.saveable import Saveable
from jaxsemi.results.scales import Chao, Limits, Scale, plain
from jaxsemi.results.simultaneous import sup_t
from jaxsemi.results.supplied import read_covariance
from jaxsemi.results.uncertainty import Joint, JointAt, Positions, mapped_errors, mapped_joint

Side = Literal["both", "lower", "upper"]
F = TypeVar("F", bound="Fit")
Found = TypeVar("Found")

# A covariance and influence values with so few entries, 8 MB, are found whole and kept, even if a question needs less.
_WORTH_KEEPING = 2**20
_MOST_RESAMPLES = 100_000
_COUNT_ROUNDING = 1e-6  # an effective count of exactly 15 units may come out a little below
_SUPPLIED = (
    "This would refit the model, and so would not follow the covariance that you supplied. Ask the original fit."
)
_WALD_TOLERANCE = Tolerance(0.25, "Test fewer restrictions at once, and none that the others imply.")


class Fits(UserDict):
    """Fits by name. One that is costly is stored as a function, and computed when first read."""

    def __getitem__(self, name: str) -> "Fit":
        if not isinstance(self.data[name], Fit):
            self.data[name] = self.data[name]()
        return self.data[name]

    def __repr__(self) -> str:
        return repr(dict(self))


class Joined(NamedTuple):
    """The class, the index and the further fields of a joint fit."""

    kind: type["Fit"]
    names: pd.Index
    fields: Options


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class Fit(Summarised, Saveable):
    """Estimates with sandwich standard errors.

    Attributes:
        params: the parameters of interest, by name.
        se: their standard errors.
        method: what was fitted.
        nuisance: a `Fit` for each nuisance model, by name.
        diagnostics: counts and checks that describe the fit, by name.
        df: degrees of freedom of t intervals: a Series under `small_sample="leverage"`, one number under
            `small_sample=True`, and otherwise None.
        terms: the parameters of each term of the formula. The intercept's term is "".
        notes: lines that `summary` shows above the table.
        problem: the `extend.Problem` that was solved, from which the bootstrap and further curves are found. That of a
            `joint` fit serves only its bootstrap.
    """

    params: pd.Series
    se: pd.Series
    method: str
    nuisance: Fits = dataclasses.field(default_factory=Fits)
    diagnostics: Options = dataclasses.field(default_factory=dict)
    df: int | pd.Series | None = None
    terms: dict[str, list[Any]] = dataclasses.field(default_factory=dict)
    scales: dict[Label, Scale] = dataclasses.field(default_factory=dict, repr=False)
    """How to form the limits of some parameters, if not symmetrically."""
    notes: list[str] = dataclasses.field(default_factory=list)
    problem: Any
    _joint: Joint | JointAt
    """The covariance and influence values; or, for a long curve, a function that finds them for some of its points."""
    _zero_se_units: Float[np.ndarray, " p"] | None = None
    """For each estimate, the few units behind a standard error of 0 that it rests on; see `results.zero_se`."""
    _is_supplied: bool = False
    """Whether the covariance is the user's, and so does not follow from the influence values."""

    _essential: ClassVar[frozenset[str]] = frozenset(
        {"params", "se", "nuisance", "diagnostics", "df", "terms", "scales", "notes", "problem", "_joint"}
    )

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("cov", "influence"):
            vars(self).pop(name, None)  # `fit.cov *= 2` has changed this copy already
            raise AttributeError(
                f"{name} cannot be set, since the fit's standard errors, limits and tests would not follow it. For "
                "another variance pass cluster or small_sample to the fit, or use bootstrap()."
            )
        super().__setattr__(name, value)

    def _resolved(self, positions: Positions | None = None) -> Joint:
        """The covariance and influence values of some estimates, or of all."""
        count = len(self.params)
        if positions is None:
            positions = np.arange(count)
        if not isinstance(self._joint, Joint):
            check_joint_size(self._rows_with_influence, len(positions))
            if len(positions) < count and joint_entries(self.n, count) > _WORTH_KEEPING:
                return self._joint(positions)
            self._joint = self._joint(np.arange(count))
        return self._joint.take(positions)

    @property
    def _distrusted(self) -> Bool[np.ndarray, " p"]:
        """Marks the estimates that rest on a standard error of 0 from a few units."""
        return np.isfinite(zero_se_units(self))

    def _joined(self, fits: Mapping[Label, "Fit"]) -> Joined | None:
        """What `joint` should make of `fits`, of which this is the first; or None for a plain `Fit`."""
        return None

    @property
    def n(self) -> int:
        """The number of rows used."""
        return len(self.problem.sample.used)

    @property
    def _rows_with_influence(self) -> int:
        return len(self.problem.sample.whole.used)

    @functools.cached_property
    def cov(self) -> pd.DataFrame:
        """The covariance of `params`."""
        return pd.DataFrame(self._resolved().cov, index=self.params.index, columns=self.params.index, copy=True)

    @functools.cached_property
    def influence(self) -> pd.DataFrame:
        """A row per input row, 0 for rows not used. Its cross-product is the unclustered, uncorrected `cov`.

        With estimated weights it includes each row's influence through them, even if the row was used only for that.
        """
        sample = self.problem.sample
        whole = sample.whole
        of_rows_used = sample.whole_influence(self._resolved().influence)
        values = np.zeros((len(whole.index), len(self.params)))
        values[whole.used] = of_rows_used
        return pd.DataFrame(values, index=whole.index, columns=self.params.index, copy=False)

    def with_covariance(self, matrix: pd.DataFrame | ArrayLike) -> "Fit":
        """The same estimates with another covariance, such as one made from `influence` for two-way clusters.

        Limits, tests and transforms follow it. The result is a plain `Fit`, or a curve, with no bootstrap and none of
        a family's own methods, since those could not. So derive a quantity first, and give that its covariance.

        Args:
            matrix: symmetric and positive semidefinite. A frame is matched by its labels, and an array by position.
        """
        cov = read_covariance(matrix, self.params.index, self.se.isna().to_numpy())
        kind, fields = self._without_model()
        return kind(
            params=self.params.copy(),
            se=pd.Series(np.sqrt(np.diag(cov)), self.params.index, name="se"),
            method=self.method,
            df=least_df(self),
            terms=dict(self.terms),
            scales=dict(self.scales),
            notes=list(self.notes),
            problem=NoProblem.like(self.problem, _SUPPLIED),
            _joint=Joint(cov, self._resolved().influence),
            _is_supplied=True,
            **fields,
        )

    def _without_model(self) -> tuple[type["Fit"], Options]:
        """The class, and its further fields, that shows these estimates and has no method that would refit."""
        return Fit, {}

    def critical_value(self, level: float = 0.95, *, side: Side = "both") -> Any:
        """The normal or t quantile behind `conf_int`: a Series if `df` is one, and otherwise a number."""
        check_choice("side", side, ["both", "lower", "upper"])
        check_level(level)
        probability = (1 + level) / 2 if side == "both" else level
        return special.ndtri(probability) if self.df is None else special.stdtrit(self.df, probability)

    def _limits(self, critical: Float[np.ndarray, " p"]) -> Float[np.ndarray, "2 p"]:
        """The lower and upper limits, each on its parameter's own scale."""
        estimate = self.params.to_numpy()
        se = self.se.to_numpy()
        limits = np.array(plain(estimate, se, critical))
        for name, scale in self.scales.items():
            position = [self.params.index.get_loc(name)]
            limits[:, position] = scale(estimate[position], se[position], critical[position])
        return self._where_trusted(limits)

    def _where_trusted(self, limits: Limits | Float[np.ndarray, "2 p"]) -> Float[np.ndarray, "2 p"]:
        return np.where(self._distrusted, np.nan, limits)

    def _band(self, level: float, side: Side) -> Float[np.ndarray, "2 p"]:
        """Limits that hold for all the parameters at once."""
        check_together(len(self.params), "simultaneous band")
        critical = sup_t(self._resolved().cov, level, side == "both", self.df)
        return self._limits(np.full(len(self.params), critical))

    def conf_int(self, level: float = 0.95, *, side: Side = "both", simultaneous: bool = False) -> pd.DataFrame:
        """Wald intervals. Those of a probability are formed on the logit scale, and those of N are Chao's.

        Args:
            side: "lower" gives only a lower limit, and "upper" only an upper one.
            simultaneous: widen them (sup-t) so that all hold together with probability `level`.
        """
        critical = self.critical_value(level, side=side)
        lower, upper = self._limits(np.full(len(self.params), critical))
        if simultaneous:
            band_lower, band_upper = self._band(level, side)
            lower = np.minimum(lower, band_lower)
            upper = np.maximum(upper, band_upper)
        # Adding infinity, rather than setting it, keeps a limit NaN where there is no standard error.
        if side == "upper":
            lower = lower - np.inf
        if side == "lower":
            upper = upper + np.inf
        return pd.DataFrame({"lower": lower, "upper": upper}, self.params.index)

    @property
    def _is_size(self) -> Bool[np.ndarray, " p"]:
        """The sizes of populations, which cannot be 0, since some of their members were seen."""
        return self.params.index.isin([name for name, scale in self.scales.items() if isinstance(scale, Chao)])

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors, two-sided tests of 0, and intervals. A population's size gets no test."""
        testable = (self.se > 0) & ~self._distrusted & ~self._is_size
        statistic = self.params / self.se.where(testable)
        columns = {"estimate": self.params, "se": self.se}
        if self.df is None:
            columns["z"] = statistic
            columns["pvalue"] = 2 * special.ndtr(-statistic.abs())
        else:
            columns["t"] = statistic
            columns["pvalue"] = 2 * special.stdtr(self.df, -statistic.abs())
        columns.update(self.conf_int(level).items())
        if isinstance(self.df, pd.Series):
            columns["df"] = self.df
        return pd.DataFrame(columns)

    def summary(self, level: float = 0.95) -> Report:
        """The table as text, under the method, the variance and the rows used."""
        sample = self.problem.sample
        table = self.to_frame(level)
        variance = describe_variance(None if self._is_supplied else sample, self.df, level)
        lines = [describe_rows(sample), *self.notes, *describe_weights(sample), variance]
        if (self._distrusted & table["lower"].isna()).any():
            lines.append(f"Limits are left out where they would rest on {zero_se.REASON}.")
        if self._is_size.any():
            tests = table.columns.intersection(["z", "t", "pvalue"])
            table = table.astype(dict.fromkeys(tests, object))
            table.loc[self._is_size, tests] = ""
        return Report.of(self.method, lines, table)

    def wald_test(self, terms: Any = None, value: Any = 0.0) -> HypothesisTest:
        """Test that parameters, or linear combinations of them, equal `value`.

        It raises a `FitError` if the restrictions are too many for the rows, events or clusters behind them.

        Args:
            terms: a name; a dict such as `{"a": 1, "b": -1}`; a list of those; or a matrix with a row per
                restriction. The default is every parameter.
            value: one number, or one per restriction.
        """
        matrix = contrasts(terms, self.params.index)
        null = null_values(value, matrix, self.params.index)
        involved = np.flatnonzero(matrix.any(axis=0))
        self._refuse_without_se(involved)
        coefficients = matrix[:, involved]
        gap = coefficients @ self.params.to_numpy()[involved] - null
        joint = self._resolved(involved)
        if self._is_supplied:
            return wald(gap, coefficients @ joint.cov @ coefficients.T, least_df(self))
        tolerance = self._wald_tolerance(len(matrix))
        return supported_wald_test(gap, coefficients, joint, self.problem.sample, least_df(self), tolerance)

    def _wald_tolerance(self, restrictions: int) -> Tolerance:
        return _WALD_TOLERANCE

    def _refuse_without_se(self, positions: Positions) -> None:
        names = self.params.index[positions]
        unknown = ~np.isfinite(self.params.to_numpy() + self.se.to_numpy())[positions]
        if unknown.any():
            raise FitError(f"There is no standard error for {listing(names[unknown])}, so no test. Leave these out.")
        distrusted = self._distrusted[positions]
        if distrusted.any():
            raise FitError(
                f"There is no test, since {listing(names[distrusted], 4)} rests on {zero_se.REASON}. Merge that group "
                "with another, choose another time, or leave it out."
            )

    def test_terms(self) -> pd.DataFrame:
        """A Wald test of each term of the formula, such as a whole factor or spline, given all the others.

        A parameter outside the formula has a row of its own. A test that `wald_test` refuses is NaN, with a warning.
        """
        self._resolved()  # once, for all the tests
        tests = {}
        for term, names in self._names_by_term().items():
            try:
                tests[term] = self.wald_test([{name: 1} for name in names])
            except FitError as refusal:
                warn(f"No test of {term!r}. {refusal}")
                tests[term] = HypothesisTest(np.nan, len(names), np.nan)
        return pd.DataFrame(
            tests.values(), pd.Index(list(tests), name="term", tupleize_cols=False), HypothesisTest._fields
        )

    def _names_by_term(self) -> dict[Label, list[Label]]:
        """The parameters of each term to test. The intercept is left out, and so is a total such as N."""
        term_of = {name: term for term, names in self.terms.items() for name in names}
        by_term: dict[Label, list[Label]] = {}
        for name in self.params.index.drop(list(self.scales)):
            term = term_of.get(name, name)
            by_term.setdefault(term, []).append(name)
        by_term.pop("", None)
        return by_term

    def bootstrap(self, resamples: int = 999, *, seed: int = 0) -> Bootstrap:
        """Refit on resampled rows, or clusters, for percentile intervals. Failed refits are counted, not redrawn."""
        resamples = whole_number("resamples", resamples, 2, _MOST_RESAMPLES)
        seed = whole_number("seed", seed, 0, 2**63 - 1)
        check_draws(resamples, len(self.params))
        draws = draw_estimates(self.problem, resamples, seed)
        result = Bootstrap.of(self.method, self.params, draws)
        result.estimates.loc[:, self._distrusted] = np.nan  # rows that do not vary do not vary in a resample either
        return result

    def transform(self, function: Callable[[Any], Any]) -> "Fit":
        """The delta method for a JAX function of the parameters.

        `function` may treat its argument as a vector, as `jnp.exp` does, or index it by name, as in
        `lambda p: {"ratio": p["a"] / p["b"]}`. A dict names the results. Where the labels are numbers, such as
        groups or times 1, 2, 3, `p[2]` is the label 2, as in pandas; `p.iloc[2]` is a position.
        """
        params, jacobian, of_vector = delta_method(function, self.params)
        return mapped(self, params, jacobian, of_vector, Fit, method=f"{self.method}, transformed (delta method)")

    def exp(self) -> "Fit":
        """Hazard, odds or rate ratios. Their limits are exp of the limits, and their p-values test a ratio of 1."""
        # A parameter with a scale of its own, such as N, is no logarithm, and is left out.
        kept = np.flatnonzero(~self.params.index.isin(list(self.scales)))
        selection = sparse.eye_array(len(self.params), format="csr")[kept]
        shown: Options = {"notes": list(self.notes), "terms": self.terms}
        log = mapped(
            self, self.params.iloc[kept], selection, operator.itemgetter(kept), Fit, method=self.method, **shown
        )
        with np.errstate(over="ignore"):
            ratios = np.exp(log.params)
        overflowing = ratios.index[np.isinf(ratios)]
        if len(overflowing):
            raise FitError(f"The ratio for {listing(overflowing)} overflows. Rescale that covariate.")
        slopes = sparse.diags_array(ratios.to_numpy())
        return mapped(log, ratios, slopes, jnp.exp, RatioFit, method=f"{self.method}: ratios", log=log, **shown)

    def _to_save(self) -> dict[str, Any]:
        """What is found on demand is found now, since a loaded fit cannot."""
        problem = NoProblem.like(self.problem)
        nuisance = {
            name: _found_or_left_out(functools.partial(self.nuisance.__getitem__, name)) for name in self.nuisance
        }
        return super()._to_save() | {"problem": problem, "nuisance": nuisance, "_joint": self._joint_to_save()}

    def _joint_to_save(self) -> Joint | LeftOut:
        if isinstance(self._joint, Joint | LeftOut):
            return self._joint
        entries = joint_entries(self.n, len(self.params))
        if entries <= MOST_JOINT_ENTRIES:
            return _found_or_left_out(self._resolved)
        reason = (
            f"The covariance and influence values of this fit are {entries:,} numbers, and the limit is "
            f"{MOST_JOINT_ENTRIES:,}, so its file holds only the table. For tests or bands, save fewer times."
        )
        warn(reason)
        return LeftOut(reason)

    def _restore(self, attributes: dict[str, Any]) -> None:
        super()._restore(attributes)
        self.nuisance = Fits(self.nuisance)


def _found_or_left_out(find: Callable[[], Found]) -> Found | LeftOut:
    """A part that fails is saved as its error, which a loaded fit raises at the same request."""
    try:
        return find()
    except FitError as failure:
        return LeftOut(str(failure))


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class RatioFit(Fit):
    """The exponentials of another `Fit`, which is `log`. `se` is by the delta method; limits and tests are not."""

    log: Fit

    def conf_int(self, level: float = 0.95, *, side: Side = "both", simultaneous: bool = False) -> pd.DataFrame:
        with np.errstate(over="ignore"):
            return np.exp(self.log.conf_int(level, side=side, simultaneous=simultaneous))

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Ratios, standard errors, two-sided tests of 1, and intervals."""
        return self.log.to_frame(level).assign(estimate=self.params, se=self.se, **self.conf_int(level))

    def wald_test(self, terms: Any = None, value: Any = None) -> HypothesisTest:
        """Test on the log scale that ratios equal `value`, 1 by default. `{"a": 1, "b": -1}` stands for a/b."""
        matrix = contrasts(terms, self.params.index)
        null = null_values(1.0 if value is None else value, matrix, self.params.index)
        if (null <= 0).any():
            raise ValueError(f"A ratio is above 0, so it cannot be {value!r}. No effect, or no difference, is 1.")
        return self.log.wald_test(pd.DataFrame(matrix, columns=self.params.index), np.log(null))

    def with_covariance(self, matrix: pd.DataFrame | ArrayLike) -> Fit:
        """`matrix` is the covariance of the ratios, as `influence` is their influence."""
        cov = read_covariance(matrix, self.params.index, self.se.isna().to_numpy())
        return self.log.with_covariance(cov / np.outer(self.params, self.params)).exp()

    def exp(self) -> Fit:
        raise ValueError("These are ratios already.")


# The rest of the library reaches a fit's private parts through these, which keeps them out of a user's sight.


def joint_of(fit: Fit, positions: Positions | None = None) -> Joint:
    """The covariance and influence values of some of a fit's estimates, or of all."""
    return fit._resolved(positions)  # noqa: SLF001


def zero_se_units(fit: Fit) -> Float[np.ndarray, " p"]:
    """For each estimate, the few units behind a standard error of 0 that it rests on; or else infinity."""
    units = fit._zero_se_units  # noqa: SLF001
    return np.full(len(fit.params), np.inf) if units is None else units


def distrust(fit: Fit, units: Float[np.ndarray, " p"]) -> None:
    """Mark the estimates whose standard errors leave out the noise of so many `units`; infinity marks nothing."""
    if np.isfinite(units).any():
        fit._zero_se_units = np.minimum(zero_se_units(fit), units)  # noqa: SLF001


def distrust_zero_se(fit: Fit, units: Float[np.ndarray, " p"]) -> Bool[np.ndarray, " p"]:
    """Mark, and return, the standard errors of 0 whose estimates rest on few `units`."""
    is_zero = zero_se.is_zero(fit.params.to_numpy(), fit.se.to_numpy())
    distrusted = is_zero & (units < FEW_UNITS - _COUNT_ROUNDING)
    distrust(fit, np.where(distrusted, units, np.inf))
    return distrusted


def least_df(fit: Fit) -> Any:
    """One number of degrees of freedom that is safe for all the parameters, or None."""
    return fit.df.min() if isinstance(fit.df, pd.Series) else fit.df


def withhold(fit: Fit, parameters: Bool[np.ndarray, " p"]) -> None:
    """Make the standard errors, covariances and influence values of the marked parameters NaN."""
    factor = np.where(parameters, np.nan, 1)
    fit._joint = joint_of(fit).times(factor)  # noqa: SLF001
    fit.se = fit.se * factor


def mapped(
    fit: Fit,
    params: pd.Series,
    jacobian: Float[np.ndarray, "k p"] | sparse.sparray,
    of_vector: OfVector,
    kind: type[F],
    se: Float[np.ndarray, " k"] | None = None,
    **fields: Any,
) -> F:
    """The fit of `params`, which are a function of the parameters of `fit`.

    Args:
        jacobian: that function's, at the estimate.
        of_vector: the function itself, which the bootstrap applies to each draw.
        se: the standard errors, if a closed form is quicker than the delta method.
    """
    slopes = sparse.csr_array(jacobian)
    slopes.eliminate_zeros()
    joint_at = functools.partial(joint_of, fit)
    df = None
    if se is None:
        df_by_parameter = fit.df.to_numpy() if isinstance(fit.df, pd.Series) else None
        se, df = mapped_errors(joint_at, slopes, fit.se.to_numpy(), df_by_parameter, fit.n)
    return kind(
        params=params.rename("estimate"),
        se=pd.Series(se, params.index, name="se"),
        df=least_df(fit) if df is None else pd.Series(df, params.index, name="df"),
        _joint=functools.partial(mapped_joint, joint_at, slopes),
        _zero_se_units=zero_se.passed_on(zero_se_units(fit), slopes),
        _is_supplied=fit._is_supplied,  # noqa: SLF001
        problem=fit.problem.then(of_vector),
        **fields,
    )
