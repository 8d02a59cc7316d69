"""Which first-stage terms are instruments, and whether they are enough, and strong enough."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsemi.engine.solution import Solution
from jaxsemi.errors import DataError, FitError, listing, warn
from jaxsemi.extend import Problem, Terms
from jaxsemi.frames.collinearity import first_dependence
from jaxsemi.models.instrument.results import refit
from jaxsemi.results.fit import Fit
from jaxsemi.results.hypothesis import wald

_WEAK_F = 10


def find_instruments(error_free: Float[np.ndarray, "n e"], stage: Terms, mismeasured: list[str]) -> list[str]:
    """The first-stage terms that the outcome model's error-free terms do not already span."""
    kept, found = error_free, list[str]()
    for name, column in zip(stage.names, stage.matrix.T, strict=True):
        both = np.column_stack([kept, column])
        if first_dependence(both.T @ both) is None:
            kept, found = both, [*found, name]
    if not (found := [name for name in found if name != "Intercept"]):
        raise DataError(f"first_stage has no instrument: its terms {listing(stage.names)} are all in the formula.")
    if len(found) < len(mismeasured):
        raise DataError(
            f"Too few instruments: first_stage has {len(found)} ({listing(found)}) for the {len(mismeasured)} "
            f"mismeasured covariates {listing(mismeasured)}. It needs as many terms that are not in the formula."
        )
    return found


def _slope_products(
    slopes: Float[np.ndarray, "k l"], stage: Terms, chosen: Bool[np.ndarray, " a"]
) -> Float[np.ndarray, "k k"]:
    """The cross-products of what the instruments add to each covariate's fitted values."""
    terms = stage.matrix * np.sqrt(stage.sample.case_weights)[:, None]
    triangle = np.linalg.qr(np.hstack([terms[:, ~chosen], terms[:, chosen]])).R
    added = triangle[-slopes.shape[1] :, -slopes.shape[1] :] @ slopes.T
    return added.T @ added


def conditional_f(first: Fit, stage: Terms, instruments: list[str]) -> Float[np.ndarray, " k"]:
    """Sanderson and Windmeijer's F for each covariate, with the first stage's robust covariance.

    It tests whether the instruments predict what is left of a covariate after its two-stage regression on the others.
    With one covariate it is the usual F.
    """
    chosen, k = np.isin(stage.names, instruments), len(first.params) // len(stage.names)
    rows = np.tile(chosen, k)
    slopes, cov = first.params.to_numpy()[rows], first.cov.to_numpy()[np.ix_(rows, rows)]
    products = _slope_products(slopes.reshape(k, -1), stage, chosen) if k > 1 else np.ones((1, 1))
    size = np.sqrt(np.diag(products))
    correlation = products / np.outer(size, size)

    def strength(own: Bool[np.ndarray, " k"]) -> float:
        combination = 1.0 * own
        combination[~own] = -np.linalg.pinv(correlation[np.ix_(~own, ~own)]) @ correlation[~own, own]
        left = np.kron(combination / size, np.eye(len(instruments)))
        try:  # not `wald_test`, which refuses many instruments in a small sample
            return wald(left @ slopes, left @ cov @ left.T, None).statistic / (len(instruments) - k + 1)
        except FitError:  # the instruments determine it exactly
            return np.inf

    return np.array([strength(own) for own in np.eye(k, dtype=bool)])


class Strength(NamedTuple):
    """How well the `instruments` predict the `mismeasured` covariates."""

    stage: Terms
    instruments: list[str]
    mismeasured: list[str]

    def first_stage(self, problem: Problem, solution: Solution) -> Fit:
        prefixes = [f"{name}." for name in self.mismeasured] if len(self.mismeasured) > 1 else [""]
        names = [prefix + column for prefix in prefixes for column in self.stage.names]
        title = f"First stage for {', '.join(self.mismeasured)} ({problem.estimator.first_stage_method})"  # type: ignore[attr-defined]
        fit: Fit = problem.fit(title, names, solution.nuisance["first_stage"])
        for prefix in prefixes:
            for term, columns in self.stage.by_term.items():
                fit.terms.setdefault(term and prefix + term, []).extend(prefix + column for column in columns)
        return fit

    def _weakness(self, each: Float[np.ndarray, " k"]) -> str | None:
        instruments, least = listing(self.instruments), each.min()
        if not least < _WEAK_F:
            return None
        if len(each) == 1:
            return f"Weak instrument: the first-stage F for {instruments} is {least:.2g}, below {_WEAK_F}."
        weak = listing(name for name, value in zip(self.mismeasured, each, strict=True) if value < _WEAK_F)
        return (
            f"Weak instruments: {instruments} barely predict {weak} apart from the other mismeasured "
            f"covariates. The conditional F is as low as {least:.2g}, below {_WEAK_F}."
        )

    def report(self, fit: Fit) -> None:
        each = conditional_f(fit.nuisance["first_stage"], self.stage, self.instruments)
        least = fit.diagnostics["first_stage_f"] = float(each.min())
        if len(each) == 1:
            report = f"first-stage F = {least:.4g}"
        else:
            by_name = fit.diagnostics["conditional_f"] = dict(zip(self.mismeasured, each.tolist(), strict=True))
            report = "conditional F = " + ", ".join(f"{value:.4g} for {name}" for name, value in by_name.items())
        fit.notes.append(f"Instruments: {', '.join(self.instruments)}; robust {report}")
        if weakness := self._weakness(each):
            warn(f"{weakness} The estimate may be biased and its interval far too short.")

    def of_failed(self, problem: Problem) -> str | None:
        """The weakness, if any, behind a fit that failed. Two-stage least squares has the same first stage."""
        linear = refit(problem, link="identity", method="auto")
        if not (solution := linear.solve()).converged or "first_stage" not in solution.nuisance:
            return None
        return self._weakness(conditional_f(self.first_stage(linear, solution), self.stage, self.instruments))
