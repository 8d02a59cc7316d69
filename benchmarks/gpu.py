"""A study of each family on the GPUs and on the same machine's CPU. Each answers with all of its replicates."""

import time
from functools import partial

import jax
import numpy as np

import jaxsemi as js
from benchmarks.gpu_check import cases
from benchmarks.harness import Case, Contender, Work

_SHORT_STUDY = 1000
_LONG_STUDY = {
    "missing-cause": 250_000,
    "yang-prentice": 250_000,
    "mixture": 250_000,
    "measurement-error": 50_000,
    "instrument": 50_000,
    "capture-recapture": 20_000,
    "latent": 20_000,
    "own-logistic": 250_000,
}
"""Enough replicates for several chunks on a card of 80 GB."""
_CPU_DIVISOR = 5
"""The CPU runs a fifth as many, which is ample for its narrow chunks."""
_LONG_RUNS = 2
"""The first may stop to compile a second pass."""


def _simulate(case: cases.Case, replicates: int) -> js.Study:
    return js.simulate(case.design, [case.estimator], replicates=replicates, progress=False)


def _short_study(case: cases.Case) -> np.ndarray:
    """Estimates, standard errors and statuses. A failed fit counts only by its status."""
    table = _simulate(case, _SHORT_STUDY).replicates
    figures = table[["estimate", "se"]].where(table["status"] == "converged", 0.0)
    return np.column_stack([figures, table["status"].cat.codes])


def _on_gpus(case: cases.Case) -> Work:
    jax.devices("gpu")  # starting CUDA is not timed
    return partial(_short_study, case)


def _on_the_cpu(case: cases.Case) -> Work:
    jax.config.update("jax_platforms", "cpu")
    if jax.default_backend() != "cpu":
        raise RuntimeError("An import has already started JAX on the GPU, so this would not time the CPU.")
    return partial(_short_study, case)


def _replicates_a_second(case: cases.Case, replicates: int) -> float:
    times = []
    for _ in range(_LONG_RUNS):
        start = time.perf_counter()
        _simulate(case, replicates)
        times.append(time.perf_counter() - start)
    return replicates / min(times)


def _beside_the_cpu(name: str, case: cases.Case) -> Case:
    gpu_rate = partial(_replicates_a_second, case, _LONG_STUDY[name])
    cpu_rate = partial(_replicates_a_second, case, _LONG_STUDY[name] // _CPU_DIVISOR)
    contenders = [
        Contender("every GPU", partial(_on_gpus, case), "a GPU", rate=gpu_rate),
        Contender("the CPU", partial(_on_the_cpu, case), "a GPU", rate=cpu_rate),
    ]
    return Case(f"gpu-{name}", f"{case.estimator}, {_SHORT_STUDY:,} replicates", contenders)


CASES = [_beside_the_cpu(name, case) for name, case in cases.CASES.items()]
