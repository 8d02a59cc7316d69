"""A pure estimator bound to checked data."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import cloudpickle
import equinox as eqx
import jax
import numpy as np
import pandas as pd

from jaxsemi.eager.failures import raise_on_failure
from jaxsemi.engine.bootstrap import refit
from jaxsemi.engine.compilation import compiled
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.solution import Solution
from jaxsemi.frames.sample import Sample
from jaxsemi.results.fit import Fit, Joint
from jaxsemi_kernels import Status

F = TypeVar("F", bound=Fit)
_SMALL_FIT = 5_632  # rows
_MEDIUM_FIT = 200_000
_SMALL_CURVE = 300_000  # rows times points
_ALIGNMENT = 64  # bytes


def padded_size(rows: int) -> int:
    """Round up to a few sizes, so that similar frames share one compiled program.

    The sizes double from 88, which keeps them clear of round sample sizes. Past 5,632 they grow by a ninth.
    """
    doublings = max(0.0, math.log2(rows / 88))
    return max(rows, round(88 * 2 ** (math.ceil(doublings) if doublings <= 6 else math.ceil(6 * doublings) / 6)))


def _pad(values: np.ndarray, size: int, fill: float | None = None) -> np.ndarray:
    """Extend with `fill`, or with copies of the last row, which is valid and keeps sorted rows sorted."""
    padded = _aligned((size, *values.shape[1:]), values.dtype, by_column=np.isfortran(values))
    padded[: len(values)] = values
    padded[len(values) :] = values[-1] if fill is None else fill
    return padded


def _aligned(shape: tuple[int, ...], dtype: np.dtype, by_column: bool) -> np.ndarray:
    """An empty array that JAX can use on the CPU without a copy."""
    memory = np.empty(math.prod(shape) * dtype.itemsize + _ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % _ALIGNMENT, order="F" if by_column else "C")


class _Transposed(eqx.Module):
    """A large matrix that is stored by column. JAX would copy it by row, and XLA would then copy it back."""

    columns: Any


def _infer(estimator: Estimator, data: Any, sampling: Sampling, joint: bool, nuisance: bool) -> Solution:
    def transposed(node: Any) -> bool:
        return isinstance(node, _Transposed)

    data = jax.tree.map(lambda node: node.columns.T if transposed(node) else node, data, is_leaf=transposed)
    solution = estimator.infer(data, sampling, joint=joint)
    return solution if nuisance else dataclasses.replace(solution, nuisance={})


def padded_grid(times: np.ndarray) -> np.ndarray:
    """Repeat the last time up to a power of 2, for the same reason."""
    return _pad(times, max(8, 1 << (len(times) - 1).bit_length()))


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

    def in_order_of(self, time: np.ndarray) -> "Problem":
        """Many rows are sorted here first: NumPy does that faster, and XLA then reads them in sequence."""
        if len(time) < _MEDIUM_FIT:
            return self
        order = np.argsort(time)
        data = jax.tree.map(lambda column: np.take(column.T, order, axis=-1).T, self.data)
        return dataclasses.replace(self, data=data, sample=self.sample.take(order))

    def then(self, transform: Callable[[Any], Any]) -> "Problem":
        return dataclasses.replace(self, transforms=(*self.transforms, transform))

    def refit(self, multipliers: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The reported numbers under each row of multipliers of the case weights. A failed fit gives NaN."""
        data, sampling = self.padded()
        multipliers = np.pad(multipliers, ((0, 0), (0, len(sampling.weights) - multipliers.shape[1])))
        normals = rng.standard_normal((len(multipliers), 1 + self.estimator.outside_estimates))
        with jax.enable_x64(True):
            values = compiled(refit, "medium fit")(self.estimator, data, sampling, multipliers, normals, self.part)
            values = values[:, : self.outputs]
            for transform in self.transforms:
                values = jax.vmap(transform)(values)
            return np.asarray(values)

    def padded(self) -> tuple[Any, Sampling]:
        """The arguments of `Estimator.infer`, with rows of weight 0 added."""
        sample, rows = self.sample, len(self.sample.used)
        size = padded_size(rows) if self.estimator.paddable else rows
        weights: Any = _pad(np.ones(rows) if sample.weights is None else sample.weights, size, 0)
        extend = functools.partial(jax.tree.map, lambda values: _pad(np.asarray(values), size))
        return extend(self.data), Sampling(weights, *extend((sample.frequencies, sample.clusters)))

    def solve(self, *, joint: bool = True, nuisance: bool = True) -> Solution:
        """Run the estimator. The arrays come back as NumPy, since JAX would drop them to 32 bits."""
        rows, kept = len(self.sample.used), slice(self.outputs)
        small = rows <= _SMALL_FIT and rows * (self.outputs or 1) <= _SMALL_CURVE
        medium = rows <= (_MEDIUM_FIT if self.estimator.slow_to_compile else _SMALL_FIT)
        data, sampling = self.padded()
        if rows >= _MEDIUM_FIT:
            data = jax.tree.map(lambda column: _Transposed(column.T) if np.isfortran(column) else column, data)
        with jax.enable_x64(True):
            infer = compiled(_infer, "small fit" if small else "medium fit" if medium else "large fit")
            solution = jax.tree.map(np.asarray, infer(self.estimator, data, sampling, joint, nuisance))
        return dataclasses.replace(
            solution,
            estimate=solution.estimate[kept],
            standard_error=solution.standard_error[kept],
            cov=solution.cov[kept, kept],
            influence=solution.influence[:, kept],
        )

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
        factor, df = self._correction(len(names) if parameters is None else parameters)
        index = names if isinstance(names, pd.Index) else pd.Index(names)
        return kind(
            params=pd.Series(solution.estimate, index=index, name="estimate", copy=True),
            se=pd.Series(solution.standard_error * math.sqrt(factor), index=index, name="se"),
            method=method,
            df=df,
            _sample=self.sample,
            _problem=self if solution.part is None else dataclasses.replace(self, part=solution.part, outputs=None),
            _joint=self._joint(factor, solution) if solution.cov.size else functools.partial(self._joint, factor),
            **fields,
        )

    def nuisance_fit(self, part: str, method: str, names: Sequence[Any], solution: Solution) -> Any:
        """A nuisance `Fit`; or, if `solution` was found without them, a function that computes it."""
        if part in solution.nuisance:
            return self.fit(method, names, solution.nuisance[part])
        return functools.partial(self._nuisance_later, part, method, names)

    def _nuisance_later(self, part: str, method: str, names: Sequence[Any]) -> Fit:
        return self.fit(method, names, self.solve().nuisance[part])

    def _joint(self, factor: float, solution: Solution | None = None) -> Joint:
        solution = self.solve() if solution is None else solution
        return Joint(factor * np.asarray(solution.cov), np.asarray(solution.influence)[: len(self.sample.used)])

    def _correction(self, parameters: int) -> tuple[float, int | None]:
        """HC1 for independent rows and CR1 for clusters, with their degrees of freedom."""
        if not self.small_sample:
            return 1.0, None
        n, units = self.sample.observations, self.sample.independent_units
        if self.sample.clusters is None:
            return n / (n - parameters), n - parameters
        return units / (units - 1) * (n - 1) / (n - parameters), units - 1
