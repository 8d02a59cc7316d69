"""The pure capture-recapture estimator."""

import dataclasses
from collections.abc import Callable
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.engine.estimator import Estimate, Estimator, first_failure, held
from jaxsemi.engine.gmm import Moments
from jaxsemi.engine.sampling import Sampling, without_padding
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import check_choice, whole_number
from jaxsemi.models.capture_recapture import size
from jaxsemi.models.capture_recapture.conditional import Animal, Model
from jaxsemi.models.capture_recapture.incomplete import stand_in_factors
from jaxsemi.models.capture_recapture.semiparametric import Law, WorkingLaw, efficient_score
from jaxsemi_kernels import Linearisation, Root, Status, find_root
from jaxsemi_kernels.linalg import is_stable

Method = Literal["semipar", "cs", "cs-averaged", "gmm1", "gmm2", "naive"]
METHODS = ("semipar", "cs", "cs-averaged", "gmm1", "gmm2", "naive")
MOST_OCCASIONS = 200
_LEAST_PER_SET = 20  # smaller moment sets ruin GMM's coverage


class CaptureData(NamedTuple):
    """A row per animal seen. `w` holds its measurements in order of capture, then NaN.

    An animal with no measurement, or with NaN in `captures` or `z`, still counts in N: the complete animals that were
    caught as often, or most nearly as often, stand in for it.
    """

    captures: Float[ArrayLike, " n"]
    w: Float[ArrayLike, "n slots"]
    z: Float[ArrayLike, "n k"] | None = None


def _root(scores: Callable[[Array], Float[Array, "n p"]], weights: Float[Array, " n"], start: Array) -> Root:
    def linearise(theta: Array) -> Linearisation:
        def total(theta: Array) -> tuple[Array, Array]:
            terms = scores(theta)
            return weights @ terms, terms

        jacobian, terms = jax.jacfwd(total, has_aux=True)(theta)
        return Linearisation(weights @ terms, jacobian, jnp.sqrt(weights**2 @ terms**2))

    root = find_root(lambda theta: weights @ scores(theta), start, linearise=linearise, max_step=0.5, max_steps=80)
    # Conditional scores have false roots, at which they do not point back towards the root.
    stable = is_stable(root.jacobian)
    return root._replace(status=first_failure(root.status, jnp.where(stable, 0, int(Status.NO_ROOT))))


class CaptureRecapture(Estimator):
    """(α, β, γ, N) from `CaptureData`. The fields are arguments of `capture_recapture`.

    "semipar" and the GMM methods need a measurement at every capture, and fail without.
    """

    occasions: int = eqx.field(static=True)
    method: Method = eqx.field(static=True, default="semipar")
    _: dataclasses.KW_ONLY
    error_sd: Float[ArrayLike, ""] | None = None
    working_law: Law = eqx.field(static=True, default="normal")
    _counts: Float[Array, " n"] | None = None

    def __check_init__(self) -> None:
        whole_number("occasions", self.occasions, 2, MOST_OCCASIONS)
        check_choice("method", self.method, METHODS)
        check_choice("working_law", self.working_law, ["normal", "uniform"])

    def estimate(self, data: CaptureData, weights: Float[Array, " n"]) -> Estimate:
        y, w = jnp.asarray(data.captures, float), jnp.asarray(data.w, float).reshape(len(weights), -1)
        z = jnp.zeros((len(y), 0)) if data.z is None else jnp.asarray(data.z, float).reshape(len(y), -1)
        complete = ~(jnp.isnan(y) | jnp.isnan(w).all(axis=1) | jnp.isnan(z).any(axis=1))
        stands_for = stand_in_factors(y, complete, weights, self.occasions)
        weights = weights * stands_for
        (y, w, z), share = without_padding((y, w, z), weights), weights / weights.sum()
        taken = ~jnp.isnan(w)
        w, measured = jnp.where(taken, w, 0), taken.sum(axis=1).astype(float)

        # Work in SDs about the means, where the Jacobian is well conditioned and one cap suits every step.
        columns = jnp.column_stack([w.sum(axis=1) / measured, z])
        centre = held(share @ columns)
        unit = held(jnp.sqrt(share @ (columns - centre) ** 2))
        animals = Animal(y, taken * (w - centre[0]) / unit[0], measured, (z - centre[1:]) / unit[1:])
        if self.method == "naive":
            sd = jnp.zeros(())
        elif self.error_sd is None:
            squares = (taken * (animals.w - animals.mean[:, None]) ** 2).sum(axis=1)
            sd = jnp.sqrt(share @ squares / (share @ (measured - 1)))
        else:
            sd = self.error_sd / unit[0]

        counts = complete * (1.0 * (weights != 0) if self._counts is None else self._counts)
        root = self._solve(animals, sd, weights, counts)
        model, slopes = Model(root.x, sd, self.occasions), root.x[1:] / unit

        def omega(animal: Animal) -> Array:
            if self.method == "cs":
                return model.inverse_chance_seen(animal, animal.w[0])
            return model.averaged(lambda v: model.inverse_chance_seen(animal, v), animal)

        omegas = jax.vmap(omega)(animals)
        params = jnp.concatenate([root.x[:1] - slopes @ centre, slopes, (weights @ omegas)[None]])
        enough = jnp.all(measured == y) | (self.method in ("cs", "cs-averaged", "naive"))
        status = first_failure(jnp.where(enough, 0, int(Status.NOT_FINITE)), root.status)
        nuisance = {"error_sd": sd * unit[0]} if self.error_sd is None and self.method != "naive" else {}
        diagnostics = {"steps": root.steps, "runaway": root.runaway, size.UNSEEN: stands_for * (omegas - 1)}
        return Estimate(params, status, nuisance, diagnostics)

    def _solve(self, animals: Animal, sd: Array, weights: Float[Array, " n"], counts: Float[Array, " n"]) -> Root:
        def model(theta: Array) -> Model:
            return Model(theta, sd, self.occasions)

        def root(score: Callable[[Model], Callable[[Animal], Array]], start: Array) -> Root:
            return _root(lambda theta: jax.vmap(score(model(theta)))(animals), weights, start)

        zeros = jnp.zeros(2 + animals.z.shape[1])
        huggins = root(lambda m: lambda animal: m.score(animal, animal.mean, jnp.zeros(())), zeros)
        if self.method == "naive":
            return huggins
        if self.method == "semipar":
            law = self._working_law(animals, sd, weights / weights.sum())
            return root(lambda m: efficient_score(m, law, animals.z), huggins.x)
        if self.method == "cs-averaged":
            return root(lambda m: lambda animal: m.averaged(lambda v: m.score(animal, v, sd**2), animal), huggins.x)
        conditional = root(lambda m: lambda animal: m.score(animal, animal.w[0], sd**2), huggins.x)
        if self.method == "cs":
            return conditional

        def sets(theta: Array) -> Float[Array, "n q"]:
            terms = jax.vmap(lambda animal: model(theta).moment_sets(animal, self.method == "gmm2"))(animals)
            return terms.reshape(len(weights), -1)

        k = 1 + jnp.arange(jax.eval_shape(sets, zeros).shape[1]) // len(zeros)
        used = (k == 1) | (counts @ (animals.y[:, None] >= k) > _LEAST_PER_SET - 0.5)

        def covariance(theta: Array) -> Float[Array, "q q"]:
            terms = sets(theta) * used
            return (terms.T * weights) @ terms + jnp.diag(1.0 - used)

        result = Moments(lambda theta: weights @ sets(theta) * used, covariance).continuously_updated(conditional.x)
        return result._replace(status=first_failure(conditional.status, result.status))

    def _working_law(self, animals: Animal, sd: Array, share: Float[Array, " n"]) -> WorkingLaw:
        mu = share @ animals.mean
        variance = share @ (animals.mean - mu) ** 2
        return WorkingLaw(
            self.working_law, mu, jnp.sqrt(jnp.maximum(variance - sd**2 * (share @ (1 / animals.y)), 0.1 * variance))
        )

    def bound(self, sampling: Sampling) -> "CaptureRecapture":
        counts = (sampling.weights != 0) * (1.0 if sampling.frequencies is None else sampling.frequencies)
        return dataclasses.replace(self, _counts=counts)

    def resample_scale(self, data: CaptureData, sampling: Sampling) -> Callable[[Array, Array], Array]:
        return size.resample_scale(super().infer(data, sampling), sampling)

    def infer(self, data: CaptureData, sampling: Sampling, *, joint: bool = True) -> Solution:
        return size.closed_population(super().infer(data, sampling), sampling)
