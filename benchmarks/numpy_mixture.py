"""The Kaplan-Meier regression at one time in NumPy, with its influence by hand. It assumes no ties."""

import numpy as np

Array = np.ndarray
Q1, SHARES, AT = np.array([1, 0.6, 0.2, 0.16]), np.cumsum([0.32, 0.10, 0.555]), 2.5
U = np.column_stack([Q1, 1 - Q1])


def fit(time: Array, event: Array, group: Array) -> tuple[Array, Array]:
    """Estimates and standard errors."""
    order = np.argsort(time)
    member, died = group[order] == np.arange(len(U))[:, None], (event & (time <= AT))[order]
    at_risk = member[:, ::-1].cumsum(axis=1)[:, ::-1]
    sizes, deaths, survivors = at_risk[:, 0], member & died, np.maximum(at_risk - 1, 1)
    hazard = deaths / np.maximum(at_risk, 1)
    S = (1 - hazard).prod(axis=1)
    projection = np.linalg.solve((U.T * sizes) @ U, U.T)
    F = projection @ (sizes * (1 - S))
    by_row = (1 - S - U @ F)[:, None] + (sizes * S)[:, None] * (
        deaths / survivors - (hazard / survivors).cumsum(axis=1)
    )
    return F, np.sqrt(projection**2 @ (member * by_row**2).sum(axis=1))


def ph20(rng: np.random.Generator, n: int) -> tuple[Array, Array, Array]:
    u = rng.random((4, n))
    group = np.searchsorted(SHARES, u[0])
    level = np.where(u[1] < Q1[group], u[2], u[2] ** (1 / 0.98))
    time, censoring = -4 * np.log1p(level * np.expm1(-2.5)), 15.4 * u[3]
    return np.minimum(time, censoring), time <= censoring, group
