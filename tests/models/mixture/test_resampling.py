"""The methods that draw one member of each family."""

import numpy as np
import pytest

from tests.models.mixture.cohort import (
    N,
    close,
    fit,
)


@pytest.mark.parametrize("method", ["rblce", "rbqif"])
@pytest.mark.slow
def test_resampling_one_member_families_is_the_default_with_a_bootstrap(method):
    result, default = fit(method=method, cluster=np.arange(N)), fit()
    close(result.params, default.params, 1e-8)
    close(result.se / default.se, 1, 0.15)  # 400 draws give an SE to about 3.5%


def test_resampling_needs_families_and_enough_bootstraps():
    with pytest.raises(ValueError, match="at least 4800, not 500"):
        fit(method="rblce", cluster="family", resamples=120, bootstraps=500)
    with pytest.raises(ValueError, match="Pass cluster"):
        fit(method="rbqif")
