"""Bases of one covariate, and how they carry on beyond the data."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import eigh

from ..arrays import Array
from .axes import FADE, Axis


def _continued(axis: Axis, basis: Callable[[Array], Array], x: Array, chord: bool) -> Array:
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
            away, final = sign * distance[rows, None], chord * sign * (ends[1] - ends[0])
            slope = (ends[side] - ends[2 + side]) / step[side]
            fade = FADE * min(step[side] / 1e-5, 1)  # shorter where the knots are crowded
            values[rows] += final * away - (slope - final) * fade * np.expm1(-away / fade)
    return values


def extended(axis: Axis, basis: Callable[[Array], Array], x: Array) -> Array:
    """`basis` inside the data. Outside, its slope relaxes to that of the end-to-end chord.

    Lines are continued exactly, and nothing grows faster than a line.
    """
    return _continued(axis, basis, x, chord=True)


def levelled(axis: Axis, basis: Callable[[Array], Array], x: Array) -> Array:
    """`basis` inside the data. Outside, its slope relaxes to zero."""
    return _continued(axis, basis, x, chord=False)


def _harmonics(unit: Array, count: int) -> Array:
    term = np.arange(count)
    return np.sqrt(2) * np.cos(2 * np.pi * (term // 2 + 1) * unit[:, None] - term % 2 * np.pi / 2)


@cache
def _mode_splines(count: int) -> BSpline:
    intervals = max(2 * count, 24)
    unit = (np.arange(2000) + 0.5) / 2000
    knots = np.arange(-3, intervals + 4) / intervals
    values = BSpline.design_matrix(unit, knots, 3).toarray()
    bend = np.diff(np.eye(intervals + 3), 2, axis=0)
    vectors = eigh(bend.T @ bend, values.T @ values / len(unit))[1][:, 1 : count + 1]
    vectors[:, 0] = np.sqrt(12) * ((np.arange(intervals + 3) - 1) / intervals - 0.5)
    return BSpline(knots, vectors * np.sign(vectors[0]), 3)


def modes(axis: Axis, count: int, x: Array) -> Array:
    """A smoothing spline's first eigenfunctions: the line, then ever faster waves."""
    return _harmonics(axis.unit(x), count) if axis.period else _mode_splines(count)(axis.unit(x))


def distances(places: Array, cycle: float = 0) -> Array:
    """Between all pairs of places. Round a cycle they are chords, which keeps a kernel valid."""
    gap = np.abs(places - places[:, None])
    return cycle / np.pi * np.sin(np.pi * gap / cycle) if cycle else gap


def mode_covariance(kernel: Callable[[Array], Array], count: int, cyclic: bool) -> Array:
    """Of a process's mean and its first `modes`, from its correlation at each distance."""
    unit = (np.arange(4 * count + 32) + 0.5) / (4 * count + 32)
    waves = _harmonics(unit, count) if cyclic else _mode_splines(count)(unit)
    projection = np.linalg.pinv(np.c_[np.ones(len(unit)), waves])
    return np.asarray(projection @ kernel(distances(unit, cyclic)) @ projection.T)
