"""A sample's estimating equations, and their roots. The unknowns are θ = (α, β, γ), and then any free δⱼ."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsemi.engine.batches import forward_jacobian
from jaxsemi.engine.estimator import first_failure
from jaxsemi.engine.gmm import Moments
from jaxsemi.models.capture_recapture.conditional import Animal, Model
from jaxsemi.models.capture_recapture.occasions import Histories, OccasionEffects
from jaxsemi_kernels import Linearisation, Root, Status, find_root
from jaxsemi_kernels.for_numpy import traced_once
from jaxsemi_kernels.linalg import is_stable

Score = Callable[[Model], Callable[[Animal], Float[Array, " q"]]]
_LEAST_PER_SET = 20  # smaller moment sets ruin GMM's coverage


class Equations(eqx.Module):
    """`histories` are given if each occasion has its own intercept."""

    animals: Animal
    weights: Float[Array, " n"]
    sd: Float[Array, ""]
    occasions: int = eqx.field(static=True)
    histories: Histories | None

    @property
    def _p(self) -> int:
        return 2 + self.animals.z.shape[1]

    @property
    def origin(self) -> Float[Array, " q"]:
        return jnp.zeros(self._p + (0 if self.histories is None else self.occasions - 1))

    def model(self, unknowns: Float[Array, " q"]) -> Model:
        effects = None if self.histories is None else OccasionEffects.of(unknowns[self._p :])
        return Model(unknowns[: self._p], self.sd, self.occasions, effects)

    def _total(self, model: Model, terms: Float[Array, "n m"]) -> Float[Array, " m"]:
        """The sum of terms that end with those for δ, to which the histories add their own."""
        total = self.weights @ terms
        if self.histories is None or model.effects is None:
            return total
        return total.at[1 - self.occasions :].add(self.histories.weights @ self.histories.scores(model.effects))

    def _covariance(self, model: Model, terms: Float[Array, "n m"]) -> Float[Array, "m m"]:
        """Of `_total`. The histories' scores have mean 0 given Y and W, so the two parts are uncorrelated."""
        covariance = (terms.T * self.weights) @ terms
        if self.histories is None or model.effects is None:
            return covariance
        scores, last = self.histories.scores(model.effects), slice(1 - self.occasions, None)
        return covariance.at[last, last].add((scores.T * self.histories.weights) @ scores)

    def root(self, score: Score, start: Float[Array, " q"]) -> Root:
        @traced_once
        def total(unknowns: Array) -> tuple[Array, tuple[Array, Array]]:
            model = self.model(unknowns)
            terms = jax.vmap(score(model))(self.animals)
            value = self._total(model, terms)
            return value, (value, terms)

        def linearise(unknowns: Array) -> Linearisation:
            jacobian, (value, terms) = forward_jacobian(total, unknowns, len(self.weights))
            return Linearisation(value, jacobian, jnp.sqrt(self.weights**2 @ terms**2))

        root = find_root(lambda unknowns: total(unknowns)[0], start, linearise=linearise, max_step=0.5, max_steps=80)
        # Conditional scores have false roots, at which they do not point back towards the root.
        stable = is_stable(root.jacobian)
        return root._replace(status=first_failure(root.status, jnp.where(stable, 0, int(Status.NO_ROOT))))

    def gmm(self, running_means: bool, counts: Float[Array, " n"], start: Float[Array, " q"]) -> Root:
        """Each set gives its moments for θ. Only the first gives those for δ, which the others would nearly repeat."""
        sets = min(self.occasions - 1, self.animals.w.shape[1])
        k = jnp.concatenate([1 + jnp.arange(sets * self._p) // self._p, jnp.ones(len(start) - self._p, int)])
        used = (k == 1) | (counts @ (self.animals.y[:, None] >= k) > _LEAST_PER_SET - 0.5)

        def moments(unknowns: Array) -> tuple[Model, Float[Array, "n m"]]:
            model = self.model(unknowns)
            terms = jax.vmap(lambda animal: model.moment_sets(animal, running_means))(self.animals)
            for_theta, for_delta = terms[:, :, : self._p].reshape(len(terms), -1), terms[:, 0, self._p :]
            return model, jnp.hstack([for_theta, for_delta])

        def total(unknowns: Array) -> Float[Array, " m"]:
            return self._total(*moments(unknowns)) * used

        def covariance(unknowns: Array) -> Float[Array, "m m"]:
            model, terms = moments(unknowns)
            return self._covariance(model, terms * used) + jnp.diag(1.0 - used)

        return Moments(total, covariance, len(self.weights), reversible=True).continuously_updated(start)
