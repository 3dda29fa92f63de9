"""Do the residuals along a covariate hold waves that a basis is too coarse for?"""

from __future__ import annotations

import numpy as np
from scipy.fft import dct
from scipy.special import fdtrc

from ..arrays import Array

MOST_WAVES = 256  # half-waves along one covariate; the solver's time goes as their cube
_LEVEL = 1e-4  # of the test that a finer basis has to pass


def unevenness(errors: Array) -> float:
    """Their kurtosis over the normal's: large where the misfit is a few spikes."""
    squares = errors**2 / max(np.mean(errors**2), 1e-300)
    return max(float(np.mean(squares**2)) / 3, 1.0)


def _spectrum(x: Array, score: Array, information: Array) -> tuple[Array, float]:
    """The residuals' energy at each number of half-waves along the ranks of x.

    Also their unevenness, by which that energy varies more than under normal errors.
    """
    cell = np.unique(x, return_inverse=True)[1]
    errors = np.bincount(cell, score) / np.sqrt(np.maximum(np.bincount(cell, information), 1e-300))
    return dct(errors, norm="ortho") ** 2, unevenness(errors)


def _excess_pvalue(energy: Array, uneven: float, waves: int, scale: float) -> float:
    """Is there more energy in the first `waves` than in the faster ones, which are noise?"""
    rest = energy[waves:]
    noise = max(rest.mean(), 0.05 * scale) if len(rest) >= 10 else scale
    degrees = len(rest) if len(rest) >= 10 else 1e6
    return float(fdtrc(waves / uneven, degrees / uneven, energy[:waves].mean() / noise))


def fine_pvalue(x: Array, score: Array, information: Array, scale: float) -> float | None:
    """Of a test for waves faster than a first basis holds; None if the cells are too few."""
    energy, uneven = _spectrum(x, score, information)
    tried = [2**k for k in range(6, 20) if 2**k < 0.8 * len(energy)]
    found = [_excess_pvalue(energy, uneven, waves, scale) for waves in tried]
    return 1 - (1 - min(found)) ** len(found) if found else None


def waves_needed(x: Array, score: Array, information: Array, scale: float, now: float) -> float:
    """The half-waves to allow for: `now`, or the doubling of it that gains most by AIC."""
    energy, uneven = _spectrum(x, score, information)
    tried = [w for w in now * 2.0 ** np.arange(1, 6) if w < 1.5 * min(MOST_WAVES, len(energy) / 3)]
    best, gain = now, 0.0
    for waves in np.minimum(tried, MOST_WAVES):
        resolved = int(0.75 * waves)  # a spline needs more than one knot for each half-wave
        noise = max(float(energy[resolved:].mean()), 0.05 * scale)
        own = energy[:resolved].sum() / noise - 2 * (resolved - 0.5 * now)
        if own > gain and _excess_pvalue(energy, uneven, resolved, scale) < _LEVEL:
            best, gain = float(waves), own
    return best
