import numpy as np
import pytest
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxsemi as js
from tests.study.small_study import DESIGN, t_test


@pytest.fixture(scope="module")
def grid():
    return js.simulate_grid(DESIGN, {"t": t_test, "again": t_test}, parameters={"mu": [0, 5]}, replicates=40)


def test_a_zip_plot_judges_each_cell_by_its_own_truth(grid):
    ax = js.plot.zip_plot(grid, level=0.8, ax=Figure().subplots())
    covering = [np.array(lines.get_segments()) for lines in ax.collections[::2]]
    assert_allclose([len(each) / 40 for each in covering], grid.summary(0.8).query("estimator == 't'")["coverage"])
    for segments, truth, middle in zip(covering, [0, 5], ax.get_yticks(), strict=True):
        assert ((segments[:, 0, 0] <= truth) & (truth <= segments[:, 1, 0])).all()
        assert (np.abs(segments[..., 1] - middle) <= 50).all()
    assert [label.get_text() for label in ax.get_yticklabels()] == ["mu = 0.0", "mu = 5.0"]


@pytest.mark.parametrize("name", ["bias", "coverage", "zip_plot", "power", "efficiency"])
def test_every_plot_of_a_study_takes_a_grid(grid, name):
    reference = ["t"] if name == "efficiency" else []
    for result in (grid, grid.studies[0]):
        assert getattr(js.plot, name)(result, *reference, ax=Figure().subplots()).has_data()


def test_an_estimator_keeps_its_colour_in_every_plot(grid):
    def colours(plot, *arguments):
        ax = plot(grid, *arguments, ax=Figure().subplots())
        return [line.get_color() for line in ax.lines if line.get_marker() != "None"]

    first, second = colours(js.plot.bias)
    assert first != second
    assert colours(js.plot.coverage) == colours(js.plot.power) == [first, second]
    assert colours(js.plot.efficiency, "t") == [second]
    covering = js.plot.zip_plot(grid, "again", ax=Figure().subplots()).collections[0]
    assert tuple(covering.get_color()[0]) == to_rgba(second)
