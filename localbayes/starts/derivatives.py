"""Derivatives of anything that can be evaluated at points, by finite differences."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from ..arrays import Array
from ..records import Points
from ..windows.axes import Axes
from ..windows.polynomials import monomials

Function = Callable[[Points], Array]  # returns (m, columns)
_STEPS = 8e-3 / 8.0 ** np.arange(4)


@cache
def _stencil(shift: int) -> tuple[Array, Array, Array]:
    """Seven offsets, and weights for derivatives 0 to 3 from all seven and from five."""
    offsets = np.arange(-3, 4) + shift
    weights = np.zeros((2, 4, 7))
    for row, size in enumerate((7, 5)):
        near = np.argsort(np.abs(offsets), kind="stable")[:size]
        inverse = np.linalg.inv(np.vander(offsets[near], increasing=True))
        weights[row][:, near] = inverse[:4] * np.array([[1], [1], [2], [6]])
    return offsets, weights[0], weights[1]


def along(function: Function, points: Points, axes: Axes, direction: Array, order: int) -> Array:
    """Derivatives 0 to `order` along `direction`, given in x's units: (m, order + 1, columns).

    Stencils stay inside the data's range, where the function is known to exist, and shrink
    row by row until two estimates agree.
    """
    centre = function(points)
    result = np.zeros((len(points), order + 1, centre.shape[1]))
    result[:, 0] = centre
    if order == 0 or centre.size == 0:
        return result
    length = np.array([axis.stride for axis in axes])
    whole = 1 / np.abs(direction / length).max()
    low, high = np.array([(-np.inf, np.inf) if a.period else (a.low, a.high) for a in axes]).T
    error, rows = np.full(len(points), np.inf), np.arange(len(points))
    for step in _STEPS * whole:
        x = points.x[rows]
        reach = 3 * step * direction
        inside = ((x >= low) & (x <= high)).all(axis=1)
        shift = 3 * inside * ((x - reach < low).any(axis=1) * 1 - (x + reach > high).any(axis=1))
        offsets, fine, coarse = (
            np.array(part)[shift // 3 + 1] for part in zip(*map(_stencil, (-3, 0, 3)))
        )
        moved = x[:, None] + step * offsets[..., None] * direction
        values = function(points.take(np.repeat(rows, 7)).moved(moved.reshape(-1, x.shape[1])))
        values = values.reshape(len(rows), 7, -1) - centre[rows, None]
        values = np.where(np.isfinite(values), values, np.nan)
        per_whole = ((whole / step) ** np.arange(1, order + 1))[:, None]
        estimate, check = (w[:, 1 : order + 1] @ values * per_whole for w in (fine, coarse))
        size = np.abs(estimate).max(axis=(1, 2)) + 1e-300
        gap = np.nan_to_num(np.abs(estimate - check).max(axis=(1, 2)), nan=np.finfo(float).max)
        better = gap < error[rows]
        result[rows[better], 1:] = estimate[better] / (whole ** np.arange(1, order + 1))[:, None]
        error[rows[better]] = gap[better]
        rows = rows[~(gap < 1e-8 * size)]
        if not len(rows):
            break
    return result


def taylor(function: Function, points: Points, axes: Axes, unit: Array, order: int) -> Array:
    """Coefficients of the local polynomial that touches the function: (m, terms, columns)."""
    steps = np.diag(unit)
    pure = [along(function, points, axes, step, order) for step in steps]
    terms = []
    for term in monomials(len(axes), order):
        if len(set(term)) < 2:
            terms.append(pure[term[0] if term else 0][:, len(term)] / math.factorial(len(term)))
        else:
            a, b = term
            both = along(function, points, axes, steps[a] + steps[b], 2)[:, 2]
            terms.append((both - pure[a][:, 2] - pure[b][:, 2]) / 2)
    return np.stack(terms, axis=1)
