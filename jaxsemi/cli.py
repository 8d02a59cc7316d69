"""The `jaxsemi` command."""

import contextlib
import enum
import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import typer

from jaxsemi import catalogue, reproduction
from jaxsemi.engine.compilation import enable_compilation_cache
from jaxsemi.errors import whole_number
from jaxsemi.results.export import export
from jaxsemi.study.printed import validated
from jaxsemi.study.worker import end_with_parent

app = typer.Typer(
    help="Monte Carlo studies of semiparametric estimators.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


class Format(enum.StrEnum):
    text = "text"
    csv = "csv"
    markdown = "markdown"
    latex = "latex"


Seed = Annotated[int, typer.Option(help="Each replicate's data depend only on this and its number.")]
Checkpoint = Annotated[Path | None, typer.Option(help="Keep finished chunks in this folder, and resume from it.")]
Scheduler = Annotated[str | None, typer.Option(help="Run on the Dask scheduler at this address.")]
Workers = Annotated[int | None, typer.Option(help="Run in this many local processes.")]
Style = Annotated[Format, typer.Option("--format", help="How to write the table.")]
Progress = Annotated[bool, typer.Option(help="Show a progress bar on standard error.")]


@contextlib.contextmanager
def _plain_errors() -> Iterator[None]:
    """A mistake in the arguments needs a message, not a traceback."""
    try:
        yield
    except (ValueError, OSError, MemoryError) as error:
        typer.echo(f"Error: {error}", err=True)
        raise typer.Exit(2) from None


def _executor(scheduler: str | None, workers: int | None) -> contextlib.AbstractContextManager[Any]:
    if scheduler is not None and workers is not None:
        raise ValueError("Give --scheduler or --workers, not both.")
    if workers is not None:
        count = whole_number("--workers", workers, 1, 512)
        return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), initializer=end_with_parent)
    if scheduler is None:
        return contextlib.nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask. Install jaxsemi with its dask extra.") from None
    return Client(scheduler)


def _parameter_values(options: list[str]) -> dict[str, list[float]]:
    try:
        return {name: list(map(float, values.split(","))) for name, values in (each.split("=") for each in options)}
    except ValueError:
        raise ValueError(f"Write a parameter as NAME=VALUE or NAME=VALUE,VALUE, not as in {options}.") from None


def _show(table: pd.DataFrame, style: Any) -> None:
    typer.echo(export(table, style), nl=False)


@app.callback()
def _options(
    cache: Annotated[bool, typer.Option(help="Keep compiled programs on disk for later runs.")] = True,
) -> None:
    if cache:
        with contextlib.suppress(OSError):  # a read-only home only costs time
            enable_compilation_cache()


@app.command()
def designs() -> None:
    """List the built-in designs, with their sample sizes, parameters and estimators."""
    for name in catalogue.designs():
        design = catalogue.get_design(name)
        settings = ", ".join(f"{key} = {value}" for key, value in {"n": design.n, **design.parameters}.items())
        typer.echo(f"{name}: {design.description}\n    {settings}\n    estimators: {', '.join(design.estimators)}")


@app.command()
def simulate(
    design: Annotated[list[str], typer.Argument(help="One or more names from `jaxsemi designs`.")],
    estimators: Annotated[
        list[str] | None,
        typer.Option("--estimators", "--estimator", "-e", help="Repeat it, or separate names by commas."),
    ] = None,
    n: Annotated[list[int] | None, typer.Option("--n", "-n", help="Sample size; repeat it for a grid.")] = None,
    parameter: Annotated[list[str] | None, typer.Option("--parameter", "-p", help="NAME=VALUE[,VALUE...]")] = None,
    replicates: Annotated[int, typer.Option("--replicates", "-r", help="Number of data sets.")] = 1000,
    seed: Seed = 0,
    checkpoint: Checkpoint = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    style: Style = Format.text,
    progress: Progress = True,
    chunk_size: Annotated[int | None, typer.Option(help="Replicates that run side by side.")] = None,
    memory_limit: Annotated[float | None, typer.Option(help="Bytes for each process or accelerator.")] = None,
) -> None:
    """Run a study, or a grid of them, and print the summary."""
    names = [name.strip() for given in estimators for name in given.split(",")] if estimators else None
    with _plain_errors(), _executor(scheduler, workers) as executor:
        values = _parameter_values(parameter or [])
        options: Any = {"replicates": replicates, "seed": seed, "checkpoint": checkpoint, "executor": executor}
        options |= {"chunk_size": chunk_size, "memory_limit": memory_limit}
        result: Any
        if len(design) > 1 or len(n or []) > 1 or any(len(each) > 1 for each in values.values()):
            result = catalogue.simulate_grid(
                design, names, n=n or None, parameters=values, progress=progress, **options
            )
        else:
            fixed, size = {name: each[0] for name, each in values.items()}, n[0] if n else None
            result = catalogue.simulate(design[0], names, n=size, parameters=fixed, progress=progress, **options)
    if style == Format.text:
        typer.echo(result)
    else:
        _show(result.summary(), style)


@app.command()
def reproduce(
    family: Annotated[str | None, typer.Argument(help="One family; the default is all.")] = None,
    design: Annotated[str | None, typer.Option(help="Only the rows of this design id.")] = None,
    replicates: Annotated[int | None, typer.Option("--replicates", "-r", help="Default: as printed, to 1,000.")] = None,
    seed: Seed = 0,
    everything: Annotated[bool, typer.Option("--all", help="Also rerun rows that cannot be checked.")] = False,
    checkpoint: Checkpoint = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    style: Style = Format.text,
    progress: Progress = True,
) -> None:
    """Rerun the papers' tables beside the printed figures.

    The exit status is 1 after a mismatch, with too few replicates for a verdict, or if no row was checked.
    """
    as_text = style == Format.text

    def report(name: str, table: pd.DataFrame) -> None:
        if as_text:
            _show(table.drop(columns="fitted"), style)
        typer.echo(reproduction.family_report(name, table), err=not as_text)

    with _plain_errors(), _executor(scheduler, workers) as executor:
        options: Any = {"replicates": replicates, "seed": seed, "checkpoint": checkpoint, "executor": executor}
        table = reproduction.reproduce(
            family, design=design, everything=everything, progress=progress, on_family=report, **options
        )
    if not as_text:
        _show(table, style)
    typer.echo(reproduction.final_report(table), err=not as_text)
    raise typer.Exit(0 if validated(table) else 1)
