"""Rerun the papers' simulation tables."""

import os
from importlib import resources
from typing import Any

import pandas as pd

from jaxsemi.catalogue import designs, simulate
from jaxsemi.errors import check_choice
from jaxsemi.study.grid import cell_folder
from jaxsemi.study.printed import compare, judge


def families() -> list[str]:
    return list(dict.fromkeys(name.partition("/")[0] for name in designs()))


def printed_rows(family: str) -> pd.DataFrame:
    """A family's printed figures, with which of them can be checked and why the others cannot."""
    check_choice("family", family, families())
    with (resources.files(f"jaxsemi.models.{family.replace('-', '_')}") / "printed.csv").open(encoding="utf-8") as file:
        rows = pd.read_csv(file, dtype={"table": str})
    text = ["checked", "medians", "reason"]
    rows[text] = rows[text].astype(object).where(rows[text].notna(), "")
    return rows.assign(design=f"{family}/" + rows["design"])


def reproduce(
    family: str | None = None,
    *,
    design: str | None = None,
    replicates: int | None = None,
    seed: int = 0,
    everything: bool = False,
    checkpoint: str | os.PathLike | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Our figures beside the printed ones, with a verdict on each row.

    An estimator none of whose figures can be checked is rerun only with `everything`. The default number
    of replicates is the printed one, up to 1,000.
    """
    rows = pd.concat([printed_rows(name) for name in ([family] if family else families())], ignore_index=True)
    if design is not None:
        ids = rows["design"].str.partition("/")[2]
        check_choice("design", design, ids.unique())
        rows = rows[ids == design]
    results: dict[int, dict] = {}
    for (name, n), group in rows.groupby(["design", "n"], sort=False):
        estimators = list(group.loc[(group["checked"] != "") | everything, "estimator"].unique())
        options: Any = {"n": n, "seed": seed, "executor": executor, "progress": progress}
        options["replicates"] = min(1000, group["replicates"].max()) if replicates is None else replicates
        options["checkpoint"] = cell_folder(checkpoint, name, int(n), estimators)
        study = simulate(name, estimators, **options) if estimators else None
        results |= {row.Index: compare(row, study) for row in group.itertuples()}
    return judge([results[position] for position in rows.index])
