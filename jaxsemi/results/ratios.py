"""Ratios, whose inference is that of their logarithms."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import sparse

from jaxsemi.aliases import Options
from jaxsemi.errors import FitError, listing
from jaxsemi.results.fit import Fit, Side, mapped
from jaxsemi.results.hypothesis import HypothesisTest, contrasts, null_values


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class RatioFit(Fit):
    """The exponentials of another `Fit`, which is `log`. `se` is by the delta method; limits and tests are not."""

    log: Fit

    def conf_int(self, level: float = 0.95, *, side: Side = "both", simultaneous: bool = False) -> pd.DataFrame:
        with np.errstate(over="ignore"):
            return np.exp(self.log.conf_int(level, side=side, simultaneous=simultaneous))

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Ratios, standard errors, two-sided tests of 1, and intervals."""
        return self.log.to_frame(level).assign(estimate=self.params, se=self.se, **self.conf_int(level))

    def wald_test(self, terms: Any = None, value: Any = None) -> HypothesisTest:
        """Test on the log scale that ratios equal `value`, 1 by default. `{"a": 1, "b": -1}` stands for a/b."""
        matrix = contrasts(terms, self.params.index)
        null = null_values(1.0 if value is None else value, matrix, self.params.index)
        if (null <= 0).any():
            raise ValueError(f"A ratio is above 0, so it cannot be {value!r}. No effect, or no difference, is 1.")
        return self.log.wald_test(pd.DataFrame(matrix, columns=self.params.index), np.log(null))

    def exp(self) -> Fit:
        raise ValueError("These are ratios already.")


def ratios_of(fit: Fit) -> RatioFit:
    """A parameter with a scale of its own, such as N, is no logarithm, and is left out."""
    kept = np.flatnonzero(~fit.params.index.isin(list(fit.scales)))
    selection = sparse.eye_array(len(fit.params), format="csr")[kept]
    about: Options = {"notes": list(fit.notes), "terms": fit.terms}
    log = mapped(fit, fit.params.iloc[kept], selection, lambda x: x[kept], Fit, method=fit.method, **about)
    with np.errstate(over="ignore"):
        ratios = np.exp(log.params)
    if np.isinf(ratios).any():
        raise FitError(f"The ratio for {listing(ratios.index[np.isinf(ratios)])} overflows. Rescale that covariate.")
    method = f"{fit.method}: ratios"
    return mapped(
        log, ratios, sparse.diags_array(ratios.to_numpy()), jnp.exp, RatioFit, method=method, log=log, **about
    )
