"""Each curve stops at the end of its own follow-up."""

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxsemi as js
from tests.models.survival.veteran import ROLES, VETERAN

matplotlib.use("agg")
pytestmark = pytest.mark.filterwarnings("ignore::jaxsemi.FitWarning", "ignore::jaxsemi.SmallSampleWarning")

ENDS = [56, 100]  # of the two arms


def lines(fit):
    return [line.get_xydata() for line in js.plot.curves(fit, ax=Figure().subplots()).lines]


def ends(fit):
    return [points[-1, 0] for points in lines(fit)]


def test_each_group_runs_from_one_to_its_own_last_exit(tmp_path):
    df = {"time": [1, 2, 4, 3, 6, 9], "status": [1, 0, 0, 1, 1, 0], "arm": list("aaabbb")}
    fit = js.kaplan_meier(df, by="arm", **ROLES)
    first, second = lines(fit)
    assert_allclose(first, [[0, 1], [1, 2 / 3], [3, 2 / 3], [4, 2 / 3]])
    assert_allclose(second, [[0, 1], [1, 1], [3, 2 / 3], [6, 1 / 3], [9, 1 / 3]])
    assert ends(fit.difference("a", "b")) == [4]
    fit.save(tmp_path / "km.fit")
    assert ends(js.load_fit(tmp_path / "km.fit")) == [4, 9]


def test_each_cause_stops_with_its_group():
    df = VETERAN.assign(cause=VETERAN.status * (1 + VETERAN.site % 2))
    fit = js.aalen_johansen(df, time="time", cause="cause", by="trt")
    assert ends(fit) == list(np.repeat(ENDS, 2))
    model = js.missing_cause(df, "1", time="time", cause="cause", of_interest=1, strata="trt")
    ax = js.plot.incidence(fit, 1, model=model.cumulative_incidence({"trt": [1, 2]}), ax=Figure().subplots())
    assert [line.get_xdata()[-1] for line in ax.lines[:4]] == ENDS + ENDS


@pytest.mark.slow
def test_a_cox_curve_stops_with_its_stratum():
    fit = js.cox(VETERAN, "karno", strata="trt", **ROLES)
    times = [5, 50, 80, 150]
    assert ends(fit.survival({"karno": 60, "trt": [2, 1]}, times)) == ENDS[::-1]
    assert ends(fit.baseline_hazard(times, stratum=1)) == [56]
    both = fit.survival({"karno": 60, "trt": [1, 2]}, times)
    assert ends(both.difference(0, 1)) == [min(ENDS)]
    assert ends(both.with_covariance(both.cov)) == ENDS
    assert ends(js.joint({"one": fit.survival({"karno": 60}, times, stratum=2), "both": both})) == [ENDS[1], *ENDS]
    assert ends(fit.standardise("trt", [1, 2], times)) == ENDS
    assert ends(fit.standardise("karno", [60], times)) == [100]
    assert ends(fit.survival({"karno": 60}, [5, 50], stratum=1)) == [50]
    assert ends(fit.hazard_ratio("karno", times))[0] == 80
