"""Is a smooth term needed? The test statistic is the Bayes factor that the fit itself uses.

So a term's p-value, its degrees of freedom and its plot tell one story. The statistic's null
distribution is simulated from the normal equations, which costs no pass over the rows.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, log_sum, square_root
from ..terms.base import Term
from ..terms.priors import AMPLITUDES
from ..terms.repairs import Repair
from .layout import Component, components_of, slices_of
from .mixture import Spectra
from .normal import Columns, NormalEquations, NormalPosterior, NormalPrior, solve
from .sandwich import Meat
from .solution import Solution, repair_odds

_DRAWS = (400, 4000)  # the second only for a p-value in the range below
_CLOSE = (1e-5, 0.3)
_MEASURED = 20  # the fewest draws beyond a statistic from which its p-value is read


class TestResult(NamedTuple):
    statistic: float  # the chi-squared of the likeliest alternative
    df: int  # the directions that it is summed over
    pvalue: float


def _pvalue(logs: Array) -> float:
    """From the data's log Bayes factor, and then those of draws under the null."""
    found, draws = logs[0], np.sort(logs[1:])[::-1]
    if found > draws[_MEASURED]:  # beyond the draws, the tail falls as slowly as it can
        return float(_MEASURED / len(draws) * np.exp(draws[_MEASURED] - found))
    return float(np.mean(draws >= found - 1e-9))


@dataclass(frozen=True)
class Sufficient:
    """The cross-products and priors of a finished fit: all that its tests need of the rows."""

    terms: tuple[Term, ...]
    repairs: tuple[Repair, ...]
    equations: NormalEquations
    meat: Array | None  # the variance of their moment, if it is not their gram
    priors: list[NormalPrior]  # as `Solution.priors`
    largest: float
    weak: float
    scale: float  # the dispersion that the equations are per unit of

    @classmethod
    def of(cls, solution: Solution, meat: Meat | None) -> Sufficient:
        given = solution.layout.terms, solution.repairs, solution.equations, meat and meat(solution)
        return cls(*given, solution.priors(), solution.largest, solution.model.weak, solution.scale)

    def null(self, tested: Collection[int], straight: bool) -> NormalPosterior:
        """The fit without some terms and their repairs, or with those terms `straight`."""
        *own, flat, repairs = self.priors
        kept = [prior for prior, c in zip(own, components_of(self.terms)) if c.term not in tested]
        for j in tested if straight else ():
            lines = self.terms[j].straight()
            weak = np.full(lines.shape[1], self.weak)
            kept.append(NormalPrior(slices_of(self.terms)[j], lines, weak))
        others = np.array([repair.term not in tested for repair in self.repairs], dtype=bool)
        return solve(self.equations, [*kept, flat, repairs.take(others)])

    def moment_variance(self, null: NormalPosterior, own: Columns) -> Array:
        """Of some columns' moment, given the `null`, per unit dispersion."""
        variance = self.equations.given(null, own).gram
        if self.meat is None:
            return variance
        left = -null.root @ (null.root.T @ self.equations.gram[:, own])
        left[own] += np.eye(len(variance))
        return variance + left.T @ (self.meat - self.equations.gram) @ left

    def _log_factors(
        self,
        component: Component,
        null: NormalPosterior,
        n: float,
        draws: int,
        rng: np.random.Generator,
    ) -> tuple[Array, TestResult]:
        """Of one component against the null: for the data, and then for each draw."""
        own, mixture = component.columns, component.mixture._replace(absent=0.0)
        equations = replace(self.equations.given(null, own), n=n)
        variance = self.moment_variance(null, own)
        scale, white = equations.scale(equations.total, 0), rng.normal(size=(len(variance), draws))
        if equations.dispersion is None:  # the statistic sees only the residuals' direction
            values, vectors = np.linalg.eigh(equations.gram)
            seen = vectors[:, values > 1e-10 * values[-1]][:, -max(int(n), 1) :]
            squares = ((seen.T @ white) ** 2).sum(axis=0)
            white /= np.sqrt((squares + rng.chisquare(max(n - seen.shape[1], 1e-3), draws)) / n)
        moments = np.c_[equations.moment, np.sqrt(scale) * square_root(variance) @ white]
        spectra = Spectra.of(mixture.shapes, equations.gram, mixture.coding)
        (variances, occam), scores = (
            spectra.variances(self.largest * AMPLITUDES),
            spectra.scores(moments),
        )
        priors = mixture.log_masses() + occam
        each = [p[:, None] + equations.gain(v @ s**2) for p, v, s in zip(priors, variances, scores)]
        shape, amplitude = np.unravel_index(np.argmax([own[:, 0] for own in each]), priors.shape)
        information, columns = spectra.information[shape], spectra.columns[shape]
        df = max(round(float(variances[shape, amplitude] @ information)), 1)
        used = np.argsort(-information)[:df]
        spreads = np.maximum(
            np.einsum("ij,ij->j", columns[:, used], variance @ columns[:, used]), 1e-300
        )
        explained = scores[shape, used, 0] ** 2
        rest = equations.scale(
            equations.total - np.sum(explained / (information[used] + 1e-300)), df
        )
        found = TestResult(float(np.sum(explained / spreads) / rest), df, 1.0)
        return log_sum(np.array([log_sum(own) for own in each])), found

    def test(
        self, tested: Collection[int], straight: bool = False, any_shape: bool = False
    ) -> TestResult:
        """Do some terms add anything to the `null`, as they were fitted or in `any_shape`?"""
        terms = tuple(term.unrestricted() if any_shape else term for term in self.terms)
        null = self.null(tested, straight)
        lines = null.df[-2 - straight * len(tested) : -2].sum()
        components = [c for c in components_of(terms) if c.term in tested]
        repairs = [repair for repair in self.repairs if repair.term in tested]
        return self.against(null, self.equations.n - lines, components, repairs)

    def against(
        self, null: NormalPosterior, n: float, components: list[Component], repairs: list[Repair]
    ) -> TestResult:
        """Do these add anything to the `null`, whose flat coefficients leave `n` rows?"""
        rng = np.random.default_rng(0)
        if null.total < 1e3 * self.equations.floor or n < 1:
            return TestResult(0.0, 1, 1.0)
        # A Bayes factor has mean 1 under the null, so the reciprocal of a repair's is a p-value.
        odds = [min(r.gain, r.evidence) - repair_odds(0) for r in repairs]
        bound = float(np.exp(-max([0, *odds])))
        if not components:
            return TestResult(2 * max([0, *odds]), 1, bound)
        for draws in _DRAWS:
            logs, results = zip(*(self._log_factors(c, null, n, draws, rng) for c in components))
            if not _CLOSE[0] < (pvalue := _pvalue(log_sum(np.array(logs)))) < _CLOSE[1]:
                break
        return results[np.argmax([own[0] for own in logs])]._replace(pvalue=min(pvalue, bound))
