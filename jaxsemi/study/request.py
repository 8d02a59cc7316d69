"""Check what a user asks of a study."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxsemi.aliases import Data
from jaxsemi.engine.bootstrap import Bootstrapped
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import check_choice, suggestion, whole_number
from jaxsemi.study.design import Design, OnColumns, PureFit
from jaxsemi.study.external import External
from jaxsemi.study.program import Program

Estimators = Sequence[str] | Mapping[str, PureFit | str] | str | None


def with_parameters(design: Design, parameters: Mapping[str, Any] | None) -> Design:
    """The design with some of its parameters changed."""
    for name, value in (parameters or {}).items():
        if name not in design.parameters:
            hint = suggestion(name, design.parameters) if design.parameters else "It has none."
            raise ValueError(f"This design has no parameter {name!r}. {hint}")
        shape, given = np.shape(design.parameters[name]), np.asarray(value)
        if isinstance(design.parameters[name], str):
            if not isinstance(value, str):
                raise ValueError(
                    f"The parameter {name!r} takes a label like {design.parameters[name]!r}, not {value!r}."
                )
        elif given.dtype.kind not in "biuf" or given.shape != shape or not np.isfinite(given).all():
            raise ValueError(
                f"The parameter {name!r} takes finite numbers like {design.parameters[name]}, not {value!r}."
            )
    return dataclasses.replace(design, parameters={**design.parameters, **(parameters or {})})


def _named(design: Design, name: str) -> PureFit:
    """One of the design's estimators. The ending "-bootstrap" gives it bootstrap standard errors."""
    if name in design.estimators:
        return design.estimators[name]
    if isinstance(plain := design.estimators.get(name.removesuffix("-bootstrap")), OnColumns):
        return dataclasses.replace(plain, estimator=Bootstrapped(plain.estimator))
    hint = suggestion(name, design.estimators) if design.estimators else "Pass a dict of functions."
    raise ValueError(f"This design has no estimator {name!r}. {hint}")


def _by_leverage(label: str, fit: PureFit) -> PureFit:
    if isinstance(fit, External):
        return fit
    if isinstance(fit, OnColumns):
        return dataclasses.replace(fit, small_sample="leverage")
    return _Leveraged(fit, label)


class _Leveraged(eqx.Module):
    """A function cannot be given the option, so it must have taken it itself."""

    fit: Any
    label: str = eqx.field(static=True)

    def __call__(self, data: Data) -> Solution:
        solution = self.fit(data, small_sample="leverage") if isinstance(self.fit, Estimator) else self.fit(data)
        if isinstance(solution, Solution) and solution.df is None:
            raise ValueError(
                f'The estimator {self.label!r} is a function of your own, so pass small_sample="leverage" in its call '
                "of jaxsemi.solve or of a pure estimator."
            )
        return solution


def choose_estimators(design: Design, estimators: Estimators, small_sample: Any = False) -> dict[str, PureFit]:
    """Resolve names against the design's own estimators."""
    check_choice("small_sample", small_sample, [False, "leverage"])
    if estimators is None:
        estimators = design.defaults or list(design.estimators)
    if isinstance(estimators, str):
        estimators = [estimators]
    if callable(estimators) or not estimators:
        raise ValueError('Give estimators as a list of names, or a dict of functions such as {"mine": fit}.')
    chosen = {}
    pairs: Any = estimators.items() if isinstance(estimators, Mapping) else ((name, name) for name in estimators)
    for label, estimator in pairs:
        if not isinstance(label, str):
            raise ValueError(f'Name each estimator with a string, as in {{"mine": fit}}, not {label!r}.')
        chosen[label] = _named(design, estimator) if isinstance(estimator, str) else estimator
    return {label: _by_leverage(label, fit) for label, fit in chosen.items()} if small_sample else chosen


def _as_parameter(name: str, value: Any, keep_whole: bool) -> np.ndarray | str:
    if isinstance(value, str):
        return str(value)
    if np.asarray(value).dtype.kind not in "biuf":
        raise ValueError(
            f"The parameter {name!r} must be a number, an array or a label such as 'normal', not {value!r}."
        )
    return np.asarray(value, None if keep_whole else float)


def build_program(design: Design, estimators: Mapping[str, PureFit], n: int | None, seed: int) -> Program:
    if n is None and design.n is None:
        raise ValueError("This design has no default sample size. Pass n.")
    return Program(
        design.generate,
        {
            name: _as_parameter(name, value, isinstance(design.generate, External))
            for name, value in design.parameters.items()
        },
        tuple(estimators.items()),
        whole_number("n", design.n if n is None else n, 2, 10**8),
        np.asarray(whole_number("seed", seed, 0, 2**63 - 1)),
        design.as_frame,
    )
