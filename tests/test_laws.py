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
    "exponential": (lambda: laws.Exponential(0.02), stats.expon(scale=50)),
    "weibull": (lambda: laws.Weibull(scale=2.0, shape=1.5), stats.weibull_min(1.5, scale=2)),
    "gamma": (lambda: laws.Gamma(shape=2.5, rate=2.0), stats.gamma(2.5, scale=0.5)),
    "skewed gamma": (lambda: laws.Gamma(shape=0.3, rate=1e3), stats.gamma(0.3, scale=1e-3)),
    "narrow gamma": (lambda: laws.Gamma(shape=900, rate=3), stats.gamma(900, scale=1 / 3)),
    "poisson": (lambda: laws.Poisson(3.0), stats.poisson(3)),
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
        size = 16 if name == "skewed gamma" else 8  # its values span 30 orders of magnitude
        nodes, weights = map(np.asarray, jax.jit(lambda: law.rule(size))())
    else:
        weights = np.exp(jax.jit(law.log_prob)(nodes := np.array(law.support, float)))
    standard = (nodes - peer.mean()) / peer.std()
    assert_allclose([weights.sum(), weights @ standard, weights @ standard**2], [1, 0, 1], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("lognormal", [0, -1]),
        ("weibull", [0, -1]),
        ("gamma", [0, -1]),
        ("exponential", [-1]),
        ("bernoulli", [2, 0.5]),
        ("binomial", [8, -1, 1.5]),
        ("rare poisson", [-1, 0.5]),
    ],
)
def test_an_impossible_value_has_no_chance(name, values):
    assert np.isneginf(jax.jit(PEERS[name][0]().log_prob)(np.array(values, float))).all()


def test_a_chance_is_given_in_exactly_one_way():
    for arguments in ({}, {"logits": 0.0, "probs": 0.5}):
        with pytest.raises(TypeError, match="exactly one of logits= and probs="):
            laws.Bernoulli(**arguments)
    with pytest.raises(ValueError, match="whole number of trials"):
        laws.Binomial(2.5, probs=0.5)


@pytest.mark.parametrize("name", [name for name in PEERS if name != "large binomial"])
def test_a_laws_tails_are_scipys(name):
    law, peer = PEERS[name][0](), PEERS[name][1]
    values = peer.ppf([1e-9, 0.001, 0.3, 0.7, 0.999, 1 - 1e-9]).astype(float)
    just_under = values if hasattr(peer, "logpdf") else values - 1
    ours = jax.jit(jax.vmap(lambda value: (law.log_at_most(value), law.log_at_least(value))))(values)
    assert_allclose(ours, [peer.logcdf(values), peer.logsf(just_under)], rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("name", [name for name, (_, peer) in PEERS.items() if hasattr(peer, "logpdf")])
def test_a_laws_quantiles_are_scipys(name):
    law, peer = PEERS[name][0](), PEERS[name][1]
    z = np.array([-8, -3, -0.5, 0.1, 1, 4, 8])
    expected = np.where(z < 0, peer.ppf(special.ndtr(z)), peer.isf(special.ndtr(-z)))
    assert_allclose(jax.jit(jax.vmap(law.at_normal_score))(z), expected, rtol=1e-7)


def test_a_gamma_tail_has_a_second_derivative_in_the_shape():
    shapes = 2.5 + 1e-3 * np.array([-1, 0, 1])
    expected = np.diff(stats.gamma(shapes).logsf(4), 2) / 1e-6
    curvature = jax.jit(jax.hessian(lambda shape: laws.Gamma(shape=shape, rate=1.0).log_at_least(4.0)))(2.5)
    assert_allclose(curvature, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "below", "above"),
    [("weibull", None, 2.0), ("gamma", 0.5, 2.0), ("normal", 2000.0, None), ("binomial", 5, None), ("poisson", 1, 4)],
)
def test_a_censored_law_has_the_tails_at_its_limits_and_the_mean_of_the_clipped_value(name, below, above):
    law, peer = laws.Censored(PEERS[name][0](), below, above), PEERS[name][1]
    is_count = hasattr(peer, "logpmf")
    inside = peer.ppf(0.6) - (name == "poisson")
    expected = {inside: peer.logpmf(inside) if is_count else peer.logpdf(inside)}
    if below is not None:
        expected |= dict.fromkeys([below, below - 1], peer.logcdf(below))
    if above is not None:
        expected |= dict.fromkeys([above, above + 1], peer.logsf(above - is_count))
    assert_allclose(jax.jit(jax.vmap(law.log_prob))(np.array(list(expected), float)), list(expected.values()))

    nodes, weights = map(np.asarray, jax.jit(lambda: law.rule(8))())
    clipped = np.clip(peer.ppf((np.arange(200_000) + 0.5) / 200_000), below, above)
    assert_allclose(weights.sum(), 1)
    assert_allclose(weights @ nodes, clipped.mean(), atol=1e-3 * clipped.std())


def test_a_value_that_was_rounded_to_32_bits_is_still_at_its_limit():
    law = laws.Censored(laws.Normal(0.0, 1.0), below=0.1)
    assert_allclose(law.log_prob(np.float64(np.float32(0.1))), stats.norm.logcdf(0.1))


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda law: laws.Censored(law), TypeError, "needs a limit"),
        (lambda law: laws.Censored(law, 2, 1), ValueError, "below must be less than above"),
        (lambda law: laws.Censored(law, above=np.inf), ValueError, "must be finite"),
        (lambda law: laws.Censored(law, above="end"), TypeError, "For a column, write row"),
        (lambda law: laws.Censored(laws.Censored(law, 0), above=1), TypeError, "censored already"),
        (lambda _: laws.Censored(stats.norm(), 0), TypeError, "takes a law from js.laws"),
        (lambda _: laws.Censored(laws.Binomial(99, probs=0.5), 3).log_prob(4.0), TypeError, "needs the methods"),
    ],
)
def test_a_faulty_censoring_is_refused(make, error, message):
    with pytest.raises(error, match=message):
        make(laws.Normal(0.0, 1.0))
