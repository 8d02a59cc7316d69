"""Write a new fixture of stored fits, with their answers. An existing fixture is never written again.

    python scripts/write_fit_fixture.py saved tests/fixtures/saved-fits-v2.zip
    PYTHONPATH=RELEASE:RELEASE/kernels python scripts/write_fit_fixture.py pickled tests/fixtures/pickles-COMMIT.zip

RELEASE is a folder with that commit's tree, as `git archive` gives it.
"""

import json
import os
import pickle
import sys
import sysconfig
import tempfile
import warnings
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

import jaxsemi as js

PROJECT = Path(__file__).parents[1]
EXAMPLES = PROJECT / "tests" / "example_fits.py"


def pickled(fit: Any) -> bytes:
    """Without the folders of this machine, which a function that is pickled by value names."""
    content = pickle.dumps(fit)
    for folder in (sysconfig.get_path("purelib"), Path(js.__file__).parents[1], PROJECT, sys.base_prefix):
        name = os.fsencode(folder)
        content = content.replace(name, b"_" * len(name))  # a pickle holds the length of each text
    return content


def saved(fit: Any) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "example.fit"
        fit.save(path)
        return path.read_bytes()


def main(how: str, target: str) -> None:
    warnings.simplefilter("ignore")
    pd.options.future.infer_string = False  # so that a pickle opens in older pandas, and without pyarrow
    # Run as a script is, so that its functions are pickled by value, as those of a notebook are.
    examples: dict[str, Any] = {"__name__": "__main__"}
    exec(compile(EXAMPLES.read_text(encoding="utf-8"), EXAMPLES.name, "exec"), examples)
    store = {"pickled": pickled, "saved": saved}[how]
    answers = {}
    with zipfile.ZipFile(target, "x", zipfile.ZIP_DEFLATED) as fixture:
        for name, make in examples["EXAMPLES" if hasattr(js, "joint") else "IN_EVERY_RELEASE"].items():
            fit = make()
            fixture.writestr(name, store(fit))  # first, so that what is found on demand has not been found yet
            answers[name] = examples["answers"](fit)
        fixture.writestr("answers.json", json.dumps(answers))


if __name__ == "__main__":
    main(*sys.argv[1:])
