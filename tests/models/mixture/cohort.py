"""Small kin cohorts that the tests of mixtures share."""

import functools

import numpy as np
import pandas as pd

import jaxsemi as js

N = 240
TIMES = np.array([1.0, 2.5, 4.0, 6.0])
Q = ["a", "b"]


def draw(seed=0, levels=(0.9, 0.5, 0.1)):
    """Whole-number times, lifetime risks of 0.8 and 0.4, and a study that ends at 9."""
    rng = np.random.default_rng(seed)
    a = rng.choice(levels, N)
    first = rng.random(N) < a
    onset = np.ceil(rng.weibull(1.5, N) * np.where(first, 3, 5))
    onset[rng.random(N) > np.where(first, 0.8, 0.4)] = np.inf
    leaves = np.minimum(rng.integers(1, 14, N), 9)
    columns = {"time": np.minimum(onset, leaves), "event": (onset <= leaves) * 1, "a": a, "b": 1 - a}
    return pd.DataFrame({**columns, "family": np.arange(N) // 3, "site": np.arange(N) // 3 % 2})


DF = draw()
X, D, MIX = DF["time"].to_numpy(), DF["event"].to_numpy(), DF[Q].to_numpy()
U, GROUP = np.unique(MIX, axis=0, return_inverse=True)
ROWS = [GROUP.ravel() == j for j in range(len(U))]
ONSETS = np.unique(X[D == 1])


def fit(df=DF, method="auto", **options):
    return js.mixture(df, **{"time": "time", "event": "event", "q": Q, "times": TIMES, "method": method, **options})


def close(actual, expected, atol=1e-10):
    np.testing.assert_allclose(np.asarray(actual, float), expected, rtol=0, atol=atol, equal_nan=False)


def survival(t, w):
    """The Kaplan-Meier curve of `DF` under the weights w, written row by row."""
    return np.prod([1 - w[(s == X) & (D == 1)].sum() / w[s <= X].sum() for s in ONSETS[t >= ONSETS] if w[s <= X].any()])


@functools.cache
def twins_by_sex():
    """Genotypes are known and no one is censored, so each risk is a proportion. A family has one twin of each sex."""
    rng = np.random.default_rng(0)
    carrier = np.repeat([1.0, 0.0], 60)
    age = 60 - 10 * carrier + rng.normal(0, 10, 120) + rng.normal(0, 3, (2, 120))
    frame = pd.DataFrame({"age": age.ravel(), "carrier": np.tile(carrier, 2), "sex": np.repeat(["F", "M"], 120)})
    frame = frame.assign(other=1 - frame.carrier, event=1, family=np.tile(range(120), 2))
    frame.index = frame.index % 120  # as pd.concat([women, men]) leaves it
    roles = {"time": "age", "event": "event", "q": ["carrier", "other"], "strata": "sex", "cluster": "family"}
    return age, js.mixture(frame, times=[50, 60], method="km", **roles)
