"""The scale on which errors are added to X and are independent. The estimator works on it throughout."""

from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.aliases import ArrayModule, Function, Tree
from jaxsemi.models.measurement_error.error_law import Error
from jaxsemi.models.measurement_error.working import as_given

EitherArray = TypeVar("EitherArray", Array, np.ndarray)
"""The planner works in NumPy, and the estimator in JAX. Each passes its own module as `xp`."""


class Additive(eqx.Module):
    """Logs for a multiplicative error. For correlated errors, the second covariate less `shear` times the first."""

    log: bool = eqx.field(static=True)
    shear: Float[ArrayLike, ""] | None

    @classmethod
    def of(cls, error: Error, cov: Float[Array | np.ndarray, "2 2"] | None) -> "Additive":
        return cls(log=error == "lognormal", shear=None if cov is None else cov[0, 1] / cov[0, 0])

    def measured(self, w: EitherArray, xp: ArrayModule = jnp) -> EitherArray:
        """Measurements of shape (rows, covariates, replicates), on this scale."""
        added = xp.log(w) if self.log else w
        if self.shear is None:
            return added
        return xp.stack([added[:, 0], added[:, 1] - self.shear * added[:, 0]], axis=1)

    def bounds(self, bounds: EitherArray, xp: ArrayModule = jnp) -> EitherArray:
        """Limits of X, on this scale. Correlated errors take none."""
        if not self.log:
            return bounds
        positive = bounds > 0
        return xp.where(positive, xp.log(xp.where(positive, bounds, 1)), -xp.inf)

    def true(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        """From this scale back to the user's."""
        unsheared = x if self.shear is None else jnp.stack([x[0], x[1] + self.shear * x[0]])
        return jnp.exp(unsheared) if self.log else unsheared

    def of_function(self, function: Function, density: bool = False) -> Function:
        """A user's function of the true x, as one of x on this scale. A `density` gains the Jacobian."""
        if not self.log and self.shear is None:
            return function
        return _OnScale(function, self, density)


class _OnScale(eqx.Module):
    function: Function
    scale: Additive
    density: bool = eqx.field(static=True)

    def __call__(self, x: Array, *rest: Tree) -> Array:
        true = self.scale.true(jnp.atleast_1d(x))
        value = self.function(as_given(true), *rest)
        return value * true.prod() if self.density and self.scale.log else value


def independent_sd(cov: EitherArray, xp: ArrayModule = jnp) -> EitherArray:
    """The SDs, on the additive scale, of two errors with this covariance matrix."""
    return xp.sqrt(xp.stack([cov[0, 0], cov[1, 1] - cov[0, 1] ** 2 / cov[0, 0]]))
