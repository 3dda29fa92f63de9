"""The columns that say how rows depend on each other, read and checked."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..arrays import Array, constant, independent
from ..errors import LocalBayesError
from ..terms.products import Part, Product
from .columns import Columns
from .levels import Members
from .matrices import term_columns
from .tables import row_label
from .variables import Variable


@dataclass
class RandomColumns:
    """One (1 + x | id)."""

    label: str
    members: Members
    intercept: bool
    slopes: list[Variable]
    names: list[str] = field(default_factory=list)  # of its columns
    codings: dict[int, Array] = field(default_factory=dict)  # by factor: a row for each level

    def learn(self, columns: Columns) -> None:
        """As in lme4, a factor loses a level if the intercept or another factor precedes it."""
        self.names, self.codings = ["Intercept"] * self.intercept, {}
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
        found = [np.ones((size, int(self.intercept)))]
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
