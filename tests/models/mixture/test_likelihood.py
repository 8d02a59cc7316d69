"""The two EM estimators, against the plain iteration."""

import numpy as np

from tests.models.mixture.cohort import (
    MIX,
    ONSETS,
    TIMES,
    D,
    X,
    close,
    fit,
)


def test_type_two_matches_a_plain_em():
    c, at_risk, dies = MIX, ONSETS[:, None] <= X, (ONSETS[:, None] == X) & (D == 1)
    for _ in range(3000):
        S = np.vstack([np.ones(2), np.cumprod(1 - dies @ c / (at_risk @ c), axis=0)])
        step = np.searchsorted(ONSETS, X, side="right")
        c = MIX * np.where(D[:, None] == 1, S[step - 1] - S[step], S[step])
        c /= c.sum(axis=1, keepdims=True)
    result = fit(method="type2")
    close(result.cdf, 1 - S[np.searchsorted(ONSETS, TIMES, side="right")], 1e-6)
    assert "inconsistent" in result.method


def test_cox_matches_a_plain_em():
    c, ratio, at_risk, dies = MIX, np.ones(2), ONSETS[:, None] <= X, (ONSETS[:, None] == X) & (D == 1)
    for _ in range(3000):
        jumps = dies.sum(axis=1) / (at_risk @ c @ ratio)
        ratio[1] = D @ c[:, 1] / (jumps @ at_risk @ c[:, 1])
        c = MIX * ratio ** D[:, None] * np.exp(-np.outer(jumps @ at_risk, ratio))
        c /= c.sum(axis=1, keepdims=True)
    result = fit(method="cox")
    close(result.cdf, 1 - np.exp(-np.outer((TIMES[:, None] >= ONSETS) @ jumps, ratio)), 1e-6)
    close(result.nuisance["log_hazard_ratio"].params, np.log(ratio[1:]), 1e-6)
