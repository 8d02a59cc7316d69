"""Long work announces itself, and far too long work is refused before it starts."""

import threading

import pytest

import jaxsemi as js
from jaxsemi.fitting import waiting
from jaxsemi.running import progress


def test_short_work_is_silent(capsys):
    with waiting.waiting(9, "Use fewer nodes."):
        pass
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("interactive", [False, True])
def test_long_work_says_how_long_on_stderr(capsys, monkeypatch, interactive):
    monkeypatch.setattr(waiting, "is_interactive", lambda: interactive)
    threads = set(threading.enumerate())
    with pytest.raises(ZeroDivisionError), waiting.waiting(180, "Use fewer nodes."):
        _ = 1 / 0
    out, err = capsys.readouterr()
    assert out == ""
    assert "should take about 3 minutes" in err
    assert [thread for thread in set(threading.enumerate()) - threads if "progress" in thread.name] == []


def test_work_that_outlasts_its_prediction_says_so(capsys, monkeypatch):
    asked = threading.Event()
    monkeypatch.setattr(waiting, "SHOWN_AFTER", 0.01)
    monkeypatch.setattr(waiting, "is_interactive", asked.set)
    with waiting.waiting(0, "Use fewer nodes."):
        assert asked.wait(60)
    assert "Still fitting" in capsys.readouterr().err


def test_far_too_long_work_never_starts():
    message = "about 3 hours, and the limit is 10 minutes. Use fewer nodes."
    with pytest.raises(js.FitError, match=message), waiting.waiting(11_000, "Use fewer nodes."):
        pytest.fail("it started")


@pytest.mark.slow
def test_a_long_bootstrap_shows_a_bar(capsys, monkeypatch):
    fit = js.glm(js.sample("glm/logistic"), "1", y="x")
    monkeypatch.setattr(progress, "is_interactive", lambda: True)
    monkeypatch.setattr(progress, "SHOWN_AFTER", 0)
    fit.bootstrap(40)
    assert "/40" in capsys.readouterr().err
