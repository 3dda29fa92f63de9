"""The columns that say how rows depend on each other, read and checked."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Array, constant, independent
from ..errors import LocalBayesError
from .columns import Columns
from .levels import Members
from .tables import row_label
from .variables import Variable


@dataclass
class RandomColumns:
    """One (1 + x | id). The intercept is None among the `slopes`."""

    label: str
    members: Members
    slopes: list[Variable | None]

    @property
    def names(self) -> list[str]:
        return ["Intercept" if slope is None else slope.name for slope in self.slopes]

    def check(self, slopes: Array, n: float, normal: bool) -> None:
        levels = len(self.members.seen)
        if levels < 2:
            raise LocalBayesError(
                f"{self.label} needs at least 2 levels of {self.members.name}, and the usable "
                "rows have 1. Remove the term."
            )
        if normal and levels * len(self.slopes) >= n:
            raise LocalBayesError(
                f"{self.label} has {levels * len(self.slopes):,} effects for {n:,.0f} rows, so "
                "they cannot be told from the errors. Remove the term or its slopes, or group by "
                "a column whose levels repeat."
            )
        centred = slopes - slopes.mean(axis=0) * (np.arange(len(self.slopes)) > 0) * (
            self.slopes[0] is None
        )
        if not (kept := independent(centred.T @ centred)).all():
            raise LocalBayesError(
                f"In {self.label}, {self.names[np.argmin(kept)]} is constant or repeats what "
                "stands before it. Remove it."
            )


@dataclass
class SerialColumns:
    """ar(t, by=id)."""

    time: Variable
    series: Members | None

    def read(self, columns: Columns, index: pd.Index, count: Array) -> tuple[Array, Array]:
        """Each row's time and series."""
        clock, name = self.time.numbers(columns, index), self.time.name
        series = (
            constant(0, len(index))
            if self.series is None
            else self.series.codes(columns, len(index))
        )
        order = np.lexsort((clock, series))
        joined = np.diff(series[order]) == 0
        if (count > 1).any():
            raise LocalBayesError(
                f"freq_weights repeat a row at one time, and ar({name}) allows one row for each "
                "time. Give the repeats' mean, with their number as weights=."
            )
        if (same := joined & (np.diff(clock[order]) == 0)).any():
            first, second = order[np.argmax(same) :][:2]
            within = "" if self.series is None else f" within one {self.series.name}"
            raise LocalBayesError(
                f"{name} is {self.time.kind.show(clock[first])} in both {row_label(index, first)} "
                f"and {row_label(index, second)}{within}, and ar(...) allows one row for each time "
                f"of a series. Name the series, as in ar({name}, by=id), or average the repeats."
            )
        if joined.sum() < 3:
            raise LocalBayesError(
                f"ar({name}) needs at least 3 pairs of successive rows in a series; there are "
                f"{joined.sum()}. Remove the term."
            )
        return clock, series
