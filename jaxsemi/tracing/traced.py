"""A user's function, fixed as it was when it was traced, so that later edits to its variables do not reach a fit."""

import contextlib
import dataclasses
import uuid
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsemi.aliases import Function, Tree
from jaxsemi.errors import FitError
from jaxsemi.tracing.advice import advising
from jaxsemi.tracing.digest import describe, digest_of
from jaxsemi.tracing.evaluate import evaluate
from jaxsemi.tracing.jaxprs import Jaxpr, all_equations, constants_of, has_users_derivative
from jaxsemi.tracing.operators import warn_of_operators
from jaxsemi.tracing.settings import own_arithmetic, without_slopes_at_zero
from jaxsemi.tracing.steps import Operand, Steps, flatten_program
from jaxsemi_kernels.jax_internals import eval_jaxpr, without_constants


def trace_now(function: Function, *examples: Tree) -> tuple[Jaxpr, Tree]:
    """What `function` computes now, and the shapes of its result."""
    # JAX remembers the trace of a function that it has seen, so it gets a new one.
    with advising(), without_slopes_at_zero():
        trace, shapes = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(*examples)
    warn_of_operators(list(all_equations(trace)))
    return trace, shapes


def as_dicts(tree: Tree, kind: type) -> Tree:
    """With nested dicts of this `kind`. JAX sorts the keys of a plain dict, and keeps the order of an `OrderedDict`."""
    if not isinstance(tree, dict):
        return tree
    return kind((key, as_dicts(value, kind)) for key, value in tree.items())


def _in_order_of(example: Tree, tree: Tree) -> Tree:
    """With each dict as a list, in the example's order. A plain dict comes out of `jit` with its keys sorted."""
    if not isinstance(example, dict):
        return tree
    return [_in_order_of(part, tree[key]) for key, part in example.items()]


def _shape_of(leaf: Tree) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(np.shape(leaf), leaf.dtype if hasattr(leaf, "dtype") else np.result_type(leaf))


@dataclasses.dataclass(frozen=True)
class Program:
    """The static part of a `Traced`. It is equal for functions that differ only in their constants.

    Attributes:
        examples: the shapes of the arguments. Those from position `data_from` on are data.
        steps: None if it was pickled, and the function no longer traces to the same digest.
        result: the structure of the function's result.
    """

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
        program = Traced.of(function, *examples, data_from=data_from).program
        if program.digest == digest:
            return program
    return Program(digest, function, examples, data_from)


class Traced(eqx.Module):
    """What a function computed when it was traced. Its constants are arrays here, so changing one compiles nothing.

    Attributes:
        numbers, arrays: its constants.
        guarded: whether an index past the end gives NaN.
    """

    program: Program = eqx.field(static=True)
    numbers: Float[ArrayLike, " k"]
    arrays: list[Operand]
    guarded: Bool[ArrayLike, ""]

    @classmethod
    def of(cls, function: Function, *examples: Tree, data_from: int = 0) -> "Traced":
        """Trace `function` on arguments like `examples`. Those from position `data_from` on are data."""
        ordered = tuple(as_dicts(example, OrderedDict) for example in examples)
        shapes = jax.tree.map(_shape_of, ordered)

        def on_plain_dicts(*arguments: Tree) -> Tree:
            return function(*(as_dicts(argument, dict) for argument in arguments))

        trace, result_shapes = trace_now(on_plain_dicts, *shapes)
        steps, numbers, arrays = flatten_program(trace)
        result = jax.tree.structure(result_shapes)
        input_types = [str(variable.aval) for variable in trace.invars]
        signature = input_types, str(jax.tree.structure(shapes)), str(result)
        digest = digest_of([steps.description(), signature, data_from, _describe_users_derivatives(trace)])
        return cls(Program(digest, function, shapes, data_from, steps, result), numbers, arrays, np.asarray(True))

    def __call__(self, *arguments: Tree) -> Tree:
        outputs, _ = self._run(arguments)
        return self.program.result.unflatten(outputs)

    def every_value(self, *arguments: Tree) -> dict[int, Array]:
        """All that its steps read and write, by number. A random key is given as its bits, which NumPy can hold."""
        _, values = self._run(arguments)
        return {number: _as_numbers(jnp.asarray(value)) for number, value in values.items()}

    def _run(self, arguments: Sequence[Tree]) -> tuple[list[Array], dict[int, Operand]]:
        """The leaves of the result, and every value on the way."""
        program = self.program
        if program.steps is None:
            raise FitError("The fitted function, JAX or jaxsemi has changed since this fit was pickled. Fit it again.")
        leaves = jax.tree.leaves([_in_order_of(*pair) for pair in zip(program.examples, arguments, strict=True)])
        dtypes = [shape.dtype for shape in jax.tree.leaves(program.examples)]
        vector = jnp.asarray(self.numbers)
        inputs = [jnp.asarray(leaf, dtype) for leaf, dtype in zip(leaves, dtypes, strict=True)]
        numbers = [vector[k] for k in range(len(vector))]
        values = dict(enumerate(inputs)) | program.steps.constants(numbers, map(jnp.asarray, self.arrays))
        data = range(program.leaves_before(program.data_from), len(inputs))
        outputs = evaluate(program.steps, values, len(inputs), data, jnp.asarray(self.guarded))
        return outputs, values

    @property
    def may_jump(self) -> bool:
        """Whether it may jump in the arguments that come before the data."""
        steps = self.program.steps
        return steps is not None and steps.may_jump_in(range(self.program.leaves_before(self.program.data_from)))

    @property
    def factors(self) -> Float[np.ndarray, " _"]:
        """The plain numbers in it."""
        steps = self.program.steps
        return np.concatenate([self.numbers, [] if steps is None else steps.fixed_reals()])


def _as_numbers(value: Array) -> Array:
    return jax.random.key_data(value) if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key) else value


def _describe_users_derivatives(trace: Jaxpr) -> object:
    """JAX traces a derivative rule only when it is needed. Doing so now both fixes the rule and tells rules apart."""
    if not any(map(has_users_derivative, all_equations(trace))):
        return None

    def run(*inputs: Array) -> list[Array]:
        return eval_jaxpr(without_constants(trace), constants_of(trace), *inputs)

    def derivative(*inputs: Array) -> tuple[Array, ...]:
        outputs, pull_back = jax.vjp(run, *inputs)
        return pull_back([each if each.dtype.kind == "f" else np.zeros(each.shape, jax.float0) for each in outputs])

    with contextlib.suppress(ValueError):  # a loop has no reverse derivative
        return describe(jax.make_jaxpr(derivative)(*(_shape_of(variable.aval) for variable in trace.invars)))
    return uuid.uuid4()  # equal to nothing else


def _is_traced(node: Tree) -> bool:
    return isinstance(node, Traced)


def each_traced(tree: Tree) -> list[Traced]:
    return list(filter(_is_traced, jax.tree.leaves(tree, is_leaf=_is_traced)))


def unguarded(tree: Tree, when: Bool[ArrayLike, ""] = True) -> Tree:
    """`tree` with indices clamped, as JAX would. If that cures a NaN, an index was past the end."""
    guarded = np.asarray(not when) if isinstance(when, bool) else jnp.logical_not(when)

    def relax(node: Tree) -> Tree:
        return dataclasses.replace(node, guarded=guarded) if _is_traced(node) else node

    return jax.tree.map(relax, tree, is_leaf=_is_traced)
