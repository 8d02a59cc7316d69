import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js

SIX = pd.DataFrame({"time": [1, 1, 6, 6, 8, 9], "event": [1, 0, 1, 1, 0, 1]})
COLUMNS = {"time": "time", "event": "event"}


@pytest.mark.parametrize(
    ("name", "time", "group"),
    [
        ("gastric", "days", "arm=0"),
        ("gastric", "days", "arm=1"),
        ("listeria", "hours", "all"),
        ("ashkenazi", "age", "proband_carrier=0"),
        ("ashkenazi", "age", "proband_carrier=1"),
    ],
)
def test_matches_survfit(dataset, reference, name, time, group):
    df = dataset(name) if group == "all" else dataset(name).query(group.replace("=", "=="))
    peer = reference[f"km_{name}"][group]
    options = {"time": time, "event": "event", "times": reference[f"km_{name}"]["times"]}
    fit = js.kaplan_meier(df, **options)
    assert fit.n == peer["n"]
    assert_allclose(fit.survival, peer["surv"], rtol=1e-6)
    assert_allclose(fit.survival_se, peer["se_greenwood"], rtol=1e-6)
    if "cluster" in peer:
        clustered = js.kaplan_meier(df, cluster=peer["cluster"], **options)
        assert_allclose(clustered.survival_se, peer["se_cluster"], rtol=1e-6)


def test_six_subjects_by_algebra():
    fit = js.kaplan_meier(SIX, **COLUMNS)
    assert list(fit.survival.index) == [1, 6, 9]
    assert_allclose(fit.survival, [5 / 6, 5 / 12, 0], atol=1e-14)
    assert_allclose(fit.survival_se, [5 / 6 * np.sqrt(1 / 30), 5 / 12 * np.sqrt(1 / 30 + 1 / 4), 0], atol=1e-14)


@pytest.mark.parametrize("seed", range(5))
def test_closed_form_variance_matches_autodiff_and_repeated_rows(seed):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({"time": rng.integers(1, 9, 25), "event": rng.random(25) < 0.7, "w": rng.uniform(0.2, 3, 25)})
    df["copies"] = rng.integers(1, 4, 25)
    options = COLUMNS | {"times": [0, 1, 2.5, 5, 6, df.time.max()], "weights": "w"}
    fit = js.kaplan_meier(df, freq_weights="copies", **options)
    assert_allclose(fit.se**2, np.diag(fit.cov), atol=1e-14)  # cov comes from autodiff
    repeated = js.kaplan_meier(df.loc[df.index.repeat(df.copies)], **options)
    assert_allclose(fit.to_frame(), repeated.to_frame(), atol=1e-12)


def test_times_past_follow_up_warn_and_keep_their_order():
    with pytest.warns(js.FitWarning, match="Follow-up ends at 8"):
        fit = js.kaplan_meier(SIX[:5], times=[20, 0, 1], **COLUMNS)
    assert_allclose(fit.survival, [4 / 15, 1, 4 / 5])
