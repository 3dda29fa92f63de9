"""What the summary says."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import stdtr

from ..fitting.outcome import Fit
from ..fitting.plan import Plan
from ..frames.intake import Intake, describe_dropped
from ..arrays import evenly
from .notes import autocorrelation_note, averaging_note, findings_in_words
from .rendering import Cells, Content, FitSummary
from .residuals import RowFit

if TYPE_CHECKING:
    from .results import Results


def number(value: float) -> str:
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def _prior(plan: Plan) -> str:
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
    plan, design, table = fit.plan, intake.design, intake.table
    start = (
        plan.start.label
        if plan.start.kind == "auto" and plan.averaged
        else f"{plan.start.label}, {plan.correction} correction"
    )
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


def _spread(results: Results, fit: Fit) -> Cells:
    family, variance = fit.plan.family, fit.estimate.variance
    if fit.tails is not None:
        return [["Scale:", number(np.sqrt(fit.tails[1]))], ["Tail df:", f"{fit.tails[0]:.3g}"]]
    if not family.linear:
        return [
            ["Dispersion:", number(results.scale) + " (fixed)" * (family.dispersion is not None)]
        ]
    if variance is None:
        return [["Sigma:", number(np.sqrt(results.scale))]]
    sigma = np.sqrt(results.scale * variance(fit.working.points.take(evenly(len(fit.pilot), 400))))
    if sigma.max() < 1.05 * sigma.min() and fit.plan.variance != "local":
        return [["Sigma:", number(np.sqrt(results.scale))]]
    return [["Sigma (local):", f"{sigma.min():.3g} to {sigma.max():.3g}"]]


def _short(results: Results, intake: Intake, fit: Fit) -> Cells:
    plan, estimate, design = fit.plan, fit.estimate, intake.design
    width = design.show_widths(np.atleast_1d(results.h)).replace("'", "")
    label = "Window h:"
    if plan.averaged:
        label = "Leading window h:"
    elif plan.span or plan.rule == "adaptive":
        label = f"Span {plan.span:g}, median h:" if plan.span else "Adaptive, median h:"
    elif not plan.h and not (plan.prior and (plan.prior.cells or estimate.reach) and not plan.rule):
        label = f"Window h, by {plan.rule or 'aicc'}:"
    kept = sum(c.weight * c.start_weight for c in estimate.candidates)
    bins = 0 if estimate.grid is None else int(np.prod(estimate.grid.shape))
    rows = [
        ["Family:", f"{plan.family.name} ({plan.family.link.name})"],
        ["Rows used:", f"{results.nobs:,}"],
        ["Rows dropped:", f"{intake.missing + intake.weightless:,}"],
        ["Computation:", f"binned ({bins:,} bins)" if bins else "exact"],
        [label, width],
        ["Order:", str(results.order)],
        ["Kernel:", plan.kernel],
        ["Effective df:", f"{results.df_model + 1:.2f}"],
        *_spread(results, fit),
        ["Weight kept by start:", f"{kept:.0%}"],
    ]
    if estimate.reach is not None:
        rows.append(
            [
                "Prior's range:",
                design.show_widths(estimate.reach * np.array([a.length for a in fit.pool.axes])),
            ]
        )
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


def _coefficients(results: Results, degrees: float, alpha: float) -> Cells:
    if results.params.empty:
        return []
    letter = "z" if np.isinf(degrees) else "t"
    rows = [
        ["", "coef", "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    ]
    for name, coef, error, low, high in zip(
        results.params.index, results.params, results.bse, *results.conf_int(alpha).to_numpy().T
    ):
        ratio = (
            coef / error if error > 1e-9 * abs(coef) else np.copysign(np.inf, coef) if coef else 0.0
        )
        test = [
            f"{ratio:.2f}" if abs(ratio) < 1e4 else f"{ratio:.2g}",
            f"{2 * stdtr(min(degrees, 1e12), -abs(ratio)):.3f}",
        ]
        rows.append([str(name), f"{coef:.4g}", f"{error:.3g}", *test, f"{low:.4g}", f"{high:.4g}"])
    return rows


def _notes(results: Results, intake: Intake, fit: Fit, rows: RowFit | None) -> list[str]:
    plan, design = fit.plan, intake.design
    notes = [averaging_note(fit, design)] if plan.averaged else []
    if plan.start.named or not plan.flat:
        notes.append(" ".join(str(results.test_start()).split("\n")))
    found = findings_in_words(fit, design)
    notes += [note.text for note in found]
    if dropped := describe_dropped(intake.missing, intake.weightless):
        notes.append(f"Rows dropped: {dropped}.")
    if rows is None:
        if design.start is not None and plan.start.kind == "linear":
            notes.append(
                "For a Dask table, bases such as poly() are scaled on the covariates' quantiles, "
                "and so are their coefficients."
            )
        return notes
    if fit.tails is not None:
        count = int(rows.table.rows.count @ (rows.robust_weights < 0.25))
        notes.append(
            f"{count:,} rows were discounted to under a quarter of full weight: see "
            "robust_weights, and plot_diagnostics()."
        )
    misfit = any(finding.kind == "oversmoothed" for finding in fit.estimate.findings)
    exact = fit.working.rss(fit.pilot) < 1e3 * fit.working.floor
    if len(design.names) == 1 and not (misfit or exact):
        points = rows.table.query.points
        note = autocorrelation_note(
            points.x[:, 0], points.group, rows.resid_deviance, results.df_model + 1
        )
        notes += [note] if note else []
    if plan.prior is not None:
        notes.append(
            "Under this prior the bands are the posterior's own, with no allowance for smoothing "
            "bias."
        )
    return notes


def summarise(
    results: Results, intake: Intake, fit: Fit, rows: RowFit | None, degrees: float, alpha: float
) -> Any:
    return FitSummary(
        Content(
            "Local Bayesian Regression",
            _long(" ".join(results.spec.text.split()), intake, fit),
            _short(results, intake, fit),
            _coefficients(results, degrees, alpha),
            _notes(results, intake, fit, rows),
        )
    )
