import io

import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js

matplotlib.use("agg")


@pytest.fixture
def ax():
    from matplotlib.figure import Figure

    axes = Figure().subplots()
    yield axes
    axes.figure.savefig(io.BytesIO())  # an unescaped label fails only when it is drawn


def segments(collection):
    return np.array(collection.get_segments())[:, :, 0]


def labels(ax):
    return [label.get_text() for label in ax.get_legend().get_texts()]


@pytest.mark.slow
def test_coefficients_influence_and_the_sensitivity_path(ax):
    frame = js.sample("instrument/normal", 300)
    fit = js.instrumental(frame, "w + z", y="y", mismeasured="w", first_stage="s", link="probit", error_sd=0.77)
    assert js.plot.coefficients({r"$\oops$": fit, "again": fit}, ["z", "w"], ax=ax) is ax
    assert_allclose(segments(ax.collections[1]), fit.conf_int().loc[["z", "w"]])
    assert labels(ax) == [r"\$\oops\$", "again"]
    drawn = js.plot.influence(fit, "w")
    assert_allclose(drawn.lines[0].get_ydata() * fit.se["w"], fit.influence["w"])
    assert drawn.texts[0].get_text() == str(fit.influence["w"].abs().idxmax())
    path = js.plot.sensitivity(fit, "w").lines[0]
    assert_allclose(path.get_ydata()[0], fit.sensitivity().loc[0.0, "w"].estimate)


@pytest.mark.slow
def test_curves_and_their_bands(ax):
    fit = js.mixture(js.sample("mixture/ph20"), time="time", event="event", q=["q1", "q2"], times=[3, 1, 2])
    js.plot.curves(fit, simultaneous=True, ax=ax)
    assert labels(ax) == ["q1", "q2"]
    assert_allclose(ax.lines[1].get_ydata(), fit.cdf.q2.sort_index())
    assert_allclose(ax.collections[0].get_paths()[0].vertices[:, 1].max(), fit.bands(simultaneous=True).upper[3, "q1"])


def test_a_whole_survival_curve_runs_from_one_to_the_end_of_follow_up(ax):
    fit = js.kaplan_meier({"t": [1, 2, 3, 9], "d": [1, 0, 1, 0]}, time="t", event="d")
    assert_allclose(js.plot.curves(fit, ax=ax).lines[0].get_xydata(), [[0, 1], [1, 0.75], [3, 0.375], [9, 0.375]])


@pytest.mark.slow
def test_mean_curves_and_replicate_differences(ax):
    frame = js.sample("measurement-error/quad-skew")
    fit = js.measurement_error(frame, lambda x, z, b: b[0] + b[1] * x, [0, 0], y="y", w="w", method="naive")
    js.plot.mean_curves(fit, [0, 2], ax=ax)
    assert_allclose(ax.lines[0].get_ydata(), np.polyval(np.polyfit(frame.w, frame.y, 1), [0, 2]))
    assert_allclose(fit.mean_curve([0, 2]).se[0], fit.se.iloc[0])
    drawn = js.plot.replicate_qq({"a": [1, 5, 3, None], "b": [0, 1, 1, 1]}, "a", "b")
    assert_allclose(drawn.lines[0].get_xydata(), [[-0.967422, 1], [0, 2], [0.967422, 4]], atol=1e-6)


@pytest.mark.slow
def test_study_plots(ax):
    grid = js.simulate_grid("mixture/ph20", "km", replicates=100)
    study = grid.studies[0]
    summary = study.summary().loc["km"]
    assert_allclose(np.ptp(segments(js.plot.bias(grid).collections[0]), axis=1), 2 * 1.959964 * summary.bias_mcse)
    assert_allclose(js.plot.coverage(study, "F2").lines[0].get_xdata(), summary.coverage["F2"])
    covering, missing = js.plot.zip_plot(study, "km", "F2", ax=ax).collections
    assert len(covering.get_segments()) == 100 - len(missing.get_segments()) == round(100 * summary.coverage["F2"])


@pytest.mark.parametrize("keyword", ["data", "df"])
def test_the_frame_of_replicates_has_two_names(ax, keyword):
    js.plot.replicate_qq(**{keyword: {"a": [1, 5, 3], "b": [0, 1, 1]}}, first="a", second="b", ax=ax)
    assert_allclose(ax.lines[0].get_ydata(), [1, 2, 4])
