import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsemi as js
from jaxsemi.engine.logistic import logistic_root
from jaxsemi.tracing.replay import replay

pytestmark = pytest.mark.usefixtures("x64")
SAMPLES, ROWS = 600, 24


def covariates(rng):
    """A wild scale, a heavy tail and a rare level, so that many samples are separated, or need a shorter step."""
    heavy = rng.standard_t(1.5, (SAMPLES, ROWS))
    rare = rng.random((SAMPLES, ROWS)) < 0.2
    index = rng.uniform(0, 3, (SAMPLES, 1)) * (heavy + rare)
    return np.stack([heavy * 10.0 ** rng.integers(-6, 6, (SAMPLES, 1)), rare], axis=2), index


def logistic(rng):
    x, index = covariates(rng)

    def fit(data):
        x, y = data
        root = logistic_root(jnp.column_stack([jnp.ones(ROWS), x]), y, jnp.ones(ROWS), jnp.zeros(3, bool))
        return root.x, root.status, root.steps

    return fit, (x, 1.0 * (index > rng.logistic(size=index.shape)))


def cox(rng):
    x, index = covariates(rng)

    def fit(data):
        result = js.Cox().estimate(data, jnp.ones(ROWS))
        return result.params, result.status, result.diagnostics["steps"]

    order = np.argsort(np.argsort(-index - rng.gumbel(size=index.shape)))
    return fit, js.SurvivalData(1.0 + order // 2, 1.0 * (rng.random(index.shape) < 0.7), x)


@pytest.mark.parametrize("model", [logistic, cox])
@pytest.mark.slow
def test_whatever_the_shortcut_accepts_is_the_root_of_the_full_search(model):
    fit, data = model(np.random.default_rng(0))
    (quick, _, _), is_final = jax.jit(jax.vmap(lambda one: replay(fit, one, quick=True, seed=None)))(data)
    full, status, steps = jax.jit(jax.vmap(fit))(data)
    assert not status[is_final].any()
    np.testing.assert_allclose(quick[is_final], full[is_final], rtol=1e-8)
    # The samples must reach every case: failures, and long searches that are accepted.
    assert (status != 0).sum() > 20
    assert (is_final & (steps > 8)).sum() > 5
    assert is_final.mean() > 0.25
