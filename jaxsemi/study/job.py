"""What passes between a study and its workers."""

from typing import NamedTuple

from jaxsemi.study.program import Program
from jaxsemi.study.records import Block, ParameterNames, name_parameters


class Job(NamedTuple):
    """All that a worker needs to know of a study.

    Attributes:
        true_names: the names of the true parameters.
    """

    program: Program
    true_names: tuple[str, ...]
    chunk_size: int | None
    memory_limit: float | None

    def paired_with_truth(self, names: ParameterNames) -> ParameterNames:
        """The names that the estimators' parameters have in the study, given those that they gave themselves."""
        labels = self.program.labels
        return [name_parameters(label, own, self.true_names) for label, own in zip(labels, names, strict=True)]


class Capacity(NamedTuple):
    """How much a worker runs at once, from which the sizes of its blocks are chosen.

    Attributes:
        replicates_at_once: one chunk on each of its devices. A block that is no multiple of this is padded.
        on_accelerator: whether its chunks are sized to fill an accelerator's memory, and so are very large.
        runs_python: whether plain Python runs too, which may be so slow that a block must be shorter than a chunk.
    """

    replicates_at_once: int
    on_accelerator: bool
    runs_python: bool = False


class Result(NamedTuple):
    """A finished block, with the time that it took after compiling."""

    names: ParameterNames
    block: Block
    seconds: float
