"""Cross-fitting as a pure estimator."""

import dataclasses
from collections.abc import Mapping
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsemi.aliases import Data
from jaxsemi.engine.estimate import Estimate, stop_gradient
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.wrapper import Wrapper
from jaxsemi.errors import whole_number
from jaxsemi.learners.protocol import Columns, Learner
from jaxsemi.models.cross_fitting.out_of_fold import (
    MOST_FOLDS,
    check_learners,
    check_shape,
    predict_fold,
    random_folds,
    refuse_clash,
    stream_of,
)
from jaxsemi.study.external import External
from jaxsemi.tracing.columns import all_real, typed_as_in_a_frame


class CrossFitted(Wrapper):
    """The pure form of `cross_fit`: an estimator whose data gain a column of out-of-fold predictions for each learner.

    The data are a dict of arrays. In a study each replicate has its own folds, and its own keys for the learners.
    Orthogonality is not checked, so try `cross_fit` on one sample first.

    Attributes:
        estimator: such as `MEstimator(psi, init)`.
        learners: pure learners, by the name of their column.
    """

    wrapped_field: ClassVar[str] = "estimator"

    estimator: Estimator
    learners: Mapping[str, Learner]
    folds: int = eqx.field(static=True, default=5)
    seed: Int[ArrayLike, ""] = 0
    sampling: Sampling | None = eqx.field(default=None, repr=False)
    """What `bound` was given. It settles the folds, which then stay the same under other weights."""

    def __check_init__(self) -> None:
        if not isinstance(self.estimator, Estimator):
            raise TypeError("CrossFitted takes an Estimator, such as js.MEstimator(psi, init), not a plain function.")
        if self.estimator.own_variance:
            raise TypeError(
                f"CrossFitted would lose the variance of {type(self.estimator).__name__}. Put it around CrossFitted."
            )
        whole_number("folds", self.folds, 2, MOST_FOLDS)
        check_learners(self.learners)
        for name, learner in self.learners.items():
            if isinstance(learner, External):
                raise TypeError(
                    f"The learner {name!r} is external, and cannot be compiled. Use jaxsemi.cross_fit; in a study, as "
                    "jaxsemi.external(lambda frame: jaxsemi.cross_fit(psi, frame, ...))."
                )

    def bound(self, sampling: Sampling) -> Self:
        return dataclasses.replace(super().bound(sampling), sampling=sampling)

    def estimate(self, data: Data, weights: Float[Array, " n"]) -> Estimate:
        if not isinstance(data, Mapping):
            raise TypeError(f"CrossFitted takes its data as a dict of arrays, not a {type(data).__name__}.")
        sampling = Sampling(weights) if self.sampling is None else self.sampling
        fold_of_row = random_folds(stop_gradient(sampling), int(self.folds), self.seed)
        predictions = {}
        for name in self.learners:
            refuse_clash(name, name in data)
            predictions[name] = self._out_of_fold(name, data, weights, fold_of_row)
        return self.estimator.estimate({**data, **predictions}, weights)

    def _out_of_fold(
        self, name: str, columns: Columns, weights: Float[Array, " n"], fold_of_row: Int[Array, " n"]
    ) -> Float[Array, " n"]:
        """One learner's predictions, which are held fixed: no derivative enters its training."""
        learner, columns, weights = stop_gradient((self.learners[name], columns, weights))
        stream = np.uint32(stream_of(name))

        def predict(columns: Columns, fold: Int[Array, ""]) -> Float[Array, " n"]:
            predicted = predict_fold(learner, columns, weights, fold_of_row, fold, self.seed, stream)
            check_shape(name, predicted.shape, len(weights))
            return predicted.ravel()

        def fill(fold: Int[Array, ""], predictions: Float[Array, " n"]) -> Float[Array, " n"]:
            return jnp.where(fold_of_row == fold, predict(columns, fold), predictions)

        if not all_real(columns):
            columns, _ = typed_as_in_a_frame(lambda typed: predict(typed, jnp.asarray(0)), columns, by_column=True)
        columns = jax.tree.map(jnp.asarray, columns)
        return lax.stop_gradient(lax.fori_loop(0, int(self.folds), fill, jnp.zeros(len(weights))))
