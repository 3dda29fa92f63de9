"""What the user should know about a fit, in plain words and in the user's units."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import listing
from ..fitting.outcome import Finding, Fit
from ..frames.design import Design
from ..selection.averaging import Candidate


class Note(NamedTuple):
    text: str
    warns: bool = False


def _in_words(finding: Finding, fit: Fit, design: Design) -> Note:
    detail = finding.detail
    match finding.kind:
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
                fit.plan.rule is not None,
            )
        case "thin":
            return Note(
                f"The window is too small: {detail[0]:.0%} of the rows have too few neighbours in "
                f"it to smooth anything. Try h={design.show_widths(detail[1])} or more, or "
                "span=0.3.",
                True,
            )
        case "oversmoothed":
            return Note(
                "This window oversmooths: the curve misses features that the data show clearly, "
                f"and the band is widened to allow for it. Try h={design.show_widths(detail)}, or "
                "leave h out."
            )
        case "unstable":
            return Note(
                f"The local likelihood did not converge in {len(detail):,} windows, from "
                f"{design.show(detail[0])} to {design.show(detail[-1])}: they hold no events, or "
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
                f"{listing(design.levels[g] for g in detail)}: the shape is borrowed from the "
                "other "
                "groups. Merge or drop what is too thin.",
                True,
            )
        case "overdispersed":
            return Note(
                f"The counts are overdispersed: their variance is about {detail:.1f} times the "
                "Poisson's, so the curve is too wiggly and the bands are unreliable. Use "
                "family='quasipoisson'.",
                True,
            )
    return Note(
        f"The response is {detail:g} in every row, so the curve is too. The band is the exact "
        "limit for that outcome."
    )


def findings_in_words(fit: Fit, design: Design) -> list[Note]:
    findings = {finding.kind: finding for finding in fit.estimate.findings}
    return [_in_words(finding, fit, design) for finding in findings.values()]


def describe(candidate: Candidate, design: Design) -> str:
    name = candidate.start if len(candidate.start) <= 40 else "the start"
    if candidate.h is None:
        return f"{name}, kept as it is"
    width = design.show_widths(candidate.h)
    return f"{name}, corrected with h={width} at order {candidate.order}"


def averaging_note(fit: Fit, design: Design) -> str:
    candidates = fit.estimate.candidates
    by_start: dict[str, float] = {}
    for candidate in candidates:
        by_start[candidate.start] = by_start.get(candidate.start, 0) + candidate.weight
    lead = max(candidates, key=lambda candidate: candidate.weight)
    used = len([candidate for candidate in candidates if candidate.weight > 0])
    shares = ", ".join(
        f"{name} {w:.0%}" for name, w in sorted(by_start.items(), key=lambda s: -s[1]) if w >= 0.005
    )
    return (
        f"Averaged over {used} candidate{'s' * (used > 1)}, each a start with or without a local "
        "correction. "
        f"Leading, with {lead.weight:.0%} of the weight: {describe(lead, design)}."
        + (f" Weight by start: {shares}." if len(by_start) > 1 else "")
    )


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
