"""Cox regression with a noisy covariate: from the naive problem to the corrected fit."""

import dataclasses
from typing import NoReturn, cast

from jaxsemi.aliases import Options
from jaxsemi.extend import Problem
from jaxsemi.hazards.fitted_hazard import CumulativeHazard
from jaxsemi.hazards.risk_model import RiskModel
from jaxsemi.models.survival.conditional_score import NoisyCox, NoisySurvivalData
from jaxsemi.models.survival.cox_fit import CoxFit
from jaxsemi.models.survival.estimators import Cox, RepeatedCox, Repeats
from jaxsemi.models.survival.noisy_columns import NoisyColumns, straight_lines
from jaxsemi.noise.describing import describe_size
from jaxsemi.noise.error_size import ErrorSize
from jaxsemi_kernels import Status

_TOO_NOISY = (
    "If the fit without w succeeds, the error is too large for so few events, and the conditional score has no root "
    "near that fit. Check the size of the error."
)


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class NoisyCoxFit(CoxFit):
    """A `CoxFit` from `cox` with `w`. Its hazards and survival curves are corrected, and are for true values.

    So are its predictions. Residuals, `concordance`, the test of proportional hazards, `standardise`, and `predict`
    without covariates would need each row's true value, and refuse.
    """

    @property
    def _hazard_estimator(self) -> type[CumulativeHazard]:
        return CumulativeHazard

    def _refuse(self, *arguments: object, **options: object) -> NoReturn:
        raise ValueError(
            "This needs each row's true covariate, and would be wrong at the measured one: even where hazards are "
            "proportional in the true value, they are not in a noisy one. baseline_hazard, survival, hazard_ratio and "
            "predict(covariates) are corrected for the error, and take true values."
        )

    standardise = test_proportional_hazards = concordance = _fitted_terms = _refuse
    martingale_residuals = schoenfeld_residuals = smoothed_residuals = _refuse


def noisy_fit(naive: Problem, title: str, model: RiskModel, noisy: NoisyColumns, fields: Options) -> NoisyCoxFit:
    """`naive` is the problem that takes the mean measurements for the truth."""
    rows = naive.data
    x, slopes = straight_lines(model.terms, noisy.names)
    data = NoisySurvivalData(
        rows.time, rows.event, noisy.measurements, x, rows.entry, rows.strata, rows.offset, noisy.size.by_row, slopes
    )
    plain = cast(Cox, naive.estimator)
    repeats = Repeats(plain.rows, plain.shares) if isinstance(plain, RepeatedCox) else None
    estimator = NoisyCox(plain.ties, noisy.size.sd, noisy.sd_se, noisy.size.cov, repeats=repeats)
    advice = {status: f"{text} {_TOO_NOISY}" for status, text in naive.advice.items()} | {Status.NO_ROOT: _TOO_NOISY}
    problem = dataclasses.replace(naive, estimator=estimator, data=data, advice=advice)

    solution = problem.solve()
    diagnostics = {"events": problem.sample.count(rows.event), "steps": int(solution.diagnostics["steps"])}
    fit = problem.fit(
        f"{title}, conditional score",
        model.names,
        solution,
        NoisyCoxFit,
        terms=model.grouped,
        diagnostics=diagnostics,
        notes=[f"Events: {diagnostics['events']}"],
        **fields,
    )
    if "error_sd" in solution.nuisance:
        fit.nuisance["error_sd"] = problem.fit("Error SD", noisy.names, solution.nuisance["error_sd"])
    fit.notes.append(f"Normal error in {', '.join(noisy.names)}, {_size_of_error(noisy, fit)}")
    return fit


def _size_of_error(noisy: NoisyColumns, fit: NoisyCoxFit) -> str:
    if "error_sd" in fit.nuisance:
        return describe_size(ErrorSize(fit.nuisance["error_sd"].params.to_numpy()), "from replicates", has_se=False)
    return describe_size(noisy.size, "given", has_se=noisy.sd_se is not None)
