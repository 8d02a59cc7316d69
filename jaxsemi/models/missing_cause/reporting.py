"""What a missing-cause fit reports of its nuisance models: their fits, their failures and their warnings."""

from jaxsemi.engine.solution import Solution
from jaxsemi.errors import FitError, warn
from jaxsemi.extend import Problem, Terms
from jaxsemi.hazards.failure_models import report_least_pi
from jaxsemi.hazards.risk_model import RiskModel
from jaxsemi.results.fit import Fit
from jaxsemi_kernels import Status

# With more rows the nuisance fits' influence values cost more than the fit, so they are found only when first read.
MOST_ROWS_FOR_NUISANCE = 50_000
ADVICE = dict.fromkeys(
    [Status.RUNAWAY, Status.NO_ROOT, Status.SINGULAR],
    "Too few failures have the cause of interest at some level of a term. Remove or merge it.",
)
_TITLES = {
    "missing_model": "Logistic model for a known cause, among failures",
    "cause_model": "Logistic model for the cause of interest, among known causes",
    "competing": "Log hazard ratios of the other causes",
    "baseline_ratio": "Log ratio of the other causes' baseline hazard to that of interest",
}


def raise_on_logistic_failure(solution: Solution, models: dict[str, Terms]) -> None:
    """Name the logistic model that failed, if one did, so that the user does not look for the fault in the hazard."""
    for name in models:
        status = Status(int(solution.diagnostics[f"{name}_status"]))
        if status != Status.CONVERGED:
            raise FitError(f"The logistic fit of {name} failed ({status.name.lower()}). Give it a simpler formula.")


def add_other_causes(fit: Fit, problem: Problem, solution: Solution, competing: RiskModel, ratio: Terms) -> None:
    """Add γ and ξ, which "epl" and "gr" estimate, to `fit.nuisance`."""

    def add(part: str, names: list[str], terms: Terms) -> None:
        if names:
            fit.nuisance[part] = problem.nuisance_fit(part, _TITLES[part], names, solution, terms=terms)

    add("competing", competing.names, competing.grouped)
    add("baseline_ratio", ratio.names, ratio)


def add_logistic_models(fit: Fit, problem: Problem, solution: Solution, models: dict[str, Terms]) -> None:
    """Add each logistic model to `fit.nuisance`, or warn that it has no finite coefficients."""
    for name, terms in models.items():
        separated = bool(solution.diagnostics[f"{name}_separated"])
        fit.diagnostics[f"{name}_separated"] = separated
        if separated:
            warn(
                f"Separation in {name}: some fitted probabilities go to 0 or 1, so its coefficients are infinite and "
                "are not reported. The hazard ratios stay valid unless the chance of a known cause goes to 0."
            )
        else:
            fit.nuisance[name] = problem.nuisance_fit(name, _TITLES[name], terms.names, solution, terms=terms)


def add_least_pi(fit: Fit, solution: Solution) -> None:
    """It is 1 if every cause is known."""
    report_least_pi(fit, float(solution.diagnostics.get("least_pi", 1.0)))
