"""Small fits of every kind. The releases whose pickles are fixtures ran this too, so it uses only public names."""

import jax.numpy as jnp
import numpy as np

import jaxsemi as js

OUTCOME = {"time": "time", "event": "event"}
LEVERAGE = {"cluster": "ward", "small_sample": "leverage"}
TIMES = [0.3, 0.6]


def trial():
    return js.sample("yang-prentice/yp-cross-c30-r7", 150).assign(ward=lambda df: df.index // 5)


def causes():
    return js.sample("missing-cause/lu2-mcar", 200)


def line(theta, row):
    return (row["time"] - theta[0] - theta[1] * row["w"]) * jnp.array([1, row["w"]])


def three_moments(theta, row):
    return jnp.append(line(theta, row), line(theta, row)[0] * row["arm"])


def cox(**options):
    return js.cox(trial(), "w", **OUTCOME, **options)


def kaplan_meier(**options):
    return js.kaplan_meier(trial(), times=TIMES, **OUTCOME, **options)


def missing_cause(**options):
    return js.missing_cause(causes(), "x", time="time", cause="cause", of_interest=2, **options)


def mixture(**options):
    families = js.sample("mixture/fam1", 200).assign(half=lambda df: df.index % 2)
    return js.mixture(families, q=["q1", "q2"], times=[3, 4.5], **OUTCOME, **options)


def kin_cohort():
    df = js.sample("mixture/fam1", 150)
    return df.assign(w=np.cos(df.index), entry=df.time / 2 * (df.index % 2))


def mixture_regression():
    return js.mixture_regression(kin_cohort(), "w", q=["q1", "q2"], knots=2, **OUTCOME)


def yang_prentice(**options):
    return js.yang_prentice(trial(), arm="arm", control=0, model="equal", **OUTCOME, **options)


def instrumental():
    return js.instrumental(js.sample("instrument/normal", 200), "w + z", y="y", mismeasured="w", first_stage="s")


def capture():
    captures = js.sample("capture-recapture/high", 150)
    return js.capture_recapture(captures, id="id", measurement="w", occasions=5, method="cs")


def measurement_error(**options):
    def mean(x, z, beta):
        return beta[1] * jnp.exp(-beta[0] * x**2)

    df = js.sample("measurement-error/m2-mix-hom", 150)
    return js.measurement_error(df, mean, [1, 1], y="y", w="w", error_sd=0.3, **options)


def latent():
    def model(x, row, beta):
        return {"w": js.laws.Normal(x, 0.5), "event": js.laws.Bernoulli(logits=beta[0] + beta[1] * x)}

    return js.latent(model, trial(), np.zeros(2))


def own_estimator():
    class Ratio(js.Estimator):
        def estimate(self, data, weights):
            return js.Estimate({"ratio": weights @ data["event"] / (weights @ data["time"])}, js.Status.CONVERGED)

    return js.fit(Ratio(), trial())


def stacked():
    def mean(theta, row):
        return row["w"] - theta["mean"]

    def variance(theta, row):
        return (row["w"] - theta["mean"]) ** 2 - theta["variance"]

    return js.m_estimate(js.stack(mean=mean, variance=variance), trial(), {"mean": 0.0, "variance": 1.0})


def rich_formula():
    formula = "C(arm) + bs(w, df=3) + offset(0.1 * ward)"
    return js.cox(trial(), formula, **OUTCOME, varying={"C(arm)": "t"})


IN_EVERY_RELEASE = {
    "m_estimate": lambda: js.m_estimate(line, trial(), np.zeros(2), cluster="ward", small_sample=True),
    "transformed": lambda: cox().transform(lambda p: {"doubled": 2 * p["w"]}),
    "gmm": lambda: js.gmm(three_moments, trial(), np.zeros(2)),
    "cox": cox,
    "kaplan_meier": kaplan_meier,
    "clustered curve": lambda: kaplan_meier(cluster="ward", small_sample=True),
    "missing_cause": missing_cause,
    "baseline hazard": lambda: missing_cause().baseline_hazard(TIMES),
    "incidence": lambda: missing_cause().cumulative_incidence({"x": [0, 1]}, TIMES),
    "mixture": mixture,
    "stratified mixture": lambda: mixture(strata="half"),
    "mixture difference": lambda: mixture().difference("q1", "q2"),
    "yang_prentice": lambda: yang_prentice(augment="w"),
    "hazard ratio": lambda: yang_prentice().hazard_ratio(TIMES),
    "instrumental": instrumental,
    "capture": capture,
    "measurement_error": lambda: measurement_error(error_sd_se=0.02),
}
FROM_THE_SECOND_RELEASE = {
    "quantile": lambda: js.m_estimate(lambda theta, row: 0.5 - (row["time"] <= theta), trial(), 1.0),
    "ratios": lambda: cox(**LEVERAGE).exp(),
    "varying": lambda: cox(varying={"w": "t"}).hazard_ratio("w", TIMES),
    "survival": lambda: cox(strata="arm").survival({"w": [0, 1]}, TIMES, stratum=1),
    "by group": lambda: kaplan_meier(by="arm", cluster="ward"),
    "with leverage": lambda: kaplan_meier(by="arm", **LEVERAGE),
    "difference": lambda: kaplan_meier(by="arm").difference(1, 0),
    "restricted mean": lambda: kaplan_meier(by="arm").restricted_mean(0.6),
    "aalen_johansen": lambda: js.aalen_johansen(causes().dropna(), time="time", cause="cause", times=TIMES),
    "joint": lambda: js.joint({"a": cox(**LEVERAGE), "b": kaplan_meier(**LEVERAGE)}),
    "latent": latent,
    "own estimator": own_estimator,
    "stacked": stacked,
    "rich formula": rich_formula,
    "resampled mixture": lambda: mixture(method="resampled-mean", cluster="family", bootstraps=20),
}
EXAMPLES = IN_EVERY_RELEASE | FROM_THE_SECOND_RELEASE
WITHOUT_A_FIXTURE = {
    "fine_gray": lambda: js.fine_gray(causes(), "x", time="time", cause="cause", of_interest=2),
    "unknown causes": lambda: js.aalen_johansen(causes(), time="time", cause="cause", by="x", times=TIMES),
    "mixture_regression": mixture_regression,
    "mixture with entry": lambda: js.mixture(kin_cohort(), q=["q1", "q2"], times=[3, 4.5], entry="entry", **OUTCOME),
    "augmented mixture": lambda: js.mixture(kin_cohort(), q=["q1", "q2"], times=[3, 4.5], augment="w", **OUTCOME),
}


def answers(fit):
    """Numbers that need no refit, by name, as lists."""
    if not isinstance(fit, js.Fit):
        return {f"{label}: {name}": values for label, each in fit.items() for name, values in answers(each).items()}
    test = fit.wald_test(np.eye(1, len(fit.params)), 0.5)
    tables = {
        "params": fit.params,
        "se": fit.se,
        "cov": fit.cov,
        "influence": fit.influence.iloc[::20],
        "wald_test": [test.statistic, test.pvalue],
        "transform": fit.transform(lambda p: jnp.sum(jnp.sin(p))).to_frame()[["estimate", "se"]],
    }
    tables |= {f"cov of {name}": part.cov for name, part in fit.nuisance.items()}
    return {name: np.asarray(table).tolist() for name, table in tables.items()}
