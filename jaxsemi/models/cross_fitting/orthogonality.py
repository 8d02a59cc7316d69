"""Check that the estimate is insensitive to each learner's errors, as holding the predictions fixed assumes.

Let g be a row's slope: the derivative of the estimate in that row's prediction, per unit of weight. The score is
Neyman-orthogonal if g has mean 0 given the learner's covariates, so that g is unrelated to every function h of them.
The functions tried are 1, the prediction and each feature. The sensitivity along h is |mean(g h)| over the root of
mean(g²) mean(h²): 0 for an orthogonal score, and 1 if all the rows pull the same way.
"""

import dataclasses
from collections import OrderedDict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int
from scipy import special

from jaxsemi.aliases import Data, Label
from jaxsemi.custom.attempts import Solved
from jaxsemi.engine.m_estimator import MEstimator
from jaxsemi.engine.sampling import Sampling
from jaxsemi.errors import warn
from jaxsemi.fitting.solving import run_on_rows
from jaxsemi.frames.sample import Sample
from jaxsemi.models.cross_fitting.training import Arrays, Trainer
from jaxsemi.results.fit import Fit
from jaxsemi_kernels import invert

_LEVEL = 1e-3
"""Of the test for one learner, after Bonferroni's correction for the directions and parameters."""
_ALLOWED = 0.1
"""The sensitivity that is taken for harmless, however significant."""
_ALLOWED_WITH_OTHERS = 0.35
"""The same for a slope that depends on another learner, whose errors then give even an orthogonal score some."""
_ROUNDING = 1e-9
"""The relative size of a difference that is only rounding."""


class Slopes(NamedTuple):
    """For one learner, each row's derivatives in its prediction, per unit of weight.

    Attributes:
        of_estimate: those of every parameter.
        of_equations: those of the equations.
        with_others_moved: those of the equations, if each row had its neighbour's predictions from the other learners.
    """

    of_estimate: Float[Array, "p n"]
    of_equations: Float[Array, "p n"]
    with_others_moved: Float[Array, "p n"]


def _slopes(
    estimator: MEstimator, data: Data, sampling: Sampling, theta: Float[Array, " p"], learners: tuple[str, ...]
) -> list[Slopes]:
    weights = sampling.case_weights
    equation = estimator.equation
    params = estimator.named(theta)
    jacobian = estimator.bound(sampling).root(data, weights, start=theta).jacobian  # smoothed, if the fit was

    def of_equations(name: str, columns: Data) -> Float[Array, "p n"]:
        def with_prediction(values: Array) -> Data:
            return OrderedDict({**columns, name: values})

        if equation.couples_rows:
            total = jax.jacrev(lambda values: equation(params, with_prediction(values), weights))(columns[name])
            return total / weights
        # Forward mode, from which an equation can mask its empty cells.
        _, slopes = jax.jvp(
            lambda values: equation.by_row(params, with_prediction(values), weights),
            (columns[name],),
            (jnp.ones(len(weights)),),
        )
        return slopes

    found = []
    for name in learners:
        others = {other: jnp.roll(data[other], 1) for other in learners if other != name}
        slopes = of_equations(name, data)
        found.append(Slopes(-invert(jacobian).inverse @ slopes, slopes, of_equations(name, {**data, **others})))
    return found


@dataclasses.dataclass(frozen=True)
class _Rows:
    """The rows' shares of the weight, and the unit of each."""

    shares: Float[np.ndarray, " n"]
    units: Int[np.ndarray, " n"]

    @classmethod
    def of(cls, sample: Sample) -> "_Rows":
        units = np.arange(len(sample.used)) if sample.clusters is None else sample.clusters
        return cls(sample.case_weights / sample.case_weights.sum(), units)

    def size(self, values: Float[np.ndarray, " n"]) -> float:
        return float(np.sqrt(self.shares @ values**2))

    def pvalue(self, values: Float[np.ndarray, " n"]) -> float:
        """Of the t test that their mean is 0."""
        mean = self.shares @ values
        by_unit = np.bincount(self.units, self.shares * (values - mean))
        df = len(by_unit) - 1
        se = np.sqrt(by_unit @ by_unit * len(by_unit) / df)
        return float(2 * special.stdtr(df, -abs(mean) / max(se, _ROUNDING * abs(mean), np.finfo(float).tiny)))


def _emphasis(predictions: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """A factor on the slopes. Like any function of the covariates, it keeps a conditional mean of 0.

    An inverse probability has slopes of 1/p², of which the largest few would drown the rest.
    """
    if ((predictions > 0) & (predictions < 1)).all():
        return (predictions * (1 - predictions)) ** 2
    return np.ones(len(predictions))


def _directions(
    predictions: Float[np.ndarray, " n"], features: Arrays, rows: _Rows
) -> dict[str, Float[np.ndarray, " n"]]:
    """Functions of the covariates by name, each with a root mean square of 1. All but the first are centred."""
    directions = {"constant": np.ones(len(predictions))}
    for name, values in [("prediction", predictions), *_single_columns(features)]:
        centred = values - rows.shares @ values
        if rows.size(centred) > _ROUNDING * rows.size(values):  # which also leaves out one with an empty cell
            directions[name] = centred / rows.size(centred)
    return directions


def _single_columns(features: Arrays) -> Iterator[tuple[str, Float[np.ndarray, " n"]]]:
    for name, values in features.items():
        for position, column in enumerate(values.reshape(len(values), -1).T.astype(float)):
            yield f"feature {name}" if values.ndim == 1 else f"feature {name}[{position}]", column


class Sensitivity(NamedTuple):
    """A row of `diagnostics["sensitivity"]`, for one learner and one parameter.

    Attributes:
        slope: the change in the estimate if every prediction rose by 1, to first order.
        sensitivity: that along `direction`, from 0 to 1.
        direction: the one that is most significant among those over the limit; or else the most sensitive.
        pvalue: of a sensitivity of 0 along it, times the number of directions and parameters.
        limit: the sensitivity over which a significant one gets a warning.
    """

    slope: float
    sensitivity: float
    direction: str
    pvalue: float
    limit: float


def _measure(
    slopes: Float[np.ndarray, " n"],
    emphasis: Float[np.ndarray, " n"],
    directions: Mapping[str, np.ndarray],
    rows: _Rows,
    limit: float,
    parameters: int,
) -> Sensitivity:
    size = rows.size(slopes * emphasis)
    if size == 0:
        return Sensitivity(0.0, 0.0, "constant", 1.0, limit)
    measured = []
    for name, direction in directions.items():
        products = slopes * emphasis * direction / size
        pvalue = min(rows.pvalue(products) * len(directions) * parameters, 1.0)
        measured.append(Sensitivity(rows.shares @ slopes, abs(rows.shares @ products), name, pvalue, limit))
    over_limit = [each for each in measured if each.sensitivity > limit]
    if over_limit:
        return min(over_limit, key=lambda each: each.pvalue)
    return max(measured, key=lambda each: each.sensitivity)


def sensitivities(fit: Fit, solved: Solved, names: Sequence[Label], trainers: Sequence[Trainer]) -> pd.DataFrame:
    """A `Sensitivity` by learner and parameter of interest. `names` are those of all the parameters."""
    problem = solved.problem
    rows = _Rows.of(problem.sample)
    count = len(rows.shares)
    learners = tuple(trainer.name for trainer in trainers)
    theta = solved.solution.diagnostics["last"]
    padded = run_on_rows(_slopes, count, "small fit", problem.estimator, *problem.padded(), theta, learners)

    table = {}
    for trainer, slopes in zip(trainers, jax.tree.map(lambda each: each[:, :count], padded), strict=True):
        predictions = problem.data[trainer.name]
        directions = _directions(predictions, trainer.features or {}, rows)
        emphasis = _emphasis(predictions)
        stands_alone = np.allclose(slopes.with_others_moved, slopes.of_equations, rtol=_ROUNDING, atol=0)
        limit = _ALLOWED if stands_alone else _ALLOWED_WITH_OTHERS
        for parameter in fit.params.index:
            of_parameter = slopes.of_estimate[list(names).index(parameter)] * problem.sample.case_weights.sum()
            if rows.size(of_parameter) * rows.size(predictions) < _ROUNDING * fit.se[parameter]:
                of_parameter = np.zeros(count)
            table[trainer.name, parameter] = _measure(of_parameter, emphasis, directions, rows, limit, len(fit.params))
    return pd.DataFrame(table.values(), pd.MultiIndex.from_tuples(table, names=["learner", "parameter"]))


def warn_unless_orthogonal(table: pd.DataFrame) -> None:
    """One warning for each learner to which some parameter is both clearly and greatly sensitive."""
    at_fault = table[(table["sensitivity"] > table["limit"]) & (table["pvalue"] < _LEVEL)]
    worst_first = at_fault.sort_values("sensitivity", ascending=False, kind="stable")
    for (learner, parameter), found in worst_first.groupby("learner").head(1).iterrows():
        cause = "The score does not look orthogonal"
        if found["limit"] == _ALLOWED_WITH_OTHERS:
            cause = "Either the score is not orthogonal, or another learner fits badly"
        warn(
            f"The estimate of {parameter!r} is sensitive to the errors of the learner {learner!r}: "
            f"{found['sensitivity']:.2f} on a scale from 0 to 1, along the {found['direction']}. {cause}. The standard "
            "error leaves those errors out, and the learner's bias passes into the estimate. Use an orthogonal score, "
            "such as the doubly robust one; or fit a parametric model as a block of jaxsemi.stack."
        )
