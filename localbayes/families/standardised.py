"""Errors of one unknown shape, whose spread may change along the curve.

The curve is fitted by least squares to eta + sigma psi(e) / mean(psi'), for standardised residuals
e. That has the estimator's own variance, so the bands need no further calibration. A shape
learnt from the residuals says nothing of their level, which a mean or a quantile has to fix.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ..arrays import Array
from ..records import Rows
from .base import Likelihood
from .student import Robust, Scaled

MOST_SPENT = 0.5  # the leverage beyond which a residual is not magnified any further
_REFITS = 8  # of the shape. It has settled long before, and a choice in it could flip for ever


class Shape(Protocol):
    def loss(self, errors: Array) -> Array: ...

    def pull(self, errors: Array) -> tuple[Array, Array]:
        """psi, the derivative of the loss, and psi'."""


@dataclass(frozen=True)
class Shaped(Scaled):
    """A family whose errors are `scale` ** 0.5 times a standard variable."""

    scale: float = 1.0
    level_doubt: float = 0.0
    uneven = True

    def standard(self, y: Array, mean: Array, weight: Array) -> Array:
        return (y - mean) * np.sqrt(weight / self.scale)


class Learnt(NamedTuple):
    family: Shaped
    shape: Shape
    level_variance: float  # of the mean or quantile of the standardised errors, times n


@dataclass(frozen=True)
class Standardised(Robust):
    family: Shaped
    spread: Array | float = 1.0  # sigma at each row, weights included
    shape: Shape | None = None
    tilt: float = 0.0  # taken off psi, so that its equation holds at the wanted level
    steepness: float = 1.0  # mean(psi')
    spent: float = 0.0  # the mean leverage
    refits: int = 0

    def centre(self, errors: Array) -> float:
        """The statistic of the errors that the curve makes zero."""
        raise NotImplementedError

    def learn(self, errors: Array, df: float) -> Learnt:
        """From centred errors."""
        raise NotImplementedError

    def errors(self, eta: Array) -> Array:
        return (self.rows.y - eta) / self.spread

    def after_pilot(self, eta: Array, spread: Array) -> tuple[Likelihood, Array]:
        spread = np.maximum(spread, np.sqrt(self.floor()))
        family = replace(self.family, scale=float(np.average(spread**2, weights=self.rows.count)))
        new = replace(self, family=family, spread=spread / np.sqrt(self.rows.weight))
        return new, eta + new.spread * new.centre(new.errors(eta))

    def _pull(self, errors: Array) -> Array:
        assert self.shape is not None
        return (self.shape.pull(errors)[0] - self.tilt) / self.steepness

    def updated(self, eta: Array, df: float) -> Likelihood:
        if self.refits >= _REFITS and self.shape is not None:
            return self._levelled(eta)
        if np.ndim(self.spread) == 0:  # there was no pilot
            return self.after_pilot(eta, np.full(len(eta), self.sigma(eta)))[0].updated(eta, df)
        errors, count = self.errors(eta), self.rows.count
        # Each row has drawn the curve to itself. A shape learnt from that would draw it closer.
        spent = min(df / count.sum(), MOST_SPENT)
        errors = errors + spent / (1 - spent) * (0 if self.shape is None else self._pull(errors))
        errors -= self.centre(errors)
        family, shape, variance = self.learn(errors, df)
        pull, slope = shape.pull(errors)
        square = float(np.cov(pull, aweights=count, ddof=0))
        # No estimator of a location is a hundred times worse than the errors' unit spread.
        steepness = max(float(np.average(slope, weights=count)), np.sqrt(square) / 100, 1e-12)
        doubt = max(variance - square / steepness**2, 0) * family.scale / self.rows.mass.sum()
        new = replace(
            self,
            family=replace(family, level_doubt=float(doubt)),
            shape=shape,
            steepness=steepness,
            spent=spent,
            refits=self.refits + 1,
        )
        return replace(new, tilt=float(np.average(pull, weights=count)))._levelled(eta)

    def _levelled(self, eta: Array) -> Standardised:
        assert self.shape is not None
        errors = self.errors(eta)
        wider = errors + ((1 - self.spent) ** -0.5 - 1) * self._pull(errors)  # studentised
        pull = self.shape.pull(errors - self.centre(wider))[0]
        return replace(self, tilt=float(np.average(pull, weights=self.rows.count / self.spread)))

    def loss(self, eta: Array) -> float:
        """Its derivative is the score times the precisions that an uneven spread gives the rows."""
        assert self.shape is not None
        errors = self.errors(eta)
        each = self.shape.loss(errors) - self.tilt * errors
        return 2 * self.family.scale * float(self.rows.count @ each) / self.steepness

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        if self.shape is None:
            return self.updated(eta, 1).derivatives(eta)
        return self.rows.mass * self.spread * self._pull(self.errors(eta)), self.rows.mass

    def plain(self, eta: Array) -> Rows:
        return replace(self.rows, y=eta + self.spread * self._pull(self.errors(eta)))
