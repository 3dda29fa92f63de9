"""What the summary says."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import evenly
from ..families.student import Student
from ..fitting.fit import Fit
from ..fitting.plan import Job
from ..formula.spec import ModelSpec
from ..frames.intake import Intake, describe_dropped
from .adequacy import StartTest
from .effects import spreads
from .fitted import Fitted
from .notes import autocorrelation_note, findings_in_words
from .rendering import Cells, Content, FitSummary
from .repairs import Found, repairs_in_words


def number(value: float) -> str:
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def _prior(plan: Job) -> str:
    prior = plan.prior
    if prior is None or plan.flat:
        return "automatic" if prior is None else "flat"
    strength = prior.strength if isinstance(prior.strength, str) else f"w0 = {prior.strength}"
    parts = [
        strength,
        f"{prior.structure if isinstance(prior.structure, str) else 'given'} structure",
    ]
    parts += [f"{prior.cells} cells"] * bool(prior.cells) + ["start plugged in"] * (
        not prior.start_uncertainty
    )
    parts += ["known sigma"] * bool(prior.sigma) + ["Gamma prior on sigma"] * bool(
        prior.sigma_prior
    )
    return ", ".join(parts + ["prior on the start"] * bool(prior.start_prior))


def _long(formula: str, intake: Intake, fit: Fit) -> Cells:
    plan, design, table = fit.job, intake.design, intake.table
    first, start = plan.plans[0], plan.start.label
    if plan.single and not first.automatic:
        start = f"{first.start.label}, {first.correction} correction"
    rows = [
        ["Formula:", formula],
        ["Start:", "none" if plan.flat and not plan.start.named else start],
        ["Prior:", _prior(plan)],
    ]
    if plan.family.name == "binomial":
        first = design.response[0].name
        level = 1 if table is None or table.success is None else table.success
        rows.append(["Success:", first if len(design.response) == 2 else f"{first} = {level}"])
    if plan.family.name == "cox":
        rows.append(
            ["Reference:", "the average row: the log hazard ratio's curve has mean 0 over the data"]
        )
    if design.by is not None:
        shown = ", ".join(map(str, design.levels[:12])) + ", ..." * (len(design.levels) > 12)
        rows.append(["Groups:", f"{len(design.levels)} by {design.by.name}: {shown}"])
    rows += [
        [
            f"{name.replace('freq_weights', 'frequency').title()}:",
            v if isinstance(v, str) else "as given",
        ]
        for name, v in intake.reader.extras.items()
    ]
    cycles = [
        f"{c.name} with period {c.kind.show_width(p, 6)}"
        for c, p in zip(design.covariates, design.periods)
        if p
    ]
    return rows + [["Cyclic:", ", ".join(cycles)]] * bool(cycles)


def _spread(results: Fitted, fit: Fit) -> Cells:
    family, variance = fit.family, fit.variance
    if isinstance(family, Student):
        return [["Scale:", number(np.sqrt(family.scale))], ["Tail df:", f"{family.degrees:.3g}"]]
    if not family.linear:
        return [
            ["Dispersion:", number(results.scale) + " (fixed)" * (family.dispersion is not None)]
        ]
    if variance is None:
        return [["Sigma:", number(np.sqrt(results.scale))]]
    points = (fit.pool.rows or fit.pool.pooled().sample).points
    sigma = np.sqrt(results.scale * variance(points.take(evenly(len(points), 400))))
    if sigma.max() < 1.05 * sigma.min() and fit.job.variance != "local":
        return [["Sigma:", number(np.sqrt(results.scale))]]
    return [["Sigma (local):", f"{sigma.min():.3g} to {sigma.max():.3g}"]]


def _window(fit: Fit, intake: Intake, k: int) -> Cells:
    plan, estimate, design = fit.job.plans[k], fit.windows[k], intake.design
    label = "Window h:"
    if plan.span or plan.rule == "adaptive":
        label = f"Span {plan.span:g}, median h:" if plan.span else "Adaptive, median h:"
    elif not plan.h and not (plan.prior and (plan.prior.cells or estimate.reach) and not plan.rule):
        label = f"Window h, by {plan.rule or 'aicc'}:"
    kept = sum(c.weight * c.start_weight for c in estimate.candidates)
    rows = [
        [label, design.show_widths(estimate.width, k).replace("'", "")],
        ["Order:", str(estimate.window.order)],
        ["Kernel:", plan.kernel],
        ["Weight kept by start:", f"{kept:.0%}"],
    ]
    if estimate.reach is not None:
        lengths = np.array([axis.length for axis in plan.domain.axes])
        rows.append(["Prior's range:", design.show_widths(estimate.reach * lengths, k)])
    return rows


def _dependence(results: Fitted, intake: Intake, fit: Fit) -> Cells:
    rows = [["Autocorrelation:", f"{results.autocorrelation:.3f}"]] * fit.job.serial
    for group, _, names, cov in spreads(fit, intake.design):
        sd = np.sqrt(cov.diagonal())
        rows += [[f"SD of {name} | {group}:", number(value)] for name, value in zip(names, sd)]
        for a, b in zip(*np.triu_indices(len(sd), 1)):
            rows.append(
                [f"Corr. of {names[a]}, {names[b]}:", f"{cov[a, b] / (sd[a] * sd[b] or 1):.2f}"]
            )
    return rows


def _short(results: Fitted, intake: Intake, fit: Fit) -> Cells:
    plan = fit.job
    rows = [
        ["Family:", f"{plan.family.name} ({plan.family.link.name})"],
        ["Rows used:", f"{results.nobs:,}"],
        ["Rows dropped:", f"{intake.missing + intake.weightless:,}"],
        ["Computation:", f"binned ({fit.bins:,} bins)" if fit.bins else "exact"],
        *(row for k in fit.windows for row in _window(fit, intake, k)),
        ["Effective df:", f"{results.df_model + 1:.2f}"],
        *_spread(results, fit),
        *_dependence(results, intake, fit),
    ]
    if intake.table is None:  # each would take another pass over a Dask table
        return rows
    if intake.table.rows.time is not None:
        rows.insert(2, ["Events:", f"{intake.table.rows.y @ intake.table.rows.count:,.0f}"])
    name = {"cox": "Log partial likelihood:", "quasipoisson": "Log quasi-likelihood:"}.get(
        plan.family.name, "Log likelihood:"
    )
    return [
        *rows,
        ["Deviance:", number(results.deviance)],
        [name, f"{results.llf:,.1f}"],
        ["AIC:", f"{results.aic:,.1f}"],
        ["BIC:", f"{results.bic:,.1f}"],
    ]


def _coefficients(results: Fitted, fit: Fit, alpha: float) -> Cells:
    if results.params.empty:
        return []
    letter = "z" if np.isinf(fit.coefficients.degrees).all() else "t"
    rows = [
        ["", "coef", "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    ]
    columns = results.params, results.bse, results.tvalues, results.pvalues
    for name, coef, error, ratio, pvalue, low, high in zip(
        results.params.index, *columns, *results.conf_int(alpha).to_numpy().T
    ):
        test = [f"{ratio:.2f}" if abs(ratio) < 1e4 else f"{ratio:.2g}", f"{pvalue:.3f}"]
        rows.append([str(name), f"{coef:.4g}", f"{error:.3g}", *test, f"{low:.4g}", f"{high:.4g}"])
    return rows


def _notes(results: Fitted, test: Callable[[], StartTest], repairs: list[Found]) -> list[str]:
    intake, fit, rows = results._intake, results._fit, results._rows
    job, design, notes = fit.job, intake.design, []
    if job.start.named or not job.flat:
        notes.append(" ".join(str(test()).split("\n")))
        notes += filter(None, [repairs_in_words(repairs, fit, design, test().pvalue)])
    notes += [note.text for note in findings_in_words(fit, design)]
    if dropped := describe_dropped(intake.missing, intake.weightless):
        notes.append(f"Rows dropped: {dropped}.")
    if rows is None:
        if design.start is not None and job.start.kind == "linear":
            notes.append(
                "For a Dask table, bases such as poly() are scaled on the covariates' quantiles, "
                "and so are their coefficients."
            )
        return notes
    if isinstance(fit.family, Student):
        count = int(rows.table.rows.count @ (rows.robust_weights < 0.25))
        notes.append(
            f"{count:,} rows were discounted to under a quarter of full weight: see "
            "robust_weights, and plot_diagnostics()."
        )
    misfit = any(finding.kind == "oversmoothed" for finding in fit.findings)
    exact = results.deviance < 1e-9 * np.var(rows.table.response) * results.nobs + 1e-25
    if len(design.names) == 1 and not (misfit or exact or job.dependent):
        points = rows.table.query.points
        note = autocorrelation_note(
            points.x[:, 0], points.group, rows.resid_deviance, results.df_model + 1
        )
        notes += [note] if note else []
    if job.prior is not None:
        notes.append(
            "Under this prior the bands are the posterior's own, with no allowance for smoothing "
            "bias."
        )
    return notes


def summarise(
    results: Fitted,
    spec: ModelSpec,
    test: Callable[[], StartTest],
    repairs: list[Found],
    alpha: float,
) -> Any:
    intake, fit = results._intake, results._fit
    return FitSummary(
        Content(
            "Local Bayesian Regression",
            _long(" ".join(spec.text.split()), intake, fit),
            _short(results, intake, fit),
            _coefficients(results, fit, alpha),
            _notes(results, test, repairs),
        )
    )
