"""The repairs in the user's units: as a table, and in words."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array
from ..fitting.fit import Fit
from ..fitting.verdicts import LEVEL
from ..frames.design import Design
from ..frames.kinds import Kind
from ..terms.priors import ABSENT
from ..terms.repairs import Repair
from ..windows.axes import Axis
from .magnitudes import pooled, size_of, width_of

COLUMNS = [
    "term",
    "kind",
    *("location", "location_lower", "location_upper"),
    "width",
    "size",
    "probability",
    *("width_lower", "width_upper", "size_lower", "size_upper"),
    *("excess", "excess_lower", "excess_upper"),
]
LISTED = 0.25  # the least probability; a repair under it hardly moves the curve
LIKELY = 0.5  # the probability from which a repair is named in the summary and marked in a plot
SURE = 0.9  # the probability from which a repair is stated as a fact
_STANDS = 0.1  # the least weight of "no smooth correction", for the start to be said to hold
_NAMED = 5  # repairs, in words


class Found(NamedTuple):
    """One repair, in the covariates' own units. Each triple is an estimate between its limits."""

    term: int
    group: int | None
    kind: str
    interval: Array  # (3, d) of its location
    widths: Array  # (3, d) at half its height
    sizes: Array  # (3,) on the link scale; for a kink, the change of slope
    probability: float
    parts: list[int]  # the posterior's repairs that it stands for, the likeliest first

    @property
    def size(self) -> float:
        return float(self.sizes[1])


def _found(repairs: Sequence[Repair], parts: list[int], term: int, origin: Array) -> Found:
    repair = pooled([repairs[k] for k in parts])
    domain, interval, widths = repair.domain, repair.interval, width_of(repair)[:, None]
    if len(domain.axes) > 1:  # from the unit scale
        places = np.vstack([interval, interval[1] - widths / 2, interval[1] + widths / 2])
        places = np.column_stack(
            [a.from_unit(u if a.period else u.clip(0, 1)) for a, u in zip(domain.axes, places.T)]
        )
        interval, widths = places[:3], places[6:] - places[3:6]
    for j, axis in enumerate(domain.axes):
        if axis.period:  # into the cycle that is drawn
            turns = np.floor((interval[1, j] - origin[domain.covariates[j]]) / axis.period)
            interval = interval - turns * axis.period * (np.arange(len(domain.axes)) == j)
    sizes = size_of(repair) / domain.factor_unit
    return Found(
        term, repair.group, repair.kind, interval, widths, sizes, repair.probability, parts
    )


def found_in(fit: Fit, origin: tuple[float, ...]) -> list[Found]:
    """In the order of the terms, then along each. A term with a window of its own has none."""
    if fit.joint is None:
        return []
    posterior, labels = fit.joint.posterior, [plan.label for plan in fit.job.plans]
    repairs, places = posterior.repairs, list[list[int]]()
    sets = {one.repair: one.given for one in posterior.alternatives}
    for k in np.argsort([-repair.probability for repair in repairs], kind="stable").tolist():
        # Rival sets of repairs often have one in the same place, and then their chances add.
        for parts in places:
            if repairs[parts[0]].overlaps(repairs[k]) and all(sets[j] != sets[k] for j in parts):
                parts.append(k)
                break
        else:
            places.append([k])
    terms = (labels.index(posterior.terms[repairs[parts[0]].term].label) for parts in places)
    found = [_found(repairs, parts, k, np.array(origin)) for parts, k in zip(places, terms)]
    found = [one for one in found if one.term not in fit.windows and one.probability >= LISTED]
    return sorted(found, key=lambda one: (one.term, one.group or 0, *one.interval[1]))


def repairs_table(
    found: list[Found], excesses: list[Array], fit: Fit, design: Design
) -> pd.DataFrame:
    rows = []
    for one, excess in zip(found, excesses):
        kinds = [design.covariates[j].kind for j in fit.job.plans[one.term].domain.covariates]
        each = [
            (*kind.restore(place), *(pd.Timedelta(days=w) if kind.timed else w for w in widths))
            for kind, place, widths in zip(kinds, one.interval.T, one.widths.T)
        ]
        values = [*(each[0] if len(each) == 1 else zip(*each)), *one.sizes, *excess]
        names = product(("location", "width", "size", "excess"), ("_lower", "", "_upper"))
        group = design.groups_of(one.term)
        rows.append(
            {
                "term": fit.job.prefix + fit.job.plans[one.term].label,
                "kind": one.kind,
                "probability": one.probability,
                "group": None
                if group is None or one.group is None
                else group.kind.levels[one.group],
                **dict(zip(map("".join, names), values)),
            }
        )
    table = pd.DataFrame(rows, columns=[*COLUMNS[:8], *["group"] * bool(design.by), *COLUMNS[8:]])
    return table if rows else table.astype(dict.fromkeys(COLUMNS[2:], float))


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
    if fit.job.prefix:
        return f"The terms for {fit.job.role.name} are smooth except for {listed}."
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
