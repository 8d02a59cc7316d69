"""Check what a user asks of a study."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxsemi.aliases import Data, Function
from jaxsemi.engine.bootstrap import Bootstrapped
from jaxsemi.engine.estimator import Estimator, PureSmallSample
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import check_choice, suggestion, whole_number
from jaxsemi.study.design import Design, OnColumns, PureFit
from jaxsemi.study.external import External
from jaxsemi.study.program import Program

Estimators = Sequence[str] | Mapping[str, PureFit | str] | str | None

_LARGEST_N = 10**8
"""One column of one replicate then takes 800 MB."""
_LARGEST_SEED = 2**63 - 1
"""The seed is passed as a signed 64-bit integer."""
_NO_PARAMETERS = "It has none. Declare them with their defaults, in Design(parameters=...)."


def with_parameters(design: Design, parameters: Mapping[str, Any] | None) -> Design:
    """The design with some of its parameters changed."""
    changes = parameters or {}
    for name, value in changes.items():
        if name not in design.parameters:
            hint = suggestion(name, design.parameters) if design.parameters else _NO_PARAMETERS
            raise ValueError(f"This design has no parameter {name!r}. {hint}")
        _check_like_default(name, value, design.parameters[name])
    return dataclasses.replace(design, parameters={**design.parameters, **changes})


def _check_like_default(name: str, value: Any, default: Any) -> None:
    """A label must replace a label, and finite numbers must replace numbers of the same shape."""
    if isinstance(default, str):
        if not isinstance(value, str):
            raise ValueError(f"The parameter {name!r} takes a label like {default!r}, not {value!r}.")
        return
    numbers = np.asarray(value)
    if numbers.dtype.kind not in "biuf" or numbers.shape != np.shape(default) or not np.isfinite(numbers).all():
        several = " To try several values, use simulate_grid." if numbers.ndim > np.ndim(default) else ""
        raise ValueError(f"The parameter {name!r} takes finite numbers like {default}, not {value!r}.{several}")


def _named(design: Design, name: str) -> PureFit:
    """One of the design's estimators. The ending "-bootstrap" gives it bootstrap standard errors."""
    if name in design.estimators:
        return design.estimators[name]
    plain = design.estimators.get(name.removesuffix("-bootstrap"))
    if isinstance(plain, OnColumns):
        return dataclasses.replace(plain, estimator=Bootstrapped(plain.estimator))
    hint = suggestion(name, design.estimators) if design.estimators else "Pass a dict of functions."
    raise ValueError(f"This design has no estimator {name!r}. {hint}")


def _with_leverage(label: str, fit: PureFit) -> PureFit:
    """The estimator with small_sample="leverage". Plain Python is left as it is."""
    if isinstance(fit, External):
        return fit
    if isinstance(fit, OnColumns):
        return dataclasses.replace(fit, small_sample="leverage")
    return _Leveraged(fit, label)


class _Leveraged(eqx.Module):
    """A user's own estimator in a study with small_sample="leverage".

    An `Estimator` is given that option. A function cannot be, so it is checked to have used the option itself.
    """

    fit: Function
    label: str = eqx.field(static=True)

    def __call__(self, data: Data) -> Solution:
        solution = self.fit(data, small_sample="leverage") if isinstance(self.fit, Estimator) else self.fit(data)
        if isinstance(solution, Solution) and solution.df is None:
            raise ValueError(
                f'The estimator {self.label!r} is a function of your own, so pass small_sample="leverage" in its call '
                "of jaxsemi.solve or of a pure estimator."
            )
        return solution


def _by_label(design: Design, estimators: Estimators) -> Iterable[tuple[str, PureFit | str]]:
    """Each estimator that was asked for, after the label that it will have in the results."""
    asked = (design.defaults or list(design.estimators)) if estimators is None else estimators
    if isinstance(asked, str):
        return [(asked, asked)]
    if callable(asked) or not asked:
        raise ValueError('Give estimators as a list of names, or a dict of functions such as {"mine": fit}.')
    if isinstance(asked, Mapping):
        return asked.items()
    return [(name, name) for name in asked]


def choose_estimators(
    design: Design, estimators: Estimators, small_sample: PureSmallSample = False
) -> dict[str, PureFit]:
    """Resolve names against the design's own estimators."""
    check_choice("small_sample", small_sample, [False, "leverage"])
    chosen = {}
    for label, estimator in _by_label(design, estimators):
        if not isinstance(label, str):
            raise ValueError(f'Name each estimator with a string, as in {{"mine": fit}}, not {label!r}.')
        fit = _named(design, estimator) if isinstance(estimator, str) else estimator
        chosen[label] = _with_leverage(label, fit) if small_sample else fit
    return chosen


def _as_parameter(name: str, value: Any, as_float: bool) -> np.ndarray | str:
    if isinstance(value, str):
        return str(value)
    if np.asarray(value).dtype.kind not in "biuf":
        raise ValueError(
            f"The parameter {name!r} must be a number, an array or a label such as 'normal', not {value!r}."
        )
    return np.asarray(value, float if as_float else None)


def build_program(design: Design, estimators: Mapping[str, PureFit], n: int | None, seed: int) -> Program:
    size = design.n if n is None else n
    if size is None:
        raise ValueError("This design has no default sample size. Pass n.")
    # A JAX generator gets floats, so that 0 and 0.5 share a compiled program. Plain Python may need whole numbers.
    as_float = not isinstance(design.generate, External)
    return Program(
        generate=design.generate,
        parameters={name: _as_parameter(name, value, as_float) for name, value in design.parameters.items()},
        estimators=tuple(estimators.items()),
        n=whole_number("n", size, 2, _LARGEST_N),
        seed=np.asarray(whole_number("seed", seed, 0, _LARGEST_SEED)),
        as_frame=design.as_frame,
    )
