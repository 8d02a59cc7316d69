import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import chebyshev, hermite_e, legendre
from numpy.testing import assert_allclose, assert_array_equal

import jaxsemi_kernels as kernels

pytestmark = pytest.mark.usefixtures("x64")


def compiled(f):
    """Run f as one program, which is much quicker than compiling each operation."""
    return jax.jit(f)()


@pytest.mark.parametrize(
    ("rule", "moment"),
    [
        (partial(kernels.gauss_hermite, 3, 1, 2), [1, 1, 5, 13, 73, 281].__getitem__),
        (partial(kernels.gauss_legendre, 3, 1, 4), lambda k: (4 ** (k + 1) - 1) / (k + 1)),
        (partial(kernels.gauss_laguerre, 3, 2), lambda k: math.factorial(k) / 2**k),
    ],
)
def test_gauss_rules_are_exact_below_twice_their_size(rule, moment):
    moments = compiled(lambda: rule().integrate(lambda t: t ** jnp.arange(6)))
    assert_allclose(moments, [moment(k) for k in range(6)], rtol=1e-13)


@pytest.mark.parametrize(
    ("rule", "largest", "expected"),
    [
        (kernels.gauss_hermite, 300, np.exp(-0.5)),
        (kernels.gauss_legendre, 1000, 2 * np.sin(1)),
        (kernels.gauss_laguerre, 150, 0.5),
    ],
)
def test_gauss_rules_hold_up_to_their_limit(rule, largest, expected):
    assert_allclose(compiled(lambda: rule(largest).integrate(jnp.cos)), expected, rtol=1e-10)
    with pytest.raises(ValueError, match="static integer"):
        rule(largest + 1)


def test_rules_take_traced_parameters():
    def lognormal_mean(sd):
        return kernels.gauss_hermite(30, 1, sd).integrate(jnp.exp)

    def area(upper):
        return kernels.gauss_legendre(12, 0, upper).integrate(jnp.cos)

    def mean(rate):
        return kernels.gauss_laguerre(2, rate).integrate(lambda t: t)

    a = np.array([0.5, 1.5])
    for f, slope in [(lognormal_mean, a * np.exp(1 + a**2 / 2)), (area, np.cos(a)), (mean, -1 / a**2)]:
        assert_allclose(jax.jit(jax.vmap(jax.grad(f)))(a), slope, rtol=1e-11)


def test_tensor_grid_order_weights_and_nesting():
    first, second = kernels.Rule(np.array([0.0, 1]), np.array([1.0, 2])), kernels.uniform_grid(3, 2, 4)
    grid = compiled(lambda: kernels.tensor_grid(first, second))
    assert_array_equal(grid.nodes, [[0, 2], [0, 3], [0, 4], [1, 2], [1, 3], [1, 4]])
    assert_array_equal(grid.weights, [0.5, 1, 0.5, 1, 2, 1])
    nested, flat = compiled(lambda: (kernels.tensor_grid(grid, first), kernels.tensor_grid(first, second, first)))
    assert_array_equal(nested.nodes, flat.nodes)


@pytest.mark.parametrize("size", [1, 2, 7])
def test_bases_match_numpy(size):
    x = np.linspace(1, 5, 6).reshape(2, 3)
    z = (x - 3) / 2
    bounded = kernels.legendre_basis, kernels.chebyshev_basis, kernels.fourier_basis
    found = compiled(lambda: [kernels.hermite_basis(x, size), *(basis(x, size, 1, 5) for basis in bounded)])
    expected = [
        hermite_e.hermevander(x, size - 1) / np.sqrt([math.factorial(k) for k in range(size)]),
        legendre.legvander(z, size - 1),
        chebyshev.chebvander(z, size - 1),
        np.stack(
            [np.sin(k / 2 * np.pi * z) if k and k % 2 == 0 else np.cos((k + 1) // 2 * np.pi * z) for k in range(size)],
            -1,
        ),
    ]
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-12, strict=True)


def test_largest_hermite_basis_is_orthonormal():
    gram = compiled(
        lambda: kernels.gauss_hermite(64).integrate(lambda t: jnp.outer(*[kernels.hermite_basis(t, 64)] * 2))
    )
    assert_allclose(gram, np.eye(64), atol=1e-11)


def test_slopes_at_the_end_of_the_interval():
    k = np.arange(5)
    for basis, slope in [
        (kernels.chebyshev_basis, k**2),
        (kernels.legendre_basis, k * (k + 1) / 2),
        (kernels.fourier_basis, np.pi * np.array([0, 0, -1, 0, 2])),
    ]:
        assert_allclose(jax.jit(jax.jacrev(partial(basis, size=5)))(1.0), slope, atol=1e-13)


@pytest.mark.slow
def test_interpolation_is_exact_for_polynomials_with_slopes_at_the_nodes():
    nodes = np.asarray(kernels.chebyshev_nodes(4, 1, 5))
    assert_allclose(nodes, 3 - 2 * np.cos(np.pi * (np.arange(4) + 0.5) / 4))
    assert_allclose(compiled(lambda: kernels.chebyshev_weights(nodes, 4, 1, 5)), np.eye(4), atol=1e-14)
    values = np.column_stack([nodes**3, nodes])
    slopes = jax.jit(jax.vmap(jax.jacrev(lambda x: kernels.chebyshev_interpolate(values, x, 1, 5))))(nodes)
    assert_allclose(slopes, np.column_stack([3 * nodes**2, np.ones(4)]), rtol=1e-12)


def test_interpolation_on_an_interval_of_no_width():
    def interpolated(x, lower, upper):
        return kernels.chebyshev_interpolate(kernels.chebyshev_nodes(4, lower, upper) ** 2, x, lower, upper)

    value, slopes = jax.jit(jax.value_and_grad(interpolated, (0, 1, 2)))(3.0, 3.0, 3.0)
    assert_allclose([value, sum(slopes)], [9, 6])


def test_interpolation_converges_at_the_rate_set_by_the_nearest_pole():
    x = np.linspace(-1, 1, 201)

    def error(size):
        values = 1 / (1 + kernels.chebyshev_nodes(size) ** 2)
        return jnp.abs(kernels.chebyshev_interpolate(values, x) - 1 / (1 + x**2)).max()

    assert_allclose(compiled(lambda: (error(10) / error(20)) ** 0.1), 1 + np.sqrt(2), rtol=0.01)


def test_regularised_solve():
    rng = np.random.default_rng(0)
    matrix, rhs, penalty = rng.normal(size=(4, 4)), rng.normal(size=(4, 2)), np.arange(4.0)
    shifted = matrix + 0.3 * np.diag(penalty)
    x = np.linalg.solve(shifted, rhs)
    found, slope = compiled(lambda: jax.jvp(lambda r: kernels.regularised_solve(matrix, rhs, r, penalty), [0.3], [1.0]))
    assert_allclose(found.values, x)
    assert_allclose(found.residual, np.linalg.norm(matrix @ x - rhs) / np.linalg.norm(rhs))
    assert_allclose(slope.values, -np.linalg.solve(shifted, penalty[:, None] * x))
    assert slope.residual == 0
    assert found.coefficients is None
    assert compiled(lambda: kernels.regularised_solve(matrix, np.zeros(4), 1).residual) == 0


def test_singular_equation_has_no_finite_residual():
    assert not np.isfinite(compiled(lambda: kernels.regularised_solve(np.ones((2, 2)), np.ones(2), 0).residual))


@pytest.mark.parametrize("basis", [None, partial(kernels.legendre_basis, size=3, lower=0, upper=1)])
def test_second_kind_under_jit_vmap_and_grad(basis):
    # (1 + r) f(s) - c ∫ s t² f(t) dt = s on [0, 1] has f(s) = s / (1 + r - c/4).
    def area(c, ridge):
        rule = kernels.gauss_legendre(5, 0, 1)
        found = kernels.fredholm_second_kind(lambda s, t: c * s * t**2, lambda s: s, rule, ridge=ridge, basis=basis)
        return rule.weights @ found.values, found.residual

    c, ridge = np.array([1.0, -2]), np.array([0, 0.5])
    (value, residual), slope = jax.jit(jax.vmap(jax.value_and_grad(area, has_aux=True)))(c, ridge)
    gap = 1 + ridge - c / 4
    assert_allclose([value, slope, residual], [1 / (2 * gap), 1 / (8 * gap**2), ridge / gap], atol=1e-13)


def test_second_kind_converges_at_the_rate_of_its_rule():
    def error(rule):
        found = kernels.fredholm_second_kind(lambda s, t: s * t, lambda s: jnp.exp(s) - s, rule)
        return jnp.abs(found.values - jnp.exp(rule.nodes)).max()

    ratio = compiled(lambda: error(kernels.uniform_grid(21, 0, 1)) / error(kernels.uniform_grid(41, 0, 1)))
    assert_allclose(ratio, 4, rtol=0.01)
    assert compiled(lambda: error(kernels.gauss_legendre(6, 0, 1))) < 1e-12


@pytest.mark.parametrize("basis", [None, partial(kernels.hermite_basis, size=4)])
def test_first_kind_shrinks_each_eigenfunction_by_the_tikhonov_factor(basis):
    # Mehler's kernel has the Hermite polynomials for eigenfunctions, with eigenvalues rho^k.
    def solution(rho, ridge):
        def mehler(s, t):
            return jnp.exp((2 * rho * s * t - rho**2 * (s**2 + t**2)) / (2 * (1 - rho**2))) / jnp.sqrt(1 - rho**2)

        rule = kernels.gauss_hermite(40)
        found = kernels.fredholm_first_kind(mehler, lambda s: s**2 - 1, rule, ridge=ridge, basis=basis)
        return rule.weights @ (found.values * (rule.nodes**2 - 1)) / 2, found.residual

    rho, ridge = 0.5, np.array([1e-2, 1e-4, 1e-6])
    (value, residual), slope = jax.jit(jax.vmap(jax.value_and_grad(solution, has_aux=True), (None, 0)))(rho, ridge)
    assert_allclose(value, rho**2 / (rho**4 + ridge), rtol=1e-8)
    assert_allclose(slope, 2 * rho * (ridge - rho**4) / (rho**4 + ridge) ** 2, rtol=1e-7)
    assert_allclose(residual, ridge / (rho**4 + ridge), rtol=1e-5)


@pytest.mark.parametrize("basis", [None, lambda nodes: nodes])
def test_tensor_grid_with_two_right_sides(basis):
    # On the unit square this kernel sends t_1 to s_1/3 + s_2/2 and t_2 to s_1/4 + 2 s_2/3.
    image = np.array([[1 / 3, 1 / 2], [1 / 4, 2 / 3]])

    def kernel(s, t):
        return s[0] * t[0] + 2 * s[1] * t[1]

    rule = compiled(lambda: kernels.tensor_grid(kernels.gauss_legendre(2, 0, 1), kernels.gauss_legendre(3, 0, 1)))
    first = compiled(lambda: kernels.fredholm_first_kind(kernel, lambda s: image @ s, rule, ridge=1e-9, basis=basis))
    second = compiled(lambda: kernels.fredholm_second_kind(kernel, lambda s: s - image @ s, rule, basis=basis))
    for found in first, second:
        assert_allclose(found.values, rule.nodes, atol=1e-5)
        assert found.residual < 1e-6
        if basis:
            assert_allclose(found.coefficients, np.eye(2), atol=1e-5)


def test_residual_reveals_an_equation_with_no_solution():
    # A constant kernel reaches only constants, and the nearest to s on [0, 1] leaves half its norm.
    rule = kernels.gauss_legendre(5, 0, 1)
    found = compiled(lambda: kernels.fredholm_first_kind(lambda s, t: 1.0, lambda s: s, rule, ridge=1e-6))
    assert_allclose(found.residual, 0.5)


RULE = kernels.Rule(np.arange(3.0), np.ones(3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kernels.gauss_hermite(0), "from 1 to 300"),
        (lambda: kernels.gauss_legendre(2.5), "static integer"),
        (lambda: jax.jit(kernels.gauss_laguerre)(3), "static integer"),
        (lambda: kernels.uniform_grid(1, 0, 1), "from 2"),
        (lambda: kernels.tensor_grid(), "at least one"),
        (lambda: kernels.tensor_grid(*[RULE] * 40), "tensor grid"),
        (lambda: kernels.hermite_basis(0.0, 10**9), "to 64"),
        (lambda: kernels.fourier_basis(0.0, 10**9), "to 64"),
        (lambda: kernels.chebyshev_weights(0.0, 10**9), "to 64"),
        (lambda: kernels.chebyshev_interpolate(1.0, 0.0), "first axis"),
        (lambda: kernels.regularised_solve(np.ones((2, 3)), np.ones(2), 0), "square"),
        (lambda: kernels.regularised_solve(np.eye(2), np.ones(3), 0), "2 rows"),
        (lambda: kernels.regularised_solve(np.eye(2), np.ones(2), 0, np.eye(2)), "penalty"),
        (lambda: kernels.regularised_solve(np.eye(2), np.ones(2), np.ones(2)), "ridge"),
        (lambda: kernels.fredholm_second_kind(jnp.add, jnp.sin, kernels.Rule(*np.ones((2, 5001)))), "5,000"),
        (lambda: kernels.fredholm_second_kind(lambda s, t: np.ones(2), jnp.sin, RULE), "one number"),
        (lambda: kernels.fredholm_second_kind(jnp.add, lambda s: np.eye(2), RULE), "or a vector"),
        (lambda: kernels.fredholm_second_kind(jnp.add, jnp.sin, RULE, basis=lambda t: np.ones((3, 4))), "columns"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(call)
