"""Awkward labels, users' own classes, and files that are damaged, foreign or newer."""

import dataclasses
import datetime
import decimal
import json
import pickle
import uuid
import zipfile

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsemi as js
from jaxsemi.results import fit as fit_module
from jaxsemi.results import scales
from tests import example_fits

ROWS = 40
DAYS = pd.date_range("2024-03-10", periods=ROWS)
INDEXES = {
    "steps": pd.RangeIndex(100, 100 - 2 * ROWS, -2, name="back"),
    "long integers": pd.Index(2**63 + np.arange(ROWS, dtype=np.uint64)),
    "text": pd.Index([f'é"\\\n{k}' for k in range(ROWS)], name=("a", 1)),
    "repeated": pd.Index([1.5, np.nan] * (ROWS // 2)),
    "nullable": pd.Index([*range(ROWS - 1), None], dtype="Int64"),
    "dates": DAYS,
    "zoned": DAYS.tz_localize("Europe/London"),
    "offset": DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=5, minutes=30))),
    "periods": DAYS.to_period("D"),
    "durations": DAYS - DAYS[0],
    "intervals": pd.interval_range(0, ROWS),
    "categories": pd.CategoricalIndex(pd.cut(np.arange(ROWS), 4), name="band"),
    "levels": pd.MultiIndex.from_product([["a", None], DAYS[: ROWS // 2]], names=["site", None]),
    "mixed": pd.Index(
        [
            *[(1, "a"), b"\xff", None, pd.NA, pd.NaT, True, np.inf, np.float32(0.1), np.str_("x"), 10**30],
            *[decimal.Decimal("1.10"), uuid.UUID(int=7), datetime.date(2020, 2, 29), datetime.time(9, 30)],
            *[datetime.datetime(1500, 1, 1), datetime.timedelta(days=-1, microseconds=3)],
            *range(2, ROWS - 14),
        ],
        dtype=object,
        tupleize_cols=False,
    ),
}


def mean_fit(index=None, **options):
    df = pd.DataFrame({"y": np.random.default_rng(0).normal(size=ROWS)}, index)
    return js.m_estimate(lambda theta, row: row["y"] - theta, df, 0.0, **options)


def reloaded(fit, folder):
    fit.save(folder / "a.fit")
    return js.load_fit(folder / "a.fit")


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["fit.json"] = json.dumps(change(json.loads(members["fit.json"])))
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_row_labels_keep_their_values_and_types(index, tmp_path):
    fit = mean_fit(index)
    pd.testing.assert_frame_equal(reloaded(fit, tmp_path).influence, fit.influence, check_exact=True, check_freq=False)


def test_what_a_user_added_comes_back(tmp_path):
    fit = mean_fit().transform(jnp.exp)
    table = pd.DataFrame({"a": [1, 2], "b": ["x", None], 3: pd.Categorical(["u", "v"])}, ["p", "q"])
    fit.diagnostics |= {"table": table, ("key", 1): [np.nan, {"deep": np.arange(3)}], "jax": jnp.ones(2)}
    fit.notes.append("<b>mine</b>")
    fit.scales[fit.params.index[0]] = scales.log
    loaded = reloaded(fit, tmp_path)
    pd.testing.assert_frame_equal(loaded.diagnostics["table"], table)
    np.testing.assert_equal(loaded.diagnostics["key", 1], [np.nan, {"deep": np.arange(3)}])
    assert loaded.diagnostics["jax"].tolist() == [1, 1]
    assert loaded.summary() == fit.summary()


@pytest.mark.parametrize(("field", "value"), [("diagnostics", {"mine": object()}), ("scales", {"theta": lambda: 0})])
def test_what_cannot_be_saved_is_named_and_the_earlier_file_stays(field, value, tmp_path):
    fit = mean_fit()
    fit.save(tmp_path / "a.fit")
    before = (tmp_path / "a.fit").read_bytes()
    setattr(fit, field, value)
    with pytest.raises(TypeError, match=r"cannot be saved.*(type object|the function <lambda>)"):
        fit.save(tmp_path / "a.fit")
    assert (tmp_path / "a.fit").read_bytes() == before


def test_a_write_that_fails_leaves_the_earlier_file_and_no_other(tmp_path, monkeypatch):
    fit = mean_fit()
    fit.save(tmp_path / "a.fit")

    def full(*arguments, **options):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(OSError, match=r"Cannot write .*a\.fit.*No space left"):
        fit.transform(jnp.exp).save(tmp_path / "a.fit")
    assert [path.name for path in tmp_path.iterdir()] == ["a.fit"]
    assert js.load_fit(tmp_path / "a.fit").summary() == fit.summary()


def test_any_damaged_byte_is_refused_or_harmless(tmp_path):
    fit = mean_fit()
    path = tmp_path / "a.fit"
    fit.save(path)
    content = path.read_bytes()
    flipped = [content[:k] + bytes([content[k] ^ 0x21]) + content[k + 1 :] for k in range(0, len(content), 7)]
    truncated = [content[:k] for k in range(0, len(content), 97)]
    messages = []
    for damaged in flipped + truncated:
        path.write_bytes(damaged)
        try:
            loaded = js.load_fit(path)
        except js.DataError as error:
            messages.append(str(error))
        else:
            assert loaded.influence.equals(fit.influence)
            assert loaded.summary() == fit.summary()
    assert len(messages) > len(flipped) / 2
    assert all("a.fit" in message for message in messages)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header: header | {"format": 2, "document": None}, "format 2 by a newer jaxsemi"),
        (lambda header: header | {"signature": "other"}, "not a saved fit"),
        (lambda header: header | {"arrays": 1}, "is damaged"),
        (lambda header: header | {"document": {"shared": [], "value": [1]}}, "it holds a list"),
        (lambda header: header | {"document": {"shared": [], "value": {"os.system": {}}}}, "is damaged"),
    ],
)
def test_a_newer_or_foreign_document_is_named(change, message, tmp_path):
    mean_fit().save(tmp_path / "a.fit")
    rewritten(tmp_path / "a.fit", change)
    with pytest.raises(js.DataError, match=rf"a\.fit.*{message}"):
        js.load_fit(tmp_path / "a.fit")


def test_other_things_are_told_from_saved_fits(tmp_path):
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(mean_fit()))
    with pytest.raises(js.DataError, match=r"a\.pkl.*looks like a pickle"):
        js.load_fit(tmp_path / "a.pkl")
    with pytest.raises(js.DataError, match="load_study"):
        js.load_fit(tmp_path)
    with pytest.raises(FileNotFoundError, match="absent"):
        js.load_fit(tmp_path / "absent")


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class OwnFit(js.Fit):
    dose: float
    link: object
    doses: np.ndarray = js.extend.left_out_when_saved()

    def again(self):
        return dataclasses.replace(self.problem, outputs=1).solve()


def own_fit():
    problem = mean_fit().problem
    return problem.fit("Mine", ["mean"], problem.solve(), OwnFit, dose=2.5, link=lambda x: x, doses=np.ones(ROWS))


def test_a_users_class_keeps_the_fields_that_a_file_can_hold(tmp_path):
    loaded = reloaded(own_fit(), tmp_path)
    assert type(loaded) is OwnFit
    assert loaded.dose == 2.5
    for needs_more in (lambda: loaded.link(1), lambda: np.mean(loaded.doses), loaded.again):
        with pytest.raises(js.FitError, match="a saved fit does not hold"):
            needs_more()


def test_a_class_that_is_not_defined_opens_as_its_base(tmp_path):
    fit = own_fit()
    fit.save(tmp_path / "a.fit")
    rewritten(tmp_path / "a.fit", lambda header: json.loads(json.dumps(header).replace("OwnFit", "GoneFit")))
    with pytest.warns(js.FitWarning, match="GoneFit is not defined here"):
        loaded = js.load_fit(tmp_path / "a.fit")
    assert type(loaded) is js.Fit
    assert loaded.summary() == fit.summary()


@pytest.mark.slow
def test_a_curve_past_the_limit_saves_its_table(tmp_path, monkeypatch):
    curve = example_fits.kaplan_meier()
    monkeypatch.setattr(fit_module, "MOST_JOINT_ENTRIES", 100)
    with pytest.warns(js.FitWarning, match="holds only the table"):
        loaded = reloaded(curve, tmp_path)
    pd.testing.assert_frame_equal(loaded.bands(), curve.bands())
    with pytest.raises(js.FitError, match="holds only the table"):
        loaded.wald_test()


def test_a_nuisance_fit_that_is_found_on_demand_is_saved_or_its_failure_is(tmp_path):
    def fails():
        raise js.FitError("No root.")

    fit = mean_fit()
    fit.nuisance |= {"later": mean_fit, "failing": fails}
    loaded = reloaded(fit, tmp_path)
    assert loaded.nuisance["later"].params.equals(fit.params)
    with pytest.raises(js.FitError, match="No root"):
        loaded.nuisance["failing"]


def test_the_file_has_no_trace_of_a_discrete_column_and_its_fit_still_joins(tmp_path):
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"hiv": rng.integers(2, size=200), "age": rng.integers(40, 80, 200), "y": rng.normal(size=200)})
    fit = js.m_estimate(lambda theta, row: row["y"] - theta, df, 0.0)
    loaded = reloaded(fit, tmp_path)
    assert set(fit.problem.sample.fingerprint) == {"y", "hiv", "age"}
    assert list(loaded.problem.sample.fingerprint) == ["y"]
    np.testing.assert_allclose(js.joint({"a": fit, "b": loaded}).cov, fit.cov.iloc[0, 0])


def test_saving_over_a_file_keeps_its_permissions_and_its_links(tmp_path):
    private = tmp_path / "private.fit"
    private.touch(0o600)
    (tmp_path / "link.fit").symlink_to(private)
    mean_fit().save(tmp_path / "link.fit")
    assert private.stat().st_mode & 0o777 == 0o600
    assert js.load_fit(private).params.equals(mean_fit().params)


def test_a_folder_is_no_place_for_a_fit(tmp_path):
    for path in (tmp_path, f"{tmp_path}/new/"):
        with pytest.raises(ValueError, match="Name a file"):
            mean_fit().save(path)


def test_a_bootstrap_is_saved_with_its_draws(tmp_path):
    draws = mean_fit().bootstrap(20)
    loaded = reloaded(draws, tmp_path)
    pd.testing.assert_frame_equal(loaded.estimates, draws.estimates)
    assert repr(loaded) == repr(draws)
