"""Helpers for holding a fit to a slow reference that knows only how to find a point estimate."""

import numpy as np
from scipy import optimize


def root(equations, start):
    found = optimize.root(equations, start, method="lm", tol=1e-14)
    assert np.abs(found.fun).max() < 1e-7
    return found.x


def slopes(function, at, step=1e-5):
    """Central differences, a row for each element of `at`."""
    return np.array([(function(at + h) - function(at - h)) / (2 * step) for h in step * np.eye(len(at))])


def clustered_cov(estimate, weights, clusters):
    """The sandwich, from how `estimate(weights)` moves as each cluster's weights grow."""
    codes = np.unique(clusters, return_inverse=True)[1]
    terms = slopes(lambda factors: estimate(weights * factors[codes]), np.ones(codes.max() + 1), 1e-4)
    return terms.T @ terms


def awkward_sampling(rng, n, clusters=15):
    """Unequal weights, some below 1, and clusters of very unequal size, the first of them a single row."""
    codes = 1 + rng.choice(clusters - 1, n, p=rng.dirichlet(np.ones(clusters - 1)))
    return {"weight": rng.choice([0.3, 1, 2.5], n), "site": np.where(np.arange(n) == 0, 0, codes)}
