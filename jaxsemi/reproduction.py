"""Rerun the papers' simulation tables."""

import os
from collections.abc import Callable
from importlib import resources
from importlib.resources.abc import Traversable

import pandas as pd

from jaxsemi.catalogue import designs, simulate
from jaxsemi.errors import check_choice
from jaxsemi.study.cell_folders import cell_folder
from jaxsemi.study.executor import Executor
from jaxsemi.study.printed import EXCUSED, INCONCLUSIVE, KNOWN, LEAST_REPLICATES, MISMATCH, compare, judge, validated
from jaxsemi.study.study import Study

_TEXT_COLUMNS = ["checked", "medians", "from_variance", "expected", "fitted", "reason"]
_FAILED_ALLOWANCE = 0.01
"""The share of fits that may fail where a row does not say. It is small, since no paper reports a failed fit."""
_MOST_DEFAULT_REPLICATES = 1000
"""Bounds the time of a rerun. The tolerance widens to allow for having fewer than the paper."""


def families() -> list[str]:
    """Those with printed tables."""
    every_family = dict.fromkeys(name.partition("/")[0] for name in designs())
    return [family for family in every_family if _printed_file(family).is_file()]


def _printed_file(family: str) -> Traversable:
    package = family.replace("-", "_")
    return resources.files("jaxsemi.models") / package / "printed.csv"


def printed_rows(family: str) -> pd.DataFrame:
    """A family's printed figures, with which of them can be checked and why the others cannot.

    `study.printed.PrintedRow` describes the columns.
    """
    check_choice("family", family, families())
    with _printed_file(family).open(encoding="utf-8") as file:
        stored = pd.read_csv(file, dtype={"table": str})
    omitted = [column for column in ["failed_allowance", *_TEXT_COLUMNS] if column not in stored]
    rows = stored.reindex(columns=[*stored.columns, *omitted])
    texts = rows[_TEXT_COLUMNS].astype(object)
    rows[_TEXT_COLUMNS] = texts.where(texts.notna(), "")
    return rows.assign(
        design=f"{family}/" + rows["design"],
        failed_allowance=rows["failed_allowance"].fillna(_FAILED_ALLOWANCE),
        # The scale for a row that prints only its bias.
        neighbours_sd=rows.groupby(["table", "design", "n", "parameter"])["emp_sd"].transform("median"),
    )


def reproduce(
    family: str | None = None,
    *,
    design: str | None = None,
    replicates: int | None = None,
    seed: int = 0,
    everything: bool = False,
    checkpoint: str | os.PathLike | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    on_family: Callable[[str, pd.DataFrame], None] | None = None,
) -> pd.DataFrame:
    """Our figures beside the printed ones, with a verdict on each row.

    An estimator none of whose figures can be checked is rerun only with `everything`. The default number
    of replicates is the printed one, up to 1,000. `on_family` gets each family's name and table as it ends.
    Each family has a limit of its own, and `attrs["limit"]` is the largest.
    """

    def run(name: str, n: int, estimators: list[str], printed_replicates: int) -> Study:
        count = min(_MOST_DEFAULT_REPLICATES, printed_replicates) if replicates is None else replicates
        folder = cell_folder(checkpoint, name, n, estimators)
        return simulate(
            name, estimators, n=n, replicates=count, seed=seed, checkpoint=folder, executor=executor, progress=progress
        )

    tables = []
    for name, rows in _chosen_rows(family, design).items():
        tables.append(_rerun(rows, everything, run))
        if on_family is not None:
            on_family(name, tables[-1])
    table = pd.concat(tables, ignore_index=True)
    table.attrs["limit"] = max(family_table.attrs["limit"] for family_table in tables)
    return table


def _design_ids(rows: pd.DataFrame) -> pd.Series:
    """The designs' names without their family."""
    return rows["design"].str.partition("/")[2]


def _chosen_rows(family: str | None, design: str | None) -> dict[str, pd.DataFrame]:
    """The printed rows to rerun, by family."""
    names = [family] if family else families()
    by_family = {name: printed_rows(name) for name in names}
    if design is None:
        return by_family
    check_choice("design", design, pd.concat(map(_design_ids, by_family.values())).unique())
    of_design = {name: rows[_design_ids(rows) == design] for name, rows in by_family.items()}
    return {name: rows for name, rows in of_design.items() if not rows.empty}


def _rerun(rows: pd.DataFrame, everything: bool, run: Callable[[str, int, list[str], int], Study]) -> pd.DataFrame:
    """Judge one family's rows. Those of one design and sample size share a study."""
    compared = {}
    for (design, n), group in rows.reset_index(drop=True).groupby(["design", "n"], sort=False):
        wanted = group if everything else group[group["checked"] != ""]
        estimators = list(wanted["estimator"].unique())
        study = run(design, int(n), estimators, group["replicates"].max()) if estimators else None
        for row in group.itertuples():
            compared[row.Index] = compare(row, study)
    return judge([compared[position] for position in range(len(rows))])


def _tally(table: pd.DataFrame, printed: int) -> str:
    checked = table.loc[table["checked"] != "", "verdict"]
    tally = f"{len(checked)} of {printed} printed rows checked"
    if checked.empty:
        return tally
    counts = checked.mask(checked == EXCUSED, "pass in part").value_counts()
    verdicts = ", ".join(f"{count} {verdict}" for verdict, count in counts.items())
    return f"{tally} ({verdicts})"


def family_report(family: str, table: pd.DataFrame) -> str:
    """A family's verdict, the rows that differ from print, and the designs that are no independent check."""
    tally = _tally(table, len(printed_rows(family)))
    lines = [f"{family}: {tally}. A gap above {table.attrs['limit']:.2f} Monte Carlo errors is a mismatch."]
    for row in table[table["verdict"].isin([KNOWN, MISMATCH])].itertuples():
        name = f"table {row.table}, {row.design}, n = {row.n}, {row.estimator}, {row.parameter}"
        lines.append(f"{row.verdict}: {name}; gap {row.gap:.2f}, {row.failed} failed. {row.reason}".strip())
    if (table["verdict"] == INCONCLUSIVE).any():
        lines.append(f"A verdict needs at least {LEAST_REPLICATES} replicates.")
    for constants, rows in table[table["fitted"] != ""].groupby("fitted", sort=False):
        lines.append(f"Fitted to the tables: {constants} of {', '.join(_design_ids(rows).unique())}.")
    return "\n    ".join(lines)


def final_report(table: pd.DataFrame) -> str:
    """The verdict on a whole run, counted against the printed rows of every family."""
    printed = sum(len(printed_rows(family)) for family in families())
    tally = _tally(table, printed)
    fitted = ((table["checked"] != "") & (table["fitted"] != "")).sum()
    verdict = "Validated" if validated(table) else "NOT validated"
    return f"{verdict}. Over all families, {tally}; {fitted} of them on designs with constants fitted to the tables."
