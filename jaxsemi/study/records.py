"""A study's results as plain arrays, with what identifies the study."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsemi.errors import listing


class Block(NamedTuple):
    """Consecutive replicates. The estimators' parameters lie side by side."""

    start: int
    estimate: Float[np.ndarray, "r parameters"]
    se: Float[np.ndarray, "r parameters"]
    status: Int[np.ndarray, "r estimators"]
    df: Float[np.ndarray, "r parameters"]

    @property
    def replicates(self) -> range:
        return range(self.start, self.start + len(self.status))

    def part(self, replicates: range) -> "Block":
        rows = slice(replicates.start - self.start, replicates.stop - self.start)
        return Block(replicates.start, *(values[rows] for values in self[1:]))

    def agrees_with(self, other: "Block") -> bool:
        """Whether the replicates that both hold are equal, but for rounding."""
        common = range(max(self.start, other.start), min(self.replicates.stop, other.replicates.stop))
        if not common:
            return True
        ours, theirs = self.part(common), other.part(common)
        if ours.se.shape != theirs.se.shape or (np.isnan(ours.se) != np.isnan(theirs.se)).any():
            return False
        gap = np.abs(ours.estimate - theirs.estimate) + np.abs(ours.se - theirs.se)
        return not (gap > 1e-5 * ours.se + 1e-12 * np.abs(ours.estimate)).any()


@dataclasses.dataclass(frozen=True)
class Identity:
    """What must be equal for two runs to be one study."""

    design: str
    n: int
    seed: int
    parameters: dict[str, float | list]
    truth: dict[str, float]
    estimators: list[str]


def missing_replicates(blocks: Sequence[Block], total: int) -> list[range]:
    gaps, reached = [], 0
    for block in sorted(blocks, key=lambda block: block.start):
        gaps.append(range(reached, min(block.start, total)))
        reached = max(reached, block.replicates.stop)
    return [gap for gap in [*gaps, range(reached, total)] if gap]


def name_parameters(estimator: str, names: Sequence[str], truth: Mapping[str, float]) -> list[str]:
    """Pair an estimator's parameters with the truth: by name if both have names, else by position."""

    def unnamed(labels: Sequence[str] | Mapping[str, float]) -> bool:
        return all(label.partition("[")[0] == "theta" for label in labels)

    if not unnamed(names) and set(names) & set(truth):
        return list(names)
    if len(names) == len(truth) and (unnamed(names) or unnamed(truth)):
        return list(truth)
    if set(names) & set(truth) and not unnamed(truth):
        return list(names)
    raise ValueError(
        f"The estimator {estimator!r} has the parameters {listing(names)}, but the design's truth has "
        f"{listing(truth)}. Give them the same names, or the same length."
    )
