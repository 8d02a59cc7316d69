import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

from jaxsemi_kernels import Linearisation, Status, find_root

pytestmark = pytest.mark.usefixtures("x64")


def search(equations, start, **options):
    return jax.jit(lambda x: find_root(equations, x, **options))(jnp.array(start, float))


@pytest.mark.parametrize(
    ("equations", "start", "root"),
    [
        pytest.param(lambda x: jnp.log(x) + 5, [10], [np.exp(-5)], id="full step is NaN"),
        pytest.param(lambda x: jnp.arctan(x - 1), [30], [1], id="full step overshoots"),
        pytest.param(lambda x: jnp.exp(x) - 1, [50], [0], id="long way in"),
        pytest.param(lambda x: jnp.exp(x) - 1e6, [0], [np.log(1e6)], id="full step overflows"),
        pytest.param(lambda x: 1 / x - 1e-12, [1], [1e12], id="far but finite"),
        pytest.param(lambda x: jax.nn.sigmoid(x) - 0.3, [25], [np.log(3 / 7)], id="flat start"),
        pytest.param(lambda x: jnp.array([x[0] - 2, x[0] * x[1] - 1]), [0, 0], [2, 0.5], id="singular start"),
        pytest.param(lambda x: jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), [-1.2, 1], [1, 1], id="Rosenbrock"),
    ],
)
def test_hard_roots(equations, start, root):
    found = search(equations, start)
    assert found.status == Status.CONVERGED
    assert_allclose(found.x, root, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(
    ("equations", "start", "status"),
    [
        (lambda x: x**2 + 1, [0.7], Status.NO_ROOT),
        (lambda x: jnp.exp(x) + 1, [0], Status.NO_ROOT),
        (lambda x: jnp.array([x[0] + x[1] - 1, 2 * x[0] + 2 * x[1] - 2]), [0, 0], Status.SINGULAR),
        (lambda x: jnp.array([x[0] - 1, x[0] - 2]), [0, 0], Status.SINGULAR),
        (lambda x: 1 - 1 / (1 + jnp.exp(-x)), [0], Status.RUNAWAY),
        (lambda x: x / (1 + x) - 1, [1], Status.RUNAWAY),
        (lambda x: 1 / x, [1], Status.RUNAWAY),
        (lambda x: jnp.log(x), [-1], Status.NOT_FINITE),
    ],
)
def test_failures_are_told_apart(equations, start, status):
    assert search(equations, start).status == status


def test_the_runaway_unknown_is_marked():
    found = search(lambda x: jnp.array([x[0] - 3, jnp.exp(-x[1])]), [0, 0], bound=10.0)
    assert found.status == Status.RUNAWAY
    assert found.runaway.tolist() == [False, True]
    assert found.steps < 15


def test_the_search_is_the_same_in_any_units():
    def in_units(units, scales):
        def equations(x):
            a, b = x / units
            return scales * jnp.array([jnp.arctan(a - b), jnp.exp(b) - 2 + 0.1 * a])

        found = find_root(equations, jnp.array([9.0, -2]) * units)
        return found.x / units, found.steps, found.status

    units = jnp.array([[1, 1], [1e9, 1e-9], [1e-12, 1e3]])
    roots, steps, status = jax.jit(jax.vmap(in_units))(units, units[::-1])
    assert not status.any()
    assert len(set(steps.tolist())) == 1
    assert_allclose(roots, roots[jnp.zeros(3, int)], rtol=1e-12)


@pytest.mark.slow
def test_implicit_derivatives_to_second_order():
    @jax.jit
    def root(c):
        return find_root(lambda x: jnp.array([x[0] ** 3 + x[1] - c[0], jnp.exp(x[1]) - c[1] * x[0]]), jnp.ones(2)).x

    check_grads(root, (jnp.array([2.0, 3.0]),), order=2)


def test_a_changed_global_is_read_afresh():
    setting = {}

    def equations(x):
        return x - setting["target"]

    for target in (1.0, 2.0):
        setting["target"] = target
        assert search(equations, [0]).x == target


def test_steering_leaves_the_derivative_exact():
    def roots(c):
        def equations(x):
            return x**3 - c

        def rough(x):
            return Linearisation(equations(x), jnp.array([[14.0]]), jnp.full(1, 1e-3))

        def steered(x):
            return rough(x)._replace(jacobian=jnp.diag(3 * x**2), steering=rough(x).jacobian)

        spelt = find_root(equations, jnp.ones(1), linearise=rough, exact_jacobian=False)
        return jnp.append(spelt.x, find_root(equations, jnp.ones(1), linearise=steered).x)

    assert_allclose(jax.jit(lambda c: jax.jvp(roots, (c,), (1.0,)))(8.0), [[2, 2], [1 / 12, 1 / 12]], rtol=1e-9)


@pytest.mark.slow
def test_the_fallback_runs_only_for_members_that_need_it():
    def both(start, c):
        # From 0, Newton's method stalls where x³ − 2x + 2 has a positive minimum.
        return [find_root(lambda x: x**3 - 2 * x + c, start, fallback=fallback) for fallback in (False, True)]

    def with_slope(start):
        return both(start, 2.0), jax.grad(lambda c: both(start, c)[1].x[0])(2.0)

    (plain, helped), slope = jax.jit(jax.vmap(with_slope))(jnp.array([[-3.0], [0.0]]))
    root = np.roots([1, 0, -2, 2]).real.min()
    assert plain.status.tolist() == [Status.CONVERGED, Status.NO_ROOT]
    assert not helped.status.any()
    assert helped.steps[0] == plain.steps[0]
    assert_allclose(helped.x, root, rtol=1e-12)
    assert_allclose(slope, -1 / (3 * root**2 - 2), rtol=1e-9)


@pytest.mark.slow
def test_only_a_minimum_is_an_answer():
    def lowest(start, sign):
        gradient = jax.grad(lambda x: sign * ((x[0] ** 2 - 1) ** 2 + x[1] ** 2))
        return find_root(gradient, start, minimum=True)

    # Beside the saddle, exactly on it, and with the loss upside down.
    found = jax.jit(jax.vmap(lowest))(jnp.array([[-0.1, 1], [0, 0], [0.9, 1]]), jnp.array([1, 1, -1]))
    assert found.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.NOT_MINIMUM]
    assert_allclose(found.x[0], [-1, 0], atol=1e-12)
    assert_allclose(jnp.abs(found.x[1]), [1, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("equations", "start", "status"),
    [
        (lambda x: x**2 + 1, [0.7], Status.NO_ROOT),
        (lambda x: jnp.array([x[0] - 1, x[0] - 2]), [0, 0], Status.SINGULAR),
        (lambda x: jnp.array([x[0] - 3, jnp.exp(-x[1])]), [0, 0], Status.RUNAWAY),
        pytest.param(lambda x: jnp.exp(30 - x) - 1, [0], Status.CONVERGED, id="Newton alone calls this a runaway"),
    ],
)
@pytest.mark.slow
def test_the_fallback_keeps_only_the_failures_that_it_bears_out(equations, start, status):
    assert search(equations, start, fallback=True).status == status


@pytest.mark.slow
def test_a_descent_without_a_floor_leaves_no_false_root():
    def freudenstein_roth(x):
        return x[0] - jnp.array([13, 29]) + x[1] * jnp.array([(5 - x[1]) * x[1] - 2, (x[1] + 1) * x[1] - 14])

    solve = jax.jit(lambda start: find_root(freudenstein_roth, start, fallback=True))
    for factor in (1, 10, 100):
        assert_allclose(solve(factor * jnp.array([0.5, -2])).x, [5, 4], rtol=1e-10)
