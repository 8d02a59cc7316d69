"""RBLCE and RBQIF: combine R fits that each draw one member of every family. They are here for comparison."""

import dataclasses
from typing import ClassVar, Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxsemi.engine.estimate import Estimate, first_failure
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.jackknife import from_variance
from jaxsemi.engine.sampling import Sampling, without_padding
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import check_choice, whole_number
from jaxsemi.models.mixture.estimators import Grouping, MixtureData, check_method_suits, rank_status, regression_rows
from jaxsemi.models.mixture.regression import regress
from jaxsemi_kernels import cumulative_sum, solve

ResampledMethod = Literal["rblce", "rbqif", "resampled-mean"]
RESAMPLED = get_args(ResampledMethod)

DRAWS_PER_WEIGHT = 20
"""With fewer bootstrap draws for each of the pR numbers combined, estimated weights overfit."""
DEFAULT_BOOTSTRAPS = 400
"""These give a standard error to about 3.5%."""
LARGEST_SEED = 2**63 - 1
"""A seed is held in a 64-bit integer."""

# Bounds on the arguments. The work grows with the product of the two.
_MOST_RESAMPLES = 500
_FEWEST_BOOTSTRAPS = 10
_MOST_BOOTSTRAPS = 20_000

# A bootstrap draw that misses a rare group has a singular fit, which shows as NaN or as this many times too large.
_SINGULAR_SIZE = 1e6
# Leaving out such draws understates the variance, so unless this share is usable there is no estimate.
_LEAST_USABLE_SHARE = 0.95
_RIDGE = 1e-9  # as a share of the covariance's trace; it stands in for a pseudo-inverse
_LEAST_TRACE = 1e-200  # keeps a covariance of 0 from dividing by 0


class _Families(eqx.Module):
    """Each family's members, in an order that the order of the rows does not affect.

    Attributes:
        rows: the members, family after family.
        starts: where each family begins among `rows`. Codes that no family uses come last, with a size of 0.
    """

    rows: Int[Array, " n"]
    starts: Int[Array, " families"]
    sizes: Int[Array, " families"]

    @classmethod
    def of(cls, data: MixtureData, present: Bool[Array, " n"], families: int) -> "_Families":
        family = jnp.where(present, jnp.asarray(data.family), families)
        sizes = jnp.bincount(family, length=families + 1)[:-1]
        starts = cumulative_sum(sizes) - sizes
        empty_last = jnp.argsort(sizes == 0, stable=True)
        rows = jnp.lexsort([*jnp.asarray(data.q).T, data.event, data.time, family])
        return cls(rows, starts[empty_last], sizes[empty_last])

    def draw(self, key: PRNGKeyArray, resamples: int, *, bootstrap: bool) -> Float[Array, "resamples n"]:
        """How often each row is drawn, when each resample takes one member of every family.

        With `bootstrap` the families are first drawn with replacement, once for all the resamples.
        """
        family_count = (self.sizes > 0).sum()
        slots = jnp.arange(len(self.sizes))
        uniform = jax.random.uniform(key, (len(slots), resamples + 1)).T
        families = (uniform[0] * family_count).astype(int) if bootstrap else slots
        members = self.rows[self.starts[families] + (uniform[1:] * self.sizes[families]).astype(int)]

        def times_drawn(rows: Int[Array, " families"]) -> Float[Array, " n"]:
            return jnp.zeros(len(self.rows)).at[rows].add(1.0 * (slots < family_count))

        return jax.vmap(times_drawn)(members)


def _standardised(draws: Float[Array, "b t rp"], slopes: Float[Array, "r p p"]) -> Float[Array, "b t rp"]:
    """Bootstrap draws, centred and scaled so that their cross-products add up to their covariance.

    A draw with no estimate becomes 0. If there are many of those, all become NaN.
    """
    is_finite = jnp.isfinite(draws).all(axis=(1, 2), keepdims=True)
    size = jnp.abs(draws).max(axis=(1, 2), keepdims=True)
    usable = is_finite & (size < _SINGULAR_SIZE * jnp.abs(slopes).max())
    centred = lax.stop_gradient(jnp.where(usable, draws - jnp.mean(draws, axis=0, where=usable), 0))
    return centred / jnp.where(usable.mean() > _LEAST_USABLE_SHARE, jnp.sqrt(usable.sum() - 1), jnp.nan)


class ResampledMixture(Estimator):
    """As `Mixture`, with the covariance from a bootstrap of families. It needs `MixtureData.family`.

    Attributes:
        families: a number above every family code.
        guard: refuse to estimate weights from fewer than 20 p `resamples` bootstrap draws.
    """

    own_variance: ClassVar[bool] = True

    times: Float[ArrayLike, " t"]
    method: ResampledMethod = eqx.field(static=True, default="rblce")
    _: dataclasses.KW_ONLY
    groups: int = eqx.field(static=True)
    families: int = eqx.field(static=True)
    resamples: int = eqx.field(static=True, default=3)
    bootstraps: int = eqx.field(static=True, default=DEFAULT_BOOTSTRAPS)
    seed: Int[ArrayLike, ""] = 0
    guard: bool = eqx.field(static=True, default=True)

    def __check_init__(self) -> None:
        check_choice("method", self.method, RESAMPLED)
        whole_number("resamples", self.resamples, 1, _MOST_RESAMPLES)
        whole_number("bootstraps", self.bootstraps, _FEWEST_BOOTSTRAPS, _MOST_BOOTSTRAPS)

    def _check(self, data: MixtureData) -> None:
        least = DRAWS_PER_WEIGHT * jnp.shape(data.q)[1] * self.resamples
        if self.guard and self.method != "resampled-mean" and self.bootstraps < least:
            raise ValueError(
                f"resamples={self.resamples} needs bootstraps of at least {least}, not {self.bootstraps}; with fewer, "
                'the standard errors are far too small. Lower resamples, or use method="resampled-mean".'
            )
        if data.family is None:
            raise ValueError(f"The method {self.method!r} needs family codes in its data.")

    def estimate(self, data: MixtureData, weights: Float[Array, " n"]) -> Estimate:
        check_method_suits(self.method, has_entry=data.entry is not None, is_augmented=data.baseline is not None)
        self._check(data)
        data = without_padding(data, weights)
        times = jnp.atleast_1d(jnp.asarray(self.times, float))
        families = _Families.of(data, weights != 0, self.families)
        grouping = Grouping.of(data, self.groups)
        curves = grouping.curves(data, times)
        u = grouping.u
        key = jax.random.key(self.seed, impl="threefry2x32")

        def draw(number: Int[ArrayLike, ""], *, bootstrap: bool) -> Float[Array, "r n"]:
            return families.draw(jax.random.fold_in(key, number), self.resamples, bootstrap=bootstrap)

        def fit(weights: Float[Array, " n"]) -> tuple[Float[Array, "t p"], Float[Array, "p p"]]:
            """One resample's F, and its equation's slope. RBQIF combines normal equations, and RBLCE their roots."""
            sizes, S = curves.survival(weights)
            slope = (u.T * sizes) @ u if self.method == "rbqif" else jnp.eye(u.shape[1])
            return regress(u, sizes, S), slope

        F, slopes = jax.vmap(fit)(weights * draw(0, bootstrap=False))
        plain_mean = lax.stop_gradient(F.mean(axis=0))
        fixed_weights = lax.stop_gradient(weights)

        def equations(F: Float[Array, "r t p"], slopes: Float[Array, "r p p"]) -> Float[Array, "t rp"]:
            """Each resample's estimating equation at the plain mean."""
            return jnp.einsum("rpq,rtq->trp", slopes, F - plain_mean).reshape(len(times), -1)

        def bootstrap_equations(number: Int[Array, ""]) -> Float[Array, "t rp"]:
            return equations(*lax.map(fit, fixed_weights * draw(number, bootstrap=True)))

        draws = _standardised(lax.map(bootstrap_equations, jnp.arange(1, self.bootstraps + 1)), slopes)
        combination = jax.vmap(self._combination, in_axes=(1, None))(draws, slopes.reshape(-1, u.shape[1]))
        deviations = jnp.einsum("tpk,btk->btp", combination, draws).reshape(self.bootstraps, -1)
        estimate = plain_mean + jnp.einsum("tpk,tk->tp", combination, equations(F, slopes))
        status = first_failure(grouping.status, rank_status(data.q, weights))
        return Estimate(estimate, status, diagnostics={"deviations": deviations})

    def importance(self, data: MixtureData, weights: Float[Array, " n"]) -> Float[Array, "n p"]:
        return regression_rows(data, weights) ** 2

    def _combination(self, draws: Float[Array, "b rp"], slope: Float[Array, "rp p"]) -> Float[Array, "p rp"]:
        """The best weights (J'U⁻¹J)⁻¹J'U⁻¹ at one time, for equations with the slope J and the covariance U.

        The plain mean takes U to be the identity. So does the ridge, where U is 0.
        """
        weighted = slope
        if self.method != "resampled-mean":
            U = draws.T @ draws
            weighted = solve(U / jnp.maximum(jnp.trace(U), _LEAST_TRACE) + _RIDGE * jnp.eye(len(U)), slope)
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
