"""RBLCE and RBQIF: combine R fits that each draw one member of every family. They are here for comparison."""

import dataclasses
from typing import ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxsemi.engine.estimator import Estimate, Estimator, first_failure, from_variance
from jaxsemi.engine.sampling import Sampling, without_padding
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import check_choice, whole_number
from jaxsemi.hazards.group_curves import GroupCurves
from jaxsemi.models.mixture.estimators import MixtureData, group_codes, rank_status, regression_rows
from jaxsemi.models.mixture.regression import regress
from jaxsemi_kernels import cumulative_sum, solve

RESAMPLED = ("rblce", "rbqif", "resampled-mean")
DRAWS_PER_WEIGHT = 20
"""With fewer bootstrap draws for each of the pR numbers combined, estimated weights overfit."""


class _Families(eqx.Module):
    """Each family's members, in an order that the order of the rows does not affect."""

    rows: Int[Array, " n"]
    starts: Int[Array, " families"]
    sizes: Int[Array, " families"]

    @classmethod
    def of(cls, data: MixtureData, present: Array, families: int) -> "_Families":
        family = jnp.where(present, jnp.asarray(data.family), families)
        sizes = jnp.bincount(family, length=families + 1)[:-1]
        nonempty = jnp.argsort(sizes == 0, stable=True)
        rows = jnp.lexsort([*jnp.asarray(data.q).T, data.event, data.time, family])
        return cls(rows, (cumulative_sum(sizes) - sizes)[nonempty], sizes[nonempty])

    def draw(self, key: PRNGKeyArray, resamples: int, bootstrap: bool) -> Float[Array, "resamples n"]:
        """How often each row is drawn in each resample."""
        count, slots = (self.sizes > 0).sum(), jnp.arange(len(self.sizes))
        uniform = jax.random.uniform(key, (len(slots), resamples + 1)).T
        chosen = (uniform[0] * count).astype(int) if bootstrap else slots
        members = self.rows[self.starts[chosen] + (uniform[1:] * self.sizes[chosen]).astype(int)]
        return jax.vmap(lambda rows: jnp.zeros(len(self.rows)).at[rows].add(1.0 * (slots < count)))(members)


class ResampledMixture(Estimator):
    """As `Mixture`, with the covariance from a bootstrap of families. It needs `MixtureData.family`.

    Attributes:
        families: a number above every family code.
        guard: refuse to estimate weights from fewer than 20 p `resamples` bootstrap draws.
    """

    own_variance: ClassVar[bool] = True

    times: Float[ArrayLike, " t"]
    method: Literal["rblce", "rbqif", "resampled-mean"] = eqx.field(static=True, default="rblce")
    _: dataclasses.KW_ONLY
    groups: int = eqx.field(static=True)
    families: int = eqx.field(static=True)
    resamples: int = eqx.field(static=True, default=3)
    bootstraps: int = eqx.field(static=True, default=400)
    seed: Int[ArrayLike, ""] = 0
    guard: bool = eqx.field(static=True, default=True)

    def __check_init__(self) -> None:
        check_choice("method", self.method, RESAMPLED)
        whole_number("resamples", self.resamples, 1, 500)
        whole_number("bootstraps", self.bootstraps, 10, 20_000)

    def estimate(self, data: MixtureData, weights: Float[Array, " n"]) -> Estimate:
        least = DRAWS_PER_WEIGHT * jnp.shape(data.q)[1] * self.resamples
        if self.guard and self.method != "resampled-mean" and self.bootstraps < least:
            raise ValueError(
                f"resamples={self.resamples} needs bootstraps of at least {least}, not {self.bootstraps}; with fewer, "
                'the standard errors are far too small. Lower resamples, or use method="resampled-mean".'
            )
        if data.family is None:
            raise ValueError(f"The method {self.method!r} needs family codes in its data.")
        data, times = without_padding(data, weights), jnp.atleast_1d(jnp.asarray(self.times, float))
        families, (u, codes, grouped) = _Families.of(data, weights != 0, self.families), group_codes(data, self.groups)
        curves = GroupCurves.of(data.time, data.event, times, codes, len(u))

        def fit(weights: Array) -> tuple[Float[Array, "t p"], Float[Array, "p p"]]:
            sizes, S = curves.survival(weights)
            return regress(u, sizes, S), (u.T * sizes) @ u if self.method == "rbqif" else jnp.eye(u.shape[1])

        key = jax.random.key(self.seed, impl="threefry2x32")
        F, slopes = jax.vmap(fit)(weights * families.draw(jax.random.fold_in(key, 0), self.resamples, False))
        centre, fixed = lax.stop_gradient((F.mean(axis=0), weights))

        def equations(F: Array, slopes: Array) -> Float[Array, "t rp"]:
            """Each resample's estimating equation at the plain mean."""
            return jnp.einsum("rpq,rtq->trp", slopes, F - centre).reshape(len(times), -1)

        def redraw(number: Array) -> Array:
            return equations(
                *lax.map(fit, fixed * families.draw(jax.random.fold_in(key, number), self.resamples, True))
            )

        draws = lax.map(redraw, jnp.arange(1, self.bootstraps + 1))
        # A draw can miss a rare group and so have no estimate. It is left out, unless that is common.
        usable = jnp.isfinite(draws).all(axis=(1, 2), keepdims=True) & (
            jnp.abs(draws).max(axis=(1, 2), keepdims=True) < 1e6 * jnp.abs(slopes).max()
        )
        draws = lax.stop_gradient(jnp.where(usable, draws - jnp.mean(draws, axis=0, where=usable), 0))
        draws /= jnp.where(usable.mean() > 0.95, jnp.sqrt(usable.sum() - 1), jnp.nan)
        combine = jax.vmap(self._combination, (1, None))(draws, slopes.reshape(-1, u.shape[1]))
        deviations = jnp.einsum("tpk,btk->btp", combine, draws).reshape(self.bootstraps, -1)
        estimate = centre + jnp.einsum("tpk,tk->tp", combine, equations(F, slopes))
        status = first_failure(grouped, rank_status(data.q, weights))
        return Estimate(estimate, status, diagnostics={"deviations": deviations})

    def importance(self, data: MixtureData, weights: Float[Array, " n"]) -> Float[Array, "n p"]:
        return regression_rows(data, weights) ** 2

    def _combination(self, draws: Float[Array, "b rp"], slope: Float[Array, "rp p"]) -> Float[Array, "p rp"]:
        """(J'U⁻¹J)⁻¹J'U⁻¹. A slight ridge stands in for the pseudo-inverse, and gives equal weights where U = 0."""
        weighted = slope
        if self.method != "resampled-mean":
            U = draws.T @ draws
            weighted = solve(U / jnp.maximum(jnp.trace(U), 1e-200) + 1e-9 * jnp.eye(len(U)), slope)
        return solve(weighted.T @ slope, weighted.T)

    def infer(self, data: MixtureData, sampling: Sampling, *, joint: bool = True) -> Solution:
        if sampling.frequencies is not None:
            raise ValueError(
                "Frequency weights have no meaning when one member of each family is drawn. Repeat the rows."
            )
        jackknife = super().infer(data, sampling, joint=joint)
        deviations = jackknife.diagnostics["deviations"]
        solution = from_variance(jackknife.estimate, (deviations**2).sum(axis=0), jackknife.status, jackknife.layout)
        if not joint:
            return solution
        cov = jnp.where(solution.converged, deviations.T @ deviations, jnp.nan)
        return dataclasses.replace(solution, cov=cov, influence=jackknife.influence)
