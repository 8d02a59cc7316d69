"""One contract, for every family and method, in both tiers."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxsemi as js
from jaxsemi.fitting import padding, solving
from jaxsemi.models.capture_recapture.estimators import METHODS as CAPTURE_METHODS
from jaxsemi.models.missing_cause.estimators import NUISANCE_MODELS
from jaxsemi.models.mixture.estimators import METHODS as MIXTURE_METHODS
from jaxsemi.models.mixture.estimators import WITH_ENTRY
from jaxsemi.models.mixture.resampling import RESAMPLED
from jaxsemi.running.tiers import ALWAYS_COMPILE

X = "âge <i> µ"
TERM = f"`{X}`"
UNITS = 1e6
"""The factor by which the test of units multiplies X and the times."""
SLOPE_OF_X = {X: -1}
SECOND_IS_THE_SLOPE = {"theta[1]": -1}
LATENT_GRID_ERROR = 2e-4
"""The bound that the latent tests hold for a shift or a change of scale."""
LU3 = "missing-cause/lu3-pi-good"
YP = "yang-prentice/yp-cross-c30-r7"
FOLLOWED = {"time": "time", "entry": "entry"}


@dataclasses.dataclass
class Case:
    """One method, on `n` rows of a design whose `column` is renamed X.

    Attributes:
        fit: `fit(frame, units, **sampling)`, which is told the factor by which X and the times were multiplied.
        powers: the power of that factor by which each parameter must change: −1 for a slope in X, and 1 for a time.
            A parameter that is not listed must stay the same.
        exact: its influence values are the derivative of its estimate. The manual explains the exceptions.
        random: it makes draws for each row, so a repeated row is not the same as a weight.
        totals: the parameters that count subjects, and so are four times as large in four copies of the data.
        grid_error: in standard errors, how far it may move with its grid, which follows the units and the weights.
    """

    design: str
    n: int
    column: str
    fit: Callable
    _: dataclasses.KW_ONLY
    powers: Mapping[str | int, int]
    exact: bool = True
    random: bool = False
    totals: tuple[str, ...] = ()
    grid_error: float = 0.0

    def frame(self):
        frame = js.sample(self.design, self.n).rename(columns={self.column: X})
        subject = pd.factorize(frame.get("id", frame.index))[0]
        return frame.assign(id=subject, weight=1.0, copies=1, site=frame.get("family", subject))

    def change_with_units(self, names):
        """The factor by which each parameter must change when X and the times are multiplied by `UNITS`."""
        assert set(self.powers) <= set(names)
        return np.array([UNITS ** self.powers.get(name, 0) for name in names])


def line(theta, row):
    return (row["y"] - theta[0] - theta[1] * row[X]) * jnp.array([1, row[X]])


def line_with_a_spare_moment(theta, row):
    return jnp.append(line(theta, row), line(theta, row)[0] * row["s"])


def bump(x, z, beta):
    return beta[1] * jnp.exp(-beta[0] * x**2)


def m_estimate():
    def fit(frame, units, **sampling):
        return js.m_estimate(line, frame, [0, 0], **sampling)

    return Case("instrument/normal", 200, "w", fit, powers=SECOND_IS_THE_SLOPE)


def gmm(method):
    def fit(frame, units, **sampling):
        return js.gmm(line_with_a_spare_moment, frame, [0, 0], method=method, **sampling)

    return Case("instrument/normal", 200, "w", fit, powers=SECOND_IS_THE_SLOPE, exact=False)


def missing_cause(powers=SLOPE_OF_X, **options):
    roles = {"time": "time", "cause": "cause", "of_interest": 2, "auxiliary": "a"}
    random = "imputations" in options

    def fit(frame, units, **sampling):
        return js.missing_cause(frame, TERM, **roles, **options, **sampling)

    return Case(LU3, 200, "x", fit, powers=powers, exact=not random, random=random)


def measurement_error(method):
    def fit(frame, units, **sampling):
        options = {"error_sd": 0.3 * units, "method": method, "nodes": 28}
        options["bounds"] = (0.15 * units, 2.05 * units) if method == "tm-het" else None
        return js.measurement_error(frame, bump, [units**-2, 1], y="y", w=X, **options, **sampling)

    design = "measurement-error/m2-mix-het" if method == "tm-het" else "measurement-error/m2-mix-hom"
    return Case(design, 200, "w", fit, powers={"theta[0]": -2})  # it multiplies x²


def formula(design, terms, column="w", **options):
    """Errors that are added follow the units of X. The grid is fixed, so that dropping rows compiles nothing."""

    def fit(frame, units, **sampling):
        given = {"w": X, "nodes": 28} | options
        if "error_cov" in given:
            given["error_cov"] = given["error_cov"] * np.outer([units, 1], [units, 1])
        elif given["error_sd"] == "sd":
            frame = in_units(frame, ["sd"], units)
        elif "error" not in given:
            given["error_sd"] *= units
        return js.measurement_error(frame, terms, y="y", **given, **sampling)

    return Case(f"measurement-error/{design}", 200, column, fit, powers=SLOPE_OF_X)


def three_noisy(link):
    """The default turns to the conditional score, and the replicates give the SDs."""
    w = [[X, "a_again"], ["b", "b_again"], ["c", "c_again"]]

    def fit(frame, units, **sampling):
        frame = in_units(frame, ["a_again"], units)
        return js.measurement_error(frame, f"{TERM} + b + c + z", y="y", w=w, link=link, **sampling)

    return Case(f"measurement-error/three-{link}", 200, "a", fit, powers=SLOPE_OF_X)


def validated(**options):
    def fit(frame, units, **sampling):
        roles = {"y": "y", "w": X, "validation": "x", "link": "logit"}
        return js.measurement_error(in_units(frame, ["x"], units), TERM, **roles, **options, **sampling)

    return Case("measurement-error/validated", 200, "w", fit, powers=SLOPE_OF_X)


def mixture(method):
    def fit(frame, units, **sampling):
        families = {"cluster": "site"} if method in RESAMPLED else {}
        frame = frame.assign(**{X: frame[X] / units}) if units != 1 else frame  # a probability has no units
        return js.mixture(
            frame, time="time", event="event", q=[X, "q2"], times=[4.5 * units], method=method, **families | sampling
        )

    return Case("mixture/fam1", 100, "q1", fit, powers={}, exact=method not in RESAMPLED, random=method in RESAMPLED)


def mixture_with(design, column, **options):
    """`column` is the entry time, which follows the units of time, or else the covariate that augments."""

    def fit(frame, units, **sampling):
        roles = {"time": "time", "event": "event", "q": ["carrier", "other"], "times": [60 * units]}
        return js.mixture(frame, **roles, **options, **sampling)

    return Case(f"mixture/{design}", 200, column, fit, powers={})


def mixture_regression(design, **options):
    def fit(frame, units, **sampling):
        frame = in_units(frame, options.values(), units)
        roles = {"time": "time", "event": "event", "q": ["carrier", "other"], "knots": 3}
        return js.mixture_regression(frame, {"carrier": TERM, "other": "male"}, **roles, **options, **sampling)

    return Case(f"mixture/{design}", 200, "repeats", fit, powers={f"carrier.{X}": -1})


def standardised_mixture(frame, units, **sampling):
    roles = {"time": "time", "event": "event", "q": ["carrier", "other"], "knots": 3}
    return js.mixture_regression(frame, f"{TERM} + male", **roles, **sampling).standardise("male", [0, 1], [60 * units])


def capture(method, **options):
    roles = {"id": "id", "w": X, "occasions": 5, "method": method}

    def fit(frame, units, **sampling):
        return js.capture_recapture(frame, **roles, **options, **sampling)

    return Case("capture-recapture/high", 200, "w", fit, powers=SLOPE_OF_X, totals=("N",))


def capture_histories(method, by_occasion=True):
    """The first occasion's measurement is X, and the others follow its units."""
    history = [f"c{j}" for j in range(1, 6)]
    later = [f"w{j}" for j in range(2, 6)]
    roles = {"history": history, "w": [X, *later], "method": method, "by_occasion": by_occasion}

    def fit(frame, units, **sampling):
        return js.capture_recapture(in_units(frame, later, units), **roles, **sampling)

    return Case("capture-recapture/occasions", 200, "w1", fit, powers=SLOPE_OF_X, totals=("N",))


def in_units(frame, columns, units):
    return frame if units == 1 else frame.assign(**{column: frame[column] * units for column in columns})


def instrument(ridge=None, **options):
    def fit(frame, units, **sampling):
        known = {} if ridge is None else {"ridge": ridge, "error_sd": 0.77 * units}
        return js.instrumental(frame, f"{TERM} + z", y="y", w=X, first_stage="s", **options, **known, **sampling)

    return Case("instrument/normal", 200, "w", fit, powers=SLOPE_OF_X)


def instruments(formula=f"{TERM} + b + z", error_sd=None, powers=SLOPE_OF_X, **options):
    roles = {"y": "y", "w": [X, "b"], "first_stage": "s1 + s2 + z"}

    def fit(frame, units, **sampling):
        known = {} if error_sd is None else {"error_sd": [error_sd * units, error_sd]}
        return js.instrumental(frame, formula, **roles, **options, **known, **sampling)

    return Case("instrument/two", 200, "a", fit, powers=powers)


def latent(frame, units, **sampling):
    def model(x, row, beta):
        return {X: js.laws.Normal(x, 0.5 * units), "y": js.laws.Bernoulli(logits=beta[0] + beta[1] * x)}

    return js.latent(model, frame, [0, 0], **sampling)


def latent_outcome(design, law, grid_error=LATENT_GRID_ERROR, exact=True):
    """`law(index, third parameter)` is the outcome's. The rules are fixed, or more rows could call for finer ones."""

    def fit(frame, units, **sampling):
        def model(x, row, beta):
            return {X: js.laws.Normal(x, 0.5 * units), "y": law(beta[0] + beta[1] * x, *jnp.exp(beta[2:]))}

        return js.fit(js.Latent(model, np.zeros(1 + law.__code__.co_argcount), rule_size=8), frame, **sampling)

    return Case(f"latent/{design}", 200, "w", fit, powers=SECOND_IS_THE_SLOPE, grid_error=grid_error, exact=exact)


def latent_incomplete(design, column, **options):
    """The partly empty `column` is a second reading, or else x itself."""

    def fit(frame, units, **sampling):
        def model(x, row, beta):
            reading = js.laws.Normal(x, jnp.exp(beta[2]) * units)
            laws = {X: reading, "y": js.laws.Bernoulli(logits=beta[0] + beta[1] * x)}
            return laws if "exact" in options else laws | {column: reading}

        return js.latent(model, in_units(frame, [column], units), [0, 0, 0], **options, **sampling)

    return Case(f"latent/{design}", 200, "w", fit, powers=SECOND_IS_THE_SLOPE, grid_error=LATENT_GRID_ERROR)


def censored_weibull(index, shape):
    return js.laws.Censored(js.laws.Weibull(scale=jnp.exp(index), shape=shape), above=2.0)


def glm(family, link):
    def fit(frame, units, **sampling):
        return js.glm(frame, f"{TERM} + treated", y="y", family=family, link=link, **sampling)

    return Case("glm/logistic", 200, "x", fit, powers=SLOPE_OF_X)


def doubly_robust(frame, units, **sampling):
    outcome = js.glm(frame, f"{TERM} * treated", y="y", family="binomial", **sampling)
    return outcome.standardise("treated", [0, 1], js.glm(frame, TERM, y="treated", family="binomial", **sampling))


def standardised_survival(frame, units, **sampling):
    fit = js.cox(frame, f"{TERM} + arm", time="time", event="event", ties="breslow", **sampling)
    return fit.standardise("arm", [0, 1], [units])


def standardised_incidence(frame, units, **sampling):
    """Times are tied, so that every frame has the same few blocks."""
    frame = in_pandas(frame).assign(time=lambda d: np.ceil(4 * d.time / units))
    fit = js.missing_cause(frame, f"{TERM} + x", time="time", cause="cause", of_interest=2, **sampling)
    return fit.standardise("x", [0, 1], [2])


def glm_of_times(family, link):
    """The outcome is not called "time", whose units the contract changes."""

    def fit(frame, units, **sampling):
        frame = in_pandas(frame).assign(y=lambda d: 1 + d.time / units)
        return js.glm(frame, f"{TERM} + arm", y="y", family=family, link=link, **sampling)

    return on_a_trial(fit, SLOPE_OF_X)


def on_a_trial(fit, powers):
    return Case(YP, 200, "w", fit, powers=powers)


def yang_prentice(**options):
    def fit(frame, units, **sampling):
        return js.yang_prentice(frame, time="time", event="event", arm="arm", control=0, **options, **sampling)

    return on_a_trial(fit, powers={})


def cox(formula, powers=SLOPE_OF_X, **options):
    def fit(frame, units, **sampling):
        return js.cox(frame, formula, time="time", event="event", **options, **sampling)

    return on_a_trial(fit, powers)


def noisy_cox(replicates):
    def fit(frame, units, **sampling):
        error = {"w": [X, "again"]} if replicates else {"w": X, "error_sd": 0.5 * units}
        frame = in_units(frame, ["again"], units)
        return js.cox(frame, f"{TERM} * z", time="time", event="event", ties="breslow", **error, **sampling)

    return Case("survival/noisy", 200, "w", fit, powers={X: -1, f"{X}:z": -1})


def kaplan_meier(frame, units, **options):
    return js.kaplan_meier(frame, time="time", event="event", times=[units], **options)


def kaplan_meier_by_entry(frame, units, **sampling):
    return js.kaplan_meier(late(frame), **FOLLOWED, event="event", by="arm", times=[units], **sampling)


def restricted_mean(frame, units, **sampling):
    return kaplan_meier(frame, units, by="arm", **sampling).restricted_mean(units)


def aalen_johansen(frame, units, **sampling):
    return js.aalen_johansen(late(frame), **FOLLOWED, cause="cause", times=[units], **sampling)


def unknown_causes(frame, units, **sampling):
    return js.aalen_johansen(frame, time="time", cause="cause", by="x", auxiliary=[X], times=[units / 2], **sampling)


def fine_gray(cause, **options):
    def fit(frame, units, **sampling):
        return js.fine_gray(frame, f"{TERM} + arm", time="time", cause=cause, of_interest=1, **options, **sampling)

    return Case("missing-cause/fine-gray", 200, "x", fit, powers=SLOPE_OF_X)


def in_pandas(frame):
    return pd.DataFrame(frame.to_dict(as_series=False)) if isinstance(frame, pl.DataFrame) else frame


def late(frame):
    """Some rows enter late, and the arms fail from different causes."""
    frame = in_pandas(frame)
    return frame.assign(entry=frame.time / 2 * (frame[X] > 0), cause=frame.event * (1 + frame.arm))


CASES = {
    "m_estimate": m_estimate(),
    "kaplan_meier": on_a_trial(kaplan_meier, powers={}),
    "kaplan_meier-by-entry": on_a_trial(kaplan_meier_by_entry, powers={}),
    "restricted_mean": on_a_trial(restricted_mean, powers={0: 1, 1: 1}),  # a time for each arm
    "aalen_johansen": on_a_trial(aalen_johansen, powers={}),
    "aalen_johansen-unknown": Case(LU3, 200, "a", unknown_causes, powers={}),
    "fine_gray": fine_gray("true_cause", censoring_by="arm"),
    "fine_gray-unknown": fine_gray("cause", auxiliary="a"),
    "cox-breslow": cox(f"{TERM} + arm", ties="breslow"),
    "cox-efron": cox(f"{TERM} + arm"),
    "cox-varying": cox(f"{TERM} + arm", varying={"arm": "t"}, ties="breslow", powers={X: -1, "arm:time": -1}),
    "cox-noisy": noisy_cox(replicates=False),
    "cox-replicates": noisy_cox(replicates=True),
    "cox-augmented": cox("arm", augment=[X], ties="breslow", powers={}),
    **{f"glm-binomial-{link}": glm("binomial", link) for link in ("logit", "probit", "cloglog")},
    **{f"glm-gaussian-{link}": glm("gaussian", link) for link in ("identity", "log")},
    "glm-poisson-log": glm("poisson", "log"),
    **{f"glm-gamma-{link}": glm_of_times("gamma", link) for link in ("inverse", "log", "identity")},
    "standardised-doubly-robust": Case("glm/logistic", 200, "x", doubly_robust, powers={}),
    "standardised-survival": on_a_trial(standardised_survival, powers={}),
    "standardised-incidence": Case("missing-cause/standardised", 200, "a", standardised_incidence, powers={}),
    **{f"gmm-{method}": gmm(method) for method in ("two-step", "iterated", "cue")},
    **{f"missing_cause-{method}": missing_cause(method=method) for method in NUISANCE_MODELS},
    "missing_cause-varying": missing_cause(varying={TERM: "t"}, powers={X: -1, f"{X}:time": -2}),
    "missing_cause-competing": missing_cause(method="gr", competing="a"),
    "missing_cause-mi-5": missing_cause(method="mi", imputations=5),
    **{f"measurement_error-{m}": measurement_error(m) for m in ("semipar", "basis", "tm-hom", "tm-het", "naive")},
    "measurement_error-log-link": formula("log-link", f"{TERM} + z1 + z2", error_sd=0.5, link="log"),
    "measurement_error-sd-by-row": formula("sd-by-row", TERM, error_sd="sd", nodes=56),
    "measurement_error-lognormal": formula("lognormal", TERM, error_sd=0.25, error="lognormal"),
    "measurement_error-correlated": formula(
        "correlated", f"{TERM} + w2", "w1", w=[[X], ["w2"]], error_cov=np.array([[0.25, 0.15], [0.15, 0.25]]), nodes=19
    ),
    **{f"measurement_error-conditional-{link}": three_noisy(link) for link in ("logit", "log", "identity")},
    "measurement_error-validated": validated(nodes=28),
    "measurement_error-validated-conditional": validated(method="conditional-score"),
    **{f"mixture-{method}": mixture(method) for method in (*MIXTURE_METHODS, *RESAMPLED)},
    **{f"mixture-entry-{m}": mixture_with("entry", "entry", entry=X, method=m) for m in WITH_ENTRY},
    **{f"mixture-augmented-{m}": mixture_with("augmented", "z", augment=[X], method=m) for m in ("km", "recursion")},
    "mixture_regression": mixture_regression("regression"),
    "mixture_regression-entry": mixture_regression("regression-entry", entry="entry"),
    "standardised-mixture": Case("mixture/regression", 200, "repeats", standardised_mixture, powers={}),
    **{f"capture-{method}": capture(method) for method in CAPTURE_METHODS},
    "capture-uniform": capture("semipar", working_law="uniform"),
    "capture-history": capture_histories("semipar", by_occasion=False),
    **{f"capture-by-occasion-{method}": capture_histories(method) for method in CAPTURE_METHODS},
    **{f"instrument-{link}": instrument(link=link) for link in ("logit", "probit", "identity", "log")},
    "instrument-working-wls": instrument(method="working", first_stage_method="wls"),
    "instrument-ridge": instrument(link="probit", ridge=0.01),
    **{f"instrument-several-{link}": instruments(link=link) for link in ("logit", "probit", "identity", "log")},
    "instrument-several-log-interaction": instruments(f"{TERM} * z + b", link="log", powers={X: -1, f"{X}:z": -1}),
    "instrument-several-working-wls": instruments(error_sd=0.5, method="working", first_stage_method="wls"),
    **{f"yang_prentice-{model}": yang_prentice(model=model) for model in ("full", "equal", "proportional-odds")},
    "yang_prentice-augmented": yang_prentice(augment=[X]),
    "latent": Case("latent/logistic", 200, "w", latent, powers=SECOND_IS_THE_SLOPE),
    "latent-median": latent_outcome(
        "median", lambda index, scale: js.laws.Laplace(index, scale), grid_error=0.01, exact=False
    ),
    "latent-exponential": latent_outcome("exponential", lambda index: js.laws.Exponential(jnp.exp(index))),
    "latent-gamma": latent_outcome("gamma", lambda index, shape: js.laws.Gamma(shape=shape, rate=jnp.exp(-index))),
    "latent-censored": latent_outcome("censored-weibull", censored_weibull),
    "latent-keep": latent_incomplete("second-reading", "again", missing="keep"),
    "latent-exact": latent_incomplete("validation", "x", exact="x"),
}
DEFAULTS = {
    "m_estimate",
    "glm-binomial-logit",
    "missing_cause-ipwdr",
    "measurement_error-semipar",
    "mixture-km",
    "capture-semipar",
    "instrument-logit",
    "yang_prentice-full",
}


@pytest.fixture
def traces(monkeypatch):
    """One padded size for every frame, so that each method compiles few programs; and a count of those."""
    counted = []
    infer = solving._infer

    def counting(*arguments):
        counted.append(1)
        return infer(*arguments)

    monkeypatch.setattr(padding, "padded_size", lambda rows: 800)
    monkeypatch.setattr(solving, "_infer", counting)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.FitWarning)  # the samples are small
        yield counted
    jax.clear_caches()


def assert_same(fit, other, factor=1, grid_error=0.0):
    assert_allclose(other.params * factor, fit.params, rtol=1e-6, atol=(1e-8 + grid_error) * fit.se.min())
    assert_allclose(other.se * factor, fit.se, rtol=1e-6 + grid_error)


ONE_OF_EACH_KIND = DEFAULTS | {
    *("cox-efron", "cox-noisy", "kaplan_meier", "latent", "standardised-doubly-robust"),
    *("aalen_johansen-unknown", "fine_gray", "mixture_regression"),
}


def each_case(*tier):
    """CI has time only for one method of each kind, and compiles only some of those. `make contract` runs them all."""
    in_ci = DEFAULTS | {"cox-efron", "kaplan_meier"} if tier == ("compiled",) else ONE_OF_EACH_KIND
    for name in CASES:
        yield pytest.param(*tier, name, marks=[] if name in in_ci else [pytest.mark.exhaustive])


@pytest.mark.every_method
@pytest.mark.parametrize(("tier", "name"), [*each_case("direct"), *each_case("compiled")], indirect=["tier"])
def test_contract(name, traces, tier, monkeypatch):
    case = CASES[name]
    settings = dict(jax.config.values)
    frame = case.frame()
    untouched = frame.copy(deep=True)
    sampling = {"weights": "weight"} | ({} if case.random else {"freq_weights": "copies"})

    def fit(data, units=1, **more):
        return case.fit(data, units, **sampling, **more)

    base = fit(frame)
    assert (base.se > 0).all()
    assert base.influence.any().all()
    assert "<i>" not in base._repr_html_()
    if name.removeprefix("mixture-") not in RESAMPLED:
        assert_allclose(base.influence.T @ base.influence, base.cov, rtol=1e-7, atol=1e-12)

    # Order, library and units. Subjects are shuffled whole, since the order of an animal's captures has a meaning.
    compiled = len(traces)
    order = np.random.default_rng(0).permutation(frame.id.max() + 1)
    shuffled = frame.iloc[np.argsort(order[frame.id], kind="stable")]
    moved = fit(shuffled)
    assert_same(base, moved)
    assert_allclose(moved.influence.loc[frame.index], base.influence, rtol=1e-6, atol=1e-8 * base.se.min())
    in_polars = pl.DataFrame({column: values.to_numpy() for column, values in frame.items()}, nan_to_null=True)
    assert_same(base, fit(in_polars))
    rescaled = fit(in_units(frame, [column for column in (X, "time") if column in frame], UNITS), UNITS)
    assert_same(base, rescaled, 1 / case.change_with_units(base.params.index), case.grid_error)

    # Weights.
    some = frame.id % 7 == 0
    assert_same(fit(frame[~some]), fit(frame.assign(weight=1.0 * ~some)))
    assert len(traces) == compiled or name == "cox-efron"  # whose list of repeated rows has a size of its own
    if not case.random:
        doubled = pd.concat([frame, frame[some].assign(id=lambda d: -1 - d.id)], ignore_index=True)
        assert_same(fit(doubled), fit(frame.assign(copies=1 + some)))
    if not case.random and name != "cox-efron":  # copies of an event are ties, which change Efron's estimate
        copies = pd.concat(
            [frame.assign(id=frame.id + k * len(frame), site=frame.id) for k in range(4)], ignore_index=True
        )
        assert_same(fit(copies, cluster="site"), base, np.where(base.params.index.isin(case.totals), 4, 1))
    if case.exact:
        nudge = np.random.default_rng(1).normal(size=frame.id.max() + 1)
        nudge = (nudge - nudge.mean())[frame.id]  # influence is defined at a fixed total weight
        up, down = (fit(frame.assign(weight=1 + h * nudge)).params for h in (1e-6, -1e-6))
        assert_allclose((up - down) / 2e-6 / base.se, nudge @ base.influence / base.se, atol=1e-4 + case.grid_error)

    pd.testing.assert_frame_equal(frame, untouched)
    assert dict(jax.config.values) == settings
    if tier == "compiled":
        check_the_pure_estimator(case, base)
        monkeypatch.delenv(ALWAYS_COMPILE)
        direct = fit(frame)
        assert_allclose(direct.to_frame()[["estimate", "se"]], base.to_frame()[["estimate", "se"]], rtol=1e-9)


def check_the_pure_estimator(case, base):
    """It agrees with the eager one, unpadded, under jit, vmap and grad."""
    problem = base.problem

    def first_estimate(weights):
        solution = problem.estimator(problem.data, weights=weights, cluster=problem.sample.clusters)
        return solution.estimate[0], (solution.estimate[: len(base.se)], solution.standard_error[: len(base.se)])

    with jax.enable_x64(True):
        weights = jnp.ones((2, base.n)).at[1, :5].set(2)
        gradient, (estimate, se) = jax.tree.map(
            np.asarray, jax.jit(jax.vmap(jax.grad(first_estimate, has_aux=True)))(weights)
        )
    assert_allclose([estimate[0], se[0]], [base.params, base.se], rtol=1e-6)
    assert (estimate[1] != estimate[0]).any()
    assert np.isfinite(gradient).all()
    if case.exact:
        assert_allclose(
            gradient[0], base.influence.iloc[problem.sample.used, 0], rtol=1e-5, atol=1e-7 * base.se.iloc[0]
        )


@pytest.mark.every_method
@pytest.mark.parametrize("name", list(each_case()))
def test_estimated_weights_and_strata(name, traces):
    """Against the sandwich of the two steps stacked, whose off-diagonal slope is found by refitting."""
    case = CASES[name]
    frame = case.frame()
    rng = np.random.default_rng(0)
    z = rng.normal(size=frame.id.max() + 1)
    coin = rng.random(len(z)) < expit(z / 2)
    frame = frame.assign(lean=z[frame.id], coin=coin[frame.id], region=frame.site % 3)
    first = js.glm(frame, "lean", y="coin", family="binomial", cluster="site")

    def with_known_weights(alpha):
        chance = expit(alpha[0] + alpha[1] * frame.lean)
        return case.fit(frame, 1, weights=1 / chance.where(frame.coin, 1 - chance), cluster="site")

    alpha = first.params.to_numpy()
    known = with_known_weights(alpha)
    fit = case.fit(frame, 1, weights=first.inverse_probability(), cluster="site")
    in_strata = case.fit(frame, 1, weights=first.inverse_probability(), cluster=js.Survey("region", "site"))
    for each in (fit, in_strata):
        assert type(each) is type(known)
        assert_allclose(each.params, known.params, rtol=1e-6, atol=1e-8 * known.se.min())
        assert (each.se != known.se).all()
        assert_allclose(each.se, known.se, rtol=0.25)  # the coin has nothing to do with the data
    if not case.exact:
        return

    changes = [with_known_weights(alpha + h).params - with_known_weights(alpha - h).params for h in 1e-6 * np.eye(2)]
    influence = known.influence + first.influence.to_numpy() @ np.array(changes) / 2e-6
    by_site = influence.groupby(frame.site).sum()
    by_region = by_site.groupby(by_site.index % 3)
    checked = ~known.params.index.isin(case.totals)  # whose variance is no sum over the sites
    assert_allclose(fit.se[checked], np.sqrt((by_site**2).sum())[checked], rtol=1e-4)
    stratified_variance = by_region.var().mul(by_region.size(), axis=0).sum()
    assert_allclose(in_strata.se[checked], np.sqrt(stratified_variance)[checked], rtol=1e-4)


def respelt(frame, column, labels):
    return frame.assign(**{column: np.resize(labels, len(frame))})


@pytest.mark.parametrize("name", sorted(DEFAULTS))
@pytest.mark.parametrize("labels", [["North", "north", "south"], ["north", "north ", "south"]])
def test_labels_that_differ_by_case_or_spaces_are_never_split(name, labels):
    with pytest.raises(js.DataError, match="differ only by case, spaces"):
        CASES[name].fit(respelt(CASES[name].frame(), "site", labels), 1, cluster="site")
