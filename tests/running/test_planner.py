"""Loops, branches and calls; and the planner's rewriting, on random programs."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsemi_kernels as kernels
from jaxsemi.running.direct import run_directly
from jaxsemi_kernels.iteration import fixed_point
from jaxsemi_kernels.minimise import Quadratic, descend
from jaxsemi_kernels.sorting import rank_among
from tests.running.both_tiers import assert_tiers_agree

RNG = np.random.default_rng(0)
X = RNG.normal(size=(5, 3))


def halvings(x):
    """Members of a `vmap` finish at different times."""
    return lax.while_loop(lambda s: jnp.abs(s[0]).max() > 0.1, lambda s: (s[0] / 2, s[1] + 1, x), (x, 0, 0 * x))


def scanned(x, reverse):
    def step(total, row):
        return total * jnp.cos(x[0]) + row, (total, jnp.ones(2), x[1, 1])

    return lax.scan(step, jnp.zeros(3), x, reverse=reverse), lax.scan(step, x[0], x[:0])


def nested_loops(x):
    def outer(i, total):
        return lax.fori_loop(0, i, lambda j, total: total + jnp.exp(x[0]) * x[i] * j, total) + jnp.exp(x[0])

    return lax.fori_loop(0, 5, outer, x[2])


def branches(x):
    ways = [lambda: jnp.zeros(3), lambda: x[1], lambda: lax.cond(x[0, 0] > 0, jnp.sin, jnp.cos, x[2])]
    chosen = lax.map(lambda k: lax.switch(k, ways), jnp.arange(-1, 5))
    return chosen, lax.switch(1, ways), jnp.sin(x[2])


@jax.custom_vjp
def doubled_slope(x):
    return x


doubled_slope.defvjp(lambda x: (x, None), lambda _, slope: (2 * slope,))


def calls(x):
    def loss(x):
        return jnp.sum(jax.checkpoint(lambda x: jax.nn.softplus(doubled_slope(x)) ** 2)(x))

    return loss(x), jax.grad(loss)(x), doubled_slope(x)


def roots(c):
    def cube_roots(c):
        return kernels.find_root(lambda x: x**3 + x - c, jnp.zeros(3))

    with_fallback = kernels.find_root(lambda x: jnp.arctan(x - c[0]), jnp.full(3, 40.0), fallback=True)
    lowest = descend(lambda x: Quadratic(jnp.sum((x - c[0]) ** 2) / 2, x - c[0], jnp.eye(3)), jnp.zeros(3))[0]
    few, many = (jax.vmap(lambda c: cube_roots(c)[:2])(part) for part in (c[:2], c))
    return few, many, with_fallback[:2], lowest.round(6), jax.hessian(lambda c: cube_roots(c).x.prod())(c[0])


def inversions(x):
    matrices = [x[:3], x[:1, :1], x[:3].at[2].set(0), x[:3].at[0, 0].set(jnp.nan)]
    matrices += [x[:3] * jnp.array([1e-9, 1, 1e9]) * jnp.array([[1e40], [1], [1e-30]]), jnp.ones((2, 2)), 0 * x[:1, :1]]
    large = jnp.kron(x[:3], x @ x.T + jnp.eye(5))
    return [kernels.invert(each) for each in matrices], jax.jacfwd(kernels.solve, 1)(large, large[0])


def orders(x):
    keys = jnp.append(x.round().ravel(), jnp.array([-0.0, jnp.inf, -jnp.inf]))
    ranks = [rank_among(x.round(), jnp.sort(keys), side) for side in ("left", "right")]
    return kernels.argsort(keys), kernels.argsort(keys, jnp.arange(18) % 3), jax.vmap(kernels.argsort)(x), ranks


PROGRAMS = {
    "while": lambda x: (halvings(x), halvings(0 * x), jax.vmap(halvings)(x), jax.vmap(jax.vmap(halvings))(x)),
    "scan": lambda x: (scanned(x, False), scanned(x, True), jax.grad(lambda x: scanned(x, True)[0][0].sum())(x)),
    "nested loops": nested_loops,
    "branches": branches,
    "calls": calls,
    "fixed point": jax.jacrev(
        lambda x: fixed_point(lambda z: jnp.cos(z) * jnp.tanh(x[0]) / 2, x[1], tolerance=1e-15)[0]
    ),
    "searchsorted": lambda x: jnp.searchsorted(jnp.sort(x[:, 0]), x),
    "composites in a search": lambda x: (
        kernels.find_root(
            lambda z: jnp.einsum("i,ij->j", z, x[:3]) - jnp.searchsorted(jnp.sort(x[:, 0]), x[1]) + 9 * z, jnp.zeros(3)
        ).x
    ),
    "constants alone": lambda x: (1.5, jnp.zeros((2, 0)), jnp.eye(400)[3], x),
    "roots": roots,
    "inversions": inversions,
    "orders": orders,
}


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.slow
def test_a_program_agrees_with_its_compiled_self(name):
    assert_tiers_agree(PROGRAMS[name], X, atol=1e-12)


def random_program(seed):
    """Steps that repeat, broadcast, reshape and loop, which is what the planner rewrites."""

    def program(x):
        rng = np.random.default_rng(seed)
        values = [x, x[0], x[:, :1], x[0, 0], jnp.full((5, 3), 0.5), jnp.ones(3)]

        def pick():
            return values[rng.integers(len(values))]

        def in_a_loop(a, b):
            return lax.fori_loop(0, 2, lambda _, total: jnp.sin(total) + jnp.cos(b), jnp.broadcast_to(a, (5, 3)))

        steps = [
            jnp.add,
            jnp.multiply,
            jnp.maximum,
            in_a_loop,
            lambda a, b: jnp.where(a > 0, a, b),
            lambda a, b: jnp.where(x[1, 1] > 0, a, b),
            lambda a, b: jnp.broadcast_to(a, (5, 3)),
            lambda a, b: jnp.broadcast_to(a, (5, 3)).T.reshape(5, 3),
            lambda a, b: jnp.broadcast_to(a, (2, 5, 3)).mean(axis=(0, 1)),
            lambda a, b: jnp.broadcast_to(a, (5, 3))[None, :, 1].squeeze(0)[:, None],
            lambda a, b: lax.cond(jnp.sum(a) > 0, lambda: jnp.sin(a + b), lambda: jnp.cos(a + b)),
        ]
        for _ in range(30):
            values.append(steps[rng.integers(len(steps))](pick(), pick()))
        return values

    return program


@pytest.mark.parametrize("seed", range(8))
def test_rewriting_changes_no_result(seed):
    assert_tiers_agree(random_program(seed), X, atol=1e-13)


def test_an_array_is_overwritten_only_when_nothing_else_holds_it():
    def program(x):
        viewed, twice, returned = x + 1, x + 2, x + 3
        view = viewed[::-1]
        in_a_loop = lax.fori_loop(0, 3, lambda _, total: jnp.exp(-total) * twice + returned, jnp.abs(x))
        return viewed * 2, view + 1, twice * twice, returned, returned / 2, in_a_loop, -x, x - 1 > 0

    assert_tiers_agree(program, RNG.normal(size=5000), atol=1e-13)


def test_a_value_is_freed_after_its_last_use(x64):
    def chain(x):
        for _ in range(50):
            x = jnp.sin(x)
        return x

    x = np.ones(100_000)
    run_directly(chain, x)
    tracemalloc.start()
    run_directly(chain, x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * x.nbytes
