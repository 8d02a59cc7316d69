"""What a user can import, and the names that every front end shares."""

import inspect
from importlib import metadata

import pytest

import jaxsemi as js

FUNCTIONS = {name: getattr(js, name) for name in js.__all__ if inspect.isfunction(getattr(js, name))}
PURE_LEVEL = {"closed_form", "sandwich", "solve", "tune"}  # whose data are arrays
NAMES_OF_A_FRAME = {"data", "df", "frame"}
NAMES_OF_A_NOISY_COLUMN = {"w", "mismeasured", "measurement"}


def taking(names):
    return [name for name, function in FUNCTIONS.items() if names & set(inspect.signature(function).parameters)]


def assert_same_argument(function, name, former):
    with pytest.raises(TypeError, match=f"{former} is another name for {name}"):
        function(**{name: None, former: None})


def descendants(kind):
    ours = [child for child in kind.__subclasses__() if child.__module__.startswith("jaxsemi.")]
    return [each for child in ours for each in [child, *descendants(child)]]


def test_every_result_class_has_a_public_name():
    kinds = descendants(js.Fit)
    assert len(kinds) >= 20
    assert [kind for kind in kinds if kind.__name__ not in js.__all__ or getattr(js, kind.__name__) is not kind] == []


def test_the_version_is_the_installed_packages():
    assert js.__version__ == metadata.version("jaxsemi")


@pytest.mark.parametrize("name", sorted(set(taking(NAMES_OF_A_FRAME)) - PURE_LEVEL))
def test_every_front_end_takes_its_frame_as_data_or_df(name):
    assert NAMES_OF_A_FRAME & set(inspect.signature(FUNCTIONS[name]).parameters) == {"data"}
    assert_same_argument(FUNCTIONS[name], "data", "df")


@pytest.mark.parametrize("name", taking(NAMES_OF_A_NOISY_COLUMN))
def test_every_front_end_takes_its_noisy_column_as_w(name):
    assert NAMES_OF_A_NOISY_COLUMN & set(inspect.signature(FUNCTIONS[name]).parameters) == {"w"}


@pytest.mark.parametrize(("name", "former"), [("instrumental", "mismeasured"), ("capture_recapture", "measurement")])
def test_the_former_names_of_the_noisy_column_still_work(name, former):
    assert_same_argument(FUNCTIONS[name], "w", former)
