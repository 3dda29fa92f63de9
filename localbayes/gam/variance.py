"""An error variance that changes along the covariates.

Its logarithm is a second sum of the same terms, fitted to the squared residuals under the same
prior and score.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..arrays import Array, chunks, constant, is_constant, log_sum, ramp
from ..batches import Batch
from ..families.gaussian import MeanSquares
from ..records import Points, Rows
from ..terms.base import Term
from ..terms.cells import Cells
from ..terms.flat import INTERCEPT
from ..terms.groups import GroupCurves
from ..terms.priors import PRIOR
from .iteration import converged
from .layout import Layout
from .mixture import Average
from .normal import NormalEquations
from .rows import Expansion, Level, Predictor, WorkingRows
from .serial import Serial
from .solution import Solution
from .working import WorkingModel

_LEAST = 1e-4  # variance, as a share of the overall one
_ROUGHER = 0.25  # the tolerance of its fit, which matters less than that of the mean
Leverage = Callable[[WorkingRows], Array]


@dataclass(frozen=True)
class VarianceCurve:
    """sigma^2(x) as a multiple of its mean over the rows."""

    terms: tuple[Term, ...]
    coefs: list[Array]
    level: float
    limits: tuple[float, float]  # on the log scale: nothing more extreme is extrapolated
    degrees: float  # of freedom behind the variance at a typical point

    def __call__(self, points: Points) -> Array:
        values = sum(term.value(points, coef) for term, coef in zip(self.terms, self.coefs))
        return np.exp(np.clip(self.level + values, *self.limits))


@dataclass(frozen=True)
class RowVariance:
    """A `multiple` of the same curve, at any batch of the fit's rows."""

    expansion: Expansion
    multiple: float = 1.0

    def __call__(self, batch: Batch) -> Array:
        logs = WorkingRows(self.expansion, batch).eta
        return self.multiple * np.exp(np.maximum(logs, np.log(_LEAST)))


@dataclass(frozen=True)
class RowWeights:
    """A `multiple` of one over the variance plus the `misfit`, which may be infinite.

    If `squared`, they are the variance of a weighted error: the meat of the sandwich.
    """

    variance: RowVariance
    misfit: float
    multiple: float = 1.0
    squared: bool = False

    def __call__(self, batch: Batch) -> Array:
        variance = self.variance(batch)
        weight = self.multiple / (variance + self.misfit) if np.isfinite(self.misfit) else 1.0
        return weight * (weight * variance if self.squared else np.ones(len(variance)))


class Variance(NamedTuple):
    curve: VarianceCurve
    weights: RowWeights  # such that the dispersion is still the errors' mean variance


def _even(share: float, own: Array | float, rows: WorkingRows) -> Array:
    count = rows.batch.rows.count
    return share * (count[:1] if is_constant(count, 1) else count) + own


def _exact(
    layout: Layout, repairs: list[tuple[int, Array]], root: Array, rows: WorkingRows
) -> Array:
    """`repairs` has each one's term, and its values at that term's cells."""
    total = np.zeros(len(rows.weight))
    for part in chunks(root.shape[1], len(total)):
        loadings = np.zeros((len(total), part.stop - part.start))
        for m, basis, own in zip(rows.maps, layout.bases, layout.slices):
            loadings += m.spread(basis.times(root[own, part]))
        for (j, values), loading in zip(repairs, root[layout.size :, part]):
            loadings += np.outer(rows.maps[j].spread(values), loading)
        total += np.einsum("ij,ij->i", loadings, loadings)
    return rows.weight * total


def _leverage(solution: Solution) -> Leverage:
    model, df, n = solution.model, solution.spent, solution.model.sums.n
    if model.effects and len(model.effects.groupings) == 1 and not model.serial:
        # A random slope takes more of the noise at the ends of its range than in the middle.
        loadings = model.effects.columns @ model.effects_root.T
        own = model.rows.weight * loadings.multiply(loadings).sum(axis=1)
        return partial(_even, solution.df / n, own * solution.effects_df / max(own.sum(), 1e-300))
    if n > 100 * df or model.effects or model.serial:
        return partial(_even, df / n, 0.0)  # its variation is too slight, or too costly, to matter
    repairs = [(repair.term, model.column(repair).values) for repair in solution.repairs]
    return partial(_exact, solution.layout, repairs, solution.posterior.root)


def _mean_squares(
    expansion: Expansion,
    fitted: Predictor,
    leverage: Leverage,
    serial: Serial | None,
    scale: float,
    batch: Batch,
) -> Rows:
    """Each row's residual mean square over the `scale`, weighted by half its freedom."""
    working, count = WorkingRows(expansion, batch), batch.rows.count
    errors = np.sqrt(working.weight / working.precision) * working.residual(fitted)
    rss, spent = (errors if serial is None else serial.innovations(errors)) ** 2, leverage(working)
    zero = constant(0.0, len(rss))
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


def _layout(mean: Layout) -> Layout:
    """The least basis of each of the mean's smooth terms, at the same cells."""
    found: dict[object, tuple[Term, Cells]] = {}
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


def _margins(rows: WorkingRows) -> tuple[object, dict[int, Array]]:
    return rows.sums(paired=False), {j: m.total(rows.weight) for j, m in enumerate(rows.maps)}


def _log_odds(layout: Layout, expansion: Expansion, sums: tuple) -> float:
    """That the variance changes. Each component is scored alone, about a constant variance."""
    (tables, total, n, _, misfit), weights = sums
    dispersion, logs = expansion.likelihood.dispersion(misfit, 1), []
    assert dispersion is not None
    for j, term in layout.smooths.items():
        basis, score = layout.bases[j], tables.scores[j] - weights[j] * tables.scores[0] / total
        mean, gram = basis.after(weights[j][None])[0], basis.weighted(weights[j])
        gram, moment = gram - np.outer(mean, mean) / total, basis.after(score[None])[0]
        for mixture in term.mixtures():
            own, largest = mixture.columns, PRIOR.bound * PRIOR.link_scale / np.sqrt(dispersion)
            equations = NormalEquations(gram[own, own], moment[own], 0.0, n, dispersion, 0.0)
            logs.append(Average.of(mixture._replace(absent=0.0), own, equations, largest).evidence)
    return float(log_sum(np.array(logs)) + np.log(PRIOR.changing_variance / len(logs)))


def _moments(fitted: Predictor, variance: RowVariance, working: WorkingRows) -> Array:
    """The sums of single rows' standardised errors to the powers 0, 2 and 3."""
    rows, spread = working.batch.rows, variance(working.batch)
    errors = working.residual(fitted) * np.sqrt(rows.weight / spread)
    inner = 0 if rows.scatter is None else rows.scatter / spread
    squares = rows.count * errors * errors + inner
    return np.array([rows.count.sum(), squares.sum(), errors @ (squares + 2 * inner)])


def _extent(weights: RowWeights, batch: Batch) -> tuple[Array, list[float]]:
    values, mass = weights.variance(batch), batch.rows.mass
    sums = [np.sum(mass * values), np.sum(mass * values * weights(batch)), mass.sum()]
    return np.array(sums), [values.min(), values.max()]


def fit_variance(mean: Solution, copies: int, certain: bool, misfit: float) -> Variance | None:
    """None if a constant variance is the more probable, unless a change is `certain`.

    `copies` is the number of sites that stand for each bin, if the rows are such.
    """
    model, layout = mean.model, _layout(mean.layout)
    expansion = model.rows.expansion if model.batches.whole else model.rows.expansion.without_rows()
    given = expansion, mean.fitted, _leverage(mean), model.serial, mean.scale
    squares = model.batches.mapped(partial(_mean_squares, *given))
    expansion = Expansion(
        MeanSquares(copies).likelihood(squares.sample.rows), layout.cells, Level(0)
    )
    strength = 1.0
    if not certain:  # the change fades in from even odds, so that the fit makes no jump
        light = expansion if squares.whole else expansion.without_rows()
        strength = (
            2 * expit(_log_odds(layout, expansion, squares.total(partial(light.visit, _margins))))
            - 1
        )
    if strength <= 0:
        return None
    fit = converged(Solution.of(WorkingModel.of(squares, layout, expansion)), _ROUGHER)
    logs = Predictor({j: strength * values for j, values in enumerate(fit.cells)}, {})
    rows = RowVariance(replace(expansion.without_rows(), about=logs))
    if 0 < misfit < np.inf:
        # With skewed errors a large one raises its own variance, and weights would bias the mean.
        n, second, third = model.total(partial(_moments, mean.fitted, rows))
        skew = ramp(abs(third) * n**0.5 / second**1.5, PRIOR.skewness / 4, PRIOR.skewness)
        misfit += skew / (1 - skew) if skew < 1 else np.inf
    (total, weighted, mass), ends = squares.total(partial(_extent, RowWeights(rows, misfit)))
    multiple = mass / total
    curve = VarianceCurve(
        terms=layout.terms,
        coefs=[strength * fit.posterior.coef[own] for own in layout.slices],
        level=float(np.log(multiple)),
        limits=(float(np.log(min(ends) * multiple)), float(np.log(max(ends) * multiple))),
        degrees=2 * mass / fit.scale / (1 + strength * (fit.df - 1)),
    )
    rows = replace(rows, multiple=multiple)
    return Variance(curve, RowWeights(rows, misfit * multiple, mass / weighted))
