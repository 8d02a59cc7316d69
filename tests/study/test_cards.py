"""Sharing GPU cards among local workers. The cards are mocks."""

import os
import types
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from multiprocessing.context import SpawnProcess

import jax
import pytest

from jaxsemi.study import cards, local_pool
from jaxsemi.study.stopping import StopFlag

VISIBLE, FRACTION = "CUDA_VISIBLE_DEVICES", "XLA_PYTHON_CLIENT_MEM_FRACTION"


@pytest.fixture
def machine(monkeypatch):
    """Give it cards of 100 bytes, of which this process holds so many."""
    for name in (VISIBLE, *cards._FRACTIONS):
        monkeypatch.delenv(name, raising=False)

    def card(number, held):
        report = {"bytes_limit": 75, "pool_bytes": held}
        return types.SimpleNamespace(platform="gpu", local_hardware_id=number, memory_stats=lambda: report)

    return lambda *held: monkeypatch.setattr(jax, "local_devices", lambda: [card(*each) for each in enumerate(held)])


def shares(workers):
    return [(each[VISIBLE], each.get(FRACTION)) for each in cards.worker_environments(cards.local_cards(), workers)]


@pytest.mark.parametrize(
    ("held", "expected"),
    [
        ((0, 0), [("0", "0.75"), ("1", "0.75")]),
        ((0, 0, 0), [("0,2", "0.75"), ("1", "0.75")]),
        ((0, 0), [("0", "0.375"), ("1", "0.75"), ("0", "0.375")]),
        ((0,), [("0", "0.25")] * 3),
        ((75, 0), [("0", "0.15"), ("1", "0.75")]),
    ],
)
def test_cards_and_their_memory_are_dealt_out(machine, held, expected):
    machine(*held)
    assert shares(len(expected)) == expected


@pytest.mark.parametrize("fraction", cards._FRACTIONS)
def test_the_users_settings_are_respected(machine, monkeypatch, fraction):
    machine(0, 0)
    monkeypatch.setenv(VISIBLE, "5, GPU-8932f937")
    monkeypatch.setenv(fraction, "0.2")
    assert shares(3) == [("5", None), ("GPU-8932f937", None), ("5", None)]


def test_without_cards_nothing_is_set():
    assert cards.worker_environments(cards.local_cards(), 2) == [{}, {}]


def test_a_worker_starts_with_its_card_and_its_successor_takes_that_over(machine, monkeypatch, tmp_path):
    machine(0, 0)
    monkeypatch.setenv(VISIBLE, "3,4")
    alive = {}
    monkeypatch.setattr(SpawnProcess, "start", lambda process: alive.update({process: os.environ[VISIBLE]}))
    monkeypatch.setattr(SpawnProcess, "is_alive", lambda process: process in alive)
    with ProcessPoolExecutor(2, get_context("forkserver")) as pool:
        for _ in range(2):
            local_pool.prepare(pool, 2, StopFlag(tmp_path))  # a second study carries on where the first left off
            pool._mp_context.Process().start()
        assert list(alive.values()) == ["3", "4"]
        alive.popitem()
        pool._mp_context.Process().start()
    assert list(alive.values()) == ["3", "4"]
    assert os.environ[VISIBLE] == "3,4"
    assert FRACTION not in os.environ
