"""Fits that a release pickled open whole. They are made afresh from git's history, with today's pandas and Python."""

import io
import os
import pickle
import subprocess
import sys
import tarfile
import warnings
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from jaxsemi.running.tiers import ALWAYS_COMPILE
from tests import released_fits

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
RELEASE = "117b0a7"


def test_they_give_their_answers_and_refit(tmp_path, monkeypatch):
    monkeypatch.delenv(ALWAYS_COMPILE, raising=False)
    archive = subprocess.run(["git", "archive", RELEASE, "jaxsemi", "kernels"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"git's history does not hold {RELEASE}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(tmp_path, filter="data")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [tmp_path, tmp_path / "kernels"]))}
    command = [sys.executable, "-P", released_fits.__file__, tmp_path / "fits"]
    subprocess.run(command, env=environment, check=True)
    for name, (pickled, expected) in pickle.loads((tmp_path / "fits").read_bytes()).items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fit = pickle.loads(pickled)
            assert str(fit.summary()).startswith(fit.method)
            for got, stored in zip(released_fits.answers(name, fit), expected, strict=True):
                assert_allclose(got, stored, rtol=1e-5, atol=1e-9, err_msg=name)
