"""Before a study resumes, run some stored replicates again, to catch a change that no trace shows.

The manual and the warning call this a probe.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from jaxsemi.errors import warn
from jaxsemi.study.dispatch import Workers, run_blocks
from jaxsemi.study.job import Job, Result
from jaxsemi.study.store import Store

REPLICATES_PER_RECHECK = 8
"""Most edits change every replicate, so a few are enough, and they add little to a rerun."""
_BLOCKS_WITHOUT_TRACES = 8
"""How many blocks are rechecked when nothing else shows that the study's functions are unchanged."""


def _chosen_runs(store: Store, on_accelerator: bool) -> list[range]:
    """The first replicates of some blocks, spread evenly over the checkpoint."""
    # On an accelerator a few replicates cost as much as a whole chunk.
    block_count = 1 if store.traces_match or on_accelerator else _BLOCKS_WITHOUT_TRACES
    positions = np.unique(np.linspace(0, len(store.blocks) - 1, block_count).astype(int))
    return [store.blocks[position].replicates[:REPLICATES_PER_RECHECK] for position in positions]


def _run_again(workers: Workers, runs: Sequence[range]) -> list[Result]:
    results: list[Result] = []
    run_blocks(workers, runs, results.append, start_with_whole_tasks=True)
    return sorted(results, key=lambda result: result.block.start)


def _varying_figures(first: Sequence[Result], second: Sequence[Result]) -> Bool[np.ndarray, "fields parameters"]:
    by_pair = [one.block.differs_from(other.block) for one in first for other in second]
    return np.asarray(np.any(by_pair, axis=0))


def recheck(store: Store, workers: Workers, job: Job) -> None:
    """Refuse a checkpoint whose replicates come out differently now."""
    runs = _chosen_runs(store, workers.capacity.on_accelerator)
    results = _run_again(workers, runs)
    names = job.paired_with_truth(results[0].names)
    fresh = [result.block for result in results]
    excused = np.asarray(False)
    if job.program.runs_python and store.differences(names, fresh).any():
        # An estimator in plain Python may make draws of its own. Figures that never repeat prove nothing.
        excused = _varying_figures(results, _run_again(workers, runs))
    store.require_agreement(names, fresh, excused)
    if not store.traces_match:
        warn(
            f"The checkpoint {str(store.folder)!r} was made with another version of jaxsemi or JAX, or on another kind "
            f"of machine, so its functions cannot be compared with these. Instead {sum(map(len, runs))} of its "
            "replicates were run again as a probe, and agree. An edit that changes only others would go unseen.",
            UserWarning,
        )
