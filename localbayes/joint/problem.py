"""A least squares problem, as it is stated and as it stands once the rows have been visited."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..arrays import Array
from ..batches import Batch, Batches, Sum
from ..families.base import Likelihood
from ..records import Points
from .effects import Effects
from .equations import Equations
from .layout import Layout
from .predictor import ZERO, Predictor
from .serial import Serial
from .visits import Approximation, Linearised, Placed, Placing
from .working import Integrated, RowSums, coupled, equations_of, sums_of


@dataclass(frozen=True)
class RowVariance:
    """A `multiple` of some `power` of the rows' variances, whose log has a fit of its own."""

    placing: Placing
    logs: Predictor
    least: float  # of the logs
    power: float = 1.0
    multiple: float = 1.0

    def __call__(self, batch: Batch) -> Array:
        logs = np.maximum(Placed(self.placing, batch).values(self.logs), self.least)
        return self.multiple * np.exp(self.power * logs)

    def times(self, other: RowVariance) -> RowVariance:
        return replace(
            self, power=self.power + other.power, multiple=self.multiple * other.multiple
        )

    def to_the(self, power: float, times: float = 1.0) -> RowVariance:
        return replace(self, power=self.power * power, multiple=times * self.multiple**power)


@dataclass(frozen=True)
class Problem:
    batches: Batches
    likelihood: Likelihood  # of their sample
    layout: Layout
    known: Callable[[Points], Array]  # (m, 1) the start or a level
    serial: Serial | None = None
    effects: Effects | None = None
    about: Predictor = ZERO  # where the likelihood is approximated
    inside_bins: bool = True  # is a row's place inside its bin allowed for?
    precision: RowVariance | None = None  # multiplies the weights
    # Each row's variance over what its weight implies, if they differ.
    ratio: RowVariance | None = None
    dispersion: float | None = None  # if it is to be held fixed

    @property
    def approximation(self) -> Approximation:
        likelihood = self.likelihood
        if not self.batches.whole:
            likelihood = replace(likelihood, rows=likelihood.rows.take(np.arange(0)))
        placing = self.layout.placing
        return Approximation(likelihood, placing, self.known, self.about, self.precision)


def _at_batch(
    approximation: Approximation, function: Callable[[Linearised], Sum], batch: Batch
) -> Sum:
    return function(Linearised.of(approximation, batch))


def _at_predictor(
    predictor: Predictor, function: Callable[[Likelihood, Array], Sum], rows: Linearised
) -> Sum:
    return function(rows.likelihood, rows.predictor(predictor))


def _total(problem: Problem, rows: Linearised, function: Callable[[Linearised], Sum]) -> Sum:
    if problem.batches.whole:
        return function(rows)
    return problem.batches.total(partial(_at_batch, rows.approximation, function))


@dataclass(frozen=True)
class Posed:
    problem: Problem
    rows: Linearised  # at the sample
    sums: RowSums
    equations: Equations
    integrated: Integrated | None

    @classmethod
    def of(cls, problem: Problem, df: float, sums: RowSums | None = None) -> Posed:
        """`df` are those of the last fit, for the dispersion. Given `sums` save the visit."""
        rows = Linearised.of(problem.approximation, problem.batches.sample)
        sums = sums or _total(problem, rows, partial(sums_of, problem.serial, True))
        dispersion = problem.dispersion or problem.likelihood.dispersion(sums.misfit, df)
        return cls._from(problem, rows, sums, dispersion)

    @classmethod
    def _from(
        cls,
        problem: Problem,
        rows: Linearised,
        sums: RowSums,
        dispersion: float | None,
        gram: Array | None = None,
    ) -> Posed:
        bare = equations_of(problem.layout, problem.likelihood, sums, dispersion, gram)
        return cls(problem, rows, sums, *coupled(bare, rows, problem.serial, problem.effects))

    def about(self, predictor: Predictor) -> Posed:
        """For a quadratic likelihood, whose weights and two-way tables stay as they are."""
        problem, normal = replace(self.problem, about=predictor), self.bare.normal
        rows = Linearised.of(problem.approximation, problem.batches.sample)
        sums = _total(problem, rows, partial(sums_of, problem.serial, False))
        sums = sums._replace(tables=sums.tables._replace(pairs=self.sums.tables.pairs))
        return self._from(problem, rows, sums, normal.dispersion, normal.gram)

    def with_serial(self, problem: Problem) -> Posed:
        """For a problem that differs only in the errors' correlation."""
        sums = sums_of(problem.serial, True, self.rows)
        return self._from(problem, self.rows, sums, self.equations.normal.dispersion)

    @property
    def bare(self) -> Equations:
        """Before any random effects were integrated out."""
        return self.integrated.bare if self.integrated else self.equations

    def total(self, function: Callable[[Linearised], Sum]) -> Sum:
        """One visit to all the rows."""
        return _total(self.problem, self.rows, function)

    def visit(self, predictor: Predictor, function: Callable[[Likelihood, Array], Sum]) -> Sum:
        return self.total(partial(_at_predictor, predictor, function))
