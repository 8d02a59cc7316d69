import jax
import numpy as np
import pytest

import jaxsemi as js
from jaxsemi.models.missing_cause.designs import DESIGNS

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("family", ["cox", "missing cause"])
@pytest.mark.slow
def test_a_row_of_weight_0_may_hold_nan(family):
    frame = js.sample("missing-cause/lu3-pi-good", 80)
    ipwdr = DESIGNS["lu3-pi-good"].estimators["ipwdr"]
    estimator, data = ipwdr.estimator, ipwdr.arrays({name: column.to_numpy() for name, column in frame.items()})
    if family == "cox":
        estimator, data = js.Cox(), js.SurvivalData(data.time, data.failed, data.x)
    without = jax.jit(lambda data: estimator(data))(jax.tree.map(lambda column: column[1:], data))

    x = np.array(data.x)
    x[0] = np.nan
    padded = jax.jit(lambda data: estimator(data, weights=np.arange(80) > 0))(data._replace(x=x))
    assert padded.converged
    np.testing.assert_allclose(padded.estimate, without.estimate, rtol=1e-9)
    np.testing.assert_allclose(padded.standard_error, without.standard_error, rtol=1e-9)
