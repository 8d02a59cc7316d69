"""A pure estimator bound to checked data."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import cloudpickle
import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.eager import running
from jaxsemi.eager.building import fit_fields
from jaxsemi.eager.failures import raise_on_failure
from jaxsemi.eager.padding import padded_rows
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.solution import Solution
from jaxsemi.frames.sample import Sample
from jaxsemi.results.bootstrap import transformed
from jaxsemi.results.fit import Fit
from jaxsemi_kernels import Status

F = TypeVar("F", bound=Fit)


def _unpickle(fields: bytes) -> "Problem":
    return Problem(**cloudpickle.loads(fields))


@dataclasses.dataclass(frozen=True)
class Problem:
    """Everything that a fit, or a later refit, needs.

    Attributes:
        data: NumPy arrays with a row for each of `sample.used`.
        small_sample: scale the covariance and use t intervals.
        advice: a family's own next step for each kind of failure.
        outputs: how many of the estimator's outputs count, if its grid of times was padded.
        part: the nuisance fit that is reported, if not the main one.
        transforms: functions of the estimate, applied in turn, whose value is reported instead.
    """

    estimator: Estimator
    data: Any
    sample: Sample
    small_sample: bool = False
    advice: Mapping[Status, str] = dataclasses.field(default_factory=dict)
    outputs: int | None = None
    part: str | None = None
    transforms: tuple[Callable[[Any], Any], ...] = ()

    def __reduce__(self) -> tuple:
        """A fit should pickle even when the user's equation is a lambda."""
        return _unpickle, (cloudpickle.dumps(vars(self)),)

    def in_order_of(self, time: Float[np.ndarray, " n"]) -> "Problem":
        """Many rows are sorted here first: NumPy does that faster, and XLA then reads them in sequence."""
        if len(time) < running.MANY_ROWS:
            return self
        order = np.argsort(time)
        data = jax.tree.map(lambda column: np.take(column.T, order, axis=-1).T, self.data)
        return dataclasses.replace(self, data=data, sample=self.sample.take(order))

    def then(self, transform: Callable[[Any], Any]) -> "Problem":
        return dataclasses.replace(self, transforms=(*self.transforms, transform))

    def refit(self, multipliers: Float[np.ndarray, "b n"], rng: np.random.Generator) -> Float[np.ndarray, "b p"]:
        """The reported numbers under each row of multipliers of the case weights. A failed fit gives NaN."""
        values = running.run_refits(self.estimator, self.data, self.sample, self.part, multipliers, rng)
        return transformed(values[:, : self.outputs], self.transforms)

    def padded(self) -> tuple[Any, Sampling]:
        """The arguments of `Estimator.infer`, with rows of weight 0 added."""
        return padded_rows(self.data, self.sample, self.estimator.paddable)

    def solve(self, *, joint: bool = True, nuisance: bool = True) -> Solution:
        """Run the estimator. The arrays come back as NumPy, since JAX would drop them to 32 bits."""
        return running.run_fit(self.estimator, self.data, self.sample, self.outputs, joint, nuisance)

    def fit(
        self,
        method: str,
        names: Sequence[Any] | pd.Index,
        solution: Solution,
        kind: type[F] = Fit,  # type: ignore[assignment]
        parameters: int | None = None,
        **fields: Any,
    ) -> F:
        """Wrap a solution of this problem, or raise the `FitError` that it calls for.

        `parameters` is how many degrees of freedom the fit used, if that is not the number of `names`.
        """
        raise_on_failure(solution, names, self.advice)
        parameters = len(names) if parameters is None else parameters
        numbers = fit_fields(solution, names, self.sample, self.small_sample, parameters, self.solve)
        problem = self if solution.part is None else dataclasses.replace(self, part=solution.part, outputs=None)
        return kind(method=method, problem=problem, **numbers, **fields)

    def nuisance_fit(self, part: str, method: str, names: Sequence[Any], solution: Solution) -> Any:
        """A nuisance `Fit`; or, if `solution` was found without them, a function that computes it."""
        if part in solution.nuisance:
            return self.fit(method, names, solution.nuisance[part])
        return functools.partial(self._nuisance_later, part, method, names)

    def _nuisance_later(self, part: str, method: str, names: Sequence[Any]) -> Fit:
        return self.fit(method, names, self.solve().nuisance[part])
