"""An estimator that holds a user's code is traced when it meets its data, and checked when it is first fitted."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxsemi.aliases import Data, Label
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.frozen import Frozen
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import DataError
from jaxsemi.fitting.checks.not_finite import locate_in_estimator
from jaxsemi.fitting.checks.training import TRAINING_ADVICE, may_train
from jaxsemi.fitting.checks.weights import check_weights
from jaxsemi.fitting.padding import padded_rows
from jaxsemi.fitting.solving import run_fit
from jaxsemi.frames.sample import Sample
from jaxsemi.tracing import INDEX_ADVICE, is_foreign, unguarded
from jaxsemi.tracing.settings import own_arithmetic
from jaxsemi_kernels import Status


class Binding(NamedTuple):
    """An estimator as it was `given`, and `frozen` for arrays of some `shapes`."""

    given: Estimator
    frozen: Frozen
    shapes: list[tuple[tuple[int, ...], np.dtype]]

    @classmethod
    def of(cls, estimator: Estimator, data: Data, sample: Sample, earlier: "Binding | None") -> "Binding | None":
        """None for the package's own code. An `earlier` binding stands, so that a fit keeps what it fitted."""
        if not is_foreign(estimator):
            return None
        arrays = data, sample.frequencies, sample.clusters
        shapes = [(np.shape(leaf), np.asarray(leaf).dtype) for leaf in jax.tree.leaves(arrays)]
        if earlier is not None and earlier.given is estimator and earlier.shapes == shapes:
            return earlier
        with own_arithmetic():
            return cls(estimator, Frozen.of(estimator, *padded_rows(data, sample, paddable=False)), shapes)

    def refuse_overrun(self, data: Data, sample: Sample, solution: Solution) -> None:
        """Name the cause, if a fit failed only because an index was past the end."""
        if solution.status != Status.NOT_FINITE:
            return
        without_guards = run_fit(unguarded(self.frozen), data, sample, None, joint=True, nuisance=False)
        if without_guards.converged:
            raise DataError(f"The estimator uses an index past the end of an array. {INDEX_ADVICE}")

    def advice(self, data: Data, sample: Sample, solution: Solution) -> dict[Status, str]:
        """The line of the user's code that is at fault, if the fit is not finite and one can be found."""
        if solution.status != Status.NOT_FINITE:
            return {}
        where = locate_in_estimator(self.given, *padded_rows(data, sample, paddable=False), sample)
        if may_train(self.frozen):
            where = f"{where} {TRAINING_ADVICE}" if where else TRAINING_ADVICE
        return {Status.NOT_FINITE: where} if where else {}

    def check(self, data: Data, sample: Sample, solution: Solution, names: Sequence[Label] | pd.Index) -> list[str]:
        """Notes for the summary; or an error or a warning, if the estimator misuses its weights."""
        if solution.influence.shape[1] != len(solution.names):  # found without influence values, or cut short
            solution = run_fit(self.frozen, data, sample, None, joint=True, nuisance=True)
        labels = dict(zip(solution.names, names, strict=False))
        refitter = partial(Frozen.of, self.given)
        by_derivative = not self.frozen.own_variance
        notes = check_weights(self.frozen, refitter, data, sample, solution, labels, by_derivative)
        # The only note is that an estimate grows with its weights, which one with a `resample_scale` has declared.
        return notes if self.frozen.scale is None else []
