"""The doubly robust missing-cause fit in NumPy, with every derivative worked by hand. It assumes no ties."""

import numpy as np
from scipy.linalg.lapack import dposv

Array = np.ndarray


def _solve(matrix: Array, rhs: Array) -> Array:
    return dposv(matrix, rhs)[1]


def _logistic(terms: Array, outcome: Array) -> tuple[Array, Array]:
    """Coefficients and information, from terms with a row per coefficient."""
    gamma = np.zeros(len(terms))
    for _ in range(25):
        p = 1 / (1 + np.exp(-(gamma @ terms)))
        information = (terms * (p * (1 - p))) @ terms.T
        score = terms @ (outcome - p)
        step = _solve(information, score)
        gamma += step
        if step @ score < 1e-13:
            break
    return gamma, information


def ipwdr(time: Array, cause: Array, x: Array, auxiliary: Array) -> tuple[Array, Array]:
    """Estimates and standard errors for cause 2. `x` and `auxiliary` have a row per variable."""
    order = np.argsort(-time)  # risk sets are then plain cumulative sums
    x, cause = x.take(order, axis=1), cause[order]
    x -= x.mean(axis=1, keepdims=True)
    failed = np.flatnonzero(cause != 0)
    rows, x_failed = order[failed], x.take(failed, axis=1)
    w = np.vstack([np.ones(len(rows)), time[rows], x_failed, auxiliary.take(rows, axis=1)])
    known, interest = ~np.isnan(cause[failed]), (cause[failed] == 2).astype(float)

    psi, pi_information = _logistic(w, known.astype(float))
    gamma, rho_information = _logistic(w.compress(known, axis=1), interest[known])
    pi, rho = 1 / (1 + np.exp(-np.array([psi, gamma]) @ w))
    ratio = known / pi
    phi = rho + ratio * (interest - rho)

    beta, jumps = np.zeros(len(x)), np.zeros(len(time))
    for _ in range(25):
        risk = np.exp(beta @ x)
        s0 = risk.cumsum()[failed]
        mean = (x * risk).cumsum(axis=1).take(failed, axis=1) / s0
        jumps[failed] = phi / s0
        expected = risk * jumps[::-1].cumsum()[::-1]
        information = (x * expected) @ x.T - (mean * phi) @ mean.T
        residual = x_failed - mean
        score = residual @ phi
        step = _solve(information, score)
        beta += step
        if step @ score < 1e-13:
            break

    drift = np.zeros_like(x)
    drift[:, failed] = mean * (phi / s0)
    terms = risk * drift[:, ::-1].cumsum(axis=1)[:, ::-1] - x * expected
    through_pi = _solve(pi_information, w @ (residual * (ratio * (interest - rho) * (pi - 1))).T).T
    through_rho = _solve(rho_information, w @ (residual * ((1 - ratio) * rho * (1 - rho))).T).T
    terms[:, failed] += residual * phi + through_pi @ w * (known - pi) + through_rho @ w * (known * (interest - rho))
    influence = _solve(information, terms)
    return beta, np.sqrt((influence**2).sum(axis=1))


def lu3_pi_good(rng: np.random.Generator, n: int) -> tuple[Array, Array, Array, Array]:
    """One data set, as the arguments of `ipwdr`."""
    u, e = rng.random((2, n)), rng.standard_exponential((4, n))
    x = (u[0] < 0.5).astype(float)
    t2, t1 = e[0] * np.exp(-0.4 * x), np.exp((np.log(1.4 * e[1]) - 0.2 * x) / 1.4)
    time = np.minimum(np.minimum(t2, t1), e[2] / 0.3)
    cause = 2.0 * (time == t2) + (time == t1)
    a = e[3] / (1 + cause)
    cause[(cause > 0) & (u[1] * (1 + np.exp(2 * x - 1 - time - a)) > 1)] = np.nan
    return time, cause, x[None], a[None]
