"""What the summary says."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..arrays import evenly
from ..fitting.fit import Fit
from ..fitting.multi import total_df
from ..fitting.plan import Job
from ..formula.spec import ModelSpec
from ..frames.intake import Intake
from .adequacy import StartTest
from .effects import spreads
from .fitted import Fitted
from .goodness import deviance_explained
from .notes import (
    findings_in_words,
    notes_on_dependence,
    notes_on_options,
    notes_on_rows,
)
from .rendering import Cells, Content, Facts, FitSummary, Notes, SummaryTable
from .repairs import found_in, repairs_in_words


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def _prior(job: Job) -> str:
    prior = job.prior
    if prior is None or job.flat:
        return "" if prior is None else "flat"
    parts = [
        prior.strength if isinstance(prior.strength, str) else f"w0 = {prior.strength}",
        f"{prior.structure if isinstance(prior.structure, str) else 'given'} structure",
        prior.cells and f"{prior.cells} cells",
        not prior.start_uncertainty and "start plugged in",
        prior.sigma and "known sigma",
        prior.sigma_prior and "Gamma prior on sigma",
        prior.start_prior and "prior on the start",
    ]
    return ", ".join(str(part) for part in parts if part)


def _start(job: Job) -> str:
    """Only what the formula does not show."""
    if not job.single or job.automatic or (job.flat and not job.start.named):
        return ""
    plan = job.plans[0]
    return f"{plan.start.label}, {plan.correction} correction"


def _other_formulas(intake: Intake, fit: Fit) -> Cells:
    """The other predictors, and any levels."""
    rows, levels = [], list(map(str, fit.family.levels))
    for k, one in enumerate(fit.each):
        job, terms = one.job, " + ".join(plan.label for plan in one.job.plans)
        if job.role.kind in ("variance", "zero", "power") and (terms or not job.follows):
            text = intake.for_predictor(k, one.pool.axes).design.scope.formula
            terms = f"follows {terms}" if job.follows else "~" + text.rpartition("~")[2]
            rows.append([f"{job.role.name.title()}:", " ".join(terms.split())])
    if fit.family.name == "multinomial":
        return [["Levels:", f"{', '.join(levels[1:])}, each against {levels[0]}"]]
    return [*rows, ["Levels:", " < ".join(levels)]]


def _model(spec: ModelSpec, intake: Intake, fit: Fit) -> Cells:
    job, design, table = fit.job, intake.design, intake.table
    rows = [["Formula:", " ".join(spec.text.split())], ["Start:", _start(job)]]
    rows[1:1] = _other_formulas(intake, fit)
    rows.append(["Prior:", _prior(job)])
    if fit.family.trials:
        name, level = design.response[0].name, None if table is None else table.success
        level = 1 if level is None else level
        rows.append(["Success:", name if len(design.response) == 2 else f"{name} = {level}"])
    if table is not None and table.rows.time is not None:
        about = "the average row: the log hazard ratio has mean 0 over the data"
        rows.append(["Reference:", about])
    for variable in design.by.variables if design.by else ():
        levels = variable.kind.levels
        shown = ", ".join(map(str, levels[:12])) + ", ..." * (len(levels) > 12)
        rows.append(["Groups:", f"{len(levels)} by {variable.name}: {shown}"])
    if design.strata is not None:
        rows.append(["Strata:", f"{len(design.strata.seen):,} by {design.strata.name}"])
    for name, given in intake.reader.extras.items():
        label = name.replace("freq_weights", "frequency").title()
        rows.append([f"{label}:", given if isinstance(given, str) else "as given"])
    cycles = [
        f"{covariate.name} with period {covariate.kind.show_width(period, 6)}"
        for covariate, period in zip(design.covariates, design.periods)
        if period
    ]
    return [row for row in [*rows, ["Cyclic:", ", ".join(cycles)]] if row[1]]


def _headline(results: Fitted, intake: Intake, fit: Fit) -> Cells:
    rows = [
        ["Family:", f"{fit.family.title} ({fit.family.link.name})"],
        ["Rows used:", f"{results.nobs:,}"],
    ]
    if dropped := intake.missing + intake.weightless:
        rows.append(["Rows dropped:", f"{dropped:,}"])
    if intake.table is not None and intake.table.rows.time is not None:
        rows.append(["Events:", f"{intake.table.rows.y @ intake.table.rows.count:,.0f}"])
    if (explained := deviance_explained(fit, results._rows)) is not None:
        rows.append(["Deviance explained:", f"{round(explained, 3) + 0:.1%}"])
    return [*rows, ["Effective df:", f"{total_df(fit) if fit.each else results.df_model + 1:.2f}"]]


def _ranges(fit: Fit) -> Cells:
    """Over the rows, of what the other predictors stand for."""
    if fit.predictors is None:
        return []
    points, lms, rows = fit.pool.some.points, fit.family.name == "lms", []
    eta = fit.predictors.eta(points.take(evenly(len(points), 2000)))
    for one, own in zip(fit.each, eta):
        name, values = {
            "variance": ("Spread S", np.exp(own / 2)) if lms else ("Dispersion", np.exp(own)),
            "power": ("Power L", own),
            "zero": ("Zeros" if getattr(fit.family, "hurdle", 0) else "Extra zeros", expit(own)),
        }.get(one.job.role.kind, ("", own))
        ends = dict.fromkeys(f"{end:.3g}" for end in (values.min(), values.max()))
        rows += [[f"{name}:", " to ".join(ends)]] * bool(name)
    return rows


def _spread(results: Fitted, fit: Fit) -> Cells:
    """Of the errors, where the fit estimated it."""
    family, sigma = fit.family, np.sqrt(results.scale)
    if not family.linear:
        shown = [["Dispersion:", _number(results.scale)]] * (fit.job.family.dispersion is None)
        return _ranges(fit) or shown
    name = "Sigma" if family.pools else "Scale"
    if fit.variance is not None:
        points = fit.pool.some.points
        local = sigma * np.sqrt(fit.variance(points.take(evenly(len(points), 400))))
        if local.max() >= 1.05 * local.min() or fit.job.variance in ("local", "formula"):
            return [[f"{name} (local):", f"{local.min():.3g} to {local.max():.3g}"]]
    return [[f"{name}:", _number(sigma)]]


def _window(fit: Fit, intake: Intake, k: int) -> Cells:
    plan, estimate, design = fit.job.plans[k], fit.windows[k], intake.design
    label = "Window h:"
    if plan.span or plan.rule == "adaptive":
        label = f"Span {plan.span:g}, median h:" if plan.span else "Adaptive, median h:"
    elif not plan.h and not (plan.prior and (plan.prior.cells or estimate.reach) and not plan.rule):
        label = f"Window h, by {plan.rule or 'aicc'}:"
    rows = [
        [label, design.show_widths(estimate.width, k).replace("'", "")],
        ["Order:", str(estimate.window.order)],
        ["Kernel:", plan.kernel],
    ]
    if not plan.flat:
        kept = sum(c.weight * c.start_weight for c in estimate.candidates)
        rows.append(["Weight kept by start:", f"{kept:.0%}"])
    if estimate.reach is not None:
        lengths = np.array([axis.length for axis in plan.domain.axes])
        rows.append(["Prior's range:", design.show_widths(estimate.reach * lengths, k)])
    return rows


def _details(results: Fitted, intake: Intake, fit: Fit) -> Facts:
    windows = {fit.job.plans[k].label: _window(fit, intake, k) for k in fit.windows}
    long, short = [], []
    for label, facts in windows.items():
        if len(fit.job.plans) == 1:
            short += facts
        else:
            long.append(["Local fit:", f"{label}. " + "; ".join(map(" ".join, facts))])
    short += _spread(results, fit)
    for name, value in results.family_params.items():
        short.append(["Tail df:" if name == "df" else f"{name.capitalize()}:", _number(value)])
    if fit.serial is not None:
        correlation = fit.serial.correlation
        short.append(["Autocorrelation phi:", f"{correlation.phi:.3f}"])
        if fit.serial.times.order == 2:
            short.append(["AR coefficients:", "{:.3f}, {:.3f}".format(*correlation.coefficients)])
        if fit.joint is not None and fit.joint.posterior.noisy > 0.5:
            short.append(["Independent noise:", f"{100 * correlation.noise:.2g}% of variance"])
    if fit.job.clusters:
        short.append(["Robust errors:", f"{fit.job.clusters:,} clusters"])
    if fit.bins:
        short.append(["Computation:", f"binned ({fit.bins:,} bins)"])
    if intake.table is not None:  # for a Dask table, each would take another pass
        kind = "partial " * (intake.table.rows.time is not None)
        short.append(["Deviance:", _number(results.deviance)])
        if fit.family.no_likelihood:
            short.append(["AIC:", "none (no likelihood)"])
        else:
            short += [
                [f"Log {kind}likelihood:", f"{results.llf:,.1f}"],
                ["AIC:", f"{results.aic:,.1f}"],
                ["BIC:", f"{results.bic:,.1f}"],
            ]
    return Facts(long, short)


def _statistic(value: float) -> str:
    return f"{value:.2f}" if abs(value) < 1e4 else f"{value:.3g}"


def _pvalue(value: float) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def _terms(results: Fitted, fit: Fit) -> SummaryTable:
    beyond = " beyond the start" * (fit.job.start.kind != "auto")
    rows = []
    for k, (label, df, statistic, pvalue, tested) in enumerate(results._terms.itertuples()):
        test = [_statistic(statistic), f"{tested:.0f}", _pvalue(pvalue)]
        name = f"{label}{beyond * (k < len(fit.job.plans))}"
        rows.append([name, f"{max(df, 0):.2f}", *(test if np.isfinite(pvalue) else [""] * 3)])
    return SummaryTable(["Term", "df", "chi2", "on df", "p-value"], rows)


def _coefficients(results: Fitted, fit: Fit, alpha: float) -> SummaryTable:
    letter = "z" if np.isinf(results._shown.degrees).all() else "t"
    header = ["", "coef", "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}"]
    columns = results.params, results.bse, results.tvalues, results.pvalues
    rows = [
        [str(name), f"{coef:.4g}", f"{error:.3g}", _statistic(ratio), f"{pvalue:.3f}"]
        + [f"{limit:.4g}" for limit in limits]
        for name, coef, error, ratio, pvalue, limits in zip(
            results.params.index, *columns, results.conf_int(alpha).to_numpy()
        )
    ]
    return SummaryTable([*header, f"{1 - alpha / 2:g}]"], rows)


def _effects(intake: Intake, fit: Fit) -> SummaryTable:
    """As lme4 has it: each effect's correlations are with those above it."""
    rows = []
    for group, levels, names, cov in spreads(fit, intake.design):
        sd = np.sqrt(cov.diagonal())
        for a, name in enumerate(names):
            links = " ".join(f"{cov[a, b] / (sd[a] * sd[b] or 1):.2f}" for b in range(a))
            rows.append([f"{name} | {group}", f"{levels:,}", _number(sd[a]), links])
    width = 3 + any(row[3] for row in rows)
    header = ["Random effect", "levels", "std dev", "correlation"]
    return SummaryTable(header[:width], [row[:width] for row in rows])


def _notes(results: Fitted, spec: ModelSpec, test: StartTest | None) -> Notes:
    """Where the start fails; what to worry about; then how to read the fit."""
    intake, fit = results._intake, results._fit
    design, notes = intake.design, []
    if test is not None:
        notes.append(test._words if fit.job.start.kind != "auto" else test._verdict)
        notes.append(repairs_in_words(found_in(fit, intake.origin), fit, design, test.pvalue) or "")
    for own in results._views.predictors[test is not None :] if fit.each else ():
        found = found_in(own.fit, own.intake.origin)
        notes.append(repairs_in_words(found, own.fit, own.design, 0.0) or "")
    notes += [note.text for note in findings_in_words(fit, design)]
    notes += notes_on_rows(fit, intake, results._rows, results.terms["df"].to_numpy())
    notes += notes_on_dependence(fit) + notes_on_options(fit, spec)
    return Notes([note for note in notes if note])


class Wording(NamedTuple):
    """All of a summary that does not depend on its alpha."""

    head: Facts
    terms: SummaryTable
    notes: Notes
    effects: SummaryTable
    details: Facts

    @classmethod
    def of(cls, results: Fitted, spec: ModelSpec, test: StartTest | None) -> Wording:
        """`test` is None where the fit has no start that could be corrected."""
        intake, fit = results._intake, results._fit
        long, short = _model(spec, intake, fit), _headline(results, intake, fit)
        if len(short[0][1]) > 28:  # a family with a long title
            long.insert(1, short.pop(0))
        head, notes = Facts(long, short), _notes(results, spec, test)
        effects, details = _effects(intake, fit), _details(results, intake, fit)
        return cls(head, _terms(results, fit), notes, effects, details)


def summarise(results: Fitted, wording: Wording, alpha: float) -> FitSummary:
    coefficients = _coefficients(results, results._fit, alpha)
    return FitSummary(Content(coefficients=coefficients, **wording._asdict()))
