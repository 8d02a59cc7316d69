"""Operators, vectors, bands and knots in a formula follow R."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

import jaxsemi as js
from tests.frames.formulas.test_formulas import terms

x, y = np.arange(1.0, 41), np.arange(40.0) % 7
DF = pd.DataFrame({"x": x, "y": y})


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("10 * x %/% 10", 10 * (x // 10)),
        ("(10 * x) %/% 10", x),
        ("10 * x // 10", x),
        ("100 / x %% 50", 100 / x),
        ("2 * x%%7 * 3", 6 * (x % 7)),
        ("2 * x %/% 3 %% 4", 2 * ((x // 3) % 4)),
        ("-x %% 7", (-x) % 7),
        ("y - x %% 7", y - x % 7),
        ("2 * x %% -7", 2 * (x % -7)),
        ("2 * x^2 %% 7", 2 * (x**2 % 7)),
        ("3 * x %% 2^2", 3 * (x % 4)),
        ("3 * x %/% 1e+1", 3 * (x // 10)),
        ("-x^2", -(x**2)),
        ("2^-y * 3", 3 * 2**-y),
        ("y^2^0.5", y ** (2**0.5)),
        ("x * y %in% c(1, 2)", x * np.isin(y, [1, 2])),
        ("x + y %in% 1:3", x + np.isin(y, [1, 2, 3])),
        ("y %in% (1:3 * 2)", np.isin(y, [2, 4, 6])),
        ("y %in% -1:2", y < 3),
        ("y %in% c(0, 4:5)", np.isin(y, [0, 4, 5])),
        ("x %% 2 == y %in% 1", x % 2 == (y == 1)),
        ("!y %in% 1:2", ~np.isin(y, [1, 2])),
        ("!x > 9 & y > 2", (x <= 9) & (y > 2)),
        ("x * !y", x * (y == 0)),
        ("x + !y - 1", x + (y == 1)),
        ("x > 30 | x > 9 & y != 2", (x > 30) | ((x > 9) & (y != 2))),
        ("(x > 9) ^ (y > 2)", (x > 9) ^ (y > 2)),
        ("ifelse(!y, 2 * `x` %% 3, np.sqrt(x) %/% 2)", np.where(y == 0, 2 * (x % 3), x**0.5 // 2)),
        ("x * [1, 2, 3][1:][0] + {1: 2}[1]", 2 * x + 2),
        ("x %in% (10 * c(1, 2))", np.isin(x, [10, 20])),
    ],
)
def test_operators_bind_as_in_r(code, expected):
    assert_allclose(terms(f"I({code})", DF).matrix[:, 0], expected)


def test_terms_that_differ_in_their_brackets_stay_apart():
    both = terms("I((y & x) > 0) + I(y & x > 0 + 9) + I((y & x) + 9 * x > 20)", DF)
    assert_allclose(both.matrix.T, [y > 0, (y > 0) & (x > 9), x > 2])
    assert both.names[0] == "I((y & x) > 0)"


@pytest.mark.parametrize(
    ("arguments", "sizes"),
    [
        ("quantile(x), include.lowest=TRUE", [10, 10, 10, 10]),
        ("quantile(x, probs=0:2 / 2), include.lowest=TRUE", [20, 20]),
        ("quantile(x, seq(0, 1, 0.2)), include.lowest=TRUE, right=FALSE", [8, 8, 8, 8, 8]),
        ("c(-Inf, quantile(x, c(0.25, 0.75)), Inf)", [10, 20, 10]),
        ("c(1, 10, 40), right=FALSE, include.lowest=TRUE", [9, 31]),
        ("c(1, 10, 40), labels=c('low', 'high'), right=FALSE, include.lowest=TRUE", [9, 31]),
        ("c(40, 0, 10)", [10, 30]),
        ("seq(0, 40, length.out=3)", [20, 20]),
        ("2", [20, 20]),
    ],
)
def test_bands(arguments, sizes):
    fitted = terms(f"cut(x, {arguments})", DF)
    assert_allclose(fitted.matrix, np.eye(len(sizes)).repeat(sizes, axis=0)[:, 1:])
    assert_allclose(fitted.at({"x": [1, 40]}), fitted.matrix[[0, -1]])


def test_bands_are_numbered_from_one_and_named_by_their_ends():
    bands = "cut(x, c(1, 10, 40), right=FALSE, include.lowest=TRUE"
    assert_allclose(terms(f"{bands}, labels=FALSE)", DF).matrix[:, 0], 1 + (x >= 10))
    assert terms(f"{bands})", DF).names[0].endswith("[T.[10, 40]]")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("cut(x, quantile(x))", "include.lowest=TRUE"),
        ("cut(x, c(0, 10, 10, 40))", "not all different"),
        ("bs(x, knots=c(20, 50))", "must lie between"),
        ("I(x:y)", "single numbers"),
        ("I(x %in% 1:1e12)", "at most 1,000,000 steps"),
        ("x %in% (y + x)", "as a:b:c"),
        ("I(x %% )", "Cannot read"),
    ],
)
def test_what_has_no_meaning_is_refused(formula, message):
    with pytest.raises(js.DataError, match=message):
        terms(formula, DF)


@pytest.mark.parametrize(("more", "ends"), [("", (1, 40)), (", Boundary.knots=c(45, 0)", (0, 45))])
def test_b_splines_sort_their_knots(more, ends):
    knots = np.array([ends[0]] * 4 + [12, 30] + [ends[1]] * 4, float)
    expected = BSpline.design_matrix(x, knots, 3).toarray()[:, 1:]
    assert_allclose(terms(f"bs(x, knots=c(30, 12){more})", DF).matrix, expected, atol=1e-12)


@pytest.mark.parametrize("spline", ["ns(x, knots=c({}))", "cr(x, knots=c({}), constraints='center')"])
def test_other_splines_take_knots_in_any_order(spline):
    assert_allclose(terms(spline.format("30, 12"), DF).matrix, terms(spline.format("12, 30"), DF).matrix)


def test_short_names_for_true_and_false_and_whole_numbers():
    bands = np.column_stack([x >= 20])
    assert_allclose(terms("cut(x, c(0L, 20L, 50L), right=F)", DF).matrix, bands)
    assert_allclose(terms("I((x > 5L) == T)", DF).matrix[:, 0], x > 5)
    assert_allclose(terms("I(x * T)", DF.assign(T=y)).matrix[:, 0], x * y)

    def F(value):
        return value**2

    T = 7
    assert_allclose(terms("cut(x, c(0, 20, 50), right=F)", DF).matrix, bands)
    assert_allclose(terms("I(F(x) + x.map(F) + T)", DF).matrix[:, 0], 2 * F(x) + T)
