"""A sample's estimating equations, and their roots. The unknowns are θ = (α, β, γ), and then any free δⱼ."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsemi.engine.batches import forward_jacobian
from jaxsemi.engine.estimate import first_failure
from jaxsemi.engine.gmm import Moments
from jaxsemi.models.capture_recapture.conditional import Animal, Model
from jaxsemi.models.capture_recapture.occasions import Histories, OccasionEffects
from jaxsemi_kernels import Linearisation, Root, Status, find_root
from jaxsemi_kernels.for_numpy import traced_once
from jaxsemi_kernels.linalg import is_stable

Score = Callable[[Model], Callable[[Animal], Float[Array, " q"]]]
"""Given the model, the score of one animal. It takes two steps so that work on the model is done once for them all."""

# GMM leaves out a moment set with fewer animals. On the design "bird", keeping all sets cut the coverage of two-step
# GMM from 0.85 to 0.62.
_LEAST_PER_SET = 20
# A long Newton step can land near a false root. So steps are capped, in the logit per SD, and many are allowed.
_LONGEST_STEP = 0.5
_MOST_STEPS = 80


class Equations(eqx.Module):
    """The sums of scores over the `animals`. `histories` are given if each occasion has its own intercept."""

    animals: Animal
    weights: Float[Array, " n"]
    sd: Float[Array, ""]
    occasions: int = eqx.field(static=True)
    histories: Histories | None

    @property
    def _theta_size(self) -> int:
        return 2 + self.animals.z.shape[1]

    @property
    def _delta_size(self) -> int:
        return 0 if self.histories is None else self.occasions - 1

    @property
    def origin(self) -> Float[Array, " q"]:
        """All the unknowns at 0."""
        return jnp.zeros(self._theta_size + self._delta_size)

    def model(self, unknowns: Float[Array, " q"]) -> Model:
        effects = None if self.histories is None else OccasionEffects.of(unknowns[self._theta_size :])
        return Model(unknowns[: self._theta_size], self.sd, self.occasions, effects)

    def _total(self, model: Model, terms: Float[Array, "n m"]) -> Float[Array, " m"]:
        """The sum of terms that end with those for δ, to which the histories add their own."""
        total = self.weights @ terms
        if self.histories is None or model.effects is None:
            return total
        return total.at[-self._delta_size :].add(self.histories.weights @ self.histories.scores(model.effects))

    def _covariance(self, model: Model, terms: Float[Array, "n m"]) -> Float[Array, "m m"]:
        """Of `_total`. The histories' scores have mean 0 given Y and W, so the two parts are uncorrelated."""
        covariance = (terms.T * self.weights) @ terms
        if self.histories is None or model.effects is None:
            return covariance
        scores = self.histories.scores(model.effects)
        for_delta = slice(-self._delta_size, None)
        return covariance.at[for_delta, for_delta].add((scores.T * self.histories.weights) @ scores)

    def root(self, score: Score, start: Float[Array, " q"]) -> Root:
        @traced_once
        def total(unknowns: Array) -> tuple[Array, tuple[Array, Array]]:
            """The sum, to differentiate; and again, with its terms."""
            model = self.model(unknowns)
            terms = jax.vmap(score(model))(self.animals)
            value = self._total(model, terms)
            return value, (value, terms)

        def linearise(unknowns: Array) -> Linearisation:
            jacobian, (value, terms) = forward_jacobian(total, unknowns, len(self.weights))
            return Linearisation(value, jacobian, jnp.sqrt(self.weights**2 @ terms**2))

        root = find_root(
            lambda unknowns: total(unknowns)[0],
            start,
            linearise=linearise,
            max_step=_LONGEST_STEP,
            max_steps=_MOST_STEPS,
        )
        # Conditional scores have false roots. At the true one, the Jacobian's eigenvalues have negative real parts.
        stable = is_stable(root.jacobian)
        return root._replace(status=first_failure(root.status, jnp.where(stable, 0, int(Status.NO_ROOT))))

    def gmm(self, running_means: bool, counts: Float[Array, " n"], start: Float[Array, " q"]) -> Root:
        """Continuously updated GMM on `Model.moment_sets`. `counts` says how many animals each row is.

        Each set gives its moments for θ. Only the first gives those for δ, which the others would nearly repeat.
        """
        p = self._theta_size
        sets = min(self.occasions - 1, self.animals.w.shape[1])
        set_of_moment = jnp.concatenate([1 + jnp.arange(sets * p) // p, jnp.ones(self._delta_size, int)])
        animals_in_set = counts @ (self.animals.y[:, None] >= set_of_moment)
        used = (set_of_moment == 1) | (animals_in_set > _LEAST_PER_SET - 0.5)

        def moments(model: Model) -> Float[Array, "n m"]:
            by_set = jax.vmap(lambda animal: model.moment_sets(animal, running_means))(self.animals)
            for_theta = by_set[:, :, :p].reshape(len(by_set), -1)
            for_delta = by_set[:, 0, p:]
            return jnp.hstack([for_theta, for_delta])

        def total(unknowns: Array) -> Float[Array, " m"]:
            model = self.model(unknowns)
            return self._total(model, moments(model)) * used

        def covariance(unknowns: Array) -> Float[Array, "m m"]:
            """A moment that is not used is 0, and gets the variance 1 so that the matrix has an inverse."""
            model = self.model(unknowns)
            return self._covariance(model, moments(model) * used) + jnp.diag(1.0 - used)

        return Moments(total, covariance, len(self.weights), reversible=True).continuously_updated(start)
