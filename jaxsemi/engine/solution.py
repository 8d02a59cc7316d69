"""What a pure fit returns."""

import dataclasses

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from jaxsemi.aliases import Tree
from jaxsemi.engine.freedom import Leverage
from jaxsemi.engine.layout import Layout
from jaxsemi_kernels import Status


class Solution(eqx.Module):
    """An estimate with its uncertainty, as JAX arrays. After a failure the numbers are NaN and `status` says why.

    Attributes:
        estimate: the parameters as one vector, in the order of `names`.
        standard_error: their standard errors, likewise.
        cov: their covariance.
        influence: a row per data row. Its cross-product is the unclustered covariance.
        status: a `Status` code.
        nuisance: a `Solution` for each nuisance fit, by name.
        diagnostics: arrays that describe the fit, by name.
        part: its name among the nuisance fits, if it is one.
        df: each parameter's degrees of freedom, under `small_sample="leverage"`; otherwise None.
    """

    estimate: Float[Array, "*batch p"]
    standard_error: Float[Array, "*batch p"]
    cov: Float[Array, "*batch p p"]
    influence: Float[Array, "*batch n p"]
    status: Int[Array, "*batch"]
    layout: Layout = eqx.field(static=True)
    nuisance: dict[str, "Solution"] = eqx.field(default_factory=dict)
    diagnostics: dict[str, Array] = eqx.field(default_factory=dict)
    part: str | None = eqx.field(static=True, default=None)
    df: Float[Array, "*batch p"] | None = None
    leverage: Leverage | None = eqx.field(default=None, repr=False)

    @property
    def params(self) -> Tree:
        """The estimate, in the structure of the starting values."""
        return self.layout.unflatten(self.estimate)

    @property
    def se(self) -> Tree:
        """Standard errors, in the structure of `params`."""
        return self.layout.unflatten(self.standard_error)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the rows of `cov` and the columns of `influence`."""
        return self.layout.names

    @property
    def converged(self) -> Bool[Array, "*batch"]:
        return self.status == int(Status.CONVERGED)


def with_numbers(solution: Solution, **fields: Tree) -> Solution:
    """A copy with other fields, which at the eager level are NumPy's arrays."""
    return dataclasses.replace(solution, **fields)
