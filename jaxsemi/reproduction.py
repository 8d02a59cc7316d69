"""Rerun the papers' simulation tables."""

import os
from collections.abc import Callable
from importlib import resources
from typing import Any

import pandas as pd

from jaxsemi.aliases import Executor
from jaxsemi.catalogue import designs, simulate
from jaxsemi.errors import check_choice
from jaxsemi.study.grid import cell_folder
from jaxsemi.study.printed import EXCUSED, INCONCLUSIVE, KNOWN, LEAST_REPLICATES, MISMATCH, compare, judge, validated

_TEXT = ["checked", "medians", "from_variance", "expected", "fitted", "reason"]
_FAILED_ALLOWANCE = 0.01  # no paper reports a failed fit


def families() -> list[str]:
    """Those with printed tables."""
    return [name for name in dict.fromkeys(name.partition("/")[0] for name in designs()) if _printed(name).is_file()]


def _printed(family: str) -> Any:
    return resources.files(f"jaxsemi.models.{family.replace('-', '_')}") / "printed.csv"


def printed_rows(family: str) -> pd.DataFrame:
    """A family's printed figures, with which of them can be checked and why the others cannot."""
    check_choice("family", family, families())
    with _printed(family).open(encoding="utf-8") as file:
        rows = pd.read_csv(file, dtype={"table": str})
    rows = rows.reindex(columns=list(dict.fromkeys([*rows.columns, "failed_allowance", *_TEXT])))
    rows[_TEXT] = rows[_TEXT].astype(object).where(rows[_TEXT].notna(), "")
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
    executor: Executor = None,
    progress: bool | None = None,
    on_family: Callable[[str, pd.DataFrame], None] | None = None,
) -> pd.DataFrame:
    """Our figures beside the printed ones, with a verdict on each row.

    An estimator none of whose figures can be checked is rerun only with `everything`. The default number
    of replicates is the printed one, up to 1,000. `on_family` gets each family's name and table as it ends.
    Each family has a limit of its own, and `attrs["limit"]` is the largest.
    """
    chosen = {name: printed_rows(name) for name in ([family] if family else families())}
    if design is not None:
        ids = {name: rows["design"].str.partition("/")[2] for name, rows in chosen.items()}
        check_choice("design", design, pd.concat(ids).unique())
        chosen = {name: chosen[name][each == design] for name, each in ids.items() if (each == design).any()}
    tables = []
    for name, rows in chosen.items():
        tables.append(_rerun(rows, replicates, everything, checkpoint, seed=seed, executor=executor, progress=progress))
        if on_family is not None:
            on_family(name, tables[-1])
    table = pd.concat(tables, ignore_index=True)
    table.attrs["limit"] = max(each.attrs["limit"] for each in tables)
    return table


def _rerun(
    rows: pd.DataFrame, replicates: int | None, everything: bool, checkpoint: str | os.PathLike | None, **options: Any
) -> pd.DataFrame:
    rows, results = rows.reset_index(drop=True), dict[int, dict]()
    for (name, n), group in rows.groupby(["design", "n"], sort=False):
        estimators = list(group.loc[(group["checked"] != "") | everything, "estimator"].unique())
        options["replicates"] = min(1000, group["replicates"].max()) if replicates is None else replicates
        options["checkpoint"] = cell_folder(checkpoint, name, int(n), estimators)
        study = simulate(name, estimators, n=n, **options) if estimators else None
        results |= {row.Index: compare(row, study) for row in group.itertuples()}
    return judge([results[position] for position in rows.index])


def _tally(table: pd.DataFrame, printed: int) -> str:
    checked = table["checked"] != ""
    counts = table["verdict"].mask(checked & (table["verdict"] == EXCUSED), "pass in part")[checked].value_counts()
    verdicts = ", ".join(f"{count} {verdict}" for verdict, count in counts.items())
    return f"{checked.sum()} of {printed} printed rows checked" + (f" ({verdicts})" if verdicts else "")


def family_report(family: str, table: pd.DataFrame) -> str:
    """A family's verdict, the rows that differ from print, and the designs that are no independent check."""
    tally, limit = _tally(table, len(printed_rows(family))), table.attrs["limit"]
    lines = [f"{family}: {tally}. A gap above {limit:.2f} Monte Carlo errors is a mismatch."]
    for row in table[table["verdict"].isin([KNOWN, MISMATCH])].itertuples():
        name = f"table {row.table}, {row.design}, n = {row.n}, {row.estimator}, {row.parameter}"
        lines.append(f"{row.verdict}: {name}; gap {row.gap:.2f}, {row.failed} failed. {row.reason}".strip())
    if (table["verdict"] == INCONCLUSIVE).any():
        lines.append(f"A verdict needs at least {LEAST_REPLICATES} replicates.")
    for constants, names in table[table["fitted"] != ""].groupby("fitted", sort=False)["design"]:
        lines.append(f"Fitted to the tables: {constants} of {', '.join(names.str.partition('/')[2].unique())}.")
    return "\n    ".join(lines)


def final_report(table: pd.DataFrame) -> str:
    """The verdict on a whole run, counted against the printed rows of every family."""
    tally = _tally(table, sum(len(printed_rows(family)) for family in families()))
    fitted = ((table["checked"] != "") & (table["fitted"] != "")).sum()
    verdict = "Validated" if validated(table) else "NOT validated"
    return f"{verdict}. Over all families, {tally}; {fitted} of them on designs with constants fitted to the tables."
