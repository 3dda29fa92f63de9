"""Error variance that changes with x: the evidence for it, its own fit, and the rows' weights."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ..arrays import Array, constant, ramp
from ..families.gaussian import MeanSquares
from ..records import Points, Rows
from ..terms.base import Term
from ..terms.curve import SmoothCurve
from ..terms.flat import INTERCEPT, Flat
from ..terms.groups import GroupCurves, GroupLevels
from ..terms.smooth import Smooth
from ..terms.surface import Surface
from .layout import Laid, Layout
from .settling import settle
from .state import State

_EVIDENCE = (2.0, 3.3)  # -log10 p, over which a changing variance fades in
_MATERIAL = (0.02, 0.05)  # the same for the standard deviation of its log, with very many rows
_SKEWNESS = (1.0, 2.5)  # of the errors, over which weighting by the variance fades out
# Weights go as the variance to minus this power. Just short of 1 it loses almost no precision,
# and keeps the quiet stretches from deciding how smooth the noisy ones must be.
_POWER = 0.75
_LEAST = 1e-4  # variance, as a share of the overall one


@dataclass(frozen=True)
class VarianceCurve:
    """sigma^2(x) as a multiple of its overall level."""

    terms: list[Term]
    coefs: list[Array]
    level: float
    limits: tuple[float, float]  # on the log scale: nothing more extreme is extrapolated
    degrees: float  # of freedom behind the variance at a typical point

    def __call__(self, points: Points) -> Array:
        values = sum(term.value(points, coef) for term, coef in zip(self.terms, self.coefs))
        return np.exp(np.clip(self.level + values, *self.limits))


class Weighting(NamedTuple):
    curve: VarianceCurve
    variance: Array  # the curve at the rows
    precision: Array  # what their weights are multiplied by

    def ratio(self, count: Array) -> Array | None:
        ratio = self.variance * self.precision
        return None if np.ptp(ratio) < 1e-9 else ratio / np.average(ratio, weights=count)


def _leverage(state: State) -> Array:
    rows, count = state.rows, state.problem.likelihood.rows.count
    df = state.df + (state.effects_df if state.integrated else 0)
    effects = state.problem.effects
    if effects and state.integrated and len(effects.groupings) == 1 and not state.problem.serial:
        # A random slope takes more of the noise at the ends of its range than in the middle.
        loadings = effects.columns @ state.integrated.root.T
        own = rows.weight * loadings.multiply(loadings).sum(axis=1)
        return own * state.effects_df / max(own.sum(), 1e-300) + state.df * count / state.normal.n
    if state.normal.n > 100 * df or state.integrated or state.problem.serial:
        return df * count / state.normal.n  # its variation is too slight, or too costly, to matter
    root, layout = state.solved.root, state.layout
    cells = [laid.times(root[own]) for laid, own in zip(layout.laid, layout.slices)]
    for repair, loading in zip(state.repairs, root[layout.size :]):
        cells[repair.track.term] += np.outer(state.equations.values(repair), loading)
    loadings = sum(m.spread(values) for m, values in zip(layout.maps, cells))
    return rows.weight * np.einsum("ij,ij->i", loadings, loadings)


def mean_squares(state: State) -> Rows:
    """Each row's residual mean square over the overall one, weighted by half its freedom."""
    rows, problem = state.problem.likelihood.rows, state.problem
    errors = np.sqrt(state.rows.weight) * (state.rows.z - state.fitted)
    errors = errors if problem.serial is None else problem.serial.innovations(errors)
    rss, leverage, count = errors**2 / problem.precision, _leverage(state), rows.count
    if rows.scatter is None:
        dof = np.maximum(count - leverage, 0.1 * count)
    else:
        # Where many rows share a site, their own scatter is enough, and cannot be misfit.
        trust = np.minimum(5 / count, 1) ** 2
        rss = trust * rss + rows.scatter
        dof, count = np.maximum(count - 1 + trust * (1 - leverage), 0.1 * count), np.ones(len(rss))
    ratio = rss / dof / (max(rss.sum(), state.normal.floor) / dof.sum())
    return Rows(rows.points, ratio + _LEAST, dof / 2 / count, count, constant(0.0, len(dof)))


def _explained(laid: Laid, weight: Array, score: Array, waves: int) -> tuple[float, int]:
    """By groups and slow waves along one term's covariates: a sum of squares, and its freedom."""
    assert isinstance(laid.term, Smooth) and laid.sites is not None
    sites = laid.sites
    columns = [sites.group[:, None] == np.unique(sites.group)]
    for axis, x in zip(laid.term.domain.axes, sites.x.T):
        angle = np.pi * np.outer(np.interp(x, axis.values, axis.shares), np.arange(1, waves + 1))
        columns += [np.cos(2 * angle), np.sin(2 * angle)] if axis.period else [np.cos(angle)]
    design = np.hstack(columns) * 1.0
    moment = score @ design
    coef, _, rank, _ = np.linalg.lstsq((design.T * weight) @ design, moment, rcond=1e-12)
    return float(coef @ moment), max(int(rank) - 1, 1)


def evidence(squares: Rows, layout: Layout, copies: int) -> float:
    """From 0 to 1 as a test of constant variance goes from doubt to certainty.

    It regresses cube roots of the mean squares, which are nearly normal, on slow waves.
    """
    weight = 9 * squares.mass
    # Leverage scales a squared residual down, but leaves it a whole degree of freedom.
    roots = np.cbrt(squares.y) + 2 / (9 * np.ceil(2 * squares.weight - 1e-9))
    roots -= weight @ roots / weight.sum()
    score, total, n, pvalues = weight * roots, weight @ roots**2, squares.count.sum() / copies, []
    spread = 0.0
    for laid in (laid for laid in layout.laid if laid.sites is not None):
        sums = laid.rows.total(weight), laid.rows.total(score)
        for explained, rank in (_explained(laid, *sums, waves) for waves in (1, 4)):
            noise = (total - explained + 15) / (n - rank + 9)  # drawn towards that of normal errors
            pvalues.append(chdtrc(rank, max(explained, 0) / noise))
            spread = max(spread, 3 * np.sqrt(max(explained, 0) / weight.sum()))
    return ramp(spread, *_MATERIAL) * ramp(
        -np.log10(max(len(pvalues) * min(pvalues), 1e-300)), *_EVIDENCE
    )


def _terms(layout: Layout, squares: Rows) -> list[Term]:
    """A coarser term for each one of the mean's."""
    terms: dict[object, Term] = {None: INTERCEPT}
    for term in layout.terms:
        if isinstance(term, Smooth):
            domain, n = replace(term.domain, factor=None), min(squares.count.sum(), 600)
            options = {"label": term.label, "pooled": term.pooled}
            kind = SmoothCurve if len(domain.axes) == 1 else Surface
            terms[domain.covariates] = kind.of(domain.pooled(), n, **options)
            if domain.groups > 1:
                levels = Flat.of("", GroupLevels(domain), squares.points, squares.count, True)
                terms[domain.stride] = levels
                terms[domain.covariates, domain.stride] = GroupCurves.of(domain, False, **options)
    return sorted(terms.values(), key=lambda term: isinstance(term, Smooth))


def _skewness(state: State, variance: Array) -> float:
    """Of single rows' standardised errors."""
    rows = state.problem.likelihood.rows
    errors = (state.rows.z - state.fitted) * np.sqrt(rows.weight / variance)
    inner = 0 if rows.scatter is None else rows.scatter / variance
    squares = rows.count * errors * errors + inner
    third = errors @ (squares + 2 * inner)
    return float(third / squares.sum() ** 1.5 * rows.count.sum() ** 0.5)


def fit_variance(state: State, squares: Rows, strength: float, copies: int) -> Weighting:
    """Smooth the mean squares on the log scale, and damp the result by `strength`."""
    layout = Layout.of(_terms(state.layout, squares), squares.points, squares.count)
    fit = State.of(MeanSquares(copies).likelihood(squares), layout, squares.offset)
    fit = settle(settle(fit, "quick", 0.1, 12), "full", 0.3, 2).averaged()
    fitted = np.maximum(strength * fit.fitted, np.log(_LEAST))
    fitted -= (shift := np.log(squares.mass @ np.exp(fitted) / squares.mass.sum()))
    curve = VarianceCurve(
        terms=layout.terms,
        coefs=[strength * fit.solved.coef[own] for own in layout.slices],
        level=-shift,
        limits=(fitted.min(), fitted.max()),
        degrees=2 * squares.mass.sum() / fit.scale / (1 + strength * (fit.df - 1)),
    )
    variance = np.exp(fitted)
    # With skewed errors a large row raises its own variance, and weighting would bias the mean.
    dependent = state.integrated is not None or state.problem.serial is not None
    power = 1 if dependent else _POWER * (1 - ramp(abs(_skewness(state, variance)), *_SKEWNESS))
    return Weighting(curve, variance, variance**-power)
