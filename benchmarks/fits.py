"""Single large fits from a data frame."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxsemi as js
from benchmarks.harness import Case, Contender


def _bump(x: Any, z: Any, beta: Any) -> Any:
    return beta[1] * jnp.exp(-beta[0] * x**2)


def measurement_error(n: int) -> Callable[[], Any]:
    df = js.sample("measurement-error/m2-t5-hom", n)
    return lambda: js.measurement_error(df, _bump, [1, 1], y="y", w="w", error_sd=0.1**0.5).se


def mixture(n: int) -> Callable[[], Any]:
    df, times = js.sample("mixture/cohort", n), np.linspace(20, 90, 50)
    return lambda: js.mixture(df, time="time", event="event", q=["q1", "q2"], times=times).se


def missing_cause(n: int, method: str = "ipwdr", **options: Any) -> Callable[[], Any]:
    df = js.sample("missing-cause/lu3-pi-good", n)
    roles = {"time": "time", "cause": "cause", "of_interest": 2, "auxiliary": "a"}
    return lambda: js.missing_cause(df, "x", method=method, **roles, **options).se


def yang_prentice(n: int, augment: str | None = None) -> Callable[[], Any]:
    df = js.sample("yang-prentice/yp-cross-c30-r7", n)
    return lambda: js.yang_prentice(df, time="time", event="event", arm="arm", control=0, augment=augment).se


CASES = [
    Case("mixture-fit", "cohort, n = 1,000,000, 6 groups, 50 times", [Contender("jaxsemi", partial(mixture, 10**6))]),
    Case(
        "measurement-error-fit", "m2-t5-hom, n = 100,000", [Contender("jaxsemi", partial(measurement_error, 100_000))]
    ),
]
