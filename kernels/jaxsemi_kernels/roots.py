"""Roots that can be differentiated, by the implicit function theorem."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxsemi_kernels.fallback import Equations, search
from jaxsemi_kernels.hoisting import hoist
from jaxsemi_kernels.jax_internals import SymbolicZero
from jaxsemi_kernels.linalg import solve
from jaxsemi_kernels.marks import ROOT_MARK
from jaxsemi_kernels.newton import Linearisation, Root, newton
from jaxsemi_kernels.promotion import with_standard_promotion


@with_standard_promotion
def find_root(
    equations: Equations,
    start: Float[ArrayLike, " p"],
    *,
    linearise: Callable[[Float[Array, " p"]], Linearisation] | None = None,
    exact_jacobian: bool = True,
    max_steps: int = 200,
    max_step: float | Float[Array, "..."] | None = None,
    bound: float | Float[Array, "..."] | None = None,
    backtrack: bool = True,
    fallback: bool = False,
    minimum: bool = False,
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
    """
    x0 = jnp.asarray(start)
    x0 = x0.astype(jnp.result_type(x0, float))
    residual, constants = hoist(equations, x0)
    if linearise is not None and not exact_jacobian:
        linearise = partial(_as_steering, equations, linearise)
    local, local_constants = (partial(_linearise, residual), constants) if linearise is None else hoist(linearise, x0)

    x0, fixed, local_fixed, max_step, bound = lax.stop_gradient((x0, constants, local_constants, max_step, bound))
    method = partial(search, partial(residual, fixed), fallback=fallback, minimum=minimum)
    root = (method if fallback or minimum else newton)(
        partial(local, local_fixed), x0, max_steps=max_steps, max_step=max_step, bound=bound, backtrack=backtrack
    )
    x = _implicit(residual, local, root.x, constants, local_constants, root.jacobian)
    return root._replace(x=ROOT_MARK.bind(x, *constants, equations=residual.program))


def implicit_root(
    equations: Equations, root: Float[Array, " p"], jacobian: Float[Array, "p p"] | None = None
) -> Float[Array, " p"]:
    """Give a root that was found by other means the derivative that `find_root` would give it.

    Passing the `jacobian` there saves computing it again.
    """
    (residual, constants), (root, jacobian) = hoist(equations, root), lax.stop_gradient((root, jacobian))
    x = _implicit(residual, partial(_linearise, residual), root, constants, constants, jacobian)
    return ROOT_MARK.bind(x, *constants, equations=residual.program)


def _as_steering(equations: Equations, linearise: Callable[[Array], Linearisation], x: Array) -> Linearisation:
    value, matrix, scale, steering = linearise(x)
    return Linearisation(value, jax.jacfwd(equations)(x), scale, matrix if steering is None else steering)


def _linearise(residual: Callable[[list, Array], Array], constants: list, x: Array) -> Linearisation:
    jacobian, value = jax.jacfwd(lambda x: (residual(constants, x),) * 2, has_aux=True)(x)
    return Linearisation(value, jacobian, jnp.zeros_like(value))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _implicit(
    residual: Callable, local: Callable, x: Array, constants: list, local_constants: list, jacobian: Array | None
) -> Array:
    return x


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _known_jacobian(local: Callable, jacobian: Array, local_constants: list, x: Array) -> Array:
    """The search's own last Jacobian. Only a second derivative of the root has to trace it again."""
    return jacobian


@with_standard_promotion
def _known_jacobian_jvp(local: Callable, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    def jacobian(inputs: list) -> Array:
        return local(inputs[:-1], inputs[-1]).jacobian

    change = _directional(jacobian, [*primals[1], primals[2]], [*tangents[1], tangents[2]])
    return _known_jacobian(local, *primals), change


def _directional(function: Callable[[list], Array], inputs: list, tangents: list) -> Array:
    """A derivative that spends nothing on the inputs that do not move."""
    moving = {i: tangent for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)}

    def at(moved: dict[int, Array]) -> Array:
        return function([moved.get(i, each) for i, each in enumerate(inputs)])

    return jax.jvp(at, ({i: inputs[i] for i in moving},), (moving,))[1]


@with_standard_promotion
def _implicit_jvp(residual: Callable, local: Callable, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    _, constants, local_constants, known = primals
    x = _implicit(residual, local, *primals)
    change = _directional(lambda constants: residual(constants, x), constants, tangents[1])
    jacobian = (
        local(local_constants, x).jacobian if known is None else _known_jacobian(local, known, local_constants, x)
    )
    return x, -solve(jacobian, change)


_implicit.defjvp(_implicit_jvp, symbolic_zeros=True)
_known_jacobian.defjvp(_known_jacobian_jvp, symbolic_zeros=True)
