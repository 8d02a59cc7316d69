"""A covariance that the user supplies."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import jaxsemi as js
from tests.fitting.surveys import schools


@pytest.fixture(scope="module")
def frame():
    return schools()


@pytest.fixture(scope="module")
def fit(frame):
    return js.glm(frame, "x + treated", y="y")


def test_serial_correlation_gives_the_tests_and_limits_of_statsmodels(frame, fit, tmp_path):
    influence = fit.influence.to_numpy()
    lagged = influence[1:].T @ influence[:-1] / 2
    newey_west = fit.with_covariance(fit.cov + lagged + lagged.T)
    newey_west.save(tmp_path / "supplied.fit")
    peer = smf.ols("y ~ x + treated", frame).fit(cov_type="HAC", cov_kwds={"maxlags": 1})
    for each in (newey_west, js.load_fit(tmp_path / "supplied.fit")):
        assert_allclose(each.conf_int(), peer.conf_int())
        assert_allclose(each.wald_test(["x", "treated"]).statistic, peer.wald_test("x, treated", scalar=True).statistic)
        gap = each.transform(lambda p: {"gap": p["x"] - p["treated"]})
        assert_allclose(gap.se, peer.t_test("x - treated").sd[0])
        assert "Variance: as supplied" in str(gap.summary())
    assert_allclose(fit.se, smf.ols("y ~ x + treated", frame).fit(cov_type="HC0").bse)


def test_labels_ratios_and_curves(frame, fit):
    assert_allclose(fit.with_covariance(4 * fit.cov.iloc[::-1, [1, 2, 0]]).se, 2 * fit.se)
    ratios = fit.exp().with_covariance(4 * fit.exp().cov)
    assert_allclose(np.log(ratios.conf_int().upper), fit.params + 2 * stats.norm.ppf(0.975) * fit.se)
    km = js.kaplan_meier(frame, time="time", event="event", by="treated", times=[0.2, 0.6])
    assert_allclose(km.with_covariance(4 * km.cov).difference(1, 0).se, 2 * km.difference(1, 0).se)


def test_what_could_not_follow_it_is_refused(fit):
    supplied = fit.with_covariance(fit.cov / 1e4)
    assert_allclose(supplied.wald_test().statistic, 1e4 * fit.wald_test().statistic)
    assert not hasattr(supplied, "predict")
    with pytest.raises(js.FitError, match="covariance that you supplied"):
        supplied.bootstrap()


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.eye(2), "as many rows and columns"),
        (np.diag([1, np.nan, 1]), "not finite for 'x'"),
        (np.diag([1, 1, -1e-20]), "'treated' a negative variance"),
        (np.triu(np.ones((3, 3))), "not symmetric"),
        (3 * np.ones((3, 3)) - 2 * np.eye(3), "not positive semidefinite"),
    ],
)
def test_a_matrix_that_is_no_covariance_is_refused(fit, matrix, message):
    with pytest.raises(js.DataError, match=message):
        fit.with_covariance(matrix)
