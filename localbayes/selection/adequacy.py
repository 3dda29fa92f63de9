"""Is the start adequate? A scan over windows of every size, calibrated by a bootstrap.

In each window the residuals' kernel-weighted sum is divided by its standard error, after
allowing for the start's estimated parameters. Each size of window gives two statistics: the
largest ratio, which finds a local feature, and the sum of their squares, the paper's sum of
P0(x), which finds a slight misfit everywhere. The smallest of all their p-values is compared
with its own bootstrap distribution, so the search over places and sizes is paid for.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from ..arrays import Array, chunks, generalised_inverse, row_forms
from ..families.base import Family
from ..records import Sample
from ..windows.axes import Axes, unit_gaps, units
from ..windows.kernels import KERNELS
from ..windows.patches import place_nodes
from .nulls import Counts, Errors, Lifetimes

REPLICATES = 1999
_FEWEST_ROWS = 12  # in a window, on average: fewer would make the test rely on symmetric errors


class Region(NamedTuple):
    group: int
    low: Array
    high: Array
    above: bool  # the data lie above the start


class Verdict(NamedTuple):
    statistic: float  # the largest standardised local discrepancy
    pvalue: float
    regions: list[Region]


class _Scan(NamedTuple):
    kernel: csr_array  # (windows, sites)
    size: Array  # which size each window has
    group: Array
    low: Array  # (windows, d) corners on the unit scale
    high: Array


def _windows(sample: Sample, axes: Axes) -> _Scan:
    """Windows over all covariates, and with several, slabs along each one and each pair."""
    place, dimension = units(axes, sample.points.x), len(axes)
    groups = np.unique(sample.points.group)
    rows = sample.count.sum() / len(groups)
    subsets: list[tuple[int, ...]] = [(j,) for j in range(dimension)]
    subsets += [(j, k) for j in range(dimension) for k in range(j)]
    subsets += [tuple(range(dimension))] * (dimension > 2)
    pieces: list[_Scan] = []
    for chosen in map(list, subsets):
        own = tuple(axes[j] for j in chosen)
        steps = 11 if dimension == 1 else 5 if len(chosen) == 1 else 3
        for step, share in enumerate(0.7 * np.sqrt(len(chosen)) / 1.5 ** np.arange(steps)):
            if step and rows * (share / np.sqrt(len(chosen))) ** len(chosen) < _FEWEST_ROWS:
                break
            nodes = place_nodes(
                own, share, 4 if len(chosen) == 1 else 2.5, 400 if dimension < 3 else 64
            )
            blocks = []
            for part in chunks(len(place), nodes.size):
                distance = np.sum(np.square(unit_gaps(own, place[part][:, chosen], nodes)), axis=0)
                blocks.append(csr_array(KERNELS["biweight"].weight(distance / (share / 2) ** 2)))
            kernel = vstack(blocks).tocoo()
            window = (
                kernel.col + len(nodes) * np.searchsorted(groups, sample.points.group)[kernel.row]
            )
            count = len(nodes) * len(groups)
            low, high = np.zeros((count, dimension)), np.ones((count, dimension))
            centres = np.tile(nodes, (len(groups), 1))
            low[:, chosen], high[:, chosen] = centres - 0.35 * share, centres + 0.35 * share
            matrix = csr_array((kernel.data, (window, kernel.row)), (count, len(place)))
            pieces.append(
                _Scan(matrix, np.full(count, len(pieces)), np.repeat(groups, len(nodes)), low, high)
            )
    kernels, *others = zip(*pieces)
    return _Scan(csr_array(vstack(kernels)), *map(np.concatenate, others))


def _stretches(
    scan: _Scan, ratio: Array, flagged: Array, place: Array, group: Array, gap: Array
) -> list[Region]:
    """Along one covariate: runs in which `gap` keeps its sign, as far as flagged windows reach."""
    order = np.lexsort((place, group))
    place, group, above = place[order], group[order], gap[order] > 0
    first = np.flatnonzero(np.r_[True, (np.diff(group) != 0) | (above[1:] != above[:-1])])
    middle, regions = (scan.low + scan.high)[:, 0] / 2, []
    for begin, end in zip(first, np.r_[first[1:], len(place)] - 1):
        reach = (scan.high - scan.low)[:, 0] / 5  # half the spacing of the windows
        inside = (middle + reach >= place[begin]) & (middle - reach <= place[end])
        own = flagged & inside & (scan.group == group[begin]) & ((ratio > 0) == above[begin])
        if own.any():
            low, high = (
                np.maximum(scan.low[own].min(axis=0), place[begin]),
                np.minimum(scan.high[own].max(axis=0), place[end]),
            )
            regions.append(Region(int(group[begin]), low, high, bool(above[begin])))
    return regions


def _boxes(scan: _Scan, ratio: Array, flagged: Array) -> list[Region]:
    """The strongest flagged window, then the next that overlaps none taken, and so on."""
    regions, left = list[Region](), flagged.copy()
    while left.any() and len(regions) < 12:
        j = np.argmax(np.abs(ratio) * left)
        regions.append(Region(int(scan.group[j]), scan.low[j], scan.high[j], bool(ratio[j] > 0)))
        left &= ~(
            (scan.group == scan.group[j])
            & ((scan.low < scan.high[j]) & (scan.high > scan.low[j])).all(axis=1)
        )
    return regions


def _regions(
    scan: _Scan, ratio: Array, flagged: Array, sample: Sample, gap: Array, axes: Axes
) -> list[Region]:
    found = []
    if len(axes) == 1:
        found = _stretches(
            scan, ratio, flagged, axes[0].unit(sample.points.x[:, 0]), sample.points.group, gap
        )

    def in_units(corner: Array) -> Array:
        return np.concatenate([axis.from_unit(np.clip([u], 0, 1)) for axis, u in zip(axes, corner)])

    return [
        r._replace(low=in_units(r.low), high=in_units(r.high))
        for r in found or _boxes(scan, ratio, flagged)
    ]


def scan_start(
    sample: Sample,
    family: Family,
    eta: Array,
    gradient: Array,
    flexible: Array,
    axes: Axes,
    scale: float,
    seed: int,
) -> Verdict:
    """`eta` and `gradient` (sites, p) are the fitted start's; `scale` is the counts' dispersion.

    `flexible`, the automatic fit, gives the errors to resample, and marks off the regions.
    """
    gap, eta = flexible - eta, eta + sample.offset
    score, weight = family.derivatives(sample.y, sample.weight, eta)
    bread = generalised_inverse((gradient.T * weight) @ gradient)
    null: Errors | Counts
    if family.linear:
        leverage = weight * row_forms(gradient, bread) / np.maximum(sample.count, 1)
        null = Errors(sample, eta, leverage, flexible + sample.offset, axes)
    else:
        null = (
            Lifetimes(sample, family, eta)
            if family.name == "cox"
            else Counts(sample, family, eta, scale)
        )
    variance = null.variance
    scan = _windows(sample, axes)
    absorbed = scan.kernel @ (gradient * weight[:, None]) @ bread
    squared = scan.kernel.multiply(scan.kernel)
    raw = squared @ variance
    cross = np.einsum("jp,jp->j", absorbed, scan.kernel @ (gradient * variance[:, None]))
    spread = raw - 2 * cross + row_forms(absorbed, (gradient.T * variance) @ gradient)
    # A window that the start's own parameters fit exactly has nothing to say.
    inverse_sd = np.where(spread > 1e-7 * raw, np.maximum(spread, 1e-300) ** -0.5, 0)[:, None]
    first = np.flatnonzero(np.diff(scan.size, prepend=-1))

    def ratios(scores: Array) -> Array:
        return (scan.kernel @ scores - absorbed @ (gradient.T @ scores)) * inverse_sd

    def statistics(ratio: Array) -> Array:
        return np.vstack(
            [np.maximum.reduceat(np.abs(ratio), first), np.add.reduceat(ratio**2, first)]
        )

    observed, rng = ratios(score[:, None]), np.random.default_rng(seed)
    table = [statistics(observed)]
    for part in chunks(REPLICATES, max(len(score), len(raw)) // 4):
        scores, estimated = null.draw(part.stop - part.start, rng)
        ratio = ratios(scores)
        if estimated is not None:  # each replicate is scaled by its own estimate of the variance
            ratio *= np.sqrt(raw[:, None] / np.maximum(squared @ estimated, 1e-300))
        table.append(statistics(ratio))
    values = np.hstack(table)
    ordered = np.sort(values, axis=1)
    beaten = np.array([np.searchsorted(a, b * (1 - 1e-9)) for a, b in zip(ordered, values)])
    # Ties at the extreme are broken by distance from the bootstrap's median.
    middle, upper = ordered[:, [REPLICATES // 2]], ordered[:, [int(0.95 * REPLICATES)]]
    reach = np.tanh((values - middle) / np.maximum(upper - middle, 1e-9) / 20) * (beaten > 0)
    extremity = (beaten + reach / 2).max(axis=0)
    pvalue = float(np.mean(extremity >= extremity[0]))
    ratio, regions = observed[:, 0], []
    if pvalue <= 0.05:
        critical = ordered[scan.size, min(int(np.quantile(extremity, 0.95)), REPLICATES)]
        flagged = np.abs(ratio) >= np.minimum(critical, np.abs(ratio).max())
        regions = _regions(scan, ratio, flagged, sample, gap, axes)
    return Verdict(float(np.abs(ratio).max()), pvalue, regions)
