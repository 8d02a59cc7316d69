"""A user's strict promotion rules hold for their own code, and change no result of ours."""

import ast
import contextlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js
import jaxsemi_kernels as kernels
from tests.frames.test_bad_input import DF, cox
from tests.study.small_study import draws, run

Y = np.array([2.0, 3, 7, 8])


@contextlib.contextmanager
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield
        with pytest.raises(ValueError, match="rank_promotion"):
            jnp.ones((2, 2)) + jnp.ones(2)


@pytest.mark.slow
def test_an_eager_fit_and_its_methods(tier):
    def results():
        fit = cox(cluster=DF.index // 2, formula="age")
        curve = fit.survival({"age": 60}, [5])
        return [*fit.se, *curve.se, *fit.transform(jnp.exp).se, *fit.bootstrap(4).se]

    with strict():
        got = results()
    assert_allclose(got, results())


def test_ones_own_equation():
    with strict():
        fit = js.m_estimate(lambda mean, row: row["age"] - mean, DF, np.zeros(1))
    assert_allclose([*fit.params, *fit.se], [DF.age.mean(), DF.age.sem(ddof=0)])


@pytest.mark.slow
def test_a_study_under_the_global_settings():
    before = jax.config.jax_numpy_rank_promotion, jax.config.jax_numpy_dtype_promotion
    jax.config.update("jax_numpy_rank_promotion", "raise")
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    try:
        assert_allclose(run(4).replicates["estimate"], draws(4).mean(axis=1))
    finally:
        jax.config.update("jax_numpy_rank_promotion", before[0])
        jax.config.update("jax_numpy_dtype_promotion", before[1])


@pytest.mark.slow
def test_rules_that_jax_calls_after_solve_has_returned(x64):
    @jax.jit
    def standard_error(scale):
        return js.solve(lambda mean, y: y - mean, scale * Y, np.zeros(1)).se[0]

    with strict():
        slopes = jax.jit(jax.vmap(jax.grad(standard_error)))(np.array([1.0, 2.0]))
    assert_allclose(slopes, Y.std() / 2)


@pytest.mark.slow
def test_the_estimate_of_a_built_in_estimator(x64):
    # Six subjects whose root under Breslow's ties is known in closed form.
    time, event, x = jnp.array([[1.0, 1, 6, 6, 8, 9], [1, 0, 1, 1, 0, 1], [1, 1, 1, 0, 0, 0]])
    data, estimator = js.SurvivalData(time, event, x[:, None]), js.Cox(ties="breslow")
    with strict():
        root = jax.jit(lambda weights: estimator.estimate(data, weights).params)(np.ones(6))
    assert_allclose(root, np.log((3 + np.sqrt(33)) / 2))


@pytest.mark.slow
def test_kernels(x64):
    with strict():
        root = kernels.find_root(lambda x: x**2 - Y, np.ones(4)).x
        basis = kernels.chebyshev_basis(Y / 10, 3)
    assert_allclose(root, np.sqrt(Y))
    assert_allclose(basis, np.polynomial.chebyshev.chebvander(Y / 10, 2))


def switches_64_bits(source):
    """Whether code, and not merely a message, names JAX's switch or its setting."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute) and node.attr == "enable_x64":
            return True
        if isinstance(node, ast.alias) and node.name == "enable_x64":
            return True
        if isinstance(node, ast.Constant) and node.value == "jax_enable_x64":
            return True
    return False


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("with other(), jax.enable_x64(True): pass", True),
        ("from jax import enable_x64", True),
        ("jax.config.update('jax_enable_x64', True)", True),
        ("raise RuntimeError('Work inside `with jax.enable_x64(True):`.')", False),
    ],
)
def test_a_switch_to_64_bits_is_told_from_advice_about_one(source, expected):
    assert switches_64_bits(source) == expected


@pytest.mark.slow
def test_64_bits_are_switched_on_in_one_place():
    """Anywhere else would leave out the promotion rules. Use `own_arithmetic`."""
    sources = Path(js.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if switches_64_bits(path.read_text("utf-8"))] == ["settings.py"]
