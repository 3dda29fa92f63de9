"""Likelihoods as iterated least squares at the sites, and the loop that settles them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..arrays import Array, inverse_root
from ..errors import LocalBayesError
from ..families.base import Family
from ..records import Points, Rows, Sample, Working
from ..windows.bins import Pooling

_LONGEST_STEP = 3.0  # on the link scale; Newton's method overshoots where the mean is small


class Smoothed(NamedTuple):
    fitted: Array
    df: float
    apply: Callable[[Array], Array]  # the same linear smoother, for other columns at the sites


Smoother = Callable[[Working], Smoothed]


class SiteLikelihood:
    """For rows that pool into a sample once and for all."""

    def __init__(self, sample: Sample, family: Family) -> None:
        self.sample, self.family = sample, family
        self.points: Points = sample.points
        self.eta = family.initial(sample.y, sample.weight) - sample.offset
        self.quadratic = family.linear
        self._anchor = self._level(sample.y, sample.weight, sample.offset)

    @property
    def warming(self) -> bool:
        return False

    def _level(self, y: Array, weight: Array, offset: Array) -> float | None:
        anchor = self.family.anchor(y, weight)
        return None if anchor is None else anchor - float(np.average(offset, weights=weight))

    def working(self, final: bool = False) -> Working:
        sample, eta = self.sample, self.eta + self.sample.offset
        score, weight = self.family.derivatives(sample.y, sample.weight, eta)
        weight = np.maximum(weight, 1e-12 * weight.mean())
        scatter = sample.scatter / self.family.variance(self.family.link.inverse(eta))
        if self.family.dispersion is not None:
            scatter = np.zeros(len(eta))  # a constant of the likelihood, and maybe a huge one
        z = self.eta + score / weight
        dispersion = self.family.dispersion
        return Working(
            self.points, self.eta, z, weight, sample.count, scatter, dispersion, self._anchor
        )

    def _step(self, fitted: Array) -> Array:
        step = fitted - self.eta
        return step if self.family.linear else np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)

    def advance(self, fit: Smoothed) -> None:
        self.eta = self.eta + self._step(fit.fitted)

    def reweight(self, precision: Array) -> None:
        """Multiply the Gaussian weights at each site."""
        weight, scatter = self.sample.weight * precision, self.sample.scatter * precision
        self.sample = replace(self.sample, weight=weight, scatter=scatter)


class RowLikelihood(SiteLikelihood):
    """For Student and Cox likelihoods and global terms, which revisit the rows in every round.

    Global coefficients solve Speckman's equation: the residuals are orthogonal to what is left
    of each term once its own trend in x is removed. Their bias is then the product of the
    errors of two smooths, so it stays small even where one of them is poor.
    """

    def __init__(
        self, rows: Rows, family: Family, pooling: Pooling, points: Points, names: tuple[str, ...]
    ) -> None:
        self.rows, self.family, self.pooling, self.points = rows, family, pooling, points
        self.names, self.model, self.quadratic = names, family.model(rows), False
        self.centre = np.average(rows.terms, axis=0, weights=rows.count)
        self.terms = rows.terms - self.centre
        self.coef, self.inverse = np.zeros(len(names)), np.zeros((len(names), len(names)))
        self.trend = np.zeros((len(points), len(names)))
        self.df = 1.0
        self._count = pooling.cells.share(pooling.total(rows.count))
        mass = pooling.total(rows.mass)
        y, offset = (pooling.total(rows.mass * values) / mass for values in (rows.y, rows.offset))
        self.eta = np.repeat(self.model.initial(y, mass, offset), pooling.cells.copies)
        self._anchor = 0.0 if rows.time is not None else self._level(rows.y, rows.mass, rows.offset)
        self._precision: Array | float = 1.0

    @property
    def warming(self) -> bool:
        return self.model.warming

    @property
    def offset(self) -> Array:
        """The rows' offsets, with the global terms at their current coefficients."""
        return self.rows.offset + self.terms @ self.coef if self.names else self.rows.offset

    def row_eta(self) -> Array:
        return self.pooling.spread(self.eta) + self.offset

    def plain(self) -> Rows:
        """Rows with the global terms in their offset, in a family that pools, with this score."""
        rows = self.model.plain(self.row_eta())
        offset = rows.offset + rows.terms @ self.coef if self.names else rows.offset
        return replace(rows, offset=offset, terms=rows.terms[:, :0])

    def _at_sites(self, score: Array, weight: Array) -> tuple[Array, Array, Array]:
        """Residuals, weights and scatter at the sites, from the rows' scores and weights."""
        share = self.pooling.cells.share
        pooled = share(self.pooling.total(weight))
        residual = self.pooling.gather(score) / pooled
        explained = (pooled * residual**2).reshape(-1, self.pooling.cells.copies).sum(axis=1)
        return (
            residual,
            pooled,
            share(np.maximum(self.pooling.total(score**2 / weight) - explained, 0)),
        )

    def working(self, final: bool = False) -> Working:
        eta, cells = self.row_eta(), self.pooling.cells
        derivatives = self.model.final_derivatives if final else self.model.derivatives
        score, weight = derivatives(eta, self.df)
        self._score = score * self._precision
        self._weight = np.maximum(weight, 1e-12 * weight.mean()) * self._precision
        residual, weight, scatter = self._at_sites(self._score, self._weight)
        if self.family.dispersion is not None:
            scatter = np.zeros(len(scatter))
        coupling = None
        if self.rows.time is not None:
            member = csr_array((np.ones(len(eta)), self.pooling.cell, np.arange(len(eta) + 1)))
            coupling = cells.share(np.asarray(self.model.coupling(eta, member)).T).T
        return Working(
            self.points,
            self.eta,
            self.eta + residual,
            weight,
            self._count,
            scatter,
            self.family.dispersion,
            self._anchor,
            coupling,
            len(self.names),
        )

    def term_problems(self) -> list[Working]:
        """Each global term as a response of its own, under the latest weights."""
        problems = []
        for column in self.terms.T:
            z, weight, scatter = self._at_sites(self._weight * column, self._weight)
            problems.append(Working(self.points, z, z, weight, self._count, scatter, None))
        return problems

    def _left(self, trend: Array) -> Array:
        return self.terms - np.column_stack([self.pooling.spread(column) for column in trend.T])

    def _information(self, first: Array, second: Array) -> Array:
        result = (first.T * self._weight) @ second
        if self.rows.time is not None:
            eta = self.row_eta()
            left, right = (np.asarray(self.model.coupling(eta, side)) for side in (first, second))
            result -= left.T @ right
        return result

    def solve_terms(self, fit: Smoothed) -> tuple[Array, Array]:
        """Set `inverse`. Returns Newton's step for the coefficients, and the curve's response."""
        trend = fit.apply(np.column_stack([problem.z for problem in self.term_problems()]))
        instrument = self._left(self.trend)
        meat = self._information(instrument, instrument)
        self._check_identified(meat)
        size = np.sqrt(np.outer(meat.diagonal(), meat.diagonal()))
        bread = np.linalg.inv(self._information(instrument, self._left(trend)) / size) / size
        self.inverse = bread @ meat @ bread.T
        moved = self.pooling.spread(fit.fitted - self.eta)[:, None]
        step = bread @ (instrument.T @ self._score - self._information(instrument, moved)[:, 0])
        if not self.family.linear:
            step *= _LONGEST_STEP / max(np.abs(self.terms @ step).max(), _LONGEST_STEP)
        return step, -trend @ step

    def advance(self, fit: Smoothed) -> None:
        self.df, fitted = fit.df + len(self.names), fit.fitted
        if self.names:
            step, response = self.solve_terms(fit)
            self.coef, fitted = self.coef + step, fitted + response
        self.eta = self.eta + self._step(fitted)
        if self.rows.time is not None:
            self.eta -= np.average(self.eta, weights=self._count)

    def _check_identified(self, information: Array) -> None:
        whole = self._weight @ self.terms**2
        pivots = inverse_root(information, 1e-9).diagonal()
        lost = (pivots == 0) | (pivots**2 * whole > 1e6)
        if lost.any():
            raise LocalBayesError(
                f"The global term {self.names[np.argmax(lost)]!r} cannot be told apart from the "
                "local curve and the terms before it: it is constant, repeats them, or is a "
                "smooth function of the local covariates. Remove it, or move it into start(...)."
            )

    def reweight(self, precision: Array) -> None:
        by_cell = precision.reshape(-1, self.pooling.cells.copies).mean(axis=1)
        self._precision = self._precision * by_cell[self.pooling.cell]


def settle(
    likelihood: SiteLikelihood,
    smoother: Smoother,
    rounds: int = 60,
    tolerance: float = 1e-4,
    prepare: Callable[[int], None] | None = None,
) -> Array | None:
    """Local scoring: smooth the working response until the fit moves by far less than its error.

    `prepare` is called with the round's number, between linearising and smoothing. Returns None
    on convergence, else the x at which the fit was still moving most.
    """
    for done in range(rounds):
        working = likelihood.working()
        if prepare is not None:
            prepare(done)
        fit = smoother(working)
        likelihood.advance(fit)
        change = working.weight * (fit.fitted - working.eta) ** 2
        scale = working.scale(working.rss(fit.fitted), fit.df)
        settled = change.sum() < tolerance * fit.df * scale and not likelihood.warming
        if likelihood.quadratic or (done > 0 and settled):
            return None
    return working.points.x[np.argmax(change)]
