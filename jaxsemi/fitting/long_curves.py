"""A long curve's standard errors in a complex sample, without the influence of every row on every point.

Let z be a unit's influence at fixed weights, Z_h the sum of those in stratum h, and c_h and n_h as in `frames/strata`.
Let a be the unit's term in the covariance V of the first step's α, and D = ∂θ/∂α. Then

    var θ = Σ c_h z² − Σ_h (c_h/n_h) Z_h² + 2 D Σ √c_h a z + D V D'.

The estimator itself gives the first sum, often in closed form. Each Z_h, each column of D and each entry of Σ √c_h a z
is the derivative of the whole curve along one change of the weights, which takes a single forward pass. With many
strata, the second sum comes from the estimator too, as the variance that it would have with the strata for clusters.
"""

import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import sparse

from jaxsemi.aliases import Data, Function, Tree
from jaxsemi.engine.batches import estimates_at_once
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.frozen import Frozen
from jaxsemi.engine.layout import flatten
from jaxsemi.engine.sampling import Sampling, ScaledSampling
from jaxsemi.engine.selection import take
from jaxsemi.engine.solution import Solution, with_numbers
from jaxsemi.fitting.padding import padded_rows
from jaxsemi.fitting.solving import purpose_of, run_on_rows
from jaxsemi.frames.sample import Sample

_SHORT_CURVE = 64
"""Points. Up to here, their influence values cost less than tracing one more program."""
_MOST_PASSES_AT_ONCE = 16
"""More would only pad a first step with few parameters."""
_FEW_STRATA = 64
"""Up to here each takes a forward pass. A closed form would lose its digits, since so few totals are all near 0."""
_ROUNDING = 1e-13
"""A variance that is less than this share of its terms, which partly cancel, is 0."""


def suits(estimator: Estimator, sample: Sample, outputs: int | None) -> bool:
    """Whether this route is open, and takes fewer passes than the influence values would."""
    # A user's code may have no forward derivative, and the others' variances are no sum over the units.
    if outputs is None or isinstance(estimator, Frozen) or estimator.own_variance or estimator.outside_estimates:
        return False
    parameters = 0 if sample.first_step is None else sample.first_step.slopes.shape[1]
    return outputs > max(_SHORT_CURVE, 2 * parameters)


def _infer_scaled(
    estimator: Estimator, data: Data, sampling: Sampling, scale: Float[Array, " n"], nuisance: bool
) -> Solution:
    solution = estimator.infer(data, ScaledSampling.by(scale, sampling), joint=False)
    return solution if nuisance else dataclasses.replace(solution, nuisance={})


def _derivatives(
    estimator: Estimator, data: Data, sampling: Sampling, log_changes: Float[Array, "k n"]
) -> Float[Array, "k p"]:
    bound = estimator.bound(sampling)
    weights = sampling.case_weights

    def along(log_change: Array) -> Array:
        return jax.jvp(lambda w: flatten(bound.estimate(data, w).params), (weights,), (weights * log_change,))[1]

    return jax.vmap(along)(jnp.asarray(log_changes))


@dataclasses.dataclass(frozen=True)
class LongCurve:
    """An estimator for which the route `suits`, on checked data. Its first `outputs` numbers count."""

    estimator: Estimator
    data: Data
    sample: Sample
    outputs: int

    def solve(self, nuisance: bool) -> Solution:
        """A solution without covariance or influence values."""
        arrays, sampling = padded_rows(self.data, self.sample, self.estimator.paddable)
        solution = self._scaled_by(self._scale, arrays, sampling, nuisance)
        if not solution.converged:
            return solution

        squares = solution.standard_error**2
        variance = squares - self._between_strata(arrays, sampling) + self._through_first_step(arrays, sampling)
        se = np.sqrt(np.where(variance < _ROUNDING * squares, 0, variance))
        parts = {name: self._nuisance_fit(part) for name, part in solution.nuisance.items()}
        return with_numbers(solution, standard_error=se, nuisance=parts)

    @property
    def _rows(self) -> int:
        return len(self.sample.used)

    @property
    def _scale(self) -> Float[np.ndarray, " n"]:
        """√c_h, for each row."""
        strata = self.sample.strata
        return np.ones(self._rows) if strata is None else np.sqrt(strata.factors)[strata.codes]

    def _run(self, function: Function, *arguments: Tree) -> Tree:
        purpose = purpose_of(self.estimator, self._rows, self.outputs)
        return run_on_rows(function, self._rows, purpose, self.estimator, *arguments)

    def _padded(self, by_row: np.ndarray, sampling: Sampling) -> Tree:
        return np.pad(by_row, (0, len(sampling.weights) - self._rows), mode="edge")

    def _scaled_by(self, scale: Float[np.ndarray, " n"], arrays: Data, sampling: Sampling, nuisance: bool) -> Solution:
        solution = self._run(_infer_scaled, arrays, sampling, self._padded(scale, sampling), nuisance)
        return take(solution, slice(self.outputs))

    def _nuisance_fit(self, part: Solution) -> Solution:
        """Its covariance was scaled too, but not its influence values."""
        cov = self.sample.covariance(np.asarray(part.influence)[: self._rows])
        return with_numbers(part, cov=cov, standard_error=np.sqrt(np.diag(cov)))

    def _in_batches(
        self, log_changes: sparse.csc_array, arrays: Data, sampling: Sampling
    ) -> Iterator[Float[np.ndarray, "k p"]]:
        """The curve's derivative along each column of changes in the log weights, a few columns at a time."""
        size = min(_MOST_PASSES_AT_ONCE, estimates_at_once(max(self._rows, self.outputs)))
        for start in range(0, log_changes.shape[1], size):
            columns = log_changes[:, start : start + size].toarray().T
            padded = np.pad(columns, ((0, size - len(columns)), (0, len(sampling.weights) - self._rows)))
            yield self._run(_derivatives, arrays, sampling, padded)[: len(columns), : self.outputs]

    def _between_strata(self, arrays: Data, sampling: Sampling) -> Float[np.ndarray, " p"]:
        """Σ_h (c_h/n_h) Z_h²."""
        total = np.zeros(self.outputs)
        strata = self.sample.strata
        if strata is None:
            return total
        _, codes = np.unique(strata.codes, return_inverse=True)
        size_of_change = self._scale / np.sqrt(strata.sampled[strata.codes])
        if strata.present > _FEW_STRATA:
            by_stratum = sampling._replace(clusters=self._padded(codes, sampling))
            totals = self._scaled_by(size_of_change, arrays, by_stratum, nuisance=False)
            if totals.converged:
                return np.asarray(totals.standard_error) ** 2
        log_changes = sparse.csc_array((size_of_change, (np.arange(self._rows), codes)))
        for derivatives in self._in_batches(log_changes, arrays, sampling):
            total += np.sum(derivatives**2, axis=0)
        return total

    def _through_first_step(self, arrays: Data, sampling: Sampling) -> Float[np.ndarray, " p"]:
        """2 D Σ √c_h a z + D V D'."""
        first_step = self.sample.first_step
        if first_step is None:
            return np.zeros(self.outputs)
        whole = first_step.whole
        a, copies = whole.units(first_step.influence.toarray())
        V = (a.T * copies) @ a + first_step.outside.T @ first_step.outside
        unit_of_row = first_step.rows if whole.clusters is None else whole.clusters[first_step.rows]
        by_unit = sparse.csc_array(self._scale[:, None] * a[unit_of_row])
        log_changes = sparse.hstack([first_step.slopes, by_unit], format="csc")
        D, products = np.split(np.vstack(list(self._in_batches(log_changes, arrays, sampling))), 2)
        return np.sum(D * (2 * products + V @ D), axis=0)
