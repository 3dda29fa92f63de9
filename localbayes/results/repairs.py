"""The repairs in the user's units: as a table, and in words."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array
from ..fitting.fit import Fit
from ..fitting.verdicts import LEVEL
from ..frames.design import Design
from ..frames.kinds import Kind
from ..terms.priors import ABSENT
from ..terms.repairs import KINDS, Repair
from ..windows.axes import Axis

COLUMNS = [
    "term",
    "kind",
    "location",
    "location_lower",
    "location_upper",
    "width",
    "size",
    "probability",
]
LISTED = 0.25  # the least probability; a repair under it hardly moves the curve
LIKELY = 0.5  # the probability from which a repair is named in the summary and marked in a plot
SURE = 0.9  # the probability from which a repair is stated as a fact
_STANDS = 0.1  # the least weight of "no smooth correction", for the start to be said to hold
_NAMED = 5  # repairs, in words


class Found(NamedTuple):
    """One repair, in the covariates' own units."""

    term: int
    group: int | None
    kind: str
    interval: Array  # (3, d) the 2.5%, 50% and 97.5% points of its location
    width: Array  # (d,) at half its height
    size: float  # on the link scale; for a kink, the change of slope
    probability: float


def _found(repair: Repair, term: int, origin: Array) -> Found:
    domain, windows, kind = repair.domain, repair.windows, repair.kind
    share = repair.weight * np.array([one.name == kind for one in KINDS])[windows.kind]
    share, span = share / share.sum(), np.abs(windows.width)
    size = share @ (repair.size / (span if kind == "kink" else np.sign(windows.width)))
    size /= domain.factor_unit
    interval, half = repair.interval, (kind not in ("jump", "kink")) * (share @ span) / 2
    width = np.array([2 * half])
    if len(domain.axes) > 1:  # from the unit scale
        places = np.vstack([interval, interval[1] - half, interval[1] + half])
        places = np.column_stack(
            [a.from_unit(u if a.period else u.clip(0, 1)) for a, u in zip(domain.axes, places.T)]
        )
        interval, width = places[:3], places[4] - places[3]
    for j, axis in enumerate(domain.axes):
        if axis.period:  # into the cycle that is drawn
            turns = np.floor((interval[1, j] - origin[domain.covariates[j]]) / axis.period)
            interval = interval - turns * axis.period * (np.arange(len(domain.axes)) == j)
    return Found(term, repair.group, kind, interval, width, float(size), repair.probability)


def found_in(fit: Fit, origin: tuple[float, ...]) -> list[Found]:
    """In the order of the terms, then along each. A term with a window of its own has none."""
    if fit.joint is None:
        return []
    posterior, labels = fit.joint.curve.posterior, [plan.label for plan in fit.job.plans]
    merged: list[Repair] = []  # rival sets of repairs often have one in the same place
    for repair in sorted(posterior.repairs, key=lambda repair: -repair.probability):
        same = [k for k, one in enumerate(merged) if one.overlaps(repair)]
        if same and (total := merged[same[0]].probability + repair.probability) < 1 + 1e-9:
            merged[same[0]] = replace(merged[same[0]], probability=min(total, 1))
        else:
            merged.append(repair)
    found = [
        _found(repair, labels.index(posterior.terms[repair.term].label), np.array(origin))
        for repair in merged
        if repair.probability >= LISTED
    ]
    found = [one for one in found if one.term not in fit.windows]
    return sorted(found, key=lambda one: (one.term, one.group or 0, *one.interval[1]))


def repairs_table(found: list[Found], fit: Fit, design: Design) -> pd.DataFrame:
    rows = []
    for one in found:
        kinds = [design.covariates[j].kind for j in fit.job.plans[one.term].domain.covariates]
        each = [
            (*kind.restore(place[[1, 0, 2]]), pd.Timedelta(days=width) if kind.timed else width)
            for kind, place, width in zip(kinds, one.interval.T, one.width)
        ]
        group = design.groups_of(one.term)
        level = None if group is None or one.group is None else group.kind.levels[one.group]
        places = each[0] if len(each) == 1 else zip(*each)
        rows.append(
            [
                fit.job.plans[one.term].label,
                one.kind,
                *places,
                one.size,
                one.probability,
                level,
            ]
        )
    table = pd.DataFrame(rows, columns=[*COLUMNS, "group"])
    table = table if rows else table.astype(dict.fromkeys(COLUMNS[2:], float))
    return table if design.by is not None else table[COLUMNS]


def day_alone(kind: Kind, axis: Axis) -> float:
    """A resolution that leaves out the time of day where dates are a day or more apart; or 0."""
    daily = kind.name == "date" and axis.length >= 0.95 * axis.distinct - 1
    return 4.0 * (daily and np.diff(axis.values).min() > 0.95)


def name_of(one: Found) -> str:
    return "dip" if one.kind in ("bump", "peak") and one.size < 0 else one.kind


def _described(one: Found, fit: Fit, design: Design) -> str:
    domain, places = fit.job.plans[one.term].domain, []
    for j, axis, (low, middle, high) in zip(domain.covariates, domain.axes, one.interval.T):
        kind, fine = design.covariates[j].kind, max(high - low, 1e-9 * axis.length)
        fine = max(fine, day_alone(kind, axis))
        low, middle, high = (kind.show_to(value, fine) for value in (low, middle, high))
        places.append(f"{design.names[j]} = {middle} ({low} to {high})")
    size = f"{float(f'{one.size:.2g}'):+,.10g}" + " in slope" * (one.kind == "kink")
    scale = "" if fit.family.linear else f" on the {fit.family.link.name} scale"
    group = design.groups_of(one.term)
    within = (
        "" if group is None or one.group is None else f" in group {group.kind.levels[one.group]}"
    )
    doubt = f", with probability {one.probability:.2f}" * (one.probability < SURE)
    return f"a {name_of(one)} of {size}{scale} at {' and '.join(places)}{within}{doubt}"


def _start_name(fit: Fit, design: Design) -> str:
    label, name = "".join(fit.job.start.label.split()), "".join(design.names[0].split())
    if fit.job.single and len(design.names) == 1:
        found = re.fullmatch(rf"poly\({re.escape(name)},(?:degree=)?([123])\)", label)
        if found or label == name:
            return ["The line", "The parabola", "The cubic"][int(found[1]) - 1 if found else 0]
    return "The start"


def _joined(parts: list[Any]) -> str:
    more = f"{len(parts) - _NAMED} more, which are listed in repairs"
    parts = parts if len(parts) <= _NAMED + 1 else [*parts[:_NAMED], more]
    return parts[0] if len(parts) == 1 else f"{'; '.join(parts[:-1])}; and {parts[-1]}"


def repairs_in_words(found: list[Found], fit: Fit, design: Design, pvalue: float) -> str | None:
    """`pvalue` is that of the test of the start, which the sentence must not contradict."""
    likely = sorted(
        (one for one in found if one.probability >= LIKELY),
        key=lambda one: -round(one.probability, 2),
    )
    if not likely:
        return None
    listed = _joined([_described(one, fit, design) for one in likely])
    if pvalue > LEVEL:
        return (
            f"There may be {listed}. That is too weak to reject the start, but the fit allows for "
            "it."
        )
    if fit.job.start.kind == "auto":
        return f"The {'curve is' if fit.job.single else 'terms are'} smooth except for {listed}."
    stands = all(c.weight > _STANDS for c in fit.candidates if c.start == ABSENT)
    if stands:
        return f"{_start_name(fit, design)} holds except for {listed}."
    return f"{_start_name(fit, design)} needs a smooth correction, and beside that {listed}."
