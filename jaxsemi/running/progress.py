"""Whether someone is likely to be watching."""

import sys


def is_interactive() -> bool:
    """In a terminal or a notebook, where a progress bar can redraw itself."""
    return sys.stderr.isatty() or "ipykernel" in sys.modules
