"""A small observational study, with an outcome for each family."""

import numpy as np
import pandas as pd
from scipy.special import expit


def study(rows=300):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, rows)
    treated = rng.binomial(1, expit(0.7 * x))
    mean = 0.35 + 0.06 * x + 0.1 * treated
    return pd.DataFrame(
        {
            "x": x,
            "treated": treated,
            "site": rng.choice(["east", "north", "west"], rows),
            "shift": rng.uniform(0, 0.05, rows),
            "weight": rng.uniform(0.5, 2, rows),
            "ward": rng.integers(40, size=rows),
            "gaussian": mean + 0.2 * rng.normal(size=rows),
            "binomial": rng.binomial(1, mean),
            "poisson": rng.poisson(8 * mean),
            "gamma": rng.gamma(3, mean / 3),
        }
    )
