"""A function means what it means now, equal functions share a program, and a fit keeps what it fitted."""

import gc
import pickle
import sys
import threading
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsemi as js
from jaxsemi.running import compilation
from jaxsemi.running.tiers import ALWAYS_COMPILE

GRID = {"y": np.arange(80) / 80 + 0.001}  # the share above a cut-off c is 1 - c
LIMIT = 0.25


def above_limit(theta, row):
    return (row["y"] > LIMIT) - theta


class AboveLimit(js.Estimator):
    def estimate(self, data, weights):
        return js.Estimate(jnp.average(data["y"] > LIMIT, weights=weights))


FITS = {
    "m_estimate": lambda: js.m_estimate(above_limit, GRID, 0),
    "jitted": lambda psi=jax.jit(above_limit): js.m_estimate(psi, GRID, 0),  # noqa: B008
    "coupled": lambda: js.m_estimate(js.coupled(lambda t, data, w: w @ above_limit(t, data)), GRID, 0),
    "gmm": lambda: js.gmm(above_limit, GRID, 0),
    "minimize": lambda: js.minimize(lambda theta, row: above_limit(theta, row) ** 2, GRID, 0),
    "fit": lambda: js.fit(AboveLimit(), GRID),
}


@pytest.mark.parametrize("name", FITS)
def test_a_changed_global_is_read_without_compiling(name, monkeypatch, compilations):
    assert FITS[name]().params.item() == pytest.approx(0.75)
    monkeypatch.setitem(globals(), "LIMIT", 0.6)
    compilations.clear()
    assert FITS[name]().params.item() == pytest.approx(0.4)
    assert not compilations


@pytest.mark.parametrize("name", ["m_estimate", "fit"])
@pytest.mark.slow
def test_a_fit_keeps_the_function_that_it_fitted(name, monkeypatch):
    fit = FITS[name]().transform(lambda share: share + LIMIT)
    monkeypatch.setitem(globals(), "LIMIT", 0.6)
    for kept in (fit, pickle.loads(pickle.dumps(fit))):
        assert kept.bootstrap(64).estimates.mean().item() == pytest.approx(1, abs=0.03)


def test_edited_arrays_settings_and_derivative_rules_are_read():
    table, settings = np.array([1.0, 2.0]), {"power": 1, "slope": 1.0}

    @jax.custom_jvp
    def same(x):
        return x

    same.defjvp(lambda x, dx: (x[0], settings["slope"] * dx[0]))

    def fit():
        return js.m_estimate(lambda t, row: (table * row["y"]).sum() ** settings["power"] - t, GRID, 0).params.item()

    assert fit() == pytest.approx(3 * GRID["y"].mean())
    table[1] = 4
    assert fit() == pytest.approx(5 * GRID["y"].mean())
    settings["power"] = 2
    assert fit() == pytest.approx(25 * np.mean(GRID["y"] ** 2))
    for settings["slope"] in (1.0, 2.0):
        at_mean = js.m_estimate(lambda t, row: row["y"] - same(t), GRID, GRID["y"].mean(), solve=False)
        assert at_mean.se.item() == pytest.approx(GRID["y"].std() / 80**0.5 / settings["slope"])


def test_measurement_error_reads_its_mean_afresh():
    frame = pd.DataFrame({"w": GRID["y"], "y": 1 + 2 * GRID["y"] + 0.1 * np.cos(np.arange(80))})

    def mean(x, z, beta):
        return beta[0] + beta[1] * (x - centre)

    for centre in (0.0, 1.0):
        fit = js.measurement_error(frame, mean, [0, 1], y="y", w="w", error_sd=0.1, method="naive")
        assert fit.params.iloc[0] == pytest.approx(np.polyval(np.polyfit(frame.w, frame.y, 1), centre))


@pytest.mark.slow
def test_a_study_reads_its_generator_and_estimators_afresh(compilations):
    def study():
        design = js.Design(lambda key, n: shift + jax.random.uniform(key, (n,)), [0])
        scaled = {"mean": lambda y: js.closed_form(lambda y, w: factor * w @ y[:, None] / w.sum(), y)}
        return js.simulate(design, scaled, n=200, replicates=8).replicates["estimate"].mean()

    for shift, factor in [(0.0, 1.0), (5.0, 1.0), (5.0, 2.0)]:
        assert study() == pytest.approx(factor * (shift + 0.5), abs=0.05)
    compilations.clear()
    study()
    assert not compilations


@pytest.mark.slow
def test_distinct_equations_do_not_pile_up(monkeypatch):
    monkeypatch.setattr(compilation.PROGRAMS, "most", 2)
    monkeypatch.setenv(ALWAYS_COMPILE, "1")
    alive = []
    for power in range(3, 8):
        fit = js.m_estimate(lambda theta, row: row["y"] ** power - theta, GRID, 0)  # noqa: B023
        assert fit.params.item() == pytest.approx(np.mean(GRID["y"] ** power))
        gc.collect()
        alive.append(len(jax.devices()[0].client.live_executables()))
    assert alive[2] == alive[4]


@pytest.mark.exhaustive
def test_fits_run_with_jit_disabled():
    three = pd.DataFrame({"t": [1, 2, 3], "d": [1, 1, 0], "x": [1, 0, 1]})
    with jax.disable_jit(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # three rows are few
        # The score is 1 - 2r/(2r + 1) - r/(r + 1) in the hazard ratio r, so r² = 1/2.
        assert js.cox(three, "x", time="t", event="d").params.item() == pytest.approx(-np.log(2) / 2)


@pytest.mark.slow
def test_fits_in_threads_leave_the_warning_filters_alone():
    frame, means = pd.DataFrame({"t": [1, 2, 3, 4], "d": 1, "x": [1, 0, 3, 2]}), []

    def work():
        for _ in range(10):
            with pytest.raises(js.DataError):
                js.cox(frame, "x + I(2 * x)", time="t", event="d")
            means.append(js.m_estimate(above_limit, GRID, 0).params.item())

    before, interval = list(warnings.filters), sys.getswitchinterval()
    threads = [threading.Thread(target=work) for _ in range(4)]
    sys.setswitchinterval(1e-5)
    for step in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            step(thread)
    sys.setswitchinterval(interval)
    assert warnings.filters == before
    assert means == pytest.approx([0.75] * 40)


@pytest.mark.slow
def test_an_estimator_with_a_solve_inside_refits_after_pickling():
    class Mean(js.Estimator):
        def estimate(self, data, weights):
            return js.Estimate(js.solve(lambda m, y: y - m, data["y"], 0.0, weights=weights).params)

    fit = js.fit(Mean(), {"y": np.random.default_rng(0).normal(size=30)})
    assert pickle.loads(pickle.dumps(fit)).bootstrap(3).se.item() == pytest.approx(fit.bootstrap(3).se.item())
