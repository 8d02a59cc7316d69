"""The leverage rule, its degrees of freedom, and the warnings of few units."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import jaxsemi as js

pytestmark = pytest.mark.filterwarnings("error::jaxsemi.SmallSampleWarning")
LEVERAGE = {"small_sample": "leverage"}


@pytest.fixture(scope="module")
def frame():
    rng, ward = np.random.default_rng(0), np.repeat(np.arange(12), np.arange(8, 20))
    x, noise = rng.normal(size=(2, 12))[:, ward] / 2 + rng.normal(size=(2, 162))
    columns = {"ward": ward, "arm": ward % 2, "x": 1e4 + 1e3 * x, "y": x + noise, "w": rng.integers(1, 4, 162)}
    return pd.DataFrame(columns).assign(t=rng.exponential(np.exp(-x / 2)), d=rng.random(162) < 0.8)


def normal_equations(theta, row):
    return row["b"] * (row["y"] - row["b"] @ theta["b"])


def ols(frame, formula="arm + x", fit=js.m_estimate, equation=normal_equations, **options):
    return fit(equation, frame, {"b": 0}, terms={"b": formula}, **options)


def cr2(frame, groups):
    """Bell and McCaffrey's standard errors, from the hat matrix."""
    root = np.sqrt(frame.w.to_numpy())
    x, y = np.column_stack([np.ones(len(frame)), frame.arm, frame.x]) * root[:, None], frame.y.to_numpy() * root
    operator = np.linalg.pinv(x)
    spare = np.eye(len(x)) - x @ operator
    blocks = [np.flatnonzero(groups == group) for group in np.unique(groups)]
    terms = [operator[:, b] @ np.linalg.solve(linalg.sqrtm(spare[np.ix_(b, b)]), (spare @ y)[b]) for b in blocks]
    return np.linalg.norm(terms, axis=0)


def test_linear_models_agree_with_cr2(frame):
    clustered = ols(frame, cluster="ward", weights="w", **LEVERAGE)
    with pytest.warns(js.SmallSampleWarning):
        plain = ols(frame, cluster="ward", weights="w")
    # The two rules differ at second order in the leverage.
    assert_allclose(clustered.se, cr2(frame, frame.ward), rtol=0.02)
    assert (plain.se < 0.96 * cr2(frame, frame.ward)).all()  # so that tolerance tells them apart
    assert_allclose(ols(frame, weights="w", **LEVERAGE).se, cr2(frame, np.arange(162)), rtol=1e-3)


@pytest.mark.slow
def test_every_way_to_write_a_model_gets_the_same_correction(frame, x64):
    options, coupled = (
        {"cluster": "ward", **LEVERAGE},
        js.coupled(lambda t, d, w: w @ jax.vmap(normal_equations, (None, 0))(t, d) / w.sum()),
    )

    class Inner(js.Estimator):
        def estimate(self, data, weights):
            return js.Estimate(js.solve(normal_equations, data, {"b": np.zeros(3)}, weights=weights).params)

    expected = ols(frame, **options)
    others = [ols(frame, fit=js.gmm, **options), ols(frame, equation=coupled, **options)]
    for fit in [*others, js.fit(Inner(), frame, terms={"b": "arm + x"}, **options)]:
        assert_allclose([fit.se, fit.df], [expected.se, expected.df], rtol=1e-6)
    data = {"b": np.column_stack([np.ones(162), frame.arm, frame.x]), "y": frame.y.to_numpy()}
    pure = js.solve(normal_equations, data, {"b": np.zeros(3)}, cluster=frame.ward.to_numpy(), **LEVERAGE)
    assert_allclose([pure.standard_error, pure.df], [expected.se, expected.df], rtol=1e-6)


def test_a_mean_of_equal_clusters_gets_students_t(frame):
    part = frame.groupby("ward").head(8)
    means, fit = (
        part.groupby("ward").y.mean(),
        js.m_estimate(lambda t, r: r["y"] - t, part, 0, cluster="ward", **LEVERAGE),
    )
    peer = stats.ttest_1samp(means, 0)
    assert fit.df.item() == pytest.approx(11)
    assert_allclose(fit.conf_int().iloc[0], peer.confidence_interval(), atol=2e-3 * fit.se.item() * 2.2)
    assert fit.to_frame().pvalue.item() == pytest.approx(peer.pvalue, rel=0.01)


@pytest.mark.slow
def test_frequencies_are_repeated_rows(frame):
    counted, repeated = (
        ols(frame, freq_weights="w", **LEVERAGE),
        ols(frame.loc[frame.index.repeat(frame.w)], **LEVERAGE),
    )
    assert_allclose([counted.se, counted.df], [repeated.se, repeated.df], rtol=1e-6)


def test_a_contrast_has_the_degrees_of_freedom_of_its_own_parameter(frame):
    fit, flipped = (ols(data, cluster="ward", **LEVERAGE) for data in (frame, frame.assign(arm=1 - frame.arm)))
    expected = flipped.to_frame().iloc[0]  # its intercept is the first fit's intercept plus arm
    assert_allclose(fit.transform(lambda p: p[0] + p[1]).to_frame().iloc[0], expected, rtol=1e-6)
    assert fit.wald_test([1, 1, 0]).pvalue == pytest.approx(expected.pvalue)
    both = js.joint({"a": fit, "b": flipped}).transform(lambda p: p["a.b[arm]"] - p["b.b[arm]"])
    assert both.to_frame().iloc[0][["pvalue", "df"]].tolist() == pytest.approx(
        fit.to_frame().iloc[1][["pvalue", "df"]].tolist()
    )


@pytest.mark.slow
def test_cox_against_differences_of_its_information(frame):
    fit = js.cox(frame, "arm + x", time="t", event="d", cluster="ward", **LEVERAGE)
    x = (frame[["arm", "x"]] - [0, 1e4]).to_numpy()

    def information(w):
        risk = w * np.exp(x @ fit.params.to_numpy())
        return sum(w[i] * np.cov(x.T, aweights=risk * (frame.t >= frame.t[i]), ddof=0) for i in np.flatnonzero(frame.d))

    wards, phi = np.eye(12)[frame.ward].T, fit.influence.groupby(frame.ward).sum().to_numpy()
    changes = [(information(1 + 1e-4 * ward) - information(1 - 1e-4 * ward)) / 2e-4 for ward in wards]
    leverages = np.linalg.solve(information(np.ones(162)), changes)
    psi = (phi + np.linalg.solve(np.eye(2) - leverages, phi[..., None])[..., 0]) / 2
    s = np.abs(np.diagonal(leverages @ phi.T @ phi, axis1=1, axis2=2))
    assert_allclose([fit.se, fit.df], [np.linalg.norm(psi, axis=0), s.sum(0) ** 2 / (s**2).sum(0) - 1], rtol=1e-5)


def test_few_units_are_named(frame):
    with pytest.warns(js.SmallSampleWarning, match=r"of 'b\[rare\]' rests.* [67] rows.*small_sample=.leverage"):
        ols(frame.assign(rare=frame.index % 27 == 0), "rare + x")
    with pytest.warns(js.SmallSampleWarning, match="11 clusters"):
        js.kaplan_meier(frame, time="t", event="d", times=[1], cluster="ward")
    assert not issubclass(js.SmallSampleWarning, js.FitWarning)


@pytest.mark.slow
def test_a_small_population_of_a_mixture_rests_on_its_own_rows(frame):
    frame, options = (
        frame.assign(rare=1.0 * (frame.index % 27 == 0)).eval("common = 1 - rare"),
        {"time": "t", "event": "d", "times": [0.6]},
    )
    with pytest.warns(js.SmallSampleWarning, match=r"'rare'\) rests in effect on as few as 6 rows"):
        js.mixture(frame, q=["rare", "common"], **options)
    fit, alone = (
        js.mixture(frame, q=["rare", "common"], **options, **LEVERAGE),
        js.kaplan_meier(frame[frame.rare == 1], **options, **LEVERAGE),
    )
    assert_allclose([fit.se.iloc[0], *fit.df], [alone.se.item(), 5, 155])


@pytest.mark.slow
def test_a_rare_exposure_in_a_long_risk_set_is_named(frame):
    with pytest.warns(js.SmallSampleWarning, match="of 'rare' rests"):
        js.cox(frame.assign(rare=1.0 * (frame.index % 14 == 0)), "rare + x", time="t", event="d")


@pytest.mark.parametrize("exposed", [1, 2])
@pytest.mark.parametrize("option", [False, "leverage"])
def test_one_or_two_units_are_a_fit_warning(frame, exposed, option):
    with pytest.warns(js.FitWarning, match=r"of 'b\[rare\]' rests in effect on one or two rows"):
        ols(frame.assign(rare=frame.index < exposed), "rare + x", small_sample=option)


def test_two_clusters_are_a_fit_warning(frame):
    with pytest.warns(js.FitWarning, match="one or two clusters"):
        js.m_estimate(lambda theta, row: row["y"] - theta, frame, 0, cluster="arm")


def test_a_heavy_tailed_outcome_is_no_small_sample(frame):
    fit = ols(frame.assign(y=np.exp(2 * frame.y)))
    squares = fit.influence**2
    assert (squares.sum() ** 2 / (squares**2).sum()).max() < 7  # the influence values alone would have warned


@pytest.mark.slow
def test_a_study_covers_with_its_degrees_of_freedom(tmp_path, x64):
    design = js.Design(lambda key, n: jax.random.normal(key, (n,)), {"mu": 0})
    estimators = {"mean": js.MEstimator(lambda theta, y: y - theta["mu"], {"mu": 0.0}, fallback=False)}
    study = js.simulate(design, estimators, n=5, replicates=4000, checkpoint=tmp_path / "run", **LEVERAGE)
    assert study.replicates["df"].to_numpy() == pytest.approx(4)
    assert study.summary().coverage.item() == pytest.approx(0.95, abs=0.012)  # the plain sandwich covers 0.85
    study.save(tmp_path / "saved")
    for folder in ("run", "saved"):
        pd.testing.assert_frame_equal(js.load_study(tmp_path / folder).replicates, study.replicates)
    with pytest.raises(ValueError, match="function of your own"):
        js.simulate(
            design,
            {"own": lambda y: js.closed_form(lambda y, w: {"mu": jnp.average(y, weights=w)}, y)},
            n=5,
            **LEVERAGE,
        )


def test_an_unknown_option_is_refused(frame):
    with pytest.raises(ValueError, match="small_sample must be one of"):
        ols(frame, small_sample="CR2")


@pytest.mark.slow
def test_a_corrected_standard_error_has_a_gradient(x64):
    y = np.random.default_rng(0).normal(size=12)

    def se(weights):
        return js.solve(lambda mean, y: y - mean, y, 0.0, weights=weights, small_sample="leverage").standard_error[0]

    value, gradient = jax.jit(se), jax.jit(jax.grad(se))(np.ones(12))
    step = 1e-5 * np.eye(12)[3]
    assert_allclose(gradient[3], (value(1 + step) - value(1 - step)) / 2e-5, rtol=1e-5)
