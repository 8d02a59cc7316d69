"""The pure capture-recapture estimator."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.engine.estimator import Estimate, Estimator, first_failure, held
from jaxsemi.engine.sampling import Sampling, without_padding
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import check_choice, whole_number
from jaxsemi.models.capture_recapture import size
from jaxsemi.models.capture_recapture.conditional import Animal
from jaxsemi.models.capture_recapture.equations import Equations
from jaxsemi.models.capture_recapture.incomplete import stand_in_factors
from jaxsemi.models.capture_recapture.occasions import Histories
from jaxsemi.models.capture_recapture.semiparametric import Law, WorkingLaw, efficient_score
from jaxsemi_kernels import Root, Status

Method = Literal["semipar", "cs", "cs-averaged", "gmm1", "gmm2", "naive"]
METHODS = ("semipar", "cs", "cs-averaged", "gmm1", "gmm2", "naive")
MOST_OCCASIONS = 200
_MOST_INTERCEPTS = 100  # memory grows as their square


class CaptureData(NamedTuple):
    """A row per animal seen. `w` holds its measurements in order of capture, then NaN.

    An animal with no measurement, or with NaN in `captures` or `z`, still counts in N: the complete animals that were
    caught as often, or most nearly as often, stand in for it. `caught` holds the 0/1 histories, which only
    `by_occasion` needs.
    """

    captures: Float[ArrayLike, " n"]
    w: Float[ArrayLike, "n slots"]
    z: Float[ArrayLike, "n k"] | None = None
    caught: Float[ArrayLike, "n J"] | None = None


class CaptureRecapture(Estimator):
    """(α, β, γ, N) from `CaptureData`. The fields are arguments of `capture_recapture`.

    "semipar" and the GMM methods need a measurement at every capture, and fail without. With `by_occasion` there is
    an α for each occasion, and it fails if on one of them no animal, or every animal, was caught.
    """

    own_variance: ClassVar[bool] = True

    occasions: int = eqx.field(static=True)
    method: Method = eqx.field(static=True, default="semipar")
    _: dataclasses.KW_ONLY
    error_sd: Float[ArrayLike, ""] | None = None
    working_law: Law = eqx.field(static=True, default="normal")
    by_occasion: bool = eqx.field(static=True, default=False)
    _counts: Float[Array, " n"] | None = None

    @property
    def uneven(self) -> bool:  # type: ignore[override]
        return self.method == "semipar"

    def __check_init__(self) -> None:
        whole_number("occasions", self.occasions, 2, MOST_OCCASIONS)
        check_choice("method", self.method, METHODS)
        check_choice("working_law", self.working_law, ["normal", "uniform"])
        check_choice("by_occasion", self.by_occasion, [False, True])
        if self.by_occasion and self.occasions > _MOST_INTERCEPTS:
            raise ValueError(f"by_occasion takes at most {_MOST_INTERCEPTS} occasions. Merge neighbouring ones.")

    def estimate(self, data: CaptureData, weights: Float[Array, " n"]) -> Estimate:
        y, w = jnp.asarray(data.captures, float), jnp.asarray(data.w, float).reshape(len(weights), -1)
        z = jnp.zeros((len(y), 0)) if data.z is None else jnp.asarray(data.z, float).reshape(len(y), -1)
        complete = ~(jnp.isnan(y) | jnp.isnan(w).all(axis=1) | jnp.isnan(z).any(axis=1))
        histories = self._histories(data, weights)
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
        equations = Equations(animals, weights, sd, self.occasions, histories)
        root = self._solve(equations, counts)
        model = equations.model(root.x)
        slopes = model.theta[1:] / unit
        intercepts = model.theta[:1] - slopes @ centre
        if model.effects is not None:
            intercepts += model.effects.delta

        def omega(animal: Animal) -> Array:
            if self.method == "cs":
                return model.inverse_chance_seen(animal, animal.w[0])
            return model.averaged(lambda v: model.inverse_chance_seen(animal, v), animal)

        omegas = jax.vmap(omega)(animals)
        params = jnp.concatenate([intercepts, slopes, (weights @ omegas)[None]])
        enough = jnp.all(measured == y) | (self.method in ("cs", "cs-averaged", "naive"))
        status, runaway = root.status, root.runaway[: len(model.theta)]
        if histories is not None:
            unbounded = histories.unbounded()
            status = first_failure(jnp.where(unbounded.any(), int(Status.RUNAWAY), 0), status)
            runaway = jnp.concatenate([unbounded | runaway[0], runaway[1:]])
        status = first_failure(jnp.where(enough, 0, int(Status.NOT_FINITE)), status)
        nuisance = {"error_sd": sd * unit[0]} if self.error_sd is None and self.method != "naive" else {}
        diagnostics = {"steps": root.steps, "runaway": runaway, size.UNSEEN: stands_for * (omegas - 1)}
        return Estimate(params, status, nuisance, diagnostics)

    def _histories(self, data: CaptureData, weights: Float[Array, " n"]) -> Histories | None:
        if not self.by_occasion:
            return None
        if data.caught is None or jnp.shape(data.caught) != (len(weights), self.occasions):
            raise ValueError(
                f"by_occasion needs CaptureData.caught, with a column for each of {self.occasions} occasions."
            )
        return Histories.of(jnp.asarray(data.caught, float), weights)

    def _solve(self, equations: Equations, counts: Float[Array, " n"]) -> Root:
        root, animals, sd, weights = equations.root, equations.animals, equations.sd, equations.weights
        huggins = root(lambda m: lambda animal: m.score(animal, animal.mean, jnp.zeros(())), equations.origin)
        if self.method == "naive":
            return huggins
        if self.method == "semipar":
            law = self._working_law(animals, sd, weights / weights.sum())
            return root(lambda m: efficient_score(m, law, animals.z), huggins.x)
        if self.method == "cs-averaged":
            return root(lambda m: m.averaged_score, huggins.x)
        conditional = root(lambda m: lambda animal: m.score(animal, animal.w[0], sd**2), huggins.x)
        if self.method == "cs":
            return conditional
        result = equations.gmm(self.method == "gmm2", counts, conditional.x)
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
