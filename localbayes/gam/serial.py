"""Errors whose correlation is phi to the power of the time between two rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from .tables import Precision


@dataclass(frozen=True)
class Serial:
    """Such errors are Markov, so only neighbours in time meet in their precision."""

    earlier: Array
    later: Array
    steps: Array  # the time between the two, in median steps
    phi: float = 0.0

    @classmethod
    def of(cls, clock: Array, series: Array) -> Serial:
        order = np.lexsort((clock, series))
        joined = np.diff(series[order]) == 0
        steps = np.diff(clock[order])[joined]
        return cls(order[:-1][joined], order[1:][joined], steps / np.median(steps))

    @property
    def whole(self) -> bool:
        """Are all steps whole numbers? Only then has a negative phi a meaning."""
        return bool(np.allclose(self.steps, np.round(self.steps), rtol=1e-6))

    @cached_property
    def _links(self) -> tuple[Array, Array]:
        """Each pair's correlation, and 1 less its square."""
        link = np.exp(np.log(max(abs(self.phi), 1e-300)) * self.steps)
        if self.phi < 0:
            link *= 1 - 2 * (np.round(self.steps) % 2)
        return link, np.maximum(1 - link * link, 1e-9)

    def precision(self, weight: Array) -> Precision:
        link, fresh = self._links
        diagonal = np.ones(len(weight))
        diagonal[self.later] = 1 / fresh
        diagonal[self.earlier] += link * link / fresh
        between = -link / fresh * np.sqrt(weight[self.earlier] * weight[self.later])
        return Precision(diagonal * weight, self.earlier, self.later, between)

    def logdet(self) -> float:
        """Of the correlation matrix."""
        return float(np.log(self._links[1]).sum())

    def innovations(self, errors: Array) -> Array:
        """Standardised errors, made independent."""
        (link, fresh), result = self._links, errors.copy()
        result[self.later] = (errors[self.later] - link * errors[self.earlier]) / np.sqrt(fresh)
        return result
