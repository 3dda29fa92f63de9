"""How large a repair is: its size, width and excess, each between its 95% limits.

All three are mixtures over the repair's windows, and so allow for the doubt about kind and place.
They are given that the repair exists.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from ..arrays import Array, chunks, evenly
from ..terms.repairs import KINDS, Repair, RepairWindows, coordinates
from .residuals import RowFit

_ROWS = 20_000  # that stand for all those under a repair, in each table or partition


def pooled(parts: Sequence[Repair]) -> Repair:
    """One repair from its versions in rival sets, the likeliest first."""
    total = sum(part.probability for part in parts)
    return replace(
        parts[0],
        windows=RepairWindows.joined([part.windows for part in parts]),
        weight=np.concatenate([part.weight * part.probability / total for part in parts]),
        size=np.concatenate([part.size for part in parts]),
        variance=np.concatenate([part.variance * part.scale for part in parts]),
        scale=1.0,
        probability=min(total, 1.0),
    )


def _between_limits(weight: Array, mean: Array, sd: Array) -> Array:
    """The 2.5% point, the mean and the 97.5% point of a mixture of normal distributions."""
    weight, middle = weight / weight.sum(), float(weight @ mean / weight.sum())
    reach = np.abs(mean - middle).max() + 3 * sd.max()
    if not reach:
        return np.full(3, middle)
    mean, sd = (mean - middle) / reach, np.maximum(sd / reach, 1e-12)
    low, high = (
        brentq(lambda at, p=p: weight @ ndtr((at - mean) / sd) - p, -2, 2) for p in (0.025, 0.975)
    )
    return middle + reach * np.array([min(low, 0), 0, max(high, 0)])


def _comparable(repair: Repair) -> Array:
    """The weights of the windows whose size means what that of the likeliest kind means."""
    meanings = {k.name: "height" if k.support else k.name.replace("ramp", "jump") for k in KINDS}
    same = np.array([meanings[kind.name] == meanings[repair.kind] for kind in KINDS])
    return repair.weight * same[repair.windows.kind]


def rightwards(repair: Repair) -> Repair:
    """The same changes, as they last from their places onwards and not backwards."""
    windows = repair.windows
    turns = np.array([kind.name == "kink" for kind in KINDS])[windows.kind]
    size = repair.size * np.where(turns, 1, np.sign(windows.width))
    return replace(repair, windows=replace(windows, width=np.abs(windows.width)), size=size)


def size_of(repair: Repair) -> Array:
    repair = rightwards(repair)
    per = repair.windows.width if repair.kind == "kink" else 1
    return _between_limits(_comparable(repair), repair.size / per, np.sqrt(repair.variance) / per)


def width_of(repair: Repair) -> Array:
    """A jump or kink has none. For each other kind, the log of the width is taken as normal."""
    if repair.kind in ("jump", "kink"):
        return np.zeros(3)
    weight, windows, moments = _comparable(repair), repair.windows, []
    (axis, *_), logs = repair.domain.axes, np.log(np.abs(windows.width))
    for kind in np.unique(windows.kind[weight > 0]).tolist():
        own = weight * (windows.kind == kind)
        mean = own @ logs / own.sum()
        # A sudden end could be anywhere between two rows.
        rounding = sum(KINDS[kind].sudden) / 12 * (axis.stride / axis.distinct / np.exp(mean)) ** 2
        variance = own @ (logs - mean) ** 2 / own.sum() + rounding
        if len(KINDS[kind].ends) == 2:
            moments.append((own.sum(), mean, np.sqrt(variance)))
    sudden = 1 - sum(own[0] for own in moments) / weight.sum()  # a ramp may be a jump
    return np.exp(_between_limits(*np.transpose(moments))) * [sudden < 0.025, 1, 1]


def _means(rows: RowFit, predictor: int) -> tuple[Array, Callable[[Array, Array], Array]]:
    """A predictor at the rows; and the means of some rows, given (k, some) other values of it.

    For the multinomial they are its own level's probabilities, and for the ordinal the levels'
    numbers.
    """
    if (predictors := rows.fit.predictors) is None:
        return rows.eta, lambda some, values: rows.fit.family.link.inverse(values)
    family, every = predictors.family, predictors.eta(rows.table.query.points)

    def means(some: Array, values: Array) -> Array:
        eta = np.tile(every[:, some], len(values))
        eta[predictor] = values.ravel()
        weight = np.tile(rows.table.query.weight[some], len(values))
        return family.measure(predictor, weight, eta).reshape(values.shape)

    return every[predictor], means


def excess_sums(
    rows: RowFit, repairs: Sequence[tuple[Repair, float]], predictor: int
) -> tuple[Array, ...]:
    """For each repair and its share in the fit: (3, windows) sums over some rows, which add.

    They are each window's excess, and its slopes in the size with and without the repair.
    """
    points, found = rows.table.query.points.for_predictor(predictor), []
    fitted, means = _means(rows, predictor)
    count = rows.table.rows.count * (1 if rows.cox is None else rows.cox.hazard(rows.eta).exposure)
    for repair, share in repairs:
        sites, factor = repair.domain.view(points), repair.domain.multiplier(points)
        near, sums = repair.windows.touched(coordinates(repair.domain, sites)), 0.0
        some = near[np.argsort(sites.x[near, 0], kind="stable")[evenly(len(near), _ROWS)]]
        for own in (some[part] for part in chunks(len(some), 8 * len(repair.size))):
            windows = repair.each_window(sites.take(own)) * factor[own]
            bare = (fitted[own] - share * repair.coef @ windows)[None]
            eta, step = bare + repair.size[:, None] * windows, 1e-5 * np.abs(repair.size).max()
            slopes = (means(own, e + step) - means(own, e - step) for e in (eta, bare))
            each = means(own, eta) - means(own, bare), *(s / (2 * step) * windows for s in slopes)
            sums = sums + np.array(each) @ count[own]
        found.append(np.asarray(sums) * len(near) / max(len(some), 1))
    return tuple(found)


def excess_of(repair: Repair, sums: Array) -> Array:
    """The error in the size moves the curve with the repair or that without, whichever is more."""
    slope = np.abs(sums[1:]).max(axis=0)
    return _between_limits(repair.weight, sums[0], slope * np.sqrt(repair.variance))
