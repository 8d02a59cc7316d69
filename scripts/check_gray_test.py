"""How often Gray's test rejects a true hypothesis at 5%, with every cause known and with some unknown."""

import argparse
import warnings

import numpy as np
import pandas as pd

import jaxsemi as js

LEVEL = 0.05
_SHARE_KEPT = 0.2  # of the failures from the first cause, to make it rare


def pvalues(rows: int, seed: int) -> dict[str, float]:
    """Of the first cause, between two arms that do not differ."""
    known = js.sample("missing-cause/fine-gray", n=rows, seed=seed, parameters={"arm": 0.0})
    hidden = js.sample("survival/unknown-causes", n=rows, seed=seed)
    known["weight"] = np.random.default_rng(seed).lognormal(0, 0.5, rows)
    one_in_ten = known.index % 10 == 0
    is_kept = np.random.default_rng([seed, 1]).random(rows) < _SHARE_KEPT
    rare = known.assign(
        arm=one_in_ten, id=known.index, cause=known.true_cause.mask(~is_kept & (known.true_cause == 1), 2)
    )
    columns = {"time": "time", "by": "arm", "times": [0.5]}
    fits = {
        "every cause known": js.aalen_johansen(known, cause="true_cause", **columns),
        "log-normal weights": js.aalen_johansen(known, cause="true_cause", weights="weight", **columns),
        "a rare cause, a small group": js.aalen_johansen(rare, cause="cause", cluster="id", **columns),
        "unknown by arm, two causes": js.aalen_johansen(known, cause="cause", auxiliary="a", **columns),
        "unknown, three causes": js.aalen_johansen(hidden, cause="cause", auxiliary="a", **columns),
    }
    return {name: fit.gray_test().loc[1, "pvalue"] for name, fit in fits.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=300)
    parser.add_argument("--replicates", type=int, default=1000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", js.FitWarning)
    results = pd.DataFrame([pvalues(arguments.rows, seed) for seed in range(arguments.replicates)])
    print(pd.DataFrame({"rejected": (results < LEVEL).mean(), "no test": results.isna().mean()}))
