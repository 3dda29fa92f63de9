"""Heavy-tailed errors (5.3): Student's t, with its scale and degrees of freedom estimated."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma

from ..arrays import Array
from ..records import Rows
from .base import Family, RowModel
from .gaussian import Gaussian

DEGREES = (1.0, 200.0)
_HUBER_ROUNDS = 6
_SUMMARY = 2048  # residuals that the tails are fitted to


class Student(Gaussian):
    name = "student"
    pools = False

    @property
    def plain(self) -> Family:
        return Gaussian()

    def model(self, rows: Rows) -> RowModel:
        return StudentModel(self, rows)


def _median(values: Array, count: Array) -> float:
    order = np.argsort(values)
    passed = np.cumsum(count[order])
    return float(values[order[np.searchsorted(passed, passed[-1] / 2)]])


def _condensed(squares: Array, count: Array) -> tuple[Array, Array]:
    """At most `_SUMMARY` squared residuals that stand for all, pooled on the log scale."""
    if len(squares) <= _SUMMARY:
        return squares, count
    place = np.log(squares + 1e-6 * _median(squares, count) + 1e-300)
    cell = ((place - place.min()) / (np.ptp(place) or 1) * (_SUMMARY - 1)).astype(int)
    total = np.bincount(cell, count)
    return np.bincount(cell, count * squares)[total > 0] / total[total > 0], total[total > 0]


def fit_tails(squares: Array, count: Array, floor: float) -> tuple[float, float]:
    """Maximum likelihood degrees of freedom and squared scale, from squared residuals."""
    squares, count = _condensed(np.maximum(squares, floor), count)
    share = count / count.sum()

    def scale_for(degrees: float) -> float:
        def excess(log_scale: float) -> float:
            return (degrees + 1) * share @ (squares / (degrees * np.exp(log_scale) + squares)) - 1

        return float(np.exp(brentq(excess, np.log(floor) - 1, np.log(squares.max()) + 1)))

    def slope(log_degrees: float) -> float:
        degrees = np.exp(log_degrees)
        tail = share @ np.log1p(squares / (degrees * scale_for(degrees)))
        return float(digamma((degrees + 1) / 2) - digamma(degrees / 2) - tail)

    low, high = np.log(DEGREES)
    if slope(high) >= 0:
        degrees = DEGREES[1]
    else:
        degrees = DEGREES[0] if slope(low) <= 0 else np.exp(brentq(slope, low, high, xtol=1e-10))
    return float(degrees), scale_for(degrees)


class StudentModel(RowModel):
    """Gaussian errors with iterated weights.

    The first rounds use Huber's weights: their loss is convex, so the curve climbs a true peak
    before the t's redescending weights could write the peak off as outliers.
    """

    def __init__(self, family: Family, rows: Rows) -> None:
        super().__init__(family, rows)
        self.degrees, self.scale, self.rounds = 4.0, 1.0, 0
        self._centre = _median(rows.y - rows.offset, rows.count)
        spread = rows.weight * (rows.y - rows.offset - self._centre) ** 2
        typical = _median(spread, rows.count) or np.average(spread, weights=rows.count)
        self._floor = float(1e-14 * typical + (1e-14 * self._centre) ** 2) or 1e-30

    @property
    def warming(self) -> bool:
        return self.rounds <= _HUBER_ROUNDS

    def initial(self, y: Array, weight: Array, offset: Array) -> Array:
        return np.full(len(y), self._centre)

    def _squares(self, eta: Array) -> Array:
        return self.rows.weight * (self.rows.y - eta) ** 2

    def discount(self, eta: Array) -> Array:
        """Each row's weight relative to a row on the curve: near 0 for an outlier."""
        return self.degrees / (self.degrees + self._squares(eta) / self.scale)

    def derivatives(self, eta: Array, df: float) -> tuple[Array, Array]:
        rows, squares = self.rows, self._squares(eta)
        self.rounds += 1
        if self.warming:
            bend = max(4 * _median(squares, rows.count), self._floor)
            weight = rows.mass * np.sqrt(bend / np.maximum(squares, bend))
        else:
            n = rows.count.sum()
            squares = squares * n / max(n - df, 1)
            self.degrees, self.scale = fit_tails(squares, rows.count, self._floor)
            weight = rows.mass * self.discount(eta)
        return weight * (rows.y - eta), weight

    def final_derivatives(self, eta: Array, df: float) -> tuple[Array, Array]:
        return self.rows.mass * (self.plain(eta).y - eta), self.rows.mass

    def plain(self, eta: Array) -> Rows:
        """Pseudo-observations eta + psi(r) / mean(psi'), whose variance is the estimator's."""
        discount = self.discount(eta)
        steepness = np.average(discount * (2 * discount - 1), weights=self.rows.count)
        return replace(self.rows, y=eta + discount * (self.rows.y - eta) / max(steepness, 0.1))
