"""Plain Python in a study, and what a methods paper reports: power, efficiency and sample size."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.power import TTestPower

import jaxsemi as js
from jaxsemi.study import sample_size
from jaxsemi.study.performance import relative_efficiency
from tests.study.small_study import DESIGN, ESTIMATORS, assert_same, draws, run, t_test


def by_numpy(rng, n, mu, law):
    return pd.DataFrame({"y": mu + getattr(rng, law)(size=n), "label": "text"})


NUMPY = js.Design(js.external(by_numpy), lambda mu, law: {"mu": mu}, n=10, parameters={"mu": 0.7, "law": "normal"})


@js.external
def by_signs(frame):
    """The order statistics that hold the median with chance 0.98."""
    y = np.sort(frame.y)
    test = stats.binomtest(int((y > 0).sum()), len(y))
    return pd.DataFrame({"estimate": np.median(y), "lower": y[1], "upper": y[-2], "pvalue": test.pvalue}, ["mu"])


@pytest.fixture(scope="module")
def study():
    return js.simulate(NUMPY, ESTIMATORS | {"t": t_test, "signs": by_signs}, replicates=150)


@pytest.mark.slow
def test_each_estimator_is_judged_by_its_own_limits_and_test(study):
    y = draws(150, NUMPY)
    t, ordered = stats.ttest_1samp(y, 0, axis=1), np.sort(y)
    limits, signs = t.confidence_interval(), stats.binom.cdf(np.minimum((y > 0).sum(1), (y < 0).sum(1)), 10, 0.5)
    covered = [
        np.abs(y.mean(1) - 0.7) <= 1.959964 * y.std(1) / 10**0.5,
        (limits.low <= 0.7) & (limits.high >= 0.7),
        (ordered[:, 1] <= 0.7) & (ordered[:, -2] >= 0.7),
    ]
    assert_allclose(study.summary()["coverage"], np.mean(covered, axis=1))
    assert_allclose(study.power(null={"mu": 0.7})["rejection"], 1 - np.mean(covered, axis=1))
    assert_allclose(study.power(alpha=0.2)["rejection"][1:], [np.mean(t.pvalue < 0.2), np.mean(2 * signs < 0.2)])
    assert study.summary(0.9)["coverage"].isna().tolist() == [False, False, True]
    assert_allclose(study.compare("t")["relative_efficiency"], [1, 1, y.mean(1).var() / np.median(y, axis=1).var()])
    assert len(js.plot.zip_plot(study, "signs", ax=Figure().subplots()).collections[0].get_segments()) == sum(
        covered[2]
    )


def test_the_error_of_a_relative_efficiency_is_its_spread_over_studies():
    y = np.random.default_rng(0).laplace(size=(500, 400, 9))
    rows = pd.DataFrame(map(relative_efficiency, np.median(y, axis=2), y.mean(axis=2)))
    assert rows.relative_efficiency_mcse.mean() == pytest.approx(rows.relative_efficiency.std(), rel=0.1)


@pytest.mark.slow
def test_rivals_see_the_compiled_estimators_data_and_cannot_change_them():
    seen = []

    def vandal(frame):
        seen.append(frame.copy())
        frame["y"] = 0.0
        return pd.DataFrame({"estimate": [1.0]})

    def generate(key, n, mu):
        return {"y": (y := DESIGN.generate(key, n, mu)["y"]), "a": y[:, None] * np.ones(2), "present": y > 1}

    design = dataclasses.replace(DESIGN, generate=generate)
    study = run(6, design, estimators={"vandal": js.external(vandal), "t": t_test})
    for r, frame in enumerate(seen):
        pd.testing.assert_frame_equal(frame, js.sample(design, replicate=r))
    assert_allclose(study.replicates.estimate[1::2], [frame.y.mean() for frame in seen])


@pytest.mark.slow
def test_exceptions_are_counted_and_survive_a_save(tmp_path):
    def fussy(frame):
        if frame.y[0] > 2:
            raise np.linalg.LinAlgError("singular")
        return pd.concat([t_test(frame), t_test(frame).set_axis(["Intercept"])])

    design = dataclasses.replace(DESIGN, truth={"other": 1, "mu": 2})
    options = {"estimators": {"fussy": js.external(fussy), "broken": js.external(lambda frame: frame.z)}}
    with pytest.warns(UserWarning, match="'broken' raised an exception in every replicate.*AttributeError"):
        study = run(30, design, **options)
    assert study.summary()["failed"].to_dict() == {
        ("fussy", "mu"): (draws(30)[:, 0] > 2).sum(),
        ("broken", "other"): 30,
        ("broken", "mu"): 30,
    }
    assert "LinAlgError: singular" in repr(study)
    study.save(tmp_path)
    assert_same(js.load_study(tmp_path), study)


def test_a_fit_brings_its_own_limits():
    def ratio(frame):
        return js.m_estimate(lambda theta, row: row["y"] - theta["mu"], frame, {"mu": 0}).exp()

    study = run(3, estimators={"ratio": js.external(ratio)})
    assert_allclose(study.replicates[["lower", "upper"]][2:], ratio(js.sample(DESIGN, replicate=2)).conf_int())


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (1.5, "returned a float"),
        (pd.DataFrame({"lower": [1], "upper": [0]}), "lower limit above"),
        (pd.DataFrame({"coef": [1]}), "columns 'coef'"),
        (pd.DataFrame({"estimate": 1}, ["m"]), "same names"),
    ],
)
def test_a_result_that_cannot_be_read_stops_the_study_at_once(result, message):
    with pytest.raises((TypeError, ValueError), match=message):
        js.simulate(NUMPY, {"rival": js.external(lambda frame: result)})


@pytest.mark.parametrize("with_key", [False, True])
def test_a_generator_that_draws_from_numpy_is_refused(with_key):
    shared = np.random.default_rng(0)

    def generate(key, n):
        return {"y": shared.normal(size=n) + jax.random.normal(key, (n,)) if with_key else np.arange(n, dtype=float)}

    with pytest.raises(js.DataError, match=r"jaxsemi\.external"):
        run(design=js.Design(generate, {"mu": 0}, n=9))


def test_a_grid_varies_labels_and_plots_power_and_efficiency():
    cells = {"law": ["normal", "laplace"], "mu": [0, 1]}
    grid = js.simulate_grid(NUMPY, {"t": t_test, "signs": by_signs}, parameters=cells, replicates=12)
    laplace = js.simulate(NUMPY, {"t": t_test}, parameters={"law": "laplace", "mu": 1}, replicates=12)
    assert grid.power().iloc[6][["law", "mu", "rejection"]].tolist() == ["laplace", 1, laplace.power().rejection.item()]
    curves = js.plot.power(grid, ax=Figure().subplots())
    assert curves.get_legend().get_texts()[2].get_text() == "t, law = laplace"
    assert_allclose(curves.lines[2].get_ydata(), grid.power().rejection[[4, 6]])
    points = js.plot.efficiency(grid, "t", ax=Figure().subplots()).lines[0].get_xdata()
    assert_allclose(points, grid.compare("t").relative_efficiency[1::2])
    with pytest.raises(ValueError, match="takes a label like 'normal'"):
        js.simulate(NUMPY, {"t": t_test}, parameters={"law": 3})


@pytest.mark.parametrize("effect", [0.02, 0.3, 1.5])
def test_the_search_for_n_is_as_accurate_as_it_says(effect):
    rng, exact = np.random.default_rng(0), TTestPower().solve_power(effect, None, 0.05, 0.9)

    def simulate(n):
        critical = stats.t.ppf(0.975, n - 1)
        return {"rejection": rng.binomial(1000, stats.nct.sf(critical, n - 1, effect * n**0.5)) / 1000}

    found = [sample_size.search(simulate, range(4, 100_001), 100, 0.9, 0.05, 1000) for _ in range(40)]
    errors = np.array([each.n for each in found]) - np.ceil(exact)
    stated = np.sqrt(np.mean([each.n_mcse**2 for each in found]))
    assert abs(errors.mean()) < 0.5 * stated + 0.5  # sizes are whole numbers
    assert np.sqrt(np.mean(errors**2)) < 1.3 * stated + 0.5


@pytest.mark.slow
def test_sample_size_finds_the_t_tests_and_refuses_what_has_none():
    found = js.sample_size(NUMPY, t_test, "mu", replicates=200)
    assert abs(found.n - 0.5 - TTestPower().solve_power(0.7, None, 0.05, 0.8)) < 3 * found.n_mcse + 0.5
    assert js.export(found, "csv").startswith("n,rejection,rejection_mcse,failed")
    with pytest.raises(ValueError, match="is the null"):
        js.sample_size(NUMPY, t_test, "mu", null=0.7)
    with pytest.raises(js.FitError, match="No sample size up to 11"):
        js.sample_size(NUMPY, t_test, "mu", sizes=range(4, 12), replicates=50)


def test_a_discrete_test_gets_a_size_that_has_the_power():
    def sign_test(n):
        critical = stats.binom.isf(0.025, n, 0.5)
        return {"rejection": stats.binom.sf(critical, n, 0.9)}

    found = sample_size.search(sign_test, range(4, 1000), 100, 0.8, 0.05, 1000)
    assert found.n == min(n for n in range(4, 50) if sign_test(n)["rejection"] >= 0.8)


def test_plain_python_draws_only_from_the_stream_that_it_is_given():
    shared = np.random.default_rng(0)
    for stream in (lambda: shared, lambda: np.random.default_rng(1)):
        design = js.Design(js.external(lambda rng, n, stream=stream: {"y": stream().normal(size=n)}), {"mu": 0}, n=5)
        with pytest.raises(js.DataError, match="randomness from rng"):
            js.simulate(design, {"t": t_test})
    noise = {"noise": js.external(lambda frame, rng: pd.DataFrame({"estimate": [0.7 + rng.normal()]}))}
    first, second = (js.simulate(NUMPY, noise, replicates=20, chunk_size=size) for size in (1, 7))
    assert_same(first, second)
    assert len({*first.replicates.estimate, *draws(20, NUMPY)[:, 0]}) == 40


def test_a_figure_that_is_only_sometimes_missing_is_a_failure():
    def without_se(when):
        return js.external(lambda frame: t_test(frame).assign(**{"se": np.nan} if when(frame.y[0]) else {}))

    study = js.simulate(
        NUMPY, {"always": without_se(lambda y: True), "often": without_se(lambda y: y > 1)}, replicates=30
    )
    summary, y = study.summary(), draws(30, NUMPY)
    assert summary["failed"].tolist() == [0, (y[:, 0] > 1).sum()]
    assert_allclose(summary["bias"], [y.mean() - 0.7, y[y[:, 0] <= 1].mean() - 0.7])
    assert summary["coverage"].isna().tolist() == [True, False]


def test_rows_that_change_their_order_are_not_paired_by_position():
    shuffling = js.external(lambda frame: pd.DataFrame({"estimate": frame.y[:2].sort_values()}).rename(index=str))
    with pytest.raises(ValueError, match="change their order"):
        js.simulate(dataclasses.replace(NUMPY, truth=np.zeros(2)), {"rival": shuffling})


@pytest.mark.slow
def test_a_compiled_estimator_gets_its_columns_sorted_by_name():
    def first_column(data):
        return ESTIMATORS["mean"]({"y": next(iter(data.values()))})

    def generate(key, n, mu):
        return {"z": DESIGN.generate(key, n, 100)["y"], **DESIGN.generate(key, n, mu)}

    assert_same(run(4, dataclasses.replace(DESIGN, generate=generate), estimators={"mean": first_column}), run(4))
