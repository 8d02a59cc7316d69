"""The scale on which errors are added to X and are independent. The estimator works on it throughout."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.aliases import ArrayModule, Function
from jaxsemi.models.measurement_error.working import as_given


class Additive(eqx.Module):
    """Logs for a multiplicative error. For correlated errors, the second covariate less `shear` times the first."""

    log: bool = eqx.field(static=True)
    shear: Float[ArrayLike, ""] | None

    @classmethod
    def of(cls, error: str, cov: Any) -> "Additive":
        return cls(error == "lognormal", None if cov is None else cov[0, 1] / cov[0, 0])

    def measured(self, w: Float[ArrayLike, "n d replicates"], xp: ArrayModule = jnp) -> Any:
        w = xp.log(w) if self.log else w
        return w if self.shear is None else xp.stack([w[:, 0], w[:, 1] - self.shear * w[:, 0]], axis=1)  # type: ignore[index]

    def bounds(self, bounds: Float[ArrayLike, "d 2"], xp: ArrayModule = jnp) -> Any:
        positive = xp.asarray(bounds) > 0
        return xp.where(positive, xp.log(xp.where(positive, bounds, 1)), -xp.inf) if self.log else bounds

    def true(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        x = x if self.shear is None else jnp.stack([x[0], x[1] + self.shear * x[0]])
        return jnp.exp(x) if self.log else x

    def of_function(self, function: Function | None, density: bool = False) -> Any:
        """A user's function of the true x, as one of x on this scale."""
        return function if function is None or (not self.log and self.shear is None) else _Of(function, self, density)


class _Of(eqx.Module):
    function: Function
    scale: Additive
    density: bool = eqx.field(static=True)

    def __call__(self, x: Any, *rest: Any) -> Any:
        true = self.scale.true(jnp.atleast_1d(x))
        value = self.function(as_given(true), *rest)
        return value * true.prod() if self.density and self.scale.log else value


def independent_sd(cov: Any, xp: ArrayModule = jnp) -> Any:
    """The SDs of two correlated errors on that scale."""
    return xp.sqrt(xp.stack([cov[0, 0], cov[1, 1] - cov[0, 1] ** 2 / cov[0, 0]]))
