"""Estimators that users write: the root of an equation, or a closed form."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxsemi.engine.augmentation import RootEstimator
from jaxsemi.engine.equation import Equation, as_equation
from jaxsemi.engine.estimator import Estimate, Estimator
from jaxsemi.engine.layout import Layout, flatten
from jaxsemi.engine.precision import require_float64
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import suggestion
from jaxsemi_kernels import Linearisation, Root, Status, find_root, inverse, invert


def linearise(
    equation: Equation, layout: Layout, data: Any, weights: Float[Array, " n"], theta: Float[Array, " p"]
) -> Linearisation:
    """U, ∂U/∂θ and the scale of U, by autodiff."""
    local = equation.linearise(layout, theta, data, weights)
    if len(local.value) != len(theta):
        raise ValueError(f"There are {len(local.value)} equation(s) for {len(theta)} parameter(s); they must match.")
    return local


def root_of(
    equation: Callable[..., Any],
    data: Any,
    init: PyTree[Any],
    weights: Float[Array, " n"],
    target: Any = 0.0,
    *,
    fallback: bool = False,
    minimum: bool = False,
) -> Root:
    """Where an equation equals `target`, as one vector that is differentiable in the data and the case weights."""
    total, layout = as_equation(equation), Layout.of(init)
    data = total.usable(data, weights)
    return find_root(
        lambda theta: total(layout.unflatten(theta), data, weights) - target,
        flatten(init),
        linearise=lambda theta: linearise(total, layout, data, weights, theta).less(target),
        fallback=fallback,
        minimum=minimum,
    )


class MEstimator(RootEstimator):
    """The root of a user's equation; or, with `solve=False`, the sandwich at `init`."""

    equation: Equation
    start: Float[Array, " p"]
    layout: Layout = eqx.field(static=True)
    nuisance: tuple[str, ...] = eqx.field(static=True)
    solve: bool = eqx.field(static=True)

    def __init__(
        self, equation: Callable[..., Any], init: PyTree[Any], nuisance: Sequence[str] = (), solve: bool = True
    ) -> None:
        require_float64()
        self.equation, self.start, self.layout = as_equation(equation), flatten(init), Layout.of(init)
        self.nuisance = (nuisance,) if isinstance(nuisance, str) else tuple(nuisance)
        self.solve = solve
        blocks = list(init) if isinstance(init, dict) else []
        for name in self.nuisance:
            if name not in blocks:
                raise ValueError(f"nuisance names {name!r}, which is no key of init. {suggestion(name, blocks)}")
        if self.nuisance and set(self.nuisance) == set(blocks):
            raise ValueError("nuisance names every block, which leaves no parameter of interest.")

    @property
    def paddable(self) -> bool:  # type: ignore[override]
        return not self.equation.couples_rows

    def value(self, theta: Float[Array, " p"], data: Any, weights: Float[Array, " n"]) -> Float[Array, " p"]:
        return self.equation(self.layout.unflatten(theta), self.equation.usable(data, weights), weights)

    def root(self, data: Any, weights: Float[Array, " n"], target: Any = 0.0, start: Array | None = None) -> Root:
        return root_of(self.equation, data, self.named(self.start if start is None else start), weights, target)

    def named(self, theta: Float[Array, " p"]) -> PyTree[Any]:
        return self.layout.unflatten(theta)

    def estimate(self, data: Any, weights: Float[Array, " n"]) -> Estimate:
        if self.solve:
            root = self.root(data, weights)
            theta, status, diagnostics = root.x, root.status, {"steps": root.steps, "runaway": root.runaway}
        else:
            theta, status, diagnostics = self._at_start(data, weights)
        params = self.layout.unflatten(theta)
        nuisance = {name: params.pop(name) for name in self.nuisance}
        return Estimate(params, status, nuisance, diagnostics)

    def _at_start(self, data: Any, weights: Float[Array, " n"]) -> tuple[Array, Array, dict[str, Array]]:
        """`start` itself, with the derivative -(∂U/∂θ)⁻¹ ∂U/∂w that a root there would have."""
        data = self.equation.usable(data, weights)
        value, jacobian, *_ = linearise(self.equation, self.layout, data, weights, self.start)
        status = jnp.where(invert(jacobian).singular, int(Status.SINGULAR), 0)
        status = jnp.where(jnp.isfinite(jacobian + value).all(), status, int(Status.NOT_FINITE))
        fixed, moving = (self.value(self.start, data, w) for w in (lax.stop_gradient(weights), weights))
        theta = self.start - inverse(jacobian) @ (moving - fixed)
        return theta, status, {"step_to_root": -invert(jacobian).inverse @ lax.stop_gradient(value)}


class ClosedForm(Estimator):
    """An estimate that is an explicit function of the data and the case weights."""

    function: Callable[[Any, Float[Array, " n"]], PyTree[Any]]

    def estimate(self, data: Any, weights: Float[Array, " n"]) -> Estimate:
        return Estimate(self.function(data, weights))


def solve(
    equation: Callable[..., Any],
    data: Any,
    init: PyTree[Any],
    *,
    weights: ArrayLike | None = None,
    freq_weights: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    nuisance: Sequence[str] = (),
) -> Solution:
    """Solve an estimating equation and give its sandwich covariance. It works under `jit`, `vmap` and `grad`.

    A failure never raises: it gives NaN estimates and a `status`.

    Args:
        equation: `psi(theta, row) -> vector`, or the result of `coupled` or `stack`.
        data: a pytree of arrays with a common first axis.
        init: starting values, as an array or a dict that names parameters.
        weights: sampling weights. A row of weight 0 is ignored.
        freq_weights: how many identical rows each row stands for.
        cluster: a number per row; rows that share one may be correlated.
        nuisance: keys of `init` to report under `Solution.nuisance` instead of `params`.
    """
    return MEstimator(equation, init, nuisance)(data, weights=weights, freq_weights=freq_weights, cluster=cluster)


def sandwich(
    equation: Callable[..., Any],
    data: Any,
    estimate: PyTree[Any],
    *,
    weights: ArrayLike | None = None,
    freq_weights: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    nuisance: Sequence[str] = (),
) -> Solution:
    """The covariance at an estimate found elsewhere, without solving. Arguments are those of `solve`."""
    estimator = MEstimator(equation, estimate, nuisance, solve=False)
    return estimator(data, weights=weights, freq_weights=freq_weights, cluster=cluster)


def closed_form(
    function: Callable[[Any, Float[Array, " n"]], PyTree[Any]],
    data: Any,
    *,
    weights: ArrayLike | None = None,
    freq_weights: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
) -> Solution:
    """Standard errors for an explicit estimator `function(data, weights)`, such as a ratio of weighted sums."""
    return ClosedForm(function)(data, weights=weights, freq_weights=freq_weights, cluster=cluster)
