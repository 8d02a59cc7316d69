"""A study's table, and its summaries from arrays."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxsemi.study import tables
from jaxsemi.study.records import Block, Identity
from jaxsemi.study.study import study_of

NAMES = ["F(1)", "F(2)"]
IDENTITY = Identity("made up", 10, 0, {}, dict.fromkeys(NAMES, 0.0), ["a", "b"], [])
RNG = np.random.default_rng(0)
ESTIMATES = np.where(RNG.random((300, 4)) < 0.05, np.nan, RNG.normal(0, 2, (300, 4)))
BLOCK = Block(0, ESTIMATES, RNG.uniform(0.5, 1, (300, 4)), np.zeros((300, 2), int), {"df": RNG.uniform(1, 9, (300, 4))})


def made_up(blocks=(BLOCK,), total=300):
    return study_of(IDENTITY, [NAMES, NAMES], {}, blocks, total)


def relabel_one_row(table):
    table.loc[41, "estimator"] = "c"
    return table


def change_in_place(table):
    table.loc[table.replicate < 100, "estimate"] += 5
    return table


EDITS = {
    "none": lambda table: table,
    "values": change_in_place,
    "one label": relabel_one_row,
    "shuffled": lambda table: table.sample(frac=1, random_state=0),
    "sorted": lambda table: table.sort_values(["parameter", "estimator"]),
    "filtered": lambda table: table[table.estimate.abs() < 3],
    "cut short": lambda table: table[:-3],
    "categories": lambda table: table.astype({"estimator": "category", "parameter": "category"}),
    "objects": lambda table: table.astype({"estimator": object, "parameter": object}),
    "nullable": lambda table: table.astype({"estimate": "Float64"}),
    "pickled": lambda table: pickle.loads(pickle.dumps(table)),
}


@pytest.mark.parametrize("edit", EDITS)
def test_summaries_are_of_the_table_as_it_stands(edit):
    study = made_up()
    study.summary()
    study.replicates = EDITS[edit](study.replicates)
    table = study.replicates.astype({"estimator": str, "parameter": str, "estimate": float})
    summary, power, efficiency = study.summary(0.9), study.power(alpha=0.1), study.compare("a")
    groups = table.groupby(["estimator", "parameter"], sort=False)
    assert list(summary.index) == [key for key, _ in groups]
    for key, rows in groups:
        fits = rows.dropna(subset="estimate")
        covers = fits.estimate.abs() <= stats.t.ppf(0.95, fits.df) * fits.se
        expected = [fits.estimate.mean(), fits.estimate.std(), covers.mean(), len(rows) - len(fits)]
        np.testing.assert_allclose(summary.loc[key][["bias", "emp_sd", "coverage", "failed"]], expected, rtol=1e-12)
        assert power.loc[key].rejection == pytest.approx(1 - covers.mean())
        pairs = fits.merge(groups.get_group(("a", key[1])).dropna(subset="estimate"), on="replicate")
        assert efficiency.loc[key].pairs == len(pairs)
        if len(pairs) > 2:
            ratio = pairs.estimate_y.var() / pairs.estimate_x.var()
            assert efficiency.loc[key].relative_efficiency == pytest.approx(ratio)
    wide = table[table.estimator == "b"].pivot(index="replicate", columns="parameter", values="estimate")
    assert study.integrated_bias().loc["b", "F"].failed == table.replicate.nunique() - len(wide.dropna())
    assert f"{table.replicate.nunique()} replicates" in repr(study)


def test_a_table_as_it_was_made_is_neither_grouped_nor_reshaped(monkeypatch):
    for name in ("groupby", "set_index", "__getitem__"):
        method = getattr(pd.DataFrame, name)

        def on_small_tables(table, *arguments, method=method, name=name, **options):
            picks_a_column = name == "__getitem__" and isinstance(arguments[0], str)
            assert len(table) < 300 or picks_a_column
            return method(table, *arguments, **options)

        monkeypatch.setattr(pd.DataFrame, name, on_small_tables)
    study = made_up()
    results = study.summary(), study.power(), study.compare("a"), study.integrated_bias()
    assert [len(table) for table in results] == [4, 4, 4, 2]


def test_blocks_may_overlap_leave_gaps_and_come_in_any_order(monkeypatch):
    monkeypatch.setattr(tables, "_REPLICATES_PER_PIECE", 50)
    blocks = [BLOCK.part(range(*ends)) for ends in [(200, 300), (20, 30), (0, 90), (80, 120)]]
    table = made_up(blocks, total=250).replicates
    numbers = np.r_[:120, 200:250]
    expected = {
        "replicate": numbers.repeat(4),
        "estimator": np.tile(np.array(["a", "a", "b", "b"], object), 170),
        "parameter": np.tile(np.array(NAMES, object), 340),
        "estimate": ESTIMATES[numbers].ravel(),
    }
    pd.testing.assert_frame_equal(table[list(expected)], pd.DataFrame(expected))
    table.loc[:, "estimate"] = 0.0
    assert BLOCK.estimate.any()


def test_one_replicate_is_summarised():
    study = made_up()
    one = dataclasses.replace(study, replicates=study.replicates[:4])
    np.testing.assert_array_equal(one.summary()["bias"], ESTIMATES[0])
