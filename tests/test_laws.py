import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from jaxsemi import laws

pytestmark = pytest.mark.usefixtures("x64")

PEERS = {
    "normal": (lambda: laws.Normal(2000.0, 1e-3), stats.norm(2000, 1e-3)),
    "lognormal": (lambda: laws.LogNormal(-9.0, 0.3), stats.lognorm(0.3, scale=np.exp(-9))),
    "laplace": (lambda: laws.Laplace(-1.0, 40.0), stats.laplace(-1, 40)),
    "bernoulli": (lambda: laws.Bernoulli(logits=-1.2), stats.bernoulli(special.expit(-1.2))),
    "binomial": (lambda: laws.Binomial(7, probs=0.9), stats.binom(7, 0.9)),
    "large binomial": (lambda: laws.Binomial(400, logits=4.0), stats.binom(400, special.expit(4))),
    "rare poisson": (lambda: laws.Poisson(0.01), stats.poisson(0.01)),
    "large poisson": (lambda: laws.Poisson(5000.0), stats.poisson(5000)),
}


@pytest.mark.parametrize("name", PEERS)
def test_a_law_has_scipys_density_and_moments(name):
    law, peer = PEERS[name][0](), PEERS[name][1]
    values = peer.ppf([0.001, 0.3, 0.999]).astype(float)
    expected = (peer.logpdf if hasattr(peer, "logpdf") else peer.logpmf)(values)
    assert_allclose(jax.jit(law.log_prob)(values), expected, rtol=1e-8)
    if law.support is None:
        nodes, weights = map(np.asarray, jax.jit(lambda: law.rule(8))())
    else:
        weights = np.exp(jax.jit(law.log_prob)(nodes := np.array(law.support, float)))
    standard = (nodes - peer.mean()) / peer.std()
    assert_allclose([weights.sum(), weights @ standard, weights @ standard**2], [1, 0, 1], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "values"),
    [("lognormal", [0, -1]), ("bernoulli", [2, 0.5]), ("binomial", [8, -1, 1.5]), ("rare poisson", [-1, 0.5])],
)
def test_an_impossible_value_has_no_chance(name, values):
    assert np.isneginf(jax.jit(PEERS[name][0]().log_prob)(np.array(values, float))).all()


def test_a_chance_is_given_in_exactly_one_way():
    for arguments in ({}, {"logits": 0.0, "probs": 0.5}):
        with pytest.raises(TypeError, match="exactly one of logits= and probs="):
            laws.Bernoulli(**arguments)
    with pytest.raises(ValueError, match="whole number of trials"):
        laws.Binomial(2.5, probs=0.5)
