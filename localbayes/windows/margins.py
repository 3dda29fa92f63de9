"""Bases of one covariate, and how they carry on beyond the data."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.interpolate import BSpline
from scipy.linalg import eigh

from ..arrays import Array
from .axes import FADE, Axis

# The four cubic B-splines on one interval, as falling powers of the place in it.
_AS_POWERS = np.array([[-1, 3, -3, 1], [3, -6, 3, 0], [-3, 0, 3, 0], [1, 4, 1, 0]]) / 6


def extended(axis: Axis, basis: Callable[[Array], Array], x: Array) -> Array:
    """`basis` inside the data. Outside, its slope relaxes to that of the end-to-end chord.

    Lines are continued exactly, and nothing grows faster than a line.
    """
    if axis.period:
        return basis(x)
    values = basis(np.clip(x, axis.low, axis.high))
    distance = axis.beyond(x)
    if distance.any():
        inner = axis.from_unit(np.array([1e-5, 1 - 1e-5]))
        ends = basis(np.r_[axis.low, axis.high, inner])
        step = np.maximum(np.abs(axis.linear(inner) - [0, 1]), 1e-300)
        for side, sign in enumerate((-1, 1)):
            rows = np.flatnonzero(sign * distance > 0)
            away, chord = sign * distance[rows, None], sign * (ends[1] - ends[0])
            slope = (ends[side] - ends[2 + side]) / step[side]
            fade = FADE * min(step[side] / 1e-5, 1)  # shorter where the knots are crowded
            values[rows] += chord * away - (slope - chord) * fade * np.expm1(-away / fade)
    return values


def fading(axis: Axis, basis: Callable[[Array], Array], x: Array) -> Array:
    """`basis` inside the data, dying away outside: a departure leaves the start to extrapolate."""
    return extended(axis, basis, x) * np.exp(-((axis.beyond(x)[:, None] / FADE) ** 2))


def powers(axis: Axis, x: Array) -> Array:
    """Legendre polynomials of degree 1 to 3, or two harmonics of a cycle, of mean square 1."""
    if axis.period:
        return _harmonics(axis.unit(x), 4)
    u = 2 * axis.linear(x) - 1
    return np.column_stack([u, 1.5 * u * u - 0.5, (2.5 * u * u - 1.5) * u]) * np.sqrt([3, 5, 7])


def _harmonics(unit: Array, count: int) -> Array:
    term = np.arange(count)
    return np.sqrt(2) * np.cos(2 * np.pi * (term // 2 + 1) * unit[:, None] - term % 2 * np.pi / 2)


def bsplines(unit: Array, intervals: float, cyclic: bool = False) -> Array:
    """Cubic B-splines on even knots. A fraction of an interval lets their number grow smoothly."""
    count = math.ceil(intervals)
    place = np.clip(unit * intervals, 0, count)
    first = np.minimum(place.astype(np.intp), count - 1)
    u, rows, values = place - first, np.arange(len(unit)), np.zeros((len(unit), count + 3))
    for outer, inner, v in ((0, 2, 1 - u), (3, 1, u)):
        values[rows, first + outer] = v * v * v / 6
        values[rows, first + inner] = 2 / 3 - v * v * (1 - v / 2)
    if cyclic:
        values[:, :3] += values[:, -3:]
        return values[:, :-3]
    return values


def spline_at(unit: Array, intervals: float, coef: Array) -> Array:
    """`bsplines` times coefficients. With even knots no search is needed, which SciPy's makes."""
    place = np.clip(unit * intervals, 0, len(coef) - 3)
    first = np.minimum(place.astype(np.intp), len(coef) - 4)
    place -= first
    highest, *others = _AS_POWERS @ sliding_window_view(coef, 4).T
    values = highest.take(first)
    for power in others:
        values *= place
        values += power.take(first)
    return values


@cache
def differences(size: int, order: int, cyclic: bool) -> tuple[Array, Array]:
    """B-spline coefficients from their differences: (the part left free, the rest)."""
    if cyclic:
        step = np.roll(np.eye(size), 1, axis=1) - np.eye(size)
        return np.ones((size, 1)), np.linalg.pinv(np.linalg.matrix_power(step, order), 1e-12)
    free = np.polynomial.legendre.legvander(np.linspace(-1, 1, size), order - 1)
    summed = np.eye(size)[:, order:]
    for _ in range(order):
        summed = np.cumsum(summed, axis=0)
    return free * np.sqrt(2 * np.arange(order) + 1), summed - free @ np.linalg.lstsq(
        free, summed, None
    )[0]


@cache
def _mode_splines(count: int) -> BSpline:
    intervals = max(2 * count, 24)
    unit = (np.arange(2000) + 0.5) / 2000
    values = bsplines(unit, intervals)
    bend = np.diff(np.eye(intervals + 3), 2, axis=0)
    vectors = eigh(bend.T @ bend, values.T @ values / len(unit))[1][:, 1 : count + 1]
    vectors[:, 0] = np.sqrt(12) * ((np.arange(intervals + 3) - 1) / intervals - 0.5)
    return BSpline(np.arange(-3, intervals + 4) / intervals, vectors * np.sign(vectors[0]), 3)


def modes(axis: Axis, count: int, x: Array) -> Array:
    """A smoothing spline's first eigenfunctions: the line, then ever faster waves."""
    return _harmonics(axis.unit(x), count) if axis.period else _mode_splines(count)(axis.unit(x))


def frequencies(axis: Axis, count: int) -> Array:
    """The half-waves that each of `modes` makes over the range; none for the line."""
    term = np.arange(count)
    return 2.0 * (term // 2 + 1) if axis.period else np.where(term > 0, term + 0.5, 0)
