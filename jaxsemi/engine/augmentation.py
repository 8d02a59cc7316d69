"""Covariate augmentation (Garcia 2011, chapter III).

With arm Z assigned at chance π, the terms (Z − π) q(W) have mean 0 for any baseline terms q(W). So subtracting an
equation's regression on them leaves its target alone, and lowers its variance. That is `Augmented`. The same holds for
an estimate's own regression on the products of any two independent sets of columns, which is `augmented_estimate`.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.aliases import ArrayModule, Data, Tree
from jaxsemi.engine.estimate import Estimate, first_failure, stop_gradient
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.sampling import without_padding
from jaxsemi.engine.wrapper import Wrapper
from jaxsemi_kernels import Root, solve

Target = Float[Array, " p"] | float
"""The value to which an equation is set."""

# Added to the diagonal of the terms' correlations. It lets them be collinear, and is too small to matter otherwise.
_RIDGE = 1e-9


class RootEstimator(Estimator):
    """An estimator that is the root of one equation U(θ; data, w), which is all that augmentation needs."""

    @abc.abstractmethod
    def value(self, theta: Float[Array, " p"], data: Data, weights: Float[Array, " n"]) -> Float[Array, " p"]:
        """U at `theta`."""

    @abc.abstractmethod
    def root(self, data: Data, weights: Float[Array, " n"], target: Target = 0.0, start: Array | None = None) -> Root:
        """Where U equals `target`."""

    def named(self, theta: Float[Array, " p"]) -> Tree:
        """`theta` in the form in which it is reported."""
        return theta

    def estimate(self, data: Data, weights: Float[Array, " n"]) -> Estimate:
        root = self.root(data, weights)
        return Estimate(self.named(root.x), root.status, diagnostics=describe(root))


def describe(root: Root) -> dict[str, Array]:
    """The diagnostics from which a failure is explained."""
    return {"steps": root.steps, "runaway": root.runaway, "direction": jnp.sign(root.x)}


class TrialData(NamedTuple):
    """An estimator's own data, with the arm and the baseline terms q(W). A constant is added to those."""

    outcomes: Data
    arm: Float[ArrayLike, " n"]
    baseline: Float[ArrayLike, "n k"]


class Augmented(Wrapper):
    """An estimator of a randomised trial, augmented, on `TrialData`. Its plain fit is `nuisance["unadjusted"]`.

    Attributes:
        estimator: a `Cox`, a `YangPrentice` or an `MEstimator`.
        allocation: the chance of arm 1, or None to estimate it.
    """

    wrapped_field: ClassVar[str] = "estimator"

    estimator: RootEstimator
    allocation: Float[ArrayLike, ""] | None = None

    def __check_init__(self) -> None:
        if not hasattr(self.estimator, "root"):
            raise TypeError(
                "Augmented takes an estimator that is the root of one equation: a jaxsemi.Cox, a jaxsemi.YangPrentice "
                f"or a jaxsemi.MEstimator(psi, init), not a {type(self.estimator).__name__}."
            )

    def wrapped_data(self, data: TrialData) -> Data:
        return data.outcomes

    def estimate(self, data: TrialData, weights: Float[Array, " n"]) -> Estimate:
        plain = self.estimator.root(data.outcomes, weights)
        target = self._explained_part(plain.x, data, weights)
        root = self.estimator.root(data.outcomes, weights, target, stop_gradient(plain.x))

        def of_first_failure(if_augmented: Array, if_plain: Array) -> Array:
            return jnp.where(plain.status == 0, if_augmented, if_plain)

        diagnostics = jax.tree.map(of_first_failure, describe(root), describe(plain))
        status = first_failure(plain.status, root.status)
        nuisance = {"unadjusted": self.estimator.named(plain.x)}
        return Estimate(self.estimator.named(root.x), status, nuisance, diagnostics)

    def _explained_part(
        self, theta: Float[Array, " p"], data: TrialData, weights: Float[Array, " n"]
    ) -> Float[Array, " p"]:
        """The weighted sum of the fitted values, when each row's ∂U/∂w is regressed on its (Z − π) q(W)."""
        share = weights / weights.sum()
        psi = jax.jacrev(lambda w: self.estimator.value(theta, data.outcomes, w))(weights)
        arm, q = without_padding((data.arm, jnp.reshape(data.baseline, (len(weights), -1))), weights)
        pi = share @ arm if self.allocation is None else self.allocation
        centred = q - stop_gradient(share @ q)
        terms = (arm - pi) * jnp.vstack([jnp.ones(len(weights)), centred.T])
        slopes = solve((terms * share) @ terms.T, (terms * share) @ jnp.where(weights == 0, 0, psi).T)
        return (terms @ weights) @ slopes


def centred_products(
    assigned: Float[Array, "n m"], baseline: Float[Array, "n k"], weights: Float[Array, " n"], xp: ArrayModule = jnp
) -> Float[Array, "m*k n"]:
    """The terms (g − ḡ)(h − h̄) for each pair of columns. Their mean is 0 if the two sets are independent."""
    share = weights / weights.sum()

    def centred(columns: Float[Array, "n j"]) -> Float[Array, "j n"]:
        shifted = columns - columns[xp.argmax(weights)]  # which makes a constant column exactly 0
        return (shifted - share @ shifted).T

    return (centred(assigned)[:, None] * centred(baseline)).reshape(-1, len(weights))


def augmented_estimate(
    estimate: Callable[[Float[Array, " n"]], Estimate], terms: Float[Array, "j n"], weights: Float[Array, " n"]
) -> Estimate:
    """An estimate, less the weighted sum of the fitted values when its ∂θ/∂w is regressed on `terms` of mean 0.

    That sum is linear in ∂θ/∂w, so it is the derivative of θ along one direction in the weights. It takes one forward
    pass, however many terms there are and however many points a curve has.
    """
    share = weights / weights.sum()
    mean_squares = stop_gradient(terms**2 @ share)
    scaled = terms / jnp.sqrt(jnp.where(mean_squares > 0, mean_squares, 1))[:, None]
    correlations = (scaled * share) @ scaled.T + _RIDGE * jnp.eye(len(terms))
    direction = share * (solve(correlations, scaled @ weights) @ scaled)

    def numbers(weights: Array) -> tuple[Array, dict[str, Tree]]:
        result = estimate(weights)
        return result.params, vars(result)

    plain, explained, fields = jax.jvp(numbers, (weights,), (direction,), has_aux=True)
    return dataclasses.replace(Estimate(**fields), params=jax.tree.map(jnp.subtract, plain, explained))
