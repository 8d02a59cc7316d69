"""Covariate augmentation: randomisation makes (Z − π) q(W) mean 0, so any equation may shed its part along it."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.aliases import Data, Tree
from jaxsemi.engine.estimator import Estimate, Estimator, first_failure, held
from jaxsemi.engine.sampling import without_padding
from jaxsemi.engine.wrapper import Wrapper
from jaxsemi_kernels import Root, solve


class RootEstimator(Estimator):
    """An estimator that is the root of one equation U(θ; data, w), which is all that augmentation needs."""

    @abc.abstractmethod
    def value(self, theta: Float[Array, " p"], data: Data, weights: Float[Array, " n"]) -> Float[Array, " p"]:
        """U."""

    @abc.abstractmethod
    def root(self, data: Data, weights: Float[Array, " n"], target: Any = 0.0, start: Array | None = None) -> Root:
        """Where U equals `target`."""

    def named(self, theta: Float[Array, " p"]) -> Tree:
        return theta

    def estimate(self, data: Data, weights: Float[Array, " n"]) -> Estimate:
        root = self.root(data, weights)
        return Estimate(self.named(root.x), root.status, diagnostics=describe(root))


def describe(root: Root) -> dict[str, Array]:
    return {"steps": root.steps, "runaway": root.runaway, "direction": jnp.sign(root.x)}


class TrialData(NamedTuple):
    """An estimator's own data, with the arm and the baseline terms q(W). A constant is added to those."""

    outcomes: Any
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
        plain, share = self.estimator.root(data.outcomes, weights), weights / weights.sum()
        psi = jax.jacrev(lambda w: self.estimator.value(plain.x, data.outcomes, w))(weights)
        arm, q = without_padding((data.arm, jnp.reshape(data.baseline, (len(weights), -1))), weights)
        pi = share @ arm if self.allocation is None else self.allocation
        terms = (arm - pi) * jnp.vstack([jnp.ones(len(weights)), (q - held(share @ q)).T])
        slopes = solve((terms * share) @ terms.T, (terms * share) @ jnp.where(weights == 0, 0, psi).T)
        root = self.estimator.root(data.outcomes, weights, (terms @ weights) @ slopes, held(plain.x))
        diagnostics = jax.tree.map(lambda a, b: jnp.where(plain.status == 0, a, b), describe(root), describe(plain))
        status, named = first_failure(plain.status, root.status), self.estimator.named
        return Estimate(named(root.x), status, {"unadjusted": named(plain.x)}, diagnostics)
