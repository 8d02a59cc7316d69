"""Hold a function's result on NumPy to its compiled one."""

import jax
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from jaxsemi.running.direct import run_directly

TOLERANCES = {np.dtype("float64"): {"rtol": 1e-12, "atol": 1e-300}, np.dtype("float32"): {"rtol": 2e-5, "atol": 1e-37}}


def assert_tiers_agree(function, *arrays, atol=None):
    """In shape and dtype too. The arrays are made read-only, so that a rule that wrote into one would fail."""
    arrays = [np.array(array) for array in arrays]
    for array in arrays:
        array.flags.writeable = False
    with jax.enable_x64(True):
        direct = run_directly(function, *arrays)
        compiled = jax.jit(function)(*arrays)
    assert jax.tree.structure(direct) == jax.tree.structure(compiled)
    for (path, ours), theirs in zip(jax.tree.leaves_with_path(direct), jax.tree.leaves(compiled), strict=True):
        name = jax.tree_util.keystr(path)
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), name
        if ours.dtype.kind == "f":
            tolerances = TOLERANCES[ours.dtype] | ({} if atol is None else {"atol": atol})
            assert_allclose(ours, theirs, **tolerances, err_msg=name)
        else:
            assert_array_equal(ours, theirs, err_msg=name)
