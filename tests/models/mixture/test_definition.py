"""Mixtures on awkward data, against their definitions worked row by row in 60-digit arithmetic."""

import decimal
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js

pytestmark = pytest.mark.filterwarnings("ignore::jaxsemi.FitWarning")  # of tiny groups and the end of follow-up
TIMES, N = np.array([3, 0.5, 2, 4.5]), 48
exact = np.vectorize(lambda value: Decimal(float(value)), otypes=[object])


def awkward(seed, weights):
    """Eight tied times, groups of one and two rows, uneven families and shuffled row labels."""
    rng = np.random.default_rng(seed)
    a = np.r_[0.25, 0.5, 0.5, np.resize([1.0, 0.0] if weights == "falling" else [0.875, 0.125], N - 3)]
    time, event = rng.integers(1, 9, N).astype(float), rng.random(N) < 0.5
    w = rng.uniform(0.2, 5, N)
    if weights == "falling":  # heavy rows leave first, so what remains is lost in any difference of sums
        time[:3], time[3:7], event[3:7] = time[:3] + 1, [1, 1, 1.5, 1.5], [1, 1, 0, 0]
        w[3:7] *= 1e13
        w[5:7] *= 4
    if weights == "one heavy":
        time[5], event[5], w[5] = 2, seed == 1, 1e11
    columns = {"time": time, "event": event, "a": a, "b": 1 - a, "w": w, "family": rng.integers(0, 12, N)}
    return pd.DataFrame(columns).sample(frac=1, random_state=seed)


def solve(M, y):
    return np.array([M[1, 1] * y[0] - M[0, 1] * y[1], M[0, 0] * y[1] - M[1, 0] * y[0]]) / (
        M[0, 0] * M[1, 1] - M[0, 1] * M[1, 0]
    )


def redistributed(x, died, q, w, t):
    """Efron: a censored row hands its weight to the later rows of its group, or keeps it if there are none."""
    mass = w.copy()
    for i in sorted(np.flatnonzero(~died), key=x.__getitem__):
        heirs = (x > x[i]) & (q[:, 0] == q[i, 0])
        if heirs.any():
            mass[heirs] *= 1 + mass[i] / mass[heirs].sum()
            mass[i] = Decimal(0)
    return solve((q.T * w) @ q, q.T @ (mass * (died & (x <= t))))


def inverse_weighted(x, died, q, w, t):
    """Least squares on the rows whose state at t is known, each over its chance of being followed that far."""
    w, known = w.copy(), died | (x >= t)
    mass = w * known
    for s in np.unique(x[~died & (x < t)]):
        mass[x > s] *= 1 + w[(x == s) & ~died].sum() / w[x > s].sum()
    return solve((q.T * mass) @ q, q.T @ (mass * (died & (x <= t))))


def imputed_from_the_model(x, died, q, w, t):
    """Least squares, where a row censored at c outlives s with the chance q'S(s)/q'S(c)."""
    S, at_censoring = exact([1, 1]), exact(np.ones(len(x)))
    for s in np.unique(x[x <= t]):
        if (died & (x == s)).any():
            gone, outlives = ~died & (x < s), (x > s) | (~died & (x == s))
            S = solve((q.T * (w - w * gone / at_censoring)) @ q, q.T @ (w * outlives))
        at_censoring[x == s] = np.maximum(q[x == s] @ S, Decimal("0.001"))
    return 1 - S


def by_definition(definition, df, units):
    """The curves, and standard errors from nudging the weights of one unit at a time."""
    with decimal.localcontext(prec=60):
        x, died, q, w = df["time"].to_numpy(), df["event"].to_numpy(bool), exact(df[["a", "b"]]), exact(df["w"])

        def curves(w):
            return np.ravel([definition(x, died, q, w, t) for t in TIMES])

        F, step = curves(w), Decimal("1e-20")
        influence = np.array([(curves(w + step * w * (units == unit)) - F) / step for unit in np.unique(units)], float)
    return F.astype(float), np.sqrt(np.sum(influence**2, axis=0))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("weights", ["ordinary", "falling", "one heavy"])
@pytest.mark.parametrize(
    ("method", "cluster", "definition"),
    [
        ("km", None, redistributed),
        ("km", "family", redistributed),
        ("ipw-ols", "family", inverse_weighted),
        ("recursion", "family", imputed_from_the_model),
    ],
)
def test_curves_and_standard_errors_follow_the_definition(method, cluster, definition, weights, seed):
    df = awkward(seed, weights)
    F, se = by_definition(definition, df, np.arange(N) if cluster is None else df[cluster].to_numpy())
    shift, scale = [(0, 1), (1e9, 1), (0, 2.0**-40)][seed]
    moved = df.assign(time=shift + scale * df["time"], w=df["w"] * scale)
    roles = {"time": "time", "event": "event", "q": ["a", "b"], "weights": "w", "cluster": cluster}
    fit = js.mixture(moved, times=shift + scale * TIMES, method=method, **roles)
    assert_allclose([fit.params, fit.se], [F, se], rtol=0, atol=1e-7)
