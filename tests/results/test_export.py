import pandas as pd
import pytest

import jaxsemi as js
from tests.frames.test_bad_input import cox


@pytest.mark.parametrize("format", ["text", "csv", "markdown", "latex"])
def test_a_fit_is_exported_as_its_table(format):
    fit = cox()
    assert js.export(fit, format) == js.export(fit.to_frame(), format)
    assert "age" in js.export(fit, format)


@pytest.mark.parametrize(
    ("value", "digits", "plain", "latex"),
    [
        (2.04e-5, 4, "2.0e-05", r"$2.0\times10^{-5}$"),
        (-1.4e-4, 4, "-0.00014", "-0.00014"),
        (0.004, 2, "0.0040", "0.0040"),
        (0.013, 2, "0.01", "0.01"),
        (0.0, 4, "0.0000", "0.0000"),
    ],
)
def test_a_small_number_stays_legible(value, digits, plain, latex):
    table = pd.DataFrame({"estimate": [value]})
    assert js.export(table, digits=digits).split() == ["estimate", plain]
    assert f"| {plain} |" in js.export(table, "markdown", digits=digits)
    assert f"\n{latex} " in js.export(table, "latex", digits=digits)


def test_other_things_are_refused_by_name():
    with pytest.raises(TypeError, match="a pandas frame or a fit, not a list"):
        js.export([1, 2])
