"""A formula means what an R user expects, or says why not."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

import jaxsemi as js
from jaxsemi.frames.formulas import read_terms
from jaxsemi.frames.table import Table
from tests.frames.test_bad_input import DF, cox, missing_cause

THRESHOLD = 1.5
UNTIED = DF.assign(time=DF.time + DF.index / 100)


def decades(years):
    return years / 10


def standardised(values):
    return (values - values.mean()) / values.std()


def terms(formula, df=DF):
    return read_terms(Table(df, []), formula, baseline=True)


@pytest.mark.parametrize(
    ("formula", "first", "second"),
    [
        ("site", DF.site == "north", DF.site == "west"),
        ("C(site) - 1", DF.site == "north", DF.site == "west"),
        ("C(site, contr.treatment('west'))", DF.site == "east", DF.site == "north"),
        ("C(arm) + np.log(age)", DF.arm, np.log(DF.age)),
        ("C(age > 60) + arm", DF.age > 60, DF.arm),
        ("age + I(age ** 2)", DF.age, DF.age**2),
        ("age + age:arm", DF.age, DF.age * DF.arm),
        ("abs(age - 60) + I(site == 'east')", abs(DF.age - 60), DF.site == "east"),
        ("`age (years)` + C(`trial arm`)", DF.age, DF.arm),
        ("log(`age (years)`) + `trial arm`", np.log(DF.age), DF.arm),
        ("center(`age (years)`) + Q('trial arm')", DF.age, DF.arm),
        ("sqrt(age) + factor(arm)", DF.age**0.5, DF.arm),
        ("I(2 * age^2 + 1) + as.factor(arm)", 2 * DF.age**2 + 1, DF.arm),
        ("relevel(site, ref='west')", DF.site == "east", DF.site == "north"),
        ("factor(site, levels=c('west', 'south', 'north', 'east'))", DF.site == "north", DF.site == "east"),
        ("cut(age, c(0, 50, 70, Inf))", DF.age.between(50, 70), DF.age > 70),
        ("I((age > 60) + (arm == 1)) + log(w, 2)", 1 * (DF.age > 60) + DF.arm, np.log2(DF.w)),
        ("ifelse(age > 60, w, 0) + pmin(age, 70)", DF.w * (DF.age > 60), DF.age.clip(upper=70)),
        ("I(`trial arm` + trial_arm) + age", DF.arm + DF.w, DF.age),
        ("I(trial_arm - `trial arm`) + age", DF.w - DF.arm, DF.age),
        ("I(age > 60 & !arm | w > 1.9) + I(~(arm))", (DF.age > 60) & (DF.arm == 0) | (DF.w > 1.9), 1 - DF.arm),
        ("I(site %in% c('east', 'west')) + I(age %/% 10 %% 2)", DF.site != "north", DF.age // 10 % 2),
        ("w + age %in% arm", DF.w, DF.age * DF.arm),
        ("relevel(factor(arm), ref='1') + age", 1 - DF.arm, DF.age),
        ("decades(age) + I(w > THRESHOLD)", DF.age / 10, DF.w > 1.5),
        ("log(scale) + ph.ecog", np.log(DF.w), DF.arm),
    ],
)
def test_formulas_equal_columns_built_directly(formula, first, second):
    df = DF.assign(**{"age (years)": DF.age, "trial arm": DF.arm, "scale": DF.w, "ph.ecog": DF.arm}, trial_arm=DF.w)
    direct = cox(DF.assign(first=first, second=second), "first + second")
    assert_allclose(cox(df, formula).to_frame(), direct.to_frame(), rtol=1e-8)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age + age**2", r"I\(age\*\*2\)"),
        ("arm + log(age)^3", r"I\(log\(age\)\*\*3\)"),
        ("age + age:age", r"I\(age\*\*2\)"),
        ("age:5", "cannot have 5 beside ':'"),
        ("age - 50", "cannot have 50 beside '-'"),
        ("age / 10", "cannot have 10 beside '/'"),
        ("C(site, levels=['east', 'west'])", "leaves out the levels 'north'"),
        ("cut(age, c(50, 60, 80))", "has no level in rows"),
        ("arm + arm:time", "'time' is part of the outcome"),
        ("arm + log(time + 1)", "'time' is part of the outcome"),
        ("age + event", "'event' is part of the outcome"),
        ("age + (1 | site)", "argument cluster="),
        (".", "Name each column"),
        ("age +", "Cannot read the formula"),
        ("I(age +)", "Cannot read the formula"),
        ("I(log(age - 60) > 0)", "condition is undefined"),
        ("relevel(arm, 1)", "put the label in quotes"),
        ("age - offset(w)", "can only be added"),
        ("log(site)", "'site' holds labels"),
        ("I(age.mean())", "one value for each row"),
        ("THRESHOLD + age", "no column 'THRESHOLD'"),
        ("relevel(site, 'south')", "not among the provided levels"),
        ("ns(arm, 4)", "try a lower df"),
        ("arm:offset(w)", "cannot be in an interaction"),
    ],
)
@pytest.mark.parametrize("model", [cox, missing_cause])
def test_what_would_mislead_is_refused(model, formula, message):
    with pytest.raises(js.DataError, match=message):
        model(DF, formula)


def test_natural_splines_have_the_basis_of_r():
    """R 4.2: ns(x, df = 3) and its predict(); ns(x, knots = c(5, 12), Boundary.knots = c(2, 22))."""
    df = pd.DataFrame({"x": [1, 2, 4, 7, 11, 16, 22, 29]})
    by_df = [[-0.0506001696853, 0.135165869430, -0.0838960568876], [0.1961554090246, 0.546986389195, -0.314570369648]]
    beyond = [[0.206921066973, -0.545519176564, 0.338598109592], [-1.058514774495, 0.540629860031, 1.517884914463]]
    by_knots = [[0.0672497000763, -0.181574190206, 0.11432449013], [-0.9785330948122, 0.542039355993, 1.436493738819]]
    assert_allclose(terms("ns(x, df=3)", df).matrix[[1, 4]], by_df, rtol=1e-9)
    assert_allclose(terms("ns(x, df=3)", df).at({"x": [-3, 40]}), beyond, rtol=1e-9)
    assert_allclose(terms("ns(x, knots=c(5, 12), Boundary.knots=c(2, 22))", df).matrix[[0, 7]], by_knots, rtol=1e-9)


@pytest.mark.parametrize(
    "formula",
    [
        "I(age - age.mean())",
        "I((age - np.mean(age)) / sd(age))",
        "I(age > median(age)) * arm",
        "C(age > age.quantile(0.9))",
        "cut(age, quantile(age, [0, 0.5, 1]) + [-1, 0, 1])",
        "cut(age, 2) + bs(w, degree=1, knots=1.5)",
        "scale(age) + poly(w, 2) + ns(age, 2):arm",
        "C(np.floor(age / 20)) + site",
    ],
)
def test_fitted_rows_keep_their_terms_as_new_rows(formula):
    fitted = terms(formula)
    assert_allclose(fitted.at(DF[:2]), fitted.matrix[:2], atol=1e-12)


@pytest.mark.parametrize("formula", ["standardised(age)", "age.rank()", "pd.qcut(age, 3)", "age.cumsum()"])
def test_a_term_that_depends_on_other_rows_is_refused_for_new_ones(formula):
    with pytest.raises(js.DataError, match="depends on other rows"):
        terms(formula).at({"age": [41, 42, 43]})


def test_a_band_that_the_fit_never_saw_is_refused():
    with pytest.raises(js.DataError, match=r"did not see: 4\.0"):
        terms("C(np.floor(age / 20))").at({"age": [45, 95]})


def test_the_callers_names_keep_their_fitted_meaning_and_pickle():
    knots, bend = [50.0, 60.0], lambda x: np.abs(x - 1.5)  # noqa: F841
    fitted = terms("ns(age, knots=knots) + I(age > knots[0]) + bend(w)")
    knots[0] = 99
    assert_allclose(pickle.loads(pickle.dumps(fitted)).at(DF[:5]), fitted.matrix[:5], atol=1e-12)


@pytest.mark.parametrize("formula", ["treatment:site", "arm:site", "treatment:C(number)", "site/treatment"])
def test_an_effect_within_each_stratum(formula):
    df = UNTIED.assign(treatment=np.where(DF.arm, "treated", "control"), number=pd.factorize(DF.site, sort=True)[0])
    expected = [PHReg(rows.time, rows[["arm"]], rows.event).fit().params[0] for _, rows in df.groupby("site")]
    assert_allclose(cox(df, formula, strata="site").params, expected, rtol=1e-6)


def test_crossing_a_term_with_the_strata_gives_differences_of_those_effects():
    within, crossed = (cox(UNTIED, formula, strata="site").params.to_numpy() for formula in ("arm:site", "arm*site"))
    assert_allclose(crossed, within - [0, within[0], within[0]], rtol=1e-8)


@pytest.mark.parametrize("model", [cox, missing_cause])
@pytest.mark.slow
def test_an_offset_agrees_with_statsmodels(model):
    peer = PHReg(UNTIED.time, UNTIED[["age"]], UNTIED.event, offset=np.log(UNTIED.w.to_numpy()) + UNTIED.arm).fit()
    assert_allclose(model(UNTIED, "age + offset(log(w)) + offset(arm)").params, peer.params, rtol=1e-6)


@pytest.mark.slow
def test_rows_split_at_every_event_may_use_their_exit_time():
    early = DF[:40].assign(time=np.tile([1, 2, 2, 2], 10), event=np.tile([1, 1, 0, 0, 0], 8))
    first = early.assign(entry=0, time=1, event=early.event * (early.time == 1))
    split = pd.concat([first, early[early.time == 2].assign(entry=1)])
    by_exit, by_entry = (cox(split, f"w + w:I({name})", entry="entry").params for name in ("time - 1", "entry"))
    assert_allclose(by_exit, by_entry)


@pytest.mark.parametrize(("levels", "rows"), [(5000, 10_000), (1001, 20_000), (300, 900)])
def test_a_column_of_ids_is_refused_before_any_matrix_is_built(levels, rows):
    df = pd.DataFrame({"time": np.arange(rows), "event": 1, "patient": [f"P{row % levels}" for row in range(rows)]})
    with pytest.raises(js.DataError, match=f"'patient' has {levels:,} levels"):
        cox(df, "patient")


def test_hundreds_of_centres_are_a_factor():
    assert len(terms("centre", pd.DataFrame({"centre": [f"C{row % 400}" for row in range(2000)]})).names) == 399


@pytest.mark.parametrize(
    "cells",
    [
        ["1,5", "2,25", "3"],
        ["1,500", "12,000", "950"],
        [".", ".", ".", "1.5", "2"],
        ["NA", "NA", "n/a", "1", "2"],
        ["not done"] * 6 + ["1.2", "3.4", "0.8"],
        ["1 500", "2 000"],
        [f"{weight} kg" for weight in range(60, 80)],
        [f"${price},000" for price in range(20, 40)],
    ],
)
def test_numbers_as_text_are_no_factor_unless_declared(cells):
    df = pd.DataFrame({"dose": np.resize(cells, 60)})
    with pytest.raises(js.DataError, match=r"'dose'.*write C\(dose\)"):
        terms("dose", df)
    assert len(terms("C(dose)", df).names) == len(set(cells)) - 1


@pytest.mark.parametrize(
    "cells", [["<50", "50-60", ">60"], ["5 mg", "10 mg", "placebo"], ["T1", "T2", "3a"], ["0", "1-2", "3+"]]
)
def test_labels_with_digits_are_a_factor(cells):
    assert len(terms("group", pd.DataFrame({"group": cells * 5})).names) == 2


@pytest.mark.parametrize("model", [cox, missing_cause])
@pytest.mark.parametrize(
    ("label", "formula", "withheld"),
    [("z", "g", ["g[T.z]"]), ("a", "g", ["g[T.m]", "g[T.n]"]), ("z", "I(g == 'z') + age", ["I(g == 'z')"])],
)
def test_a_level_with_one_subject_gets_no_standard_error(model, label, formula, withheld):
    df = UNTIED.assign(g=np.where(DF.arm, "m", "n"))
    df.loc[df[df.event == 1].time.sort_values().index[12], "g"] = label
    with pytest.warns(js.FitWarning, match="rests on a single row"):
        fit = model(df, formula)
    table = fit.to_frame()
    assert list(table.index[table.pvalue.isna()]) == withheld
    assert table.estimate.notna().all()
    assert list(fit.transform(lambda theta: 2 * theta).se.isna()) == list(table.se.isna())


def test_one_subject_on_several_rows_is_still_one_subject():
    df = UNTIED.assign(id=DF.index // 3)
    with pytest.warns(js.FitWarning, match="rests on a single cluster"):
        assert list(cox(df, "I(id == 4) + age", cluster="id").se.isna()) == [True, False]
    assert cox(df, "I(id == 4) + age").se.notna().all()


@pytest.mark.slow
def test_the_other_families_withhold_such_a_term_too():
    df = js.sample("instrument/normal", 200).assign(lone=np.arange(200) == 3)
    roles = {"y": "y", "mismeasured": "w", "first_stage": "s + lone", "link": "identity"}
    with pytest.warns(js.FitWarning, match="'lone': the estimate rests on a single row"):
        assert list(js.instrumental(df, "w + lone", **roles).se.isna()) == [False, False, True]
    with pytest.raises(js.DataError, match="'y' is part of the outcome"):
        js.instrumental(df, "w + y", **roles)
    rng = np.random.default_rng(0)
    animals = {"w": rng.normal(size=60), "captures": np.append(2, rng.integers(1, 4, 59)), "lone": np.arange(60) == 0}
    roles = {"captures": "captures", "measurement": "w", "occasions": 5, "method": "naive"}
    with pytest.warns(js.FitWarning, match="'lone': the estimate rests on a single row"):
        assert np.isnan(js.capture_recapture(animals, covariates="lone", **roles).se["lone"])


def test_the_callers_function_gets_the_frames_own_index():
    ordered = DF.sort_values("time")

    def per_weight(values):
        return values / ordered.w

    assert_allclose(terms("per_weight(age)", ordered).matrix[:, 0], ordered.age / ordered.w)
    assert_allclose(terms("per_weight(age)", ordered[5:]).matrix[:, 0], (ordered.age / ordered.w)[5:])


@pytest.mark.parametrize("formula", ["I(age > median(age))", "scale(age)", "ns(age, 3)"])
def test_summaries_count_each_row_by_its_frequency(formula):
    copies = np.where(DF.age > 62, 4, 1)
    weighted = read_terms(Table(DF, [], freq_weights=copies), formula, baseline=True).matrix
    assert_allclose(weighted.repeat(copies, axis=0), terms(formula, DF.loc[DF.index.repeat(copies)]).matrix)


def test_a_dot_among_labels_is_pointed_out():
    with pytest.warns(js.FitWarning, match=r"'site' has the level '\.'"):
        terms("site", DF.replace({"east": "."}))


def test_a_subject_in_no_risk_set_is_no_company_and_two_subjects_are_warned_of():
    df, (first, second) = UNTIED.copy(), UNTIED[UNTIED.event == 1].time.sort_values().index[[12, 14]]
    df.loc[0, ["time", "event"]] = 0.1, 0
    with pytest.warns(js.FitWarning, match="rests on a single row"):
        assert np.isnan(cox(df.assign(rare=df.index.isin([0, first])), "age + rare").se["rare"])
    with pytest.warns(js.FitWarning, match="'rare' rests on about two rows"):
        cox(df.assign(rare=df.index.isin([first, second])), "age + rare")
