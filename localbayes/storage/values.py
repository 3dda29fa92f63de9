"""Plain values as JSON: the levels of factors, the constants of a formula, dates and zones.

None, booleans, whole numbers, finite floats, text and lists are themselves. Anything else is an
object with one key, which names its type.
"""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable
from decimal import Decimal
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from ..errors import LocalBayesError
from ..frames.levels import Combination
from .archive import Malformed


class Unstorable(LocalBayesError):
    """A value of a type that the format lacks."""


class _Type(NamedTuple):
    of: Any
    parts: Callable[[Any], list[Any]]
    make: Callable[..., Any]


def _zone_name(zone: datetime.tzinfo) -> list[Any]:
    """Its name; or for a fixed offset from UTC, the seconds."""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return [name]
    if (offset := zone.utcoffset(None)) is None:
        raise Unstorable(
            f"The time zone {zone!r} has no name to save it by. Convert the column, as in "
            ".dt.tz_convert('Europe/Oslo')."
        )
    return [offset.total_seconds()]


def _zone(name: str | float) -> datetime.tzinfo:
    if isinstance(name, str):  # of the class that pandas itself uses, and never from a path
        return pd.Timestamp(0, tz=ZoneInfo(name).key).tz
    return datetime.timezone(datetime.timedelta(seconds=name))


def _moment(ticks: int, unit: str, zone: datetime.tzinfo | None) -> pd.Timestamp:
    moment = pd.Timestamp(np.datetime64(ticks, unit))  # type: ignore[call-overload]
    return moment if zone is None else moment.tz_localize("UTC").tz_convert(zone)


def _ticks(value: pd.Timestamp | pd.Timedelta) -> list[Any]:
    return [int(value.asm8.astype(np.int64)), value.unit]


_TYPES = {  # the first that fits is used
    "float": _Type(float, lambda v: [repr(v)], float),
    "combination": _Type(Combination, list, lambda *parts: Combination(parts)),
    "tuple": _Type(tuple, list, lambda *parts: parts),
    "set": _Type(set | frozenset, lambda v: sorted(v, key=repr), lambda *parts: set(parts)),
    "map": _Type(dict, lambda v: list(map(list, v.items())), lambda *pairs: dict(pairs)),
    "missing": _Type(type(pd.NaT) | type(pd.NA), lambda v: [], lambda: np.nan),
    "moment": _Type(
        datetime.datetime | np.datetime64,
        lambda v: [*_ticks(moment := pd.Timestamp(v)), moment.tz],
        _moment,
    ),
    "duration": _Type(
        datetime.timedelta | np.timedelta64,
        lambda v: _ticks(pd.Timedelta(v)),
        lambda ticks, unit: pd.Timedelta(np.timedelta64(ticks, unit)),
    ),
    "day": _Type(datetime.date, lambda v: [v.isoformat()], datetime.date.fromisoformat),
    "time": _Type(datetime.time, lambda v: [v.isoformat()], datetime.time.fromisoformat),
    "zone": _Type(datetime.tzinfo, _zone_name, _zone),
    "period": _Type(
        pd.Period,
        lambda v: [v.ordinal, v.freqstr],
        lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    ),
    "interval": _Type(pd.Interval, lambda v: [v.left, v.right, v.closed], pd.Interval),
    "decimal": _Type(Decimal, lambda v: [str(v)], Decimal),
    "bytes": _Type(bytes, lambda v: [v.hex()], bytes.fromhex),
    "vector": _Type(np.ndarray | pd.Series | pd.Index, lambda v: list(v), lambda *v: np.array(v)),
}


def to_json(value: Any) -> Any:
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value[()]
    if isinstance(value, np.generic) and not isinstance(value, np.datetime64 | np.timedelta64):
        value = value.item()
    if value is None or type(value) in (bool, int, str):
        return value
    if type(value) is float and math.isfinite(value):
        return value
    if isinstance(value, list | range):
        return list(map(to_json, value))
    for name, (of, parts, _) in _TYPES.items():
        if isinstance(value, of):
            return {name: to_json(parts(value))}
    raise Unstorable(
        f"A value of the type {type(value).__name__}, {value!r}, cannot be saved. Turn such labels "
        "into text or numbers, and fit again."
    )


def from_json(found: Any) -> Any:
    if isinstance(found, list):
        return list(map(from_json, found))
    if not isinstance(found, dict):
        return found
    if len(found) != 1 or (name := next(iter(found))) not in _TYPES:
        raise Malformed("a value is of no known type")
    return _TYPES[name].make(*from_json(found[name]))
