import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js

P = 0.3
PRIOR = np.array([(1 - P) ** 2, 2 * P * (1 - P), P**2])
CHILD = np.array([[np.convolve([1 - a, a], [1 - b, b]) for b in (0, 0.5, 1)] for a in (0, 0.5, 1)])
DOWN = np.einsum("b,abc->ac", PRIOR, CHILD)
SIBLINGS = np.einsum("a,b,abc,abd->cd", PRIOR, PRIOR, CHILD, CHILD)
PEDIGREES = {  # P(proband, relative), by Mendel's law
    "self": np.diag(PRIOR),
    "child": PRIOR[:, None] * DOWN,
    "Mother": (PRIOR[:, None] * DOWN).T,
    "sibling": SIBLINGS,
    "niece": SIBLINGS @ DOWN,
    "half sibling": DOWN.T @ np.diag(PRIOR) @ DOWN,
    "cousin": DOWN.T @ SIBLINGS @ DOWN,
    "spouse": np.outer(PRIOR, PRIOR),
}


@pytest.mark.parametrize("relation", PEDIGREES)
def test_kin_probabilities_match_the_enumerated_pedigree(relation):
    joint = PEDIGREES[relation]
    expected = joint / PRIOR[:, None]
    assert_allclose(js.kin_probabilities(relation, [0, 1, 2], P, inheritance="genotype"), expected, atol=1e-14)
    assert_allclose(js.kin_probabilities(relation, [0, 1, 2], P, inheritance="recessive")["homozygous"], expected[:, 2])
    carrier = joint[1:, 1:].sum() / PRIOR[1:].sum()
    for status in ([True, False], ["carrier", "noncarrier"]):
        assert_allclose(js.kin_probabilities(relation, status, P)["carrier"], [carrier, 1 - expected[0, 0]], atol=1e-14)


def test_rare_allele_form_gives_the_ashkenazi_columns(dataset):
    df = dataset("ashkenazi").iloc[::-1]
    q = js.kin_probabilities("first-degree", df["proband_carrier"] == 1, 0.0112, rare=True)
    assert q.index.equals(df.index)
    assert_allclose(q, df[["q_carrier", "q_noncarrier"]])


@pytest.mark.parametrize(
    ("locus", "left", "right", "distances"),
    [
        ("q5", "D5M357", "D5M205", (28 - 25.50009, 30.89665 - 28)),
        ("q13", "D13M99", "D13M147", (22 - 18.90884, 26.15954 - 22)),
    ],
)
def test_intercross_matches_r_qtl(dataset, locus, left, right, distances):
    df = dataset("listeria")
    q = js.qtl_probabilities(df[left], df[right], distances, "intercross", codes=(1, 2, 3))
    assert_allclose(q, df[[f"{locus}_{name}" for name in ("CC", "CB", "BB")]], atol=1e-6)


def test_backcross_by_hand():
    a, b = (1 - np.exp(-0.2)) / 2, (1 - np.exp(-0.6)) / 2
    q = js.qtl_probabilities([0, 0, None, np.nan], [0, 1, 1, None], (10, 30))
    same, differ = (1 - a) * (1 - b), (1 - a) * b
    assert_allclose(q["AA"], [same / (same + a * b), differ / (differ + a * (1 - b)), b, 0.5])


def test_an_intercross_homozygote_is_two_backcross_gametes():
    for left, right in itertools.product([0, 1], repeat=2):
        gamete = js.qtl_probabilities(left, right, (7, 12)).iloc[0]
        both = js.qtl_probabilities(2 * left, 2 * right, (7, 12), "intercross").iloc[0]
        assert_allclose(both, np.convolve(gamete, gamete))


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (js.kin_probabilities, (["child", "sibbling"], 1, 0.1), "row 1. Did you mean 'sibling'"),
        (js.kin_probabilities, ("first-degree", 1, 0.1), "rare=True"),
        (js.kin_probabilities, ("child", [1, None], 0.1), "empty in row 1"),
        (js.kin_probabilities, ("child", 3, 0.1), "unknown value '3'"),
        (js.kin_probabilities, ("child", 1, 1.5), "above 0 and below 1"),
        (js.kin_probabilities, (["child"] * 3, [1, 0], 0.1), "same length"),
        (js.kin_probabilities, (pd.Series(["son"], [4]), pd.Series([1]), 0.1), "same index"),
        (js.qtl_probabilities, ([0, 2], [0, 1], (1, 1)), "unknown value '2' in row 1"),
        (js.qtl_probabilities, (0, 1, (-1, 1)), "0 or more"),
        (js.qtl_probabilities, (0, 1, (0, 0)), "0 cM apart"),
    ],
)
def test_bad_input(function, arguments, message):
    with pytest.raises(js.DataError, match=message):
        function(*arguments)


def test_series_are_paired_by_label():
    relation, proband = pd.Series(["self", "unrelated"], ["x", "y"]), pd.Series([0, 1], ["y", "x"])
    assert js.kin_probabilities(relation, proband, 0.1)["carrier"].round(9).to_dict() == {"x": 1, "y": 0.19}
    with pytest.raises(js.DataError, match="different orders"):
        js.kin_probabilities(relation, proband, [0.1, 0.2])
    codes = pd.Series({"AB": 0, "AA": 1})
    assert js.qtl_probabilities(proband, proband[::-1], (0, 0), codes=codes)["AA"].to_dict() == {"y": 0, "x": 1}
