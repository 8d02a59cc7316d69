"""A grid's cells get the values that were listed, and an impossible grid is refused at once."""

import numpy as np
import pandas as pd
import pytest

import jaxsemi as js
from tests.study.small_study import DESIGN, ESTIMATORS, t_test


def recording(seen, own):
    @js.external
    def generate(rng, n, value):
        seen.add(repr(value))
        return pd.DataFrame({"y": rng.normal(size=n)})

    return js.Design(generate, {"mu": 0}, n=5, parameters={"value": own})


def grid(design, values, **options):
    return js.simulate_grid(design, {"t": t_test}, parameters={"value": values}, replicates=2, **options)


@pytest.mark.parametrize("values", [[True, 2, 2.5], (2**60 + 1, 0.5), range(2)])
def test_each_value_keeps_its_type(values):
    seen = set()
    assert len(grid(recording(seen, 1), values).cells) == len(values)
    assert seen == set(map(repr, values))


@pytest.mark.parametrize(("own", "message"), [("unit", "takes a label like 'unit', not 10"), (1, "not 'unit'")])
def test_a_number_does_not_become_a_label(own, message):
    with pytest.raises(ValueError, match=message):
        grid(recording(set(), own), ["unit", 10])


def test_a_cell_stored_as_a_real_number_resumes_as_a_whole_one(tmp_path):
    design = recording(set(), 1)
    grid(design, [0.0, 0.5], checkpoint=tmp_path)
    grid(design, [0, 0.5], checkpoint=tmp_path)
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": range(2, 30_002), "parameters": {"mu": np.arange(30_000)}}, "900,000,000 cells"),
        ({"parameters": {"mu": range(10**20)}}, "limit is 100,000"),
        ({"parameters": {"mu": range(1000)}, "replicates": 10**6}, "1,000,000,000 estimates"),
    ],
)
def test_a_grid_past_the_limits_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        js.simulate_grid(DESIGN, ESTIMATORS, **options)
