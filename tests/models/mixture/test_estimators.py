"""Each method and its standard errors, against a version written row by row."""

import numpy as np
import pytest

import jaxsemi as js
from tests.models.mixture.cohort import (
    DF,
    GROUP,
    MIX,
    ONSETS,
    ROWS,
    TIMES,
    D,
    N,
    U,
    X,
    close,
    fit,
    survival,
)


def censoring_hazard(s, rows):
    return np.sum(rows & (s == X) & (D == 0)) / np.sum(rows & ((s < X) | ((s == X) & (D == 0))))


def uncensored_before(t, rows):
    return np.prod([1 - censoring_hazard(s, rows) for s in np.unique(X[rows & (t > X) & (D == 0)])])


def ipw_weights(t, by_group=False):
    known = (D == 1) | (t <= X)
    peers = [ROWS[j] if by_group else np.ones(N, bool) for j in GROUP.ravel()]
    return known / np.array([uncensored_before(min(x, t), rows) for x, rows in zip(X, peers, strict=True)])


def had_event(t):
    return 1.0 * ((t >= X) & (D == 1))


def regress(y, w=1.0):
    return np.linalg.solve((MIX.T * w) @ MIX, (MIX.T * w) @ y)


def imputed(t):
    y = had_event(t)
    for i in np.flatnonzero((D == 0) & (t > X)):
        own = 1.0 * ROWS[GROUP.ravel()[i]]
        y[i] = 1 - survival(t, own) / survival(X[i], own)
    return y


def augmented(t):
    """The weighted equation plus its censoring martingale term."""
    everyone, w = np.ones(N, bool), ipw_weights(t)
    total, response = w.copy(), w * had_event(t)
    for s in np.unique(X[(D == 0) & (t > X)]):
        hazard, left = censoring_hazard(s, everyone), (s == X) & (D == 0)
        martingale = (left - hazard * (left | (s < X))) / (uncensored_before(s, everyone) * (1 - hazard))
        h = np.array([1 - survival(t, 1.0 * rows) / survival(s, 1.0 * rows) for rows in ROWS])[GROUP.ravel()]
        total, response = total + martingale, response + martingale * h
    return np.linalg.solve((MIX.T * total) @ MIX, MIX.T @ response)


def weighted(y, w=1.0):
    h = np.clip(MIX @ regress(y, w), 0.5 / np.sqrt(N), 1 - 0.5 / np.sqrt(N))
    return regress(y, w / (h * (1 - h)))


def efficient(t, ipw):
    edges = np.unique([*np.quantile(X[D == 1], [0.25, 0.5, 0.75], method="inverted_cdf"), t])
    w = ipw_weights(edges[-1]) if ipw else np.ones(N)
    below = [had_event(edge) if ipw else imputed(edge) for edge in edges]
    cells = np.diff([np.zeros(N), *below, np.ones(N)], axis=0)
    inverses, steps, early = [], [], []
    for cell, edge in zip(cells, [*edges, np.inf], strict=True):
        if w @ cell > 1e-12:
            density = MIX @ np.maximum(regress(cell, w), 0.1 * (w @ cell) / w.sum())
            inverses.append(np.linalg.inv((MIX.T * w / density) @ MIX))
            steps.append(inverses[-1] @ MIX.T @ (w * cell / density))
            early.append(edge <= t)
    inverses, steps = np.array(inverses), np.array(steps)
    return steps[early].sum(0) + inverses[early].sum(0) @ np.linalg.solve(inverses.sum(0), 1 - steps.sum(0))


def recursion(t):
    gram, S = MIX.T @ MIX, np.ones(2)
    for s in np.unique(X[t >= X]):
        left = (s == X) & (D == 0)
        if s in ONSETS:
            S = np.linalg.solve(gram, MIX[left | (s < X)].sum(axis=0))
        gram = gram - sum(np.outer(q, q) / max(q @ S, 1e-3) for q in MIX[left])
    return 1 - S


def type_one(t):
    return np.linalg.lstsq(U, [1 - survival(t, 1.0 * rows) for rows in ROWS], rcond=None)[0]


@pytest.mark.parametrize(
    ("method", "censoring", "literal"),
    [
        ("ipw-ols", "pooled", lambda t: regress(had_event(t), ipw_weights(t))),
        ("ipw-ols", "group", lambda t: regress(had_event(t), ipw_weights(t, by_group=True))),
        ("aipw-ols", "pooled", augmented),
        ("imp-ols", "pooled", lambda t: regress(imputed(t))),
        ("km", "pooled", lambda t: regress(imputed(t))),
        ("ipw-wls", "pooled", lambda t: weighted(had_event(t), ipw_weights(t))),
        ("imp-wls", "pooled", lambda t: weighted(imputed(t))),
        ("ipw-eff", "pooled", lambda t: efficient(t, ipw=True)),
        ("imp-eff", "pooled", lambda t: efficient(t, ipw=False)),
        ("recursion", "pooled", recursion),
        ("type1", "pooled", type_one),
    ],
)
@pytest.mark.slow
def test_closed_forms_match_their_row_by_row_versions(method, censoring, literal):
    result = fit(method=method, censoring=censoring)
    close(result.cdf, [literal(t) for t in TIMES])
    assert (result.se > 0).all()


@pytest.mark.parametrize(
    "method", ["km", "ipw-ols", "ipw-eff", "aipw-wls", "type1", "type1-weighted", "recursion", "type2"]
)
def test_one_population_is_kaplan_meier(method):
    result = fit(DF.assign(a=1.0), method, q=["a"])
    close(result.params, [1 - survival(t, np.ones(N)) for t in TIMES])
    close(result.se, js.kaplan_meier(DF, time="time", event="event", times=TIMES).survival_se, 1e-8)


@pytest.mark.parametrize("kind", ["weights", "freq_weights"])
@pytest.mark.slow
def test_closed_form_variance_is_the_jackknife(kind):
    w = np.random.default_rng(1).integers(1, 5, N)
    result = fit(**{kind: w})
    close(result.se, np.sqrt(np.diag(result.cov)))
    if kind == "freq_weights":
        close(result.se, fit(DF.loc[DF.index.repeat(w)]).se)


@pytest.mark.parametrize("method", ["type2", "cox", "recursion", "ipw-eff", "imp-wls"])
@pytest.mark.slow
def test_influence_is_the_effect_of_a_nudged_weight(method):
    direction = np.random.default_rng(2).normal(size=N)
    up, down = (fit(method=method, weights=1 + step * direction).params for step in (1e-3, -1e-3))
    close(direction @ fit(method=method).influence, (up - down) / 2e-3, 2e-5)
