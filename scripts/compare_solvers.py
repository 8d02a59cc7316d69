"""Count the true roots that jaxsemi and scipy.optimize.root find from poor starts.

Usage: python scripts/compare_solvers.py [GROUP ...]

It exits with 1 if, in any group, jaxsemi trails the better of lm and hybr or reports a root that is none.
"""

import functools
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from hard_likelihoods import LIKELIHOODS, ROWS, Likelihood
from hard_systems import SYSTEMS, starts
from scipy import optimize

from jaxsemi.engine.m_estimator import root_of
from jaxsemi.running.compilation import compiled
from jaxsemi_kernels import Root, find_root

SAMPLES = 20
SYSTEMS_GROUP = "MGH"
COLUMNS = ("starts", "jaxsemi", "lm", "hybr", "false")


def is_finite_root(equations: Callable[..., Any], jacobian: Callable[..., Any], x: np.ndarray) -> bool:
    """A small score is not enough, since it also fades towards infinity. Newton's steps must stay put as well."""
    moved = x
    for _ in range(3):
        slopes = np.asarray(jacobian(moved))
        if not (np.isfinite(slopes).all() and np.linalg.cond(slopes * np.maximum(np.abs(x), 1)) < 1e13):
            return False
        moved = moved - np.linalg.solve(slopes, equations(moved))
    return np.allclose(moved, x, rtol=1e-4, atol=1e-4)


def outcome(ours: Root, equations: Callable[..., Any], start: np.ndarray, is_root: Callable[..., bool]) -> Counter:
    claimed, true = bool(ours.status == 0), is_root(np.asarray(ours.x))
    peers = {method: int(is_root(optimize.root(equations, start, method=method).x)) for method in ("lm", "hybr")}
    return Counter(starts=1, jaxsemi=int(claimed and true), false=int(claimed and not true), **peers)


def fit_samples(likelihood: Likelihood) -> Iterator[Counter]:
    psi, zeros = jax.grad(likelihood.log_density), np.zeros(len(likelihood.truth))

    def mean_score(theta: Any, data: dict) -> Any:
        return jax.vmap(psi, (None, 0))(theta, data).mean(axis=0)

    solve = compiled(lambda data: root_of(psi, data, zeros, jnp.ones(ROWS), fallback=True), "small fit")
    score, slopes = jax.jit(mean_score), jax.jit(jax.jacfwd(mean_score))
    for data in map(likelihood.sample, range(SAMPLES)):
        equations, jacobian = functools.partial(score, data=data), functools.partial(slopes, data=data)
        yield outcome(solve(data), equations, zeros, functools.partial(is_finite_root, equations, jacobian))


def solve_system(system: Callable[..., Any], standard: Any) -> Iterator[Counter]:
    solve, equations = compiled(functools.partial(find_root, system, fallback=True), "small fit"), jax.jit(system)
    for start in starts(standard):
        # None of these fades, and one has a singular root, so the residual alone decides.
        yield outcome(solve(start), equations, start, lambda x: bool(np.abs(equations(x)).max() < 1e-6))


def count(group: str) -> Counter:
    if group == SYSTEMS_GROUP:
        return sum((each for system in SYSTEMS for each in solve_system(*system)), Counter())
    return sum(fit_samples(LIKELIHOODS[group]), Counter())


def main(groups: list[str]) -> int:
    known, behind = [*LIKELIHOODS, SYSTEMS_GROUP], False
    if set(groups) - set(known):
        sys.exit(f"Choose groups from {known}.")
    jax.config.update("jax_enable_x64", True)
    print(" " * 32, *(f"{column:>8}" for column in COLUMNS))
    for group in groups or known:
        counts = count(group)
        print(f"{group:32}", *(f"{counts[column]:8}" for column in COLUMNS), flush=True)
        behind |= counts["jaxsemi"] < max(counts["lm"], counts["hybr"]) or counts["false"] > 0
    return int(behind)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
