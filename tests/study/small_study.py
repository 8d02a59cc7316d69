"""A study that compiles quickly: the mean of normal draws. `SETUP` defines it in a script too."""

import sys

import numpy as np
import pandas as pd

import jaxsemi as js

SETUP = """
import jax, jaxsemi as js
design = js.Design(lambda key, n, mu: {"y": mu + jax.random.normal(key, (n,))}, lambda mu: {"mu": mu}, n=30,
                   parameters={"mu": 2})
estimators = {"mean": lambda data: js.closed_form(lambda d, w: {"mu": w @ d["y"] / w.sum()}, data)}
"""
namespace = {"__name__": "a_script"}
exec(SETUP, namespace)
DESIGN, ESTIMATORS = namespace["design"], namespace["estimators"]


def run(replicates=200, design=DESIGN, **options):
    return js.simulate(design, **{"estimators": ESTIMATORS, "chunk_size": 4, **options}, replicates=replicates)


@js.external
def t_test(frame):
    return pd.DataFrame({"estimate": frame.y.mean(), "se": frame.y.sem(), "df": len(frame) - 1}, ["mu"])


def draws(replicates, design=DESIGN, **options):
    return np.array([js.sample(design, replicate=r, **options).y for r in range(replicates)])


def assert_same(study, other):
    pd.testing.assert_frame_equal(study.replicates, other.replicates, rtol=1e-12)


def snapshot(folder):
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir()}


def script(tmp_path, body):
    (tmp_path / "main.py").write_text(SETUP + body)
    return [sys.executable, str(tmp_path / "main.py")]
