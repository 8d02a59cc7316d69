"""The `jaxsemi` command."""

import contextlib
from collections.abc import Iterator
from typing import Annotated

import typer

from jaxsemi import catalogue, reproduction

app = typer.Typer(
    help="Monte Carlo studies of semiparametric estimators.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

Replicates = Annotated[int, typer.Option("--replicates", "-r", help="Number of data sets.")]
Seed = Annotated[int, typer.Option(help="Each replicate's data depend only on this and its number.")]
Progress = Annotated[bool, typer.Option(help="Show a progress bar on standard error.")]


@contextlib.contextmanager
def _plain_errors() -> Iterator[None]:
    """A mistake in the arguments needs a message, not a traceback."""
    try:
        yield
    except (ValueError, OSError) as error:
        typer.echo(f"Error: {error}", err=True)
        raise typer.Exit(2) from None


@app.command()
def designs() -> None:
    """List the built-in designs, with their sample sizes and estimators."""
    width = max(map(len, catalogue.designs()))
    for name in catalogue.designs():
        design = catalogue.get_design(name)
        typer.echo(f"{name:<{width}}  n = {design.n:<5} {design.description}")
        typer.echo(f"{'':<{width}}  estimators: {', '.join(design.estimators)}")


@app.command()
def simulate(
    design: Annotated[str, typer.Argument(help="A name from `jaxsemi designs`.")],
    estimators: Annotated[
        list[str] | None,
        typer.Option("--estimators", "--estimator", "-e", help="Repeat it, or separate names by commas."),
    ] = None,
    n: Annotated[int | None, typer.Option("--n", "-n", help="Sample size; the default is the design's.")] = None,
    replicates: Replicates = 1000,
    seed: Seed = 0,
    progress: Progress = True,
) -> None:
    """Run a study and print its summary."""
    names = [name.strip() for given in estimators for name in given.split(",")] if estimators else None
    with _plain_errors():
        study = catalogue.simulate(design, names, n=n, replicates=replicates, seed=seed, progress=progress)
    typer.echo(study)


@app.command()
def reproduce(
    family: Annotated[str | None, typer.Argument(help="One family; the default is all.")] = None,
    design: Annotated[str | None, typer.Option(help="Only the rows of this design id.")] = None,
    replicates: Replicates = 1000,
    seed: Seed = 0,
    everything: Annotated[bool, typer.Option("--all", help="Also rerun rows that cannot be checked.")] = False,
    progress: Progress = True,
) -> None:
    """Rerun the papers' tables beside the printed figures. The exit status is 1 after a mismatch."""
    with _plain_errors():
        table = reproduction.reproduce(
            family, design=design, replicates=replicates, seed=seed, everything=everything, progress=progress
        )
    typer.echo(table.to_string(index=False, float_format="{:.4f}".format))
    counts = ", ".join(f"{count} {verdict}" for verdict, count in table["verdict"].value_counts().items())
    typer.echo(f"\n{counts}. A gap above {table.attrs['limit']:.2f} Monte Carlo errors is a mismatch.")
    raise typer.Exit(int((table["verdict"] == "MISMATCH").any()))
