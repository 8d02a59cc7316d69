"""An equation means the same on a frame and at the pure level."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsemi as js

rng = np.random.default_rng(0)
A, B, K = rng.integers(2, size=40), rng.integers(2, size=40), rng.integers(1, 4, size=40)
DATA = {
    "a": A,
    "yes": A == 1,
    "too": B == 1,
    "tiny": A.astype(np.uint8),
    "k": K,
    "age": (40 * K).astype(np.int8),
    "huge": K * 10**9,
    "single": (1e4 + K / 7).astype(np.float32),
    "real": K * 1.0,
    "id": 2**60 + K,
}
SINGLE = DATA["single"].astype(float)


def one(row):
    """Keeps the column whole, since it indexes."""
    return jnp.ones(4)[row["k"]]


TERMS = {
    "not": (lambda r: ~r["a"], 1 - A),
    "not unsigned": (lambda r: ~r["tiny"], 1 - A),
    "not of a cast": (lambda r: ~(r["real"] - 1).astype(int), K == 1),
    "not and sum": (lambda r: ~r["yes"] + r["too"] + r["too"], 1 - A + 2 * B),
    "booleans add": (lambda r: r["yes"] + r["too"], A + B),
    "booleans subtract": (lambda r: r["yes"] - r["too"], A - B),
    "unsigned": (lambda r: r["tiny"] - 1, A - 1),
    "small": (lambda r: r["age"] * r["age"], (40 * K) ** 2),
    "large": (lambda r: r["huge"] ** 3, (K * 1e9) ** 3),
    "large index": (lambda r: jnp.ones(4)[r["k"]] * (r["k"] * 10**9) ** 3, (K * 1e9) ** 3),
    "division": (lambda r: r["age"] / r["k"] / 7 + r["k"] // 2, 40 / 7 + K // 2),
    "negative power": (lambda r: r["k"] ** -1 + 2 ** -r["k"], 1 / K + 0.5**K),
    "negative power of an index": (lambda r: one(r) * 2 ** -r["k"] + 10 ** -r["k"], 0.5**K + 0.1**K),
    "large power of an index": (lambda r: one(r) * 2 ** (32 * r["k"]) + r["k"] ** r["k"], 2.0 ** (32 * K) + K**K),
    "power in a branch": (lambda r: one(r) * lax.cond(r["yes"], lambda: 1.0 * 2 ** -r["k"], lambda: 0.0), A * 0.5**K),
    "power in a loop": (lambda r: one(r) * lax.fori_loop(0, 2, lambda i, s: s + 2 ** (i - r["k"]), 0.0), 3 * 0.5**K),
    "power of a cast": (lambda r: 2 ** -r["real"].astype(int), 0.5**K),
    "power compared": (lambda r: one(r) * (2 ** (32 * r["k"]) > 5) + ((r["k"] * 10**7) ** 3 > 10**18) * r["k"], 1 + K),
    "power divided": (lambda r: one(r) * (2 ** (32 * r["k"]) // 2**31), 2.0 ** (32 * K - 31)),
    "exact power": (lambda r: one(r) * (3 ** (13 * r["k"]) % 7), 3 ** (13 * K) % 7),
    "count and boolean": (lambda r: r["k"] & r["yes"], A),
    "count or boolean": (lambda r: r["too"] | r["k"] - 1, (B == 1) | (K > 1)),
    "count and comparison": (lambda r: r["k"] & (r["real"] > 1), K > 1),
    "count and negation": (lambda r: r["k"] & ~r["yes"], 1 - A),
    "count and two booleans": (lambda r: (r["k"] & r["yes"] & r["too"]) + r["yes"] + r["too"], A * B + A + B),
    "mask": (lambda r: (r["k"] & 2) + (r["k"] | 4) + (r["k"] & r["a"]), (K & 2) + (K | 4) + (K & A)),
    "mask cleared": (lambda r: r["k"] & ~jnp.asarray(1), K & ~1),
    "mask and boolean": (lambda r: r["k"] & 2 & r["yes"], (K > 1) * A),
    "packed bits": (lambda r: (r["k"] << 2) | 2 * r["too"] | r["yes"], 4 * K + 2 * B + A),
    "single": (lambda r: r["single"] ** 2 - 1e8, SINGLE**2 - 1e8),
    "filled": (lambda r: jnp.full_like(r["k"], 0.5) * r["k"], K / 2),
    "long id": (lambda r: r["id"] == 2**60 + 1, K == 1),
}


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.slow
def test_whole_and_short_columns_have_one_meaning(x64, name):
    term, values = TERMS[name]

    def psi(theta, row):
        return term(row) - theta

    pure = jax.jit(lambda data: js.MEstimator(psi, 0, fallback=False)(data).params)(DATA)
    assert [pure, js.m_estimate(psi, DATA, 0).params.item()] == pytest.approx([values.mean()] * 2, rel=1e-10)


def test_a_count_and_a_boolean_that_must_be_a_number_get_a_warning():
    with pytest.warns(js.FitWarning, match="between a count and a boolean"):
        js.m_estimate(lambda theta, r: (r["k"] & r["yes"]) + jnp.ones(2)[r["yes"]] - theta, DATA, 0)


def untreated(data, weights):
    return weights @ (~data["a"] * data["age"] ** 2) / weights.sum()


class Untreated(js.Estimator):
    def estimate(self, data, weights):
        return js.Estimate(untreated(data, weights))


def untreated_row(theta, row):
    return ~row["a"] * row["age"] ** 2 - theta


ROUTES = {
    "coupled": lambda data: js.solve(js.coupled(lambda t, data, w: untreated(data, w) - t), data, 0),
    "stack": lambda data: js.solve(js.stack(m=lambda t, row: untreated_row(t["m"], row)), data, {"m": 0}),
    "sandwich": lambda data: js.sandwich(untreated_row, data, np.mean((1 - A) * (40 * K) ** 2)),
    "gmm": js.GMM(untreated_row, 0),
    "closed form": lambda data: js.closed_form(untreated, data),
    "estimator": Untreated(),
}


@pytest.mark.parametrize("route", ROUTES)
def test_every_pure_route_has_that_meaning(x64, route):
    values = (1 - A) * (40 * K) ** 2
    solution = jax.jit(lambda data: ROUTES[route](data))(DATA)
    assert [*solution.estimate, *solution.standard_error] == pytest.approx([values.mean(), values.std() / 40**0.5])


@pytest.mark.parametrize("column", ["k", "real"])
def test_an_index_past_the_end_fails_at_the_pure_level(x64, column):
    def psi(theta, row):
        return jnp.arange(3.0)[row[column].astype(int)] - theta

    status = jax.jit(lambda weights: js.MEstimator(psi, 0, fallback=False)(DATA, weights=weights).status)
    assert status(np.ones(40)) == js.Status.NOT_FINITE
    assert status(1.0 * (K < 3)) == js.Status.CONVERGED


@pytest.mark.slow
def test_a_study_has_that_meaning():
    def generate(key, n):
        return {"a": 1 * (jax.random.uniform(key, (n,)) < 0.25)}

    estimators = {"share": lambda data: js.solve(lambda t, row: ~row["a"] - t["p"], data, {"p": 0})}
    study = js.simulate(js.Design(generate, {"p": 0.75}), estimators, n=100, replicates=20)
    assert abs(study.summary()["bias"].item()) < 0.04
