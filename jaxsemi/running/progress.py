"""When to show progress."""

import sys

from tqdm import tqdm

SHOWN_AFTER = 10.0
"""In seconds. A shorter wait needs no explanation."""


def is_interactive() -> bool:
    """In a terminal or a notebook, where a progress bar can redraw itself."""
    return sys.stderr.isatty() or "ipykernel" in sys.modules


def progress_bar(total: int, title: str, unit: str) -> tqdm:
    """A bar that appears only if someone is watching, and once the work has proved to be long."""
    return tqdm(total=total, desc=title, unit=unit, delay=SHOWN_AFTER, leave=False, disable=not is_interactive())
