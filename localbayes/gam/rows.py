"""One pass over the rows: their working response and weights, reduced to tables.

A binned term's cross-products are those of its bins' sites, but its value at a row is not. That
also has the term's slope and bend inside the bin, and the residuals' tilt in a bin enters the
scores of its neighbours. So the estimate's error is of second order in the width of a bin.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, constant, is_constant
from ..batches import Batch, Sum
from ..families.base import Likelihood, has_offset
from ..records import Points
from ..terms.cells import Cells, RowMap
from .effects import Effects, EffectTables
from .serial import Serial
from .tables import Precision, Tables


@dataclass(frozen=True)
class Level:
    """A constant start."""

    value: float

    def __call__(self, points: Points) -> Array:
        return np.broadcast_to(self.value, (len(points), 1))


def within_bins(function: Callable[[Points], Array], cells: Cells) -> Array:
    """(d + 1, cells) a function's slopes in each bin, then its mean there less its site's value."""
    sites, spread = cells.sites, cells.spread
    assert sites is not None and spread is not None
    found, values = np.zeros((spread.shape[1] + 1, cells.size)), function(sites)
    for j, along in enumerate(np.eye(spread.shape[1])):
        up, down = sites.x + spread * along, sites.x - spread * along
        above, below = (function(Points.of(x, sites.group)) for x in (up, down))
        width = (up - down)[:, j]
        np.divide(above - below, width, out=found[j], where=width > 0)
        found[-1] += ((above + below) / 2 - values) * (width > 0)
    return found


@dataclass(frozen=True, eq=False)
class Predictor:
    """A linear predictor, less the start and the offset, in a form that any batch can evaluate.

    Its dicts are by term, and an absent entry is 0.
    """

    cells: dict[int, Array]  # its values at the term's cells
    inside: dict[int, Array]  # and `within_bins`
    rest: Array | float = 0.0  # at the rows, if those are one batch: the random effects, say

    def towards(self, other: Predictor, share: float) -> Predictor:
        """`other` has all the entries that it has."""
        cells, inside = (
            {j: share * values + (1 - share) * old.get(j, 0) for j, values in new.items()}
            for old, new in ((self.cells, other.cells), (self.inside, other.inside))
        )
        return Predictor(cells, inside, share * other.rest + (1 - share) * self.rest)


ZERO = Predictor({}, {})


@dataclass(frozen=True)
class Expansion:
    """A likelihood, and the predictor about which it is taken as quadratic.

    It is light enough to send to a worker.
    """

    likelihood: Likelihood
    cells: tuple[Cells, ...]
    known: Callable[[Points], Array]  # (m, 1) the start, or a level
    about: Predictor = ZERO
    precision: Callable[[Batch], Array] | None = None  # multiplies the weights
    inflation: float = 1.0  # the rows that tell as much as one independent row would
    leverage: Callable[[WorkingRows], Array] | None = None  # for a dispersion that has terms

    def without_rows(self) -> Expansion:
        likelihood = replace(self.likelihood, rows=self.likelihood.rows.take(np.arange(0)))
        return replace(self, likelihood=likelihood)

    def at(self, batch: Batch) -> WorkingRows:
        return WorkingRows(self, batch)

    def visit(self, function: Callable[[WorkingRows], Sum], batch: Batch) -> Sum:
        return function(self.at(batch))


@dataclass(frozen=True)
class WorkingRows:
    """Weighted least squares for the working response `z`, at one batch of rows."""

    expansion: Expansion
    batch: Batch
    several = False  # has it more predictors than one?

    @cached_property
    def maps(self) -> list[RowMap]:
        return [c.rows(self.batch.rows.points, self.batch.made) for c in self.expansion.cells]

    @cached_property
    def likelihood(self) -> Likelihood:
        given = self.expansion.likelihood
        return given if self.batch.whole else replace(given, rows=self.batch.rows)

    @cached_property
    def known(self) -> Array:
        """The start and the offset, from which `z` and `eta` are measured."""
        rows, known, made = self.batch.rows, self.expansion.known, self.batch.made
        if isinstance(known, Level):
            values = constant(known.value, len(rows.y))
        else:
            if "known" not in made:  # a fit has one start, and its batches are its own
                made["known"] = known(rows.points)[:, 0]
            values = made["known"]
        return values + rows.offset if has_offset(rows) else values

    def _apart(self, j: int) -> list[Array]:
        """Along each of term j's covariates, the rows' distances from their sites."""
        cells, index = self.expansion.cells[j], self.maps[j].index
        assert cells.view is not None and cells.sites is not None
        own = cells.view(self.batch.rows.points.for_predictor(cells.predictor)).x
        return [x - at.take(index) for x, at in zip(own.T, cells.sites.x.T)]

    def _inside(self, predictor: Predictor) -> Array | float:
        """What the rows' places inside their bins add to a predictor."""
        total: Array | float = 0.0
        for j, (*slopes, bend) in predictor.inside.items():
            rows = self.maps[j]
            own = bend.take(rows.index)
            for slope, apart in zip(slopes, self._apart(j)):
                apart *= slope.take(rows.index)
                own += apart
            total += rows.weigh(own)
        return total

    def values(self, predictor: Predictor, inside: Array | float | None = None) -> Array:
        total = np.zeros(len(self.batch.rows.y))
        for j, values in predictor.cells.items():
            total += self.maps[j].spread(values)
        total += predictor.rest + (self._inside(predictor) if inside is None else inside)
        return total

    @cached_property
    def inside(self) -> Array | float:
        return self._inside(self.expansion.about)

    @cached_property
    def eta(self) -> Array:
        return self.values(self.expansion.about, self.inside)

    @cached_property
    def precision(self) -> Array:
        given = self.expansion.precision
        return constant(1.0, len(self.batch.rows.y)) if given is None else given(self.batch)

    @cached_property
    def _working(self) -> tuple[Array, Array]:
        rows = self.likelihood.rows  # a pilot's may have another response than the batch's
        if self.likelihood.quadratic:
            z, weight = rows.y - self.known, rows.mass
        else:
            score, weight = self.likelihood.derivatives(self.known + self.eta)
            weight = np.maximum(weight, 1e-12 * weight.mean())
            z = self.eta + score / weight
        return z, weight if is_constant(self.precision, 1) else weight * self.precision

    @property
    def z(self) -> Array:
        return self._working[0]

    @property
    def weight(self) -> Array:
        return self._working[1]

    def inverse_covariance(self, serial: Serial | None) -> Precision:
        return Precision(self.weight) if serial is None else serial.precision(self.weight)

    def residual(self, fitted: Predictor) -> Array:
        return self.z - self.values(fitted)

    def predictor(self, fitted: Predictor) -> Array:
        """The whole linear predictor, offset and all."""
        return self.known + self.values(fitted)

    def loss(self, fitted: Predictor) -> float:
        return self.likelihood.loss(self.predictor(fitted))

    def scores(self, fitted: Predictor, columns: Array, predictor: int) -> Array:
        """Each row's part in the score of some columns of one predictor."""
        return self.likelihood.scores(self.predictor(fitted), columns)

    def step(self, fitted: Predictor) -> tuple[float, float]:
        """The way to `fitted` times the likelihood's gradient, and its weighted square."""
        step = self.values(fitted) - self.eta
        weighted = self.weight * step
        return float(weighted @ (self.z - self.eta)), float(weighted @ step)

    def trusted(self, fitted: Predictor) -> float:
        """The greatest share of the way to `fitted` that is worth a try."""
        return 1.0

    def gathered(self, values: Array) -> list[Array]:
        """Over each term's cells, the sums of some values like those of `predictor`."""
        return [rows.gather(values) for rows in self.maps]

    def weighted(self, values: Array) -> Array:
        """The information times a change in the main predictor, in the shape of `predictor`."""
        return self.weight * values

    def main(self, values: Array) -> Array:
        """Of some values in that shape, the main predictor's."""
        return values

    def effect_tables(self, effects: Effects, serial: Serial | None) -> EffectTables:
        return effects.tables(self.maps, self.inverse_covariance(serial), self.z - self.inside)

    def growth(self) -> Array:
        """The gradient of the main predictor's information."""
        at = self.known + self.eta
        above, below = (self.likelihood.derivatives(at + k)[1] for k in (1e-4, -1e-4))
        return (above - below) / 2e-4

    def _tilted(self, tables: Tables, scores: Callable[[int], Array]) -> Tables:
        """The residuals' tilt inside a bin speaks of the slope there, and so of its neighbours.

        `scores` are the rows', for a term.
        """
        about = self.expansion.about
        for j in about.inside:
            tilts = [self.maps[j].gather(scores(j) * apart) for apart in self._apart(j)]
            extra = self.expansion.cells[j].through_slopes(tilts)
            tables.scores[j] += extra
            tables = tables._replace(total=tables.total + 2 * float(about.cells[j] @ extra))
        return tables

    def sums(self, serial: Serial | None = None, paired: bool = True) -> RowSums:
        """Before any random effects or risk sets. Unless `paired`, without the two-way tables."""
        likelihood, precision = self.likelihood, self.inverse_covariance(serial)
        scatter = self.batch.rows.scatter
        within = 0.0 if scatter is None or not likelihood.quadratic else scatter @ self.precision
        tables = Tables.of(self.maps, precision, self.z - self.inside, float(within), paired)
        if self.expansion.about.inside:
            score = precision.times(self.z - self.eta)
            tables = self._tilted(tables, lambda j: score)
        loss, misfit = 0.0, None
        if not likelihood.quadratic:
            eta = self.known + self.eta
            loss, misfit = likelihood.loss(eta), likelihood.misfit(eta)
        n = float(likelihood.rows.count.sum())
        return RowSums(tables, float(self.weight.sum()), n, loss, misfit)


class RowSums(NamedTuple):
    """All that the fit keeps of a pass over the rows. Those of several batches add."""

    tables: Tables
    weight: float
    n: float
    loss: float  # at the predictor, unless the likelihood is quadratic
    misfit: Any  # for the dispersion
