"""A stratified, clustered sample, for the tests of surveys and of estimated weights."""

import numpy as np
import pandas as pd
from scipy.special import expit

SCHOOLS = {"north": 2, "east": 5, "south": 9, "west": 14}
POPULATION = {"north": 4, "east": 40, "south": 12, "west": 300}


def schools(seed=0):
    """Schools are numbered afresh in each region. Times are tied, and the regions differ in level."""
    rng = np.random.default_rng(seed)
    parts = []
    for level, (region, count) in enumerate(SCHOOLS.items()):
        for school in range(count):
            n = rng.integers(6, 20)
            effect = rng.normal(level / 2, 0.5)
            x = rng.normal(effect, 1, n)
            treated = rng.binomial(1, expit(0.7 * x - 0.5))
            failure = rng.exponential(np.exp(0.4 * treated - 0.5 * x))
            censoring = rng.exponential(2, n)
            columns = {
                "x": x,
                "treated": treated,
                "y": effect + x + treated + rng.normal(size=n),
                "time": np.ceil(50 * np.minimum(failure, censoring)) / 50,
                "event": (failure < censoring).astype(int),
                "weight": POPULATION[region] / count * rng.uniform(0.8, 1.2, n),
            }
            parts.append(pd.DataFrame(columns).assign(region=region, school=school, schools=POPULATION[region]))
    frame = pd.concat(parts, ignore_index=True)
    return frame.assign(site=frame.region + frame.school.astype(str), pupils=40 * frame.schools)
