"""Measure on the CPU the trip counts that a GPU's program does not state.

While a program is lowered, each loop gets a label made from the primitives in it. Shapes play no part, so a loop has
one label in a wide chunk for the GPU and in a narrow one for the CPU. There it reports each of its passes to Python.
"""

import contextlib
import re
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import jax
from jax import lax
from jax._src.lax.control_flow.loops import _while_lowering
from jax.extend.core import jaxpr_as_fun, jaxprs_in_params
from jax.interpreters import mlir

from benchmarks.gpu_check.hlo import Instruction, Module
from benchmarks.gpu_check.traffic import stated_trips

_ATTRIBUTE = "loop_label"


def _primitives(jaxpr: Any) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from _primitives(inner)


def _label(settings: Mapping[str, Any]) -> str:
    names = [*_primitives(settings["cond_jaxpr"]), *_primitives(settings["body_jaxpr"])]
    return f"{zlib.crc32(' '.join(names).encode()):08x}"


@contextlib.contextmanager
def _lowering_loops_by(rule: Callable[..., Any]) -> Iterator[None]:
    mlir.register_lowering(lax.while_p, rule)
    try:
        yield
    finally:
        mlir.register_lowering(lax.while_p, _while_lowering)


def labelling_loops() -> contextlib.AbstractContextManager[None]:
    """The context in which to compile for the GPU. It adds an attribute to each loop, and changes nothing else."""

    def lower(context: Any, *operands: Any, **settings: Any) -> Any:
        results = _while_lowering(context, *operands, **settings)
        attributes = {_ATTRIBUTE: mlir.ir.StringAttr.get(_label(settings))}
        results[0].owner.attributes["mhlo.frontend_attributes"] = mlir.ir.DictAttr.get(attributes)
        return results

    return _lowering_loops_by(lower)


def label_of(loop: Instruction) -> str:
    label = re.search(rf'{_ATTRIBUTE}="(\w+)"', loop.attributes)
    if label is None:
        raise ValueError(f"The loop {loop.name} has neither a trip count nor a label.")
    return label[1]


def unstated_loops(module: Module) -> set[str]:
    """The labels of the loops to measure."""
    instructions = (each for computation in module.computations.values() for each in computation.values())
    return {label_of(each) for each in instructions if each.opcode == "while" and stated_trips(each) is None}


def most_trips(labels: Collection[str], chunks: Iterable[Callable[[], object]]) -> dict[str, float]:
    """Each loop's passes for one entry, in the chunk where they are most. The first of `chunks` must compile."""
    entries: Counter[str] = Counter()
    passes: Counter[str] = Counter()
    most: dict[str, float] = {}

    def count(counter: Counter[str], label: str) -> None:
        jax.debug.callback(partial(counter.update, [label]))

    def lower(context: Any, *operands: Any, **settings: Any) -> Any:
        label = _label(settings)
        if label not in labels:
            return _while_lowering(context, *operands, **settings)
        most[label] = 0
        body = settings["body_jaxpr"]

        def counted_body(*state: Any) -> Any:
            count(passes, label)
            return jaxpr_as_fun(body)(*state)

        def count_entry() -> tuple[()]:
            count(entries, label)
            return ()

        mlir.lower_fun(count_entry)(context.replace(avals_in=[], avals_out=[]))
        counted = jax.make_jaxpr(counted_body)(*body.in_avals)
        return _while_lowering(context, *operands, **settings | {"body_jaxpr": counted})

    with _lowering_loops_by(lower):
        for run_chunk in chunks:
            jax.block_until_ready(run_chunk())
            for label in entries:
                most[label] = max(most[label], passes[label] / entries[label])
            entries.clear()
            passes.clear()
    if missing := set(labels) - set(most):
        raise ValueError(f"The CPU's program lacks the loops {sorted(missing)}, so their passes cannot be counted.")
    return most
