"""How rows were sampled, which decides how their influence adds up to a variance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsemi.aliases import Data, Tree
from jaxsemi.engine.freedom import TINY
from jaxsemi_kernels.sorting import dense_codes


def count_rows(data: Data) -> int:
    """The length of the first axis, which every array in `data` must share."""
    lengths = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(data)}
    if len(lengths) != 1 or () in lengths:
        shapes = jax.tree.map(jnp.shape, data)
        raise ValueError(f"Every array in the data needs the same first axis, but the shapes are {shapes}.")
    return lengths.pop()[0]


def without_padding(data: Data, weights: Float[Array, " n"]) -> Tree:
    """Overwrite rows of weight 0 with a real row, so that they change no range and bring in no NaN."""
    real = weights != 0
    return _overwritten(data, kept=real, real=real)


def without_nan_padding(data: Data, weights: Float[Array, " n"]) -> Tree:
    """Overwrite only those rows of weight 0 that hold a NaN or an infinity, since 0 times that is not 0."""
    real = weights != 0
    finite = [jnp.isfinite(column).all(axis=tuple(range(1, column.ndim))) for column in jax.tree.leaves(data)]
    return _overwritten(data, kept=real | jnp.stack(finite).all(axis=0), real=real)


def _overwritten(data: Data, kept: Bool[Array, " n"], real: Bool[Array, " n"]) -> Tree:
    def fill(column: Array) -> Array:
        return jnp.where(jnp.expand_dims(kept, range(1, column.ndim)), column, column[jnp.argmax(real)])

    return jax.tree.map(lambda column: fill(jnp.asarray(column)), data)


class Sampling(NamedTuple):
    """Sampling weights, frequency weights and cluster codes below n."""

    weights: Float[Array, " n"]
    frequencies: Float[Array, " n"] | None = None
    clusters: Int[Array, " n"] | None = None

    @classmethod
    def of(
        cls, rows: int, weights: ArrayLike | None, freq_weights: ArrayLike | None, cluster: ArrayLike | None
    ) -> "Sampling":
        for name, values in {"weights": weights, "freq_weights": freq_weights, "cluster": cluster}.items():
            if values is not None and jnp.shape(values) != (rows,):
                raise ValueError(f"{name} needs one value for each of {rows} rows, not shape {jnp.shape(values)}.")
        return cls(
            jnp.ones(rows) if weights is None else jnp.asarray(weights, float),
            None if freq_weights is None else jnp.asarray(freq_weights, float),
            None if cluster is None else dense_codes(jnp.asarray(cluster)),
        )

    def extended(self, extra: int) -> "Sampling":
        """With more rows of weight 1, each a cluster of its own."""
        weights = jnp.append(self.weights, jnp.ones(extra))
        frequencies = None if self.frequencies is None else jnp.append(self.frequencies, jnp.ones(extra))
        new_codes = len(self.weights) + jnp.arange(extra)
        clusters = None if self.clusters is None else jnp.append(self.clusters, new_codes)
        return Sampling(weights, frequencies, clusters)

    @property
    def independent_units(self) -> Float[Array, ""]:
        """How many clusters have any weight; or, without clusters, how many observations."""
        counts = (self.weights != 0) * (1.0 if self.frequencies is None else self.frequencies)
        if self.clusters is None:
            return jnp.sum(counts)
        return jnp.sum(jnp.zeros_like(counts).at[self.clusters].add(counts) > 0.0)

    @property
    def case_weights(self) -> Float[Array, " n"]:
        """The w of U(θ; data, w)."""
        return self.weights if self.frequencies is None else self.weights * self.frequencies

    @property
    def influence_weights(self) -> Float[Array, " n"]:
        """What turns ∂θ/∂w into influence. A row that stands for f copies adds f times their square."""
        return self.weights if self.frequencies is None else self.weights * jnp.sqrt(self.frequencies)

    @property
    def term_weights(self) -> Float[Array, " n"]:
        """What multiplies ∂θ/∂w_i in the influence of row i's unit, whose square the variance sums."""
        return self.influence_weights if self.clusters is None else self.case_weights

    def influence(self, gradient: Float[Array, "*p n"]) -> Float[Array, "*p n"]:
        """Per-row influence, whose cross-product is the unclustered covariance."""
        return jnp.where(self.case_weights == 0, 0, gradient) * self.influence_weights

    def independent_terms(self, gradient: Float[Array, "*p n"]) -> Float[Array, "*p n"]:
        """Influence summed within clusters, whose cross-product is the covariance."""
        terms = jnp.where(self.case_weights == 0, 0, gradient) * self.term_weights
        return terms if self.clusters is None else jnp.zeros_like(terms).at[..., self.clusters].add(terms)

    def by_unit(self, gradient: Float[Array, "*p n"]) -> Float[Array, "*p n"]:
        """The change due to each cluster, or else to one copy of each row."""
        if self.clusters is not None:
            return self.independent_terms(gradient)
        return jnp.where(self.case_weights == 0, 0, gradient) * self.weights

    def unit_influence(self, influence: Float[Array, "n p"]) -> Float[Array, "n p"]:
        """`by_unit`, from influence values instead of ∂θ/∂w."""
        return self.by_unit(influence.T / jnp.where(self.case_weights == 0, 1, self.influence_weights)).T

    @property
    def copies(self) -> Float[Array, " n"]:
        """How many independent units each entry of `by_unit` stands for: 0 for padding."""
        present = self.by_unit(jnp.ones_like(self.weights)) != 0
        if self.clusters is None and self.frequencies is not None:
            return present * self.frequencies
        return present * 1.0

    def shares_of(self, importance: Float[Array, "n m"]) -> Float[Array, "n m"]:
        """Each unit's share of the weight, when its rows count by their `importance`."""
        parts = self.by_unit(jnp.nan_to_num(importance).T).T
        return parts / jnp.maximum(self.copies @ parts, TINY)


class ScaledSampling(Sampling):
    """A sampling scheme in which each unit's term of the variance has a factor of its own, as in a survey's strata.

    The factor is no leaf of the pytree, whose three leaves pickled traces rely on. So make it inside a traced function.
    """

    scale: Float[Array, " n"]

    @classmethod
    def by(cls, scale: Float[Array, " n"], sampling: Sampling) -> "ScaledSampling":
        scaled = cls(*sampling)
        scaled.scale = scale
        return scaled

    @property
    def term_weights(self) -> Float[Array, " n"]:
        return self.scale * super().term_weights
