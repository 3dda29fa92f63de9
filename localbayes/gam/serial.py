"""Serial errors: a stationary autoregression in time, with independent noise on top.

The mean error at each time is regressed on those at the few times before it (Vecchia 1988). That
gives a sparse root of the precision. It is exact for an autoregression without noise or gaps, and
for one of order 1 at any spacing.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from ..arrays import Array, chunks
from .tables import Precision

_MEMORY = 16  # the times that an error is regressed on, where fewer would not be exact
_ROUNDED = 0.02  # of a step: an error that times may have, as months do in decimal years
_FRESH = 1e-9  # the least share of an error's variance that earlier ones do not tell


class Correlation(NamedTuple):
    """Its three numbers are free of each other's bounds, and their estimates nearly independent."""

    phi: float = 0.0  # of errors one step apart
    second: float = 0.0  # the autoregression's partial correlation at two steps
    rough: float = 0.0  # the share of 1 - |phi| that is due to the noise

    @property
    def noise(self) -> float:
        """The independent noise's share of the variance."""
        return (1 - abs(self.phi)) * self.rough

    @property
    def first(self) -> float:
        """The autoregression's own correlation at one step."""
        return self.phi and self.phi / (1 - self.noise)

    @property
    def coefficients(self) -> tuple[float, float]:
        """Of the autoregression."""
        return self.first * (1 - self.second), self.second

    @property
    def memory(self) -> float:
        """The steps that are worth one independent value, for the autoregression's mean."""
        return (1 + self.first) * (1 + self.second) / ((1 - self.first) * (1 - self.second))

    def __call__(self, lags: Array) -> Array:
        """The covariance of two errors so many steps apart, as a share of their variance."""
        if self.second:
            a, b = np.roots([1, -self.coefficients[0], -self.second]) + np.array([1e-8j, -1e-8j])
            own = (1 - b * b) * a ** (lags + 1) - (1 - a * a) * b ** (lags + 1)
            return (1 - self.noise) * (own / ((a - b) * (1 + a * b))).real
        own = (1 - self.noise) * np.exp(np.log(max(abs(self.first), 1e-300)) * lags)
        return own if self.phi >= 0 else own * np.cos(np.pi * lags)

    def regression(self, lags: Array, copies: Array) -> tuple[Array, Array]:
        """Of the autoregression at time 0, on the mean errors of so many `copies` at some `lags`.

        Both are (m, k), and a lag with no copies is absent. The result is the (m, k) coefficients,
        and the variance that they leave.
        """
        weights, left, size = np.empty(lags.shape), np.empty(len(lags)), lags.shape[1]
        for part in chunks(len(lags), 4 * size * size):
            at, seen = lags[part], copies[part] > 0
            among = self(np.abs(at[:, :, None] - at[:, None])) * (seen[:, :, None] & seen[:, None])
            among[:, range(size), range(size)] += np.where(
                seen, self.noise / np.maximum(copies[part], 1) + _FRESH**2, 1
            )
            with_it = self(np.abs(at)) * seen
            weights[part] = np.linalg.solve(among, with_it[..., None])[..., 0]
            left[part] = 1 - self.noise - np.einsum("ij,ij->i", weights[part], with_it)
        return weights, np.maximum(left, _FRESH)


class _Past(NamedTuple):
    """What lies before each time. Most times have one of a few patterns."""

    pattern: Array  # (times,)
    lags: Array  # (patterns, k)
    copies: Array


@dataclass(frozen=True, eq=False)
class Timeline:
    """The distinct times of each series, in order, and the rows at each."""

    at: Array  # each row's place among the times
    count: Array  # its frequency weight
    clock: Array  # of each time
    series: Array
    order: int  # of the autoregression
    _pasts: dict[int, _Past] = field(default_factory=dict)

    @classmethod
    def of(cls, clock: Array, series: Array, count: Array, order: int) -> Timeline:
        rows, at = np.lexsort((clock, series)), np.empty(len(clock), dtype=np.int32)
        new = np.r_[True, (np.diff(series[rows]) != 0) | (np.diff(clock[rows]) != 0)]
        at[rows] = np.cumsum(new) - 1
        return cls(at, count, clock[rows[new]], series[rows[new]], order)

    @cached_property
    def copies(self) -> Array:
        """The rows at each time."""
        return np.bincount(self.at, self.count)

    @cached_property
    def repeats(self) -> float:
        """The rows beyond one at each time."""
        return float(self.copies.sum()) - len(self.clock)

    @cached_property
    def gaps(self) -> Array:
        """Between successive times of a series."""
        return np.diff(self.clock)[np.diff(self.series) == 0]

    @cached_property
    def step(self) -> float:
        """The median gap; of two in the middle, the shorter."""
        return float(np.quantile(self.gaps, 0.5, method="lower"))

    @cached_property
    def whole(self) -> bool:
        """Are all gaps whole numbers of steps? Only then has a negative phi a meaning."""
        steps = self.gaps / self.step
        return bool(np.allclose(steps, np.maximum(np.round(steps), 1), rtol=0, atol=_ROUNDED))

    @cached_property
    def even(self) -> bool:
        return self.whole and self.gaps.max() < 1.5 * self.step

    def lags(self, clock: Array, series: Array, times: Array) -> tuple[Array, Array]:
        """From (m,) moments to (m, k) of its times: the steps back, and the copies there."""
        inside = np.clip(times, 0, len(self.clock) - 1)
        seen = (inside == times) & (self.series[inside] == series[:, None])
        return seen * (clock[:, None] - self.clock[inside]) / self.step, seen * self.copies[inside]

    def past(self, size: int) -> _Past:
        if size not in self._pasts:
            every, back = np.arange(len(self.clock)), np.arange(1, size + 1)

            def of(own: Array) -> tuple[Array, Array]:
                lags, copies = self.lags(self.clock[own], self.series[own], own[:, None] - back)
                return lags.round(0 if self.whole else 12), copies

            mixer = np.random.default_rng(0).uniform(1, 2, 2 * size)
            keys = [np.hstack(of(every[part])) @ mixer for part in chunks(len(every), 4 * size)]
            _, first, pattern = np.unique(np.concatenate(keys), True, True)
            self._pasts[size] = _Past(pattern.astype(np.int32), *of(first))
        return self._pasts[size]


@dataclass(frozen=True)
class Serial:
    """Some rows' standardised errors, under one correlation."""

    times: Timeline
    correlation: Correlation

    @classmethod
    def independent(cls, times: Timeline) -> Serial:
        return cls(times, Correlation(rough=1.0 if times.repeats else 0.0))

    @property
    def reach(self) -> int:
        """The number of times that an error is regressed on."""
        if self.correlation.noise or (self.correlation.second and not self.times.even):
            return _MEMORY
        return 2 if self.correlation.second else 1

    def _regression(self) -> tuple[Array, Array]:
        """By pattern, the coefficients; and by time, the variance that they leave."""
        past = self.times.past(self.reach)
        weights, left = self.correlation.regression(past.lags, past.copies)
        return weights, left[past.pattern] + self.correlation.noise / self.times.copies

    def _whitening(self) -> csr_array:
        """Takes the mean errors at the times to independent ones of variance 1."""
        (weights, left), size = self._regression(), self.reach
        values = np.c_[np.ones(len(weights)), -weights][self.times.past(size).pattern]
        values /= np.sqrt(left)[:, None]
        times = np.arange(len(left) + 1, dtype=np.int32)
        index = np.maximum(times[:-1, None] - np.arange(size + 1, dtype=np.int32), 0)
        return csr_array((values.ravel(), index.ravel(), (size + 1) * times), (len(left),) * 2)

    def means(self, root: Array) -> csr_array:
        """Takes the rows' errors to each time's mean, once they are multiplied by `root`."""
        times, rows = self.times, np.arange(len(root) + 1, dtype=np.int32)
        shares = root * times.count / times.copies[times.at]
        return csr_array((shares, times.at, rows), (len(root), len(times.clock))).T.tocsr()

    def precision(self, weight: Array) -> Precision:
        """`weight` is that of all the copies of a row."""
        times, noise = self.times, self.correlation.noise
        means = self.means(np.sqrt(weight / times.count))
        root = self._whitening() @ means
        if not times.repeats:
            return Precision(None, root)
        # Round their mean, the rows of one time differ by the noise alone.
        signs = np.r_[np.ones(len(times.clock)), -times.copies / noise]
        return Precision(weight / noise, csr_array(vstack([root, means], "csr")), signs)

    @cached_property
    def logdet(self) -> float:
        """Of the correlation matrix."""
        times = self.times
        within = times.repeats and times.repeats * np.log(self.correlation.noise)
        return float(np.log(self._regression()[1] * times.copies).sum() + within)

    def expected(self, clock: Array, series: Array) -> tuple[csr_array, Array]:
        """The regression of errors at new moments on the mean errors at the nearest times.

        With its (m, times) coefficients comes the share of a new row's variance that is left.
        """
        times, size = self.times, len(self.times.clock)
        order = np.lexsort((np.r_[times.clock, clock], np.r_[times.series, series]))
        passed = np.empty(len(order), dtype=int)
        passed[order] = np.cumsum(order < size)
        near = passed[size:, None] + np.arange(-self.reach, self.reach)
        lags, copies = times.lags(clock, series, near)
        if self.correlation.second or self.correlation.phi < 0:  # which know only whole steps
            lags = np.floor(lags + 0.501)
        weights, left = self.correlation.regression(lags, copies)
        entries = weights.ravel(), near.clip(0, size - 1).ravel()
        matrix = csr_array((*entries, near.shape[1] * np.arange(len(near) + 1)), (len(near), size))
        matrix.eliminate_zeros()
        return matrix, left + self.correlation.noise

    def innovations(self, errors: Array) -> Array:
        """Standardised errors, made independent. A row's is that of all its copies."""
        times, root = self.times, np.sqrt(self.times.count)
        means = self.means(1 / root) @ errors
        fresh = root * (self._whitening() @ means / np.sqrt(times.copies))[times.at]
        if times.repeats:
            fresh += (errors - root * means[times.at]) / np.sqrt(self.correlation.noise)
        return fresh
