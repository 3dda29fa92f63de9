"""What the data say of a window, with everything else in the model integrated out.

With a the window's values and V the covariance of the response without it, s = a'V^-1 a and
t = a'V^-1 y play the parts of s0 and of s0 times the local misfit in the paper's section 2.2.
A smooth term that has bent towards a fault would hide it, so the term's stiffness is not held
fixed: each window is judged on a ladder of stiffnesses, and the Bayes factor is their average.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import issparse

from ..arrays import Array, log_sum
from ..terms.base import Recipe
from ..terms.bases import EVERY, Matrix
from ..terms.smooth import Smooth
from .averaging import Penalty, solve_jointly
from .cross import Cross
from .equations import Equations, Repair
from .layout import Normal
from .strengths import Ladder, split

SIZES = np.array([6, 50, 400, 3500, 30_000, np.inf])  # s / w0: from barely visible to obvious
_STIFFER = 10.0 ** np.arange(-12, 2, 0.5)  # rungs for the plain spline, over its top information
_HELD_AT_ZERO = 1e-3  # degrees of freedom
_ASTRAY, _STRONG = 0.2, 30  # the share of a feature that a near miss leaves, beyond this t^2 / s
_RIVAL = np.array([1.0, 4.0, 16.0])  # and for the term as it would be with no repair at all

# The rival's dozen strengths were tuned to these data, which flatters its deviance by about as
# much. It is charged twice that beside a named start, which says that faults are few and local.
_TUNING = 12.0


class Sums(NamedTuple):
    """(windows, rungs)"""

    s: Array
    t: Array


def tempered(logs: Array, noise: Array | float) -> Array:
    """Log Bayes factors, were the variance `noise` times as large. The prior's price stays."""
    price = np.log(SIZES[1]) / 2
    return np.minimum((logs + price) / noise - price, logs)


@dataclass(frozen=True)
class Ground:
    """The model round one smooth term, ready to judge windows on that term's cells."""

    normal: Normal
    inner: Matrix  # (cells, cells) their precision
    cross: Cross
    score: Array  # (cells,) V^-1 y with the term at its stiffest
    rigid: Array  # (columns, r) the root of the posterior covariance, likewise
    bends: Array  # (columns, k) the ladders' columns
    pulls: Array  # (k,) and their scores
    gains: Array  # (rungs, k)
    rss: Array  # (rungs,) y'V^-1 y
    charge: Array  # (rungs,) the rest of minus twice the log marginal likelihood
    largest: float  # the greatest prior standard deviation of a repair's size

    @classmethod
    def of(
        cls,
        equations: Equations,
        penalties: Sequence[Penalty],
        repairs: Sequence[Repair],
        j: int,
        plain: Recipe,
        rival: Array,
        largest: float,
    ) -> Ground:
        """`rival` holds the term's columns, scaled to unit prior variance, without repairs."""
        normal, own = equations.extended(repairs), equations.layout.slices[j]
        term = equations.layout.terms[j]
        tuning = _TUNING * (1 + (isinstance(term, Smooth) and term.departure))
        free, held = split(plain)
        penalties = [*penalties, *(repair.penalty for repair in repairs)]
        penalties[j] = Penalty.flat(free, normal.weak)
        stiff = solve_jointly(normal, penalties)
        ladders = [Ladder.of(normal, stiff.root, columns, own) for columns in (held, rival)]
        strengths = [ladders[0].information.max(initial=normal.weak) * _STIFFER, _RIVAL]
        gains = np.zeros((len(_STIFFER) + len(_RIVAL), held.shape[1] + rival.shape[1]))
        gains[: len(_STIFFER), : held.shape[1]] = ladders[0].gains(strengths[0])
        gains[len(_STIFFER) :, held.shape[1] :] = ladders[1].gains(strengths[1])
        pulls = np.r_[ladders[0].score, ladders[1].score]
        charge = np.r_[ladders[0].complexity(strengths[0]), ladders[1].complexity(_RIVAL) + tuning]
        rss = normal.total - stiff.coef @ normal.moment - gains @ pulls**2
        # A repair never makes a rougher spline much more likely.
        rungs = slice(max(np.argmin((normal.misfit(rss) + charge)[: len(_STIFFER)]) - 2, 0), None)
        # Columns that every rung left holds at zero need not be carried along.
        learnt = gains[rungs] * np.r_[ladders[0].information, ladders[1].information]
        used = learnt.max(axis=0, initial=0) > _HELD_AT_ZERO
        bends = [one.columns(some) for one, some in zip(ladders, np.split(used, [held.shape[1]]))]
        cross = equations.cross(j, repairs)
        return cls(
            normal=normal,
            inner=equations.inner(j),
            cross=cross,
            score=equations.tables.score(j) - cross.times(stiff.coef),
            rigid=stiff.root,
            bends=np.hstack(bends),
            pulls=pulls[used],
            gains=gains[rungs][:, used],
            rss=rss[rungs],
            charge=charge[rungs],
            largest=largest,
        )

    @cached_property
    def information(self) -> Array:
        return np.maximum(self.inner.diagonal(), 1e-300)

    @cached_property
    def deviance(self) -> Array:
        return self.normal.misfit(self.rss) + self.charge

    @cached_property
    def _loadings(self) -> Array:
        return np.c_[self.rigid, self.bends]

    def loaded(self, cells: Array) -> Array:
        """For judging more windows than there are `cells`: their cross-products' loadings."""
        return self.cross.times(self._loadings, cells)

    def sums(self, windows: Matrix, cells: Array, loaded: Array | None = None) -> Sums:
        """For the rows of `windows`, whose columns are some of the term's `cells`."""
        whole = len(cells) == len(self.score) and bool((np.diff(cells) > 0).all())
        if issparse(self.inner) and self.inner.nnz == len(self.score):
            raw = (windows * windows) @ self.information[cells]
        else:
            inner = self.inner if whole else self.inner[cells][:, cells]
            raw = np.ravel((windows * (windows @ inner)).sum(axis=1))
        if loaded is None and windows.shape[0] <= len(cells):
            both = self.cross.after(windows, EVERY if whole else cells) @ self._loadings
        else:
            both = windows @ (self.loaded(cells) if loaded is None else loaded)
        overlap, bends = np.split(both, [self.rigid.shape[1]], axis=1)
        s = (raw - np.einsum("ij,ij->i", overlap, overlap))[:, None] - bends**2 @ self.gains.T
        t = (windows @ self.score[cells])[:, None] - bends @ (self.gains * self.pulls).T
        # What the rest of the model fits to within rounding error has nothing to say.
        told = s > 1e-7 * raw[:, None]
        return Sums(np.where(told, s, 1e-300), t * told)

    def _log_factors(self, sums: Sums, odds: Array) -> Array:
        """The posterior of each rung times its Bayes factor, for `odds` of (1 - rho) / rho."""
        explained = odds / (1 + odds) * sums.t**2 / sums.s
        after = self.normal.misfit(self.rss - explained) + self.charge + np.log1p(odds)
        return -after / 2 - log_sum(-self.deviance / 2)

    def _bound(self, sums: Sums) -> Array:
        """The odds at which the prior's standard deviation is the `largest`."""
        normal = self.normal
        left = np.maximum(self.rss - sums.t**2 / sums.s, normal.floor) / normal.n
        return self.largest**2 * sums.s / (normal.dispersion or left)

    def screen(self, sums: Sums) -> tuple[Array, Array]:
        """Each window's log Bayes factor, roughly: at its best rung, and its best prior.

        Also what may be hoped of a window near it. One that is slightly out of place leaves a
        share of a strong feature, and would lose to a spline that a closer one beats.
        """
        ratio = sums.t**2 / (sums.s * self.normal.scale(self.rss.min(), 0))
        odds = np.minimum(np.maximum(ratio, SIZES[0]), self._bound(sums))
        logs = self._log_factors(sums, odds) - 1
        return logs.max(axis=1), (logs + _ASTRAY * np.maximum(ratio - _STRONG, 0) / 2).max(axis=1)

    def weigh(self, sums: Sums) -> tuple[Array, Array]:
        """(windows, rungs) log Bayes factors, averaged over w0; and 1 - rho."""
        odds = np.minimum(SIZES[:, None, None], self._bound(sums))
        logs = self._log_factors(sums, odds)
        total = log_sum(logs, axis=0)
        return total - np.log(len(SIZES)), (np.exp(logs - total) * odds / (1 + odds)).sum(axis=0)

    @cached_property
    def likeliest(self) -> tuple[int, Array]:
        """The best rung, and the `residual` there."""
        rung = int(np.argmin(self.deviance))
        return rung, self.residual(rung)

    def residual(self, rung: int) -> Array:
        """V^-1 y at the cells."""
        return self.score - self.cross.times(self.bends @ (self.gains[rung] * self.pulls))

    def response(self, column: Array, rung: int) -> Array:
        """V^-1 a at the cells."""
        cross, bends = self.cross.after(column[None])[0], self.bends
        fitted = self.rigid @ (cross @ self.rigid) + bends @ (self.gains[rung] * (cross @ bends))
        return self.inner @ column - self.cross.times(fitted)
