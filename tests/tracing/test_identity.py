"""When two values are the same: for the disk cache, which must be sure, and for a study, which must always answer."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsemi as js
from jaxsemi.engine.layout import flatten
from jaxsemi.running.stored_traces import _ExactDescription, _Indescribable
from jaxsemi.study.fingerprint import _UsersCode
from jaxsemi.tracing import Identified, trace_now

either = pytest.mark.parametrize("description", [_ExactDescription, _UsersCode])


def identified(scale):
    def function(x):
        return scale * jnp.exp(x)

    return Identified.of(function, *trace_now(function, 1.0))


def holding_itself(label):
    cycle = [label]
    cycle.append(cycle)
    return cycle


CHANGES = {
    "a number's type": (lambda value: value, 1, 1.0),
    "an entry": (lambda value: np.array([1.0, value]), 2, 3),
    "a dtype": (lambda dtype: np.zeros(2, dtype), float, int),
    "a random key": (jax.random.key, 0, 1),
    "a key of a dict": (lambda name: {name: 1}, "a", "b"),
    "a member of a set": (lambda member: {member, "z"}, "a", "b"),
    "a partial's array": (lambda value: functools.partial(flatten, np.array([value])), 1.0, 2.0),
    "an estimator's setting": (lambda ties: js.Cox(ties=ties), "efron", "breslow"),
    "a traced constant": (identified, 2.0, 3.0),
    "a cycle": (holding_itself, "a", "b"),
}


@either
@pytest.mark.parametrize("name", CHANGES)
def test_equal_values_are_described_alike_and_changed_ones_are_not(description, name):
    make, old, new = CHANGES[name]
    first, again, changed = (repr(description().of(make(setting))) for setting in (old, old, new))
    assert first == again
    assert first != changed


@pytest.mark.parametrize("unknown", [object(), lambda x: x, np.array([[], None], object), functools.partial(len)])
def test_the_cache_refuses_what_a_study_passes_over(unknown):
    with pytest.raises(_Indescribable):
        _ExactDescription().of([1, unknown])
    assert "0x" not in repr(_UsersCode().of([1, unknown]))
