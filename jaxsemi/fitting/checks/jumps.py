"""Whether an equation, or estimated weights, jump within a few standard errors of an estimate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsemi.aliases import Data, Function, Params
from jaxsemi.engine.equation import Equation
from jaxsemi.engine.jumps import Paths
from jaxsemi.engine.layout import Layout, ordered
from jaxsemi.engine.sampling import Sampling, count_rows
from jaxsemi.engine.solution import Solution
from jaxsemi.fitting.padding import padded_rows
from jaxsemi.fitting.solving import run_on_rows
from jaxsemi.frames.sample import Sample

_MOST_ROWS = 5_632
"""Of a plain sum; it is the largest small fit. A random part of a larger sample has the same share of jumps."""
_MISSED_BY_AUTODIFF = 0.02
"""The share of an equation's change that may be jumps. It is about the error that they cause in a standard error."""
_REACH = np.array([1, 2, 3])
"""The length of each path, in standard errors. They cover where sampling noise could have put the root."""
_SHORTEST_DRAW = 1e-3
"""In standard errors. It keeps a random direction of length 0 from being divided by that."""


class Jumps(NamedTuple):
    """The share of an equation's change that is due to jumps, and a large one in standard deviations of U."""

    share: Float[Array, ""] | float
    size: Float[Array, ""] | float

    @property
    def matter(self) -> bool:
        return bool(self.share > _MISSED_BY_AUTODIFF)


def _measure(
    equation: Equation, layout: Layout, data: Data, sampling: Sampling, root: Array, directions: Array
) -> Jumps:
    weights = sampling.case_weights
    paths = Paths(lambda theta: equation(layout.unflatten(theta), data, weights), root, directions, len(weights))
    share, jump = paths.jumping()
    terms = sampling.independent_terms(equation.by_row(layout.unflatten(root), data, weights))
    sd = jnp.linalg.norm(terms, axis=1)
    return Jumps(share, jnp.max(jump / sd, where=sd > 0, initial=0))


def _influence(layout: Layout, solution: Solution) -> Float[np.ndarray, "n p"]:
    """The influence values of every parameter, nuisance blocks included, in the order of `layout`."""
    if not solution.nuisance:
        return np.asarray(solution.influence)
    blocks = solution.layout.unflatten(solution.influence)
    blocks |= {name: part.layout.unflatten(part.influence) for name, part in solution.nuisance.items()}
    in_order = ordered({name: blocks[name] for name in layout.unflatten(solution.diagnostics["last"])})
    return np.column_stack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(in_order)])


def _directions(influence: Float[np.ndarray, "n p"], rng: np.random.Generator) -> Float[np.ndarray, "k p"]:
    """Draws of the estimate's sampling noise, each scaled to its length in `_REACH`."""
    draws = rng.standard_normal((len(_REACH), len(influence))) @ influence
    se = np.maximum(np.linalg.norm(influence, axis=0), np.finfo(float).tiny)
    lengths = np.sqrt(np.mean((draws / se) ** 2, axis=1))
    return draws * (_REACH / np.maximum(lengths, _SHORTEST_DRAW))[:, None]


def jumps_near(equation: Equation, init: Params, data: Data, sample: Sample, solution: Solution) -> Jumps:
    """Compare the equation's change with its slope, along paths such as sampling noise would move the root on."""
    layout = Layout.of(init)
    rng = np.random.default_rng(0)
    directions = _directions(_influence(layout, solution), rng)
    rows = len(sample.used)
    if rows > _MOST_ROWS and not equation.couples_rows:
        part = rng.choice(rows, _MOST_ROWS, replace=False)
        data = jax.tree.map(lambda column: column[part], data)
        sample = sample.take(part)
        directions *= np.sqrt(rows / _MOST_ROWS)  # the part's standard errors are that much larger

    arrays, sampling = padded_rows(data, sample, paddable=not equation.couples_rows)
    root = solution.diagnostics["last"]
    jumps = run_on_rows(_measure, len(sample.used), "small fit", equation, layout, arrays, sampling, root, directions)
    return Jumps(jumps.share, jumps.size * np.sqrt(rows / len(sample.used)))


def _share_of_weights(weight: Function, alpha: Array, data: Data, directions: Array) -> Float[Array, ""]:
    def total(alpha: Array) -> Array:
        return jnp.nansum(jax.vmap(weight, (None, 0))(alpha, data), keepdims=True)

    share, _ = Paths(total, alpha, directions, count_rows(data)).jumping()
    return share


def weights_jump(
    weight: Function, alpha: Float[np.ndarray, " q"], data: Data, influence: Float[np.ndarray, "m q"]
) -> bool:
    """Whether jumps matter in the total of `weight(alpha, row)`, along paths such as sampling noise moves α on."""
    directions = _directions(influence, np.random.default_rng(0))
    share = run_on_rows(_share_of_weights, count_rows(data), "small fit", weight, alpha, data, directions)
    return bool(share > _MISSED_BY_AUTODIFF)
