"""Every estimator built on the risk sums, against O(n²) log-sum-exp references on awkward data."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxsemi as js
import jaxsemi_kernels as kernels

STEP = 1e-30  # of the complex-step derivative, which has no rounding error of its own
SAMPLING = {"entry": "entry", "strata": "site", "weights": "weight", "cluster": "family"}
TROUBLES = ["none", "late entrant", "drift", "huge value", "tiny value", "wild weights"]


def awkward(seed, trouble, late=True, n=80):
    """Ties, a stratum of one, unequal clusters and weights, and covariates in arbitrary units."""
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n), "family": rng.integers(0, 30, n)})
    df["entry"] = rng.integers(0, 4, n) * late
    df["time"] = df.entry + np.ceil(4 * rng.exponential(np.exp(-0.7 * df.x))) / 4
    df["full"] = rng.choice(3, n, p=[0.15, 0.45, 0.4])
    df["cause"] = df.full.where((df.full == 0) | (rng.random(n) < 0.7))
    df["site"], df["weight"] = np.append(rng.integers(0, 2, n - 1), 2), rng.uniform(0.5, 2, n)
    first = {"site": 0, "full": 1, "cause": 1}
    if trouble == "late entrant":
        df.loc[0, [*first, "entry", "time", "x"]] = [*first.values(), 2 * late, 2 * late + 0.1, 60]
    elif trouble in ("huge value", "tiny value"):
        outlier = {"huge value": [0, 0.1, 10.0 ** rng.integers(3, 9)], "tiny value": [0, df.time.max() + 1, -1e7]}
        df.loc[0, [*first, "entry", "time", "x"]] = [*first.values(), *outlier[trouble]]
    elif trouble == "drift" and late:
        df["time"], df["x"] = np.minimum(df.time, df.entry + 1), df.x + 400 * df.entry
    elif trouble == "wild weights":
        df["weight"] *= np.where(df.index % 9, 1, 1e-9)
    df["z"] = (df.z + rng.choice([0, 1e4])) * 10.0 ** rng.integers(-6, 7)
    return df.assign(event=df.full > 0).sample(frac=1, random_state=seed)


class Definition:
    """Sums over a matrix of who is at risk when. Everything takes complex arguments, for its derivative."""

    def __init__(self, df):
        self.df, self.w = df, df.weight.to_numpy()
        self.x = (df[["x", "z"]] - df[["x", "z"]].median()).to_numpy()
        time, entry, site = (df[name].to_numpy() for name in ["time", "entry", "site"])
        self.at_risk = (site == site[:, None]) & (entry < time[:, None]) & (time[:, None] <= time)
        self.tied = self.at_risk & (time == time[:, None])

    def sums(self, beta, weights):
        """log S0 and x − S1/S0 at each row's time. `weights` may differ from one risk set to the next."""
        index = np.where(self.at_risk & (np.real(weights) > 0), self.x @ beta, -1e300)
        highest = index.real.max(axis=1)
        risks = np.where(self.at_risk, weights, 0) * np.exp(index - highest[:, None]) + 1e-300 * np.eye(len(index))
        gaps = np.einsum("ij,ijp->ip", risks, self.x[:, None] - self.x)
        return highest + np.log(risks.sum(axis=1)), gaps / risks.sum(axis=1)[:, None]

    def score(self, beta, events, weights):
        return events @ self.sums(beta, weights)[1]

    def assert_solves(self, fit, equations, theta):
        """The fit is within 1e-6 standard errors of the root, and has the root's cluster sandwich."""
        jacobian = np.array([equations(theta + 1j * h, self.w).imag for h in STEP * np.eye(len(theta))]).T / STEP
        families = [self.w * (self.df.family == family).to_numpy() for family in self.df.family.unique()]
        by_family = np.array([equations(theta, self.w + 1j * STEP * each).imag for each in families]).T / STEP
        se = np.linalg.norm(np.linalg.solve(jacobian, by_family), axis=1)[:2]
        assert_allclose(np.linalg.solve(jacobian, equations(theta, self.w).real)[:2] / se, 0, atol=1e-6)
        assert_allclose(fit.se, se, rtol=1e-6)


@pytest.mark.parametrize("trouble", TROUBLES)
@pytest.mark.parametrize(("ties", "late"), [("efron", True), ("breslow", True), ("efron", False)])
def test_cox(ties, late, trouble):
    for seed in range(3):
        df = awkward(seed, trouble, late)
        sampling = SAMPLING | ({} if late else {"entry": None})
        fit, slow = js.cox(df, "x + z", time="time", event="event", ties=ties, **sampling), Definition(df)
        failed = df.event.to_numpy()
        together = slow.tied & failed & failed[:, None] if ties == "efron" else np.diag(failed)
        count = np.maximum(together.sum(axis=1), 1)
        removed = together * (np.tril(together, -1).sum(axis=1) / count)[:, None]

        def score(beta, w, slow=slow, failed=failed, together=together, count=count, removed=removed):
            shared = together @ w / count
            return (w * failed - shared) @ slow.x + slow.score(beta, shared, w * (1 - removed))

        slow.assert_solves(fit, score, fit.params.to_numpy())


def missing_cause(df, method):
    models = {"missing_model": "1", "cause_model": "I(z > z.median())"} if method not in ("epl", "gr") else {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Follow-up ends", js.FitWarning)
        return js.missing_cause(
            df, "x + z", time="time", cause="cause", of_interest=1, method=method, **models, **SAMPLING
        )


def event_and_risk_weights(df, method, w):
    """With saturated logistic models, π and ρ are weighted shares."""
    failed, known, D = (each.to_numpy() for each in (df.full > 0, df.cause.notna(), df.cause == 1))
    high = (df.z > df.z[failed].median()).to_numpy()
    pi = np.where(failed, w @ (failed & known) / (w @ failed), 1)
    rho = np.where(high, *(w @ (D & side) / (w @ (failed & known & side)) for side in (high, ~high)))
    doubly_robust = failed * (rho + known * (D - rho) / pi)
    return {"cc": (D, known), "ipwcc": (D / pi, known / pi), "ipwdr": (doubly_robust, 1), "mi": (D + ~known * rho, 1)}[
        method
    ]


@pytest.mark.parametrize("trouble", TROUBLES)
@pytest.mark.parametrize("method", ["ipwdr", "ipwcc"])
@pytest.mark.slow
def test_weighted_partial_likelihoods(method, trouble):
    for seed in range(2):
        df = awkward(seed, trouble)
        fit, slow = missing_cause(df, method), Definition(df)

        def score(beta, w, slow=slow):
            e, v = event_and_risk_weights(slow.df, method, w)
            return slow.score(beta, w * e, w * v)

        slow.assert_solves(fit, score, fit.params.to_numpy())


@pytest.mark.parametrize("trouble", ["none", "late entrant", "wild weights"])
@pytest.mark.slow
def test_the_efficient_partial_likelihood(trouble):
    df = awkward(0, trouble)
    fit, slow = missing_cause(df, "epl"), Definition(df)
    interest, other, unknown = (each.to_numpy() for each in (df.cause == 1, df.cause == 2, df.cause.isna()))
    ones = np.ones((len(df), 1))

    def score(theta, w):
        beta, gamma, xi = theta[:2], theta[2:4], theta[4]
        (log2, gap2), (log1, gap1) = slow.sums(beta, w), slow.sums(gamma, w)
        own = interest + unknown / (1 + np.exp(xi + slow.x @ (gamma - beta)))
        pooled, failures = 1 / (1 + np.exp(xi + log1 - log2)), w * (interest | other | unknown)
        by_beta = own[:, None] * slow.x - pooled[:, None] * (slow.x - gap2)
        by_gamma = (1 - own)[:, None] * slow.x - (1 - pooled)[:, None] * (slow.x - gap1)
        return failures @ np.hstack([by_beta, by_gamma, (pooled - own)[:, None] * ones])

    beta, gamma = fit.params.to_numpy(), fit.nuisance["competing"].params.to_numpy()
    xi = fit.nuisance["baseline_ratio"].params.item() + (gamma - beta) @ df[["x", "z"]].median()
    slow.assert_solves(fit, score, np.array([*beta, *gamma, xi]))


@pytest.mark.parametrize("trouble", ["none", "late entrant", "huge value"])
@pytest.mark.slow
def test_incidence(trouble):
    df = awkward(1, trouble)
    slow, profile = Definition(df), df[["x", "z"]].median() + np.array([1, 0])
    fits = [missing_cause(each, "ipwdr") for each in (df, df.assign(cause=df.cause.replace({1: 2, 2: 1})))]
    phi = event_and_risk_weights(df, "ipwdr", slow.w)[0]
    own, other = (
        slow.w * e * np.exp(fit.params["x"] - slow.sums(fit.params.to_numpy(), slow.w)[0]) * (df.site == 0)
        for fit, e in zip(fits, (phi, df.event - phi), strict=True)
    )
    left, expected = 1, 0
    for time in np.unique(df.time[df.time <= 3]):
        jumps = np.array([own[df.time == time].sum(), other[df.time == time].sum()])
        jumps /= max(1, jumps.sum())
        left, expected = left * (1 - jumps.sum()), expected + left * jumps[0]
    assert_allclose(fits[0].cumulative_incidence(profile, [3], stratum=0).params, expected, rtol=1e-6)


@pytest.mark.parametrize("rows", [1, 33, 64, 4100])
@pytest.mark.parametrize("late", [False, True])
def test_sums_keep_their_digits_across_any_range(x64, rows, late):
    rng = np.random.default_rng(rows)
    time = 1.0 + rng.integers(0, rows, rows)
    entry, index = (time - np.ceil(rows ** rng.random(rows))) * late, rng.normal(0, 2000, rows)

    @jax.jit
    def sums(time, entry, index):
        risk = kernels.risk_sets(time, entry=entry if late else None)
        relative = risk.relative(index[risk.order], time > 0)
        plain = risk.at_risk(jax.numpy.exp(index[risk.order] / 30))
        return risk.order, relative.shift + jax.numpy.log(relative.at_risk(0 * time + 1)), jax.numpy.log(plain)

    order, scaled, plain = sums(time, entry, index)
    at_risk = (entry < time[order, None]) & (time[order, None] <= time)
    assert_allclose(scaled, special.logsumexp(np.where(at_risk, index, -np.inf), axis=1), rtol=1e-13)
    assert_allclose(plain, special.logsumexp(np.where(at_risk, index / 30, -np.inf), axis=1), rtol=1e-12)
