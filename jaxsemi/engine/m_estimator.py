"""The root of a user's equation, as a pure estimator."""

from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsemi.aliases import Data, Function, Params, Tree
from jaxsemi.engine.augmentation import RootEstimator, Target
from jaxsemi.engine.equation import Equation, as_equation
from jaxsemi.engine.estimate import Estimate
from jaxsemi.engine.estimator import PureSmallSample
from jaxsemi.engine.layout import Layout, flatten, flatten_without_device
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.smoothing import smoothed_root
from jaxsemi.engine.solution import Solution
from jaxsemi.engine.zero_weights import moderate
from jaxsemi.errors import suggestion
from jaxsemi.survey import Survey
from jaxsemi.tracing import each_traced, refuse_fixed_overrun
from jaxsemi.tracing.settings import own_arithmetic
from jaxsemi_kernels import Linearisation, Root, Status, find_root, inverse, invert
from jaxsemi_kernels.marks import marked


def linearise(
    equation: Equation, layout: Layout, data: Data, weights: Float[Array, " n"], theta: Float[Array, " p"]
) -> Linearisation:
    """U, ∂U/∂θ and the scale of U, by autodiff."""
    local = equation.linearise(layout, theta, data, weights)
    if len(local.value) != len(theta):
        raise ValueError(f"There are {len(local.value)} equation(s) for {len(theta)} parameter(s); they must match.")
    return local


def root_of(
    equation: Function,
    data: Data,
    init: Params,
    weights: Float[Array, " n"],
    target: Target = 0.0,
    *,
    fallback: bool = False,
    minimum: bool = False,
) -> Root:
    """Where an equation equals `target`, as one vector that is differentiable in the data and the case weights."""
    total = as_equation(equation)
    layout = Layout.of(init)
    data = total.usable(data, weights)
    return find_root(
        lambda theta: total(layout.unflatten(theta), data, weights) - target,
        flatten(init),
        linearise=lambda theta: linearise(total, layout, data, weights, theta).less(target),
        fallback=fallback,
        minimum=minimum,
    )


def _check_nuisance(nuisance: Sequence[str], init: Params) -> None:
    blocks = list(init) if isinstance(init, dict) else []
    for name in nuisance:
        if name not in blocks:
            raise ValueError(f"nuisance names {name!r}, which is no key of init. {suggestion(name, blocks)}")
    if nuisance and set(nuisance) == set(blocks):
        raise ValueError("nuisance names every block, which leaves no parameter of interest.")


class MEstimator(RootEstimator):
    """The root of a user's equation; or, with `solve=False`, the sandwich at `init`.

    `smooth` is as in `solve`. `fallback=False` leaves out the search that follows a failure of Newton's method, which
    saves compiling it. With `minimum` the equation is the gradient of a loss, and only a minimum is a root.
    """

    equation: Equation
    start: Float[Array, " p"]
    layout: Layout = eqx.field(static=True)
    nuisance: tuple[str, ...] = eqx.field(static=True)
    solve: bool = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)
    fallback: bool = eqx.field(static=True)
    minimum: bool = eqx.field(static=True)
    sampling: Sampling | None

    def __init__(
        self,
        equation: Function,
        init: Params,
        nuisance: Sequence[str] = (),
        solve: bool = True,
        *,
        smooth: bool = False,
        fallback: bool = True,
        minimum: bool = False,
    ) -> None:
        self.equation = as_equation(equation)
        with own_arithmetic():  # one that is built for `fit` needs no 64-bit setting from its caller
            self.start = flatten_without_device(init)
            self.layout = Layout.of(init)
        self.nuisance = (nuisance,) if isinstance(nuisance, str) else tuple(nuisance)
        self.solve = solve
        self.smooth = smooth
        self.fallback = fallback
        self.minimum = minimum
        self.sampling = None
        _check_nuisance(self.nuisance, init)

    @property
    def paddable(self) -> bool:
        return not self.equation.couples_rows

    def bound(self, sampling: Sampling) -> "MEstimator":
        if not self.smooth:  # only the width of the smoothing depends on the sampling
            return self
        return eqx.tree_at(lambda estimator: estimator.sampling, self, sampling, is_leaf=lambda node: node is None)

    def _as_in_a_frame(self, data: Data, weights: Float[Array, " n"]) -> tuple["MEstimator", Data]:
        if each_traced(self.equation):
            return self, data
        equation, data = self.equation.as_in_a_frame(self.named(self.start), data, weights)
        return eqx.tree_at(lambda estimator: estimator.equation, self, equation), data

    def value(self, theta: Float[Array, " p"], data: Data, weights: Float[Array, " n"]) -> Float[Array, " p"]:
        estimator, data = self._as_in_a_frame(data, weights)
        return estimator._value(data, weights, theta)  # noqa: SLF001

    def root(self, data: Data, weights: Float[Array, " n"], target: Target = 0.0, start: Array | None = None) -> Root:
        estimator, data = self._as_in_a_frame(data, weights)
        return estimator._root(data, weights, target, start)  # noqa: SLF001

    def estimate(self, data: Data, weights: Float[Array, " n"]) -> Estimate:
        estimator, data = self._as_in_a_frame(data, weights)
        return estimator._estimate(data, weights)  # noqa: SLF001

    def finite_rows(
        self, data: Data, weights: Float[Array, " n"], diagnostics: Mapping[str, Array]
    ) -> Bool[Array, " n"]:
        estimator, data = self._as_in_a_frame(data, weights)
        theta = self.named(diagnostics["last"])
        return moderate(estimator.equation.by_row(theta, data, weights).T, weights)

    def _value(self, data: Data, weights: Float[Array, " n"], theta: Float[Array, " p"]) -> Float[Array, " p"]:
        return self.equation(self.named(theta), self.equation.usable(data, weights), weights)

    def _root(self, data: Data, weights: Float[Array, " n"], target: Target = 0.0, start: Array | None = None) -> Root:
        start = self.start if start is None else start
        if self.smooth:
            return smoothed_root(
                self.equation,
                self.layout,
                data,
                weights,
                self.sampling,
                start,
                target=target,
                move=self.solve,
                minimum=self.minimum,
            )
        init = self.named(start)
        return root_of(self.equation, data, init, weights, target, fallback=self.fallback, minimum=self.minimum)

    def named(self, theta: Float[Array, " p"]) -> Tree:
        return self.layout.unflatten(jnp.asarray(theta))

    def _estimate(self, data: Data, weights: Float[Array, " n"]) -> Estimate:
        refuse_fixed_overrun(lambda theta: self._value(data, weights, theta), self.start)
        as_vector = self._searched(data, weights) if self.solve or self.smooth else self._at_start(data, weights)
        params = self.layout.unflatten(as_vector.params)
        nuisance = {name: params.pop(name) for name in self.nuisance}
        return Estimate(params, as_vector.status, nuisance, as_vector.diagnostics)

    def _searched(self, data: Data, weights: Float[Array, " n"]) -> Estimate:
        """The root. Without `solve` it is `start`, and the search is only for the smoothed slope there."""
        root = self._root(data, weights)
        diagnostics = {"steps": root.steps, "runaway": root.runaway, "last": root.x}
        if not self.solve:
            diagnostics["step_to_root"] = -invert(root.jacobian).inverse @ self._value(data, weights, self.start)
        return Estimate(root.x, root.status, diagnostics=diagnostics)

    def _at_start(self, data: Data, weights: Float[Array, " n"]) -> Estimate:
        """`start` itself, with the derivative −(∂U/∂θ)⁻¹ ∂U/∂w that a root there would have."""
        data = self.equation.usable(data, weights)
        value, jacobian, *_ = linearise(self.equation, self.layout, data, weights, self.start)
        status_if_finite = jnp.where(invert(jacobian).singular, int(Status.SINGULAR), 0)
        status = jnp.where(jnp.isfinite(jacobian + value).all(), status_if_finite, int(Status.NOT_FINITE))

        # The two are equal, so their difference is 0 and has the derivative ∂U/∂w.
        fixed = self._value(data, lax.stop_gradient(weights), self.start)
        moving = self._value(data, weights, self.start)
        theta = marked(self.start - inverse(jacobian) @ (moving - fixed), lambda x: self._value(data, weights, x))
        step_to_root = -invert(jacobian).inverse @ lax.stop_gradient(value)
        return Estimate(theta, status, diagnostics={"step_to_root": step_to_root, "last": theta})


def solve(
    equation: Function,
    data: Data,
    init: Params,
    *,
    weights: ArrayLike | None = None,
    freq_weights: ArrayLike | None = None,
    cluster: ArrayLike | Survey | None = None,
    nuisance: Sequence[str] = (),
    smooth: bool = False,
    small_sample: PureSmallSample = False,
) -> Solution:
    """Solve an estimating equation and give its sandwich covariance. It works under `jit`, `vmap` and `grad`.

    A failure never raises: it gives NaN estimates and a `status`.

    Args:
        equation: `psi(theta, row) -> vector`, or the result of `coupled` or `stack`.
        data: a pytree of arrays with a common first axis.
        init: starting values, as an array or a dict that names parameters.
        weights: sampling weights. A row of weight 0 is ignored.
        freq_weights: how many identical rows each row stands for.
        cluster: a number per row; rows that share one may be correlated. Or a `Survey` of arrays.
        nuisance: keys of `init` to report under `Solution.nuisance` instead of `params`.
        smooth: say True if the equation jumps in `theta`, as a quantile's does. Autodiff sees no slope in a jump.
        small_sample: "leverage" corrects the covariance for small samples, and gives `Solution.df`.
    """
    estimator = MEstimator(equation, init, nuisance, smooth=smooth)
    try:
        return estimator(data, weights=weights, freq_weights=freq_weights, cluster=cluster, small_sample=small_sample)
    except (TypeError, ValueError) as error:
        if hasattr(data, "columns"):
            error.add_note("solve takes arrays, such as a dict of them. To fit a frame, call jaxsemi.m_estimate.")
        raise


def sandwich(
    equation: Function,
    data: Data,
    estimate: Tree,
    *,
    weights: ArrayLike | None = None,
    freq_weights: ArrayLike | None = None,
    cluster: ArrayLike | Survey | None = None,
    nuisance: Sequence[str] = (),
    smooth: bool = False,
    small_sample: PureSmallSample = False,
) -> Solution:
    """The covariance at an estimate found elsewhere, without solving. Arguments are those of `solve`."""
    estimator = MEstimator(equation, estimate, nuisance, solve=False, smooth=smooth)
    try:
        return estimator(data, weights=weights, freq_weights=freq_weights, cluster=cluster, small_sample=small_sample)
    except (TypeError, ValueError) as error:
        if hasattr(data, "columns"):
            error.add_note("solve takes arrays, such as a dict of them. To fit a frame, call jaxsemi.m_estimate.")
        raise
