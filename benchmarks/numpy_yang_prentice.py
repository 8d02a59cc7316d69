"""The Yang-Prentice fit in NumPy, with the recursion differentiated by hand. It assumes no ties."""

import numpy as np
from scipy.special import ndtri

Array = np.ndarray


def _solve(matrix: Array, rhs: Array) -> Array:
    (a, b), (c, d) = matrix.tolist()
    return np.array([[d, -b], [-c, a]]) @ rhs / (a * d - b * c)


def fit(time: Array, event: Array, arm: Array) -> tuple[Array, Array]:
    """Estimates and standard errors; NaN if there is no finite root."""
    order = np.argsort(time)
    arm, died = arm[order], np.flatnonzero(event[order])
    K, K1, z = len(time) - died, arm[::-1].cumsum()[::-1][died], arm[died]
    K0, d1, d0 = K - K1, z / K, (1 - z) / K
    observed, exposed = K0 * d1, K1 * d0
    beta, P, Q, later = np.zeros(2), np.ones(len(z) + 1), np.zeros(len(z) + 1), np.zeros((2, len(z)))
    for count in range(60):
        e1, e2 = np.exp(-beta)
        a, b = d0 + e1 * d1, d0 + e2 * d1
        np.maximum(1 - b, 0).cumprod(out=P[1:])
        (P[:-1] * a).cumsum(out=Q[1:])
        total = P[:-1] + Q[:-1]
        s = P[:-1] / total
        h = 1 / (e2 + (e1 - e2) * s)
        g = np.array([e1 * s * h, e2 * (1 - s) * h])
        residual = observed - exposed * h
        score = g @ residual
        if count >= 4:
            signed = np.array([[1.0], [-1.0]]) * residual
            by_s = h * h * (e1 * e2 * signed + (e1 - e2) * g * exposed)
            later[:, :-1] = (by_s * (-s / total))[:, :0:-1].cumsum(axis=1)[:, ::-1]
            by_a = later * P[:-1]
            by_b = by_a * (Q[1:] / np.maximum(P[1:], 1e-300))
            direct = signed @ (g[0] * g[1])
            J = np.column_stack([-direct - e1 * (by_a @ d1), direct - e2 * (by_b @ d1)]) - (g * (exposed * h)) @ g.T
        if count < 4 or J[0, 0] + J[1, 1] > 0 or J[0, 0] * J[1, 1] < J[0, 1] * J[1, 0]:
            J = -(g * (K0 * K1 * h / (K * (K0 + K1 * h)))) @ g.T
        step = -_solve(J, score)
        size = np.abs(step).max()
        beta = beta + step / max(1, size)
        if (size < 1e-8 and count >= 4) or np.abs(beta).max() > 10:
            break
    if size >= 1e-8:
        return np.full(2, np.nan), np.full(2, np.nan)
    through_K = (g * residual + by_a * a + by_b * b) / K
    at_risk = np.zeros((2, 2, len(time)))
    at_risk[..., died] = g * d1 - through_K, -g * d0 * h - through_K
    at_risk = at_risk.cumsum(axis=2)
    terms = np.where(arm, at_risk[1], at_risk[0])
    terms[:, died] += g * residual + by_a * a + by_b * b
    return beta, np.sqrt((_solve(J, terms) ** 2).sum(axis=1))


def yp_cross_c30(rng: np.random.Generator, n: int) -> tuple[Array, Array, Array]:
    u = rng.random((3, n))
    arm = (u[0] < 0.5).astype(float)
    time, censoring = np.exp(-arm) * np.expm1(-np.exp(0.5 * arm) * np.log(u[1])), np.exp(0.89 + 0.5 * ndtri(u[2]))
    return np.minimum(time, censoring), time <= censoring, arm
