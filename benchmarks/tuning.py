"""How much of the lost efficiency `js.tune` recovers. Run `python -m benchmarks.tuning [REPLICATES]`."""

import dataclasses
import sys
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax

import jaxsemi as js

DESIGN = "measurement-error/m1-mix-het"
DEFAULT: Any = js.get_design(DESIGN).estimators["semipar"].estimator  # type: ignore[attr-defined]


def fit_with(variance: Any, data: js.MeasurementErrorData, weights: Any = None) -> js.Solution:
    return dataclasses.replace(DEFAULT, variance=variance)(data, weights=weights)


def tuned(columns: dict) -> js.Solution:
    """The log of the working variance is a quadratic in x, which starts flat and cannot equal the truth."""

    def fit(c: Any, data: js.MeasurementErrorData, weights: Any) -> js.Solution:
        return fit_with(lambda x, z: jnp.exp(c[0] * (x - 1.1) + c[1] * (x - 1.1) ** 2 / 4), data, weights)

    data = js.MeasurementErrorData(columns["y"], columns["w"])
    return js.tune(fit, jnp.zeros(2), data, steps=10, optimiser=optax.adam(0.4, b1=0.5)).solution


def oracle(columns: dict) -> js.Solution:
    """The true variance function, which stands in for the efficiency bound."""
    return fit_with(lambda x, z: x**2, js.MeasurementErrorData(columns["y"], columns["w"]))


def main(replicates: int) -> None:
    study = js.simulate(DESIGN, {"default": "semipar", "tuned": tuned, "oracle": oracle}, n=2000, replicates=replicates)
    print(study)
    wide = study.replicates.pivot(index="replicate", columns="estimator", values="estimate").dropna()

    def closed(sd: Any) -> float:
        return (sd["default"] - sd["tuned"]) / (sd["default"] - sd["oracle"])

    error = np.std([closed(wide.sample(frac=1, replace=True, random_state=k).std()) for k in range(500)])
    print(f"Share of the gap in SD that tuning closes: {closed(wide.std()):.2f} (Monte Carlo error {error:.2f})")
    sys.exit(int(closed(wide.std()) < 0.5 or study.summary().loc["tuned", "coverage"].min() < 0.93))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 500)
