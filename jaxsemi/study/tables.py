"""A study's blocks as the tidy table of its replicates, and back."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxsemi.study.records import OPTIONAL_FIELDS, RAISED, STATUS_LABELS, Block, Identity, ParameterNames

_STATUS_OF_LABEL = np.array([*range(len(STATUS_LABELS) - 1), RAISED])
"""The status code for each of `STATUS_LABELS`."""
_REPLICATES_PER_PIECE = 2_000
"""A long column of labels is joined from copies of one piece, which is the quickest way to make it."""


def _distinct_parts(blocks: Sequence[Block], total: int) -> list[Block]:
    """Parts of the blocks that hold each replicate below `total` once, in order."""
    parts = []
    reached = 0
    for block in sorted(blocks, key=lambda block: block.start):
        new = range(max(reached, block.start), min(block.replicates.stop, total))
        if new:
            parts.append(block.part(new))
            reached = new.stop
    return parts


def _reported(block: Block, estimator_of_parameter: Int[np.ndarray, " p"], externals: list[int]) -> np.ndarray:
    """An external estimator has a place for every true parameter. Drop those that it never fills, if it fills any."""
    reported = np.ones(len(estimator_of_parameter), bool)
    answers = [block.estimate, *(block.extras[field] for field in ("lower", "pvalue") if field in block.extras)]
    for estimator in externals:
        own = estimator_of_parameter == estimator
        filled = np.any([~np.isnan(values[:, own]).all(axis=0) for values in answers], axis=0)
        if filled.any():
            reported[own] = filled
    return reported


def _repeated_labels(labels: np.ndarray, times: int) -> pd.Series:
    """In the dtype that pandas gives text. It would otherwise find that by reading every row."""
    in_piece = min(times, _REPLICATES_PER_PIECE)
    piece = pd.Series(np.tile(labels, in_piece))
    if times == in_piece:
        return piece
    whole_pieces, rest = divmod(times, in_piece)
    return pd.concat([*[piece] * whole_pieces, piece.iloc[: rest * len(labels)]], ignore_index=True)


def as_table(identity: Identity, names: ParameterNames, blocks: Sequence[Block], total: int) -> pd.DataFrame:
    """A row for each of the first `total` replicates, estimator and parameter."""
    parts = _distinct_parts(blocks, total)
    numbers = np.concatenate([np.arange(part.start, part.replicates.stop) for part in parts])
    stacked = Block.stacked(parts)
    parameters = np.array([name for own_names in names for name in own_names], object)
    estimator_of_parameter = np.repeat(np.arange(len(names)), [len(own_names) for own_names in names])
    externals = [place for place, label in enumerate(identity.estimators) if label in identity.externals]
    reported = _reported(stacked, estimator_of_parameter, externals)
    estimator_of_row = estimator_of_parameter[reported]

    def by_parameter(matrix: np.ndarray) -> np.ndarray:
        return (matrix if reported.all() else matrix[:, reported]).ravel()

    def by_estimator(matrix: np.ndarray) -> np.ndarray:
        return matrix.take(estimator_of_row, axis=1).ravel()

    status_codes = stacked.status.astype(np.int8)
    status_codes[status_codes == RAISED] = len(STATUS_LABELS) - 1
    table = {
        "replicate": np.repeat(numbers, len(estimator_of_row)),
        "estimator": _repeated_labels(np.array(identity.estimators, object)[estimator_of_row], len(numbers)),
        "parameter": _repeated_labels(parameters[reported], len(numbers)),
        "estimate": by_parameter(stacked.estimate),
        "se": by_parameter(stacked.se),
        "status": pd.Categorical.from_codes(by_estimator(status_codes), STATUS_LABELS),
    }
    for field, values in stacked.extras.items():
        table[field] = by_estimator(values) if field == "error" else by_parameter(values)
    return pd.DataFrame(table, copy=False)


def names_by_estimator(table: pd.DataFrame, original: ParameterNames) -> dict[str, list[str]]:
    """The `original` names, with those that an external estimator never filled; or failing that, the table's."""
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
    if "error" not in table:
        return {}
    raised = table[table["status"] == STATUS_LABELS[RAISED]]
    return {label: rows["error"].mode().iloc[0] for label, rows in raised.groupby("estimator", sort=False)}
