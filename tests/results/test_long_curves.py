"""A question about a few points of a long curve costs only those points, and gets the same answer."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js
from jaxsemi.engine import batches
from jaxsemi.fitting import pieces
from jaxsemi.results import fit as fits
from tests.from_definition import clustered_cov

OUTCOME = {"time": "time", "event": "event"}


def cohort(n, groups=2):
    rng = np.random.default_rng(0)
    time = rng.exponential(1, n)
    end = rng.exponential(2.5, n)
    columns = {"time": np.minimum(time, end), "event": 1 * (time <= end), "x": rng.normal(size=n)}
    df = pd.DataFrame(columns | {"g": np.arange(n) % groups, "site": np.arange(n) // 5, "w": rng.uniform(0.5, 2, n)})
    return df.assign(cause=df["event"] * rng.integers(1, 4, n), entry=df["time"] * rng.choice([0, 0, 0.3], n))


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_difference_needs_no_covariance_of_all_the_curves():
    km = js.kaplan_meier(cohort(600, 5), by="g", **OUTCOME)
    assert peak_bytes(lambda: km.difference(1, 0)) < 10e6  # that covariance has 37 MB
    assert_allclose(km.difference(1, 0).se, np.hypot(km.survival_se[0], km.survival_se[1]))


def test_a_difference_between_groups_that_share_clusters():
    df = cohort(80).round({"time": 1, "entry": 1}).query("entry < time")
    times = [0.3, 0.8, 1.5]

    def gap(weights):
        def curve(rows):
            own, w = df[rows], weights[rows]
            knots = np.unique(own["time"])[:, None]
            deaths = (own["time"].to_numpy() == knots) @ (w * own["event"].to_numpy())
            at_risk = ((own["entry"].to_numpy() < knots) & (knots <= own["time"].to_numpy())) @ w
            return np.prod(np.where(knots <= times, (1 - deaths / at_risk)[:, None], 1), axis=0)

        return curve(df["g"].to_numpy() == 1) - curve(df["g"].to_numpy() == 0)

    km = js.kaplan_meier(df, by="g", times=times, entry="entry", weights="w", cluster="site", **OUTCOME)
    expected = clustered_cov(gap, df["w"].to_numpy(), df["site"].to_numpy())
    assert_allclose(km.difference(1, 0).se, np.sqrt(np.diag(expected)), rtol=1e-6)
    assert_allclose(km.difference(1, 0).cov, expected, rtol=1e-6)


@pytest.mark.parametrize("small_sample", [False, True])
@pytest.mark.parametrize("pair", [((0, 1), (0, 3)), ((1, 2), (0, 3))])
def test_the_closed_form_for_two_incidences_agrees_with_reverse_passes(pair, small_sample):
    options = {"by": "g", "times": [0.5, 0.2, 2], "entry": "entry", "cluster": "site", "small_sample": small_sample}
    gap = js.aalen_johansen(cohort(150), time="time", cause="cause", weights="w", **options).difference(*pair)
    assert_allclose(gap.se, np.sqrt(np.diag(gap.cov)), rtol=1e-9)


def survival(df, **options):
    fit = js.cox(df, "x", strata="g", **OUTCOME, **options)
    return fit.survival(df[:5], [0.2, 0.5, 0.9])


def incidence(df, **options):
    df = df.assign(cause=df["cause"].clip(0, 2).mask((df.index % 7 == 0) & (df["cause"] > 0)))
    fit = js.missing_cause(df, "x", time="time", cause="cause", of_interest=1, strata="g", **options)
    return fit.cumulative_incidence(df[:5], [0.2, 0.5, 0.9])


def by_group(df, **options):
    return js.kaplan_meier(df, by="g", times=np.linspace(0.1, 1, 11), **OUTCOME, **options)


def mixed(df, **options):
    df = df.assign(a=0.2 + 0.7 * df["g"], b=0.8 - 0.7 * df["g"])
    return js.mixture(df, q=["a", "b"], times=np.linspace(0.1, 1, 7), **OUTCOME, **options)


def answers(fit):
    first, second = fit.params.index.unique(1)[:2]
    gap = js.extend.CurveFit.difference(fit, first, second)
    ends = fit.transform(lambda p: {"gap": p[-1] - p[0], "one": jnp.exp(p[3])})
    tables = [fit.to_frame(), gap.to_frame(), ends.to_frame(), fit.bands(simultaneous=True), fit.cov, fit.influence]
    return [list(fit.wald_test({fit.params.index[1]: 1, fit.params.index[-1]: -1})), *tables]


@pytest.mark.parametrize(
    ("curves", "small_sample"),
    [(survival, False), (survival, "leverage"), (incidence, True), (by_group, "leverage"), (mixed, "leverage")],
)
@pytest.mark.slow
def test_pieces_give_the_answers_of_the_whole(monkeypatch, curves, small_sample):
    options = {"cluster": "site", "small_sample": small_sample}
    whole = answers(curves(cohort(150), **options))
    monkeypatch.setattr(batches, "_MOST_ESTIMATES", 8)
    monkeypatch.setattr(pieces, "ENTRIES_AT_ONCE", 1)
    monkeypatch.setattr(fits, "_WORTH_KEEPING", 0)
    for got, expected in zip(answers(curves(cohort(150), **options)), whole, strict=True):
        assert_allclose(got, expected, rtol=1e-7, atol=1e-12)


@pytest.mark.slow
def test_the_bootstrap_in_pieces_and_by_group(monkeypatch):
    df = cohort(150, 3).query("g < 2 or site < 20")
    whole = survival(df).bootstrap(4).estimates
    monkeypatch.setattr(pieces, "ENTRIES_AT_ONCE", 2 * 32 * len(df))
    assert_allclose(survival(df).bootstrap(4).estimates, whole)
    counts = np.random.default_rng(0).multinomial(len(df), np.full(len(df), 1 / len(df)))
    assert_allclose(by_group(df).bootstrap(2).estimates.iloc[0], by_group(df, freq_weights=counts).params)


@pytest.mark.slow
def test_a_transform_of_every_point():
    km = js.kaplan_meier(cohort(4000), **OUTCOME)
    assert peak_bytes(lambda: km.transform(lambda S: 1 - S**2)) < 10e6  # its Jacobian would have 65 MB
    assert_allclose(km.transform(lambda S: 1 - S**2).se, 2 * km.params * km.se)
    three = js.kaplan_meier(cohort(4000), times=km.params.index[[5, 900, 2000]], **OUTCOME)
    assert_allclose(km.transform(lambda S: S.iloc[5] * S.iloc[900] - S.iloc[2000]).se, _product_less(three).se)


def _product_less(fit):
    return fit.transform(lambda S: S.iloc[0] * S.iloc[1] - S.iloc[2])


def test_a_batch_of_reverse_passes_is_sized_by_what_a_pass_holds(x64):
    class Wide(js.Estimator):
        def estimate(self, data, weights):
            return js.Estimate(jnp.sin(jnp.cumsum(weights[:, None] * data, axis=0)).sum(axis=0))

    data = jax.ShapeDtypeStruct((2000, 500), float)
    memory = jax.jit(lambda data: Wide()(data).se).lower(data).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 300e6  # all the passes at once hold arrays of 4 GB


def test_requests_past_the_limits_are_refused():
    df = cohort(20_000, 500)
    km = js.kaplan_meier(df[:11_000], **OUTCOME)
    for ask in (lambda: km.cov, km.wald_test, lambda: km.bands(simultaneous=True), lambda: km.bootstrap(99_999)):
        with pytest.raises(ValueError, match="fewer times"):
            ask()
    with pytest.raises(ValueError, match="500 curves at 50,000 times"):
        js.kaplan_meier(df, by="g", times=np.linspace(0, 1, 50_000), **OUTCOME)
