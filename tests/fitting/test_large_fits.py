import numpy as np
import pandas as pd
import pytest

import jaxsemi as js
from jaxsemi.fitting import solving


@pytest.mark.parametrize(("level", "programs"), [(0, ["_infer_quickly"]), (900, ["_infer_quickly", "_infer"])])
@pytest.mark.slow
def test_a_large_fit_runs_again_in_full_only_if_a_shortcut_fails(monkeypatch, level, programs):
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"x": rng.normal(size=80), "event": 1, "known": level + rng.normal(size=80)})
    df["time"] = np.ceil(5 * rng.exponential(np.exp(-df["x"])))
    expected = js.cox(df, "x + offset(known)", time="time", event="event")

    ran, run = [], solving.run_compiled
    for limit in ("_DIRECT_FIT", "_SMALL_FIT", "_MEDIUM_FIT"):
        monkeypatch.setattr(solving, limit, 0)
    monkeypatch.setattr(solving, "run_compiled", lambda what, *given: ran.append(what.__name__) or run(what, *given))
    fit = js.cox(df, "x + offset(known)", time="time", event="event")
    assert [name for name in ran if name.startswith("_infer")] == programs
    pd.testing.assert_frame_equal(fit.to_frame(), expected.to_frame(), rtol=1e-9)
