"""Shorter traces, for a program that will run on NumPy. Tracing is then nearly all of its user's wait.

A kernel without a derivative, such as a search for a root, need not be traced at all. It leaves one step in the trace,
and that step later calls the kernel's own code on NumPy arrays. Outside `tracing_for_numpy` nothing here acts.
"""

import contextlib
import contextvars
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import PyTreeDef
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, PyTree

from jaxsemi_kernels.hoisting import Hoisted, hoist
from jaxsemi_kernels.jax_internals import Jaxpr, ShapedArray, Zero, define_primitive, eval_jaxpr

Kernel = TypeVar("Kernel", bound=Callable[..., Any])
State = TypeVar("State")

_FEW_MEMBERS = 3  # of a `vmap`, which are still run one by one; for more, the kernel is traced once and batched

_tracing = jax.make_user_context(False)  # JAX keeps traces made under each value apart
_running = contextvars.ContextVar("running_on_numpy", default=False)


@contextlib.contextmanager
def tracing_for_numpy() -> Iterator[None]:
    """The context in which to trace a program that will run on NumPy."""
    # JAX 0.10 names the mesh when it replays a trace, and would then trace again all that it met before.
    with _tracing(True), jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
        yield


def is_for_numpy() -> bool:
    return bool(_tracing.value)


def only_reported(tree: PyTree) -> PyTree:
    """The inputs of a diagnostic. A program for NumPy never differentiates one, so that need not be traced."""
    return lax.stop_gradient(tree) if is_for_numpy() else tree


def traced_once(function: Kernel) -> Kernel:
    """For a function of arrays that one program calls several times: under `jit` it is traced only the first time."""
    jitted = jax.jit(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return (jitted if is_for_numpy() else function)(*arguments)

    return cast(Kernel, call)


class _Arrays:
    """`jax.numpy`, or NumPy while a `numpy_kernel` runs on it; with loops for either."""

    def __getattr__(self, name: str) -> Any:
        return getattr(np if _running.get() else jnp, name)

    def while_loop(
        self, going: Callable[[State], Bool[Array, ""]], advance: Callable[[State], State], state: State
    ) -> State:
        if not _running.get():
            return lax.while_loop(going, advance, state)
        while going(state):
            state = advance(state)
        return state

    def fori_loop(self, first: int, end: int, advance: Callable[[Any, State], State], state: State) -> State:
        if not _running.get():
            return lax.fori_loop(first, end, advance, state)
        for count in range(first, end):
            state = advance(count, state)
        return state

    def stop_gradient(self, tree: State) -> State:
        return tree if _running.get() else lax.stop_gradient(tree)

    def choose(self, condition: Bool[Array, ""], chosen: State, other: State) -> State:
        """One of two pytrees, whole."""
        if _running.get():
            return chosen if condition else other
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


xp = _Arrays()


class _Operand:
    """The place of an array among a call's arguments."""


@dataclasses.dataclass(frozen=True, eq=False)
class KernelCall:
    """A call of a `numpy_kernel` without its arrays.

    Attributes:
        on_jax, on_numpy: the kernel, for each kind of array.
        structure: that of its arguments and keywords, as a pair.
        leaves: of that pair, with `_Operand` for each array.
        values: the structure of what the kernel's function argument returns, if it has one.
        results: the shape and dtype of each leaf of the kernel's result.
        work: about how many nanoseconds it takes; for a search, on each call of that function.
    """

    on_jax: Callable[..., Any]
    on_numpy: Callable[..., Any]
    structure: PyTreeDef
    leaves: list[Any]
    values: PyTreeDef | None
    results: list[jax.ShapeDtypeStruct]
    work: float

    @property
    def arrays(self) -> int:
        return sum(leaf is _Operand for leaf in self.leaves)

    def _apply(self, kernel: Callable[..., Any], function: Callable[..., Any] | None, arrays: Sequence[Any]) -> list:
        given = iter(arrays)
        leaves = [next(given) if leaf is _Operand else leaf for leaf in self.leaves]
        arguments, keywords = self.structure.unflatten(leaves)
        values = self.values
        if function is not None and values is not None:
            arguments = (lambda x: values.unflatten(function(x)), *arguments)
        return jax.tree.leaves(kernel(*arguments, **keywords))

    def run(self, function: Callable[..., Any] | None, *arrays: Any) -> list[Any]:
        """On NumPy. `function` is the kernel's function argument, and returns a list."""
        token = _running.set(True)
        try:
            results = self._apply(self.on_numpy, function, arrays)
        finally:
            _running.reset(token)
        return [np.asarray(result, kind.dtype)[()] for result, kind in zip(results, self.results, strict=True)]

    def expand(self, program: Jaxpr | None, *operands: Array) -> list[Array]:
        """On JAX, step by step."""
        constants = operands[self.arrays :]
        function = None if program is None else functools.partial(eval_jaxpr, program, constants)
        with _tracing(False):
            results = self._apply(self.on_jax, function, operands[: self.arrays])
        return [jnp.asarray(result, kind.dtype) for result, kind in zip(results, self.results, strict=True)]


def _expand(*operands: Array, call: KernelCall, program: Jaxpr | None) -> list[Array]:
    return call.expand(program, *operands)


def _batch(operands: Sequence[Array], axes: Sequence[int | None], **settings: Any) -> tuple[list[Array], list[int]]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)

    def operands_of(member: int) -> list[Array]:
        return [x if axis is None else lax.index_in_dim(x, member, axis, keepdims=False) for x, axis in pairs]

    if 0 < size <= _FEW_MEMBERS:
        by_member = [KERNEL.bind(*operands_of(member), **settings) for member in range(size)]
        results = [jnp.stack(parts) for parts in zip(*by_member, strict=True)]
    else:
        results = jax.vmap(functools.partial(_expand, **settings), tuple(axes))(*operands)
    return results, [0] * len(results)


def _jvp(primals: tuple, tangents: tuple, **settings: Any) -> tuple[list[Array], list[Zero]]:
    results = KERNEL.bind(*primals, **settings)
    return results, [Zero(jax.typeof(result).to_tangent_aval()) for result in results]


KERNEL = define_primitive(
    "numpy_kernel",
    result_type=lambda *operands, call, program: [ShapedArray(kind.shape, kind.dtype) for kind in call.results],
    on_platform={None: _expand},
    batch=_batch,
    jvp=_jvp,
    several_results=True,
)
"""Its operands are the arrays of the `call`, then the constants of the `program` that is its function argument."""


def like(shape: tuple[int, ...], dtype: DTypeLike) -> Any:
    """What stands for an array in the `result` of a `numpy_kernel`. It is `Any`, to fit where an array is declared."""
    return jax.ShapeDtypeStruct(shape, dtype)


def numpy_kernel(
    result: Callable[..., Any], work: Callable[..., float], on_numpy: Callable[..., Any] | None = None
) -> Callable[[Kernel], Kernel]:
    """Mark a kernel that has no derivative, and that is written with `xp` or else has a twin `on_numpy`.

    Its first argument may be a function, of one array like its second.

    Args:
        result: from the first array argument, a pytree `like` the kernel's result.
        work: from the same, the `work` of a `KernelCall`.
    """

    def mark(kernel: Kernel) -> Kernel:
        in_python = on_numpy or inspect.unwrap(kernel)

        def as_one_step(function: Hoisted | None, constants: list[Array], arguments: tuple, keywords: dict) -> PyTree:
            leaves, structure = jax.tree.flatten((arguments, keywords))
            arrays = [leaf for leaf in leaves if hasattr(leaf, "dtype")]
            results_like, result_structure = jax.tree.flatten(result(arguments[0]))
            call = KernelCall(
                on_jax=kernel,
                on_numpy=in_python,
                structure=structure,
                leaves=[_Operand if hasattr(leaf, "dtype") else leaf for leaf in leaves],
                values=None if function is None else function.structure,
                results=results_like,
                work=work(arguments[0]),
            )
            program = None if function is None else function.program
            results = KERNEL.bind(*arrays, *constants, call=call, program=program)
            return jax.tree.unflatten(result_structure, results)

        @functools.wraps(kernel)
        def marked(*arguments: Any, **keywords: Any) -> Any:
            if _running.get():
                return in_python(*arguments, **keywords)
            if not (is_for_numpy() and arguments):
                return kernel(*arguments, **keywords)
            if callable(arguments[0]):
                function, constants = hoist(arguments[0], arguments[1])
                return as_one_step(function, constants, arguments[1:], keywords)
            return as_one_step(None, [], arguments, keywords)

        return cast(Kernel, marked)

    return mark
