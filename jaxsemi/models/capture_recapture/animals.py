"""From rows of captures, or rows of animals, to one checked record per animal."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.errors import DataError, listing
from jaxsemi.frames.table import Table


class Animals(NamedTuple):
    """`table` keeps each animal's first row."""

    table: Table
    captures: Float[np.ndarray, " n"]
    w: Float[np.ndarray, "n slots"]


def from_captures(table: Table, id: str, measurement: str, fixed: list[str], occasions: int) -> Animals:
    """`fixed` names the columns that must not change between an animal's captures."""
    (codes, labels), sample = table.labels(id), table.sample
    first = np.unique(codes, return_index=True)[1]
    columns: dict[str, Any] = {name: table.labels(name)[0] for name in fixed}
    columns |= {"weights": sample.weights, "freq_weights": sample.frequencies, "cluster": sample.clusters}
    for name, values in columns.items():
        if values is not None and (changed := np.unique(codes[values != values[first][codes]])).size:
            raise DataError(
                f"{name!r} changes between captures of the animals {listing(labels[changed], 5)}. It must not."
            )

    captures, values = np.bincount(codes), table.numbers(measurement)
    if (captures > occasions).any():
        raise DataError(
            f"In column {id!r}, the animals {listing(labels[captures > occasions], 5)} have more captures than the "
            f"{occasions} occasions. Keep one capture per occasion, or correct `occasions`."
        )
    taken = ~np.isnan(values)
    unmeasured = np.bincount(codes, taken) == 0
    if unmeasured.all() or (unmeasured.any() and table.missing == "raise"):
        raise DataError(
            f"Column {measurement!r} is empty at every capture of the animals {listing(labels[unmeasured], 10)}. Each "
            'needs one measurement. With missing="drop" they are left out, of N too.'
        )
    w = np.full((len(labels), occasions), np.nan)
    w[codes[taken], pd.Series(codes[taken]).groupby(codes[taken]).cumcount()] = values[taken]
    animals = table.where(first[~unmeasured])
    animals.sample = dataclasses.replace(animals.sample, rows_read=int(captures[~unmeasured].sum()))
    return Animals(animals, captures[~unmeasured].astype(float), w[~unmeasured])


def from_counts(table: Table, id: str | None, captures: str, measurement: str, occasions: int) -> Animals:
    if id is not None:
        repeated = pd.Series(table.labels(id)[0]).duplicated().to_numpy()
        table.check(id, repeated, "repeats an animal", "With `captures`, give one row per animal.")
    counts = table.numbers(captures)
    table.check(captures, (counts < 1) | (counts % 1 != 0), "is not a whole number of at least 1")
    table.check(captures, counts > occasions, f"has more captures than the {occasions} occasions")
    return Animals(table, counts, table.numbers(measurement)[:, None])
