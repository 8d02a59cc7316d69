"""No silent wait: work that is predicted to be long shows its progress, and work that is far too long is refused."""

import contextlib
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator

from tqdm import tqdm

from jaxsemi.errors import FitError
from jaxsemi.running.progress import SHOWN_AFTER, is_interactive

LONGEST_WAIT = 600.0
"""In seconds."""
_SECONDS_BETWEEN_UPDATES = 1.0
_SECONDS_BETWEEN_LINES = 30.0
"""Of a log, in which no bar can redraw itself."""
_NEARLY_DONE = 0.95
"""The bar stops here if the work takes longer than was predicted."""


def refuse_if_too_long(seconds: float, advice: str) -> None:
    """Raise a `FitError` for work that is predicted to take over `LONGEST_WAIT`. `advice` says what to change."""
    if seconds > LONGEST_WAIT:
        raise FitError(
            f"This fit would take about {_in_words(seconds, math.ceil)}, and the limit is "
            f"{_in_words(LONGEST_WAIT)}. {advice}"
        )


@contextlib.contextmanager
def waiting(seconds: float, advice: str) -> Iterator[None]:
    """Surround work that is predicted to take so many `seconds`, on two cores.

    The prediction must follow from the problem's sizes and never from a clock, so that a call is refused on every
    machine or on none. Progress goes to stderr: at once if the work is long, and otherwise when it turns out to be.
    """
    refuse_if_too_long(seconds, advice)
    finished = threading.Event()
    watcher = threading.Thread(target=_show_progress, args=(seconds, finished), daemon=True)
    watcher.start()
    try:
        yield
    finally:
        finished.set()
        watcher.join()


def _in_words(seconds: float, rounded: Callable[[float], int] = round) -> str:
    if seconds < 100:
        return f"{rounded(seconds)} s"
    return f"{rounded(seconds / 60)} minutes" if seconds < 7200 else f"{round(seconds / 3600):,} hours"


def _show_progress(predicted: float, finished: threading.Event) -> None:
    """A compiled program cannot say how far it has got, so the bar shows the time that has passed."""
    start = time.monotonic()
    is_long = predicted > SHOWN_AFTER
    if not is_long and finished.wait(SHOWN_AFTER):
        return
    title = f"Fitting, which should take about {_in_words(predicted)}" if is_long else "Still fitting"
    if not is_interactive():
        print(f"jaxsemi: {title}.", file=sys.stderr, flush=True)
        while not finished.wait(_SECONDS_BETWEEN_LINES):
            print(f"jaxsemi: {_in_words(time.monotonic() - start)} so far.", file=sys.stderr, flush=True)
        return
    layout = "{desc} |{bar}| {postfix}" if is_long else "{desc}{postfix}"
    with tqdm(total=1.0, desc=title, bar_format=layout, leave=False) as bar:
        while not finished.wait(_SECONDS_BETWEEN_UPDATES):
            elapsed = time.monotonic() - start
            bar.n = min(elapsed / max(predicted, SHOWN_AFTER), _NEARLY_DONE)
            bar.set_postfix_str(f"{_in_words(elapsed)} so far")
