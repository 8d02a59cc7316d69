"""What an eager fit returns."""

import dataclasses
import functools
from collections import UserDict
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special

from jaxsemi.aliases import Label, Options
from jaxsemi.errors import FitError, check_choice, check_level, listing, warn, whole_number
from jaxsemi.results.bootstrap import Bootstrap, draw_estimates
from jaxsemi.results.delta import delta_method
from jaxsemi.results.freedom import Freedom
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

Side = Literal["both", "lower", "upper"]
F = TypeVar("F", bound="Fit")


class Joint(NamedTuple):
    """The covariance, and the influence of the rows used."""

    cov: Float[np.ndarray, "p p"]
    influence: Float[np.ndarray, "n p"]

    def times(self, factor: Float[np.ndarray, " p"]) -> "Joint":
        return Joint(self.cov * np.outer(factor, factor), self.influence * factor)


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
    _joint: Joint | Callable[[], Joint]
    """Deferred for a whole curve, where influence values would fill an n × n array."""
    _freedom: Freedom | None = None

    def _resolved(self) -> Joint:
        if not isinstance(self._joint, Joint):
            self._joint = self._joint()
        return self._joint

    @property
    def n(self) -> int:
        """The number of rows used."""
        return len(self.problem.sample.used)

    @functools.cached_property
    def cov(self) -> pd.DataFrame:
        """The covariance of `params`."""
        return pd.DataFrame(self._resolved().cov, index=self.params.index, columns=self.params.index)

    @functools.cached_property
    def influence(self) -> pd.DataFrame:
        """A row per input row, 0 for rows not used. Its cross-product is the unclustered, uncorrected `cov`."""
        values = np.zeros((len(self.problem.sample.index), len(self.params)))
        values[self.problem.sample.used] = self._resolved().influence
        return pd.DataFrame(values, index=self.problem.sample.index, columns=self.params.index)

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
        return limits

    def _band(self, level: float, side: Side) -> Float[np.ndarray, "2 p"]:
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
        ratio = self.params / self.se.where(self.se > 0)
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
        lines = [rows, *self.notes, f"{variance}; {100 * level:g}% intervals"]
        return Report.of(self.method, lines, self.to_frame(level))

    def wald_test(self, terms: Any = None, value: Any = 0.0) -> HypothesisTest:
        """Test that parameters, or linear combinations of them, equal `value`.

        It raises a `FitError` if the restrictions are too many for the rows, events or clusters behind them.

        Args:
            terms: a name; a dict such as `{"a": 1, "b": -1}`; a list of those; or a matrix with a row per
                restriction. The default is every parameter.
            value: one number, or one per restriction.
        """
        matrix = contrasts(terms, self.params.index)
        null, involved, (cov, influence) = (
            null_values(value, matrix, self.params.index),
            matrix.any(axis=0),
            self._resolved(),
        )
        if (unknown := involved & ~np.isfinite(self.params.to_numpy() + np.diag(cov))).any():
            raise FitError(
                f"There is no standard error for {listing(self.params.index[unknown])}, so no test. Leave these out."
            )
        used, (most_false, advice) = matrix[:, involved], self._wald_limit(len(matrix))
        cov, df, hotelling = used @ cov[np.ix_(involved, involved)] @ used.T, least_df(self), self._freedom is not None
        gap = used @ self.params.to_numpy()[involved] - null
        if self._freedom is not None and (np.diag(cov) > 0).all():
            df = self._freedom.df_together(matrix, cov)
        test = wald(gap, cov, df, advice, hotelling)
        units = self.problem.sample.units(influence[:, involved] @ used.T)
        effective = effective_units(units, (units.influence.T * units.copies) @ units.influence if hotelling else cov)
        if (rate := false_rejections(test.df, effective, df, hotelling)) > most_false:
            raise FitError(
                f"The covariance of these {test.df} restrictions rests in effect on {effective:.0f} independent rows, "
                f"events or clusters. With so few, a 5% Wald test rejects roughly {rate:.0%} of true hypotheses. "
                + advice
            )
        return test

    def test_terms(self) -> pd.DataFrame:
        """A Wald test of each term of the formula, such as a whole factor or spline, given all the others.

        A parameter outside the formula has a row of its own. A test that `wald_test` refuses is NaN, with a warning.
        """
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
        draws = draw_estimates(self.problem, resamples, whole_number("seed", seed, 0, 2**63 - 1))
        return Bootstrap.of(self.method, self.params, draws)

    def transform(self, function: Callable[[Any], Any]) -> "Fit":
        """The delta method for a JAX function of the parameters.

        `function` may treat its argument as a vector, as `jnp.exp` does, or index it by name, as in
        `lambda p: {"ratio": p["a"] / p["b"]}`. A dict names the results.
        """
        params, jacobian, of_vector = delta_method(function, self.params)
        return mapped(self, params, jacobian, of_vector, Fit, method=f"{self.method}, transformed (delta method)")

    def exp(self) -> "Fit":
        """Hazard, odds or rate ratios. Their limits are exp of the limits, and their p-values test a ratio of 1."""
        from jaxsemi.results.ratios import ratios_of  # which builds on this class

        return ratios_of(self)


# The rest of the library reaches a fit's private parts through these, which keeps them out of a user's sight.


def joint_of(fit: Fit) -> Joint:
    return fit._resolved()  # noqa: SLF001


def freedom_of(fit: Fit) -> Freedom | None:
    return fit._freedom  # noqa: SLF001


def least_df(fit: Fit) -> Any:
    return fit.df.min() if isinstance(fit.df, pd.Series) else fit.df


def withhold(fit: Fit, parameters: Bool[np.ndarray, " p"]) -> None:
    """Blank their standard errors, covariances and influence values."""
    joint, factor = joint_of(fit), np.where(parameters, np.nan, 1)
    fit.se, fit._joint = fit.se * factor, joint.times(factor)  # noqa: SLF001


def mapped(
    fit: Fit, params: pd.Series, jacobian: Float[np.ndarray, "k p"], of_vector: Any, kind: type[F], **fields: Any
) -> F:
    """The fit of `params`, a function of this one's."""
    cov, influence = joint_of(fit)
    # A parameter without a standard error spoils only the results that depend on it.
    factor = np.where(jacobian[:, np.isnan(np.diag(cov))].any(axis=1), np.nan, 1)
    joint = Joint(jacobian @ np.nan_to_num(cov) @ jacobian.T, np.nan_to_num(influence) @ jacobian.T).times(factor)
    se = pd.Series(np.sqrt(np.maximum(np.diag(joint.cov), 0)), index=params.index, name="se")
    freedom = None if (own := freedom_of(fit)) is None else own.then(jacobian)
    return kind(
        params=params.rename("estimate"),
        se=se,
        df=least_df(fit) if freedom is None else pd.Series(freedom.df, params.index, name="df"),
        _freedom=freedom,
        _joint=joint,
        problem=fit.problem.then(of_vector),
        **fields,
    )
