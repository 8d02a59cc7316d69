"""Roots that can be differentiated, by the implicit function theorem.

If f(x, c) = 0, then dx = −(∂f/∂x)⁻¹ (∂f/∂c) dc, where c is whatever the equations close over. So the search itself is
never differentiated. See Blondel and others (2022), "Efficient and modular implicit differentiation".
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxsemi_kernels.fallback import search
from jaxsemi_kernels.hoisting import hoist
from jaxsemi_kernels.jax_internals import SymbolicZero
from jaxsemi_kernels.linalg import solve
from jaxsemi_kernels.marks import ROOT_MARK, batched_like
from jaxsemi_kernels.newton import Equations, Limit, Linearisation, Linearise, Root, Status, newton
from jaxsemi_kernels.plain_newton import plain_newton
from jaxsemi_kernels.promotion import with_standard_promotion
from jaxsemi_kernels.shortcuts import may_take_shortcuts, provided

_MOST_STEPS = 200
_MOST_QUICK_STEPS = 40  # enough to recognise a runaway, which takes about 30

Constants = list[Array]
"""The arrays that a function closed over, which `hoist` has made its first argument."""
Residual = Callable[[Constants, Float[Array, " p"]], Float[Array, " p"]]
Local = Callable[[Constants, Float[Array, " p"]], Linearisation]


@with_standard_promotion
def find_root(
    equations: Equations,
    start: Float[ArrayLike, " p"],
    *,
    linearise: Linearise | None = None,
    exact_jacobian: bool = True,
    max_steps: int = _MOST_STEPS,
    max_step: Limit = None,
    bound: Limit = None,
    backtrack: bool = True,
    fallback: bool = False,
    minimum: bool = False,
    easy: bool = False,
) -> Root:
    """Solve `equations(x) = 0`. The root is differentiable, to any order, in whatever `equations` closes over.

    Args:
        equations: p equations in a vector of p unknowns.
        start: where the search begins.
        linearise: value, Jacobian and noise scale at a point. The default uses autodiff and a scale of 0, and
            so iterates to rounding error.
        exact_jacobian: False means that the matrix from `linearise` is its `steering`, and that the Jacobian is to
            come from autodiff.
        max_steps: most steps of any one search.
        max_step: longest move of any unknown in one step.
        bound: an unknown that passes this in absolute value has run away.
        backtrack: shorten steps that make things worse. Steps that reach a NaN are always shortened.
        fallback: where Newton's method fails, go on to trust-region searches. They take longer to compile, and
            do not run where it succeeds.
        minimum: the equations are the gradient of a loss. Descend from `start`, and accept only a root whose
            Jacobian is positive definite.
        easy: they are the score of a concave likelihood, whose root a few full steps nearly always reach. A study
            then tries those first, if the options above are left alone.
    """
    given = jnp.asarray(start)
    x0 = given.astype(jnp.result_type(given, float))
    residual, constants = hoist(equations, x0)
    local: Local
    if linearise is None:
        local = partial(_linearise, residual)
        local_constants = constants
    elif exact_jacobian:
        local, local_constants = hoist(linearise, x0)
    else:
        local, local_constants = hoist(partial(_as_steering, equations, linearise), x0)

    # The search sees no derivative. `_implicit` gives one to its result.
    x0, fixed, local_fixed, max_step, bound = lax.stop_gradient((x0, constants, local_constants, max_step, bound))
    if may_take_shortcuts():
        x0 = batched_like(x0, local_fixed)
    at = partial(local, local_fixed)
    options: dict[str, Any] = {"max_steps": max_steps, "max_step": max_step, "bound": bound, "backtrack": backtrack}
    if minimum:
        root = search(partial(residual, fixed), at, x0, fallback=fallback, minimum=True, **options)
    elif easy and may_take_shortcuts() and not fallback and _are_defaults(**options):
        root = plain_newton(at, x0)
    elif _is_worth_cutting_short(fallback):
        root = _briefly(at, x0, fallback=fallback, **options)
    elif fallback:
        root = search(partial(residual, fixed), at, x0, fallback=True, minimum=False, **options)
    else:
        root = newton(at, x0, **options)
    x = _implicit(residual, local, root.x, constants, local_constants, root.jacobian)
    return root._replace(x=ROOT_MARK.bind(x, *constants, equations=residual.program))


def _are_defaults(max_steps: int, max_step: Limit, bound: Limit, backtrack: bool) -> bool:
    return max_steps == _MOST_STEPS and max_step is None and bound is None and backtrack is True


def _is_worth_cutting_short(fallback: bool) -> bool:
    """Whether to use `_briefly`, whose failures need a second program.

    Leaving out the wider search repays that. Fewer steps alone repay it only on an accelerator, where tens of thousands
    of replicates wait for the slowest.
    """
    return may_take_shortcuts() and (fallback or jax.default_backend() != "cpu")


def _briefly(
    linearise: Linearise, start: Float[Array, " p"], *, fallback: bool, max_steps: int, **options: Any
) -> Root:
    """Newton's method for a few steps, as a shortcut. The full search begins with the same steps."""
    root = newton(linearise, start, max_steps=jnp.minimum(max_steps, _MOST_QUICK_STEPS), **options)
    is_final = root.status == Status.CONVERGED
    if not fallback:
        is_final |= root.steps < _MOST_QUICK_STEPS
    return provided(is_final, root, instead_of=f"a search with {fallback=} and {max_steps=}")


def implicit_root(
    equations: Equations, root: Float[Array, " p"], jacobian: Float[Array, "p p"] | None = None
) -> Float[Array, " p"]:
    """Give a root that was found by other means the derivative that `find_root` would give it.

    Passing the `jacobian` there saves computing it again.
    """
    residual, constants = hoist(equations, root)
    root, jacobian = lax.stop_gradient((root, jacobian))
    x = _implicit(residual, partial(_linearise, residual), root, constants, constants, jacobian)
    return ROOT_MARK.bind(x, *constants, equations=residual.program)


def _as_steering(equations: Equations, linearise: Linearise, x: Float[Array, " p"]) -> Linearisation:
    """`linearise`, with the Jacobian from autodiff, and its own matrix only to steer."""
    value, matrix, scale, steering = linearise(x)
    return Linearisation(value, jax.jacfwd(equations)(x), scale, matrix if steering is None else steering)


def _linearise(residual: Residual, constants: Constants, x: Float[Array, " p"]) -> Linearisation:
    def value_twice(x: Array) -> tuple[Array, Array]:
        value = residual(constants, x)
        return value, value

    jacobian, value = jax.jacfwd(value_twice, has_aux=True)(x)
    return Linearisation(value, jacobian, jnp.zeros_like(value))


def _directional(function: Callable[[list[Array]], Array], inputs: list[Array], tangents: list) -> Array:
    """A derivative that spends nothing on the inputs that do not move."""
    moving = {i: tangent for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)}

    def at(moved: dict[int, Array]) -> Array:
        return function([moved.get(i, each) for i, each in enumerate(inputs)])

    _, change = jax.jvp(at, ({i: inputs[i] for i in moving},), (moving,))
    return change


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _implicit(
    residual: Residual,
    local: Local,
    x: Float[Array, " p"],
    constants: Constants,
    local_constants: Constants,
    jacobian: Float[Array, "p p"] | None,
) -> Float[Array, " p"]:
    """The root `x` itself, with a derivative in the `constants` of its equations."""
    return x


@with_standard_promotion
def _implicit_jvp(residual: Residual, local: Local, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    _, constants, local_constants, known = primals
    _, d_constants, _, _ = tangents
    x = _implicit(residual, local, *primals)  # not the bare root, so that this rule can be differentiated in turn
    change = _directional(lambda constants: residual(constants, x), constants, d_constants)
    if known is None:
        jacobian = local(local_constants, x).jacobian
    else:
        jacobian = _known_jacobian(local, known, local_constants, x)
    return x, -solve(jacobian, change)


_implicit.defjvp(_implicit_jvp, symbolic_zeros=True)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _known_jacobian(
    local: Local, jacobian: Float[Array, "p p"], local_constants: Constants, x: Float[Array, " p"]
) -> Float[Array, "p p"]:
    """The search's own last Jacobian. Only a second derivative of the root has to trace it again."""
    return jacobian


@with_standard_promotion
def _known_jacobian_jvp(local: Local, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    _, local_constants, x = primals
    _, d_constants, d_x = tangents

    def jacobian(inputs: list[Array]) -> Array:
        *constants, point = inputs
        return local(constants, point).jacobian

    change = _directional(jacobian, [*local_constants, x], [*d_constants, d_x])
    return _known_jacobian(local, *primals), change


_known_jacobian.defjvp(_known_jacobian_jvp, symbolic_zeros=True)
