"""Fits with more parameters than clusters, as with a fixed effect for each cluster.

Such an effect fits its own cluster exactly, so the clustered sandwich leaves out the noise that it is made of. The
other parameters keep their standard errors.
"""

import dataclasses

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsemi.aliases import Data
from jaxsemi.custom.own_equation import OwnEquation
from jaxsemi.engine.equation import Equation
from jaxsemi.engine.layout import Layout, flatten
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import listing, warn
from jaxsemi.fitting.solving import run_on_rows
from jaxsemi.tracing.settings import own_arithmetic

_SAME_FACTOR = 1e-7
"""An eigenvalue this near a cluster's factor equals it but for rounding. Chance seldom brings one so near."""
_INVOLVED = 1e-4
"""The share of a direction's largest entry below which another entry is taken for rounding error."""


def _jacobian(equation: Equation, layout: Layout, theta: Array, data: Data, weights: Array) -> Float[Array, "p p"]:
    return equation.linearise(layout, theta, data, weights).jacobian


def _resting_on_one_cluster(own: OwnEquation, theta: Float[np.ndarray, " p"]) -> Bool[np.ndarray, " p"]:
    """The parameters that a single cluster determines.

    Multiply each cluster's weight by a random factor. In a direction that one cluster alone determines, the slope is
    then multiplied by that factor. So those directions are the eigenvectors of J⁻¹J(factors) whose eigenvalue is one
    of the factors.
    """
    sample = own.table.sample
    layout = Layout.of(own.init)
    weights = sample.case_weights
    factors = np.random.default_rng(0).uniform(0.5, 1.5, sample.independent_units)
    factors /= np.average(factors[sample.clusters], weights=weights)

    def jacobian(weights: Float[np.ndarray, " n"]) -> Float[np.ndarray, "p p"]:
        return run_on_rows(_jacobian, len(weights), "small fit", own.traced, layout, theta, own.arrays, weights)

    plain = jacobian(weights)
    scaled = jacobian(weights * factors[sample.clusters])
    try:
        values, directions = np.linalg.eig(np.linalg.solve(plain, scaled))
    except np.linalg.LinAlgError:  # a smoothed equation has no exact slope
        return np.zeros(len(theta), bool)
    lone = np.abs(values[:, None] - factors).min(axis=1) < _SAME_FACTOR
    # Each parameter is measured by how far the equations move with it, each equation in its own units.
    units = np.linalg.norm(plain / np.abs(plain).max(axis=1, keepdims=True), axis=0)
    sizes = np.abs(directions[:, lone]) * units[:, None]
    return (sizes > _INVOLVED * sizes.max(axis=0)).any(axis=1)


def _blanked(part: Solution, flags: Bool[np.ndarray, " p"]) -> Solution:
    factor = np.where(flags, np.nan, 1)
    return dataclasses.replace(
        part,
        standard_error=part.standard_error * factor,
        cov=part.cov * np.outer(factor, factor),
        influence=part.influence * factor,
    )


def _positions(own: OwnEquation, solution: Solution) -> tuple[Int[np.ndarray, " k"], dict[str, Int[np.ndarray, " _"]]]:
    """Where the main parameters are among all of them, and where each nuisance block is."""
    positions = Layout.of(own.init).unflatten(np.arange(len(own.names)))
    with own_arithmetic():
        blocks = {key: np.asarray(flatten(positions.pop(key)), int) for key in solution.nuisance}
        return np.asarray(flatten(positions), int), blocks


def without_cluster_effects(own: OwnEquation, solution: Solution) -> tuple[Solution, list[str]]:
    """`solution` without the standard errors that its clusters are too few to give, and notes that say so."""
    sample = own.table.sample
    names = np.array(own.names, object)
    if sample.independent_units > len(names):
        return solution, []
    lone = _resting_on_one_cluster(own, np.asarray(solution.diagnostics["last"]))
    main, blocks = _positions(own, solution)
    sample.require_more_than(int(np.sum(~lone[main])) or len(names))

    notes = []
    if lone.any():
        notes.append(f"No standard error for {listing(names[lone], 3)}: each rests on a single cluster")
    if lone[main].any():
        warn(
            f"There is no standard error for {listing(names[main][lone[main]], 3)}, since each rests on a single "
            "cluster. If these are the clusters' fixed effects, give them a block of their own and name it in nuisance."
        )
    withheld = lone.copy()
    if sample.independent_units <= np.sum(~lone):
        notes.append("No standard errors for the nuisance blocks: they have too many parameters for the clusters")
        withheld |= ~np.isin(np.arange(len(names)), main)
    nuisance = {key: _blanked(part, withheld[blocks[key]]) for key, part in solution.nuisance.items()}
    return dataclasses.replace(_blanked(solution, withheld[main]), nuisance=nuisance), notes
