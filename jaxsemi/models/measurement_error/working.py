"""The working models: a law for X on a grid, and a variance for ε. Neither need be right."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsemi.aliases import Params
from jaxsemi.engine.layout import Layout
from jaxsemi.integral.grids import mixed_with_uniform
from jaxsemi.integral.row_sums import sum_rows
from jaxsemi.models.measurement_error.error_law import ErrorLaw
from jaxsemi_kernels import Rule, solve, tensor_grid
from jaxsemi_kernels.sorting import extremes

OfCovariates = Callable[[Array, Float[Array, " k"]], ArrayLike]
"""A user's function of x and z."""

_LEAST_BINARY_VARIANCE = 1e-3
"""That of a chance of 0.001. It keeps a row whose fitted chance is near 0 or 1 from taking all the weight."""
_CONSTANT_COLUMN = 1e-24
"""A variance below this share of the mean square is an SD of 1e-12 of the values, which is rounding error."""
_RELATIVE_RIDGE = 1e-9
"""Enough to settle collinear columns, and too little to move the grid noticeably."""
_LEAST_RELIABILITY = 0.1
"""The working variance of X is at least this share of that of W, so that the density never collapses to a point."""
_KERNEL_SHARE = 0.25
"""Of the variance of X, the kernels hold this share and their centres the rest. So a kernel's SD is half that of X."""


class Row(NamedTuple):
    """One subject.

    Attributes:
        precision: by what the error variance of `w` is divided, such as its number of replicates; None if always 1.
        exact: whether X is known, if that can be. It is then `x`; or, without that, `w`, whose `precision` is a
            stand-in.
        x: with validated rows, X where it is known, and elsewhere `w`.
    """

    y: Float[Array, ""]
    w: Float[Array, " d"]
    z: Float[Array, " k"]
    precision: Float[Array, " d"] | None
    exact: Bool[Array, ""] | None = None
    x: Float[Array, " d"] | None = None

    @property
    def best_value(self) -> Float[Array, " d"]:
        return self.w if self.x is None else self.x


def as_given(x: Float[Array, " d"]) -> Array:
    """Users' functions get a number if there is one mismeasured covariate, and a vector if there are two."""
    return x[0] if len(x) == 1 else x


class Mean(eqx.Module):
    """The user's m(x, z, β), as a function of flat parameters."""

    function: Callable[[Array, Float[Array, " k"], Params], ArrayLike]
    layout: Layout = eqx.field(static=True)

    def __call__(self, x: Float[Array, " d"], z: Float[Array, " k"], beta: Float[Array, " p"]) -> Float[Array, ""]:
        value = jnp.asarray(self.function(as_given(x), z, self.layout.unflatten(beta)), float)
        if value.size != 1:
            raise ValueError(f"mean(x, z, beta) must return one number for one row, not shape {value.shape}.")
        return value.reshape(())

    def with_gradient(self, x: Array, z: Array, beta: Array) -> tuple[Float[Array, ""], Float[Array, " p"]]:
        def twice(beta: Array) -> tuple[Array, Array]:
            value = self(x, z, beta)
            return value, value

        gradient, value = jax.jacfwd(twice, has_aux=True)(beta)
        return value, gradient


class OfFittedMean(eqx.Module):
    """The variance of a proportion, kept positive for a mean that leaves (0, 1); or of a count."""

    mean: Mean
    beta: Float[Array, " p"]
    counts: bool = eqx.field(static=True)

    def __call__(self, x: Array, z: Array) -> Float[Array, ""]:
        m = self.mean(jnp.atleast_1d(x), z, self.beta)
        return m if self.counts else jnp.maximum(m * (1 - m), _LEAST_BINARY_VARIANCE)


class Working(eqx.Module):
    """X is a node plus a linear function of Z, so that all rows share one grid.

    Attributes:
        axes: the nodes along each mismeasured covariate.
        slope: the coefficients of that linear function, or None if it is 0.
        default_density: the working density at each node, up to a factor, unless the user gave a `density`.
        sd: the error SD.
        noise: the scale of the working variance of ε.
    """

    mean: Mean
    law: ErrorLaw
    axes: Float[Array, "d size"]
    slope: Float[Array, "k d"] | None
    default_density: Float[Array, " s"]
    sd: Float[Array, " d"]
    noise: Float[Array, ""]
    density: OfCovariates | None
    variance: OfCovariates | None

    @property
    def nodes(self) -> Float[Array, "s d"]:
        return _tensor(self.axes)

    def shift(self, z: Float[Array, " k"]) -> Float[Array, " d"]:
        """What is added to a node to give X."""
        return jnp.zeros(len(self.axes)) if self.slope is None else z @ self.slope

    def means(self, beta: Float[Array, " p"], z: Array, nodes: Array | None = None) -> tuple[Array, Array]:
        """m and ∂m/∂β at each node."""
        x = (self.nodes if nodes is None else nodes) + self.shift(z)
        return jax.vmap(lambda x: self.mean.with_gradient(x, z, beta))(x)

    def averaged(
        self, beta: Float[Array, " p"], z: Array, P: Float[Array, " s"], shared: bool = False
    ) -> tuple[Array, Array]:
        """m at each node, and Σ P ∂m/∂β. `shared` says that many P have this one z."""
        if shared or not z.size:
            m, gradient = self.means(beta, z if z.size else jnp.zeros(0))
            return m, P @ gradient
        # In reverse, the work on z's coefficients is done once and not at each node.
        x = self.nodes + self.shift(z)
        m, pull_back = jax.vjp(lambda beta: jax.vmap(lambda x: self.mean(x, z, beta))(x), beta)
        return m, pull_back(P)[0]

    def _at_nodes(self, function: OfCovariates, z: Array) -> Float[Array, " s"]:
        values = jax.vmap(lambda x: jnp.reshape(function(as_given(x), z), ()))(self.nodes + self.shift(z))
        return jnp.where(values < 0, jnp.nan, values)

    def prior(self, z: Float[Array, " k"]) -> Float[Array, " s"]:
        """p_s, the working law of X."""
        density = self.default_density if self.density is None else self._at_nodes(self.density, z)
        return mixed_with_uniform(density)

    def noise_variance(self, z: Float[Array, " k"]) -> Float[Array, " s"]:
        relative = jnp.ones(len(self.default_density)) if self.variance is None else self._at_nodes(self.variance, z)
        return self.noise * relative

    def log_kernel(
        self, w: Float[Array, "*j d"], precision: Array | None, nodes: Array | None = None
    ) -> Float[Array, "*j s"]:
        """The log density of W at each node, for `w` from which `shift` has been taken."""
        u = w[..., None, :] - (self.nodes if nodes is None else nodes)
        return self.law.log_density(u, self.sd, jnp.ones_like(self.sd) if precision is None else precision)

    def posterior(self, w: Float[Array, "*j d"], z: Array, precision: Array | None) -> Float[Array, "*j s"]:
        """P_s, the working law of X given W."""
        return jax.nn.softmax(jnp.log(self.prior(z)) + self.log_kernel(w, precision))

    def kernel(self, precision: Array | None, fineness: int = 1, nodes: Array | None = None) -> tuple[Array, Array]:
        """The nodes w_j, and the chance K_js of each given the node x_s."""
        sd = self.sd / jnp.sqrt(precision) if self.law.by_row and precision is not None else self.sd
        w, cells = self.law.grid(self.axes, sd, fineness)
        return w, jax.nn.softmax(self.log_kernel(w, precision, nodes) + jnp.log(cells)[:, None], axis=0)

    def with_sd(self, sd: Float[Array, " d"]) -> "Working":
        return dataclasses.replace(self, sd=sd)


def _tensor(axes: Float[Array, "d size"]) -> Float[Array, "s d"]:
    return tensor_grid(*(Rule(axis, jnp.ones_like(axis)) for axis in axes)).nodes


def regress_on_z(rows: Row, share: Float[Array, " n"]) -> Float[Array, "k d"]:
    """Least-squares slopes of W on Z. A slight ridge lets Z hold a constant or a full set of dummies."""
    centred = rows.z - share @ rows.z
    variance = share @ centred**2
    varies = lax.stop_gradient(variance > _CONSTANT_COLUMN * (share @ rows.z**2))
    z = centred * varies
    gram = (z.T * share) @ z + jnp.diag(jnp.where(varies, _RELATIVE_RIDGE * variance, 1))
    return solve(gram, (z.T * share) @ rows.w)


def grid_and_density(
    w: Float[Array, "n d"],
    share: Float[Array, " n"],
    error_variance: Float[Array, " d"],
    size: int,
    bounds: Float[Array, "d 2"],
) -> tuple[Float[Array, "d size"], Float[Array, " s"]]:
    """Nodes that cover the data, and at each a kernel density of W that is shrunk to have the variance of X."""
    margin = jnp.sqrt(error_variance)
    least, greatest = extremes(w)
    lower = jnp.maximum(least - margin, bounds[:, 0])
    upper = jnp.minimum(greatest + margin, bounds[:, 1])
    axes = lower[:, None] + (upper - lower)[:, None] * jnp.linspace(0, 1, size)
    nodes = _tensor(axes)

    mean = share @ w
    w_variance = share @ (w - mean) ** 2
    x_variance = jnp.maximum(w_variance - error_variance, _LEAST_RELIABILITY * w_variance)
    centres = mean + jnp.sqrt((1 - _KERNEL_SHARE) * x_variance / w_variance) * (w - mean)

    def kernel(centre: Float[Array, " d"]) -> Float[Array, " s"]:
        return jnp.exp(-0.5 / _KERNEL_SHARE * jnp.sum((nodes - centre) ** 2 / x_variance, axis=1))

    return axes, sum_rows(kernel, centres, share, len(nodes))
