"""Which first-stage terms are instruments, and whether they are enough, and strong enough."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsemi.engine.solution import Solution
from jaxsemi.errors import DataError, FitError, listing, warn
from jaxsemi.extend import Problem, Terms
from jaxsemi.frames.collinearity import first_dependence
from jaxsemi.models.instrument.results import with_settings
from jaxsemi.results.fit import Fit
from jaxsemi.results.hypothesis import wald

_WEAK_F = 10  # the usual rule of thumb for a weak instrument


def find_instruments(error_free: Float[np.ndarray, "n e"], stage: Terms, mismeasured: list[str]) -> list[str]:
    """The first-stage terms that the outcome model's error-free terms do not already span."""
    spanned = error_free
    found = []
    for name, column in zip(stage.names, stage.matrix.T, strict=True):
        extended = np.column_stack([spanned, column])
        if first_dependence(extended.T @ extended) is None:
            spanned = extended
            if name != "Intercept":
                found.append(name)
    if not found:
        raise DataError(f"first_stage has no instrument: its terms {listing(stage.names)} are all in the formula.")
    if len(found) < len(mismeasured):
        raise DataError(
            f"Too few instruments: first_stage has {len(found)} ({listing(found)}) for the {len(mismeasured)} "
            f"mismeasured covariates {listing(mismeasured)}. It needs as many terms that are not in the formula."
        )
    return found


def _added_cross_products(
    slopes: Float[np.ndarray, "k l"], stage: Terms, is_instrument: Bool[np.ndarray, " a"]
) -> Float[np.ndarray, "k k"]:
    """The cross-products of what the instruments add to each covariate's fitted values."""
    terms = stage.matrix * np.sqrt(stage.sample.case_weights)[:, None]
    # With the instruments last, the last block of R describes them with the other terms regressed out.
    R = np.linalg.qr(np.hstack([terms[:, ~is_instrument], terms[:, is_instrument]])).R
    count = slopes.shape[1]
    added = R[-count:, -count:] @ slopes.T
    return added.T @ added


def conditional_f(first: Fit, stage: Terms, instruments: list[str]) -> Float[np.ndarray, " k"]:
    """Sanderson and Windmeijer's F for each covariate, with the first stage's robust covariance.

    It tests whether the instruments predict what is left of a covariate after its two-stage regression on the others.
    With one covariate it is the usual F.
    """
    k = len(first.params) // len(stage.names)
    is_instrument = np.isin(stage.names, instruments)
    is_slope = np.tile(is_instrument, k)
    slopes = first.params.to_numpy()[is_slope]
    cov = first.cov.to_numpy()[np.ix_(is_slope, is_slope)]
    products = _added_cross_products(slopes.reshape(k, -1), stage, is_instrument) if k > 1 else np.ones((1, 1))
    norms = np.sqrt(np.diag(products))
    correlation = products / np.outer(norms, norms)

    def f_statistic(own: Bool[np.ndarray, " k"]) -> float:
        # The combination of the covariates that is this one, less its regression on the others.
        residual = own.astype(float)
        residual[~own] = -np.linalg.pinv(correlation[np.ix_(~own, ~own)]) @ correlation[~own, own]
        contrasts = np.kron(residual / norms, np.eye(len(instruments)))
        try:
            # `Fit.wald_test` would refuse many instruments in a small sample.
            test = wald(contrasts @ slopes, contrasts @ cov @ contrasts.T, None)
        except FitError:  # the instruments determine the covariate exactly
            return np.inf
        return test.statistic / (len(instruments) - k + 1)

    return np.array([f_statistic(own) for own in np.eye(k, dtype=bool)])


class Strength(NamedTuple):
    """How well the `instruments` predict the `mismeasured` covariates."""

    stage: Terms
    instruments: list[str]
    mismeasured: list[str]
    first_stage_method: str

    def first_stage(self, problem: Problem, solution: Solution) -> Fit:
        """The first stage as a `Fit`. With several covariates, each name begins with its covariate's."""
        prefixes = [f"{name}." for name in self.mismeasured] if len(self.mismeasured) > 1 else [""]
        names = [prefix + column for prefix in prefixes for column in self.stage.names]
        title = f"First stage for {', '.join(self.mismeasured)} ({self.first_stage_method})"
        fit: Fit = problem.fit(title, names, solution.nuisance["first_stage"])
        for prefix in prefixes:
            for term, columns in self.stage.by_term.items():
                label = prefix + term if term else term
                fit.terms.setdefault(label, []).extend(prefix + column for column in columns)
        return fit

    def _weakness(self, f_values: Float[np.ndarray, " k"]) -> str | None:
        """A sentence that says the instruments are weak, or None if they are not."""
        least = f_values.min()
        if not least < _WEAK_F:
            return None
        instruments = listing(self.instruments)
        if len(f_values) == 1:
            return f"Weak instrument: the first-stage F for {instruments} is {least:.2g}, below {_WEAK_F}."
        weak = listing(name for name, value in zip(self.mismeasured, f_values, strict=True) if value < _WEAK_F)
        return (
            f"Weak instruments: {instruments} barely predict {weak} apart from the other mismeasured "
            f"covariates. The conditional F is as low as {least:.2g}, below {_WEAK_F}."
        )

    def report(self, fit: Fit) -> None:
        """Add the F statistics to the fit's diagnostics and notes, and warn if one is small."""
        f_values = conditional_f(fit.nuisance["first_stage"], self.stage, self.instruments)
        least = float(f_values.min())
        fit.diagnostics["first_stage_f"] = least
        if len(f_values) == 1:
            summary = f"first-stage F = {least:.4g}"
        else:
            by_name = dict(zip(self.mismeasured, f_values.tolist(), strict=True))
            fit.diagnostics["conditional_f"] = by_name
            summary = "conditional F = " + ", ".join(f"{value:.4g} for {name}" for name, value in by_name.items())
        fit.notes.append(f"Instruments: {', '.join(self.instruments)}; robust {summary}")
        weakness = self._weakness(f_values)
        if weakness:
            warn(f"{weakness} The estimate may be biased and its interval far too short.")

    def weakness_behind_failure(self, problem: Problem) -> str | None:
        """A failed fit gives no first stage, so take it from two-stage least squares, which has the same one."""
        linear = with_settings(problem, link="identity", method="auto")
        solution = linear.solve()
        if not solution.converged or "first_stage" not in solution.nuisance:
            return None
        return self._weakness(conditional_f(self.first_stage(linear, solution), self.stage, self.instruments))
