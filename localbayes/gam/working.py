"""The working model: a likelihood's quadratic approximation, reduced to cross-products.

Families, bins, partitions, serial errors, random effects and risk sets all end here. What follows
sees only normal equations, and the tables of cells that they were made of.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from operator import methodcaller
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array, eye_array, issparse, vstack

from ..arrays import BLOCK, Array, independent, whitening
from ..batches import Batches, Sum
from ..families.base import Likelihood
from ..families.links import WEAK_PRECISION
from ..terms.bases import Matrix, dense
from ..terms.priors import PRIOR
from ..terms.repairs import Repair
from .effects import Effects, EffectTables
from .elimination import compactly
from .layout import Layout
from .normal import NormalEquations, NormalPrior
from .rows import Expansion, Predictor, RowSums, WorkingRows
from .serial import Correlation, Serial
from .tables import Coupling, Tables, as_matrix

_HELD = 8 * BLOCK  # entries of the cells' cross-products with the columns that are kept
_SMALL = 32  # cells of a term, up to which its risk sets are not averaged


class Kept(dict[Hashable, Any]):
    """Values that are made when they are first asked for."""

    def __call__(self, key: Hashable, make: Callable[[], Any]) -> Any:
        if key not in self:
            self[key] = make()
        return self[key]


class RepairColumn(NamedTuple):
    """A repair as a column of the model."""

    values: Array  # at the cells of its term
    cells: list[Array]  # its cross-products with each term's cells
    cross: Array  # and with the terms' columns


@dataclass(frozen=True, eq=False)
class WorkingModel:
    batches: Batches
    layout: Layout
    rows: WorkingRows  # all of them if they are one batch, and otherwise a sample
    serial: Serial | None
    effects: Effects | None
    sums: RowSums
    gram: Array  # before any coupling
    dispersion: float | None
    spread: float  # the response's scale, on the scale of the link
    variants: dict[Correlation, WorkingModel] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        batches: Batches,
        layout: Layout,
        expansion: Expansion,
        serial: Serial | None = None,
        effects: Effects | None = None,
        df: float = 1,
        spread: float | None = None,
    ) -> WorkingModel:
        """By one pass over the rows. `df` are those of the last fit, for the dispersion."""
        rows, likelihood = expansion.at(batches.sample), expansion.likelihood
        sums = _total(batches, rows, methodcaller("sums", serial))
        if spread is None:
            about_start = np.sqrt(max(sums.tables.total, 0) / sums.weight)
            spread = float(about_start) if likelihood.family.linear else PRIOR.link_scale
            spread = PRIOR.link_scale if rows.several else spread
        gram, dispersion = layout.gram(sums.tables), likelihood.dispersion(sums.misfit, df)
        dispersion = dispersion and dispersion * expansion.inflation
        return cls(batches, layout, rows, serial, effects, sums, gram, dispersion, spread)

    @property
    def likelihood(self) -> Likelihood:
        return self.rows.expansion.likelihood

    @property
    def about(self) -> Predictor:
        return self.rows.expansion.about

    def total(self, function: Callable[[WorkingRows], Sum]) -> Sum:
        """One pass over all the rows."""
        return _total(self.batches, self.rows, function)

    def at_predictor(self, fitted: Predictor, function: Callable[[Likelihood, Array], Sum]) -> Sum:
        """Add up a function of the likelihood and the linear predictor over all the rows."""
        return self.total(partial(_at_predictor, fitted, function))

    def expanded(self, df: float, **changes: Any) -> WorkingModel:
        """With some fields of its `Expansion` changed."""
        given = self.batches, self.layout, replace(self.rows.expansion, **changes)
        return WorkingModel.of(*given, self.serial, self.effects, df, self.spread)

    def recentred(self, about: Predictor) -> WorkingModel:
        """For a quadratic likelihood, whose weights and two-way tables stay as they are."""
        rows = WorkingRows(replace(self.rows.expansion, about=about), self.batches.sample)
        sums = _total(self.batches, rows, partial(WorkingRows.sums, paired=False))
        sums = sums._replace(tables=sums.tables._replace(pairs=self.sums.tables.pairs))
        return replace(self, rows=rows, sums=sums)

    def with_layout(self, layout: Layout) -> WorkingModel:
        """With other bases at the same cells."""
        return replace(self, layout=layout, gram=layout.gram(self.sums.tables), variants={})

    def with_effects(self, effects: Effects) -> WorkingModel:
        new = replace(self, effects=effects, variants={})
        vars(new)["effect_tables"] = self.effect_tables
        return new

    def with_correlation(self, correlation: Correlation) -> WorkingModel:
        assert self.serial is not None
        if correlation in self.variants:
            return self.variants[correlation]
        sums = self.rows.sums(serial := replace(self.serial, correlation=correlation))
        return replace(self, serial=serial, sums=sums, gram=self.layout.gram(sums.tables))

    @cached_property
    def effect_tables(self) -> EffectTables:
        assert self.effects is not None
        return self.rows.effect_tables(self.effects, self.serial)

    def _risk_sets(self) -> tuple[Coupling, Callable[[Matrix], Matrix]]:
        """Exact for the covariates and the small terms, which may trend with time."""
        rows = self.rows
        maps = [as_matrix(m) for m in rows.maps]
        small = [dense(own) for own in maps if own.shape[1] <= _SMALL or not issparse(own)]
        exact = np.column_stack([rows.batch.rows.points.x, *small])
        times = rows.likelihood.coupling(rows.known + rows.eta, exact)
        return Coupling([compactly(times(m)) for m in maps], times(rows.eta - rows.inside)), times

    @cached_property
    def _coupled(self) -> tuple[Coupling | None, Matrix, float]:
        """What ties the rows together; the random effects' root; and their log determinant."""
        risks, times = (None, None) if self.rows.batch.rows.time is None else self._risk_sets()
        if self.effects is None:
            return risks, None, 0.0
        tables = self.effect_tables
        found = self.effects.eliminated(tables.inner)
        root, logdet = csr_array(found.times(eye_array(len(tables.score)))), found.logdet
        by_term = [compactly(found.times(table)) for table in tables.by_term]
        coupling = Coupling(by_term, found.times(tables.score))
        if risks and times:  # by Woodbury's identity they add a few rows to the effects' own
            shared = dense(root @ times(self.effects.columns).T).T
            scaling = whitening(np.eye(len(shared)) - shared @ shared.T).T
            by_term = [
                csr_array(
                    vstack([csr_array(own), csr_array(scaling @ (dense(risk) - shared @ own))])
                )
                for own, risk in zip(coupling.by_term, risks.by_term)
            ]
            pull = np.r_[coupling.pull, scaling @ (risks.pull - shared @ coupling.pull)]
            root = csr_array(vstack([root, csr_array(-scaling @ shared @ root)]))
            coupling = Coupling(by_term, pull)
        return coupling, root, logdet

    @property
    def effects_root(self) -> Matrix:
        """R, with R'R the random effects' covariance given the terms, per unit dispersion."""
        return self._coupled[1]

    @property
    def effects_logdet(self) -> float:
        return self._coupled[2]

    @property
    def logdet(self) -> float:
        """Of the covariance that serial errors and random effects give the rows."""
        return self.effects_logdet + (0 if self.serial is None else self.serial.logdet)

    @cached_property
    def effects_variance(self) -> Array:
        """Of each row's random part, given the terms and per unit dispersion."""
        assert self.effects is not None
        return self.effects.variances(self.effects_root)

    @cached_property
    def tilt(self) -> Array | None:
        """The gradient of the random effects' determinant, where the weights move with the fit.

        With it in the scores, the fit maximises Laplace's approximation as lme4's does. Without
        it, the effects and the coefficients are too small where a level has little information.
        """
        family = self.likelihood.family
        if self.effects is None or self.serial or family.linear or family.tied:
            return None
        return -(self.dispersion or 1) * self.effects_variance * self.rows.growth() / 2

    @cached_property
    def tables(self) -> Tables:
        """With any risk sets allowed for, and any random effects integrated out."""
        tables, rows = self.sums.tables._replace(coupling=self._coupled[0]), self.rows
        if self.effects is None or self.tilt is None:
            return tables
        columns, root = self.effects.columns, self.effects_root
        moved = columns @ (root.T @ (root @ (rows.main(self.tilt) @ columns)))
        left = rows.gathered(self.tilt - rows.weighted(moved))
        scores = {j: own + left[j] for j, own in tables.scores.items()}
        total = tables.total + 2 * sum(float(left[j] @ v) for j, v in self.about.cells.items())
        return tables._replace(scores=scores, total=total)

    @cached_property
    def uncoupled(self) -> WorkingModel:
        """As if there were no random effects and no risk sets."""
        new = replace(self, effects=None, variants={})
        vars(new)["_coupled"] = None, None, 0.0
        return new

    @property
    def weak(self) -> float:
        """The precision that stands in for a flat prior."""
        linear = self.likelihood.family.linear
        return 1e-12 * self.sums.weight + (0 if linear else WEAK_PRECISION * (self.dispersion or 1))

    def _within_risk_sets(self, own: Array) -> Array:
        """The share of some columns' variance that lies there; for a factor's, their mean share."""
        sums = self.layout.after([m.gather(self.rows.weight)[None] for m in self.rows.maps])
        taken = np.vstack([self._coupled_columns, sums / np.sqrt(self.sums.weight)])[:, own]
        share = np.sum(taken**2, axis=0) / self.gram[own, own]
        for at, _ in self.layout.factors(own):
            white = taken[:, at] @ whitening(self.gram[np.ix_(own[at], own[at])])
            share[at] = np.sum(white**2) / max(len(at), 1)
        return np.maximum(1 - share, 1e-6)

    def _distinct(self, own: Array) -> Array:
        """Which of some columns repeat no earlier one at the rows, whatever their information."""
        layout, chosen = self.layout, np.eye(self.layout.size)[:, own]
        values = dict[int, Array]()
        for cells, rows, basis, at in zip(
            layout.cells, self.rows.maps, layout.bases, layout.slices
        ):
            if chosen[at].any():
                part = rows.spread(basis.times(chosen[at]))
                values[cells.predictor] = values.get(cells.predictor, 0) + part
        return independent(np.sum([each.T @ each for each in values.values()], axis=0))

    @cached_property
    def flat(self) -> NormalPrior:
        """For the flat terms' columns, but for any that repeat earlier ones."""
        own = self.layout.flat
        kept = independent(self.gram[np.ix_(own, own)])
        if self.rows.several and not kept.all():  # a row may say nothing of one predictor
            kept |= self._distinct(own)
        own = own[kept]
        share = np.ones(len(own))
        if self.rows.batch.rows.time is not None and self.tables.coupling is not None:
            share = self._within_risk_sets(own)
        prior = NormalPrior.independent(own, self.weak * share + self.layout.firmness[own])
        if self.likelihood.family.linear:  # where it is too weak for a reference level to matter
            return prior
        for at, precision in self.layout.factors(own):
            prior.transform[np.ix_(at, at)] = whitening(precision)
        return prior

    @cached_property
    def equations(self) -> NormalEquations:
        """Of the terms alone."""
        layout, tables, gram = self.layout, self.tables, self.gram
        moment = layout.after([tables.score(j)[None] for j in range(len(layout.terms))])[0]
        total, rows = tables.total, self.likelihood.rows
        if tables.coupling is not None:
            gram = gram - self._coupled_columns.T @ self._coupled_columns
            total -= float(tables.coupling.pull @ tables.coupling.pull)
        size = float(np.abs(rows.y[:1000]).max()) if self.likelihood.family.linear else 1.0
        floor = 1e-13 * abs(tables.total) + self.sums.weight * (1e-14 * size) ** 2 or 1e-30
        n = (self.sums.n - len(self.flat.precision)) / self.rows.expansion.inflation
        return NormalEquations(gram, moment, total, n, self.dispersion, floor)

    @cached_property
    def kept(self) -> Kept:
        """Small things that depend on nothing else."""
        return Kept()

    def cross(self, j: int) -> Array:
        """(cells, columns) the cross-products of term j's cells with the terms' columns."""
        held, layout, tables = self.kept("cross", dict), self.layout, self.tables
        if j not in held:
            while sum(own.size for own in held.values()) > _HELD:
                del held[next(iter(held))]
            held[j] = layout.after([tables.pair(j, k) for k in range(len(layout.terms))])
            if tables.coupling is not None:
                held[j] -= tables.coupling.by_term[j].T @ self._coupled_columns
        return held[j]

    @cached_property
    def _coupled_columns(self) -> Array:
        assert self.tables.coupling is not None
        return self.layout.after(self.tables.coupling.by_term)

    @cached_property
    def _columns(self) -> WeakKeyDictionary[Repair, RepairColumn]:
        return WeakKeyDictionary()

    def column(self, repair: Repair) -> RepairColumn:
        if repair not in self._columns:
            layout, sites = self.layout, self.layout.cells[repair.term].sites
            assert sites is not None
            values = repair.values(sites)
            cells = [self.tables.times(j, repair.term, values) for j in range(len(layout.terms))]
            cross = layout.after([own[None] for own in cells])[0]
            self._columns[repair] = RepairColumn(values, cells, cross)
        return self._columns[repair]

    def alike(self, repair: Repair, **changes: float) -> Repair:
        """The repair with some of its numbers changed, and the same column."""
        self._columns[new := replace(repair, **changes)] = self.column(repair)  # type: ignore[arg-type]
        return new

    def extended(self, repairs: Sequence[Repair]) -> NormalEquations:
        """The normal equations with a last column for each repair."""
        if not repairs:
            return self.equations
        columns, size = [self.column(repair) for repair in repairs], self.layout.size
        gram, moment = np.zeros((size + len(repairs),) * 2), np.zeros(len(repairs))
        gram[:size, :size], terms = self.equations.gram, np.array([r.term for r in repairs])
        gram[size:, :size] = [column.cross for column in columns]
        gram[:size, size:] = gram[size:, :size].T
        for j in np.unique(terms).tolist():
            own = np.flatnonzero(terms == j)
            values = np.array([columns[k].values for k in own])
            gram[size + own, size:] = values @ np.array([c.cells[j] for c in columns]).T
            moment[own] = values @ self.tables.score(j)
        return replace(self.equations, gram=gram, moment=np.r_[self.equations.moment, moment])

    def with_effect_columns(self, repairs: Sequence[Repair], tables: Sequence[Matrix]) -> Array:
        """From a table of the random effects with each term's cells, one with every column."""
        own = [tables[repair.term] @ self.column(repair).values for repair in repairs]
        return np.column_stack([self.layout.after(tables), *own])


def _total(batches: Batches, rows: WorkingRows, function: Callable[[WorkingRows], Sum]) -> Sum:
    if batches.whole:
        return function(rows)
    return batches.total(partial(rows.expansion.without_rows().visit, function))


def _at_predictor(
    fitted: Predictor, function: Callable[[Likelihood, Array], Sum], rows: WorkingRows
) -> Sum:
    return function(rows.likelihood, rows.predictor(fitted))
