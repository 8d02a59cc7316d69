"""Sharing a machine's GPU cards among local workers. Left alone, each would take every card and most of its memory."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

Environment = dict[str, str]

_VISIBLE = "CUDA_VISIBLE_DEVICES"
_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
_FRACTIONS = ("XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION")
"""Two names for one setting. JAX refuses both at once."""
_USUAL_FRACTION = 0.75
"""The share of a card's memory that JAX takes unless it is told otherwise."""
_MOST_FRACTION = 0.9
"""For all processes together. The driver needs the rest."""
_LEAST_FRACTION = 0.05
"""For a card's workers together, however much this process holds."""


class Card(NamedTuple):
    """A GPU.

    Attributes:
        name: as `CUDA_VISIBLE_DEVICES` names it.
        held: the share of its memory that this process has taken.
    """

    name: str
    held: float


def leave_memory_to_workers() -> None:
    """This process only traces, so it should not reserve a card. It has no effect once JAX has started."""
    os.environ.setdefault(_PREALLOCATE, "false")


def _users_fraction() -> float | None:
    given = [os.environ[name] for name in _FRACTIONS if os.environ.get(name)]
    return float(given[0]) if given else None


def _share_held(device: Any) -> float:
    report = device.memory_stats() or {}
    if not report.get("bytes_limit"):
        return 0.0
    return (_users_fraction() or _USUAL_FRACTION) * report.get("pool_bytes", 0) / report["bytes_limit"]


def local_cards() -> list[Card]:
    """Those that JAX uses in this process. It numbers them from 0 within the user's `CUDA_VISIBLE_DEVICES`."""
    visible = os.environ.get(_VISIBLE)
    cards = []
    for device in jax.local_devices():
        if device.platform == "gpu":
            number = device.local_hardware_id
            name = visible.split(",")[number].strip() if visible else str(number)
            cards.append(Card(name, _share_held(device)))
    return cards


def worker_environments(cards: Sequence[Card], workers: int) -> list[Environment]:
    """The variables to start each worker with. A memory setting of the user's own is left as it is."""
    if not cards:
        return [{} for _ in range(workers)]
    environments = []
    for worker in range(workers):
        first = worker % len(cards)
        own_cards = cards[first::workers]  # several if there are more cards than workers
        sharers = len(range(first, workers, len(cards)))
        environment = {_VISIBLE: ",".join(card.name for card in own_cards)}
        if _users_fraction() is None:
            free = _MOST_FRACTION - max(card.held for card in own_cards)
            fraction = min(_USUAL_FRACTION, max(_LEAST_FRACTION, free)) / sharers
            environment[_FRACTIONS[0]] = f"{fraction:.4g}"
        environments.append(environment)
    return environments
