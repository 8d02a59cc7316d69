"""A study's blocks as the tidy table of its replicates, and back."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxsemi.study.records import OPTIONAL_FIELDS, RAISED, STATUS_LABELS, Block, ParameterNames

_STATUS_OF_LABEL = np.array([*range(len(STATUS_LABELS) - 1), RAISED])
"""The status code for each of `STATUS_LABELS`."""


def _distinct_replicates(blocks: Sequence[Block], total: int) -> tuple[Int[np.ndarray, " r"], Int[np.ndarray, " r"]]:
    """The numbers of the replicates below `total`, in order; and the first row of each in the stacked blocks."""
    stacked_numbers = np.concatenate([np.asarray(block.replicates) for block in blocks])
    numbers, rows = np.unique(stacked_numbers, return_index=True)
    wanted = numbers < total
    return numbers[wanted], rows[wanted]


def as_table(estimators: list[str], names: ParameterNames, blocks: Sequence[Block], total: int) -> pd.DataFrame:
    """A row for each of the first `total` replicates, estimator and parameter."""
    numbers, rows = _distinct_replicates(blocks, total)
    stacked = Block.stacked(blocks)
    parameters = [name for own_names in names for name in own_names]
    estimator_of_parameter = np.repeat(np.arange(len(names)), [len(own_names) for own_names in names])

    def by_parameter(matrix: np.ndarray) -> np.ndarray:
        return matrix[rows].ravel()

    def by_estimator(matrix: np.ndarray) -> np.ndarray:
        return matrix[rows][:, estimator_of_parameter].ravel()

    status_codes = by_estimator(stacked.status) % len(STATUS_LABELS)  # which makes `RAISED` the last
    table = {
        "replicate": np.repeat(numbers, len(parameters)),
        "estimator": np.tile(np.array(estimators, object)[estimator_of_parameter], len(numbers)),
        "parameter": np.tile(np.array(parameters, object), len(numbers)),
        "estimate": by_parameter(stacked.estimate),
        "se": by_parameter(stacked.se),
        "status": pd.Categorical.from_codes(status_codes, STATUS_LABELS),
    }
    for field, values in stacked.extras.items():
        table[field] = by_estimator(values) if field == "error" else by_parameter(values)
    return pd.DataFrame(table)


def without_unreported(table: pd.DataFrame, externals: Sequence[str]) -> pd.DataFrame:
    """An external estimator has a place for every true parameter. Drop those that it never fills, if it fills any."""
    if not externals:
        return table
    answers = table.columns.intersection(["estimate", "lower", "pvalue"])
    filled = table[answers].notna().any(axis=1)
    fills_this_parameter = filled.groupby([table["estimator"], table["parameter"]]).transform("any")
    fills_any_parameter = filled.groupby(table["estimator"]).transform("any")
    unreported = table["estimator"].isin(externals) & fills_any_parameter & ~fills_this_parameter
    return table[~unreported].reset_index(drop=True)


def names_by_estimator(table: pd.DataFrame, original: ParameterNames) -> dict[str, list[str]]:
    """The `original` names, which include those that `without_unreported` dropped; or failing that, the table's."""
    by_estimator = table.groupby("estimator", sort=False)["parameter"]
    in_table = {label: list(parameters.unique()) for label, parameters in by_estimator}
    if len(original) != len(in_table):
        return in_table
    return dict(zip(in_table, original, strict=True))


def as_blocks(table: pd.DataFrame, names: dict[str, list[str]]) -> list[Block]:
    """A block for each run of consecutive replicates."""
    numbers = np.unique(table["replicate"])
    stacked = _as_one_block(table, names, numbers)
    breaks = np.flatnonzero(np.diff(numbers) != 1) + 1
    blocks = []
    for rows in np.split(np.arange(len(numbers)), breaks):
        part = stacked.part(range(rows[0], rows[-1] + 1))
        blocks.append(part._replace(start=int(numbers[rows[0]])))
    return blocks


def _as_one_block(table: pd.DataFrame, names: dict[str, list[str]], numbers: Int[np.ndarray, " r"]) -> Block:
    """With a row for each of the replicates `numbers`, as if they ran 0, 1, 2 and so on."""
    pairs = pd.MultiIndex.from_tuples([(label, name) for label, own_names in names.items() for name in own_names])
    rows = np.searchsorted(numbers, table["replicate"])
    parameter_columns = pairs.get_indexer(pd.MultiIndex.from_frame(table[["estimator", "parameter"]]))
    estimator_columns = pd.Index(list(names)).get_indexer(table["estimator"])

    def by_parameter(values: np.ndarray, absent: object) -> np.ndarray:
        matrix = np.full((len(numbers), len(pairs)), absent, values.dtype)
        matrix[rows, parameter_columns] = values
        return matrix

    def by_estimator(values: np.ndarray, absent: object) -> np.ndarray:
        matrix = np.full((len(numbers), len(names)), absent, values.dtype)
        matrix[rows, estimator_columns] = values
        return matrix

    extras = {}
    for field, absent in OPTIONAL_FIELDS.items():
        if field in table:
            values = np.asarray(table[field], type(absent))
            extras[field] = by_estimator(values, absent) if field == "error" else by_parameter(values, absent)
    status = _STATUS_OF_LABEL[pd.Index(STATUS_LABELS).get_indexer(table["status"])]
    return Block(
        start=0,
        estimate=by_parameter(table["estimate"].to_numpy(), np.nan),
        se=by_parameter(table["se"].to_numpy(), np.nan),
        status=by_estimator(status, 0),
        extras=extras,
    )


def commonest_errors(table: pd.DataFrame) -> dict[str, str]:
    """The most frequent exception of each estimator that raised any."""
    raised = table[table["status"] == STATUS_LABELS[RAISED]]
    return {label: rows["error"].mode().iloc[0] for label, rows in raised.groupby("estimator", sort=False)}
