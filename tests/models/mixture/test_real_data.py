"""Mixtures on real data, against their peers."""

import jax
import numpy as np
import pytest

import jaxsemi as js
from tests.models.mixture.cohort import (
    close,
    fit,
)

WEIGHTED = [f"{form}-{weighting}" for form in ("ipw", "aipw", "imp") for weighting in ("ols", "wls", "eff")]


def test_ashkenazi_agrees_with_wacholder(dataset, reference):
    peer = reference["kin_cohort_wacholder_ashkenazi"]
    df, q = dataset("ashkenazi"), ["q_carrier", "q_noncarrier"]
    result = fit(df, time="age", q=q, times=peer["times"], cluster="family")
    close(result.cdf, np.column_stack([peer["F_carrier"], peer["F_noncarrier"]]), 1e-8)
    assert result.diagnostics["method"] == "km"


@pytest.mark.parametrize("censoring", ["pooled", "group"])
@pytest.mark.slow
def test_ashkenazi_variants_stay_near_the_default(dataset, reference, x64, censoring):
    df, peer = dataset("ashkenazi"), reference["kin_cohort_wacholder_ashkenazi"]
    columns = df["age"], df["event"], df[["q_carrier", "q_noncarrier"]], df["proband_carrier"]
    data = js.MixtureData(*(column.to_numpy() for column in columns))
    estimators = [js.Mixture(np.array([70.0]), method, censoring=censoring, groups=2) for method in WEIGHTED]
    risks = jax.jit(lambda data, w: [each.estimate(data, w).params[0, 1] for each in estimators])(
        data, np.ones(len(df))
    )
    close(risks, peer["F_noncarrier"][peer["times"].index(70)], 0.02)


@pytest.mark.parametrize("method", ["auto", "ipw-ols", "aipw-ols", "imp-ols"])
def test_listeria_is_a_plain_regression(dataset, method):
    df, times = dataset("listeria"), np.array([80.0, 100, 150, 250])
    q = [name for name in df if name.startswith("q5_")]
    plain = np.linalg.lstsq(df[q], 1.0 * (df[["hours"]].to_numpy() <= times), rcond=None)[0]
    close(fit(df, method, time="hours", q=q, times=times).cdf, plain.T, 1e-8)
