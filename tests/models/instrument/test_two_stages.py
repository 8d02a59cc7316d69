"""A second reading as the instrument, against two regressions by statsmodels."""

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxsemi as js


def test_the_first_stage_is_least_squares_and_a_modest_effect_is_near_the_plug_in():
    rng = np.random.default_rng(0)
    age = rng.uniform(3, 7, 1000)
    x = rng.normal(4.1 + 0.05 * age, 0.2)
    earlier, later = x + rng.normal(0, 0.1, (2, 1000))
    ill = rng.binomial(1, expit(-13 + 2 * x + 0.5 * age))
    men = pd.DataFrame({"age": age, "earlier": earlier, "later": later, "ill": ill})

    fit = js.instrumental(men, "later + age", y="ill", w="later", first_stage="earlier + age")
    first = smf.ols("later ~ earlier + age", men).fit(cov_type="HC0")
    assert_allclose(fit.nuisance["first_stage"].params, first.params, rtol=1e-6)
    assert_allclose(fit.nuisance["first_stage"].se, first.bse, rtol=1e-6)
    plug_in = smf.logit("ill ~ later + age", men.assign(later=first.fittedvalues)).fit(disp=0)
    assert (np.abs(fit.params - plug_in.params.to_numpy()) < 0.5 * fit.se).all()
