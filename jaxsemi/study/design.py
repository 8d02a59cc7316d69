"""How a study's data arise, and what is true of them."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsemi.aliases import Data, Function, Params
from jaxsemi.engine.estimator import Estimator, PureSmallSample
from jaxsemi.engine.layout import Layout, flatten
from jaxsemi.engine.solution import Solution
from jaxsemi.running.precision import running_in_64_bits
from jaxsemi.survey import Survey
from jaxsemi_kernels.jax_internals import thread_setting

Columns = dict[str, Array]
PureFit = Callable[[Data], Solution]
ReplicateKeyPart = Int[Array, ""] | Int[np.ndarray, ""] | int
"""A seed, or a replicate's number."""
PRESENT = "present"
"""The boolean column that tells real rows from padding, in a design whose number of rows is random."""
_TRUTH_NODES = 40  # of a Gauss rule, which is then exact to rounding

_RANDOM_SETTINGS = {
    "jax_default_prng_impl": "threefry2x32",
    "jax_threefry_partitionable": True,
    "jax_random_seed_offset": 0,
    "jax_high_dynamic_range_gumbel": False,
    "jax_random_normal_mode": "low",
    "jax_legacy_random_uniform": True,
}
"""Every setting of JAX's that changes a draw. To change a value here would change the data of stored studies."""


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """A data-generating process.

    Attributes:
        generate: `generate(key, n, **parameters) -> data`, a pure JAX function; or an `external` one.
        truth: the true parameters: a dict by name, an array in the estimator's order, or a function of
            `parameters` (and of `n`, if it asks for it) that returns one of those.
        n: the default sample size.
        parameters: numbers or labels (strings) passed to `generate`. Changing a number does not recompile.
        estimators: pure functions `data -> Solution` that `simulate` can then pick by name.
        defaults: the names that run when none are given; all of them if this is empty.
        as_frame: a JAX function that rearranges the generated data into the columns that `sample` returns.
        description: one line about the design.
    """

    generate: Function
    truth: Any
    _: dataclasses.KW_ONLY
    n: int | None = None
    parameters: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    estimators: Mapping[str, PureFit] = dataclasses.field(default_factory=dict)
    defaults: tuple[str, ...] = ()
    as_frame: Callable[[Data], Data] | None = None
    description: str = ""

    def __post_init__(self) -> None:
        if not callable(self.generate):
            raise TypeError(f"generate must be a function generate(key, n), not {self.generate!r}.")


def true_values(design: Design, n: int) -> dict[str, float]:
    """The truth by name. An array's entries are named `theta[0]`, `theta[1]` and so on."""
    with study_settings():
        truth = _evaluated_truth(design, n)
        names = Layout.of(truth).names
        values = np.asarray(flatten(truth)).tolist()
    return dict(zip(names, values, strict=True))


def _evaluated_truth(design: Design, n: int) -> Params:
    if not callable(design.truth):
        return design.truth
    # A truth need not name the parameters that it does not depend on.
    arguments = inspect.signature(design.truth).parameters
    takes_any = any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values())
    given = {name: value for name, value in design.parameters.items() if takes_any or name in arguments}
    return design.truth(**given, n=n) if "n" in arguments else design.truth(**given)


class OnColumns(eqx.Module):
    """A pure estimator applied to a design's columns. Rows that are not `present` get weight 0."""

    estimator: Estimator
    arrays: Callable[[Columns], Data]
    """Arranges the columns as the estimator's data."""
    cluster: str | Survey | None = None
    """The name of the column that holds cluster codes, or a `Survey` of such names."""
    small_sample: PureSmallSample = eqx.field(static=True, default=False)
    weights: str = eqx.field(static=True, default=PRESENT)
    """The name of the column of weights, if the design has one."""

    def __call__(self, columns: Columns) -> Solution:
        cluster = jax.tree.map(columns.__getitem__, self.cluster)
        weights = columns.get(self.weights)
        data = self.arrays(columns)
        return self.estimator(data, weights=weights, cluster=cluster, joint=False, small_sample=self.small_sample)


def replicate_key(seed: ReplicateKeyPart, replicate: ReplicateKeyPart) -> PRNGKeyArray:
    """Under `study_settings`, replicate r's data depend only on the seed and r."""
    return jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), replicate)


@contextlib.contextmanager
def study_settings() -> Iterator[None]:
    """64 bits and one random stream, whatever this process or thread has chosen."""
    with running_in_64_bits(), contextlib.ExitStack() as stack:
        for name, value in _RANDOM_SETTINGS.items():
            stack.enter_context(thread_setting(name, value))
        yield


def uniforms(key: PRNGKeyArray, *shape: int) -> Float[Array, "..."]:
    """Uniform draws on (0, 1). One call for all of a design's variables compiles much faster than several."""
    return jax.random.uniform(key, shape, minval=jnp.finfo(float).eps / 2)


def log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`jnp.log` of a random draw. XLA vectorises only the 32-bit log, so start there and correct it."""
    rough = jnp.log(x.astype(jnp.float32)).astype(x.dtype)
    gap = x * jnp.exp(-rough) - 1
    return rough + gap * (1 - gap / 2)  # log x = rough + log(1 + gap), and two terms of that series are enough


def mean_over_uniform(function: Callable[[Array], Float[Array, " k"]], lower: float, upper: float) -> Float[Array, ""]:
    """The mean of a smooth function of a uniform covariate, for a design's truth."""
    nodes, weights = np.polynomial.legendre.leggauss(_TRUTH_NODES)
    return function(jnp.asarray(lower + (upper - lower) * (nodes + 1) / 2)) @ weights / 2
