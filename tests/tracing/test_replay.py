import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsemi.tracing.replay import replay
from jaxsemi_kernels.marks import replicate_seed
from jaxsemi_kernels.shortcuts import UncheckedShortcut, may_take_shortcuts, provided, taking_shortcuts

pytestmark = pytest.mark.usefixtures("x64")


def size(x):
    """|x|, whose shortcut is x."""
    return provided(x >= 0, x, instead_of="abs") if may_take_shortcuts() else jnp.abs(x)


def solved_with_size(x):
    return lax.custom_linear_solve(lambda v: v, x, lambda _, b: size(b))


PLACES = {
    "plain": size,
    "jit": jax.jit(size),
    "vmap": lambda x: jax.vmap(size)(jnp.array([1, x])).sum(),
    "scan": lambda x: lax.scan(lambda total, step: (total + size(step), total), 0.0, jnp.array([1, x, 1]))[0],
    "while": lambda x: lax.while_loop(lambda total: total < 10, lambda total: total + size(x), 0.0),
    "cond": lambda x: lax.cond(x < 5, size, jnp.negative, x),
    "derivative": lambda x: jax.grad(lambda slope: slope * size(x))(1.0),
    "checkpoint": jax.checkpoint(size),
}


@pytest.mark.parametrize("place", PLACES)
def test_a_condition_is_found_wherever_it_lies_and_for_each_member_of_a_batch(place):
    function = PLACES[place]
    values, holds = jax.vmap(lambda x: replay(function, x, quick=True, seed=None))(jnp.array([3.0, -3.0]))
    assert holds.tolist() == [True, False]
    assert values[0] == function(3.0)
    value, holds = replay(function, -3.0, quick=False, seed=None)
    assert holds
    assert value == function(-3.0)


@pytest.mark.parametrize(
    "function", [lambda x: (size(x), x)[1], lambda x: lax.cond(x > 0, size, jnp.positive, x)], ids=["unused", "untaken"]
)
def test_a_condition_that_does_not_bear_on_the_result_is_ignored(function):
    assert replay(function, -3.0, quick=True, seed=None) == (-3, True)


@pytest.mark.parametrize(
    "function",
    [solved_with_size, lambda x: lax.while_loop(lambda total: total < size(x), lambda total: total + 1, 0.0)],
    ids=["in a linear solve", "in a loop's test"],
)
def test_a_function_runs_in_full_if_its_conditions_cannot_be_gathered(function):
    assert replay(function, -3.0, quick=True, seed=None) == (3, True)


def test_a_shortcut_that_nothing_checks_does_not_compile():
    with taking_shortcuts(), pytest.raises(UncheckedShortcut):
        jax.jit(lambda x: size(x))(1.0)


def test_a_seed_is_replaced_inside_a_loop_and_only_if_one_is_given():
    function = jax.jit(lambda defaults: lax.map(replicate_seed, defaults))
    defaults = np.array([1, 2], np.uint32)
    assert function(defaults).tolist() == [1, 2]
    assert replay(function, defaults, quick=True, seed=None)[0].tolist() == [1, 2]
    assert replay(function, defaults, quick=False, seed=lambda: jnp.uint32(7))[0].tolist() == [7, 7]
