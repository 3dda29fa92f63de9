"""What the user should know about a fit, in plain words and in the user's units."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import listing
from ..fitting.fit import Fit
from ..fitting.outcome import Candidate, Finding
from ..frames.design import Design
from ..joint.averaging import ABSENT


class Note(NamedTuple):
    text: str
    warns: bool = False


def _in_words(finding: Finding, fit: Fit, design: Design) -> Note:
    _, detail, term = finding
    groups = design.groups_of(term)
    levels = () if groups is None else groups.kind.levels
    match finding.kind:
        case "said":
            return Note(*detail)
        case "bound":
            rule, bound = detail
            why = (
                "the data ask for no local detail beyond a global polynomial"
                if bound == "widest"
                else "the data may have little noise, or correlated errors; set h yourself"
            )
            return Note(
                f"The search for h by {rule} ended on its bound, at the {bound} window tried: "
                f"{why}.",
                fit.job.plans[term].rule is not None,
            )
        case "thin":
            return Note(
                f"The window is too small: {detail[0]:.0%} of the rows have too few neighbours in "
                f"it to smooth anything. Try h={design.show_widths(detail[1], term)} or more, or "
                "span=0.3.",
                True,
            )
        case "oversmoothed":
            return Note(
                "This window oversmooths: the curve misses features that the data show clearly, "
                f"and the band is widened to allow for it. Try h={design.show_widths(detail, term)}, or "
                "leave h out."
            )
        case "unstable":
            return Note(
                f"The local likelihood did not converge in {len(detail):,} windows, from "
                f"{design.show(detail[0], term)} to {design.show(detail[-1], term)}: they hold no events, or "
                "separate the outcomes. A weak prior was used there. Widen h, lower the order, "
                "or use prior='auto'.",
                True,
            )
        case "unsettled":
            return Note(
                f"The fit did not converge: it was still moving near {design.show(detail)}. Look "
                "there for extreme values or separated outcomes, or give a wider h.",
                True,
            )
        case "separated":
            return Note(
                "The start has no finite maximum likelihood estimate, because the outcomes are "
                "separated or all alike. Its parameters come from a weak prior; try a simpler "
                "start.",
                True,
            )
        case "thin groups":
            return Note(
                f"Too few rows for a curve of their own in group{'s' * (len(detail) > 1)} "
                f"{listing(levels[g] for g in detail)}: the shape is borrowed from the other "
                "groups. Merge or drop what is too thin.",
                True,
            )
        case "overdispersed":
            return Note(
                f"The counts are overdispersed: their variance is about {detail:.1f} times the "
                f"{fit.family.name} family's, so the curve is too wiggly and the bands are "
                f"unreliable. Use {fit.family.remedy}.",
                True,
            )
        case "eventless" | "eventless groups":
            named = (
                detail if isinstance(detail, str) else f"group {listing(levels[g] for g in detail)}"
            )
            return Note(
                f"There are no events, or nothing but events, in {named}. Its effect has no finite "
                "estimate and comes from a weak prior, as does its standard error. Merge that "
                "level with another, or drop its rows.",
                True,
            )
        case "collapsed":
            return Note(
                f"The response is exactly {detail[1]:g} in {detail[0]:.0%} of the rows, so the "
                "scale has collapsed: the other rows count as outliers, and the band is far too "
                "narrow. For the mean use family='gaussian', or 'tweedie' for amounts with zeros.",
                True,
            )
        case "dropped":
            return Note(
                f"Dropped, because the other terms already hold {'them' if detail[1:] else 'it'}: "
                f"{listing(detail)}. The remaining coefficients are relative to that."
            )
        case "alike":
            return Note(
                f"{detail[0]} and {detail[1]} can hardly be told apart: one covariate is nearly a "
                "function of the other. Their sum is well determined, but not how it is shared "
                "between them. Drop one of the two."
            )
        case "many repairs":
            return Note(
                f"The search stopped at {detail} repairs, so the curve may have detail that the "
                "fit has missed. Give a narrow window, as in local(x, h=...), or fit the range in "
                "parts.",
                True,
            )
    return Note(
        f"The response is {detail:g} in every row, so the curve is too. The band is the exact "
        "limit for that outcome."
    )


def findings_in_words(fit: Fit, design: Design) -> list[Note]:
    """Each kind once for each term, unless it names something new."""
    named = ("eventless", "alike", "said")
    findings = {(f.kind, f.term, f.detail if f.kind in named else None): f for f in fit.findings}
    notes = [_in_words(finding, fit, design) for finding in findings.values()]
    if len(fit.job.plans) == 1:
        return notes
    own = ("bound", "thin", "oversmoothed", "unstable", "thin groups")
    return [
        note._replace(text=f"In {fit.job.plans[term].label}: {note.text}") if kind in own else note
        for (kind, term, _), note in zip(findings, notes)
    ]


def describe(candidate: Candidate, fit: Fit, design: Design) -> str:
    name = candidate.start if len(candidate.start) <= 40 else "the start"
    if candidate.h is not None:
        width = design.show_widths(candidate.h, candidate.term)
        return f"{name}, corrected with h={width} at order {candidate.order}"
    if fit.starts is None:
        return "no effect" if name == ABSENT else name
    return "the start, kept as it is" if name == ABSENT else f"the start, plus a departure: {name}"


def autocorrelations(x: Array, group: Array, residual: Array, lags: int) -> tuple[Array, int]:
    """Of the residuals in the order of x, ties pooled; and the length of that series."""
    order = np.lexsort((x, group))
    x, group = x[order], group[order]
    first = np.flatnonzero(np.r_[True, (np.diff(x) != 0) | (np.diff(group) != 0)])
    series = np.add.reduceat(residual[order], first) / np.sqrt(np.diff(np.r_[first, len(x)]))
    products = [series[k:] @ series[:-k] for k in range(1, min(lags + 1, len(series)))]
    return np.array(products) / (series @ series or 1), len(series)


def autocorrelation_note(x: Array, group: Array, residual: Array, df: float) -> str | None:
    """Neighbouring residuals should be slightly negatively correlated, from the smoothing."""
    (found,), size = autocorrelations(x, group, residual, 1)
    # A curve that chases correlated errors hides them, but then spends many degrees of freedom.
    excess = found + min(1.25 * df / size, 0.5)
    chasing = df > max(20, 0.15 * size)
    if size < 30 or excess < (0.12 if chasing else max(0.25, 3.2 / np.sqrt(size))):
        return None
    return (
        f"The residuals are strongly autocorrelated along x (lag 1: {found:.2f}, where "
        f"{found - excess:.2f} is expected). If the errors are correlated, the curve is too wiggly "
        "and the bands are too narrow: set a wider h, or aggregate the rows."
    )
