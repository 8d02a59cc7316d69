"""A coupled equation or an estimator that misuses its weights is refused, and one that uses them well is not."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsemi as js

pytestmark = pytest.mark.filterwarnings("error::jaxsemi.FitWarning")
Y = 5 + np.random.default_rng(0).normal(size=300)


class Explicit(js.Estimator):
    function: object

    def estimate(self, data, weights):
        return js.Estimate(self.function(data["y"], weights))


def median(y, weights):
    order = jnp.argsort(y)
    return y[order][jnp.searchsorted(weights[order].cumsum(), weights.sum() / 2)]


@pytest.mark.parametrize(
    ("equation", "advice"),
    [
        (lambda t, d, w: jnp.mean(w * d["y"]) - t, r"weights\.sum"),
        (lambda t, d, w: w @ d["y"] / 300 - t, r"weights\.sum"),
        (lambda t, d, w: jnp.mean(d["y"]) - t, "Weight every sum"),
        (lambda t, d, w: w @ (d["y"] ** 2 / jnp.mean(d["y"]) - t), "Weight every sum"),
        (lambda t, d, w: median(d["y"], w) - t, "smooth=True"),
    ],
    ids=["mean", "count", "ignored", "inner", "median"],
)
def test_misused_weights_are_refused(equation, advice):
    with pytest.raises(js.FitError, match=advice):
        js.m_estimate(js.coupled(equation), {"y": Y}, 0)


def test_one_block_that_ignores_its_weights_is_named():
    equations = js.stack(
        centre=js.coupled(lambda t, data, w: jnp.sum(data["y"] - t["centre"])),
        spread=lambda t, row: (row["y"] - t["centre"]) ** 2 - t["spread"],
    )
    with pytest.raises(js.FitError, match="standard error of 'centre' cannot"):
        js.m_estimate(equations, {"y": Y}, {"centre": 0, "spread": 1}, nuisance=["centre"])


def test_an_own_estimator_is_checked_too():
    with pytest.raises(js.FitError, match=r"weights\.sum"):
        js.fit(Explicit(lambda y, w: jnp.mean(w * y)), {"y": Y})
    with pytest.warns(js.FitWarning, match="times as far as its derivative"):
        js.fit(Explicit(lambda y, w: w @ (y > w @ y / w.sum()) / w.sum()), {"y": Y})


def test_right_uses_are_quiet():
    scaled = js.coupled(lambda t, data, w: jnp.mean(w * (data["y"] - t)))
    assert js.m_estimate(scaled, {"y": Y}, 0).se.item() == pytest.approx(stats.sem(Y, ddof=0))
    total = js.fit(Explicit(lambda y, w: w @ y), {"y": Y})
    assert total.se.item() == pytest.approx(np.linalg.norm(Y))
    assert "as a total does" in total.summary()
    # A U-statistic leaves out a row's pairing with itself, which a repeated row would have.
    gini = js.fit(Explicit(lambda y, w: w @ abs(y[:, None] - y) @ w / (w.sum() ** 2 - w @ w)), {"y": Y})
    assert gini.se.item() == pytest.approx(2 * stats.sem(abs(Y[:, None] - Y).mean(axis=1)), rel=0.01)


def test_an_equation_for_sorted_rows_is_quiet():
    @js.coupled
    def score(beta, data, weights):
        risk = weights * jnp.exp(beta * data["x"])
        return weights @ (data["x"] - jnp.cumsum(risk * data["x"]) / jnp.cumsum(risk))

    frame = pd.DataFrame({"x": Y - 5, "t": np.random.default_rng(1).exponential(np.exp(5 - Y)), "d": 1})
    fit = js.m_estimate(score, frame.sort_values("t", ascending=False), 0)
    assert fit.se.item() == pytest.approx(js.cox(frame, "x", time="t", event="d").se.item())


@pytest.mark.parametrize("sizes", [np.full(30, 6), np.arange(2, 22)], ids=["balanced", "all different"])
@pytest.mark.slow
def test_a_gee_must_use_each_clusters_weight_once(sizes):
    rng, ids = np.random.default_rng(2), np.repeat(np.arange(len(sizes)), sizes)
    x = np.column_stack([np.ones(len(ids)), rng.normal(size=len(ids))])
    data = {"x": x, "y": x[:, 1] + rng.normal(size=len(sizes))[ids] + rng.normal(size=len(ids)), "id": ids}

    def gee(everywhere):
        def equation(beta, data, w):
            def within(values):
                return jax.ops.segment_sum(values, data["id"], len(sizes))

            inner, r = w if everywhere else jnp.ones_like(w), data["y"] - data["x"] @ beta
            return (w * r) @ data["x"] - within(inner * r) / (1 + within(inner)) @ within(w[:, None] * data["x"])

        return js.m_estimate(js.coupled(equation), data, np.zeros(2), cluster="id")

    precision = np.linalg.inv(np.eye(len(ids)) + (ids[:, None] == ids))
    operator = np.linalg.solve(x.T @ precision @ x, x.T @ precision)
    influence = pd.DataFrame((operator * (data["y"] - x @ operator @ data["y"])).T).groupby(ids).sum()
    assert gee(everywhere=False).se.to_numpy() == pytest.approx(np.linalg.norm(influence, axis=0))
    with pytest.raises(js.FitError, match=r"repeated cluster.*weight once"):
        gee(everywhere=True)


@pytest.mark.slow
def test_a_closed_form_without_a_derivative_in_the_weights_fails(x64):
    for function in (median, lambda y, w: [w @ y / w.sum(), y.mean()]):
        assert js.closed_form(function, Y).status == js.Status.SINGULAR
    constant = js.closed_form(lambda y, w: {"reference": 0.0, "share": w @ (y < 0) / w.sum()}, Y)
    assert constant.converged
