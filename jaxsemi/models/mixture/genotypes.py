"""Mixing vectors q from genetics: a relative's genotype given the proband's, and a locus's given its markers."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxsemi.aliases import Label, Numbers
from jaxsemi.errors import DataError, check_choice, listing, suggestion

# The chances of sharing 0, 1 and 2 alleles identical by descent.
_RELATIONS = {
    (0.0, 0.0, 1.0): "self proband identical-twin",
    (0.0, 1.0, 0.0): "parent mother father child daughter son",
    (0.25, 0.5, 0.25): "sibling sister brother",
    (0.5, 0.5, 0.0): "second-degree half-sibling grandparent grandchild aunt uncle niece nephew",
    (0.75, 0.25, 0.0): "third-degree cousin great-grandparent great-grandchild",
    (1.0, 0.0, 0.0): "unrelated spouse",
}
_SHARING = {relation: chances for chances, relations in _RELATIONS.items() for relation in relations.split()}
# A proband's number of copies of the allele, by its spelling. This code means one copy or two.
_CARRIER = 3
_PROBAND = {"0": 0, "1": 1, "2": 2, "noncarrier": 0, "carrier": _CARRIER, "false": 0, "true": _CARRIER}
# By mode of inheritance: the columns of q, and whether each takes in 0, 1 and 2 copies.
_CLASSES = {
    "dominant": {"carrier": [0, 1, 1], "noncarrier": [1, 0, 0]},
    "recessive": {"homozygous": [0, 0, 1], "other": [1, 1, 0]},
    "genotype": {"noncarrier": [1, 0, 0], "heterozygous": [0, 1, 0], "homozygous": [0, 0, 1]},
}


def _table(**columns: Label) -> pd.DataFrame:
    """Line up the arguments, repeating single values. Series are paired by label, in the order of the first."""
    for name, values in columns.items():
        if np.ndim(values) > 1:
            raise DataError(f"{name} must be one value or one column, not of shape {np.shape(values)}.")
    lengths = {name: len(values) for name, values in columns.items() if np.ndim(values)}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The arguments need the same length, but their lengths are {lengths}.")
    labelled = {name: values for name, values in columns.items() if isinstance(values, pd.Series)}
    row_count = max(lengths.values(), default=1)
    index = next(iter(labelled.values())).index if labelled else pd.RangeIndex(row_count)
    for name, values in labelled.items():
        if values.index.equals(index):
            continue
        if not (index.is_unique and values.index.is_unique and index.isin(values.index).all()):
            raise DataError(f"The Series given for {listing(labelled)} need the same index, or the same unique labels.")
        if len(labelled) < len(lengths):
            raise DataError(
                f"The Series given for {listing(labelled)} are in different orders, so the rows of "
                f"{listing(lengths.keys() - labelled.keys())} cannot be paired with them. Give those an index too."
            )
        columns[name] = values.reindex(index)
    return pd.DataFrame({name: np.asarray(values, object) for name, values in columns.items()}, index=index)


def _spelling(value: object) -> str:
    return str(value).strip().lower().removesuffix(".0").replace("_", "-").replace(" ", "-")


def _positions(column: pd.Series, known: Sequence[Label], *, optional: bool = False) -> Int[np.ndarray, " n"]:
    """Where each value stands among `known`; -1 for an empty one."""
    empty = column.isna().to_numpy()
    if empty.any() and not optional:
        raise DataError(f"{column.name} is empty in row {listing(column.index[empty])}.")
    codes, values = pd.factorize(column.astype(str).mask(empty))
    places = {_spelling(label): k for k, label in enumerate(known)}
    for code, value in enumerate(values):
        if _spelling(value) not in places:
            rows = listing(column.index[codes == code])
            raise DataError(f"{column.name} has the unknown value {value!r} in row {rows}. {suggestion(value, known)}")
    place_of_code = [places[_spelling(value)] for value in values]
    return np.array([*place_of_code, -1])[codes]  # an empty value has the code -1, and so reads the last


def _look_up(column: pd.Series, meanings: Mapping[str, Numbers]) -> np.ndarray:
    return np.array(list(meanings.values()))[_positions(column, list(meanings))]


def _numbers(column: pd.Series, meaning: str, *, below: float, allow_zero: bool) -> Float[np.ndarray, " n"]:
    """A column of positive numbers. `meaning` says what they must be, for the message."""
    values = pd.to_numeric(column, errors="coerce").to_numpy(float)
    high_enough = values >= 0 if allow_zero else values > 0
    bad = ~(high_enough & (values < below))
    if bad.any():
        raise DataError(f"{column.name} must be {meaning}, not {listing(column[bad].unique())}.")
    return values


def kin_probabilities(
    relation: Label,
    proband_genotype: Label,
    allele_frequency: Numbers,
    *,
    inheritance: Literal["dominant", "recessive", "genotype"] = "dominant",
    rare: bool = False,
) -> pd.DataFrame:
    """Each relative's genotype probabilities at an autosomal locus in Hardy-Weinberg equilibrium: the q of `mixture`.

    Each of the first three arguments is one value, or a column with a value for each relative.

    Args:
        relation: "self", "parent", "child", "sibling", "second-degree", "third-degree" or "unrelated". Words such as
            "mother", "sister", "half-sibling", "aunt" and "cousin" work too.
        proband_genotype: 0, 1 or 2 copies of the allele; or, if only carrier status is known, True and False or
            "carrier" and "noncarrier".
        allele_frequency: the frequency p of the allele, not of its carriers.
        inheritance: the columns. "dominant" gives carrier and noncarrier, "recessive" gives homozygous and other,
            and "genotype" gives noncarrier, heterozygous and homozygous.
        rare: take carrier probands to have one copy, and siblings to be like parents. A "first-degree" relative,
            which only this option accepts, then carries with chance (1 + p)/2 if the proband does and p if not.
    """
    check_choice("inheritance", inheritance, _CLASSES)
    if rare and inheritance != "dominant":
        raise ValueError('rare=True ignores the alleles that make siblings homozygous. Use inheritance="dominant".')
    table = _table(relation=relation, proband_genotype=proband_genotype, allele_frequency=allele_frequency)
    if not rare and any(_spelling(value) == "first-degree" for value in table["relation"].unique()):
        raise DataError('A "first-degree" relative needs rare=True. Otherwise say "parent", "child" or "sibling".')
    sharing = _SHARING
    if rare:
        sharing = sharing | dict.fromkeys(["first-degree", "sibling", "sister", "brother"], _SHARING["parent"])
    genotype = _relatives_genotype(
        sharing=_look_up(table["relation"], sharing),
        copies=_look_up(table["proband_genotype"], _PROBAND),
        p=_numbers(table["allele_frequency"], "above 0 and below 1", below=1, allow_zero=False),
        rare=rare,
    )
    return pd.DataFrame({name: member @ genotype for name, member in _CLASSES[inheritance].items()}, index=table.index)


def _relatives_genotype(
    sharing: Float[np.ndarray, "n 3"], copies: Int[np.ndarray, " n"], p: Float[np.ndarray, " n"], rare: bool
) -> Float[np.ndarray, "3 n"]:
    """The chances that a relative has 0, 1 and 2 copies, from those of sharing 0, 1 and 2 alleles with the proband."""
    carrier_has_two = 0 if rare else p / (2 - p)
    proband_has_two = np.where(copies == _CARRIER, carrier_has_two, copies == 2)
    proband_has_one = np.where(copies > 0, 1 - proband_has_two, 0)
    shared_is_variant = proband_has_two + proband_has_one / 2

    def from_alleles(a: Float[np.ndarray, " n"], b: Float[np.ndarray, " n"]) -> Float[np.ndarray, "3 n"]:
        """The genotype of two independent alleles, which are the variant with the chances a and b."""
        return np.stack([(1 - a) * (1 - b), a * (1 - b) + (1 - a) * b, a * b])

    k0, k1, k2 = sharing.T
    as_proband = np.stack([copies == 0, proband_has_one, proband_has_two])
    return k0 * from_alleles(p, p) + k1 * from_alleles(shared_is_variant, p) + k2 * as_proband


def _marker_codes(codes: Sequence[Label] | None, names: list[str], cross: str) -> list[Label]:
    """How the markers spell each of the genotypes `names`, in that order."""
    if codes is None:
        return list(range(len(names)))
    if isinstance(codes, Mapping) or (isinstance(codes, pd.Series) and codes.index.dtype.kind != "i"):
        by_name = dict(codes)
        if set(by_name) != set(names):
            raise ValueError(
                f"With cross={cross!r}, codes by name need the names {listing(names)}, not {listing(by_name)}."
            )
        in_order = [by_name[name] for name in names]
    else:
        in_order = list(codes)
    if not len(in_order) == len(set(map(_spelling, in_order))) == len(names):
        raise ValueError(f"With cross={cross!r}, codes needs one code for each of {listing(names)}, not {in_order}.")
    return in_order


def _transitions(centimorgans: Float[np.ndarray, " n"], cross: str) -> Float[np.ndarray, "n g g"]:
    """P(genotype at one locus | genotype at another), by Haldane's map function."""
    r = -np.expm1(-centimorgans / 50) / 2  # the chance of recombination
    s = 1 - r
    if cross == "backcross":
        return np.moveaxis(np.array([[s, r], [r, s]]), -1, 0)
    rows = [[s * s, 2 * r * s, r * r], [r * s, s * s + r * r, r * s], [r * r, 2 * r * s, s * s]]
    return np.moveaxis(np.array(rows), -1, 0)


def qtl_probabilities(
    left: Label,
    right: Label,
    distances: tuple[Numbers, Numbers],
    cross: Literal["backcross", "intercross"] = "backcross",
    *,
    codes: Sequence[Label] | None = None,
) -> pd.DataFrame:
    """Genotype probabilities at an autosomal locus between two markers: the q of `mixture`.

    It assumes no crossover interference (Haldane) and no typing errors. The columns are AA, AB and, in an
    intercross, BB.

    Args:
        left: each individual's genotype at the left marker. An empty one carries no information.
        right: the same at the right marker.
        distances: from the locus to the left marker and to the right one, in centimorgans.
        cross: "backcross" or "intercross".
        codes: how the markers spell AA, AB and BB, in order or by name. The default counts B alleles from 0.
    """
    check_choice("cross", cross, ["backcross", "intercross"])
    prior = np.array([0.5, 0.5] if cross == "backcross" else [0.25, 0.5, 0.25])
    names = ["AA", "AB", "BB"][: len(prior)]
    spellings = _marker_codes(codes, names, cross)
    if not isinstance(distances, tuple | list | np.ndarray) or len(distances) != 2:
        raise ValueError(f"distances must be a pair (to the left marker, to the right one), not {distances!r}.")
    table = _table(left=left, right=right, left_distance=distances[0], right_distance=distances[1])

    joint = np.tile(prior, (len(table), 1))
    for side in ("left", "right"):
        marker = _positions(table[side], spellings, optional=True)
        distance = _numbers(
            table[f"{side}_distance"], "a finite number of cM, 0 or more", below=np.inf, allow_zero=True
        )
        likelihood = _transitions(distance, cross)[np.arange(len(table)), :, marker]
        is_empty = marker < 0
        joint *= np.where(is_empty[:, None], 1, likelihood)
    total = joint.sum(axis=1)
    if not total.all():
        raise DataError(f"The markers are 0 cM apart, but they differ in row {listing(table.index[total == 0])}.")
    return pd.DataFrame(joint / total[:, None], index=table.index, columns=names)
