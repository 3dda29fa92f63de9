"""Forecasts: the curve, plus the serial error that the rows of the fit lead one to expect."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array, eye_array, hstack

from ..arrays import Array
from ..curves.base import Forwarding, Jet
from ..fitting.fit import Fit
from ..frames.reader import Query
from ..records import Points
from .posterior import Target, TargetPosterior
from .residuals import RowFit, row_weight


def _joined(first: Points, second: Points) -> Points:
    both = ((f.name, getattr(first, f.name), getattr(second, f.name)) for f in fields(Points))
    arrays = {
        name: np.concatenate([a, b])
        if isinstance(a, np.ndarray) and isinstance(b, np.ndarray)
        else None
        for name, a, b in both
    }
    return replace(first, **arrays)  # type: ignore[arg-type]


def _precision(fit: Fit, eta: Array, weight: Array) -> Array:
    """Of an error on the scale of the link, per unit dispersion."""
    link = fit.family.link
    variance = np.maximum(fit.family.variance(link.inverse(eta)), 1e-300)
    return np.maximum(weight * link.slope(eta) ** 2 / variance, 1e-300)


@dataclass(frozen=True)
class Forecast(TargetPosterior):
    """An error in the curve is also in the residuals that are carried forward, and so cancels."""

    rows: RowFit

    @classmethod
    def of(cls, rows: RowFit, query: Query, target: Target) -> Forecast:
        # The forwarding hides a monotone curve's draws, which know nothing of the errors.
        return cls(rows.fit, Forwarding(rows.fit.curve), query, target, rows)

    @cached_property
    def _carried(self) -> tuple[csr_array, Array]:
        """From the rows' errors to the new rows'; and the share of the variance that is left."""
        fit, rows, query = self.fit, self.rows, self.query
        assert fit.serial is not None and query.times is not None
        weights, left = fit.serial.expected(*query.times)
        old = _precision(fit, rows.eta, rows.weight)
        new = _precision(fit, super().eta(), row_weight(fit, query))
        return diags_array(new**-0.5) @ weights @ fit.serial.means(np.sqrt(old)), left

    @cached_property
    def _error(self) -> Array:
        slope = np.maximum(self.fit.family.link.slope(self.rows.eta), 1e-300)
        return self._carried[0] @ (self.rows.resid / slope)

    def eta(self) -> Array:
        return super().eta() + self._error

    @property
    def fresh(self) -> Array | float:
        """Counts and trials vary as their family says, whatever the past has told."""
        return self._carried[1] if self.fit.family.dispersion is None else 1.0

    @cached_property
    def _curve(self) -> Jet:
        points, weights = self.query.points, csc_array(self._carried[0])
        used = np.flatnonzero(np.diff(weights.indptr))
        both = _joined(points, self.rows.table.query.points.take(used))
        sums = csc_array(hstack([eye_array(len(points)), -weights[:, used]]))
        mean, variance = self.curve.mean(points), self.fit.curve.sum_variance(both, sums)
        return Jet.of((mean + self._error)[:, None], variance[:, None, None])
