"""The one way in to JAX's internals, for both packages. When a release of JAX moves one, mend it here."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
from jax._src import compilation_cache, xla_bridge
from jax.core import ShapedArray, Tracer, eval_context, eval_jaxpr
from jax.custom_derivatives import SymbolicZero
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Primitive, Var, get_opaque_trace_state
from jax.interpreters import ad, batching, mlir
from jax.interpreters.ad import Zero, add_tangents, instantiate_zeros

from jaxsemi_kernels.promotion import with_standard_promotion

__all__ = [
    "NUMPY_RULES",
    "Frame",
    "Jaxpr",
    "JaxprEqn",
    "Literal",
    "Primitive",
    "ShapedArray",
    "SymbolicZero",
    "Tracer",
    "Var",
    "Zero",
    "add_tangents",
    "apply_equation",
    "backend_has_started",
    "call_stack",
    "called_program",
    "define_primitive",
    "derivative_rule_file",
    "eval_jaxpr",
    "in_primitives",
    "instantiate_zeros",
    "is_tracing",
    "new_program",
    "reset_cache",
    "scan_counts",
    "thread_setting",
    "unchanged",
    "without_constants",
    "wrap_file_cache",
]

NUMPY_RULES: dict[Primitive, Callable[..., Any]] = {}
"""Our own primitives as functions of NumPy arrays, with their settings as keywords."""

_UNNAMED = jax.api_util.debug_info("a user's function", lambda: None, (), {}).with_unknown_names()
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
"""The primitives that only call a program, and the setting that holds it."""


class _Leaf(Primitive):
    """A primitive of ours, which may hold a program among its settings."""

    def is_high(self, *avals: Any, **settings: Any) -> bool:
        """It never runs a program among its settings, so JAX need not rewrite that in simpler primitives."""
        return False


def unchanged(operand: Any, *others: Any, **settings: Any) -> Any:
    """Any rule of a primitive whose result is its first operand."""
    return operand


def define_primitive(
    name: str,
    *,
    result_type: Callable[..., Any],
    on_platform: Mapping[str | None, Callable[..., Any]],
    batch: Callable[..., tuple[Any, Any]],
    on_numpy: Callable[..., Any] | None = None,
    jvp: Callable[..., tuple[Any, Any]] | None = None,
    transpose: Callable[..., Any] | None = None,
    eagerly: Callable[..., Any] | None = None,
    several_results: bool = False,
) -> Primitive:
    """A new primitive. Each function takes the primitive's settings as keywords.

    Args:
        on_platform: the JAX function to compile, by platform; None is for all the others.
        batch: the result and its batch axis, from the operands and theirs.
        on_numpy: computes it from NumPy arrays, without changing them.
        eagerly: computes it outside any trace. The default compiles it.
    """
    primitive = _Leaf(name)
    primitive.multiple_results = several_results
    jitted = jax.jit(lambda operands, settings: primitive.bind(*operands, **dict(settings)), static_argnums=1)

    def compile_and_run(*operands: Any, **settings: Any) -> Any:
        with jax.disable_jit(False):  # a primitive exists only in compiled form
            return jitted(operands, tuple(settings.items()))

    def batch_if_mapped(_: Any, operands: Sequence[Any], axes: Sequence[Any], **settings: Any) -> tuple[Any, Any]:
        if all(axis is None for axis in axes):
            result = primitive.bind(*operands, **settings)
            return result, [None] * len(result) if several_results else None
        return batch(operands, axes, **settings)

    primitive.def_impl(with_standard_promotion(eagerly or compile_and_run))
    primitive.def_abstract_eval(result_type)
    for platform, function in on_platform.items():
        mlir.register_lowering(primitive, mlir.lower_fun(with_standard_promotion(function), several_results), platform)
    batching.fancy_primitive_batchers[primitive] = with_standard_promotion(batch_if_mapped)
    if jvp is not None:
        ad.primitive_jvps[primitive] = with_standard_promotion(jvp)
    if transpose is not None:
        ad.primitive_transposes[primitive] = with_standard_promotion(transpose)
    if on_numpy is not None:
        NUMPY_RULES[primitive] = on_numpy
    return primitive


def is_tracing() -> bool:
    """Whether this code runs inside `jit`, `vmap`, `grad` or the like."""
    here = get_opaque_trace_state()
    with eval_context():
        return here != get_opaque_trace_state()


def thread_setting(name: str, value: Any) -> contextlib.AbstractContextManager[Any]:
    """One of JAX's settings, for this thread alone. It does nothing if this JAX lacks the setting."""
    setting = jax.config._value_holders.get(name)  # noqa: SLF001 - most have no public context manager
    return contextlib.nullcontext() if setting is None else setting(value)  # type: ignore[operator]


def backend_has_started() -> bool:
    """Without starting it, and without a lock, so that it is safe just after a fork."""
    return bool(xla_bridge._backends)  # noqa: SLF001 - `backends_are_initialized` takes a lock


def wrap_file_cache(wrap: Callable[[Any], Any]) -> None:
    """Have JAX open its disk cache anew, and use what `wrap` makes of it: an object with `get` and `put`."""
    open_cache = inspect.unwrap(compilation_cache.get_file_cache)

    @functools.wraps(open_cache)
    def open_wrapped(path: str) -> Any:
        cache, path = open_cache(path)
        return wrap(cache), path

    compilation_cache.get_file_cache = open_wrapped
    reset_cache()


def without_constants(program: Any) -> Any:
    """The program that `eval_jaxpr` takes. Older JAX wraps it in another class together with its constants."""
    return getattr(program, "jaxpr", program)


def new_program(
    constants: Sequence[Var], inputs: Sequence[Var], outputs: Sequence[Any], equations: Sequence[JaxprEqn]
) -> Any:
    """Some equations as a program of their own, for `eval_jaxpr`."""
    effects = {effect for equation in equations for effect in equation.effects}
    return Jaxpr(constants, inputs, outputs, equations, effects, _UNNAMED)


def apply_equation(equation: JaxprEqn, operands: Sequence[Any], **settings: object) -> list[Any]:
    """One equation's results. `settings` replace those of its primitive."""
    inputs = [Var(atom.aval) for atom in equation.invars]
    outputs = [Var(atom.aval) for atom in equation.outvars]
    alone = equation.replace(invars=[*inputs], outvars=outputs, params=equation.params | settings)
    return eval_jaxpr(new_program([], inputs, outputs, [alone]), [], *operands)


def in_primitives(traced: Any) -> Any:
    """The program of a `jit` function's trace, with composite operations such as `searchsorted` written out."""
    return traced.lojax.jaxpr


def called_program(equation: JaxprEqn) -> Any:
    """The program that an equation only calls, or that it stands for; or None."""
    if equation.primitive.name == "call_hi_primitive":  # `in_primitives` does not reach those inside some others
        operands: list[Any] = [atom.aval for atom in equation.invars]
        shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype, weak_type=each.weak_type) for each in operands]
        return jax.make_jaxpr(functools.partial(equation.primitive.to_lojax, **equation.params))(*shapes)
    setting = _CALLS.get(equation.primitive.name)
    return None if setting is None else equation.params[setting]


def scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are its state. The rest are scanned over."""
    if "ft_in" in equation.params:
        constants, state, _ = equation.params["ft_in"].unpack()
        return len(constants), len(state)
    return equation.params["num_consts"], equation.params["num_carry"]


def derivative_rule_file(equation: JaxprEqn) -> str:
    """The file that defines a custom derivative, or "" if that is not known."""
    rule = equation.params.get("jvp_jaxpr_fun") or equation.params.get("bwd")
    return getattr(getattr(rule, "debug_info", None), "func_filename", None) or ""


class Frame(NamedTuple):
    """A line of Python."""

    file: str
    function: str
    line: int


def call_stack(equation: JaxprEqn) -> Iterator[Frame]:
    """The calls that made an equation, innermost first."""
    stack = equation.source_info.traceback
    if stack is not None:
        yield from (Frame(frame.file_name, frame.function_name, frame.line_num) for frame in stack.frames)
