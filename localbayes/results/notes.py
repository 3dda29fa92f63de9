"""What the user should know about a fit, in plain words and in the user's units."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import listing
from ..fitting.fit import Fit
from ..fitting.outcome import Candidate, Finding
from ..formula.spec import ModelSpec
from ..frames.design import Design, TableRows
from ..frames.intake import Intake, describe_dropped
from ..frames.matrices import Matrix
from ..records import Points
from ..terms.curve import INTERVALS
from ..terms.priors import ABSENT
from .goodness import autocorrelated, clustered, is_exact
from .residuals import RowFit

_ABSORBING = 0.15  # degrees of freedom for each row, at which a curve can hide correlated errors
_NO_MAXIMUM = {
    "zero": "some rows have no more zeros than the other family gives them, or nothing but "
    "zeros. Give zero= fewer terms, or leave it out.",
    "variance": "some rows have no spread beyond the least that the family allows. Give variance= "
    "fewer terms, or for counts use family='poisson'.",
}


class Note(NamedTuple):
    text: str
    warns: bool = False


def _first(row: Points, design: Design) -> str:
    """Where a row lies, by the columns that the variance's own formula reads if it has one."""
    if design.others is None or not design.others.given or not isinstance(row.source, TableRows):
        return f", as at {design.show(row.x[0])}" * bool(design.covariates)
    aliases, columns = design.others.given[0].predictors, row.source.columns
    shown = (f"{design.scope.label(a)} = {columns[a].first}" for a in aliases)
    return f", as at {', '.join(shown)}" * bool(aliases)


def _in_words(finding: Finding, fit: Fit, design: Design) -> Note:
    _, detail, term = finding
    groups = design.groups_of(term)
    levels, plain = () if groups is None else groups.kind.levels, fit.job.plain
    match finding.kind:
        case "said":
            return Note(*detail)
        case "in predictor":
            k, inner = detail
            assert design.others is not None
            note = _in_words(inner, fit.each[k], design.others.designs[k] or design)
            return note._replace(text=f"In {fit.each[k].job.role.kind}=: {note.text}")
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
                "and the band is widened to allow for it. Try "
                f"h={design.show_widths(detail, term)}, or leave h out."
            )
        case "unstable":
            return Note(
                f"The local likelihood did not converge in {len(detail):,} windows, from "
                f"{design.show(detail[0], term)} to {design.show(detail[-1], term)}: they hold no "
                "events, or separate the outcomes. A weak prior was used there. Widen h, lower the "
                "order, or use prior='auto'.",
                True,
            )
        case "unsettled" if plain:
            return Note(
                "The fit did not converge. Look for extreme values, or use fewer terms.", True
            )
        case "separated" if detail in _NO_MAXIMUM:
            return Note(
                f"The likelihood has no maximum, because {_NO_MAXIMUM[detail]} The coefficients "
                f"in {detail}= and their standard errors come from a weak prior.",
                True,
            )
        case "vanished" if fit.family.name == "negativebinomial":
            return Note(
                f"The dispersion runs to zero in {max(detail[0], 0.01):.0%} of the rows"
                f"{_first(detail[1], design)}: the counts there vary no more than Poisson's. If "
                "that is so of most, use family='poisson'.",
                True,
            )
        case "vanished":
            share, first = max(detail[0], 0.01), _first(detail[1], design)
            return Note(
                f"The variance runs to zero in {share:.0%} of the rows{first}: the fit passes "
                "through them exactly. It is held at a floor there, so their bands and z-scores "
                "mean little. Look for a constant or copied response, or give the variance fewer "
                "terms.",
                True,
            )
        case "separated" if plain:
            return Note(
                "The likelihood has no maximum, because the terms separate the outcomes. The "
                "coefficients and their standard errors come from a weak prior; use fewer terms.",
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
        case "sorted":
            return Note(
                "The fit separates the outcomes completely, so the data set no limit to how close "
                "the probabilities are to 0 and 1. The prior does, and the truth may lie beyond "
                "the band. Only more rows can tell.",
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
            harm = "standard errors are too small"
            harm = harm if plain else "curve is too wiggly and the bands are unreliable"
            return Note(
                f"The counts are overdispersed: their variance is about {detail:.1f} times the "
                f"{fit.family.name} family's, so the {harm}. Use {fit.family.remedy}.",
                True,
            )
        case "eventless" | "eventless groups":
            where, need = detail
            where = (
                where if isinstance(where, str) else f"group {listing(levels[g] for g in where)}"
            )
            lack = f"is no row with {need}" if need else "are no events, or nothing but events,"
            return Note(
                f"There {lack} in {where}. Its effect has no finite "
                "estimate and comes from a weak prior, as does its standard error. Merge that "
                "level with another, or drop its rows.",
                True,
            )
        case "interpolated":
            return Note(
                "The curve passes through every row, so outliers cannot be told from it and the "
                "band is far too narrow. With so few rows give a wide h, or use family='gaussian'.",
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
        case "against shape":
            plan, (group, (first, last)) = fit.job.plans[term], detail
            inside = f"in group {levels[group]!r} " if levels else ""
            return Note(
                f"The data contradict shape={plan.shape!r} in {plan.label}: {inside}the curve "
                f"would clearly {'fall' if plan.shape == 'increasing' else 'rise'} from "
                f"{design.show(first, term)} to {design.show(last, term)}. It is held flat "
                "there, and its band cannot be trusted. Compare the fit without shape.",
                True,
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


def _subject(finding: Finding) -> Hashable:
    kind, detail, term = finding
    if kind == "in predictor":
        return detail[0], _subject(detail[1])
    return (
        kind,
        term,
        detail if kind in ("eventless", "eventless groups", "alike", "said") else None,
    )


def findings_in_words(fit: Fit, design: Design) -> list[Note]:
    """Each kind once for each term, unless it names something new."""
    findings = {_subject(finding): finding for finding in fit.findings}.values()
    notes = [_in_words(finding, fit, design) for finding in findings]
    if len(fit.job.plans) == 1:
        return notes
    own = ("bound", "thin", "oversmoothed", "unstable", "thin groups")
    return [
        note._replace(text=f"In {fit.job.plans[term].label}: {note.text}") if kind in own else note
        for (kind, _, term), note in zip(findings, notes)
    ]


def describe(candidate: Candidate, fit: Fit, design: Design) -> str:
    name = candidate.start if len(candidate.start) <= 40 else "the start"
    if candidate.h is not None:
        width = design.show_widths(candidate.h, candidate.term)
        return f"{name}, corrected with h={width} at order {candidate.order}"
    if fit.starts is None:
        return "no effect" if name == ABSENT else name
    return "the start, kept as it is" if name == ABSENT else f"the start, plus a departure: {name}"


def _remedy(fit: Fit, term: str) -> str:
    """A term for some dependence, or robust errors where the family does not take it."""
    family = fit.job.multi
    taken = family is None or (family.serial if term.startswith("ar(") else family.mixed)
    return term if taken else "cluster(id)"


def _dependence(fit: Fit, design: Design, rows: RowFit, df: Array, predictor: int) -> list[str]:
    """`df` is that of each term, in one of the predictors that have the formula's."""
    misfit = any(finding.kind == "oversmoothed" for finding in fit.findings)
    if misfit or fit.job.serial or fit.job.clusters or rows.cox is not None:
        return []
    freedom: dict[int, float] = {}
    for plan, own in zip(fit.job.plans, df):
        if len(plan.domain.covariates) == 1:
            (j,) = plan.domain.covariates
            freedom[j] = freedom.get(j, 1) + own
    for j, spent in () if fit.job.groupings else freedom.items():
        if clustered(rows, j, spent, predictor):
            return [
                f"Rows that share a value of {design.names[j]} are more alike than a smooth curve "
                "explains: they may be duplicated or clustered. The curve is then too wiggly, the "
                "bands are too narrow, and repairs cannot be trusted. Drop the copies, or add "
                f"{_remedy(fit, '(1 | id)')} for the clusters."
            ]
    if is_exact(rows):
        return []
    if (found := autocorrelated(rows, freedom, predictor)) is None:
        return [
            f"The curve in {design.names[j]} spends {spent:.0f} degrees of freedom on "
            f"{len(rows.resid):,} rows, and may be following correlated errors. If so, it is too "
            "wiggly and the bands are too narrow: add "
            f"{_remedy(fit, f'ar({design.names[j]})')}."
            for j, spent in freedom.items()
            if spent > max(_ABSORBING * len(rows.resid), INTERVALS)
        ]
    name = design.names[found.covariate]
    groupings = sorted((effect.members for effect in design.random), key=lambda m: -len(m.seen))
    series = groupings[0] if groupings else design.by
    if found.tied or design.periods[found.covariate] or (series and series.variables[1:]):
        remedy = "ar(t), with t the time of each row, or ar(t, by=id) for several series"
    else:
        remedy = f"ar({name}, by={series.name})" if series else f"ar({name})"
    return [
        f"The residuals are autocorrelated along {name} (lag 1: {found.found:.2f}, where "
        f"{found.expected:.2f} is expected). If the errors are correlated, the curve is too wiggly "
        f"and the bands are too narrow: add {_remedy(fit, remedy)}. If they are not, the curve "
        f"misses fine detail{'' if fit.job.several else ': give a narrow h'}."
    ]


def notes_on_rows(fit: Fit, intake: Intake, rows: RowFit | None, df: Array) -> list[str]:
    notes, sums = list[str](), [job for job in fit.job.each if job.role.kind == "formula"]
    for k, own in enumerate(np.array_split(df, len(sums))):
        if rows is not None and not notes:
            notes += _dependence(fit, intake.design, rows, own, k)
    if dropped := describe_dropped(intake.missing, intake.weightless):
        notes.append(f"Rows dropped: {dropped}.")
    matrices = [m for m in (intake.design.start, intake.design.terms) if isinstance(m, Matrix)]
    if rows is None and any(v.state and not v.kind.levels for m in matrices for v in m.variables):
        notes.append(
            "For a Dask table, bases such as poly() and scale() are learnt from a sample of the "
            "rows, and their coefficients are on its scale."
        )
    if rows is not None and (count := int(rows.table.rows.count @ (rows.robust_weights < 0.25))):
        notes.append(
            f"{count:,} {'row was' if count == 1 else 'rows were'} discounted to under a quarter "
            "of full weight: see robust_weights, and plot_diagnostics()."
        )
    return notes


def notes_on_dependence(fit: Fit) -> list[str]:
    """How shared times were read, and what is approximate outside the Gaussian family."""
    job, family, notes = fit.job, fit.family, []
    if job.times is not None and job.times.repeats:
        notes.append(
            f"{job.times.copies[job.times.copies > 1].sum():,.0f} rows share their time with "
            "another, and are taken as noisy readings of one series. If they belong to several, "
            "name those, as in ar(t, by=id)."
        )
    if family.linear and family.pools:
        return notes
    if job.serial:
        notes.append(
            f"In the {family.name} family, ar(...) is a working correlation of the residuals, not "
            "part of a likelihood."
        )
    if job.groupings and job.serial and not family.linear:
        notes.append(
            "Beside it, random effects are fitted by penalised quasi-likelihood, which understates "
            "their spread if each level has little data."
        )
    if job.groupings and not family.linear:
        notes.append(
            "The population's curve is that of a level whose effects are zero. Under the "
            f"{family.link.name} link this is not the mean over the levels."
        )
    return notes


def notes_on_options(fit: Fit, spec: ModelSpec) -> list[str]:
    notes = []
    for plan, local in zip(fit.job.plans, spec.smooths):
        given = [f"{o}=" for o in ("order", "kernel") if getattr(local, o) not in (None, "auto")]
        if given and plan.automatic:
            notes.append(
                f"{plan.label} has no window, so {' and '.join(given)} only "
                f"describe{'s' * (len(given) == 1)} h and decompose().local, and the fit is the "
                "same without. For a local polynomial, give h= or span= too."
            )
    if fit.job.prior is not None:
        notes.append(
            "Under this prior the bands are the posterior's own, with no allowance for smoothing "
            "bias."
        )
    return notes
