"""local(x, shape=...): parting a fit into the terms that have a shape and all the rest."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.special import ndtri

from ..arrays import Array
from ..curves.assembled import Embedding, Swapped, WithTerms
from ..curves.base import Curve, Jet
from ..curves.joint import JointCurve
from ..curves.monotone import Constraint, Monotone, Spline, Stream
from ..errors import LocalBayesError
from ..records import Points
from ..windows.axes import Axis
from .fit import Fit
from .outcome import Finding

_BREAKS = 240  # within the data; half go evenly, and half to where the curve moves
_SCOUTS = 4096  # points at which those places are looked for
_BEYOND = np.geomspace(0.003, 100, 64)  # breaks on each side of the data, in ranges
_NO_ROWS = 1e-6  # the weight of a node in a gap, over the mean weight
_WIDEST = 30.0  # a standard error on the log or logit scale that already means "anything"
_NEXT_TO_NONE = 0.01  # events
_CONTRADICTED = 0.01  # the p-value below which the data are said to go against a shape
_TEST_DRAWS = 500

Placing = Callable[[Array], Points]  # from values of x to the model's points, for each group


@dataclass(frozen=True)
class Remainder(JointCurve):
    """The whole model, with its random effects, but for some terms."""

    omitted: frozenset[str] = frozenset()

    def _has(self, label: str) -> bool:
        return label not in self.omitted


def _placing(fit: Fit, k: int) -> Placing:
    domain = fit.job.plans[k].domain

    def place(x: Array) -> Points:
        groups = np.repeat(np.arange(domain.groups), len(x))
        sites = Points.of(np.tile(x, domain.groups)[:, None], groups)
        if fit.job.single:
            return fit.pool.locate(sites)
        return Embedding(domain, len(fit.pool.axes))(sites)

    return place


def _within(free: Curve, place: Placing, axis: Axis) -> Array:
    x = axis.from_unit(even := np.linspace(0, 1, _SCOUTS))
    moves = np.abs(np.diff(free.mean(place(x)).reshape(-1, _SCOUTS))).sum(axis=0)
    moves = np.convolve(moves, np.ones(3), "same")  # a jump needs close breaks on both sides
    path = even + np.r_[0, np.cumsum(moves)] / max(moves.sum(), 1e-300)
    return np.unique(np.interp(np.linspace(0, path[-1], _BREAKS), path, x))


def _defined(free: Curve, place: Placing, x: Array) -> bool:
    try:
        with np.errstate(all="ignore"):
            jet = free.jet(place(x))
    except LocalBayesError:
        return False
    return bool((np.abs(np.c_[jet.mean, jet.cov[:, 0]]) < 1e150).all())


def _spline(free: Curve, place: Placing, axis: Axis) -> Spline:
    """It reaches outside the data as far as a named start is defined."""
    breaks = _within(free, place, axis)
    for edge, side in ((axis.low, -1), (axis.high, 1)):
        beyond = edge + side * axis.length * _BEYOND
        while len(beyond) and not _defined(free, place, np.r_[beyond, Spline(beyond).nodes]):
            beyond = beyond[: len(beyond) * 3 // 4]
        breaks = np.union1d(breaks, beyond)
    return Spline(breaks)


def _information(fit: Fit, k: int) -> tuple[Points, Array]:
    """Term k's sites, and what each tells of it at unit dispersion."""
    if k in fit.windows:
        working = fit.windows[k].search.working
        if fit.job.plans[k].domain.groups == 1:
            return working.points, working.weight
    domain = fit.job.plans[k].domain
    if fit.joint is None:
        sample = fit.pool.some
        return domain.view(sample.points), sample.count * working.weight.sum() / working.count.sum()
    sites = fit.joint.sites_of(k)
    return sites.points, sites.information


def _without_voids(jet: Jet) -> Jet:
    """A window with no events gets a rate of next to none, with the exact 95% limit for that."""
    void = (jet.cov[:, 0] > _WIDEST**2) & (jet.one_count[:, None] > 0)
    mean = np.log(_NEXT_TO_NONE * np.maximum(jet.one_count, 1e-300))[:, None]
    sd = np.log(-np.log(0.025) / _NEXT_TO_NONE) / ndtri(0.975)
    return Jet.of(np.where(void, mean, jet.mean), np.where(void[..., None], sd**2, jet.cov))


def _constraint(fit: Fit, k: int, free: Curve) -> Constraint:
    plan, place = fit.job.plans[k], _placing(fit, k)
    (axis,), groups = plan.domain.axes, plan.domain.groups
    spline = _spline(free, place, axis)
    jet = free.jet(points := place(spline.nodes))
    jet = _without_voids(jet) if free.gamma else jet
    variance = np.maximum(jet.cov[:, 0, 0], 1e-300).reshape(groups, -1)
    within = np.flatnonzero((spline.nodes >= axis.low) & (spline.nodes <= axis.high))
    inside = slice(max(within[0] - 1, 0), min(within[-1] + 2, len(spline.nodes)))
    weight = spline.totals(*_information(fit, k), groups)[:, inside]
    if k in fit.windows:  # where it saw no events, it is far less sure than the rows would suggest
        weight = np.minimum(weight, fit.scale / variance[:, inside])
    return Constraint(
        free=free,
        points=points,
        mean=jet.mean.reshape(groups, -1),
        sd=np.minimum(np.sqrt(variance), np.inf if fit.family.linear else _WIDEST),
        sign=1.0 if plan.shape == "increasing" else -1.0,
        domain=plan.domain,
        spline=spline,
        inside=inside,
        weight=weight / max(weight.mean(), 1e-300) + _NO_ROWS,
    )


def _contradiction(one: Constraint, stream: Stream, k: int) -> list[Finding]:
    """Is the free curve further from the shape than errors would take a flat one?"""

    def distance(values: Array) -> Array:
        gaps = (one.nearest(values) - values)[:, one.inside]
        return np.tensordot(one.weight, gaps**2, 2)

    own = distance(one.mean[..., None])[0]
    if own <= 1e-20 * np.sum(one.weight * one.mean[:, one.inside] ** 2):
        return []
    if np.mean(distance(one.errors(stream._replace(size=_TEST_DRAWS))) >= own) >= _CONTRADICTED:
        return []
    rising, x = one.sign * one.mean[:, one.inside], one.spline.nodes[one.inside]
    seen = one.weight > 2 * _NO_ROWS
    peaks = np.where(seen, rising, -np.inf)
    falls = np.where(seen, np.maximum.accumulate(peaks, axis=1) - rising, 0)
    group, last = np.unravel_index(np.argmax(falls), falls.shape)
    (axis,), ends = one.domain.axes, x[[np.argmax(peaks[group, : last + 1]), last]]
    return [Finding("against shape", (int(group), np.clip(ends, axis.low, axis.high)[:, None]), k)]


def _parted(fit: Fit, shaped: list[int]) -> tuple[list[Curve], Curve | None, bool]:
    """Those terms, the rest, and whether the two share one posterior."""
    job, curve = fit.job, fit.curve
    if fit.windows and not fit.swaps:  # the paper's estimator is the whole curve
        terms = replace(curve.terms, trend=None) if isinstance(curve, WithTerms) else None
        return [fit.windows[0].curve], terms, False
    assert fit.joint is not None
    whole, labels = fit.joint.curve, [fit.joint.labels_of(k) for k in shaped]

    def swapped(part: Curve, chosen: list[int]) -> Curve:
        swaps = tuple(fit.swaps[k] for k in chosen if k in fit.swaps)
        return Swapped(part, swaps, job.covariates) if swaps else part

    own = [swapped(whole.only(one, known=job.single), [k]) for one, k in zip(labels, shaped)]
    if job.single and not (job.groupings or len(fit.kept)):
        return own, None, True
    values = {field.name: getattr(whole, field.name) for field in fields(whole)}
    values |= {"walls": None, "known": None if job.single else whole.known}
    rest = Remainder(**values, omitted=frozenset().union(*labels))
    return own, swapped(rest, [k for k in fit.swaps if k not in shaped]), True


def with_shapes(fit: Fit, widened: Callable[[Curve], Curve]) -> Fit:
    """`widened` adds any doubt about the overall level to the part that holds the level."""
    shaped = fit.job.shaped
    if not shaped:
        return replace(fit, curve=widened(fit.curve))
    own, rest, together = _parted(fit, shaped)
    if fit.job.single:
        own = [widened(own[0])]
    elif rest is not None:
        rest = widened(rest)
    constraints = tuple(_constraint(fit, k, free) for k, free in zip(shaped, own))
    curve = Monotone(fit.curve, constraints, rest, fit.job.seed, together)
    against = [
        f for k, one in zip(shaped, constraints) for f in _contradiction(one, curve.stream, k)
    ]
    return replace(fit, curve=curve, findings=fit.findings + against)
