"""A family's nuisance fits know their formula's factors."""

import numpy as np
import pytest

import jaxsemi as js


def with_site(frame):
    return frame.assign(site=np.resize(list("pqr"), len(frame)))


@pytest.mark.slow
def test_the_models_of_missing_cause():
    frame = with_site(js.sample("missing-cause/lu3-pi-good"))
    roles = {"time": "time", "cause": "cause", "of_interest": 2}
    weighted = js.missing_cause(frame, "x", **roles, auxiliary="site")
    both = js.missing_cause(frame, "x", **roles, competing="x + site", method="gr")
    for fit in (weighted.nuisance["missing_model"], weighted.nuisance["cause_model"], both.nuisance["competing"]):
        assert fit.test_terms().loc["site", "df"] == 2


def test_the_first_stage_of_an_instrument():
    frame = with_site(js.sample("instrument/two"))
    stage = "s1 + s2 + site"
    one = js.instrumental(frame, "a + site", y="y", mismeasured="a", first_stage=stage, link="identity")
    two = js.instrumental(frame, "a + b + site", y="y", mismeasured=["a", "b"], first_stage=stage, link="identity")
    assert one.nuisance["first_stage"].test_terms()["df"].to_dict() == {"s1": 1, "s2": 1, "site": 2}
    assert two.nuisance["first_stage"].test_terms().loc[["a.site", "b.site"], "df"].tolist() == [2, 2]
