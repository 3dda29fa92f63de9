"""Error variance that changes with x: its own fit, and the weights that it gives the rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Array, ramp
from ..batches import Batch, Batches
from ..families.gaussian import MeanSquares
from ..records import Points, Rows
from ..terms.base import Term
from ..terms.curve import SmoothCurve
from ..terms.flat import INTERCEPT
from ..terms.groups import GroupCurves, group_levels
from ..terms.smooth import Smooth
from ..terms.surface import Surface
from .layout import Layout
from .predictor import Predictor
from .problem import Problem, RowVariance
from .settling import settle
from .squares import LEAST
from .state import State
from .visits import Level, Linearised

_SKEWNESS = (1.0, 2.5)  # of the errors, over which weighting by the variance fades out
# Weights go as the variance to minus this power. Just short of 1 it loses almost no precision,
# and keeps the quiet stretches from deciding how smooth the noisy ones must be.
_POWER = 0.75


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
    variance: RowVariance  # the curve at the rows
    precision: RowVariance  # what their weights are multiplied by
    implied: float  # the mean of the one times the other

    @property
    def ratio(self) -> RowVariance | None:
        ratio = self.variance.times(self.precision)
        flat = not ratio.power or np.ptp(self.curve.limits) < 1e-9
        return None if flat else ratio.to_the(1, 1 / self.implied)


def _terms(layout: Layout, squares: Rows) -> list[Term]:
    """A coarser term for each one of the mean's."""
    terms: dict[object, Term] = {None: INTERCEPT}
    for term in layout.terms:
        if isinstance(term, Smooth):
            domain, n = replace(term.domain, factor=None), min(squares.count.sum(), 600)
            options = {
                k: getattr(term, k) for k in ("label", "pooled", "pooled_in", "rows", "fineness")
            }
            kind = SmoothCurve if len(domain.axes) == 1 else Surface
            terms[domain.covariates] = kind.of(domain.pooled(), n, **options)
            if domain.groups > 1:
                levels = group_levels("", domain, squares.points, squares.count, True)
                terms[domain.stride] = levels
                terms[domain.covariates, domain.stride] = GroupCurves.of(domain, False, **options)
    return sorted(terms.values(), key=lambda term: isinstance(term, Smooth))


def _moments(fitted: Predictor, spread: RowVariance, working: Linearised) -> Array:
    """The sums of single rows' standardised errors to the powers 0, 2 and 3."""
    rows, variance = working.batch.rows, spread(working.batch)
    errors = working.residual(fitted) * np.sqrt(rows.weight / variance)
    inner = 0 if rows.scatter is None else rows.scatter / variance
    squares = rows.count * errors * errors + inner
    return np.array([rows.count.sum(), squares.sum(), errors @ (squares + 2 * inner)])


def _extent(spread: RowVariance, batch: Batch) -> tuple[Array, list[float]]:
    values, mass = spread(batch), batch.rows.mass
    return np.array([np.sum(mass * values), mass.sum()]), [values.min(), values.max()]


def _sum(spread: RowVariance, batch: Batch) -> float:
    return float(np.sum(batch.rows.count * spread(batch)))


def mean_of(state: State, spread: RowVariance) -> float:
    return state.problem.batches.total(partial(_sum, spread)) / state.normal.n


def fit_variance(state: State, squares: Batches, strength: float, copies: int) -> Weighting:
    """Smooth the mean squares on the log scale, and damp the result by `strength`."""
    sample = squares.sample.rows
    layout = Layout.of(_terms(state.layout, sample), squares)
    likelihood = MeanSquares(copies).likelihood(sample)
    fit = State.of(Problem(squares, likelihood, layout, Level(0.0), inside_bins=False))
    fit = settle(settle(fit, "quick", 0.1, 12), "full", 0.3, 2).averaged()
    logs = Predictor({j: strength * values for j, values in enumerate(fit.cells)}, {})
    variance = RowVariance(layout.placing, logs, np.log(LEAST))
    (total, mass), ends = squares.total(partial(_extent, variance))
    variance = variance.to_the(1, mass / total)
    curve = VarianceCurve(
        terms=layout.terms,
        coefs=[strength * fit.solved.coef[own] for own in layout.slices],
        level=np.log(variance.multiple),
        limits=(np.log(min(ends) * variance.multiple), np.log(max(ends) * variance.multiple)),
        degrees=2 * mass / fit.scale / (1 + strength * (fit.df - 1)),
    )
    if state.integrated is not None or state.problem.serial is not None:
        return Weighting(curve, variance, variance.to_the(-1), 1.0)
    # With skewed errors a large row raises its own variance, and weighting would bias the mean.
    n, second, third = state.posed.total(partial(_moments, state.fitted, variance))
    precision = variance.to_the(-_POWER * (1 - ramp(abs(third) * n**0.5 / second**1.5, *_SKEWNESS)))
    return Weighting(curve, variance, precision, mean_of(state, variance.times(precision)))
