"""The data as the numerical code sees it: plain float arrays in frozen records."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from .arrays import Array, constant, is_constant, take


class Source(Protocol):
    """The table rows behind some points, able to read them again with other covariates."""

    def take(self, rows: Array | slice) -> Source: ...

    def moved(self, points: Points) -> Points: ...


def _subset(record: Any, rows: Array | slice, **others: Any) -> Any:
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    arrays = {name: take(v, rows) for name, v in values.items() if isinstance(v, np.ndarray)}
    return replace(record, **others, **arrays)


@dataclass(frozen=True)
class Points:
    """Places at which a model is fitted or evaluated: all that its terms read of a row."""

    x: Array  # (m, d) the covariates of all the local terms
    group: Array  # (m,) the by= levels as one code, all zero without any
    inputs: Array  # (m, r) what a named start reads: its basis columns, or its variables
    source: Source | None = None
    terms: Array | None = None  # (m, k) the global terms' variables, with factors as codes
    factors: Array | None = None  # (m, f) each z of a z:local(x)
    offsets: Array | None = None  # (m, o) each offset(...) of the formula, which may move with x
    members: Array | None = None  # (m, g) each random grouping's level, or -1 for none
    slopes: Array | None = None  # (m, s) the columns that random effects multiply
    # Only with several predictors: each one's points, unless they are these; and for what is not
    # linear in them, the offset beyond the formula's and the precision weight.
    others: tuple[Points | None, ...] | None = None
    shift: Array | None = None
    weight: Array | None = None

    @classmethod
    def of(cls, x: Array, group: Array | None = None) -> Points:
        """Points for curves that read nothing but x."""
        return cls(x, constant(0, len(x)) if group is None else group, np.empty((len(x), 0)))

    def __len__(self) -> int:
        return len(self.x)

    def take(self, rows: Array | slice) -> Points:
        source = None if self.source is None else self.source.take(rows)
        others = self.others and tuple(None if p is None else p.take(rows) for p in self.others)
        return _subset(self, rows, source=source, others=others)

    def for_predictor(self, k: int) -> Points:
        """As the terms of one linear predictor read the same rows."""
        own = self.others[k] if self.others else None
        return self if own is None else own

    def moved(self, x: Array) -> Points:
        """The same rows, with their local covariates changed to x."""
        moved = replace(self, x=x)
        return moved if self.source is None else self.source.moved(moved)

    def pooled(self) -> Points:
        """The same points, all in one group."""
        return replace(self, group=constant(0, len(self)))


@dataclass(frozen=True)
class Rows:
    """The usable rows of a table, one entry each."""

    points: Points
    y: Array  # the response per unit weight: a value, rate or proportion; for Cox, the event
    weight: Array  # precision weight times exposure or trials, for one copy of the row
    count: Array  # frequency weights
    offset: Array  # on the link scale
    scatter: Array | None = None  # where a row stands for many, as in `Sample`
    time: Array | None = None  # Cox: the time of the event or of censoring
    entry: Array | None = None  # Cox: the time after which the row was at risk
    strata: Array | None = None  # Cox: codes of the levels that have a baseline hazard each
    clock: Array | None = None  # the t of ar(t)
    series: Array | None = None  # codes of its by= levels
    cluster: Array | None = None  # codes of the levels of cluster(...)

    def take(self, rows: Array | slice) -> Rows:
        return _subset(self, rows, points=self.points.take(rows))

    @cached_property
    def mass(self) -> Array:
        """The weight of all copies of each row."""
        return self.weight if is_constant(self.count, 1) else self.weight * self.count


@dataclass(frozen=True)
class Sample:
    """Rows pooled at sites: tied rows exactly, or many rows by bins.

    With e the deviation of a row's response from its site's, and w the row's weight,
    `scatter` holds the sum of w e^2 and `squares` those of w^2, w^2 e and w^2 e^2. They make
    residual sums of squares and sandwich covariances what they would be on the rows.
    """

    points: Points
    y: Array
    weight: Array
    count: Array
    offset: Array
    scatter: Array
    squares: Array  # (m, 3)

    def take(self, rows: Array | slice) -> Sample:
        return _subset(self, rows, points=self.points.take(rows))

    def as_rows(self) -> Rows:
        weight = self.weight / self.count
        return Rows(self.points, self.y, weight, self.count, self.offset, self.scatter)

    def squared_scores(self, mean: Array) -> Array:
        """The sum over each site's rows of (w (y - mean))^2."""
        gap = self.y - mean
        total = self.squares[:, 0] * gap**2 + 2 * self.squares[:, 1] * gap + self.squares[:, 2]
        return np.maximum(total, 0)


@dataclass(frozen=True)
class Working:
    """A likelihood's quadratic approximation about `eta`: weighted least squares for `z`.

    It is exact for Gaussian errors.
    """

    points: Points
    eta: Array
    z: Array
    weight: Array
    count: Array
    scatter: Array
    dispersion: float | None  # None where it has to be estimated
    spent: int = 0  # degrees of freedom that global terms have used

    @cached_property
    def n(self) -> float:
        return float(self.count.sum()) - self.spent

    def less(self, curve: Array) -> Working:
        """The same problem for what is left after taking off a curve."""
        return replace(self, z=self.z - curve, eta=self.eta - curve)

    def rss(self, fitted: Array) -> float:
        """Minus twice the log likelihood, up to a constant and the dispersion."""
        return float(self.weight @ (self.z - fitted) ** 2 + self.scatter.sum())

    @cached_property
    def level(self) -> float:
        return float(np.average(self.z, weights=self.weight))

    @cached_property
    def floor(self) -> float:
        """The least sum of squares that is more than rounding error, for noiseless data."""
        spread = self.weight @ (self.z - self.level) ** 2 + self.scatter.sum()
        return float(1e-13 * spread + self.weight.sum() * (1e-14 * self.level) ** 2) or 1e-30

    def scale(self, rss: float, df: float) -> float:
        """The dispersion: known, or estimated from a fit's residual sum of squares."""
        if self.dispersion is not None:
            return self.dispersion
        return max(rss, self.floor) / max(self.n - df, 0.5)
