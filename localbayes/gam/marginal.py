"""One predictor of several as a fit of its own: in its unit, with the others integrated out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..terms.base import Term
from ..terms.repairs import Repair
from .layout import components_of, slices_of
from .normal import NormalPrior, solve
from .posterior import Alternatives, Posterior
from .significance import Sufficient


@dataclass(frozen=True)
class Margin:
    """The terms of one predictor, which lie together."""

    terms: range
    unit: float
    scale: float  # the dispersion that its equations are to be per unit of

    def _columns(self, terms: Sequence[Term]) -> slice:
        ends = [0, *(own.stop for own in slices_of(terms))]
        return slice(ends[self.terms.start], ends[self.terms.stop])

    def _chosen(
        self, terms: Sequence[Term], repairs: Sequence[Repair]
    ) -> tuple[list[int], Array, Array]:
        """Its repairs; the places of all its coefficients; and what multiplies each.

        A repair's coefficient stays near 1, and its column takes the unit.
        """
        own = [k for k, repair in enumerate(repairs) if repair.term in self.terms]
        columns = np.r_[self._columns(terms)]
        places = np.r_[columns, sum(term.size for term in terms) + np.array(own, dtype=int)]
        return own, places, np.r_[np.full(len(columns), self.unit), np.ones(len(own))]

    def _repair(self, repair: Repair) -> Repair:
        size, variance = repair.size * self.unit, repair.variance * self.unit**2
        return replace(repair, term=repair.term - self.terms.start, size=size, variance=variance)

    def posterior(self, whole: Posterior) -> Posterior:
        """Its errors are the whole's, so that those of two predictors give their covariance."""
        own, places, units = self._chosen(whole.terms, whole.repairs)
        first, random = self.terms.start, None
        if whole.random is not None and not first:
            random = whole.random._replace(
                mean=whole.random.mean * self.unit,
                slope=whole.random.slope[:, places] * (self.unit / units),
                root=whole.random.root * self.unit,
                factors=[factor * self.unit for factor in whole.random.factors],
                squares=whole.random.squares * self.scale,
            )
        return replace(
            whole,
            terms=whole.terms[first : self.terms.stop],
            repairs=tuple(self._repair(whole.repairs[k]) for k in own),
            coef=whole.coef[places] * units,
            root=whole.root[places] * units[:, None],
            alternatives=[
                Alternatives(
                    weight, apart[:, places] * units, own.index(k) if k in own else None, e
                )
                for weight, apart, k, e in whole.alternatives
            ],
            random=random,
            weights=[
                one._replace(
                    term=one.term - first,
                    bends=one.bends * self.unit**2,
                    slope=one.slope * self.unit**2,
                )
                for one in whole.weights
                if one.term in self.terms
            ],
            df=whole.df[first : self.terms.stop],
            effects_df=0.0 if first else whole.effects_df,
            scale=whole.scale * self.scale,
        )

    def gram(self, whole: Sufficient, gram: Array) -> Array:
        """Its block of some cross-products like the whole's."""
        _, places, units = self._chosen(whole.terms, whole.repairs)
        return gram[np.ix_(places, places)] * self.scale / np.outer(units, units)

    def _priors(self, whole: Sufficient) -> tuple[list[NormalPrior], list[NormalPrior]]:
        """Its own, in its own columns and units; and the others' as they are."""
        _, places, units = self._chosen(whole.terms, whole.repairs)
        span, root = self._columns(whole.terms), np.sqrt(self.scale)
        own, others = list[NormalPrior](), list[NormalPrior]()
        for component, prior in zip(components_of(whole.terms), whole.priors):
            at = slice(component.columns.start - span.start, component.columns.stop - span.start)
            if component.term in self.terms:
                own.append(NormalPrior(at, prior.transform * (self.unit / root), prior.precision))
            else:
                others.append(prior)
        for prior in whole.priors[-2:]:  # whose transforms are square, and join no two terms
            columns = np.asarray(prior.columns)
            mine, rest = (
                NormalPrior(
                    columns[some], prior.transform[np.ix_(some, some)], prior.precision[some]
                )
                for some in (np.isin(columns, places), ~np.isin(columns, places))
            )
            new = np.searchsorted(places, np.asarray(mine.columns))
            own.append(NormalPrior(new, mine.transform * units[new, None] / root, mine.precision))
            others.append(rest)
        return own, others

    def sufficient(self, whole: Sufficient) -> Sufficient:
        repairs, places, units = self._chosen(whole.terms, whole.repairs)
        priors, others = self._priors(whole)
        rest, outer = solve(whole.equations, others), self.scale / np.outer(units, units)
        given = whole.equations.given(rest, places)
        equations = replace(
            given,
            gram=given.gram * outer,
            moment=given.moment * self.scale / units,
            total=max(given.total, given.n) * self.scale,
            dispersion=whole.scale * self.scale,
            floor=given.floor * self.scale,
        )
        return Sufficient(
            terms=whole.terms[self.terms.start : self.terms.stop],
            repairs=tuple(self._repair(whole.repairs[k]) for k in repairs),
            equations=equations,
            meat=None if whole.meat is None else whole.moment_variance(rest, places) * outer,
            priors=priors,
            largest=whole.largest * self.unit / np.sqrt(self.scale),
            weak=whole.weak * self.scale / self.unit**2,
            scale=whole.scale * self.scale,
        )
