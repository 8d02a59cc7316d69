"""The pure capture-recapture estimator."""

import dataclasses
from functools import partial
from typing import ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsemi.engine.estimate import Estimate, first_failure, stop_gradient
from jaxsemi.engine.estimator import Estimator, ResampleScale
from jaxsemi.engine.sampling import Sampling, without_padding
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import check_choice, whole_number
from jaxsemi.models.capture_recapture import size
from jaxsemi.models.capture_recapture.conditional import Animal, Model
from jaxsemi.models.capture_recapture.equations import Equations
from jaxsemi.models.capture_recapture.incomplete import stand_in_factors
from jaxsemi.models.capture_recapture.occasions import Histories
from jaxsemi.models.capture_recapture.semiparametric import Law, WorkingLaw, efficient_score
from jaxsemi_kernels import Root, Status

Method = Literal["semipar", "cs", "cs-averaged", "gmm1", "gmm2", "naive"]
METHODS: tuple[Method, ...] = ("semipar", "cs", "cs-averaged", "gmm1", "gmm2", "naive")
NEED_EVERY_MEASUREMENT = ("semipar", "gmm1", "gmm2")
"""The methods that need a measurement at every capture."""
MOST_OCCASIONS = 200
"""Every score sums over all the possible counts, so time and memory grow with the occasions."""
_MOST_INTERCEPTS = 100  # memory grows as their square


class CaptureData(NamedTuple):
    """A row per animal seen. `w` holds its measurements in order of capture, then NaN.

    An animal with no measurement, or with NaN in `captures` or `z`, still counts in N: the complete animals that were
    caught as often, or most nearly as often, stand in for it. `caught` holds the 0/1 histories, which only
    `by_occasion` needs. `offset` is a known part of the log odds of capture, and may be NaN as `z` may.
    """

    captures: Float[ArrayLike, " n"]
    w: Float[ArrayLike, "n slots"]
    z: Float[ArrayLike, "n k"] | None = None
    caught: Float[ArrayLike, "n J"] | None = None
    offset: Float[ArrayLike, " n"] | None = None


class _Standardised(NamedTuple):
    """The animals, with W and Z in SDs about their means. There the Jacobian is well conditioned."""

    animals: Animal
    centre: Float[Array, " 1+k"]
    """The means of W̄ and of Z."""
    scale: Float[Array, " 1+k"]
    """Their SDs."""
    taken: Bool[Array, "n slots"]
    """Marks the slots that hold a measurement."""
    share: Float[Array, " n"]
    """The weights, divided by their sum."""
    mean_offset: Float[Array, ""] | None = None
    """What was taken off the known offsets."""

    @classmethod
    def of(
        cls, y: Float[Array, " n"], w: Float[Array, "n slots"], z: Float[Array, "n k"], weights: Float[Array, " n"]
    ) -> "_Standardised":
        y, w, z = without_padding((y, w, z), weights)
        share = weights / weights.sum()
        taken = ~jnp.isnan(w)
        values = jnp.where(taken, w, 0)
        measured = taken.sum(axis=1).astype(float)
        columns = jnp.column_stack([values.sum(axis=1) / measured, z])
        centre = stop_gradient(share @ columns)
        scale = stop_gradient(jnp.sqrt(share @ (columns - centre) ** 2))
        animals = Animal(y, taken * (values - centre[0]) / scale[0], measured, (z - centre[1:]) / scale[1:])
        return cls(animals, centre, scale, taken, share)

    def with_offset(self, offset: Float[Array, " n"]) -> "_Standardised":
        """It is centred too, so that the search starts from moderate chances of capture."""
        mean = stop_gradient(self.share @ offset)
        return self._replace(animals=self.animals._replace(known_offset=offset - mean), mean_offset=mean)

    def pooled_error_sd(self) -> Float[Array, ""]:
        """From the spread of each animal's measurements about their own mean."""
        squares = (self.taken * (self.animals.w - self.animals.mean[:, None]) ** 2).sum(axis=1)
        return jnp.sqrt(self.share @ squares / (self.share @ (self.animals.measured - 1)))

    def in_original_units(self, model: Model) -> Float[Array, " p"]:
        """The intercept, or one for each occasion, followed by β and γ."""
        slopes = model.theta[1:] / self.scale
        alpha = model.theta[:1] - slopes @ self.centre
        if self.mean_offset is not None:
            alpha = alpha - self.mean_offset
        intercepts = alpha if model.effects is None else alpha + model.effects.delta
        return jnp.concatenate([intercepts, slopes])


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
    """How many animals each row is, whatever its sampling weight. `bound` sets it."""

    @property
    def uneven(self) -> bool:
        return self.method == "semipar"

    def __check_init__(self) -> None:
        whole_number("occasions", self.occasions, 2, MOST_OCCASIONS)
        check_choice("method", self.method, METHODS)
        check_choice("working_law", self.working_law, ["normal", "uniform"])
        check_choice("by_occasion", self.by_occasion, [False, True])
        if self.by_occasion and self.occasions > _MOST_INTERCEPTS:
            raise ValueError(f"by_occasion takes at most {_MOST_INTERCEPTS} occasions. Merge neighbouring ones.")

    def estimate(self, data: CaptureData, weights: Float[Array, " n"]) -> Estimate:
        n = len(weights)
        y = jnp.asarray(data.captures, float)
        w = jnp.asarray(data.w, float).reshape(n, -1)
        z = jnp.zeros((n, 0)) if data.z is None else jnp.asarray(data.z, float).reshape(n, -1)
        histories = self._histories(data, weights)

        # The complete animals are weighted up to stand for all that were seen.
        complete = ~(jnp.isnan(y) | jnp.isnan(w).all(axis=1) | jnp.isnan(z).any(axis=1))
        if data.offset is not None:
            complete &= ~jnp.isnan(data.offset)
        stands_for = stand_in_factors(y, complete, weights, self.occasions)
        model_weights = weights * stands_for
        standardised = _Standardised.of(y, w, z, model_weights)
        if data.offset is not None:
            standardised = standardised.with_offset(without_padding(jnp.asarray(data.offset, float), model_weights))
        animals = standardised.animals

        sd = self._standardised_error_sd(standardised)
        equations = Equations(animals, model_weights, sd, self.occasions, histories)
        animals_per_row = 1.0 * (model_weights != 0) if self._counts is None else self._counts
        root = self._solve(equations, counts=complete * animals_per_row)
        model = equations.model(root.x)

        inverse_chances = jax.vmap(partial(self._inverse_chance_seen, model))(animals)
        N = model_weights @ inverse_chances  # Horvitz and Thompson's estimate
        params = jnp.concatenate([standardised.in_original_units(model), N[None]])
        status, runaway = self._status_and_runaway(root, equations, len(model.theta))
        nuisance = {"error_sd": sd * standardised.scale[0]} if self._pools_error_sd else {}
        diagnostics = {"steps": root.steps, "runaway": runaway, size.UNSEEN: stands_for * (inverse_chances - 1)}
        return Estimate(params, status, nuisance, diagnostics)

    @property
    def _pools_error_sd(self) -> bool:
        return self.error_sd is None and self.method != "naive"

    def _standardised_error_sd(self, standardised: _Standardised) -> Float[Array, ""]:
        if self.method == "naive":
            return jnp.zeros(())
        if self.error_sd is not None:
            return jnp.asarray(self.error_sd) / standardised.scale[0]
        return standardised.pooled_error_sd()

    def _histories(self, data: CaptureData, weights: Float[Array, " n"]) -> Histories | None:
        if not self.by_occasion:
            return None
        if data.caught is None or jnp.shape(data.caught) != (len(weights), self.occasions):
            raise ValueError(
                f"by_occasion needs CaptureData.caught, with a column for each of {self.occasions} occasions."
            )
        return Histories.of(jnp.asarray(data.caught, float), weights)

    def _solve(self, equations: Equations, counts: Float[Array, " n"]) -> Root:
        """Every method starts from Huggins' naive fit, since a distant start can end at a false root."""
        naive = equations.root(lambda model: model.naive_score, equations.origin)
        if self.method == "naive":
            return naive
        if self.method == "semipar":
            share = equations.weights / equations.weights.sum()
            law = WorkingLaw.of(self.working_law, equations.animals, equations.sd, share)
            return equations.root(lambda model: efficient_score(model, law, equations.animals), naive.x)
        if self.method == "cs-averaged":
            return equations.root(lambda model: model.averaged_score, naive.x)
        conditional = equations.root(lambda model: model.first_measurement_score, naive.x)
        if self.method == "cs":
            return conditional
        gmm = equations.gmm(running_means=self.method == "gmm2", counts=counts, start=conditional.x)
        return gmm._replace(status=first_failure(conditional.status, gmm.status))

    def _inverse_chance_seen(self, model: Model, animal: Animal) -> Float[Array, ""]:
        if self.method == "cs":
            return model.inverse_chance_seen(animal, animal.w[0])
        return model.averaged(partial(model.inverse_chance_seen, animal), animal)

    def _status_and_runaway(
        self, root: Root, equations: Equations, theta_size: int
    ) -> tuple[Int[Array, ""], Bool[Array, " p"]]:
        """The fit's status, in which a fault in the data comes first; and the coefficients that ran to infinity."""
        animals = equations.animals
        enough_measured = jnp.all(animals.measured == animals.y) | (self.method not in NEED_EVERY_MEASUREMENT)
        of_measurements = jnp.where(enough_measured, 0, int(Status.NOT_FINITE))
        if equations.histories is None:
            return first_failure(of_measurements, root.status), root.runaway
        unbounded = equations.histories.unbounded()
        of_histories = jnp.where(unbounded.any(), int(Status.RUNAWAY), 0)
        runaway = jnp.concatenate([unbounded | root.runaway[0], root.runaway[1:theta_size]])
        return first_failure(of_measurements, of_histories, root.status), runaway

    def bound(self, sampling: Sampling) -> "CaptureRecapture":
        counts = (sampling.weights != 0) * (1.0 if sampling.frequencies is None else sampling.frequencies)
        return dataclasses.replace(self, _counts=counts)

    def resample_scale(self, data: CaptureData, sampling: Sampling) -> ResampleScale:
        return size.resample_scale(super().infer(data, sampling), sampling)

    def infer(self, data: CaptureData, sampling: Sampling, *, joint: bool = True) -> Solution:
        return size.closed_population(super().infer(data, sampling), sampling)
