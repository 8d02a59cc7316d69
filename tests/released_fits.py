"""Run by a released tree: `python released_fits.py FILE` pickles fits of every kind, with their answers."""

import pickle
import sys
import warnings

import jax.numpy as jnp
import numpy as np

import jaxsemi as js

OUTCOME = {"time": "time", "event": "event"}
TIMES = [0.3, 0.6]
RESAMPLED = ["m_estimate", "difference", "joint"]  # the bootstrap compiles, so the others only solve again


def line(theta, row):
    return (row["time"] - theta[0] - theta[1] * row["w"]) * jnp.array([1, row["w"]])


def makers():
    trial = js.sample("yang-prentice/yp-cross-c30-r7", 150).assign(ward=lambda d: d.index // 5)
    causes = js.sample("missing-cause/lu2-mcar", 200)
    leverage = {"cluster": "ward", "small_sample": "leverage"}

    def cox(**options):
        return js.cox(trial, "w", **OUTCOME, **options)

    def km(**options):
        return js.kaplan_meier(trial, times=TIMES, **OUTCOME, **options)

    def missing_cause():
        return js.missing_cause(causes, "x", time="time", cause="cause", of_interest=2)

    def measurement_error():
        df = js.sample("measurement-error/m2-mix-hom", 150)
        return js.measurement_error(
            df, lambda x, z, b: b[1] * jnp.exp(-b[0] * x**2), [1, 1], y="y", w="w", error_sd=0.3
        )

    def latent():
        def model(x, row, beta):
            return {"w": js.laws.Normal(x, 0.5), "event": js.laws.Bernoulli(logits=beta[0] + beta[1] * x)}

        return js.latent(model, trial, np.zeros(2))

    return {
        "m_estimate": lambda: js.m_estimate(line, trial, np.zeros(2)),
        "quantile": lambda: js.m_estimate(lambda theta, row: 0.5 - (row["time"] <= theta), trial, 1.0),
        "gmm": lambda: js.gmm(
            lambda t, row: jnp.append(line(t, row), line(t, row)[0] * row["arm"]), trial, np.zeros(2)
        ),
        "cox": cox,
        "ratios": lambda: cox(**leverage).exp(),
        "varying": lambda: cox(varying={"w": "t"}).hazard_ratio("w", TIMES),
        "survival": lambda: cox(strata="arm").survival({"w": [0, 1]}, TIMES, stratum=1),
        "kaplan_meier": km,
        "by group": lambda: km(by="arm", cluster="ward"),
        "with leverage": lambda: km(by="arm", **leverage),
        "difference": lambda: km(by="arm").difference(1, 0),
        "aalen_johansen": lambda: js.aalen_johansen(causes.dropna(), time="time", cause="cause", times=TIMES),
        "joint": lambda: js.joint({"a": cox(**leverage), "b": km(**leverage)}),
        "missing_cause": missing_cause,
        "incidence": lambda: missing_cause().cumulative_incidence({"x": [0, 1]}, TIMES),
        "mixture": lambda: js.mixture(js.sample("mixture/fam1", 100), q=["q1", "q2"], times=[3, 4.5], **OUTCOME),
        "yang_prentice": lambda: js.yang_prentice(trial, arm="arm", control=0, model="equal", augment="w", **OUTCOME),
        "instrumental": lambda: js.instrumental(
            js.sample("instrument/normal", 200), "w + z", y="y", mismeasured="w", first_stage="s"
        ),
        "capture": lambda: js.capture_recapture(
            js.sample("capture-recapture/high", 150), id="id", measurement="w", occasions=5, method="cs"
        ),
        "measurement_error": measurement_error,
        "latent": latent,
    }


def answers(name, fit):
    gap = fit.transform(lambda p: jnp.sum(jnp.sin(p)))
    tables = [fit.params, fit.se, fit.cov, fit.influence, gap.to_frame(), *(part.cov for part in fit.nuisance.values())]
    refitted = fit.bootstrap(3).estimates if name in RESAMPLED else fit.problem.solve().estimate
    return [np.asarray(table) for table in (*tables, refitted)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    stored = {}
    for name, make in makers().items():
        fit = make()
        stored[name] = pickle.dumps(fit), answers(name, fit)
    with open(sys.argv[1], "wb") as file:
        pickle.dump(stored, file)
