"""The parametric part of a fit: the start's parameters, then the global terms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, row_forms, scaled_inverse
from ..curves.assembled import GlobalTerms
from ..families.base import Family
from ..gam.posterior import Posterior
from ..gam.rows import Level
from ..records import Points, Rows, Sample
from ..starts.named import Start
from ..terms.flat import GLOBALS, INTERCEPT, START, Flat
from .automatic import Automatic
from .partial import Partial
from .starts import GroupStarts, group_sample, level_direction

Starts = dict[int | None, Start]


class Coefficients(NamedTuple):
    groups: list[int | None]  # whose start each belongs to
    names: list[str]
    values: Array
    cov: Array
    degrees: Array  # of each one's t distribution


def small_sample(start: Start, sample: Sample, family: Family) -> tuple[Start, float]:
    """The sandwich (2.10) made unbiased, and its degrees of freedom.

    A row's squared residual falls short of its variance by its leverage. The model's variance
    makes up that share, which unlike dividing by it still works when the rows are very few.
    """
    gradient, eta = start.gradient(sample.points), start.values(sample.points)[:, 0] + sample.offset
    weight, mean = family.derivatives(sample.y, sample.weight, eta)[1], family.link.inverse(eta)
    left = max(sample.count.sum() - len(start.params), 1)
    squares = (sample.weight * (sample.y - mean) ** 2 + sample.scatter) / family.variance(mean)
    scale = family.dispersion or squares.sum() / left
    lost = np.minimum(weight * row_forms(gradient, start.bread) / np.maximum(sample.count, 1), 1)
    cov = start.cov + start.bread @ (gradient.T * (scale * weight * lost)) @ gradient @ start.bread
    return replace(start, cov=cov), np.inf if family.dispersion else float(left)


def _slopes(start: Start, rows: Rows, family: Family, columns: Array, cox: bool) -> Array:
    """How the start's parameters move with the global coefficients, which were its offset."""
    points = rows.points.pooled()
    eta, gradient = start.values(points)[:, 0] + rows.offset, start.gradient(points)
    root = np.sqrt(family.derivatives(rows.y, rows.mass, eta)[1])[:, None]
    design = np.c_[gradient, np.ones((len(root), int(cox)))] * root
    return -np.linalg.lstsq(design, columns * root, rcond=None)[0][: gradient.shape[1]]


def _assemble(
    starts: Starts,
    cov: Array,
    slopes: Array,
    degrees: Array,
    terms: GlobalTerms | None,
    names: list[str],
    points: Points,
) -> Coefficients:
    """`cov` and `slopes` are of all the starts' own parameters, with the global terms centred."""
    values = np.concatenate([np.zeros(0), *(start.params for start in starts.values())])
    reports = [
        np.zeros((0, len(s.params))) if s.report is None else s.report for s in starts.values()
    ]
    owners = [(g, name) for g, start in starts.items() for name in start.names]
    degrees = np.maximum(degrees, 1)
    if terms is not None:
        # A start is shown where the global terms are zero.
        ups = [level_direction(s, points) if terms.centre.any() else None for s in starts.values()]
        up = np.concatenate(
            [np.zeros(0), *(0 * s.params if u is None else u for s, u in zip(starts.values(), ups))]
        )
        values = np.r_[values - up * (terms.centre @ terms.coef), terms.coef]
        slopes = np.vstack([slopes - np.outer(up, terms.centre), np.eye(len(terms.coef))])
        cov = np.pad(cov, (0, len(terms.coef))) + slopes @ terms.cov @ slopes.T
        reports.append(np.eye(len(terms.coef)))
        owners += [(None, name) for name in names]
    report = _blocks(reports)
    groups = [group for group, _ in owners]
    return Coefficients(
        groups, [name for _, name in owners], report @ values, report @ cov @ report.T, degrees
    )


def _blocks(blocks: list[Array]) -> Array:
    result = np.zeros(np.sum([(0, 0), *(block.shape for block in blocks)], axis=0))
    rows = columns = 0
    for block in blocks:
        result[
            rows : (rows := rows + len(block)), columns : (columns := columns + block.shape[1])
        ] = block
    return result


def of_independent_rows(
    starts: Starts,
    partial: Partial | None,
    corrected: bool,
    terms: GlobalTerms | None,
    names: list[str],
    points: Points | None,
    residual_df: float,
) -> Coefficients:
    """Each start by itself, with its sandwich. `points` are the rows', with their global terms."""
    slopes, degrees = [np.zeros((0, len(names)))], []
    for group, start in starts.items():
        assert partial is not None
        pool, cox = partial.pool, partial.survival is not None
        own = residual_df if terms is not None else np.inf
        if corrected and not cox and not start.separated:
            start, own = small_sample(start, group_sample(pool.pooled().sample, group), pool.family)
            starts = {**starts, group: start}
        degrees += [own] * len(start.names)
        if terms is not None and (given := pool.rows or partial.sample) and points is not None:
            rows = np.flatnonzero(given.points.group == group if group is not None else given.count)
            columns = terms.columns(points)[rows] - terms.centre
            slopes.append(_slopes(start, given.take(rows), pool.family, columns, cox))
    cov = _blocks([start.cov for start in starts.values()])
    every = np.array(degrees + [residual_df] * len(names))
    return _assemble(starts, cov, np.vstack(slopes), every, terms, names, points)  # type: ignore[arg-type]


def _flat_covariance(gram: Array, own: Array, weak: float) -> Array:
    return scaled_inverse(gram[np.ix_(own, own)] + weak * np.eye(len(own)))


def _between_degrees(automatic: Automatic, own: Array, residual_df: float) -> Array:
    """Satterthwaite's: the share of a variance due to random effects rests on their levels."""
    if automatic.uncoupled is None or np.isinf(residual_df):
        return np.full(len(own), residual_df)
    both, weak = (
        (automatic.uncoupled, automatic.sufficient.equations.gram),
        automatic.sufficient.weak,
    )
    bare, whole = (_flat_covariance(gram, own, weak).diagonal() for gram in both)
    share = np.clip(1 - bare / whole, 0, 1)
    levels = min(grouping.levels for grouping in automatic.job.groupings) - 1
    return 1 / (share**2 / levels + (1 - share) ** 2 / residual_df)


def _flat_columns(posterior: Posterior, wanted: Callable[[str], bool]) -> tuple[Array, Array]:
    """The places and units of the columns of the flat terms whose labels are `wanted`."""
    places, units = [np.zeros(0, dtype=int)], [np.zeros(0)]
    for term, own in zip(posterior.terms, posterior.slices):
        if isinstance(term, Flat) and wanted(term.label):
            places.append(np.arange(own.start, own.stop))
            units.append(term.unit)
    return np.concatenate(places), np.concatenate(units)


def of_plain_fit(automatic: Automatic, names: list[str], residual_df: float) -> Coefficients:
    """All from the joint posterior: any intercept, then any start, then the global terms."""
    values, cov = automatic.flat(INTERCEPT.label, START, GLOBALS)
    known, first, shown = automatic.curve.known, len(values) - len(names), list[str]()
    report = np.zeros((0, first))
    if automatic.starts is not None:
        start = automatic.starts.whole
        assert start.report is not None
        values[first - len(start.params) : first] += start.params
        report = np.pad(start.report, ((0, 0), (first - len(start.params), 0)))
        shown += start.names
    elif isinstance(known, Level) and automatic.job.intercept and automatic.rows.time is None:
        values[0] += known.value
        report, shown = np.eye(1), [INTERCEPT.label]
    report = _blocks([report, np.eye(len(names))])
    if INTERCEPT.label in shown and automatic.globals is not None:  # which were centred
        report[shown.index(INTERCEPT.label), first:] = -automatic.globals.centre
    degrees = _between_degrees(automatic, np.arange(len(values)), residual_df)[first - len(shown) :]
    groups: list[int | None] = [None] * len(report)
    return Coefficients(groups, shown + names, report @ values, report @ cov @ report.T, degrees)


def of_dependent_rows(
    automatic: Automatic, names: list[str], residual_df: float
) -> tuple[Coefficients, GroupStarts | None]:
    """The start by generalised least squares, under the joint fit's covariance of the errors.

    One whose parameters vary by level has been fitted by itself.
    """
    terms, kept, automatic = automatic.globals, automatic.kept, automatic.theory or automatic
    posterior, first, normal = automatic.posterior, automatic.starts, automatic.sufficient.equations
    own, unit = _flat_columns(posterior, lambda label: label != GLOBALS)
    theirs, their_unit = _flat_columns(posterior, lambda label: label == GLOBALS)
    inverse = cov = _flat_covariance(normal.gram, own, automatic.sufficient.weak)
    if (meat := automatic.sufficient.meat) is not None:
        cov = inverse @ meat[np.ix_(own, own)] @ inverse
    slopes = -inverse @ normal.gram[np.ix_(own, theirs)]
    step = (inverse @ normal.moment[own] + slopes @ automatic.curve.posterior.coef[theirs]) / unit
    shown = np.isin(automatic.kept, kept)
    slopes, theirs, their_unit = slopes[:, shown], theirs[shown], their_unit[shown]
    starts, used = Starts(), np.zeros(0, dtype=int)
    if first is not None and (first.own or not first.separate):
        in_start = np.isin(own, _flat_columns(posterior, lambda label: label == START)[0])
        used = np.flatnonzero(in_start)[: sum(len(start.params) for start in first.shown.values())]
        starts = (first := first.moved(step[used])).shown
    degrees = _between_degrees(automatic, np.r_[own, theirs], residual_df)
    found = _assemble(
        starts,
        cov=automatic.sufficient.scale * (cov / np.outer(unit, unit))[np.ix_(used, used)],
        slopes=(slopes / unit[:, None] * their_unit)[used],
        degrees=np.r_[degrees[used], degrees[len(own) :]],
        terms=terms,
        names=names,
        points=automatic.rows.points,
    )
    return found, first
