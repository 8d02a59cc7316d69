"""A hazard model with no terms. It has no coefficients, but it has a baseline hazard and all that follows from one."""

import dataclasses
import functools
import html
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsemi.aliases import Data
from jaxsemi.engine.estimate import Estimate
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.wrapper import Wrapper
from jaxsemi.fitting.problem import Problem
from jaxsemi.results.description import describe_rows, describe_weights
from jaxsemi.results.fit import Fit
from jaxsemi.results.report import Report

Method = TypeVar("Method", bound=Callable[..., Any])


class _Padded(Wrapper):
    """An estimator of no parameters, padded with a constant. Its status, nuisance fits and diagnostics are its own."""

    inner: Estimator

    def estimate(self, data: Data, weights: Float[Array, " n"]) -> Estimate:
        return dataclasses.replace(self.inner.estimate(data, weights), params=jnp.zeros(1))


def solvable(problem: Problem) -> Problem:
    """The problem of a model's coefficients, in a form that can be solved even if there are none.

    The engine needs a number to differentiate. So it is given one, which is then cut off as a curve's padding is.
    """
    if problem.data.x.shape[1]:
        return problem
    return dataclasses.replace(problem, estimator=_Padded(problem.estimator), outputs=0)


def needs_terms(method: Method) -> Method:
    """A method of a fit, made to refuse if that has no coefficients."""

    @functools.wraps(method)
    def checked(fit: Fit, *arguments: Any, **options: Any) -> Any:
        if fit.params.empty:
            raise ValueError(
                f"{method.__name__} needs coefficients, and this model has no terms. It has a baseline_hazard, and "
                "the curves that follow from that."
            )
        return method(fit, *arguments, **options)

    return cast(Method, checked)


class _ReportWithoutTable(Report):
    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def summary_without_terms(fit: Fit) -> Report:
    sample = fit.problem.sample
    lines = [fit.method, describe_rows(sample), *fit.notes, *describe_weights(sample)]
    if "log_likelihood" in fit.diagnostics:
        lines.append(f"Log partial likelihood: {fit.diagnostics['log_likelihood']:.4f}")
    return _ReportWithoutTable("\n".join([*lines, "The model has no terms, and so no coefficients."]))
