"""A study's blocks as the tidy table of its replicates, and back."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxsemi.study.records import DEFAULTS, RAISED, STATUS_LABELS, Block

_CODES = np.array([*range(len(STATUS_LABELS) - 1), RAISED])


def as_table(estimators: list[str], names: list[list[str]], blocks: Sequence[Block], total: int) -> pd.DataFrame:
    """A row for each of the first `total` replicates, estimator and parameter."""
    numbers, rows = np.unique(np.concatenate([np.asarray(block.replicates) for block in blocks]), return_index=True)
    numbers, rows, every = numbers[numbers < total], rows[numbers < total], Block.joined(blocks, 0)
    owners = np.repeat(np.arange(len(names)), list(map(len, names)))
    status = every.status[rows][:, owners]
    table = {
        "replicate": np.repeat(numbers, len(owners)),
        "estimator": np.tile(np.array(estimators, object)[owners], len(numbers)),
        "parameter": np.tile(np.array([name for each in names for name in each], object), len(numbers)),
        "estimate": every.estimate[rows].ravel(),
        "se": every.se[rows].ravel(),
        "status": pd.Categorical.from_codes(status.ravel() % len(STATUS_LABELS), STATUS_LABELS),
    }
    for field, values in every.extras.items():
        table[field] = (values[rows][:, owners] if field == "error" else values[rows]).ravel()
    return pd.DataFrame(table)


def without_unreported(table: pd.DataFrame, externals: Sequence[str]) -> pd.DataFrame:
    """An external estimator has a place for every true parameter. Drop those that it never fills, if it fills any."""
    if not externals:
        return table
    filled = table[table.columns.intersection(["estimate", "lower", "pvalue"])].notna().any(axis=1)
    by_parameter, by_estimator = (
        filled.groupby([table[key] for key in keys]).transform("any")
        for keys in (["estimator", "parameter"], ["estimator"])
    )
    return table[by_parameter | ~by_estimator | ~table["estimator"].isin(externals)].reset_index(drop=True)


def as_blocks(table: pd.DataFrame, stored: list[list[str]]) -> tuple[dict[str, list[str]], list[Block]]:
    """Each estimator's parameters, and a block for each run of replicates. Any parameter of `stored` gets its place."""
    found = {label: list(rows.unique()) for label, rows in table.groupby("estimator", sort=False)["parameter"]}
    names = dict(zip(found, stored, strict=True)) if len(stored) == len(found) else found
    numbers = np.unique(table["replicate"])
    places = [(label, name) for label, each in names.items() for name in each]
    rows = np.searchsorted(numbers, table["replicate"])
    columns = pd.MultiIndex.from_tuples(places).get_indexer(pd.MultiIndex.from_frame(table[["estimator", "parameter"]]))
    owners = pd.Index(list(names)).get_indexer(table["estimator"])

    def spread(values: np.ndarray, blank: object, by_estimator: bool = False) -> np.ndarray:
        matrix = np.full((len(numbers), len(names if by_estimator else places)), blank, values.dtype)
        matrix[rows, owners if by_estimator else columns] = values
        return matrix

    extras = {
        field: spread(np.asarray(table[field], type(blank)), blank, field == "error")
        for field, blank in DEFAULTS.items()
        if field in table
    }
    status = spread(_CODES[pd.Index(STATUS_LABELS).get_indexer(table["status"])], 0, by_estimator=True)
    every = Block(
        0, spread(table["estimate"].to_numpy(), np.nan), spread(table["se"].to_numpy(), np.nan), status, extras
    )
    runs = np.split(np.arange(len(numbers)), np.flatnonzero(np.diff(numbers) != 1) + 1)
    return names, [every.part(range(run[0], run[-1] + 1))._replace(start=int(numbers[run[0]])) for run in runs]


def commonest_errors(table: pd.DataFrame) -> dict[str, str]:
    """The most frequent exception of each estimator that raised any."""
    raised = table[table["status"] == STATUS_LABELS[RAISED]]
    return {label: rows["error"].mode().iloc[0] for label, rows in raised.groupby("estimator", sort=False)}
