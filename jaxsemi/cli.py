"""The `jaxsemi` command."""

import contextlib
import enum
import multiprocessing
import os
import sys
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
import typer

from jaxsemi import catalogue, reproduction
from jaxsemi.aliases import Options
from jaxsemi.errors import whole_number
from jaxsemi.results.export import export
from jaxsemi.running.cache_folder import enable_compilation_cache
from jaxsemi.running.cache_sharing import cache_refused
from jaxsemi.study.cards import leave_memory_to_workers
from jaxsemi.study.daemon_threads import any_abandoned
from jaxsemi.study.design import Design
from jaxsemi.study.design_file import design_label, is_file_design, own_design
from jaxsemi.study.executor import Executor
from jaxsemi.study.grid import StudyGrid
from jaxsemi.study.printed import validated
from jaxsemi.study.study import Study

_TRUTH_VALUES = {"true": True, "false": False, "1": True, "0": False}
_MOST_WORKERS = 512
"""Each is a process with its own JAX. More on one machine is likelier a slip than a wish."""
_INTERRUPTED = 130
"""The exit status after Ctrl-C."""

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
    except KeyboardInterrupt:
        if any_abandoned():  # all is stored, and an orderly exit would wait for the compiler
            sys.stdout.flush()
            os._exit(_INTERRUPTED)
        raise


def _executor(scheduler: str | None, workers: int | None) -> contextlib.AbstractContextManager[Executor | None]:
    if scheduler is not None and workers is not None:
        raise ValueError("Give --scheduler or --workers, not both.")
    if workers is not None:
        count = whole_number("--workers", workers, 1, _MOST_WORKERS)
        leave_memory_to_workers()
        return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))
    if scheduler is None:
        return contextlib.nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask. Install jaxsemi with its dask extra.") from None
    return Client(scheduler)


def _read_like(default: object, text: str) -> bool | int | float | str:
    """A value, read as the design's default is written: as a label, a truth value, a whole number or a real one.

    Text that is none of these is passed on, for the study to refuse with the parameter's name.
    """
    if isinstance(default, str):
        return text
    kind = np.asarray(default).dtype.kind
    word = text.strip().lower()
    if kind == "b" and word in _TRUTH_VALUES:
        return _TRUTH_VALUES[word]
    if kind in "biu":
        with contextlib.suppress(ValueError):
            return int(text)
    with contextlib.suppress(ValueError):
        return float(text)
    return text


def _default_of(name: str, designs: Iterable[Design]) -> object:
    """In the first design that has this parameter."""
    for design in designs:
        if name in design.parameters:
            return design.parameters[name]
    return None


def _parameter_values(options: list[str], designs: Iterable[Design]) -> dict[str, list]:
    values = {}
    for option in options:
        name, equals, texts = option.partition("=")
        if not equals or not texts:
            raise ValueError(f"Write a parameter as NAME=VALUE or NAME=VALUE,VALUE, not as {option!r}.")
        default = _default_of(name, designs)
        values[name] = [_read_like(default, text) for text in texts.split(",")]
    return values


def _estimator_names(options: list[str] | None) -> list[str] | None:
    if not options:
        return None
    return [name.strip() for name in ",".join(options).split(",")]


def _run_study_or_grid(
    names: list[str], estimators: list[str] | None, sizes: list[int], parameters: list[str], options: Options
) -> Study | StudyGrid:
    """Several designs, sizes or values of a parameter make a grid."""
    designs = {name: own_design(name) if is_file_design(name) else catalogue.get_design(name) for name in names}
    values = _parameter_values(parameters, designs.values())
    is_grid = len(names) > 1 or len(sizes) > 1 or any(len(given) > 1 for given in values.values())
    if is_grid:
        by_label = {design_label(name): design for name, design in designs.items()}
        if len(by_label) < len(names):
            raise ValueError("A grid needs distinct designs, and files with distinct names.")
        return catalogue.simulate_grid(by_label, estimators, n=sizes or None, parameters=values, **options)

    (name,) = names
    design = designs[name] if is_file_design(name) else name  # a built-in one goes by name, which titles the study
    n = sizes[0] if sizes else None
    settings = {parameter: value for parameter, (value,) in values.items()}
    return catalogue.simulate(design, estimators, n=n, parameters=settings, **options)


def _show(table: pd.DataFrame, style: Format) -> None:
    typer.echo(export(table, style.value), nl=False)


def _show_study(study: Study | StudyGrid, further_tables: list[pd.DataFrame], style: Format) -> None:
    """As text the tables follow each other. A file gets one table."""
    if style == Format.text:
        texts = [export(table).rstrip() for table in further_tables]
        typer.echo("\n\n".join([str(study), *texts]))
        return
    joined = study.summary()
    for table in further_tables:  # their rows are the summary's
        new_columns = table.columns.difference(joined.columns, sort=False)
        joined = joined.join(table[new_columns])
    _show(joined, style)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"jaxsemi {metadata.version('jaxsemi')}, with JAX {metadata.version('jax')}")
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    cache: Annotated[bool, typer.Option(help="Keep compiled programs on disk for later runs.")] = True,
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    if cache:
        # To go without only costs time: the home folder may be absent or read-only, or JAX's own cache at a URL.
        with contextlib.suppress(OSError, ValueError):
            enable_compilation_cache()
    else:
        context.with_resource(cache_refused())


@app.command()
def designs(family: Annotated[str | None, typer.Argument(help="One family; the default is all.")] = None) -> None:
    """List the built-in designs, with their sample sizes, parameters and estimators."""
    with _plain_errors():
        names = catalogue.designs(family)
    previous_estimators = None
    for name in names:
        design = catalogue.get_design(name)
        settings = {"n": design.n, **design.parameters}
        estimators = list(design.estimators)
        settings_text = ", ".join(f"{key} = {value}" for key, value in settings.items())
        estimators_text = "as above" if estimators == previous_estimators else ", ".join(estimators)
        typer.echo(f"{name}: {design.description}\n    {settings_text}\n    estimators: {estimators_text}")
        previous_estimators = estimators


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
    with _plain_errors(), _executor(scheduler, workers) as executor:
        options = {
            "replicates": replicates,
            "seed": seed,
            "checkpoint": checkpoint,
            "executor": executor,
            "chunk_size": chunk_size,
            "memory_limit": memory_limit,
            "progress": progress,
        }
        result = _run_study_or_grid(design, _estimator_names(estimators), n or [], parameter or [], options)
        further_tables = []
        if power:
            further_tables.append(result.power())
        if compare:
            further_tables.append(result.compare(compare))
    _show_study(result, further_tables, style)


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
    as_text = style == Format.text  # any other format is meant for a file, so the reports go to standard error

    def report(name: str, table: pd.DataFrame) -> None:
        if as_text:
            _show(table.drop(columns="fitted"), style)
        typer.echo(reproduction.family_report(name, table), err=not as_text)

    with _plain_errors(), _executor(scheduler, workers) as executor:
        table = reproduction.reproduce(
            family,
            design=design,
            replicates=replicates,
            seed=seed,
            everything=everything,
            checkpoint=checkpoint,
            executor=executor,
            progress=progress,
            on_family=report,
        )
    if not as_text:
        _show(table, style)
    typer.echo(reproduction.final_report(table), err=not as_text)
    raise typer.Exit(0 if validated(table) else 1)
