"""Covariate augmentation in a randomised trial (Garcia 2011, chapter III).

With arm Z assigned at chance π, the terms (Z − π) q(W) have mean 0 for any baseline terms q(W). So subtracting an
equation's regression on them leaves its target alone, and lowers its variance.
"""

import abc
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.aliases import Data, Tree
from jaxsemi.engine.estimate import Estimate, first_failure, stop_gradient
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.sampling import without_padding
from jaxsemi.engine.wrapper import Wrapper
from jaxsemi_kernels import Root, solve

Target = Float[Array, " p"] | float
"""The value to which an equation is set."""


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
