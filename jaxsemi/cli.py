"""The `jaxsemi` command."""

from typing import Annotated

import typer

from jaxsemi import catalogue

app = typer.Typer(
    help="Monte Carlo studies of semiparametric estimators.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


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
    replicates: Annotated[int, typer.Option("--replicates", "-r", help="Number of data sets.")] = 1000,
    seed: Annotated[int, typer.Option(help="Each replicate's data depend only on this and its number.")] = 0,
    progress: Annotated[bool, typer.Option(help="Show a progress bar on standard error.")] = True,
) -> None:
    """Run a study and print its summary."""
    names = [name.strip() for given in estimators for name in given.split(",")] if estimators else None
    try:
        study = catalogue.simulate(design, names, n=n, replicates=replicates, seed=seed, progress=progress)
    except ValueError as error:
        typer.echo(f"Error: {error}", err=True)
        raise typer.Exit(2) from None
    typer.echo(study)
