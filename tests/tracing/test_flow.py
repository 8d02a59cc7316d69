from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsemi.tracing import flow
from jaxsemi.tracing.steps import flatten_program


class Step(NamedTuple):
    """Each value is a letter."""

    inputs: str
    outputs: str


# The inputs are a and b, and the result is g. Nothing reads f.
FIRST, SECOND, UNUSED, LAST = PROGRAM = [Step("a", "c"), Step("bc", "de"), Step("b", "f"), Step("ce", "g")]


def first_input(step):
    return step.inputs[:1]


def test_downstream():
    assert flow.steps_downstream(PROGRAM, "a") == [FIRST, SECOND, LAST]
    assert flow.downstream(PROGRAM, "b") == set("bdefg")
    assert flow.downstream(PROGRAM, "") == set()


def test_upstream():
    assert flow.steps_upstream(PROGRAM, "g") == [FIRST, SECOND, LAST]
    assert flow.upstream(PROGRAM, "g") == set("abceg")
    assert flow.upstream(PROGRAM, "a") == {"a"}


def test_a_given_value_is_read_but_not_computed():
    assert flow.steps_upstream(PROGRAM, "g", given="e") == [FIRST, LAST]
    assert flow.upstream(PROGRAM, "g", given="ce") == set("ceg")
    assert flow.steps_upstream(PROGRAM, "de", given="ce") == [SECOND]  # for its other output


def test_only_some_inputs_may_count():
    assert flow.steps_downstream(PROGRAM, "a", through=first_input) == [FIRST, LAST]
    assert flow.steps_upstream(PROGRAM, "d", through=first_input) == [SECOND]


def test_a_step_that_is_left_out_passes_nothing_on():
    assert flow.downstream([SECOND, UNUSED, LAST], "a") == {"a"}


def test_determined_by_needs_every_input():
    assert flow.determined_by(PROGRAM, "a") == set("ac")
    assert flow.determined_by(PROGRAM, "bc") == set("bcdefg")


def test_makers_and_last_reads():
    assert flow.makers(PROGRAM) == {"c": FIRST, "d": SECOND, "e": SECOND, "f": UNUSED, "g": LAST}
    assert flow.last_reads(PROGRAM, "ga") == {"a": 4, "b": 2, "c": 3, "e": 3, "g": 4}


@pytest.mark.parametrize("seed", range(3))
def test_both_directions_agree_with_the_paths_of_a_random_program(seed):
    rng = np.random.default_rng(seed)
    size = 30
    program = [Step(rng.integers(value, size=rng.integers(3)).tolist(), [value]) for value in range(3, size)]
    edges = np.eye(size)
    for step in program:
        edges[step.inputs, step.outputs[0]] = 1
    has_path = np.linalg.matrix_power(edges, size) > 0
    for value in range(size):
        assert flow.downstream(program, [value]) == set(np.flatnonzero(has_path[value]))
        assert flow.upstream(program, [value]) == set(np.flatnonzero(has_path[:, value]))


def test_a_call_is_one_link_but_several_steps():
    both = jax.jit(lambda x, y: (2 * x, jnp.exp(y)))
    trace = jax.make_jaxpr(lambda x, y: (*both(x, y), 1.0))(1.0, 1.0)
    results = flow.variables(trace.outvars)
    assert len(results) == 2
    assert flow.downstream(flow.links(trace), trace.invars[:1]) >= set(results)

    program = flatten_program(trace).program
    of_x = flow.downstream(program.steps, [0])
    assert [number in of_x for number in program.outputs] == [True, False, False]
