"""Codecs of what can label a row, a parameter or a group, and of Python's containers."""

import datetime
import decimal
import enum
import uuid
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi.results.saved.encoding import Codec, record

_MISSING: dict[str, Any] = {"NA": pd.NA, "NaT": pd.NaT}


def _as_is(value: Any) -> Any:
    return value


def _moment_parts(moment: datetime.datetime) -> dict[str, Any]:
    return {"text": moment.isoformat(), "zone": None if moment.tzinfo is None else str(moment.tzinfo)}


def _moment(text: str, zone: str | None) -> pd.Timestamp:
    moment = pd.Timestamp(text)
    if zone is None:
        return moment
    try:
        return moment.tz_convert(zone)
    except (KeyError, ValueError):  # a zone that this machine cannot name; the text has its offset from UTC
        return moment


def _text_codec(name: str, kind: type, parse: Any) -> Codec:
    """For a value that `parse` rebuilds from its `str`."""
    return Codec(name, kind, lambda value: {"text": str(value)}, lambda text: parse(text))


LABELS = [
    Codec("tuple", tuple, lambda items: {"items": list(items)}, lambda items: tuple(items)),
    Codec(
        "dict",
        Mapping,
        lambda mapping: {"keys": list(mapping), "values": list(mapping.values())},
        lambda keys, values: dict(zip(keys, values, strict=True)),
    ),
    Codec(
        "missing",
        type(pd.NA) | type(pd.NaT),
        lambda value: {"name": str(value).strip("<>")},
        lambda name: _MISSING[name],
    ),
    Codec("enum", enum.Enum, lambda member: {"value": member.value}, _as_is),
    Codec("numpy text", np.str_, lambda text: {"value": str(text)}, _as_is),
    Codec("numpy scalar", np.generic, lambda value: {"array": np.asarray(value)}, lambda array: array[()]),
    _text_codec("float", float, float),  # NaN and the infinities, which JSON lacks
    _text_codec("decimal", decimal.Decimal, decimal.Decimal),
    _text_codec("uuid", uuid.UUID, uuid.UUID),
    Codec("bytes", bytes, lambda content: {"text": content.hex()}, lambda text: bytes.fromhex(text)),
    Codec("moment", datetime.datetime, _moment_parts, _moment),
    _text_codec("date", datetime.date, datetime.date.fromisoformat),
    _text_codec("time of day", datetime.time, datetime.time.fromisoformat),
    _text_codec("duration", datetime.timedelta, pd.Timedelta),
    Codec(
        "period",
        pd.Period,
        lambda period: {"ordinal": period.ordinal, "freq": period.freqstr},
        pd.Period,
    ),
    record("interval", pd.Interval, "left right closed"),
]
"""The first codec that matches is used, so subclasses come first: a datetime is also a date, and NaT a datetime."""
