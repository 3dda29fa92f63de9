"""The columns that say how rows depend on each other, read and checked."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..arrays import Array, constant, independent
from ..errors import LocalBayesError
from ..gam.serial import Timeline
from ..terms.products import Part, Product
from .columns import Columns
from .kinds import DAY
from .levels import Members
from .matrices import term_columns
from .variables import Variable


@dataclass
class RandomColumns:
    """One (1 + x | id)."""

    label: str
    members: Members
    intercept: bool
    slopes: list[Variable]
    parameters: tuple[str, ...] = ()  # of the start, which take the place of any columns
    names: list[str] = field(default_factory=list)  # of its columns
    codings: dict[int, Array] = field(default_factory=dict)  # by factor: a row for each level

    def learn(self, columns: Columns) -> None:
        """As in lme4, a factor loses a level if the intercept or another factor precedes it."""
        self.names, self.codings = ["Intercept"] * self.intercept + [*self.parameters], {}
        for k, slope in enumerate(self.slopes):
            values, names = slope.learn(columns), [slope.name]
            if slope.kind.name == "factor":
                if len(slope.kind.levels) < 2:
                    raise LocalBayesError(
                        f"In {self.label}, {slope.name} has only 1 level in the usable rows. "
                        "Remove it."
                    )
                reduced = self.intercept or bool(self.codings)
                _, names, self.codings[k] = term_columns(k, reduced, slope, values)
            self.names += names

    def floats(self, columns: Columns, size: int) -> Array:
        found = [np.ones((size, self.intercept + len(self.parameters)))]
        for k, slope in enumerate(self.slopes):
            product = Product((Part(np.array([0]), self.codings.get(k)),))
            found.append(product(slope.floats(columns)[:, None]))
        return np.hstack(found)

    def check(self, slopes: Array, n: float, normal: bool) -> None:
        levels = len(self.members.seen)
        if levels < 2:
            raise LocalBayesError(
                f"{self.label} needs at least 2 levels of {self.members.name}, and the usable "
                "rows have 1. Remove the term."
            )
        if normal and levels * len(self.names) >= n:
            raise LocalBayesError(
                f"{self.label} has {levels * len(self.names):,} effects for {n:,.0f} rows, so "
                "they cannot be told from the errors. Remove the term or its slopes, or group by "
                "a column whose levels repeat."
            )
        if self.parameters:  # whose columns the fit has yet to find
            return
        centred = slopes - slopes.mean(axis=0) * (np.arange(len(self.names)) > 0) * self.intercept
        if not (kept := independent(centred.T @ centred)).all():
            raise LocalBayesError(
                f"In {self.label}, {self.names[np.argmin(kept)]} is constant or repeats what "
                "stands before it. Remove it."
            )


@dataclass
class Slopes:
    """The columns of all the random effects, side by side."""

    effects: list[RandomColumns]

    @property
    def variables(self) -> list[Variable]:
        return [slope for effect in self.effects for slope in effect.slopes]

    @property
    def aliases(self) -> list[str]:
        return [alias for variable in self.variables for alias in variable.aliases]

    @property
    def headings(self) -> list[str]:
        return [name for effect in self.effects for name in effect.names]

    @property
    def slices(self) -> list[slice]:
        """Each effect's columns."""
        ends = np.cumsum([0, *(len(effect.names) for effect in self.effects)]).tolist()
        return list(map(slice, ends, ends[1:]))

    def learn(self, columns: Columns) -> None:
        for effect in self.effects:
            effect.learn(columns)

    def floats(self, columns: Columns, size: int) -> Array:
        return np.hstack([effect.floats(columns, size) for effect in self.effects])


@dataclass
class SerialColumns:
    """ar(t, by=id). Dates are counted in calendar months or days, if those are what they mark."""

    time: Variable
    series: Members | None
    order: int
    unit: str = ""  # 'month' or 'day'
    day: int = 1  # of the month; 31 stands for the last

    @property
    def aliases(self) -> list[str]:
        return [*self.time.aliases, *(self.series.aliases if self.series else ())]

    def _dates(self, days: Array) -> pd.DatetimeIndex:
        """As the clocks of their zone show them."""
        return self.time.kind.restore(days).tz_localize(None)

    def learn(self, columns: Columns) -> None:
        self.time.learn(columns)
        if self.series is not None:
            self.series.learn(columns)
        self.unit, days = "", np.unique(self.time.floats(columns))
        if self.time.kind.name == "date" and np.isfinite(days).all():
            dates = self._dates(days)
            self.day = 31 if dates.is_month_end.all() else int(dates.day.max())
            if (dates - dates.normalize()).round("s").nunique() == 1:
                monthly = (dates.day == np.minimum(self.day, dates.days_in_month)).all()
                self.unit = "month" if monthly else "day"

    def read(self, columns: Columns, index: pd.Index) -> tuple[Array, Array]:
        """Each row's time and series."""
        clock, size = self.time.numbers(columns, index), len(index)
        series = constant(0, size) if self.series is None else self.series.codes(columns, size)
        if self.unit == "day":
            clock = np.asarray((self._dates(clock) - pd.Timestamp(0)) / DAY)
        elif self.unit == "month":
            dates = self._dates(clock)
            late = (dates.day - np.minimum(self.day, dates.days_in_month)) / 31
            clock = np.asarray(12.0 * dates.year + dates.month + late)
        return clock, series

    def check(self, times: Timeline) -> None:
        name, least = self.time.name, 3 * self.order
        if len(times.gaps) < least:
            raise LocalBayesError(
                f"ar({name}) needs at least {least} pairs of successive times in a series; there "
                f"are {len(times.gaps)}. Remove the term."
            )
        if self.order == 2 and not times.whole:
            raise LocalBayesError(
                f"ar({name}, order=2) needs evenly spaced times, of which some may be missing, and "
                f"{name} has gaps that are no multiple of its median step. Number the times, or "
                "leave order out."
            )
