"""A latent-variable model as it traced: the density of a row's observed cells given x, and sums over their values."""

import itertools
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsemi.aliases import Label
from jaxsemi.engine.layout import Layout
from jaxsemi.integral.solve_points import Anchors, Numbers, Plan
from jaxsemi.models.latent.reading import Cell, Index, Reading, UserModel
from jaxsemi.tracing import Traced


class Rows(NamedTuple):
    """The observed cells, and the covariates."""

    o: Numbers
    z: tuple[Array, ...]


def _rule_size(integrals: int, latents: int) -> int:
    """Gauss nodes for each column that is not enumerated. Their product is the cost."""
    return 4 if latents > 1 or integrals > 3 else 6 if integrals == 3 else 8


class Model(eqx.Module):
    """Covariates act only through the indices η, which may depend on β.

    Attributes:
        supports: each cell's possible values, if they are enumerated.
        outcomes: how many nodes the joint rule for a row has, at one x.
    """

    index_values: Traced
    log_densities: Traced
    rules: tuple[Traced, ...]
    latents: int = eqx.field(static=True)
    cells: tuple[Cell, ...] = eqx.field(static=True)
    covariates: tuple[Any, ...] = eqx.field(static=True)
    indices: tuple[Index, ...] = eqx.field(static=True)
    supports: tuple[tuple[float, ...] | None, ...] = eqx.field(static=True)
    outcomes: int = eqx.field(static=True)

    @classmethod
    def of(cls, model: UserModel, layout: Layout, data: Mapping[Label, Any], dimension: int | None) -> "Model":
        if not isinstance(data, Mapping):
            raise TypeError(f"A latent model's data are a dict of columns, not a {type(data).__name__}.")
        row = {name: jax.ShapeDtypeStruct(column.shape[1:], column.dtype) for name, column in data.items()}
        reading = Reading(model, layout, row, dimension)
        reading.check()
        cells, indices, supports = reading.cells, reading.indices, reading.supports
        beta, x, o, eta = (
            np.zeros(len(layout.names)),
            *((0.0,) * k for k in (reading.latents, len(cells), len(indices))),
        )
        log_densities = Traced.of(reading.log_densities, beta, x, o, eta, data_from=1)
        size = _rule_size(supports.count(None), reading.latents)
        ruled = range(len(cells)) if None in supports else ()
        rules = tuple(Traced.of(partial(reading.rule, cell, size), beta, x, o[:cell], eta) for cell in ruled)
        sizes = [len(support or jax.eval_shape(rules[k], beta, x, o[:k], eta)[0]) for k, support in enumerate(supports)]
        return cls(
            Traced.of(reading.index_values, beta, tuple(row[name] for name in reading.covariates), data_from=1),
            log_densities,
            rules,
            reading.latents,
            cells,
            reading.covariates,
            indices,
            supports,
            math.prod(sizes),
        )

    @property
    def enumerated(self) -> bool:
        """Whether every x has the same few possible rows."""
        return None not in self.supports

    def rows(self, data: Mapping[Label, Any]) -> Rows:
        o = tuple(jnp.asarray(data[name], float)[:, *place] for name, place in self.cells)
        return Rows(o, tuple(data[name] for name in self.covariates))

    def anchors(self, plan: Plan, rows: Rows) -> Anchors:
        exact = {name for k, index in enumerate(self.indices) if k not in plan.interpolated for name in index.columns}
        columns = [z for name, z in zip(self.covariates, rows.z, strict=True) if name in exact]
        return Anchors.of(plan, columns, len(rows.o[0]))

    def eta(self, beta: Float[Array, " p"], rows: Rows) -> Numbers:
        """Each index, for every row."""
        return jax.vmap(lambda row: self.index_values(beta, row.z))(rows)

    def log_density(self, beta: Float[Array, " p"], x: Numbers, o: Numbers, eta: Numbers) -> Float[Array, ""]:
        """log p(o | x, z; β)."""
        return _log_density(self.log_densities, beta, x, o, eta)

    def on_grid(self, beta: Float[Array, " p"], nodes: Numbers, o: Numbers, eta: Numbers) -> Float[Array, " s"]:
        return jax.vmap(lambda x: self.log_density(beta, x, o, eta))(nodes)

    def every_outcome(self) -> Numbers:
        """The possible rows of an `enumerated` model."""
        return tuple(jnp.asarray(cell) for cell in np.array(list(itertools.product(*self.supports))).T)  # type: ignore[arg-type]

    def over_rule(self, f: Callable[[Numbers], Any], beta: Array, x: Numbers, eta: Numbers) -> tuple[Any, Array]:
        """f(o) at each node of the joint rule given x, and the nodes' weights."""
        if self.enumerated:
            return jax.vmap(lambda o: (f(o), jnp.exp(self.log_density(beta, x, o, eta))))(self.every_outcome())

        def after(o: Numbers, weight: Any) -> tuple[Any, Array]:
            if len(o) == len(self.rules):
                return f(o), weight
            return jax.vmap(lambda node, g: after((*o, node), weight * g))(*self.rules[len(o)](beta, x, o, eta))

        return jax.tree.map(lambda each: jax.lax.collapse(each, 0, len(self.rules)), after((), 1.0))

    def information(self, beta: Float[Array, " p"], x: Numbers, eta: Numbers, axis: int) -> Float[Array, ""]:
        """A row's Fisher information for one latent variable."""

        def score(o: Numbers) -> Array:
            def along(value: Array) -> Array:
                return self.log_density(beta, (*x[:axis], value, *x[axis + 1 :]), o, eta)

            return jax.jvp(along, (x[axis],), (jnp.ones(()),))[1]

        scores, weights = self.over_rule(score, beta, x, eta)
        return jnp.sum(jnp.where(weights == 0, 0, weights * scores**2))


@jax.jit
def _log_density(log_densities: Traced, *arguments: Any) -> Float[Array, ""]:
    """Under `jit`, so that its many uses share one trace."""
    first, *others = log_densities(*arguments)
    return sum(others, first)
