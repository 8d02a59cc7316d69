"""Any pure estimator, from a frame to a `Fit`."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax

from jaxsemi.aliases import ColumnOrValues, Data, Frame, Label, Options
from jaxsemi.custom.column_types import Use
from jaxsemi.custom.gmm import fit_gmm
from jaxsemi.custom.m_estimate import fit_m_estimator
from jaxsemi.custom.own_fit import own_fit
from jaxsemi.custom.user_data import OwnMissing, read_user_data, refuse_collinear_terms
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.gmm import GMM
from jaxsemi.engine.m_estimator import MEstimator
from jaxsemi.engine.sampling import Sampling
from jaxsemi.fitting.failures import with_advice_to_centre
from jaxsemi.fitting.names import parameter_names
from jaxsemi.fitting.problem import Problem
from jaxsemi.frames.estimated_weights import Weights
from jaxsemi.frames.former_names import former_names
from jaxsemi.frames.table import SmallSample
from jaxsemi.results.fit import Fit
from jaxsemi.survey import Cluster
from jaxsemi.tracing.settings import own_arithmetic
from jaxsemi.tracing.transformations import eager


@former_names(df="data")
@eager("call the estimator itself on arrays")
def fit(
    estimator: Estimator,
    data: Frame,
    *,
    weights: Weights = None,
    freq_weights: ColumnOrValues = None,
    cluster: Cluster = None,
    missing: OwnMissing = "raise",
    small_sample: SmallSample = False,
    terms: Mapping[str, str] | None = None,
    names: Sequence[Label] | None = None,
) -> Fit:
    """Fit any pure estimator to a frame. It gets the columns that it reads, as a dict of arrays.

    Args:
        estimator: an instance of a subclass of `Estimator`.
        data: a data frame, or the pytree of arrays that the estimator takes.
        terms: formulas by key. `data[key]` is that formula's matrix, and names a parameter vector under the same key.

    The other arguments are those of `m_estimate`. The estimator's own settings all apply.
    """
    if not isinstance(estimator, Estimator):
        raise TypeError(
            f"fit takes an instance of a subclass of jaxsemi.Estimator, not {estimator!r}. For an equation, use "
            "m_estimate."
        )
    estimator._check_data(data)  # noqa: SLF001
    sampling = {"weights": weights, "freq_weights": freq_weights, "cluster": cluster, "missing": missing}
    shared: Options = {**sampling, "small_sample": small_sample, "terms": terms, "names": names}
    if type(estimator) in fit_estimator.registry:
        return fit_estimator(estimator, data, **shared)
    return fit_any(estimator, data, **shared)  # a subclass of a registered class may estimate something else


@functools.singledispatch
def fit_estimator(estimator: Estimator, data: Frame, **shared: Any) -> Fit:
    """What `fit` does with an estimator. A class that has a better front end than `fit_any` registers it here.

    `shared` holds every keyword argument of `fit`. A registered function must honour or refuse each of the
    estimator's settings. `fit` uses it for that very class, and not for subclasses.
    """
    return fit_any(estimator, data, **shared)


@fit_estimator.register
def _fit_m_estimator(estimator: MEstimator, data: Frame, **shared: Any) -> Fit:
    if estimator.minimum:  # `minimize` needs the loss, and the estimator has only its gradient
        return fit_any(estimator, data, **shared)
    return fit_m_estimator(estimator, data, **shared)


fit_estimator.register(GMM, fit_gmm)


def fit_any(
    estimator: Estimator,
    data: Frame,
    *,
    small_sample: SmallSample,
    terms: Mapping[str, str] | None,
    names: Sequence[Label] | None,
    **sampling: Any,
) -> Fit:
    """Fit an estimator through its `estimate` and its hooks alone."""

    def read_columns(columns: Data, weights: jax.Array) -> None:
        estimator.bound(Sampling(weights)).estimate(columns, weights)

    with own_arithmetic():
        table, arrays, matrices = read_user_data(lambda _: [Use(read_columns, all_rows=True)], data, sampling, terms)
    table.sample.require_more_than(1)
    problem = Problem(estimator, arrays, table.sample, small_sample)
    solution = problem.solve()
    if not solution.converged:
        refuse_collinear_terms(matrices)
        problem = dataclasses.replace(problem, advice=with_advice_to_centre(problem.advice, matrices))
    labels = parameter_names(solution.layout, matrices, names)
    result: Fit = own_fit(problem, type(estimator).__name__, solution, labels, matrices)
    result.diagnostics |= {name: value[()] for name, value in solution.diagnostics.items()}
    return result
