"""The `jaxsemi` command."""

import contextlib
import enum
import multiprocessing
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
import typer

from jaxsemi import catalogue, reproduction
from jaxsemi.errors import whole_number
from jaxsemi.results.export import export
from jaxsemi.running.cache_folder import enable_compilation_cache
from jaxsemi.study.design import Design
from jaxsemi.study.design_file import design_label, is_file_design, own_design
from jaxsemi.study.printed import validated
from jaxsemi.study.worker import end_with_parent

_TRUTH_VALUES = {"true": True, "false": False, "1": True, "0": False}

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


def _read_like(own: Any, text: str) -> bool | int | float | str:
    """A value, read as the design's own is written: as a label, a truth value, a whole number or a real one."""
    if isinstance(own, str):
        return text
    kind = np.asarray(own).dtype.kind
    if kind == "b" and text.strip().lower() in _TRUTH_VALUES:
        return _TRUTH_VALUES[text.strip().lower()]
    for number in (int, float) if kind in "biu" else (float,):
        with contextlib.suppress(ValueError):
            return number(text)
    return text


def _parameter_values(options: list[str], designs: Iterable[Design]) -> dict[str, list]:
    values = {}
    for option in options:
        name, equals, texts = option.partition("=")
        if not equals or not texts:
            raise ValueError(f"Write a parameter as NAME=VALUE or NAME=VALUE,VALUE, not as {option!r}.")
        own = next((design.parameters[name] for design in designs if name in design.parameters), None)
        values[name] = [_read_like(own, text) for text in texts.split(",")]
    return values


def _show(table: pd.DataFrame, style: Any) -> None:
    typer.echo(export(table, style), nl=False)


def _show_study(study: Any, further: list[pd.DataFrame], style: Format) -> None:
    """As text the tables follow each other. A file gets one table."""
    if style == Format.text:
        typer.echo("\n\n".join([str(study), *(export(table).rstrip() for table in further)]))
        return
    table = study.summary()
    for each in further:  # their rows are the summary's
        table = table.join(each[each.columns.difference(table.columns, sort=False)])
    _show(table, style)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"jaxsemi {metadata.version('jaxsemi')}, with JAX {metadata.version('jax')}")
        raise typer.Exit


@app.callback()
def _options(
    cache: Annotated[bool, typer.Option(help="Keep compiled programs on disk for later runs.")] = True,
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    if cache:
        # To go without only costs time: the home folder may be absent or read-only, or JAX's own cache at a URL.
        with contextlib.suppress(OSError, ValueError):
            enable_compilation_cache()


@app.command()
def designs(family: Annotated[str | None, typer.Argument(help="One family; the default is all.")] = None) -> None:
    """List the built-in designs, with their sample sizes, parameters and estimators."""
    with _plain_errors():
        names = catalogue.designs(family)
    previous = None
    for name in names:
        design = catalogue.get_design(name)
        settings = ", ".join(f"{key} = {value}" for key, value in {"n": design.n, **design.parameters}.items())
        estimators = "as above" if list(design.estimators) == previous else ", ".join(design.estimators)
        typer.echo(f"{name}: {design.description}\n    {settings}\n    estimators: {estimators}")
        previous = list(design.estimators)


@app.command()
def simulate(
    design: Annotated[
        list[str], typer.Argument(help="Names from `jaxsemi designs`, or FILE.py:NAME for a Design of your own.")
    ],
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
    power: Annotated[bool, typer.Option("--power", help="Add how often a 5% test of 0 rejects.")] = False,
    compare: Annotated[str | None, typer.Option(help="Add the efficiency relative to this estimator.")] = None,
) -> None:
    """Run a study, or a grid of them, and print the summary."""
    names = [name.strip() for given in estimators for name in given.split(",")] if estimators else None
    with _plain_errors(), _executor(scheduler, workers) as executor:
        chosen = {name: own_design(name) if is_file_design(name) else catalogue.get_design(name) for name in design}
        values = _parameter_values(parameter or [], chosen.values())
        options: Any = {"replicates": replicates, "seed": seed, "checkpoint": checkpoint, "executor": executor}
        options |= {"chunk_size": chunk_size, "memory_limit": memory_limit}
        options |= {"progress": progress}
        result: Any
        if len(design) > 1 or len(n or []) > 1 or any(len(each) > 1 for each in values.values()):
            labelled = {design_label(name): each for name, each in chosen.items()}
            if len(labelled) < len(design):
                raise ValueError("A grid needs distinct designs, and files with distinct names.")
            result = catalogue.simulate_grid(labelled, names, n=n or None, parameters=values, **options)
        else:
            fixed, size = {name: each[0] for name, each in values.items()}, n[0] if n else None
            own = is_file_design(design[0])
            result = catalogue.simulate(
                chosen[design[0]] if own else design[0], names, n=size, parameters=fixed, **options
            )
        further = [result.power()] if power else []
        further += [result.compare(compare)] if compare else []
    _show_study(result, further, style)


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
