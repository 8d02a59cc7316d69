import jax
import numpy as np
import pytest

import jaxsemi as js


def narrowed(y):
    """What a callback returns on a thread that is in 32 bits."""
    return jax.pure_callback(lambda y: np.asarray(y, np.float32), y, y, vmap_method="expand_dims")


def fit():
    js.m_estimate(lambda mean, row: narrowed(row["y"]) - mean, {"y": np.array([2.0, 3, 7])}, np.zeros(1))


def study():
    design = js.Design(lambda key, n: {"y": jax.random.normal(key, (n,))}, {"m": 0})
    estimators = {"mean": lambda data: js.solve(lambda theta, y: y - theta["m"], narrowed(data["y"]), {"m": 0.0})}
    js.simulate(design, estimators, n=10, replicates=2)


@pytest.mark.parametrize("work", [fit, study])
@pytest.mark.slow
def test_a_callback_in_32_bits_gets_advice(work):
    with pytest.raises(Exception, match="unless the whole process is in 64"):
        work()
