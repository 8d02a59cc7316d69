"""A study's results as plain arrays, with what identifies the study."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxsemi.errors import listing
from jaxsemi_kernels import Status

OPTIONAL_FIELDS: dict[str, float | str] = {
    "df": np.inf,
    "lower": np.nan,
    "upper": np.nan,
    "pvalue": np.nan,
    "error": "",
}
"""What only some estimators give, and what stands for its absence."""
RAISED = -1
"""The status of an external estimator that raised an exception."""
STATUS_LABELS = [*(status.name.lower() for status in Status), "exception"]
"""Indexed by status, so `RAISED` picks the last."""

ParameterNames = list[list[str]]
"""The names of each estimator's parameters."""
Traces = dict[str, dict[str, str]]
"""For each version of the software, digests of what the generator and each estimator compute. See `fingerprint`."""
Seeding = Literal["replicate", "estimate"]
"""What seeds a `Bootstrapped`: the replicate's key; or, in a study that an earlier release began, the estimate."""

_COMPARED_FIELDS = ("estimate", "se", "lower", "upper", "pvalue")
# Two runs of one replicate may round differently, and a solver may then stop a step sooner or later. These allow for
# that, yet are far below any change that would matter to a study.
_TOLERANCE_IN_SE = 1e-5
_RELATIVE_TOLERANCE = 1e-12  # added to that, since a standard error may be 0
_RELATIVE_TOLERANCE_WITHOUT_SE = 1e-6


def _is_absent(field: str, values: np.ndarray) -> bool:
    return bool((pd.isna(values) | (values == OPTIONAL_FIELDS[field])).all())


class Block(NamedTuple):
    """The results of consecutive replicates. The estimators' parameters lie side by side.

    Attributes:
        start: the number of the first replicate.
        extras: some of `OPTIONAL_FIELDS`. `error` is laid out as `status`, and the others as `se`.
    """

    start: int
    estimate: Float[np.ndarray, "r parameters"]
    se: Float[np.ndarray, "r parameters"]
    status: Int[np.ndarray, "r estimators"]
    extras: Mapping[str, np.ndarray]

    @classmethod
    def stacked(cls, blocks: Sequence["Block"]) -> "Block":
        """Blocks of the same estimators, one below another."""
        return cls._joined(blocks, axis=0)

    @classmethod
    def side_by_side(cls, blocks: Sequence["Block"]) -> "Block":
        """Blocks of the same replicates, from different estimators."""
        return cls._joined(blocks, axis=1)

    @classmethod
    def _joined(cls, blocks: Sequence["Block"], axis: int) -> "Block":
        extras = {}
        for field in OPTIONAL_FIELDS:
            if any(field in block.extras for block in blocks):
                values = np.concatenate([block.extra(field) for block in blocks], axis)
                if not _is_absent(field, values):
                    extras[field] = values
        return cls(
            start=blocks[0].start,
            estimate=np.concatenate([block.estimate for block in blocks], axis),
            se=np.concatenate([block.se for block in blocks], axis),
            status=np.concatenate([block.status for block in blocks], axis),
            extras=extras,
        )

    def extra(self, field: str) -> np.ndarray:
        """One of `OPTIONAL_FIELDS`, whether the block holds it or not."""
        if field in self.extras:
            return self.extras[field]
        shape = self.status.shape if field == "error" else self.se.shape
        return np.full(shape, OPTIONAL_FIELDS[field])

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
            return np.zeros((len(_COMPARED_FIELDS), self.se.shape[1]), bool)
        unequal = _unequal(self.part(common), other.part(common))
        return np.asarray(unequal.any(axis=1))


def _compared_values(block: Block) -> Float[np.ndarray, "fields r parameters"]:
    fields = [block.extra(field) if field in OPTIONAL_FIELDS else getattr(block, field) for field in _COMPARED_FIELDS]
    return np.stack(fields)


def _unequal(first: Block, second: Block) -> Bool[np.ndarray, "fields r parameters"]:
    """Mark where two blocks of the same replicates differ by more than the tolerance. NaN equals NaN."""
    ours = _compared_values(first)
    theirs = _compared_values(second)
    by_se = _TOLERANCE_IN_SE * first.se + _RELATIVE_TOLERANCE * np.abs(first.estimate)
    has_se = (first.se >= 0) & ~np.isnan(by_se)
    tolerance = np.where(has_se, by_se, _RELATIVE_TOLERANCE_WITHOUT_SE * np.abs(ours))
    with np.errstate(invalid="ignore"):  # one-sided limits are infinite
        too_far = np.abs(ours - theirs) > tolerance
    return too_far | (np.isnan(ours) != np.isnan(theirs))


@dataclasses.dataclass(frozen=True)
class Identity:
    """What must be equal for two runs to be one study. These are fields of `study.json`.

    Attributes:
        bootstrap_seeds: the one exception. A run takes it from the folder, so that its results match those stored.
    """

    design: str
    n: int
    seed: int
    parameters: dict[str, float | list | str]
    truth: dict[str, float]
    estimators: list[str]
    externals: list[str]
    bootstrap_seeds: Seeding = "replicate"


def missing_replicates(blocks: Sequence[Block], total: int) -> list[range]:
    """The runs of replicates below `total` that no block holds."""
    gaps = []
    reached = 0
    for block in sorted(blocks, key=lambda block: block.start):
        gaps.append(range(reached, min(block.start, total)))
        reached = max(reached, block.replicates.stop)
    gaps.append(range(reached, total))
    return [gap for gap in gaps if gap]


def is_unnamed(names: Collection[str]) -> bool:
    """Whether they are `theta[0]`, `theta[1]` and so on, which a plain array's entries are called."""
    return all(name.partition("[")[0] == "theta" for name in names)


def name_parameters(estimator: str, names: Sequence[str], truth: Collection[str]) -> list[str]:
    """Pair an estimator's parameters with the truth: by name if both have names, else by position."""
    share_a_name = not set(names).isdisjoint(truth)
    if share_a_name and not is_unnamed(names):
        return list(names)
    if len(names) == len(truth) and (is_unnamed(names) or is_unnamed(truth)):
        return list(truth)
    if share_a_name and not is_unnamed(truth):  # the truth has `theta` among other names
        return list(names)
    raise ValueError(
        f"The estimator {estimator!r} has the parameters {listing(names)}, but the design's truth has "
        f"{listing(truth)}. Give them the same names; a plain array on either side is paired by position."
    )
