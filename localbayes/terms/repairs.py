"""Repairs: corrections in one place, each of a kind such as a bump or a jump.

A new kind is one entry in `KINDS`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, chunks
from ..records import Points
from ..windows.axes import units
from .smooth import Domain

_HALF = np.log(2)
_NUDGE = 1e-4  # in widths, for the derivatives of a profile


class RepairKind(NamedTuple):
    """A kind of repair, as a function of u, the distance from its location over its width.

    The profile's second argument says which of its smooth pieces to use: the one that holds that
    value of u. Derivatives therefore see no jump.
    """

    name: str
    profile: Callable[[Array, Array], Array]
    mass: float  # its prior probability, up to a factor
    support: tuple[float, float] | None = None  # in u; None for a change that lasts
    ends: tuple[float, ...] = (-0.5, 0.5)  # the values of u that its width lies between, if any
    sudden: tuple[bool, ...] = (False, False)  # which of those are jumps


def _spectral_line(u: Array, _: Array) -> Array:
    """Lorentz's profile, tapered far out so that it has an end."""
    return np.maximum(1 - (u / 12) ** 2, 0) ** 2 / (1 + 4 * u * u)


def _cusp(u: Array, at: Array) -> Array:
    """A sharp top with long tails, likewise."""
    return np.maximum(1 - (u / 12) ** 2, 0) ** 2 / (1 + 0.52 * u * np.sign(at)) ** 3


def _shock(u: Array, at: Array) -> Array:
    return (at > 0) * np.exp(-_HALF * np.abs(u))


KINDS = (
    RepairKind("bump", lambda u, _: np.exp(-4 * _HALF * u * u), 1.0, (-2.5, 2.5)),
    RepairKind("peak", lambda u, at: np.exp(-2 * _HALF * u * np.sign(at)), 0.25, (-10, 10)),
    RepairKind("peak", _spectral_line, 0.25, (-12, 12)),
    RepairKind("peak", _cusp, 0.25, (-12, 12)),
    RepairKind(
        "pulse", lambda u, at: 1.0 * (np.abs(at) < 0.5), 0.5, (-0.5, 0.5), sudden=(True, True)
    ),
    RepairKind("shock", _shock, 1.0, (0, 18), ends=(0, 1), sudden=(True, False)),
    RepairKind("ramp", lambda u, _: (1 + np.tanh(2 * u)) / 2, 0.75),
    RepairKind("jump", lambda u, at: 1.0 * (at > 0), 3.0, ends=(0,), sudden=(True,)),
    RepairKind("kink", lambda u, at: u * (at > 0), 3.0, ends=(0,), sudden=(False,)),
)
KIND_NAMES = tuple(dict.fromkeys(kind.name for kind in KINDS))


def _derivative(kind: RepairKind, u: Array, order: int) -> Array:
    if not order:
        return kind.profile(u, u)
    below, middle, above = (kind.profile(u + k * _NUDGE, u) for k in (-1, 0, 1))
    return (
        (above - below) / (2 * _NUDGE) if order == 1 else (above - 2 * middle + below) / _NUDGE**2
    )


@dataclass(frozen=True, eq=False)
class RepairWindows:
    """Some candidates for a repair. A negative width mirrors one, so that it lasts leftwards."""

    kind: Array  # (k,) places in `KINDS`
    centre: Array  # (k, d)
    width: Array  # (k,)
    period: Array  # (d,) zero where not cyclic

    def __len__(self) -> int:
        return len(self.kind)

    def take(self, which: Array | slice) -> RepairWindows:
        return RepairWindows(self.kind[which], self.centre[which], self.width[which], self.period)

    @classmethod
    def joined(cls, parts: Sequence[RepairWindows]) -> RepairWindows:
        kind, centre, width = zip(*((part.kind, part.centre, part.width) for part in parts))
        return cls(np.concatenate(kind), np.vstack(centre), np.concatenate(width), parts[0].period)

    def gaps(self, x: Array, j: int) -> Array:
        """(k, m) from each centre along covariate j, the short way round a cycle."""
        gap, period = x[:, j] - self.centre[:, j, None], self.period[j]
        return gap - period * np.round(gap / period) if period else gap

    def _of_kind(self, kind: RepairKind, x: Array, order: int) -> Array:
        width, period = self.width[:, None], self.period[0]
        if x.shape[1] > 1:  # round in the plane
            return _derivative(kind, np.hypot(self.gaps(x, 0), self.gaps(x, 1)) / width, 0)
        u = self.gaps(x, 0) / width
        values = _derivative(kind, u, order)
        if period:  # less the parabola that makes it join smoothly on the far side of the cycle
            ends = period / 2 / width * [-1, 1]
            step, turn = (np.diff(_derivative(kind, ends, k)) / np.diff(ends) for k in (0, 1))
            values = values - (step * u + turn * u * u / 2, step + turn * u, turn)[order]
        return values / width**order if order else values

    def at(self, x: Array, order: int = 0) -> Array:
        """(k, m) their values, or for one covariate a derivative. A jump adds nothing to one."""
        if (self.kind == self.kind[0]).all():
            return self._of_kind(KINDS[self.kind[0]], x, order)
        values = np.empty((len(self), len(x)))
        for kind in np.unique(self.kind):
            values[self.kind == kind] = self.take(self.kind == kind).at(x, order)
        return values

    def touched(self, x: Array) -> Array:
        """The points at which any of them may differ from zero."""
        supports = [KINDS[kind].support for kind in set(self.kind.tolist())]
        if None in supports or self.period.any():
            return np.arange(len(x))
        low, high = min(s[0] for s in supports if s), max(s[1] for s in supports if s)
        first, last = (self.centre + end * self.width[:, None] for end in (low, high))
        return np.flatnonzero(((x >= first.min(axis=0)) & (x <= last.max(axis=0))).all(axis=1))


@dataclass(frozen=True, eq=False)
class Repair:
    """The posterior of one repair, given that it exists: a mixture over windows.

    The model holds it as one column, the mixture's mean, with the normal prior under which that
    column's coefficient comes out as 1.
    """

    term: int
    domain: Domain
    group: int | None  # None if it is in all the groups
    windows: RepairWindows
    weight: Array  # (k,) each window's posterior probability
    size: Array  # (k,) its coefficient, were it the right one
    variance: Array  # (k,) and the variance of that, per unit dispersion
    interval: Array  # (3, d) the 2.5%, 50% and 97.5% points of the location
    scale: float = 1.0  # the dispersion round it
    precision: float = 1.0  # of the prior for its column
    charge: float = 0.0  # the mixture's log Bayes factor less that of the column
    price: float = 0.0  # what the score would gain if its kind, place and size were known
    evidence: float = 0.0  # its log odds, with the smooth terms' priors held as they are
    gain: float = np.inf  # the score less that without it, with those priors averaged anew
    probability: float = 1.0  # that it exists

    @property
    def coef(self) -> Array:
        return self.weight * self.size

    @property
    def placing(self) -> float:
        """The degrees of freedom spent on its place and width."""
        ends = np.array([len(kind.ends) for kind in KINDS])[self.windows.kind]
        return float(self.weight @ ends) + len(self.domain.axes) - 1

    @property
    def kind(self) -> str:
        """The likeliest."""
        names = np.array([KIND_NAMES.index(kind.name) for kind in KINDS])[self.windows.kind]
        return KIND_NAMES[np.argmax(np.bincount(names, self.weight))]

    def overlaps(self, other: Repair) -> bool:
        """Are the two in one place, as far as their intervals tell?"""
        (low, _, high), (other_low, _, other_high) = self.interval, other.interval
        same = (self.term, self.group) == (other.term, other.group)
        return same and bool(((low <= other_high) & (other_low <= high)).all())

    def _inside(self, sites: Points) -> Array | float:
        return 1.0 if self.group is None else 1.0 * (sites.group == self.group)

    def each_window(self, sites: Points, order: int = 0) -> Array:
        """(k, m) at points as its term sees them. If it is a jump, it adds to no derivative."""
        if order and self.kind == "jump":
            return np.zeros((len(self.size), len(sites)))
        return self.windows.at(coordinates(self.domain, sites), order) * self._inside(sites)

    def values(self, sites: Points) -> Array:
        """Its column, likewise."""
        x, values = coordinates(self.domain, sites), np.zeros(len(sites))
        near = self.windows.touched(x)
        for part in chunks(len(near), 8 * len(self.windows)):
            values[near[part]] = self.coef @ self.windows.at(x[near[part]])
        return values * self._inside(sites)

    def without_jumps(self) -> Repair:
        """With only the windows that have a slope everywhere."""
        sudden = np.array([any(kind.sudden) for kind in KINDS])[self.windows.kind]
        return replace(self, size=self.size * ~sudden)


def coordinates(domain: Domain, sites: Points) -> Array:
    """In which windows lie: one covariate as it is, and two on the unit scale."""
    return sites.x if sites.x.shape[1] == 1 else units(domain.axes, sites.x)
