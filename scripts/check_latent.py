"""Bias and coverage on every design of `latent`, under the fitted and a wrong working law. It exits 1 if one is off."""

import sys

import jaxsemi as js

REPLICATES, LIMIT = 1000, 3.3  # the limit is in Monte Carlo errors, for about thirty comparisons


def check(design: str) -> bool:
    summary = js.simulate(design, ["latent", "wrong-working"], replicates=REPLICATES).summary()
    print(
        design, summary[["bias", "bias_mcse", "emp_sd", "mean_se", "coverage", "failed"]].round(4), sep="\n", flush=True
    )
    unbiased = summary["bias"].abs() < LIMIT * summary["bias_mcse"]
    return bool((unbiased & summary["coverage"].between(0.93, 0.97) & (summary["failed"] == 0)).all())


if __name__ == "__main__":
    names = sys.argv[1:] or [name for name in js.designs() if name.startswith("latent/")]
    sys.exit(not all([check(name) for name in names]))  # noqa: C419 - every design runs
