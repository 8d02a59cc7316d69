"""The parts of `make gpu-check` that need no CUDA plugin."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from benchmarks.gpu_check import hlo, loops
from benchmarks.gpu_check.traffic import Traffic, traffic

PROGRAM = """\
HloModule worked_by_hand

%add_a_row (rows: f64[4,10], one: f64[]) -> f64[4,10] {
  %rows = f64[4,10]{1,0} parameter(0)
  %one = f64[] parameter(1)
  %zero = s32[] constant(0)
  %row = f64[1,10]{1,0} slice(%rows), slice={[3:4], [0:10]}
  %ones = f64[1,10]{1,0} broadcast(%one), dimensions={}
  %sum = f64[1,10]{1,0} add(%row, %ones)
  ROOT %updated = f64[4,10]{1,0} dynamic-update-slice(%rows, %sum, %zero, %zero)
}

%body (state: (f64[4,10], f64[])) -> (f64[4,10], f64[]) {
  %state = (f64[4,10]{1,0}, f64[]) parameter(0)
  %old = f64[4,10]{1,0} get-tuple-element(%state), index=0
  %step = f64[] get-tuple-element(%state), index=1
  %new = f64[4,10]{1,0} fusion(%old, %step), kind=kLoop, calls=%add_a_row
  ROOT %next = (f64[4,10]{1,0}, f64[]) tuple(%new, %step)
}

%test (tested: (f64[4,10], f64[])) -> pred[] {
  %tested = (f64[4,10]{1,0}, f64[]) parameter(0)
  %number = f64[] get-tuple-element(%tested), index=1
  ROOT %goes_on = pred[] compare(%number, %number), direction=EQ
}

%light (kept: f64[4,10]) -> f64[4,10] {
  ROOT %kept = f64[4,10]{1,0} parameter(0)
}

%heavy (copied: f64[4,10]) -> f64[4,10] {
  %copied = f64[4,10]{1,0} parameter(0)
  ROOT %copy = f64[4,10]{1,0} copy(%copied)
}

ENTRY %main (x: f64[4,10], y: f64[], k: s32[]) -> (f64[4,10], f64[]) {
  %x = f64[4,10]{1,0} parameter(0)
  %y = f64[] parameter(1)
  %k = s32[] parameter(2)
  %chosen = f64[4,10]{1,0} conditional(%k, %x, %x), branch_computations={%light, %heavy}
  %start = (f64[4,10]{1,0}, /*index=1*/f64[]) tuple(%chosen, %y)
  ROOT %loop = (f64[4,10]{1,0}, f64[]) while(%start), condition=%test, body=%body, ATTRIBUTE
}
"""
COPY = 320 + 320
PASS = 80 + 8 + 80  # it reads a row and a number, and writes a row in place
TEST = 8 + 8 + 1


def test_a_loop_that_states_its_trips_is_counted_by_them():
    module = hlo.parse(PROGRAM.replace("ATTRIBUTE", 'backend_config={"known_trip_count":{"n":"3"}}'))
    assert loops.unstated_loops(module) == set()
    assert traffic(module, lambda loop: 100) == Traffic(launches=1 + 3, bytes=COPY + 3 * PASS)


def test_any_other_loop_is_counted_by_its_measured_trips_and_its_tests():
    module = hlo.parse(PROGRAM.replace("ATTRIBUTE", 'frontend_attributes={loop_label="ab12"}'))
    assert loops.unstated_loops(module) == {"ab12"}
    counted = traffic(module, lambda loop: {"ab12": 5}[loops.label_of(loop)])
    assert counted == Traffic(launches=1 + 5 + 6, bytes=COPY + 5 * PASS + 6 * TEST)


def test_the_slowest_member_of_the_slowest_chunk_sets_the_trips_at_any_width():
    halvings = jax.jit(jax.vmap(partial(lax.while_loop, lambda x: x > 1, lambda x: x // 2)))
    with loops.labelling_loops():
        (label,) = re.findall(r'loop_label = "(\w+)"', halvings.lower(jnp.ones(1000, int)).as_text())
    chunks = [partial(halvings, np.array(chunk)) for chunk in ([2, 8], [32, 1], [4, 4])]
    assert loops.most_trips({label}, chunks) == {label: 5}


def test_a_loop_that_the_cpu_lacks_is_not_taken_to_make_no_trips():
    with pytest.raises(ValueError, match="lacks the loops"):
        loops.most_trips({"ab12"}, [lambda: None])
