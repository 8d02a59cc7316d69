"""A study's results as plain arrays, with what identifies the study."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxsemi.errors import listing
from jaxsemi_kernels import Status

DEFAULTS: dict[str, Any] = {"df": np.inf, "lower": np.nan, "upper": np.nan, "pvalue": np.nan, "error": ""}
"""What only some estimators give, and what stands for its absence."""
RAISED = -1
"""The status of an external estimator that raised an exception."""
STATUS_LABELS = [*(status.name.lower() for status in Status), "exception"]


def is_default(field: str, values: Any) -> bool:
    return bool((pd.isna(values) | (values == DEFAULTS[field])).all())


class Block(NamedTuple):
    """Consecutive replicates. The estimators' parameters lie side by side.

    Attributes:
        extras: some fields of `DEFAULTS`. `error` is laid out as `status`, and the others as `se`.
    """

    start: int
    estimate: Float[np.ndarray, "r parameters"]
    se: Float[np.ndarray, "r parameters"]
    status: Int[np.ndarray, "r estimators"]
    extras: Mapping[str, np.ndarray]

    @classmethod
    def joined(cls, blocks: Sequence["Block"], axis: int) -> "Block":
        """Replicates in turn along axis 0, or estimators side by side along axis 1."""
        fields = [field for field in DEFAULTS if any(field in block.extras for block in blocks)]
        extras = {field: np.concatenate([block.extra(field) for block in blocks], axis) for field in fields}
        estimate, se, status = (np.concatenate([block[k] for block in blocks], axis) for k in (1, 2, 3))
        given = {field: values for field, values in extras.items() if not is_default(field, values)}
        return cls(blocks[0].start, estimate, se, status, given)

    def extra(self, field: str) -> np.ndarray:
        shape = (self.status if field == "error" else self.se).shape
        return self.extras[field] if field in self.extras else np.full(shape, DEFAULTS[field])

    @property
    def replicates(self) -> range:
        return range(self.start, self.start + len(self.status))

    def part(self, replicates: range) -> "Block":
        rows = slice(replicates.start - self.start, replicates.stop - self.start)
        extras = {field: values[rows] for field, values in self.extras.items()}
        return Block(replicates.start, self.estimate[rows], self.se[rows], self.status[rows], extras)

    def differs_from(self, other: "Block") -> Bool[np.ndarray, "fields parameters"]:
        """The fields and columns in which a replicate that both hold is unequal, beyond rounding."""
        common = range(max(self.start, other.start), min(self.replicates.stop, other.replicates.stop))
        if not common:
            return np.zeros((5, self.se.shape[1]), bool)
        ours, theirs = (
            np.stack([block.estimate, block.se, block.extra("lower"), block.extra("upper"), block.extra("pvalue")])
            for block in (self.part(common), other.part(common))
        )
        rounding = np.where(ours[1] >= 0, 1e-5 * ours[1] + 1e-12 * np.abs(ours[0]), np.nan)
        with np.errstate(invalid="ignore"):  # one-sided limits are infinite
            gap = np.abs(ours - theirs) - np.where(np.isnan(rounding), 1e-6 * np.abs(ours), rounding)
        return ((gap > 0) | (np.isnan(ours) != np.isnan(theirs))).any(axis=1)


@dataclasses.dataclass(frozen=True)
class Identity:
    """What must be equal for two runs to be one study."""

    design: str
    n: int
    seed: int
    parameters: dict[str, float | list | str]
    truth: dict[str, float]
    estimators: list[str]
    externals: list[str]


Traces = dict[str, dict[str, str]]
"""By the software that took them, a digest of what the generator and each estimator compute."""


def missing_replicates(blocks: Sequence[Block], total: int) -> list[range]:
    gaps, reached = [], 0
    for block in sorted(blocks, key=lambda block: block.start):
        gaps.append(range(reached, min(block.start, total)))
        reached = max(reached, block.replicates.stop)
    return [gap for gap in [*gaps, range(reached, total)] if gap]


def is_unnamed(labels: Collection[str]) -> bool:
    return all(label.partition("[")[0] == "theta" for label in labels)


def name_parameters(estimator: str, names: Sequence[str], truth: Collection[str]) -> list[str]:
    """Pair an estimator's parameters with the truth: by name if both have names, else by position."""
    if not is_unnamed(names) and set(names) & set(truth):
        return list(names)
    if len(names) == len(truth) and (is_unnamed(names) or is_unnamed(truth)):
        return list(truth)
    if set(names) & set(truth) and not is_unnamed(truth):
        return list(names)
    raise ValueError(
        f"The estimator {estimator!r} has the parameters {listing(names)}, but the design's truth has "
        f"{listing(truth)}. Give them the same names; a plain array on either side is paired by position."
    )
