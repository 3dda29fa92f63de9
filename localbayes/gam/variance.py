"""An error variance that changes along the covariates.

Its logarithm is a second sum of the same terms, fitted to the squared residuals under the same
prior and score.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..arrays import Array, constant, is_constant, log_sum, ramp
from ..batches import Batch, Batches
from ..families.gaussian import MeanSquares
from ..records import Points, Rows
from ..terms.base import Term
from ..terms.bases import Matrix
from ..terms.cells import Cells
from ..terms.flat import GLOBALS, INTERCEPT, START, Flat, shrunk
from ..terms.groups import GroupCurves
from ..terms.priors import PRIOR
from .iteration import converged
from .layout import Layout
from .leverage import Leverage, leverage_of
from .mixture import Average
from .normal import NormalEquations
from .rows import Expansion, Level, Predictor, WorkingRows
from .serial import Serial
from .solution import Solution
from .tables import table_of
from .working import WorkingModel

_LEAST = 1e-4  # variance, as a share of the overall one
_ROUGHER = 0.25  # the tolerance of its fit, which matters less than that of the mean
_HOPELESS = -2.0  # the log odds of a quick look, from which a full one seldom reaches 0


@dataclass(frozen=True)
class VarianceCurve:
    """sigma^2(x) as a multiple of its mean over the rows."""

    terms: tuple[Term, ...]
    coefs: list[Array]
    level: Array | float  # multiplies it; by group, if those have scales of their own
    limits: tuple[float, float]  # on the log scale: nothing more extreme is extrapolated
    degrees: float  # of freedom behind the variance at a typical point
    misfit: float  # as in `RowWeights`
    multiple: float

    def __call__(self, points: Points) -> Array:
        """Points that lack the global terms have those at their means."""
        each = zip(self.terms, self.coefs)
        known = ((t, coef) for t, coef in each if t.label != GLOBALS or points.terms is not None)
        logs = sum(term.value(points, coef) for term, coef in known)
        return _in_groups(self.level, points) * np.exp(np.clip(logs, *self.limits))

    def weight(self, points: Points) -> Array:
        """What the fit of the mean gave to a row there, which need not be one over its variance."""
        level = _in_groups(self.level, points)
        return self.multiple * _weight(level, self(points) / level, self.misfit)


def _weight(level: Array | float, shape: Array, misfit: float) -> Array:
    return 1 / (level * (shape + misfit if np.isfinite(misfit) else np.ones(len(shape))))


def _in_groups(level: Array | float, points: Points) -> Array | float:
    return level[points.group] if isinstance(level, np.ndarray) else level


@dataclass(frozen=True)
class RowVariance:
    """The same curve, at any batch of the fit's rows."""

    expansion: Expansion
    level: Array | float

    def shape(self, batch: Batch) -> Array:
        return np.exp(np.maximum(WorkingRows(self.expansion, batch).eta, np.log(_LEAST)))

    def __call__(self, batch: Batch) -> Array:
        return _in_groups(self.level, batch.rows.points) * self.shape(batch)


@dataclass(frozen=True)
class RowWeights:
    """A `multiple` of one over the variance plus `misfit` times its level, which may be infinite.

    If `squared`, they are the variance of a weighted error: the meat of the sandwich.
    """

    variance: RowVariance
    misfit: float
    multiple: float = 1.0
    squared: bool = False

    def __call__(self, batch: Batch) -> Array:
        shape, level = (
            self.variance.shape(batch),
            _in_groups(self.variance.level, batch.rows.points),
        )
        weight = self.multiple * _weight(level, shape, self.misfit)
        return weight**2 * level * shape if self.squared else weight


class Variance(NamedTuple):
    curve: VarianceCurve
    weights: RowWeights  # such that the dispersion is still the errors' mean variance


def _mean_squares(
    expansion: Expansion,
    fitted: Predictor,
    leverage: Leverage,
    serial: Serial | None,
    scales: Array | float,
    batch: Batch,
) -> Rows:
    """Each row's residual mean square over its group's scale, weighted by half its freedom."""
    working, count = WorkingRows(expansion, batch), batch.rows.count
    errors = np.sqrt(working.weight / working.precision) * working.residual(fitted)
    rss, spent = (errors if serial is None else serial.innovations(errors)) ** 2, leverage(working)
    zero, scale = constant(0.0, len(rss)), _in_groups(scales, batch.rows.points)
    if batch.rows.scatter is None and len(spent) == 1 and is_constant(count, 1):
        dof = max(1 - spent[0], 0.1)  # the same for all, which then takes no memory
        return Rows(
            batch.rows.points, rss / dof / scale + _LEAST, constant(dof / 2, len(rss)), count, zero
        )
    if batch.rows.scatter is None:
        dof = np.maximum(count - spent, 0.1 * count)
    else:  # where many rows share a site, their own scatter is enough, and cannot be misfit
        trust = np.minimum(5 / count, 1) ** 2
        rss = trust * rss + batch.rows.scatter
        dof, count = np.maximum(count - 1 + trust * (1 - spent), 0.1 * count), np.ones(len(rss))
    return Rows(batch.rows.points, rss / dof / scale + _LEAST, dof / 2 / count, count, zero)


def mean_squares(mean: Solution, scales: Array | float) -> Batches:
    """Over the dispersion, times the `scales` of any groups."""
    model = mean.model
    expansion = model.rows.expansion if model.batches.whole else model.rows.expansion.without_rows()
    given = expansion, mean.fitted, leverage_of(mean), model.serial, mean.noise * scales
    return model.batches.mapped(partial(_mean_squares, *given))


def _layout(mean: Layout) -> Layout:
    """The least basis of each of the mean's smooth terms, at the same cells; and its flat terms."""
    found: dict[object, tuple[Term, Cells]] = {}
    for j, flat in enumerate(mean.terms):
        if isinstance(flat, Flat) and flat.label not in (INTERCEPT.label, START):
            found.update((j, (own, mean.cells[j])) for own in shrunk(flat, flat.label))
    for j, term in mean.smooths.items():
        cells, domain = mean.cells[j], replace(term.domain, factor=None)
        cells = cells if cells.factor is None else replace(cells, factor=None)
        # As departures the groups' curves have levels, and are not made to sum to zero.
        least = replace(
            term.coarsest(), domain=domain, smooth=True, departure=isinstance(term, GroupCurves)
        )
        found.setdefault((domain.covariates, domain.groups, domain.stride), (least, cells))
    terms, each = zip((INTERCEPT, INTERCEPT.cells(np.ones(1))), *found.values())
    return Layout.at(terms, each)


def _margins(rows: WorkingRows) -> tuple[object, dict[int, Matrix], dict]:
    """With the sums, each term's table with itself, and with the intercept."""
    maps, weight = dict(enumerate(rows.maps)), rows.weight
    own = {j: table_of(cells, cells, weight) for j, cells in maps.items()}
    return rows.sums(paired=False), own, {j: cells.gather(weight) for j, cells in maps.items()}


def _log_odds(layout: Layout, expansion: Expansion, sums: tuple, quick: bool) -> float:
    """That the variance changes. Each component is scored alone, about a constant variance.

    A `quick` answer has only the evenly smooth shapes, which cost least.
    """
    (tables, total, n, _, misfit), pairs, weights = sums
    dispersion, logs = expansion.likelihood.dispersion(misfit, 1), []
    assert dispersion is not None
    for j, (term, basis) in enumerate(zip(layout.terms, layout.bases)):
        score = tables.scores[j] - weights[j] * tables.scores[0] / total
        mean, moment = basis.after(np.array([weights[j], score]))
        gram = layout.block(j, j, pairs[j]) - np.outer(mean, mean) / total
        for mixture in term.mixtures():
            own, largest = mixture.columns, PRIOR.bound * PRIOR.link_scale / np.sqrt(dispersion)
            equations = NormalEquations(gram[own, own], moment[own], 0.0, n, dispersion, 0.0)
            shapes = [shape for shape in mixture.shapes if not (quick and shape.uneven)]
            logs.append(
                Average.of(
                    mixture._replace(shapes=shapes, absent=0.0), own, equations, largest
                ).evidence
            )
    return float(log_sum(np.array(logs)) + np.log(PRIOR.changing_variance / len(logs)))


def _moments(fitted: Predictor, variance: RowVariance, working: WorkingRows) -> Array:
    """The sums of single rows' standardised errors to the powers 0, 2 and 3."""
    rows, spread = working.batch.rows, variance(working.batch)
    errors = working.residual(fitted) * np.sqrt(rows.weight / spread)
    inner = 0 if rows.scatter is None else rows.scatter / spread
    squares = rows.count * errors * errors + inner
    return np.array([rows.count.sum(), squares.sum(), errors @ (squares + 2 * inner)])


def _extent(weights: RowWeights, batch: Batch) -> tuple[Array, list[float]]:
    shape, mass = weights.variance.shape(batch), batch.rows.mass
    values = mass * shape * _in_groups(weights.variance.level, batch.rows.points)
    return np.array([values.sum(), values @ weights(batch), mass.sum()]), [shape.min(), shape.max()]


class Sizes(NamedTuple):
    """Positive responses near 1, whose log mean is a sum of the mean's terms."""

    batches: Batches
    layout: Layout
    expansion: Expansion

    @classmethod
    def of(cls, mean: Solution, batches: Batches, copies: int = 1) -> Sizes:
        layout, likelihood = _layout(mean.layout), MeanSquares(copies).likelihood
        return cls(
            batches, layout, Expansion(likelihood(batches.sample.rows), layout.cells, Level(0))
        )

    def strength(self) -> float:
        """The share of a change that is taken: it fades in from even odds, to make no jump."""
        batches, layout, expansion = self
        light = expansion if batches.whole else expansion.without_rows()
        sums = batches.total(partial(light.visit, _margins))
        if _log_odds(layout, expansion, sums, quick=True) < _HOPELESS:
            return 0.0
        return max(float(2 * expit(_log_odds(layout, expansion, sums, quick=False)) - 1), 0)

    def fit(self) -> Solution:
        return converged(Solution.of(WorkingModel.of(*self)), _ROUGHER)


def _with_skew(mean: Solution, misfit: float, rows: RowVariance) -> float:
    """With skewed errors a large one raises its own variance, and weights would bias the mean."""
    if not 0 < misfit < np.inf:
        return misfit
    n, second, third = mean.model.total(partial(_moments, mean.fitted, rows))
    skew = ramp(abs(third) * n**0.5 / second**1.5, PRIOR.skewness / 4, PRIOR.skewness)
    return misfit + skew / (1 - skew) if skew < 1 else np.inf


def fit_variance(
    mean: Solution, scales: Array | float, copies: int, certain: bool, misfit: float
) -> Variance | None:
    """None if a constant variance is the more probable, unless a change is `certain`.

    The groups may have `scales` already. `copies` is the number of sites that stand for each bin,
    if the rows are such.
    """
    squares = Sizes.of(mean, mean_squares(mean, scales), copies)
    strength = 1.0 if certain else squares.strength()
    if not strength and not np.ndim(scales):
        return None
    fit, layout = squares.fit(), squares.layout
    logs = Predictor({j: strength * values for j, values in enumerate(fit.cells)}, {})
    rows = RowVariance(replace(squares.expansion.without_rows(), about=logs), scales)
    weights = RowWeights(rows, _with_skew(mean, misfit, rows))
    (total, weighted, mass), ends = squares.batches.total(partial(_extent, weights))
    rows = replace(rows, level=scales * mass / total)
    curve = VarianceCurve(
        terms=layout.terms,
        coefs=[strength * fit.posterior.coef[own] for own in layout.slices],
        level=rows.level,
        limits=(float(np.log(min(ends))), float(np.log(max(ends)))),
        degrees=2 * mass / fit.scale / (np.size(scales) + strength * (fit.df - 1)),
        misfit=weights.misfit,
        multiple=mass / weighted,
    )
    return Variance(curve, replace(weights, variance=rows, multiple=curve.multiple))
