"""A quick screen for detail that a basis is too coarse to hold.

The screen only proposes a finer basis. The fit takes it if the score then rises.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.fft import dct

from ..arrays import Array
from ..records import Points

_PROMISING = 5.0  # the log Bayes factor of the screen from which a finer basis is worth a fit


class Spectrum(NamedTuple):
    """The squares of standardised residuals' coefficients, in order of rising frequency."""

    squares: Array
    kurtosis: float  # the residuals', over the normal's: so many coefficients move as one

    def excess(self, band: Array | slice, rest: Array | slice) -> bool:
        """Have the coefficients in a `band` clearly more variance than the `rest`?

        Those stand for the noise, since any misfit has inflated the dispersion.
        """
        own, rest = self.squares[band], self.squares[rest]
        if not (len(own) and len(rest)) or own.mean() <= rest.mean():
            return False
        pooled = np.r_[own, rest].mean()
        gain = sum(len(part) * np.log(pooled / (part.mean() + 1e-300)) for part in (own, rest)) / 2
        return bool(gain > _PROMISING * self.kurtosis)

    def doublings(self, resolved: float, most: float) -> int:
        """How often to double a basis that holds `resolved` half-waves, to at most `most`."""
        ends = [
            resolved / 2,
            *(resolved * 2**k for k in range(1, int(np.log2(most / resolved)) + 1)),
        ]
        bands = [(int(low), int(high)) for low, high in zip(ends, ends[1:])]
        found = [self.excess(slice(low, high), slice(high, None)) for low, high in bands]
        return int(np.flatnonzero([False, *found]).max(initial=0))


class Residuals(NamedTuple):
    """What a fit leaves at one term's cells."""

    sites: Points
    score: Array  # the weighted residuals, summed over each cell
    information: Array  # the weights, likewise

    def _kurtosis(self, errors: Array) -> float:
        return max(float(np.mean((errors**2 / (np.mean(errors**2) + 1e-300)) ** 2)) / 3, 1.0)

    def along(self, covariate: int, chosen: Array | slice = slice(None)) -> Spectrum:
        """At 0, 1, 2, ... half-waves along the ranks of one covariate."""
        cell = np.unique(self.sites.x[chosen, covariate], return_inverse=True)[1]
        score, weight = (np.bincount(cell, v[chosen]) for v in (self.score, self.information))
        errors = score / np.sqrt(np.maximum(weight, 1e-300))
        return Spectrum(dct(errors, norm="ortho") ** 2, self._kurtosis(errors))

    def across(self, first: Array, second: Array) -> Spectrum:
        """At the product of each of the `first` columns with each of the `second`."""
        variances = (first.T**2 * self.information) @ second**2 + 1e-300
        errors = self.score / np.sqrt(np.maximum(self.information, 1e-300))
        return Spectrum(((first.T * self.score) @ second) ** 2 / variances, self._kurtosis(errors))
