import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxsemi as js

rng = np.random.default_rng(0)
X = np.column_stack([np.ones(80), rng.normal(size=(80, 2))])
Y = X @ [1, 2, -1] + rng.normal(size=80) * (1 + X[:, 1] ** 2)
DATA = {"x": X, "y": Y}


def least_squares(theta, row):
    return row["x"] * (row["y"] - row["x"] @ theta)


def logistic(theta, row):
    return row["x"] * (row["y"] - jax.nn.sigmoid(row["x"] @ theta))


@jax.jit
def fit_line(data, **sampling):
    return js.solve(least_squares, data, jnp.zeros(3), **sampling)


def test_the_pure_level_says_how_to_get_64_bits():
    with pytest.raises(RuntimeError, match="jax_enable_x64"):
        js.solve(least_squares, DATA, [0, 0, 0])


@pytest.mark.slow
def test_weighted_and_clustered_sandwich_by_hand(x64):
    weights, cluster = rng.uniform(0.5, 2, 80), rng.integers(0, 12, 80) * 1000 - 7
    bread = np.linalg.inv(X.T * weights @ X)
    beta = bread @ X.T @ (weights * Y)
    influence = (X.T * weights * (Y - X @ beta)).T @ bread
    sums = (cluster == np.unique(cluster)[:, None]) @ influence
    solution = fit_line(DATA, weights=weights, cluster=cluster)
    assert_allclose(solution.params, beta)
    assert_allclose(solution.influence, influence)
    assert_allclose(solution.cov, sums.T @ sums)
    assert_allclose(solution.se**2, np.diag(sums.T @ sums))


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.slow
def test_frequency_weights_equal_repeated_rows_and_padding_may_be_nan(x64, clustered):
    counts, cluster = np.arange(80) % 3, np.arange(80) // 5
    rows = np.repeat(np.arange(80), counts)
    padded = {"x": X, "y": np.where(counts == 0, np.nan, Y)}
    weighted = fit_line(padded, freq_weights=counts, cluster=cluster if clustered else None)
    repeated = fit_line({"x": X[rows], "y": Y[rows]}, cluster=cluster[rows] if clustered else None)
    assert_allclose(weighted.params, repeated.params)
    assert_allclose(weighted.cov, repeated.cov)


@pytest.mark.slow
def test_gradients_of_estimate_and_standard_error_match_finite_differences(x64):
    @jax.jit
    def summary(scale):
        data = {"x": X * jnp.array([1, 1, 0]) + jnp.tanh(scale * X) * jnp.array([0, 0, 1]), "y": Y > 1}
        solution = js.solve(logistic, data, [0, 0, 0])
        return jnp.array([solution.params[2], solution.se[2]])

    assert_allclose(jax.jit(jax.jacrev(summary))(0.7), (summary(0.7 + 1e-6) - summary(0.7 - 1e-6)) / 2e-6, rtol=1e-6)


@pytest.mark.slow
def test_failures_under_vmap_are_nan_and_leave_the_others_alone(x64):
    fit = jax.jit(jax.vmap(lambda x, y: js.solve(logistic, {"x": x, "y": y}, jnp.zeros(3))))
    twice, dummy = X[:, [0, 1, 1]], np.column_stack([X[:, :2], np.arange(80) >= 5])
    y = 1.0 * (Y > 1)
    outcomes = np.stack([y, X[:, 1] > 0, np.maximum(y, np.arange(80) < 5), y, y * np.nan])
    mixed = fit(np.stack([X, X, dummy, twice, X]), outcomes)
    assert [js.Status(int(s)).name for s in mixed.status] == [
        "CONVERGED",
        "RUNAWAY",
        "RUNAWAY",
        "SINGULAR",
        "NOT_FINITE",
    ]
    assert np.isnan(mixed.params[1:]).all()
    assert np.isnan(mixed.cov[1:]).all()
    assert (mixed.se[0] == fit(np.stack([X] * 5), np.stack([y] * 5)).se[0]).all()
    assert_allclose(X.T @ (y - special.expit(X @ np.asarray(mixed.params[0]))), 0, atol=1e-11)


@pytest.mark.slow
def test_coupled_rows_give_the_u_statistic_variance(x64):
    @js.coupled
    def gini(theta, y, w):
        return w @ (jnp.abs(y[:, None] - y) - theta) @ w

    distances = np.abs(Y[:, None] - Y)
    solution = jax.jit(lambda y: js.solve(gini, y, 0))(Y)
    assert_allclose(solution.params, distances.mean())
    assert_allclose(solution.influence[:, 0], 2 * (distances.mean(axis=1) - distances.mean()) / 80)


@pytest.mark.slow
def test_a_stack_keeps_the_order_written_and_moves_nuisance_blocks_aside(x64):
    equations = js.stack(
        mean=lambda theta, y: y - theta["mean"],
        absolute=js.coupled(lambda theta, y, w: w @ jnp.abs(y - theta["mean"]) / w.sum() - theta["absolute"]),
    )
    start = {"mean": 0, "absolute": 1}
    both, aside = jax.jit(lambda y: [js.solve(equations, y, start, nuisance=n) for n in ([], ["mean"])])(Y)
    centred = Y - Y.mean()
    by_hand = (np.abs(centred) - np.abs(centred).mean() - np.sign(centred).mean() * centred) / 80
    assert both.names == ("mean", "absolute")
    assert_allclose(both.influence, np.column_stack([centred / 80, by_hand]))
    assert_allclose(aside.se["absolute"], np.linalg.norm(by_hand))
    assert_allclose(aside.nuisance["mean"].se, Y.std() / 80**0.5)


@pytest.mark.slow
def test_sandwich_at_a_supplied_estimate_does_not_move_it(x64):
    at = np.array([1.0, 2, -1])
    solution = jax.jit(lambda: js.sandwich(least_squares, DATA, at))()
    influence = (X.T * (Y - X @ at)).T @ np.linalg.inv(X.T @ X)
    assert (solution.params == at).all()
    assert_allclose(solution.cov, influence.T @ influence)


def test_closed_form_ratio(x64):
    solution = jax.jit(lambda: js.closed_form(lambda d, w: {"ratio": w @ d[0] / (w @ d[1])}, (Y, X[:, 1] ** 2)))()
    ratio = Y.sum() / (X[:, 1] ** 2).sum()
    assert_allclose(solution.se["ratio"], np.linalg.norm(Y - ratio * X[:, 1] ** 2) / (X[:, 1] ** 2).sum())


@pytest.mark.slow
def test_roots_at_zero_and_at_extreme_scales(x64):
    def normal(theta, y):
        return jnp.array([y - theta[0], ((y - theta[0]) / theta[1]) ** 2 - 1])

    scales, centred = np.array([1e-9, 1, 1e9]), Y - Y.mean()
    fits = jax.jit(jax.vmap(lambda scale: js.solve(normal, scale * centred, [0, jnp.minimum(scale, 1)])))(scales)
    assert_allclose(fits.params / scales[:, None], [[0, Y.std()]] * 3, atol=1e-12)


@pytest.mark.slow
def test_memory_is_linear_in_n(x64):
    def scratch(n):
        shapes = {"x": jax.ShapeDtypeStruct((n, 3), float), "y": jax.ShapeDtypeStruct((n,), float)}
        return fit_line.lower(shapes).compile().memory_analysis().temp_size_in_bytes

    assert scratch(200_000) < 12 * scratch(20_000)


@pytest.mark.slow
def test_mismatched_shapes_are_explained(x64):
    with pytest.raises(ValueError, match=r"2 equation\(s\) for 3 parameter"):
        js.solve(lambda theta, row: least_squares(theta, row)[:2], DATA, jnp.zeros(3))
    with pytest.raises(ValueError, match="same first axis"):
        js.solve(least_squares, {"x": X, "y": Y[1:]}, jnp.zeros(3))
    with pytest.raises(ValueError, match="weights needs one value for each of 80 rows"):
        js.solve(least_squares, DATA, jnp.zeros(3), weights=np.ones(3))
