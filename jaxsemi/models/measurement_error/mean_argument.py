"""Read the `mean` argument, a formula or a function, as settings of the pure estimator."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxsemi.aliases import Function, Label, Options, Params, Tree
from jaxsemi.custom.starts import as_start
from jaxsemi.engine.layout import Layout, flatten
from jaxsemi.errors import DataError, check_choice
from jaxsemi.extend import Table
from jaxsemi.frames.arguments import read_numbers
from jaxsemi.frames.labelled import in_order
from jaxsemi.models.measurement_error.additive import Additive
from jaxsemi.models.measurement_error.error_law import Error
from jaxsemi.models.measurement_error.formula import LinearModel
from jaxsemi.models.measurement_error.linear_mean import INVERSE_LINKS, Link
from jaxsemi.tracing import Traced, refuse_fixed_overrun
from jaxsemi.tracing.settings import own_arithmetic


class MeanModel(NamedTuple):
    """The `fields` of the estimator that make up the mean, the `z` that it reads, and the `names` of its parameters."""

    fields: Options
    z: Float[np.ndarray, "n k"]
    names: Sequence[Label]
    formula: LinearModel | None = None


def refuse_mixed_forms(mean: str | Function, init: Params, link: Link, **for_function: object) -> None:
    """Some arguments go only with a formula, and others only with a function."""
    check_choice("link", link, INVERSE_LINKS)
    if isinstance(mean, str):
        given = [name for name, value in for_function.items() if value is not None]
        if given:
            raise ValueError(
                f"{given[0]} is for a mean function. A formula names its covariates, and link its variance."
            )
    elif link != "identity":
        raise ValueError("link is for a formula. A mean function applies the inverse link itself.")
    elif init is None:
        raise TypeError("A mean function needs init, rough starting values for its parameters. A formula needs none.")


def from_formula(
    formula: LinearModel, y: Float[np.ndarray, " n"], init: Params, bounds: np.ndarray | None, error: Error
) -> MeanModel:
    """Without `bounds`, X is taken to be W."""
    if bounds is None:
        mean, z = formula.at_measured()
    else:
        scale = Additive.of(error, None)
        mean, z = formula.at_true(scale.bounds(bounds, np), scale.log)
    names = formula.terms.names
    given = formula.start(y) if init is None else in_order(init, [[name] for name in names], "init")
    start = read_numbers(given, "init")
    if start.shape != (len(names),):
        raise DataError(f"init needs one value for each of the formula's {len(names)} terms, or can be left out.")
    fields = {
        "mean": mean,
        "init": start,
        "binary": formula.link in ("logit", "probit"),
        "counts": formula.link == "log",
    }
    return MeanModel(fields, z, names, formula)


def from_function(
    table: Table,
    mean: Function,
    init: Params,
    working: Mapping[str, Function | None],
    y: str,
    z_columns: list[str],
    covariates: int,
) -> MeanModel:
    """`working` holds the working density and variance, by name."""
    z = np.array([table.one_number(name) for name in z_columns]).reshape(-1, len(table)).T
    example_x = np.zeros(covariates) if covariates > 1 else np.float64(0)
    with own_arithmetic():
        given = as_start(init)
        layout = Layout.of(given)
        start = layout.unflatten(np.array(flatten(given)))
        fields: Options = {"mean": _traced("mean(x, z, beta)", mean, example_x, z[0], start), "init": start}
        for name, function in working.items():
            if function is not None:
                fields[name] = _traced(f"{name}(x, z)", function, example_x, z[0])
    fields["binary"] = bool(np.isin(table.one_number(y), (0, 1)).all())
    return MeanModel(fields, z, layout.names)


def _traced(signature: str, function: Function, *examples: Tree) -> Traced:
    try:
        traced = Traced.of(function, *examples)
        refuse_fixed_overrun(lambda: traced(*examples))
    except IndexError as error:
        in_x, in_z, *in_beta = map(_count_numbers, examples)
        starts = f" and {in_beta[0]} starting value(s)" if in_beta else ""
        raise DataError(
            f"{signature} reads past the end of an argument: there are {in_x} mismeasured covariate(s), {in_z} "
            f"column(s) in z{starts}."
        ) from error
    return traced


def _count_numbers(tree: Tree) -> int:
    return sum(map(np.size, jax.tree.leaves(tree)))
