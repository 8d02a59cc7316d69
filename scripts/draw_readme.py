"""Draw the README's picture, from three of the built-in designs."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

import jaxsemi as js

PICTURE = Path(__file__).parents[1] / "docs" / "overview.png"


def noisy_covariate(ax: Axes) -> None:
    df, x = js.sample("measurement-error/log-link", n=5000), np.linspace(-2, 2, 40)
    methods = {"corrected": "semipar", "error ignored": "naive"}
    options = {"y": "y", "w": "w", "link": "log", "error_sd": 0.5}
    fits = {name: js.measurement_error(df, "w + z1 + z2 + z3", method=how, **options) for name, how in methods.items()}
    js.plot.mean_curves(fits, x, {"z1": 0, "z2": 0, "z3": 0}, ax=ax)
    ax.plot(x, np.exp(0.5 + 0.5 * x), color="black", linestyle=":")
    ax.legend(ax.lines, [*fits, "truth"], frameon=False)
    ax.set(title="Regression on a noisy covariate", xlabel="True covariate", ylabel="Mean count")


def unknown_genotypes(ax: Axes) -> None:
    df = js.sample("mixture/cohort-curve").rename(columns={"q1": "carrier", "q2": "non-carrier"})
    fit = js.mixture(df, time="time", event="event", q=["carrier", "non-carrier"], times=np.arange(20, 81))
    js.plot.curves(fit, monotone=True, ax=ax)
    ax.set(title="Risk by an uncertain genotype", xlabel="Age", ylabel="Risk")


def missing_causes(ax: Axes) -> None:
    names = {"ipwdr": "doubly robust", "cc": "complete cases"}
    study = js.simulate("missing-cause/lu3-pi-good", list(names), replicates=10_000)
    estimates = study.replicates.groupby("estimator", observed=True)["estimate"]
    for method, name in names.items():
        ax.hist(estimates.get_group(method), bins=60, alpha=0.6, label=name)
    ax.axvline(study.summary()["truth"].iloc[0], color="black", linestyle=":", label="truth")
    ax.set(title="10,000 trials with missing causes", xlabel="Estimated log hazard ratio", yticks=[])
    ax.margins(y=0.35)
    ax.spines[["left", "top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="upper left")


if __name__ == "__main__":
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.2), layout="constrained")
    for draw, ax in zip((noisy_covariate, unknown_genotypes, missing_causes), axes, strict=True):
        draw(ax)
    figure.savefig(PICTURE, dpi=100)
