"""Bias and coverage of the options that go beyond the papers, through the same calls that a user makes.

    python scripts/simulate_options.py instrument [--replicates 300] [--only WORDS]
    python scripts/simulate_options.py population

It prints the tables of the two families' pages, and fails if a row that should be exact is not.
"""

import argparse
import sys
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import jaxsemi as js

ROWS, ERROR_SD, POPULATION, OCCASIONS = 1000, 0.6, 600, 5
BIAS_IN_SDS = 0.2  # what a consistent estimator may keep at these sizes
LEVEL = 1e-4  # of each verdict, since there are many


class Scenario(NamedTuple):
    """`run(rng)` gives a fit and the true values. `exact` says that the method's assumptions hold."""

    name: str
    run: Callable[[np.random.Generator], tuple[js.Fit, dict[str, float]]]
    exact: bool = True


def instrument_data(rng: np.random.Generator, link: str, twists: set[str]) -> tuple[pd.DataFrame, dict[str, float]]:
    """X = S + Z/2 + ε with var ε = 0.2 + 0.2m², and an index of −0.3 + βX + Z/2, unless a twist says otherwise."""
    s, other, normal = rng.normal(size=(3, ROWS))
    z = rng.uniform(-1, 1, ROWS) if "continuous z" in twists else rng.binomial(1, 0.5, ROWS)
    m = np.exp(0.5 * s) if "curved" in twists else s * (0.5 + z) if "s:z" in twists else s + z / 2
    m = (m + other) / 2**0.5 if "two" in twists else m
    v = 0.2 + 0.2 * m**2
    x = m + np.sqrt(v) * (rng.exponential(size=ROWS) - 1 if "skew" in twists else normal)
    readings = x[:, None] + rng.normal(0, 1.2 if "gaps" in twists else ERROR_SD, (ROWS, 4))
    if "gaps" in twists:
        readings[rng.uniform(size=ROWS) < (special.expit(s) if "by s" in twists else 0.5), 1:] = np.nan
    slope = 0 if "null" in twists else 0.5 if link == "log" else 1
    truth = {
        "Intercept": 0 if "origin" in twists else -0.3,
        "w": slope,
        "z": 0.5,
        "w:z": -slope / 2 * ("x:z" in twists),
    }
    index = truth["Intercept"] + truth["w"] * x + truth["z"] * z + truth["w:z"] * x * z
    outcomes = {
        "logit": lambda: 1 * (index > rng.logistic(size=ROWS)),
        "probit": lambda: 1 * (index > rng.normal(size=ROWS)),
        "identity": lambda: index + rng.normal(size=ROWS),
        "log": lambda: rng.poisson(np.exp(index)),
    }
    w = np.nanmean(readings, axis=1) if "mean" in twists else readings[:, 0]
    frame = pd.DataFrame(readings).add_prefix("r").assign(y=outcomes[link](), w=w, s=s, other=other, z=z, v=v)
    if link == "log" and not twists & {"x:z", "origin"}:
        del truth["Intercept"]  # which is shifted, as the fit's title says
    return frame, truth


def instrument(name: str, link: str, *twists: str, exact: bool = True, **options: Any) -> Scenario:
    formula = "0 + w + z" if "origin" in twists else "w * z" if "x:z" in twists else "w + z"
    settings = {"y": "y", "mismeasured": "w", "first_stage": "s + z", "link": link} | options

    def run(rng: np.random.Generator) -> tuple[js.Fit, dict[str, float]]:
        frame, truth = instrument_data(rng, link, set(twists))
        return js.instrumental(frame, formula, **settings), truth

    return Scenario(f"{link}{', working' * (options.get('method') == 'working')}: {name}", run, exact)


def instrument_scenarios() -> Iterator[Scenario]:
    known, readings = [0, 1, 0.5], ["r0", "r1", "r2", "r3"]
    for link in ("logit", "identity", "log"):
        case = partial(instrument, link=link)
        yield instrument("plain", link)
        yield instrument("skewed ε", link, "skew")
        yield instrument("two instruments", link, "two", first_stage="s + other + z")
        yield case("known first stage", first_stage_coefficients=known)
        yield instrument("`wls`, curved m fitted as a line", link, "curved", first_stage_method="wls")
        yield case("Z left out of the first stage", first_stage="s")
        yield instrument("X:Z, S:Z left out", link, "x:z", "s:z")
        yield instrument("X:Z, continuous Z", link, "x:z", "continuous z")
        yield instrument("X:Z, no effect of X", link, "x:z", "null")
        yield instrument("no intercept", link, "origin")
        yield instrument("mean of 1 or 4 readings", link, "gaps", "mean")
    for link, method in (("probit", "auto"), ("logit", "working")):
        working, given = {"method": method}, {"method": method, "error_sd": ERROR_SD}
        yield instrument("error SD from Y", link, **working)
        yield instrument("error SD from Y, X:Z", link, "x:z", **working)
        yield instrument("`error_sd`", link, **given)
        yield instrument("`working_variance`", link, working_variance="v", **working)
        yield instrument("a second reading", link, replicates="r1", **working)
        yield instrument("first of 1 or 4 readings", link, "gaps", replicates=readings, **working)
        yield instrument("mean of 1 or 4 readings", link, "gaps", "mean", replicates=readings, **working)
        yield instrument(
            "the same, their number tied to S", link, "gaps", "mean", "by s", replicates=readings, **working
        )
        yield instrument("`wls`", link, first_stage_method="wls", **given)
        yield instrument("known first stage", link, first_stage_coefficients=known, **given)
        yield instrument("two instruments", link, "two", first_stage="s + other + z", **given)
        yield instrument("X:Z, S:Z included", link, "x:z", "s:z", first_stage="s * z", **given)
        yield instrument("`ridge=0.01`", link, ridge=0.01, **given)
        yield instrument("skewed ε", link, "skew", exact=False, **given)
        yield instrument("X:Z, S:Z left out", link, "x:z", "s:z", exact=False, **given)
        yield instrument("Z left out of the first stage", link, first_stage="s", exact=False, **given)


def population(kind: str, method: str, rng: np.random.Generator) -> tuple[js.Fit, dict[str, float]]:
    """600 animals in 100 groups of unequal size, of which about three in four are seen."""
    fixed = np.random.default_rng(0)
    group, weight = (
        fixed.choice(100, POPULATION, p=fixed.dirichlet(np.full(100, 2))),
        fixed.choice([0.2, 1, 3], POPULATION),
    )
    x = (
        rng.normal(size=100)[group]
        if kind in ("groups share X", "group members stay together")
        else rng.normal(size=POPULATION)
    )
    luck, shared = rng.uniform(size=(POPULATION, OCCASIONS)), rng.uniform(size=(100, OCCASIONS))[group]
    if kind.startswith("group members"):
        luck = np.where(rng.uniform(size=(POPULATION, 1 if "stay" in kind else OCCASIONS)) < 0.6, shared, luck)
    animal = np.nonzero(luck < special.expit(-1 + x / 2)[:, None])[0]
    w = x[animal] + rng.normal(0, 0 if method == "naive" else 0.5, len(animal))
    options: dict[str, Any] = {"cluster": group[animal]} if "group" in kind else {}
    if "weights" in kind:
        options["weights"] = weight[animal]
    if "unmeasured" in kind:
        w, options["missing"] = np.where(rng.uniform(size=len(w)) < 0.5, np.nan, w), "drop"
    fit = js.capture_recapture({"id": animal, "w": w}, id="id", w="w", occasions=OCCASIONS, method=method, **options)
    return fit, {"N": weight.sum() if "weights" in kind else POPULATION}


def population_scenarios() -> Iterator[Scenario]:
    kinds = ["independent animals", "arbitrary groups", "groups share X", "group members stay together"]
    kinds += ["group members meet on some occasions", "weights of 0.2, 1 and 3", "half the captures unmeasured"]
    for method in ("semipar", "naive"):
        for kind in kinds:
            yield Scenario(f"`{method}`: {kind}", partial(population, kind, method), "meet" not in kind)


def judge(scenario: Scenario, replicates: int) -> bool:
    """Print a row for the term whose bias is largest in SDs, and say whether every term is as it should be."""
    errors, ses, warned = [], [], 0
    for replicate in range(replicates):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", js.FitWarning)
            try:
                fit, truth = scenario.run(np.random.default_rng([zlib.crc32(scenario.name.encode()), replicate]))
            except js.FitError:
                continue
        warned += any(issubclass(warning.category, js.FitWarning) for warning in caught)
        errors.append((fit.params - pd.Series(truth)).dropna())
        ses.append(fit.se[errors[-1].index])
    error, se, fits = pd.DataFrame(errors), pd.DataFrame(ses).to_numpy(), len(errors)
    bias, sd, covered = error.mean(), error.std(), (error.abs() < 1.96 * se).mean()
    typical, term = pd.Series(np.sqrt((se**2).mean(axis=0)), error.columns), (bias / sd).abs().idxmax()
    centred = (bias / sd).abs().max() < BIAS_IN_SDS + stats.norm.isf(LEVEL) / fits**0.5
    sound = centred and covered.min() >= stats.binom.ppf(LEVEL, fits, 0.95) / fits and fits >= 0.99 * replicates
    figures = [f"{bias[term]:.3f}", f"{sd[term]:.3f}", f"{typical[term] / sd[term]:.2f}", f"{covered.min():.3f}"]
    verdict = " **wrong**" if scenario.exact and not sound else ""
    cells = [scenario.name + verdict, term, *figures, str(replicates - fits), f"{warned / fits:.0%}"]
    print(f"| {' | '.join(cells)} |", flush=True)
    return not verdict


if __name__ == "__main__":
    families = {"instrument": instrument_scenarios, "population": population_scenarios}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("family", choices=families)
    parser.add_argument("--replicates", type=int, default=300)
    parser.add_argument("--only", default="", help="run the scenarios whose names hold these words")
    arguments = parser.parse_args()
    print("| Scenario | Term | Bias | SD | SE / SD | Least coverage | Failed | Warned |\n|---|---|" + "---:|" * 6)
    chosen = [scenario for scenario in families[arguments.family]() if arguments.only in scenario.name]
    verdicts = [judge(scenario, arguments.replicates) for scenario in chosen]
    sys.exit(0 if verdicts and all(verdicts) else 1)
