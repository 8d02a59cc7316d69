"""Ratios, tests of whole terms, and limits on the scale that suits a quantity."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import jaxsemi as js


@pytest.fixture(scope="module")
def fits():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"site": rng.choice(list("abc"), 300), "x": rng.normal(size=300), "y": rng.poisson(2, 300)})

    def loss(theta, row):
        eta = row["b"] @ theta["b"]
        return np.e**eta - row["y"] * eta

    return js.minimize(loss, frame, {"b": 0}, terms={"b": "site + x"}), smf.poisson("y ~ site + x", frame).fit(
        cov_type="HC0", disp=0
    )


def test_ratios_keep_the_inference_of_their_logarithms(fits):
    fit, peer = fits
    table = fit.exp().to_frame(0.9)
    assert_allclose(table[["lower", "upper"]], np.exp(peer.conf_int(0.1)), rtol=1e-6)
    assert_allclose(table[["estimate", "pvalue"]].T, [np.exp(peer.params), peer.pvalues], rtol=1e-5)
    assert fit.exp().wald_test("b[x]").pvalue == pytest.approx(peer.pvalues["x"])
    assert fit.exp().wald_test("b[x]", table.upper["b[x]"]).pvalue == pytest.approx(0.1)
    with pytest.raises(ValueError, match="ratios already"):
        fit.exp().exp()


def test_a_factor_is_tested_as_a_whole(fits):
    fit, peer = fits
    expected = peer.wald_test_terms(scalar=True).table.loc[["site", "x"], ["statistic", "df_constraint", "pvalue"]]
    for each in (fit, fit.exp()):
        assert list(each.test_terms().index) == ["site", "x"]
        assert_allclose(each.test_terms(), expected.astype(float), rtol=1e-5)


def test_limits_of_a_probability_are_formed_on_the_logit_scale():
    frame = pd.DataFrame({"t": np.arange(1, 21), "d": 1})
    limits = js.kaplan_meier(frame, time="t", event="d", times=[0.5, 1, 19]).conf_int()
    # R: survfit(Surv(1:20) ~ 1, conf.type = "logit")
    assert_allclose(limits, [[1, 1], [0.7177966, 0.9930035], [1 - 0.9930035, 1 - 0.7177966]], atol=1e-6)


@pytest.mark.slow
def test_the_limits_of_n_start_above_the_number_seen():
    animals = js.sample("capture-recapture/low", n=60, seed=1)
    fit = js.capture_recapture(animals, id="id", measurement="w", occasions=5, method="naive")
    (N, se, *_, lower, upper), seen = fit.to_frame(0.99).loc["N"], animals.id.nunique()
    assert N - 2.576 * se < seen < lower < N < upper
    assert (lower - seen) * (upper - seen) == pytest.approx((N - seen) ** 2)
    assert "N" not in fit.exp().params
