"""Where a fit stands: a working model, each component's average, the repairs, and their score."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..arrays import Array, chunks
from ..families.multi.base import MultiLikelihood
from ..progress import track
from ..terms.priors import PRIOR
from ..terms.repairs import Repair
from .elimination import compactly
from .layout import Component, Layout
from .mixture import Average
from .normal import NormalEquations, NormalPosterior, NormalPrior, solve
from .rows import Predictor, WorkingRows, within_bins
from .working import WorkingModel

_FIRST = 4  # directions for each of many groups, until their prior has been averaged
_PRECISE = 1e13  # the greatest ratio of a prior variance to an estimate's that rounding can bear


def repair_odds(count: int) -> float:
    """The log prior odds on one more repair, given `count`. Their number is geometric."""
    return float(np.log((count + 1) * PRIOR.repair_odds / (1 + PRIOR.repair_odds)))


def _first_prior(component: Component) -> NormalPrior:
    """A middling shape, at a few times sigma, for a component that has not been averaged yet."""
    shapes = component.mixture.shapes
    factor = shapes[len(shapes) // 4].factor
    if (coding := component.mixture.coding) is not None:
        return NormalPrior.repeated(component.columns, factor[:, -_FIRST:], coding.shape[1], 0.1)
    return NormalPrior(component.columns, factor, np.full(factor.shape[1], 0.1))


class Columns(NamedTuple):
    """Those of the terms and the repairs, in a form that any batch can evaluate."""

    layout: Layout
    repairs: list[tuple[int, Array]]  # each one's term, and its values at that term's cells

    def times(self, rows: WorkingRows, matrix: Array, predictor: int = 0) -> Iterator[Array]:
        """One predictor's at some rows, times a few of the matrix's columns at a time."""
        layout, size = self.layout, len(rows.weight)
        used = [j for j, cells in enumerate(layout.cells) if cells.predictor == predictor]
        for part in chunks(matrix.shape[1], size):
            total = np.zeros((size, part.stop - part.start))
            for j in used:
                total += rows.maps[j].spread(layout.bases[j].times(matrix[layout.slices[j], part]))
            for (j, values), loading in zip(self.repairs, matrix[layout.size :, part]):
                if j in used:
                    total += np.outer(rows.maps[j].spread(values), loading)
            yield total


@dataclass(frozen=True, eq=False)
class Solution:
    model: WorkingModel
    averages: tuple[Average | None, ...]  # by component; None for one not yet averaged
    repairs: tuple[Repair, ...] = ()
    sigma: float = 1.0  # the last estimate, which turns amplitudes into ratios
    phi_charge: float = 0.0  # with serial errors, what the score gains by integrating over phi
    overshoot: float = 0.0  # what it loses where the working model was expanded about another fit

    @classmethod
    def of(cls, model: WorkingModel, repairs: Sequence[Repair] = ()) -> Solution:
        return cls(model, (None,) * len(model.layout.components), tuple(repairs)).rescaled()

    def rescaled(self) -> Solution:
        """With sigma at its present estimate."""
        new = replace(self, sigma=float(np.sqrt(self.scale)))
        vars(new).update(equations=self.equations, posterior=self.posterior)
        return new

    def with_layout(self, layout: Layout) -> Solution:
        """With other bases. A term's components move with it, and one that has changed restarts."""
        averages = list[Average | None]([None] * len(layout.components))
        for j, (new, old) in enumerate(zip(layout.terms, self.layout.terms)):
            for k, was in zip(layout.components_in(j), self.layout.components_in(j)):
                if new is old and (found := self.averages[was]) is not None:
                    averages[k] = replace(found, columns=layout.components[k].columns)
        return Solution(self.model.with_layout(layout), tuple(averages), self.repairs, self.sigma)

    @property
    def layout(self) -> Layout:
        return self.model.layout

    @cached_property
    def equations(self) -> NormalEquations:
        return self.model.extended(self.repairs)

    def priors(self, seen: bool = True) -> list[NormalPrior]:
        """Of each component, then of the flat columns, then of the repairs.

        If `seen`, they leave out the directions of which the data say nothing.
        """
        own = [
            _first_prior(component) if found is None else found.seen if seen else found.prior
            for component, found in zip(self.layout.components, self.averages)
        ]
        columns = self.layout.size + np.arange(len(self.repairs))
        precision = np.array([repair.precision for repair in self.repairs])
        return [*own, self.model.flat, NormalPrior.independent(columns, precision)]

    @cached_property
    def posterior(self) -> NormalPosterior:
        return solve(self.equations, self.priors())

    @cached_property
    def score(self) -> float:
        """The log marginal likelihood plus the log prior: the one criterion of the fit.

        It compares solutions whose working models have the same response and weights.
        """
        fit = self.posterior
        normal = -(self.equations.misfit(fit.total) + fit.logdet + self.model.logdet) / 2
        mixtures = sum(found.charge for found in self.averages if found is not None)
        repairs = sum(r.charge + repair_odds(k) for k, r in enumerate(self.repairs))
        return float(normal + mixtures + repairs + self.phi_charge - self.overshoot)

    @property
    def df(self) -> float:
        """Without the random effects'."""
        return float(self.posterior.df.sum()) + sum(repair.placing for repair in self.repairs)

    def component_df(self, j: int) -> Array:
        """Of each of term j's components."""
        return self.posterior.df[self.layout.components_in(j)]

    @property
    def scale(self) -> float:
        return self.equations.scale(self.posterior.rss, self.df - len(self.model.flat.precision))

    @property
    def noise(self) -> float:
        """The dispersion of one row, which is less than the `scale` if that allows for clusters."""
        model, inflation = self.model, self.model.rows.expansion.inflation
        if inflation == 1 or model.dispersion is not None:
            return self.scale / inflation
        return max(self.posterior.rss, self.equations.floor) / max(model.sums.n - self.df, 0.5)

    @cached_property
    def exact(self) -> bool:
        """Is nothing left but rounding error?"""
        if isinstance(likelihood := self.model.likelihood, MultiLikelihood):
            noiseless = bool(likelihood.floor) and not likelihood.family.discrete
            return noiseless and bool(likelihood.vanished(self.eta).all())
        return self.posterior.rss < 1e3 * self.equations.floor

    @property
    def largest(self) -> float:
        """The bound on every amplitude, over sigma."""
        precise = np.sqrt(_PRECISE / self.model.sums.weight)
        return float(min(PRIOR.bound * self.model.spread / self.sigma, precise))

    def swept(self, terms: Collection[int] | None = None) -> Solution:
        """Average each component in turn, given the others: of all the terms, or of some."""
        priors, averages, equations = self.priors(), list(self.averages), self.equations
        for j in track(range(len(self.layout.terms)), "Terms") if terms is None else terms:
            for k in self.layout.components_in(j):
                _, own, mixture = self.layout.components[k]
                given = equations.given(solve(equations, priors[:k] + priors[k + 1 :]), own)
                if mixture.coding is not None:
                    given = replace(given, dispersion=self.sigma**2)
                averages[k] = found = Average.of(mixture, own, given, self.largest, averages[k])
                priors[k] = found.seen
        new = replace(self, averages=tuple(averages))
        vars(new)["equations"] = equations
        return new

    @cached_property
    def cells(self) -> list[Array]:
        """Each term at its cells, with its repairs."""
        coef, layout = self.posterior.coef, self.layout
        cells = [basis.times(coef[own]) for basis, own in zip(layout.bases, layout.slices)]
        for repair, size in zip(self.repairs, coef[layout.size :]):
            cells[repair.term] += size * self.model.column(repair).values
        return cells

    @property
    def columns(self) -> Columns:
        repairs = [(repair.term, self.model.column(repair).values) for repair in self.repairs]
        return Columns(self.layout, repairs)

    def residual(self, j: int) -> Array:
        """The weighted residuals, summed over each of term j's cells."""
        tables = self.model.tables
        return tables.score(j) - sum(tables.times(j, k, v) for k, v in enumerate(self.cells))

    @cached_property
    def effects(self) -> Array:
        """The random effects' posterior mean."""
        coupling = self.model.tables.coupling
        assert coupling is not None
        taken = sum(part @ values for part, values in zip(coupling.by_term, self.cells))
        return self.model.effects_root.T @ (coupling.pull - taken)

    @cached_property
    def effects_df(self) -> float:
        """Their degrees of freedom, less what they share with the terms."""
        model, root = self.model, self.posterior.root
        if model.effects is None:
            return 0.0
        absorbed = model.uncoupled.extended(self.repairs).gram - self.equations.gram
        inner = model.effect_tables.inner
        own = model.effects_root.multiply(compactly(model.effects_root) @ inner).sum()
        return max(float(own - min(np.sum(root * (absorbed @ root)), self.posterior.df.sum())), 0)

    @property
    def spent(self) -> float:
        """All the degrees of freedom."""
        return self.df + self.effects_df

    @cached_property
    def fitted(self) -> Predictor:
        model, layout, coef, inside = self.model, self.layout, self.posterior.coef, {}
        # Serial errors are judged by the steps between rows, and the tables know only the bins'.
        for j, term in layout.smooths.items() if model.serial is None else ():
            if layout.cells[j].spread is not None:
                function = partial(term.combined, coef=coef[layout.slices[j]])
                inside[j] = within_bins(function, layout.cells[j])
        for repair, size in zip(self.repairs, coef[layout.size :]):
            if (j := repair.term) in inside:
                inside[j] += size * within_bins(repair.without_jumps().values, layout.cells[j])
        effects = 0.0 if model.effects is None else model.effects.columns @ self.effects
        return Predictor(dict(enumerate(self.cells)), inside, effects)

    @cached_property
    def eta(self) -> Array:
        """The whole linear predictor at the model's `rows`."""
        return self.model.rows.predictor(self.fitted)

    def expanded(self, **changes: object) -> Solution:
        """The same priors, with some fields of the working model's `Expansion` changed."""
        return replace(self, model=self.model.expanded(self.spent, **changes))
