"""Laws of observed columns for `latent`: each has a log density, and a way to integrate over its values."""

# To add a law, subclass `base.Law`, and list it in `__all__`, tests/test_laws.py and docs/guide/latent-laws.md.
# Nothing else needs to know of it. A continuous law can also be given as the working law of the latent variable; that,
# and the default working law, are in models/latent/working.py.

from jaxsemi.laws.base import Law
from jaxsemi.laws.censored import Censored
from jaxsemi.laws.counts import Bernoulli, Binomial, Poisson
from jaxsemi.laws.positive import Exponential, Gamma, LogNormal, Weibull
from jaxsemi.laws.symmetric import Laplace, Normal

__all__ = [
    "Bernoulli",
    "Binomial",
    "Censored",
    "Exponential",
    "Gamma",
    "Laplace",
    "Law",
    "LogNormal",
    "Normal",
    "Poisson",
    "Weibull",
]
