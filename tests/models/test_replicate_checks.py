"""Mistakes in replicates and in columns of true values, which would bias a correction in silence."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxsemi as js

rng = np.random.default_rng(0)
N = 600
X = rng.gamma(2, 0.7, N)
DF = pd.DataFrame(
    {
        "w": X + rng.normal(0, 0.5, N),
        "again": np.where(rng.random(N) < 0.5, X + rng.normal(0, 0.5, N), np.nan),
        "true": np.where(rng.random(N) < 0.3, X, np.nan),
        "y": rng.random(N) < expit(X - 1.5),
        "time": rng.exponential(np.exp(-X / 2)),
    }
)


def logistic(df, **options):
    return js.measurement_error(df, "w", y="y", link="logit", method="conditional-score", **options)


def cox(df, **options):
    return js.cox(df, "w", time="time", event="y", **options)


def latent(df, **options):
    def model(x, row, beta):
        return {"w": js.laws.Normal(x, 0.5), "y": js.laws.Bernoulli(logits=beta[0] + beta[1] * x)}

    return js.latent(model, df, [0, 0], **options)


@pytest.mark.parametrize("fit", [logistic, cox])
def test_replicates_that_drift_or_are_copies(fit):
    for sound in (DF, DF.round({"w": 0, "again": 0}), DF.assign(again=DF.again + 0.1)):
        fit(sound, w=["w", "again"])
    with pytest.warns(js.FitWarning, match="'w' and 'again' differ by 0.[45]"):
        fit(DF.assign(again=DF.again + 0.5), w=["w", "again"])
    for copied in (DF.w, DF.again.fillna(DF.w)):
        with pytest.warns(js.FitWarning, match="as if one were copied"):
            fit(DF.assign(again=copied), w=["w", "again"])
    with pytest.raises(js.DataError, match="a flat list in w holds the replicates"):
        fit(DF, w=["w", "again"], error_sd=[0.5, 0.4])


def test_true_values_that_were_copied_into_w():
    with pytest.warns(js.FitWarning, match="equals the true value"):
        logistic(DF.assign(w=DF.true.fillna(DF.w)), w="w", validation="true")


@pytest.mark.slow
def test_a_column_that_does_not_show_x():
    latent(DF, exact="true")
    for wrong in (10 * DF.true, DF.true.fillna(0)):
        with pytest.warns(js.FitWarning, match="plainly point to other values"):
            latent(DF.assign(true=wrong), exact="true")
    flags = DF.assign(true=DF.true.notna())
    for fit in (lambda: latent(flags, exact="true"), lambda: logistic(flags, w="w", validation="true")):
        with pytest.raises(js.DataError, match="True or False in every row"):
            fit()


def test_limits_that_every_row_has_reached():
    def model(x, row, beta):
        time = js.laws.Censored(js.laws.Exponential(jnp.exp(beta[0] + beta[1] * x)), above=row["end"])
        return {"w": js.laws.Normal(x, 0.5), "time": time}

    with pytest.raises(js.DataError, match="Every value of column 'time' is at its limit"):
        js.latent(model, DF.assign(end=DF.time), [0, 0])


def test_latent_offers_to_keep_an_empty_cell():
    with pytest.raises(js.DataError, match='missing="keep"'):
        latent(DF.assign(w=DF.again))
