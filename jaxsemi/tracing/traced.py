"""A function fixed as it is now."""

import contextlib
import dataclasses
import uuid
from collections import OrderedDict
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from jaxsemi.aliases import Function, Jaxpr, Tree
from jaxsemi.errors import FitError
from jaxsemi.tracing.digest import describe, digest_of, has_users_derivative, nested, trace_now
from jaxsemi.tracing.evaluate import evaluate
from jaxsemi.tracing.settings import own_arithmetic
from jaxsemi.tracing.steps import Steps, flatten_program
from jaxsemi_kernels.jax_internals import eval_jaxpr, without_constants


def as_dicts(tree: Tree, kind: type) -> Any:
    """JAX sorts the keys of a plain dict, and keeps the order of an `OrderedDict`."""
    return kind((key, as_dicts(value, kind)) for key, value in tree.items()) if isinstance(tree, dict) else tree


def _in_order_of(example: Any, tree: Tree) -> Any:
    """A plain dict comes out of `jit` with its keys sorted."""
    return [_in_order_of(each, tree[key]) for key, each in example.items()] if isinstance(example, dict) else tree


def _shape_of(leaf: Tree) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(np.shape(leaf), leaf.dtype if hasattr(leaf, "dtype") else np.result_type(leaf))


@dataclasses.dataclass(frozen=True)
class Program:
    """Equal for functions that differ only in their constants. `steps` is None if the function was lost."""

    digest: str
    function: Function = dataclasses.field(compare=False)
    examples: tuple = dataclasses.field(compare=False)
    data_from: int = dataclasses.field(compare=False)
    steps: Steps | None = dataclasses.field(compare=False, default=None)
    result: Any = dataclasses.field(compare=False, default=None)

    def __repr__(self) -> str:
        return f"Program({self.digest})"

    def __reduce__(self) -> tuple:
        """A trace cannot be pickled. It is made again, and the stored constants go back into it."""
        return _traced_again, (self.digest, self.function, self.examples, self.data_from)

    def leaves_before(self, argument: int) -> int:
        return len(jax.tree.leaves(self.examples[:argument]))


def _traced_again(digest: str, function: Function, examples: tuple, data_from: int) -> Program:
    with own_arithmetic(), contextlib.suppress(Exception):  # a fit must load even if its function no longer runs
        if (program := Traced.of(function, *examples, data_from=data_from).program).digest == digest:
            return program
    return Program(digest, function, examples, data_from)


class Traced(eqx.Module):
    """What a function computed when it was traced. Its constants are arrays here, so changing one compiles nothing.

    Attributes:
        guarded: whether an index past the end gives NaN.
    """

    program: Program = eqx.field(static=True)
    numbers: Float[ArrayLike, " k"]
    arrays: list[Any]
    guarded: Bool[ArrayLike, ""]

    @classmethod
    def of(cls, function: Function, *examples: Any, data_from: int = 0) -> "Traced":
        """Trace `function` on arguments like `examples`. Those from position `data_from` on are data."""
        examples = jax.tree.map(_shape_of, tuple(as_dicts(each, OrderedDict) for each in examples))

        def on_plain_dicts(*arguments: Any) -> Any:
            return function(*(as_dicts(each, dict) for each in arguments))

        traced, shapes = trace_now(on_plain_dicts, *examples)
        (steps, numbers, arrays), result = flatten_program(traced), jax.tree.structure(shapes)
        signature = [str(each.aval) for each in traced.invars], str(jax.tree.structure(examples)), str(result)
        description = [steps.description(), signature, data_from, _users_derivatives(traced)]
        program = Program(digest_of(description), function, examples, data_from, steps, result)
        return cls(program, numbers, arrays, np.asarray(True))

    def __call__(self, *arguments: Any) -> Any:
        return self._run(arguments)[0]

    def every_value(self, *arguments: Any) -> dict[int, Any]:
        """All that its steps read and write, by number."""
        return {number: jnp.asarray(value) for number, value in self._run(arguments)[1].items()}

    def _run(self, arguments: tuple) -> tuple[Any, dict[int, Any]]:
        program, steps = self.program, self.program.steps
        if steps is None:
            raise FitError("The fitted function, or JAX, has changed since this fit was saved. Fit it again.")
        leaves = jax.tree.leaves([_in_order_of(*pair) for pair in zip(program.examples, arguments, strict=True)])
        shapes, numbers = jax.tree.leaves(program.examples), jnp.asarray(self.numbers)
        values = {k: jnp.asarray(leaf, like.dtype) for k, (leaf, like) in enumerate(zip(leaves, shapes, strict=True))}
        values |= {number: numbers[k] for k, number in enumerate(steps.numbers)}
        values |= dict(zip(steps.arrays, map(jnp.asarray, self.arrays), strict=True)) | steps.fixed
        data = range(program.leaves_before(program.data_from), len(leaves))
        outputs = evaluate(steps, values, len(leaves), data, jnp.asarray(self.guarded))
        return program.result.unflatten(outputs), values

    @property
    def may_jump(self) -> bool:
        """Whether it makes a decision on the arguments that come before the data."""
        steps = self.program.steps
        return steps is not None and steps.decides_on(range(self.program.leaves_before(self.program.data_from)))

    @property
    def factors(self) -> np.ndarray:
        """The plain numbers in it."""
        steps = self.program.steps
        return np.concatenate([self.numbers, [] if steps is None else steps.fixed_reals()])


def _users_derivatives(traced: Jaxpr) -> Any:
    """Tracing a user's derivative rules now both fixes them and tells them apart."""
    if not any(has_users_derivative(inner) for equation in traced.eqns for inner in nested(equation)):
        return None

    def with_derivative(*inputs: Any) -> Any:
        def run(*inputs: Any) -> Any:
            return eval_jaxpr(without_constants(traced), traced.consts, *inputs)

        outputs, pull_back = jax.vjp(run, *inputs)
        return pull_back([each if each.dtype.kind == "f" else np.zeros(each.shape, jax.float0) for each in outputs])

    with contextlib.suppress(ValueError):  # a loop has no reverse derivative
        return describe(jax.make_jaxpr(with_derivative)(*(_shape_of(each.aval) for each in traced.invars)))
    return uuid.uuid4()  # equal to nothing else


def _is_traced(node: Tree) -> bool:
    return isinstance(node, Traced)


def each_traced(tree: Tree) -> list[Traced]:
    return list(filter(_is_traced, jax.tree.leaves(tree, is_leaf=_is_traced)))


def unguarded(tree: Tree, when: Bool[ArrayLike, ""] = True) -> Any:
    """`tree` with indices clamped, as JAX would. If that cures a NaN, an index was past the end."""
    guarded = np.asarray(not when) if isinstance(when, bool) else jnp.logical_not(when)

    def relax(node: Tree) -> Any:
        return dataclasses.replace(node, guarded=guarded) if _is_traced(node) else node

    return jax.tree.map(relax, tree, is_leaf=_is_traced)
