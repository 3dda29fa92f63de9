"""A theory curve beside other terms, or with parameters that vary by level.

The joint fit is linear in them. So it is repeated, each time about the estimates of the last: the
method of Gauss and Newton, and with random effects that of Lindstrom and Bates (1990).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import LocalBayesError
from ..records import Points, Rows
from ..starts.named import Nonlinear, Start
from ..terms.flat import START
from ..terms.random import Grouping
from .automatic import Automatic
from .jointly import first_starts, fit_automatic
from .plan import Job
from .pool import Pool
from .starts import GroupStarts

_ROUNDS = 100
# The last step, in standard errors: of a plain likelihood, and where other estimates move with it.
_STILL, _NEARLY_STILL = 1e-6, 1e-2
_BENT = 0.5  # the most that the curve may leave its tangent by in a step, over the step


@dataclass(frozen=True)
class Shifts:
    """How far each point's parameters lie from the population's."""

    groupings: tuple[Grouping, ...]
    effects: tuple[Array, ...]  # for each, (levels, width)
    size: int

    def __call__(self, points: Points) -> Array:
        total = np.zeros((len(points), self.size))
        for grouping, own in zip(self.groupings, self.effects):
            if grouping.parameters and points.members is not None:
                level = points.members[:, grouping.member]
                total[:, grouping.parameters] += own[level] * (level >= 0)[:, None]
        return total


@dataclass(frozen=True)
class Tangent(GroupStarts):
    """Starts that are linear in the effects, and touch each level's own curve."""

    shifts: Shifts
    population: GroupStarts | None  # if given, its gradients stand in for those of the levels

    @classmethod
    def to(cls, starts: GroupStarts, shifts: Shifts, corrected: bool) -> Tangent:
        """Where local terms have `corrected` the theory, they can cancel a large step in it.

        Along the levels' own gradients such a step would copy their effects, at no cost.
        """
        varying = any(grouping.parameters for grouping in shifts.groupings)

        def shifted(start: Start) -> Start:
            assert isinstance(start.form, Nonlinear)
            return replace(start, form=replace(start.form, shifts=shifts if varying else None))

        own = {group: shifted(start) for group, start in starts.own.items()}
        return cls(shifted(starts.whole), own, starts.groups, shifts, starts if corrected else None)

    def gradient(self, points: Points) -> Array:
        return GroupStarts.gradient(self.population or self, points)

    def curves(self, points: Points) -> Array:
        return super().values(points)[:, 0]

    def slopes(self, points: Points) -> Array:
        """(m, parameters) the gradient of each point's own start."""
        return (self.population or self).each(Start.gradient, points)

    def values(self, points: Points) -> Array:
        shifts = self.shifts(points)
        taken = np.sum(self.slopes(points) * shifts, axis=1) if shifts.any() else 0
        return (self.curves(points) - taken)[:, None]


class _Place(NamedTuple):
    """The population's parameters, and the effects of each grouping."""

    starts: GroupStarts
    effects: tuple[Array, ...]

    def tangent(self, job: Job) -> Tangent:
        shifts = Shifts(job.groupings, self.effects, len(self.starts.whole.params))
        return Tangent.to(self.starts, shifts, not job.plain)

    def fit(self, job: Job, pool: Pool) -> Automatic:
        if not job.subjects:
            return fit_automatic(job, pool, self.starts)
        tangent, rows = self.tangent(job), pool.some
        bound = tuple(_bound(grouping, tangent, rows) for grouping in job.groupings)
        automatic = fit_automatic(replace(job, groupings=bound), pool, tangent)
        return replace(automatic, starts=self.starts)

    def towards(self, step: Array, effects: list[Array], share: float) -> _Place:
        own = (old + share * (new - old) for old, new in zip(self.effects, effects))
        return _Place(self.starts.moved(share * step), tuple(own))


def _bound(grouping: Grouping, tangent: Tangent, rows: Rows) -> Grouping:
    if not grouping.parameters:
        return grouping
    try:
        return replace(grouping, gradient=tangent.slopes).standardised(rows)
    except np.linalg.LinAlgError:
        raise LocalBayesError(
            f"In {grouping.label}, a parameter does not change the curve. Remove it from that term."
        ) from None


class _Step(NamedTuple):
    """From a place to the estimates of the fit that was made there."""

    params: Array
    effects: list[Array]  # at its end
    change: Array  # of the tangent, at the rows
    length: float  # in standard errors

    @classmethod
    def of(cls, place: _Place, automatic: Automatic, rows: Rows) -> _Step:
        job, random, points = automatic.job, automatic.posterior.random, rows.points
        (params, cov), effects = automatic.flat(START), [] if random is None else random.by_level
        tangent, end = place.tangent(job), place.towards(params, effects, 1).tangent(job)
        shifts = end.shifts(points) - tangent.shifts(points)
        change = tangent.gradient(points) @ params + np.sum(tangent.slopes(points) * shifts, axis=1)
        length = np.max(params**2 / cov.diagonal())
        if job.subjects:
            weight = automatic.likelihood.derivatives(automatic.curve.mean(points) + rows.offset)[1]
            length = max(length, weight @ change**2 / automatic.scale / automatic.curve.df)
        return cls(params, effects, change, float(np.sqrt(length)))

    def share_after(self, last: _Step, share: float) -> float:
        """The secant's share, which stills steps that swing to and fro."""
        left = self.change @ last.change / (last.change @ last.change + 1e-300)
        return float(min(share / max(1 - left, 0.5), 1))

    def taken(self, place: _Place, share: float, job: Job, points: Points) -> tuple[_Place, float]:
        """That share of it, or as much as the tangent holds for."""
        before = place.tangent(job).curves(points)
        while True:
            moved = place.towards(self.params, self.effects, share)
            bend = moved.tangent(job).curves(points) - before - share * self.change
            held = np.linalg.norm(bend) <= _BENT * share * np.linalg.norm(self.change)
            if held or self.length < _NEARLY_STILL or share < 1e-6:
                return moved, share
            share /= 2


def fit_linearised(job: Job, pool: Pool) -> Automatic:
    """The parameters are found without the local terms, which then say where the theory fails."""
    if job.start.kind != "nonlinear" or not (job.plain or job.subjects):
        return fit_automatic(job, pool)
    theory, starts = replace(job, plans=(), prior=None), first_starts(job, pool)
    assert starts is not None
    place = _Place(starts, tuple(np.zeros((g.levels, g.width)) for g in job.groupings))
    tolerance = _STILL if job.family.pools and not job.dependent else _NEARLY_STILL
    last, share, points = None, 1.0, pool.some.points
    for _ in range(_ROUNDS):
        step = _Step.of(place, automatic := place.fit(theory, pool), pool.some)
        if step.length <= tolerance:
            return automatic if job.plain else replace(place.fit(job, pool), theory=automatic)
        share = share if last is None else step.share_after(last, share)
        (place, share), last = step.taken(place, share, theory, points), step
        if not np.isfinite(place.tangent(theory).gradient(points)).all():
            break
    raise LocalBayesError(
        "The nonlinear start did not converge beside the other terms. Give first guesses nearer "
        "the data, and check that no parameter repeats another term"
        + ", or let fewer of them vary by level" * job.subjects
        + "."
    )
