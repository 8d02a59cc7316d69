"""Mark a generator or an estimator as plain Python, which runs beside a study's compiled program."""

import dataclasses
import enum
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi.aliases import Function
from jaxsemi.errors import DataError


@dataclasses.dataclass(frozen=True)
class External:
    """A function that must never be traced."""

    function: Function

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)


def external(function: Function) -> Function:
    """Mark plain Python, such as a call of statsmodels, for a study or `cross_fit`. It is never traced or compiled.

    As an estimator, `function(frame)` gets what `sample` gives for the replicate. It returns a `Fit`, or a frame by
    parameter with `estimate` and `se`; it may add or give instead `lower` and `upper` (95% limits), `pvalue` and `df`.
    If it has an argument `rng`, that gets a NumPy `Generator` of its own for each replicate.
    An exception counts as a failed replicate. Parameters that the design's truth does not name are left out.

    As a design's generator, `function(rng, n, **parameters)` returns a frame. `rng` is a NumPy `Generator` that depends
    only on the seed and the replicate.

    As a learner, `function(train, test)` gets two pandas frames, and returns a number for each row of `test`. If it has
    an argument `weights`, that gets the training rows' weights; and `rng` gets a `Generator` of its own for each fold.
    """
    if not callable(function):
        raise TypeError(f"external takes a function, not a {type(function).__name__}.")
    return function if isinstance(function, External) else External(function)


def takes(function: Function, argument: str) -> bool:
    """Whether a user's function asks for an optional argument, by having one of that name."""
    try:
        return argument in inspect.signature(function).parameters
    except ValueError:  # a built-in function may have no signature
        return False


class Stream(enum.Enum):
    """A replicate's independent random streams. To change a value would change the data of stored studies."""

    GENERATOR = 0
    ESTIMATOR = 1


def replicate_rng(seed: int, replicate: int, stream: Stream) -> np.random.Generator:
    high_bits, low_bits = divmod(seed, 2**32)
    return np.random.Generator(np.random.PCG64([low_bits, high_bits, replicate, stream.value]))


def _as_argument(parameter: np.ndarray | str) -> np.ndarray | float | str:
    """A label, a Python number, or a copy of an array, which the generator is then free to change."""
    if isinstance(parameter, str):
        return parameter
    return parameter.copy() if parameter.ndim else parameter.item()


def draw_frame(
    generate: Function, seed: int, replicate: int, n: int, parameters: Mapping[str, np.ndarray | str]
) -> pd.DataFrame:
    """One replicate from an external generator."""
    arguments = {name: _as_argument(value) for name, value in parameters.items()}
    try:
        returned = generate(replicate_rng(seed, replicate, Stream.GENERATOR), n, **arguments)
    except Exception as error:
        error.add_note(f"This arose in the generator, at replicate {replicate}.")
        raise
    if not isinstance(returned, pd.DataFrame | Mapping):
        raise TypeError(f"An external generator must return a pandas frame, not a {type(returned).__name__}.")
    frame = pd.DataFrame(returned)
    if frame.empty:
        raise DataError(f"The generator returned an empty frame for replicate {replicate}.")
    return frame
