"""A neural network as a learner: from named columns to standardised numbers, and back."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsemi.aliases import Label
from jaxsemi.errors import DataError, suggestion, whole_number
from jaxsemi.learners.perceptron import Examples, trained
from jaxsemi.learners.protocol import Columns

# By default there are 200 steps, and one more for every 10 training rows, up to 20,000.
_LEAST_STEPS = 200
_ROWS_PER_STEP = 10
_MOST_DEFAULT_STEPS = 20_000
# Larger requests are taken for mistakes.
_MOST_STEPS = 10_000_000
_MOST_WIDTH = 10_000

Values = dict[Label, Float[np.ndarray, ""]]
"""A number for each of some columns. They are arrays, so that the networks of two arms share a compiled program."""


class Network(eqx.Module):
    """A learner of a column's mean: a linear part plus one hidden layer, trained by Adam.

    Features and outcome are standardised, and a feature beyond the range of the training rows counts as at its end.
    A penalty that fades with the number of rows draws it towards a linear model. A 0/1 outcome gets a logistic link,
    and probabilities no nearer to 0 or 1 than about one over twice the number of rows.

    Args:
        outcome: the column to predict.
        features: the columns to predict it from. One may be a matrix, such as a key of `terms`.
        where: train only on the rows with these values, such as `{"treated": 1}`. It still predicts every row.
        at: predict as if these features had these values, such as `{"treated": 1}`.
        width: how many hidden units.
        steps: how many batches of 64 rows. The default is 200, and one more for every 10 rows, up to 20,000.
        penalty: a multiple of the default penalty.
    """

    outcome: Label = eqx.field(static=True)
    features: tuple[Label, ...] = eqx.field(static=True)
    where: Values
    at: Values
    width: int = eqx.field(static=True)
    steps: int | None = eqx.field(static=True)
    penalty: float = eqx.field(static=True)

    def __init__(
        self,
        outcome: Label,
        features: Sequence[Label],
        *,
        where: Mapping[Label, float] | None = None,
        at: Mapping[Label, float] | None = None,
        width: int = 16,
        steps: int | None = None,
        penalty: float = 1.0,
    ) -> None:
        self.outcome = outcome
        self.features = (features,) if isinstance(features, str) else tuple(features)
        self.where = _values("where", where)
        self.at = _values("at", at)
        self.width = whole_number("width", width, 1, _MOST_WIDTH)
        self.steps = None if steps is None else whole_number("steps", steps, 1, _MOST_STEPS)
        self.penalty = penalty

    def __check_init__(self) -> None:
        if not self.features:
            raise ValueError("A Network needs at least one feature.")
        if self.outcome in self.features:
            raise ValueError(
                f"The outcome {self.outcome!r} is among the features, so each row would be predicted from its own "
                "outcome. Leave it out."
            )
        for name in self.at:
            if name not in self.features:
                raise ValueError(f"at sets {name!r}, which is not among the features. Add it to them, or use where.")
        if not (isinstance(self.penalty, Real) and 0 <= self.penalty < math.inf):
            raise ValueError(f"penalty must be a number from 0 up, not {self.penalty!r}.")

    def training_weights(self, train: Columns, weights: Float[Array, " n"]) -> Float[Array, " n"]:
        for name, value in self.where.items():
            weights = weights * (_single_column(train, name) == value)
        return weights

    def __call__(
        self, train: Columns, weights: Float[Array, " n"], test: Columns, key: PRNGKeyArray
    ) -> Float[Array, " m"]:
        x = self._inputs(train, {})
        y = _single_column(train, self.outcome)
        chosen = self.training_weights(train, weights)
        has_weight = chosen != 0
        x_centre, x_spread = _centre_and_spread(x, chosen)
        y_centre, y_spread = _centre_and_spread(y, chosen)
        binary = jnp.all((y == 0) | (y == 1), where=has_weight)
        x_scale = jnp.where(x_spread == 0, jnp.inf, x_spread)  # a feature that never varied has no effect
        y_scale = jnp.where(y_spread == 0, jnp.inf, y_spread)

        examples = Examples(
            x=(x - x_centre) / x_scale,
            y=jnp.where(binary, y, (y - y_centre) / y_scale),
            weights=chosen / jnp.mean(chosen, where=has_weight),
            binary=binary,
        )
        default_steps = jnp.minimum(_LEAST_STEPS + has_weight.sum() // _ROWS_PER_STEP, _MOST_DEFAULT_STEPS)
        steps = default_steps if self.steps is None else jnp.asarray(self.steps)
        network = trained(examples, self.width, steps, self.penalty, key)

        # The range is that of all the training rows, since one arm's mean is wanted on the other arm's rows too.
        seen = jnp.where(weights[:, None] != 0, x, jnp.nan)
        within_range = jnp.clip(self._inputs(test, self.at), jnp.nanmin(seen, axis=0), jnp.nanmax(seen, axis=0))
        index = network((within_range - x_centre) / x_scale)
        least_chance = 0.5 / (examples.effective_rows + 1)
        chance = jnp.clip(jax.nn.sigmoid(index), least_chance, 1 - least_chance)
        return jnp.where(binary, chance, y_centre + y_spread * index)

    def _inputs(self, columns: Columns, fixed: Values) -> Float[Array, "n d"]:
        """The features side by side. Those that are `fixed` are not read, but for their shape."""
        parts = []
        for name in self.features:
            column = _column(columns, name)
            values = jnp.full(column.shape, fixed[name]) if name in fixed else column
            parts.append(values.reshape(len(column), -1))
        return jnp.concatenate(parts, axis=1)


def _values(argument: str, given: Mapping[Label, float] | None) -> Values:
    if given is None:
        return {}
    if not (isinstance(given, Mapping) and all(isinstance(value, Real | np.bool_) for value in given.values())):
        raise TypeError(f'{argument} gives a number for each of some columns, as in {{"treated": 1}}, not {given!r}.')
    return {name: np.asarray(value, float) for name, value in given.items()}


def _column(columns: Columns, name: Label) -> Float[Array, "n *k"]:
    if name not in columns:
        raise DataError(f"There is no column {name!r}. {suggestion(name, columns)}")
    return jnp.asarray(columns[name], float)


def _single_column(columns: Columns, name: Label) -> Float[Array, " n"]:
    column = _column(columns, name)
    if column.ndim > 1:
        raise DataError(f"Column {name!r} has more than one value per row. Make a column of each.")
    return column


def _centre_and_spread(
    values: Float[Array, "n *k"], weights: Float[Array, " n"]
) -> tuple[Float[Array, "*k"], Float[Array, "*k"]]:
    """The weighted mean and standard deviation. A row of weight 0 may hold NaN."""
    shares = weights / weights.sum()
    has_weight = jnp.expand_dims(weights != 0, range(1, values.ndim))
    # Measured from one of the values, so that a constant column has a spread of exactly 0.
    origin = values[jnp.argmax(weights != 0)]
    moved = jnp.where(has_weight, values - origin, 0)
    mean = shares @ moved
    return origin + mean, jnp.sqrt(shares @ (moved - mean) ** 2)
