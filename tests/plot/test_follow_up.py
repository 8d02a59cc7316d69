import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxsemi as js
from tests.models.survival.test_curves_by_group import DF, aj, km

pytestmark = pytest.mark.filterwarnings("ignore::jaxsemi.SmallSampleWarning")


@pytest.fixture
def ax():
    axes = Figure(layout="constrained").subplots()
    yield axes
    axes.figure.savefig(io.BytesIO())  # an unescaped label fails only when it is drawn


def test_curves_run_over_their_own_follow_up_with_marks_and_counts(ax):
    df = {"t": [1, 2, 3, 9, 2, 4], "d": [1, 0, 1, 0, 0, 0], "arm": [*"aaaa", "$b^$", "$b^$"]}
    js.plot.survival(js.kaplan_meier(df, time="t", event="d", by="arm", times=[1]), at_risk=[0, 3, 6], ax=ax)
    b, _, a, marks = (line.get_xydata() for line in ax.lines)
    assert_allclose(a, [[0, 1], [1, 0.75], [2, 0.75], [3, 0.375], [9, 0.375]])
    assert_allclose(marks, [[2, 0.75], [9, 0.375]])
    assert_allclose(b, [[0, 1], [2, 1], [4, 1]])
    assert [text.get_text() for text in ax.texts] == ["Number at risk", *"210", r"\$b^\$", *"421", "a"]


def test_long_labels_stay_inside_the_figure_and_apart(ax):
    names = {arm: f"Arm {arm} of the veterans' cooperative urological research group" for arm in "abc"}
    js.plot.survival(km(DF.assign(arm=DF.arm.map(names))), ax=ax).figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in [*ax.texts, ax.xaxis.label]]
    assert min(min(box.x0, box.y0) for box in boxes) >= 0
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_a_model_is_laid_over_the_incidence(ax):
    model = aj(DF[DF.arm == "b"])
    js.plot.incidence(aj(by="arm"), 2, model={"b": model}, ax=ax)
    assert len(ax.lines) == 5
    assert ax.lines[1].get_ydata()[-1] >= model.incidence[2].max()
    assert_allclose(ax.lines[4].get_xydata(), np.column_stack([model.incidence.index, model.incidence[2]]))
    assert ax.lines[4].get_color() == ax.lines[1].get_color()


def test_the_wrong_fit_or_cause_is_named():
    with pytest.raises(TypeError, match="result of kaplan_meier"):
        js.plot.survival(aj())
    with pytest.raises(ValueError, match="cause must be one of 1, 2"):
        js.plot.incidence(aj(), 3)
