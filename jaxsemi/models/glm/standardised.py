"""Mean outcomes if every row were given the same treatment: the g-formula, and its doubly robust form."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.engine.estimate import Estimate, first_failure
from jaxsemi.engine.wrapper import Wrapper
from jaxsemi.models.glm.estimators import GLM, GLMData


class StandardisedData(NamedTuple):
    """A model's data, and each row's terms and offset in k scenarios, such as no one treated and everyone treated."""

    observed: GLMData
    x: Float[ArrayLike, "n k p"]
    offset: Float[ArrayLike, "n k"] | None = None
    treatment: GLMData | None = None
    """The data of the propensity model, whose `y` is the 0/1 treatment."""


class StandardisedMeans(Wrapper):
    """The mean of the `model`'s predictions in each scenario of a `StandardisedData`.

    With a propensity model it is the augmented inverse probability weighted mean of Robins, Rotnitzky and Zhao (1994),
    Σ w {μ(a, x) + 1(A = a) (y − μ(a, x)) / P(A = a | x)} / Σ w.

    Attributes:
        propensity: a binomial `GLM` for the data's `treatment`, or None.
        treated: with `propensity`, the 0/1 treatment of each scenario.
    """

    wrapped_field: ClassVar[str] = "model"

    model: GLM
    propensity: GLM | None = None
    treated: Float[ArrayLike, " k"] | tuple[int, ...] = (0, 1)

    def wrapped_data(self, data: StandardisedData) -> GLMData:
        return data.observed

    def estimate(self, data: StandardisedData, weights: Float[Array, " n"]) -> Estimate:
        present = (weights != 0)[:, None]
        root = self.model.root(data.observed, weights)
        # A row of weight 0 may hold values whose mean overflows. It takes those of the heaviest row.
        x = jnp.where(present[..., None], data.x, jnp.asarray(data.x)[weights.argmax()])
        means = self.model.mean(root.x, x, None if data.offset is None else jnp.where(present, data.offset, 0))
        shares = weights / weights.sum()
        if self.propensity is None:
            return Estimate(shares @ means, root.status)

        if data.treatment is None:
            raise ValueError("A propensity model needs its own GLMData, as the data's treatment.")
        propensity_root = self.propensity.root(data.treatment, weights)
        chance = self.propensity.mean(propensity_root.x, data.treatment.x, data.treatment.offset)[:, None]
        treated = jnp.asarray(self.treated)
        received = present & (jnp.asarray(data.treatment.y)[:, None] == treated)
        chance_received = jnp.where(received, jnp.where(treated == 1, chance, 1 - chance), 1)
        residuals = jnp.where(received, jnp.asarray(data.observed.y, float)[:, None] - means, 0)
        status = first_failure(root.status, propensity_root.status)
        return Estimate(shares @ (means + residuals / chance_received), status)
