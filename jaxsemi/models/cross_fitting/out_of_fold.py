"""A pure learner's predictions for one fold, and the random keys of a cross-fit. Both levels use these."""

import zlib
from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxsemi.aliases import Function
from jaxsemi.engine.folds import deal
from jaxsemi.engine.sampling import Sampling
from jaxsemi.errors import DataError
from jaxsemi.learners.protocol import Columns, Learner
from jaxsemi_kernels.marks import replicate_seed

MOST_FOLDS = 1000
"""Each learner is trained once for every fold, so a larger request is taken for a mistake."""
LARGEST_SEED = 2**63 - 1


def check_learners(learners: Mapping[str, Function]) -> None:
    if not (isinstance(learners, Mapping) and learners and all(isinstance(name, str) for name in learners)):
        raise TypeError(
            'learners is a dict of at least one learner by name, such as {"mean_y": jaxsemi.learners.Network("y", '
            f'["u", "v"])}}, not {learners!r}.'
        )
    for name, learner in learners.items():
        if not callable(learner) or isinstance(learner, type):
            raise TypeError(
                f"The learner {name!r} is {learner!r}. Pass a jaxsemi.learners.Network, a JAX function "
                "learner(train, weights, test, key), or jaxsemi.external(lambda train, test: predictions)."
            )


def refuse_clash(name: str, is_taken: bool) -> None:
    if is_taken:
        raise DataError(f"The learner {name!r} has the name of a column, which it would hide. Rename one of them.")


def check_shape(name: str, shape: tuple[int, ...], rows: int) -> None:
    if shape not in [(rows,), (rows, 1)]:
        advice = " Of a probability for each class, take one, as with [:, 1]." if shape[:1] == (rows,) else ""
        raise ValueError(
            f"The learner {name!r} must return one number for each of the {rows} rows of test, not shape {shape}."
            + advice
        )


def stream_of(name: str) -> int:
    """A learner's random stream goes by its name, so that adding another does not change its predictions."""
    return zlib.crc32(name.encode())


def _keys(seed: Int[ArrayLike, ""]) -> PRNGKeyArray:
    """One for the folds and one for the learners. In a study, each replicate has its own."""
    key = jax.random.key(seed, impl="threefry2x32")
    return jax.random.split(jax.random.fold_in(key, replicate_seed(default=jnp.uint32(0))))


def random_folds(sampling: Sampling, folds: int, seed: Int[ArrayLike, ""]) -> Int[Array, " n"]:
    return deal(sampling, folds, _keys(seed)[0])


def predict_fold(
    learner: Learner,
    columns: Columns,
    weights: Float[Array, " n"],
    fold_of_row: Int[Array, " n"],
    fold: Int[Array, ""],
    seed: Int[ArrayLike, ""],
    stream: Int[ArrayLike, ""],
) -> Float[Array, "*shape"]:
    """Predictions for every row, from training on the rows outside `fold`."""
    training_weights = jnp.where(fold_of_row == fold, 0, weights)
    train = _with_stand_ins(columns, training_weights != 0)
    key = jax.random.fold_in(jax.random.fold_in(_keys(seed)[1], stream), fold)
    return jnp.asarray(learner(train, training_weights, columns, key), float)


def _with_stand_ins(columns: Columns, kept: Bool[Array, " n"]) -> Columns:
    """The kept rows, and copies of them in place of the others. Even a learner that ignores weights sees no other."""
    rows = jnp.arange(len(kept))
    kept_rows = jnp.flatnonzero(kept, size=len(kept))
    sources = jnp.where(kept, rows, kept_rows[rows % kept.sum()])
    return jax.tree.map(lambda column: column[sources], columns)
