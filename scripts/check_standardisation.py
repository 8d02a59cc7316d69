"""Coverage of 95% intervals for a generalised linear model, and for standardised means, curves and their differences.

Name designs to run only those. It exits 1 if a coverage is outside 93-97%, or if a fit fails.
"""

import dataclasses
import sys
from typing import Any

import jax
import jax.numpy as jnp

import jaxsemi as js

REPLICATES = 4000
DESIGNS = ["glm/logistic", "glm/standardised", "survival/standardised", "missing-cause/standardised"]


class WithEffect(js.Estimator):
    """Two standardised values, and the second less the first."""

    standardised: js.Estimator

    def estimate(self, data: Any, weights: jax.Array) -> js.Estimate:
        both = self.standardised.estimate(data, weights)
        untreated, treated = both.params
        return js.Estimate(jnp.stack([untreated, treated, treated - untreated]), both.status)


def with_effect(design: js.Design) -> js.Design:
    def truth(**parameters: float) -> dict[str, jax.Array]:
        values = design.truth(**parameters)
        return values | {"effect": values["treated"] - values["untreated"]}

    estimators = {
        name: dataclasses.replace(fit, estimator=WithEffect(fit.estimator)) for name, fit in design.estimators.items()
    }
    return dataclasses.replace(design, truth=truth, estimators=estimators)


def measure(name: str) -> bool:
    design = js.get_design(name)
    if name.endswith("standardised"):
        design = with_effect(design)
    table = js.simulate(design, replicates=REPLICATES, progress=False).summary()
    shown = table[["truth", "bias", "bias_mcse", "emp_sd", "est_se", "coverage", "failed"]]
    print(name, shown.round(4).to_string(), sep="\n", flush=True)
    return bool(table["coverage"].between(0.93, 0.97).all() and not table["failed"].any())


if __name__ == "__main__":
    verdicts = [measure(name) for name in sys.argv[1:] or DESIGNS]
    sys.exit(not all(verdicts))
