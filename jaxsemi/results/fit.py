"""What an eager fit returns."""

import dataclasses
import functools
from collections import UserDict
from collections.abc import Callable
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import sparse, special

from jaxsemi.aliases import Label, Options
from jaxsemi.engine.freedom import FEW_UNITS
from jaxsemi.engine.limits import check_draws, check_joint_size, check_together, joint_entries
from jaxsemi.errors import FitError, check_choice, check_level, listing, warn, whole_number
from jaxsemi.results import zero_se
from jaxsemi.results.bootstrap import Bootstrap, draw_estimates
from jaxsemi.results.delta import delta_method
from jaxsemi.results.hypothesis import (
    HypothesisTest,
    contrasts,
    effective_units,
    false_rejections,
    null_values,
    sup_t,
    wald,
)
from jaxsemi.results.report import Report, Reported
from jaxsemi.results.scales import Scale, plain
from jaxsemi.results.uncertainty import Joint, JointAt, Positions, mapped_errors, mapped_joint

Side = Literal["both", "lower", "upper"]
F = TypeVar("F", bound="Fit")
_WORTH_KEEPING = 2**20  # entries of a covariance and its influence values


class Fits(UserDict):
    """Fits by name. One that is costly is stored as a function, and computed when first read."""

    def __getitem__(self, name: str) -> "Fit":
        if not isinstance(self.data[name], Fit):
            self.data[name] = self.data[name]()
        return self.data[name]

    def __repr__(self) -> str:
        return repr(dict(self))


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class Fit(Reported):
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
    """Deferred for a whole curve, where influence values would fill an n × n array."""
    _zero_se_units: Float[np.ndarray, " p"] | None = None
    """See `results.zero_se`. None means that no estimate rests on such a standard error."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("cov", "influence"):
            vars(self).pop(name, None)  # `fit.cov *= 2` has changed this copy already
            raise AttributeError(
                f"{name} cannot be set, since the fit's standard errors, limits and tests would not follow it. For "
                "another variance pass cluster or small_sample to the fit, or use bootstrap()."
            )
        super().__setattr__(name, value)

    def __setstate__(self, state: Options) -> None:
        """Earlier releases kept the degrees of freedom beside the covariance."""
        vars(self).update(state)
        freedom = vars(self).pop("_freedom", None)
        if freedom is not None and isinstance(self._joint, Joint):
            self._joint = self._joint._replace(freedom=freedom)

    def _resolved(self, positions: Positions | None = None) -> Joint:
        """Of some estimates, or of all. That of all is kept, and is found in any case if it is small."""
        count = len(self.params)
        positions = np.arange(count) if positions is None else positions
        if not isinstance(self._joint, Joint):
            check_joint_size(self.n, len(positions))
            if len(positions) < count and joint_entries(self.n, count) > _WORTH_KEEPING:
                return self._joint(positions)
            self._joint = self._joint(np.arange(count))
        return self._joint.take(positions)

    @property
    def _distrusted(self) -> Bool[np.ndarray, " p"]:
        return np.isfinite(zero_se_units(self))

    @property
    def n(self) -> int:
        """The number of rows used."""
        return len(self.problem.sample.used)

    @functools.cached_property
    def cov(self) -> pd.DataFrame:
        """The covariance of `params`."""
        return pd.DataFrame(self._resolved().cov, index=self.params.index, columns=self.params.index, copy=True)

    @functools.cached_property
    def influence(self) -> pd.DataFrame:
        """A row per input row, 0 for rows not used. Its cross-product is the unclustered, uncorrected `cov`."""
        of_used = self._resolved().influence
        values = np.zeros((len(self.problem.sample.index), len(self.params)))
        values[self.problem.sample.used] = of_used
        return pd.DataFrame(values, index=self.problem.sample.index, columns=self.params.index, copy=False)

    def critical_value(self, level: float = 0.95, *, side: Side = "both") -> Any:
        """The normal or t quantile behind `conf_int`: a Series if `df` is one, and otherwise a number."""
        check_choice("side", side, ["both", "lower", "upper"])
        check_level(level)
        probability = (1 + level) / 2 if side == "both" else level
        return special.ndtri(probability) if self.df is None else special.stdtrit(self.df, probability)

    def _limits(self, critical: Float[np.ndarray, " p"]) -> Float[np.ndarray, "2 p"]:
        numbers = np.array([self.params, self.se, critical])
        limits = np.array(plain(*numbers))
        for name, scale in self.scales.items():
            position = [self.params.index.get_loc(name)]
            limits[:, position] = scale(*numbers[:, position])
        return self._where_trusted(limits)

    def _where_trusted(self, limits: Any) -> Float[np.ndarray, "2 p"]:
        return np.where(self._distrusted, np.nan, limits)

    def _band(self, level: float, side: Side) -> Float[np.ndarray, "2 p"]:
        check_together(len(self.params), "simultaneous band")
        cov = self._resolved().cov
        return self._limits(sup_t(cov, level, side == "both", self.df) * np.ones(len(cov)))

    def conf_int(self, level: float = 0.95, *, side: Side = "both", simultaneous: bool = False) -> pd.DataFrame:
        """Wald intervals. Those of a probability are formed on the logit scale, and those of N are Chao's.

        Args:
            side: "lower" gives only a lower limit, and "upper" only an upper one.
            simultaneous: widen them (sup-t) so that all hold together with probability `level`.
        """
        lower, upper = self._limits(np.asarray(self.critical_value(level, side=side)) * np.ones(len(self.params)))
        if simultaneous:
            band = self._band(level, side)
            lower, upper = np.minimum(lower, band[0]), np.maximum(upper, band[1])
        lower, upper = lower - (np.inf if side == "upper" else 0), upper + (np.inf if side == "lower" else 0)
        return pd.DataFrame({"lower": lower, "upper": upper}, self.params.index)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors, two-sided tests of 0, and intervals."""
        ratio = self.params / self.se.where((self.se > 0) & ~self._distrusted)
        tail = special.ndtr(-ratio.abs()) if self.df is None else special.stdtr(self.df, -ratio.abs())
        table = {"estimate": self.params, "se": self.se, "z" if self.df is None else "t": ratio, "pvalue": 2 * tail}
        table |= dict(self.conf_int(level).items())
        return pd.DataFrame(table | ({"df": self.df} if isinstance(self.df, pd.Series) else {}))

    def summary(self, level: float = 0.95) -> Report:
        """The table as text, under the method, the variance and the rows used."""
        sample = self.problem.sample
        rows = f"Rows used: {self.n} of {len(sample.index)}"
        if sample.rows_read is not None:
            rows = f"Rows used: {sample.rows_read} of {len(sample.index)}, on {self.n} subjects"
        rows += "" if sample.frequencies is None else f", standing for {sample.observations} observations"
        rows += "" if sample.weights is None else ", with sampling weights"
        variance = "Variance: robust sandwich"
        if sample.clusters is not None:
            variance += f", {sample.independent_units} clusters by {sample.cluster_name}"
        if self.df is not None:
            by_leverage = isinstance(self.df, pd.Series)
            variance += (
                ", corrected for leverage (t)" if by_leverage else f", small-sample correction (t, {self.df} df)"
            )
        table = self.to_frame(level)
        lines = [rows, *self.notes, f"{variance}; {100 * level:g}% intervals"]
        if (self._distrusted & table["lower"].isna()).any():
            lines.append(f"Limits are left out where they would rest on {zero_se.REASON}.")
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
        used = matrix[:, involved]
        most_false, advice = self._wald_limit(len(matrix))
        joint = self._resolved(involved)
        gap = used @ self.params.to_numpy()[involved] - null
        cov = used @ joint.cov @ used.T
        hotelling = joint.freedom is not None
        df = least_df(self)
        if joint.freedom is not None and (np.diag(cov) > 0).all():
            df = joint.freedom.df_together(used, cov)
        test = wald(gap, cov, df, advice, hotelling)
        units = self.problem.sample.units(joint.influence @ used.T)
        effective = effective_units(units, (units.influence.T * units.copies) @ units.influence if hotelling else cov)
        if (rate := false_rejections(test.df, effective, df, hotelling)) > most_false:
            raise FitError(
                f"The covariance of these {test.df} restrictions rests in effect on {effective:.0f} independent rows, "
                f"events or clusters. With so few, a 5% Wald test rejects roughly {rate:.0%} of true hypotheses. "
                + advice
            )
        return test

    def _refuse_without_se(self, positions: Positions) -> None:
        names = self.params.index[positions]
        if (unknown := ~np.isfinite(self.params.to_numpy() + self.se.to_numpy())[positions]).any():
            raise FitError(f"There is no standard error for {listing(names[unknown])}, so no test. Leave these out.")
        if (distrusted := self._distrusted[positions]).any():
            raise FitError(
                f"There is no test, since {listing(names[distrusted], 4)} rests on {zero_se.REASON}. Merge that group "
                "with another, choose another time, or leave it out."
            )

    def test_terms(self) -> pd.DataFrame:
        """A Wald test of each term of the formula, such as a whole factor or spline, given all the others.

        A parameter outside the formula has a row of its own. A test that `wald_test` refuses is NaN, with a warning.
        """
        self._resolved()  # once, for all the tests
        term_of = {name: term for term, names in self.terms.items() for name in names}
        members: dict[Any, list[Any]] = {}
        for name in self.params.index.drop(list(self.scales)):
            members.setdefault(term_of.get(name, name), []).append(name)
        members.pop("", None)
        rows = {}
        for term, names in members.items():
            try:
                rows[term] = self.wald_test([{name: 1} for name in names])
            except FitError as refusal:
                warn(f"No test of {term!r}. {refusal}")
                rows[term] = HypothesisTest(np.nan, len(names), np.nan)
        return pd.DataFrame(rows.values(), pd.Index(list(rows), name="term"), HypothesisTest._fields)

    def _wald_limit(self, restrictions: int) -> tuple[float, str]:
        """The rate of false rejections at which a 5% Wald test is refused, and what to do then."""
        return 0.25, "Test fewer restrictions at once, and none that the others imply."

    def bootstrap(self, resamples: int = 999, *, seed: int = 0) -> Bootstrap:
        """Refit on resampled rows, or clusters, for percentile intervals. Failed refits are counted, not redrawn."""
        resamples = whole_number("resamples", resamples, 2, 100_000)
        check_draws(resamples, len(self.params))
        draws = draw_estimates(self.problem, resamples, whole_number("seed", seed, 0, 2**63 - 1))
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
        from jaxsemi.results.ratios import ratios_of  # which builds on this class

        return ratios_of(self)


# The rest of the library reaches a fit's private parts through these, which keeps them out of a user's sight.


def joint_of(fit: Fit, positions: Positions | None = None) -> Joint:
    return fit._resolved(positions)  # noqa: SLF001


def zero_se_units(fit: Fit) -> Float[np.ndarray, " p"]:
    units = fit._zero_se_units  # noqa: SLF001
    return np.full(len(fit.params), np.inf) if units is None else units


def distrust(fit: Fit, units: Float[np.ndarray, " p"]) -> None:
    """Mark the estimates whose standard errors leave out the noise of so many `units`; infinity marks nothing."""
    if np.isfinite(units).any():
        fit._zero_se_units = np.minimum(zero_se_units(fit), units)  # noqa: SLF001


def distrust_zero_se(fit: Fit, units: Float[np.ndarray, " p"]) -> Bool[np.ndarray, " p"]:
    """Mark, and return, the standard errors of 0 whose estimates rest on few `units`."""
    few = zero_se.is_zero(fit.params.to_numpy(), fit.se.to_numpy()) & (units < FEW_UNITS - 1e-6)
    distrust(fit, np.where(few, units, np.inf))
    return few


def least_df(fit: Fit) -> Any:
    return fit.df.min() if isinstance(fit.df, pd.Series) else fit.df


def withhold(fit: Fit, parameters: Bool[np.ndarray, " p"]) -> None:
    """Blank their standard errors, covariances and influence values."""
    joint, factor = joint_of(fit), np.where(parameters, np.nan, 1)
    fit.se, fit._joint = fit.se * factor, joint.times(factor)  # noqa: SLF001


def mapped(
    fit: Fit,
    params: pd.Series,
    jacobian: Float[np.ndarray, "k p"] | sparse.sparray,
    of_vector: Any,
    kind: type[F],
    se: Float[np.ndarray, " k"] | None = None,
    **fields: Any,
) -> F:
    """The fit of `params`, a function of this one's. Give `se` if a closed form is quicker than the delta method."""
    slopes = sparse.csr_array(jacobian)
    slopes.eliminate_zeros()
    joint_at = functools.partial(joint_of, fit)
    df = None
    if se is None:
        own_df = fit.df.to_numpy() if isinstance(fit.df, pd.Series) else None
        se, df = mapped_errors(joint_at, slopes, fit.se.to_numpy(), own_df, fit.n)
    return kind(
        params=params.rename("estimate"),
        se=pd.Series(se, params.index, name="se"),
        df=least_df(fit) if df is None else pd.Series(df, params.index, name="df"),
        _joint=functools.partial(mapped_joint, joint_at, slopes),
        _zero_se_units=zero_se.passed_on(zero_se_units(fit), slopes),
        problem=fit.problem.then(of_vector),
        **fields,
    )
