"""The automatic fit: every start goes through the local Bayes step, and all are averaged."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import vstack

from ..arrays import Array, chunks, scaled_inverse, softmin, weighted_sd
from ..curves.averaged import Averaged
from ..progress import track
from ..records import Points, Working
from ..starts.named import Start
from ..windows.axes import Axes
from ..windows.patches import Patches
from ..windows.polynomials import monomials
from ..windows.window import Window
from .rules import evenly
from .starts import TEMPERATURE, Design, Starts, criterion, simplicity

NEGLIGIBLE = 0.002  # taken off every weight, so that candidates leave the average without a jump
_MOST_FEATURES = 2500
_OVERLAP_SITES = 30_000


class Candidate(NamedTuple):
    """One row of `candidates`. A start that was kept as it is has no window."""

    start: str
    h: Array | None
    order: int | None
    start_weight: float
    df: float
    criterion: float
    weight: float
    group: int | None = None


class Average(NamedTuple):
    curve: Averaged
    candidates: list[Candidate]
    scale: float
    fitted: Array  # at the sites


@dataclass(frozen=True)
class Level:
    value: float

    def __call__(self, points: Points) -> Array:
        return np.full((len(points), 1), self.value)


class Entries(NamedTuple):
    """The starts as they enter the local step."""

    names: list[str]
    base: Callable[[Points], Array]
    design: Design
    coef: Array  # (starts, k)
    inverse: Array  # (starts, k, k): the hat matrix is B inverse B' W
    cov: Array | None  # a named start's sandwich, which replaces dispersion times `inverse`
    df: Array
    tuned: Array
    fitted: Array  # (sites, starts)

    @classmethod
    def automatic(cls, design: Design, starts: Starts) -> Entries:
        coef, inverse, df, tuned = (np.array(field) for field in zip(*starts.solutions))
        return cls(
            starts.names, Level(starts.level), design, coef, inverse, None, df, tuned, starts.fitted
        )

    @classmethod
    def named(cls, name: str, start: Start, working: Working) -> Entries:
        design = Design(start.gradient, working.points)
        inverse = scaled_inverse(design.normal(working).gram)[None]
        coef, df = np.zeros((1, design.size)), np.array([start.df])
        fitted = start.values(working.points)
        return cls([name], start.values, design, coef, inverse, start.cov[None], df, 0 * df, fitted)


def ladder(
    axes: Axes, working: Working, order: int | None, kernel: str, groups: int, named: bool
) -> list[Patches]:
    """Windows from about the whole range down to a handful of rows.

    A named start leaves all the work to the windows, so it gets more of them, and two orders.
    """
    dimension = len(axes)
    default = [2] if dimension == 1 else [1]
    if named and dimension <= 3:
        default = [1, 2]
    distinct = min(axis.distinct for axis in axes)
    orders = sorted({min(k, distinct - 1) for k in default}) if order is None else [order]
    rows = min(working.n, len(working.z)) / groups
    if working.anchor is not None:  # rare events carry less than their rows suggest
        rows = min(rows, 0.6 * working.weight.sum() / groups)
    ratio = (1.45 if named else 2.0) ** (1 / np.sqrt(dimension))
    windows = []
    for degree in orders:
        widest = (2.5 if named else 0.8) * np.sqrt(dimension)
        for step, share in enumerate(widest / ratio ** np.arange(18 if dimension == 1 else 6)):
            patches = Patches.of(axes, share, degree, kernel, groups)
            crowded = rows * (share / np.sqrt(dimension)) ** dimension >= 2.5 * len(
                monomials(dimension, degree)
            )
            if step and not (crowded and patches.covers and patches.size <= _MOST_FEATURES):
                break
            windows.append(patches)
    return windows


class _Step(NamedTuple):
    """The local Bayes step in one window, for every start."""

    patches: Patches
    overlap: Array  # F' W B
    coef: Array  # (features, starts), already shrunk
    share: Array  # 1 - rho
    rss: Array
    df: Array
    fitted: Array


def _overlap(features: Any, design: Design, weight: Array) -> Array:
    """F' W B. It enters only df and variances, so on a large surface a sample of sites will do."""
    if design.sites.x.shape[1] >= 3 and len(weight) > 2 * _OVERLAP_SITES:
        rows = evenly(len(weight), _OVERLAP_SITES)
        features, weight = features[rows], weight[rows] * weight.sum() / weight[rows].sum()
        design = Design(design.basis, design.sites.take(rows))
    return np.sum(
        [features[part].T @ (block * weight[part, None]) for part, block in design], axis=0
    )


def _local_step(patches: Patches, entries: Entries, working: Working, prior: float) -> _Step:
    """Correct each start, keeping the weight rho of (2.7) with the patches as its cells."""
    weight = working.weight
    patches = patches.fitted_to(working.points, weight, prior)
    parts = chunks(len(weight), len(patches.nodes))
    features = vstack([patches.features(working.points.take(c)) for c in parts], format="csr")
    overlap = _overlap(features, entries.design, weight)
    coef = features.T @ (weight[:, None] * (working.z[:, None] - entries.fitted))
    # What the window can fit and the start has not: tr L - tr LH.
    trace = weight @ np.ravel(features.multiply(features).sum(axis=1))
    free = np.maximum(trace - np.tensordot(entries.inverse, overlap.T @ overlap, 2), 1e-3)
    correction = features @ coef
    flat = [working.rss(column) for column in (entries.fitted + correction).T]
    scale = np.array([working.scale(*pair) for pair in zip(flat, entries.df + free)])
    statistic = (coef**2).sum(axis=0)
    # With very many cells, an excess within chance would only make the curve ragged and slow.
    chance = scale * (free + 3 * np.sqrt(np.maximum(free - 15, 0)))
    share = 1 - chance / np.maximum(statistic, chance)
    fitted = entries.fitted + share * correction
    rss = np.array([working.rss(column) for column in fitted.T])
    return _Step(patches, overlap, coef * share, share, rss, entries.df + share * free, fitted)


def _weights(values: Array, shares: Array, named: bool) -> Array:
    """Weights of (kept, then each window) by start. An idle correction counts as the start kept."""
    prior = np.ones((len(values), 1))
    prior[1:] = 1 if named else 0.5 / (len(values) - 1)
    weight = softmin(values - TEMPERATURE * np.log(prior), TEMPERATURE)
    weight[0] += (weight[1:] * (shares == 0)).sum(axis=0)
    weight[1:] *= shares > 0
    weight = np.maximum(weight - NEGLIGIBLE, 0)
    return weight / weight.sum()


def _mixture(
    entries: Entries, steps: list[_Step], chosen: Array, weight: Array, scale: float
) -> tuple[Array, Array]:
    """The mean under the `chosen` weights, and the spread round it under `weight`.

    Given its start, a candidate's patches have the posterior variance (1 - rho) sigma^2 of
    (2.3); the start's own covariance passes through the correction, as in step (e).
    """
    size = entries.design.size
    spread = scale * entries.inverse if entries.cov is None else entries.cov
    total = size + sum(step.patches.size for step in steps)
    cov, coefs = np.zeros((total, total)), np.zeros((*weight.shape, total))
    cov[:size, :size] = np.tensordot(weight.sum(axis=0), spread, 1)
    coefs[..., :size] = entries.coef
    first = size
    for row, step in enumerate(steps, start=1):
        own = slice(first, first + step.patches.size)
        first, share = own.stop, weight[row] * step.share
        coefs[row, :, own] = step.coef.T
        cov[own, :size] = -step.overlap @ np.tensordot(share, spread, 1)
        cov[:size, own] = cov[own, :size].T
        cov[own, own] = step.overlap @ np.tensordot(share * step.share, spread, 1) @ step.overlap.T
        cov[own, own] += scale * share.sum() * np.eye(step.patches.size)
    coef = np.tensordot(chosen, coefs, 2)
    apart = (coefs - coef)[weight > 0]
    return coef, cov + (apart.T * weight[weight > 0]) @ apart


def _doubt(working: Working, fitted: Array, scale: float) -> tuple[float, float]:
    """How wrong the curve could be far from data: by part of a row's noise, or by its own bends."""
    noise = scale * working.n / working.weight.sum()
    noise = (noise if working.anchor is None else min(noise, 1)) / 4
    x, root = working.points.x, np.sqrt(working.weight / working.weight.sum())
    plane = (
        np.c_[np.ones(len(x)), (x - x[0]) / np.maximum(np.ptp(x, axis=0), 1e-300)] * root[:, None]
    )
    target = (fitted - working.level) * root
    bends = np.sum((target - plane @ np.linalg.lstsq(plane, target, rcond=None)[0]) ** 2)
    return noise, noise + float(bends)


def average(entries: Entries, windows: list[Patches], working: Working) -> Average:
    """Average the starts and their corrections in each window, by their criteria."""
    named = entries.cov is not None
    rss = np.array([working.rss(column) for column in entries.fitted.T])
    # A local prior a tenth as precise as the worst start's misfit at a single row.
    least = min(working.scale(*pair) for pair in zip(rss, entries.df))
    prior = 0.1 * working.weight.sum() * least / max(rss.max(), least * working.n)
    if working.anchor is not None:  # one rare event must not throw a cell far along the link scale
        prior = max(prior, 0.25 * least)
    steps = [_local_step(w, entries, working, prior) for w in track(windows, "Windows")]
    rss = np.vstack([rss, *(step.rss for step in steps)])
    df = np.vstack([entries.df, *(step.df for step in steps)])
    shares = np.vstack([np.zeros(len(entries.df)), *(step.share for step in steps)])
    values = criterion(working, rss, df, entries.tuned)
    weight = _weights(values, shares[1:], named)
    scale = sum(w * working.scale(r, k) for w, r, k in zip(weight.flat, rss.flat, df.flat))
    fitted = entries.fitted @ weight[0] + sum(s.fitted @ w for s, w in zip(steps, weight[1:]))
    # The preference for simple curves lowers the error, but is no reason for a narrow band.
    wary = _weights(values - simplicity(df), shares[1:], named)
    active = np.flatnonzero((weight + wary)[1:].any(axis=1))
    used = [steps[j] for j in active]
    coef, cov = _mixture(
        entries, used, weight[np.r_[0, active + 1]], wary[np.r_[0, active + 1]], scale
    )
    by_window = weight[1:].max(axis=1)
    best = by_window if by_window.any() else -(values - values.min())[1:].min(axis=1).round(6)
    lead = windows[np.argmax(best)]
    period = np.array([axis.period or 0.0 for axis in lead.axes])
    unit = np.maximum(weighted_sd(working.points.x, working.count), 1e-9 * lead.h)
    effective = float(np.sum(weight * df))
    curve = Averaged(
        lead.axes,
        entries.base,
        entries.design.basis,
        tuple(step.patches for step in used),
        coef,
        cov,
        effective,
        float(1 - np.sum(weight * shares)),
        replace(working, coupling=None),
        Window(lead.h, lead.order, lead.kernel, unit, period),
        _doubt(working, fitted, scale),
        np.inf if working.dispersion is not None else max(working.n - effective, 1),
    )
    candidates = [
        Candidate(
            entries.names[start],
            windows[row - 1].h if row else None,
            windows[row - 1].order if row else None,
            1 - shares[row, start],
            float(df[row, start]),
            values[row, start] - values.min(),
            float(weight[row, start]),
        )
        for row, start in np.ndindex(weight.shape)
    ]
    return Average(curve, candidates, float(scale), fitted)
