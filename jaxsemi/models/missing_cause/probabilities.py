"""The two logistic models among failures: π = P(R = 1 | W) and ρ = P(D = 1 | R = 1, W)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsemi.engine.logistic import logistic_root
from jaxsemi.models.missing_cause.data import MissingCauseData
from jaxsemi_kernels import Status
from jaxsemi_kernels.products import combine


class Probability(NamedTuple):
    logit: Float[Array, " n"]
    coefficients: Float[Array, " a"]
    status: Int[Array, ""]
    separated: Bool[Array, ""]

    @property
    def fitted(self) -> Float[Array, " n"]:
        return jax.nn.sigmoid(self.logit)


def fit_probabilities(
    data: MissingCauseData, failures: Float[Array, " n"], names: tuple[str, ...]
) -> dict[str, Probability]:
    """The models in `names`, side by side in one loop. `failures` holds the weights of the failures."""
    if not names:
        return {}
    models = {
        "missing_model": (data.missing_terms, data.known, failures),
        "cause_model": (
            data.missing_terms if data.cause_terms is None else data.cause_terms,
            data.of_interest,
            failures * data.known,
        ),
    }
    terms, outcomes, weights = zip(*(models[name] for name in names), strict=True)
    if any(matrix is None for matrix in terms):
        raise ValueError(f"This method needs the terms of {' and '.join(names)} in its data.")
    widths, shared = [matrix.shape[1] for matrix in terms], len(names) == 1 or data.cause_terms is None
    size = max(widths)
    x = terms[0] if shared else jnp.stack([jnp.pad(each, ((0, 0), (0, size - each.shape[1]))) for each in terms])

    def fit(x: Array, outcome: Array, weights: Array, width: Array) -> Probability:
        root = logistic_root(x, outcome, weights, (jnp.arange(size) >= width) | jnp.all(weights == 0))
        # Separation is no failure here: the coefficients diverge, but the probabilities that we need converge.
        separated = root.status == int(Status.RUNAWAY)
        return Probability(combine(x.T, root.x), root.x, jnp.where(separated, 0, root.status), separated)

    fits = jax.vmap(fit, (None if shared else 0, 0, 0, 0))(
        x, jnp.array(outcomes, float), jnp.stack(weights), jnp.array(widths)
    )
    return {
        name: Probability(fits.logit[k], fits.coefficients[k, :width], fits.status[k], fits.separated[k])
        for k, (name, width) in enumerate(zip(names, widths, strict=True))
    }
