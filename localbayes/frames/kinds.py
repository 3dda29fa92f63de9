"""What a column is, and how its floats are shown to the user."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import LocalBayesError, ignoring

DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class Kind:
    """What a column was found to be at the fit, so that new data are read the same way.

    Dates become days since 1970 and durations days, whatever their resolution.
    """

    name: str  # 'number', 'date', 'duration' or 'factor'
    zone: Any = None
    levels: tuple[Any, ...] = ()
    held: str = ""  # as 'bool', 'int', 'text', 'category', 'ordered', or text with 'offsets'
    clock: bool = False  # days are counted on the zone's clocks, not in UTC
    doubt: str = ""  # for labels that look like spoilt numbers or dates, the error that says so

    @property
    def timed(self) -> bool:
        return self.name in ("date", "duration")

    def restore(self, values: Array) -> Any:
        """Floats back to what the user would write."""
        if not self.timed:
            return values
        part, whole = np.modf(np.asarray(values, dtype=float))
        step = np.where(np.abs(whole) < 2**15, 1, 1000)  # in microseconds: what a float resolves
        ticks = np.round(part * 86_400e6 / step).astype("int64") * step
        ticks += whole.astype("int64") * 86_400_000_000
        if self.name == "duration":
            return pd.TimedeltaIndex(ticks.view("m8[us]"))
        dates = pd.DatetimeIndex(ticks.view("M8[us]"))
        if self.clock:
            summer = np.ones(len(dates), dtype=bool)
            return dates.tz_localize(self.zone, ambiguous=summer, nonexistent="shift_forward")
        return dates if self.zone is None else dates.tz_localize("UTC").tz_convert(self.zone)

    def show(self, value: float, resolution: float = 0.0) -> str:
        """One value for a message, with enough digits to tell `resolution` apart."""
        if not self.timed:
            digits = (
                int(np.clip(np.log10(abs(value) / resolution + 1) + 3, 3, 15)) if resolution else 4
            )
            return (
                np.format_float_positional(value, digits, fractional=False, trim="-")
                if 1e-4 < abs(value) < 1e15
                else f"{value:.{digits}g}"
            )
        stamp = self.restore(np.array([value]))[0]
        if self.name == "date" and resolution > 3:
            return str(stamp.date())
        if self.zone is not None:  # a clock time may come twice, when summer time ends
            return str(stamp.tz_convert("UTC").round("s").tz_convert(self.zone))
        return str(stamp.round("s"))

    def show_to(self, value: float, doubt: float) -> str:
        """One value, to the decimal place that an interval of length `doubt` calls for."""
        if self.timed:
            return self.show(value, doubt)
        places = int(np.ceil(-np.log10(doubt / 3)))
        return f"{round(value, min(places, 0)):.0f}" if places <= 0 else f"{value:.{places}f}"

    def show_width(self, width: float, digits: int = 3) -> str:
        """A window's width, as it would be typed in a formula."""
        if not self.timed:
            return f"{float(f'{width:.{digits}g}'):g}"
        unit, size = next(
            ((u, s) for u, s in (("D", 1), ("h", 24), ("min", 1440)) if width * s >= 1),
            ("s", 86_400),
        )
        return f"'{float(f'{width * size:.{digits}g}'):g}{unit}'"


def in_days(duration: Any, option: str) -> float:
    try:
        with ignoring():  # pandas 2 and 3 prefer different spellings
            days = pd.Timedelta(duration) / DAY
    except (ValueError, OverflowError):
        days = np.nan
    if not days > 0:
        raise LocalBayesError(
            f"{option}={duration!r} is not a positive duration of fixed length. Use weeks, days, "
            "hours or less, such as '30D', '365.25D' or '6h'."
        )
    return float(days)
