"""Which stratum's baseline hazard a profile takes."""

from collections.abc import Collection, Hashable, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxsemi.aliases import Label, Profiles
from jaxsemi.errors import DataError, listing, unicode_note
from jaxsemi.frames.profiles import read_profiles
from jaxsemi.frames.source import column_names, is_frame
from jaxsemi.frames.table import Table

Codes = Int[np.ndarray, "*k"]
"""One code for all the profiles, or one for each."""


def _codes_by_label(strata: pd.DataFrame) -> dict[Label, int]:
    return {_label(row): code for code, row in enumerate(strata.itertuples(index=False, name=None))}


def _label(values: tuple) -> Label:
    """A stratum's label: its value if one column makes the strata, and otherwise the tuple of its values."""
    return values[0] if len(values) == 1 else values


def stratum_code(strata: pd.DataFrame | None, stratum: Label) -> Codes:
    """The row of `strata`, the labels of a fit's strata, that the argument `stratum` names."""
    if strata is None:
        if stratum is not None:
            raise ValueError("This fit has no strata.")
        return np.asarray(0)
    codes = _codes_by_label(strata)
    if isinstance(stratum, pd.Series | Mapping):
        stratum = _label(tuple(stratum.get(name) for name in strata))
    if not isinstance(stratum, Hashable) or stratum not in codes:
        note = unicode_note(stratum, codes)
        raise ValueError(f"Each stratum has its own baseline hazard. Pass stratum as one of {listing(codes)}.{note}")
    return np.asarray(codes[stratum])


def _given_names(covariates: Profiles) -> list[Label]:
    if isinstance(covariates, pd.Series | Mapping):
        return list(covariates.keys())
    return list(column_names(covariates)) if is_frame(covariates) else []


def read_stratified_profiles(
    covariates: Profiles, names: Collection[Hashable], strata: pd.DataFrame | None, stratum: Label
) -> tuple[Table, Codes]:
    """Profiles with the columns `names`, and their strata: from the profiles' own columns, or from `stratum`.

    A term may use a stratum's column, so the two must agree where both are given.
    """
    if strata is None:
        return read_profiles(covariates, names), stratum_code(strata, stratum)
    given = [name for name in strata if name in _given_names(covariates)]
    if stratum is None and len(given) == len(strata.columns):
        table = read_profiles(covariates, dict.fromkeys([*names, *given]))
        return table, _codes_of_profiles(table, strata)

    code = stratum_code(strata, stratum)
    labels = {name: strata[name].iloc[int(code)] for name in strata}
    other_names = [name for name in names if name not in labels]
    table = read_profiles(covariates, dict.fromkeys([*other_names, *given]))
    for name in given:
        _refuse_other_strata(table, name, labels[name])
    supplied = {name: labels[name] for name in names if name in labels and name not in given}
    if not supplied:
        return table, code
    columns = {name: np.asarray(table.column(name)) for name in names if name not in supplied}
    return Table(pd.DataFrame(columns | supplied, table.index), []), code


def _refuse_other_strata(table: Table, name: str, label: Label) -> None:
    differs = np.array([value != label for value in table.column(name)])
    advice = "Leave out stratum, so that each profile takes its own; or drop that column."
    table.check(name, differs, f"is not {listing([label])}, the stratum asked for,", advice)


def _codes_of_profiles(table: Table, strata: pd.DataFrame) -> Codes:
    """The strata that the profiles' own columns name."""
    known = _codes_by_label(strata)
    columns = [table.column(name) for name in strata]
    labels = [_label(values) for values in zip(*columns, strict=True)]
    unknown = [label for label in dict.fromkeys(labels) if label not in known]
    if unknown:
        note = unicode_note(unknown[0], known)
        raise DataError(f"The fit has no stratum {listing(unknown, 4)}. Its strata are {listing(known)}.{note}")
    codes = np.array([known[label] for label in labels])
    return np.asarray(codes[0]) if (codes == codes[0]).all() else codes
