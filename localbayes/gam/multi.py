"""Several linear predictors in one working model.

Each term is in one predictor. The table of two terms is weighted by the information between their
predictors, so all that follows the tables sees a single sum of terms, with a single score.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import combinations_with_replacement

import numpy as np
from scipy.sparse import csr_array

from ..arrays import Array
from ..batches import Batch
from ..families.multi.base import Derivatives, MultiLikelihood
from ..records import Points
from ..terms.cells import Cells
from ..terms.priors import PRIOR
from .effects import Effects, EffectTables
from .rows import Expansion, Predictor, RowSums, WorkingRows
from .serial import Serial
from .tables import Tables, as_matrix, table_of

_LONGEST = 3.0  # step in a logarithm, a logit or a power, at any row
_LEFT = 0.1  # the least share of a row's freedom that the main predictor leaves to the dispersion


def _no_leverage(rows: WorkingRows) -> Array:
    return np.zeros(1)


@dataclass(frozen=True, kw_only=True)
class MultiExpansion(Expansion):
    """A predictor is its level, or the start, plus its unit times its terms.

    In those units every predictor has the scale of a log or logit link, and one prior suits all.
    """

    likelihood: MultiLikelihood = field(kw_only=False)
    levels: Array  # (predictors, 1), of which the first is 0
    units: Array  # (predictors, 1)

    @classmethod
    def of(
        cls,
        likelihood: MultiLikelihood,
        cells: tuple[Cells, ...],
        known: Callable[[Points], Array],
        main: Array,
    ) -> MultiExpansion:
        """`main` is what is known of the main predictor at the likelihood's rows."""
        family, rows = likelihood.family, likelihood.rows
        levels = np.array([0, *family.guesses(rows, main)])[:, None]
        units = np.ones(levels.shape)
        units[0] = (family.spread(rows, main) or PRIOR.link_scale) / PRIOR.link_scale
        restricted = family.name == "gaussian" or not likelihood.classical
        leverage = _no_leverage if restricted and family.find("variance") else None
        given = likelihood.begun(levels), cells, known
        return cls(*given, leverage=leverage, levels=levels, units=units)

    def at(self, batch: Batch) -> MultiRows:
        return MultiRows(self, batch)


@dataclass(frozen=True)
class MultiRows(WorkingRows):
    """Its `eta`, `z` and `weight` are the main predictor's, in that one's unit."""

    expansion: MultiExpansion
    several = True

    @property
    def _likelihood(self) -> MultiLikelihood:
        assert isinstance(self.likelihood, MultiLikelihood)
        return self.likelihood

    def _owner(self, j: int) -> int:
        return self.expansion.cells[j].predictor

    def _part(self, fitted: Predictor, k: int) -> Predictor:
        cells, inside = (
            {j: values for j, values in own.items() if self._owner(j) == k}
            for own in (fitted.cells, fitted.inside)
        )
        return Predictor(cells, inside, 0.0 if k else fitted.rest)

    def _inside(self, predictor: Predictor) -> Array | float:
        return super()._inside(self._part(predictor, 0))

    def values(self, predictor: Predictor, inside: Array | float | None = None) -> Array:
        return super().values(self._part(predictor, 0), inside)

    def _each(self, fitted: Predictor, inside: bool = True) -> Array:
        """(predictors, rows) the sums of their terms."""
        parts = (self._part(fitted, k) for k in range(len(self.expansion.units)))
        values, within = partial(WorkingRows.values, self), partial(WorkingRows._inside, self)
        return np.array([values(own, within(own) if inside else 0.0) for own in parts])

    def _whole(self, sums: Array) -> Array:
        eta = self.expansion.levels + self.expansion.units * sums
        eta[0] += self.known
        return eta

    def predictor(self, fitted: Predictor) -> Array:
        """(predictors, rows)"""
        return self._whole(self._each(fitted))

    @cached_property
    def _about(self) -> Array:
        return self._each(self.expansion.about)

    def _slopes_at(self, sums: Array) -> Derivatives:
        units = self.expansion.units
        return self._likelihood.slopes(self._whole(sums)).scaled(units, units)

    @cached_property
    def _true(self) -> Derivatives:
        found = self._slopes_at(self._about)
        for k in range(len(found.score) * (not self._likelihood.observed)):
            own = found.information[k, k]
            found.information[k, k] = np.maximum(own, 1e-12 * own.mean())
        return found

    def _adjusted(self, found: Derivatives) -> Derivatives:
        """The dispersion allows for the main predictor's leverage, as REML does, and for tails."""
        likelihood, leverage = self._likelihood, self.expansion.leverage
        if (k := likelihood.family.find("variance")) is None:
            return found
        count, shares = self.batch.rows.count, np.ones(found.score.shape)
        spent = 0 * count if leverage is None else np.minimum(self._leverage, (1 - _LEFT) * count)
        shares /= likelihood.excess
        root = np.sqrt(shares)
        root[k] *= np.sqrt(1 - spent / count)
        found = found.scaled(shares, root)
        loosening = likelihood.family.loosening(self._whole(self._about))
        found.score[k] += shares[k] * spent * loosening / 2
        return found

    @cached_property
    def _leverage(self) -> Array:
        assert self.expansion.leverage is not None
        return self.expansion.leverage(self)

    @cached_property
    def _slopes(self) -> Derivatives:
        return self._adjusted(self._true)

    @cached_property
    def _working(self) -> tuple[Array, Array]:
        weight = self._true.information[0, 0]
        return self._about[0] + self._true.score[0] / np.where(weight, weight, 1), weight

    def step(self, fitted: Predictor) -> tuple[float, float]:
        step = self._each(fitted) - self._about
        return float(np.vdot(step, self._slopes.score)), float(
            np.vdot(step, self._slopes.times(step))
        )

    def trusted(self, fitted: Predictor) -> float:
        """A dispersion that is far too large costs little, and would hide everything else."""
        step = self.expansion.units * (self._each(fitted) - self._about)
        longest = np.abs(step[int(self.likelihood.family.linear) :]).max()
        return float(_LONGEST / max(longest, _LONGEST))

    def loss(self, fitted: Predictor) -> float:
        """The likelihood's, with the working model's own slope and curvature where it begins."""
        step = (sums := self._each(fitted)) - self._about
        loss = self.likelihood.loss(self._whole(sums))
        for sign, found in ((1, self._slopes), (-1, self._true)):
            loss += sign * float(np.vdot(step, found.times(step) - 2 * found.score))
        return loss

    def scores(self, fitted: Predictor, columns: Array, predictor: int) -> Array:
        return (
            self._adjusted(self._slopes_at(self._each(fitted))).score[predictor][:, None] * columns
        )

    def gathered(self, values: Array) -> list[Array]:
        return [rows.gather(values[self._owner(j)]) for j, rows in enumerate(self.maps)]

    def weighted(self, values: Array) -> Array:
        return self._slopes.times(np.pad(values[None], ((0, len(self._about) - 1), (0, 0))))

    def main(self, values: Array) -> Array:
        return values[0]

    def growth(self) -> Array:
        """But for the part that the leverage stands for."""
        nudges, told = 1e-4 * np.eye(len(self._about))[:, :, None], self.weight
        found = np.array(
            [self._slopes_at(self._about + s).information[0, 0] - told for s in nudges]
        )
        if self.expansion.leverage is not None:
            found[self._likelihood.family.find("variance")] = 0
        return found / 1e-4

    @cached_property
    def _binned(self) -> Array:
        """The predictors as their cells have them."""
        about = self.expansion.about
        return self._each(about, inside=False) if about.inside else self._about

    def _under(self, serial: Serial | None) -> Derivatives:
        """Of serial errors, which are normal, the variance is told by the innovations."""
        if serial is None:
            return self._slopes
        (score, blocks), count = self._true, self.batch.rows.count
        errors = score[0] / np.sqrt(self.weight)
        squares = serial.innovations(errors) ** 2
        score = np.array([score[0], score[1] + (squares - errors**2) / 2])
        # Far from the best correlation, the expected information would promise to gain more than
        # the whole sum of squares. So it gives way to the observed, row by row.
        mean = max(squares.sum() / count.sum(), 1)
        observed = squares / np.maximum(count, 1e-300) * (1 - 1 / mean)
        blocks = blocks | {(1, 1): blocks[1, 1] * np.maximum(mean, observed)}
        return self._adjusted(Derivatives(score, blocks))

    def _pulls(self, found: Derivatives, serial: Serial | None) -> tuple[Array, Array]:
        """The scores; and the information times the working response."""
        score, pull = found.score.copy(), found.times(self._binned)
        if serial is not None:
            precision = self.inverse_covariance(serial)
            score[0], pull[0] = precision.times(self.z - self.eta), precision.times(self._binned[0])
        return score, score + pull

    def effect_tables(self, effects: Effects, serial: Serial | None) -> EffectTables:
        found, transposed = self._under(serial), csr_array(effects.columns.T)
        main = effects.tables(
            [m for j, m in enumerate(self.maps) if not self._owner(j)],
            self.inverse_covariance(serial),
            self.z,
        )
        for j in range(len(main.by_term), len(self.maps)):
            weight = found.information.get((0, self._owner(j)), np.zeros(len(self.weight)))
            main.by_term.append(transposed @ as_matrix(self.maps[j], weight))
        return main._replace(score=transposed @ self._pulls(found, serial)[1][0])

    def sums(self, serial: Serial | None = None, paired: bool = True) -> RowSums:
        found, maps, rows = self._under(serial), self.maps, self.batch.rows
        main = [own for j, own in enumerate(maps) if not self._owner(j)]
        pairs = self.inverse_covariance(serial).pairs(main)
        for j, k in combinations_with_replacement(range(len(maps)), 2):
            if (weight := found.information.get((self._owner(j), self._owner(k)))) is None:
                pairs[j, k] = csr_array((maps[j].size, maps[k].size))
            elif (j, k) not in pairs:
                pairs[j, k] = table_of(maps[j], maps[k], weight)
        score, pull = self._pulls(found, serial)
        # The residual sum of squares is the main predictor's. A row that is silent on it counts 1.
        squares = np.where(score[0], score[0] * (self.z - self.eta), rows.count * (serial is None))
        total = (
            np.vdot(self._binned, pull + score) + (not self._likelihood.observed) * squares.sum()
        )
        tables = Tables(pairs, dict(enumerate(self.gathered(pull))), float(total))
        tables = self._tilted(tables, lambda j: score[self._owner(j)])
        loss = self.likelihood.loss(self._whole(self._about))
        return RowSums(tables, float(self.weight.sum()), float(rows.count.sum()), loss, None)
