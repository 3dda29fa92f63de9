"""A repair's evidence under the noise that is really round it.

The score takes the errors as normal, and of one variance. An outlier, a noisy stretch or a cluster
of alike rows would then pass for a feature. But a true feature leaves only noise, and those leave
most of themselves. So the likelihood ratio is taken again, with the variance and the tails of what
the repair leaves.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .background import Background
from .tracks import Track

_MEDIAN_SQUARE = 0.455  # of a standard normal variable
_STRAY = np.log(0.1)  # the odds of a repair that explains two rows alone, against two outliers


def _student_weights(before: Array, after: Array, kurtosis: float) -> Array:
    """What each change of error gains under a t of this kurtosis, over the normal's gain."""
    degrees = 4 + 6 / max(kurtosis - 3, 1e-6)
    change = (before**2 - after**2) / (degrees - 2 + after**2)
    change = np.where(np.abs(change) < 1e-9, 1e-9, np.maximum(change, 1e-15 - 1))
    return (degrees + 1) / (degrees - 2 + after**2) * np.log1p(change) / change


def _kurtosis(errors: Array) -> float:
    """As if both tails were like the upper one, less half a standard error."""
    fourth = 2 * len(errors) * np.sum(np.square(np.maximum(errors, 0) ** 2))
    return float(fourth / ((errors @ errors) ** 2 + 1e-300) - np.sqrt(24 / len(errors)))


def _share_without(
    background: Background, j: int, stray: Array, response: Array, s: float, t: float
) -> float:
    """The share of a column's t^2 / s that is left once some cells are free to take any value."""
    if not len(stray):
        return 1.0
    units = 1.0 * (stray[:, None] == np.arange(len(response)))
    among = np.array([background.response(j, unit)[stray] for unit in units])
    taken = np.linalg.pinv(among, hermitian=True) @ response[stray]
    s_left, t_left = s - taken @ response[stray], t - taken @ background.residual(j)[stray]
    return float(max(t_left / t, 0) ** 2 * s / s_left) if s_left > 0.1 * s else 0.0


class Heard(NamedTuple):
    """A column's log likelihood ratio, three times over."""

    normal: float  # as the score has it
    robust: float  # under the noise that it leaves
    others: float  # the same without its two most influential rows
    scale: float  # the errors' variance round it

    def odds(self, normal: float, optimism: float = 1.0) -> float:
        """Its log odds, from those under `normal` errors."""
        robust = normal + optimism * (self.robust - self.normal)
        return float(min(robust, optimism * self.others + _STRAY))


def against_noise(
    background: Background, track: Track, column: Array, variance: Array | None
) -> Heard:
    """`variance` is each cell's over what its weight implies, where that has been fitted."""
    j = track.term
    response, residual = background.response(j, column), background.residual(j)
    s, t = float(column @ response), float(column @ residual)
    if s <= 0 or t == 0:  # the rest of the model holds it already, to within rounding error
        return Heard(0.0, -np.inf, 0.0, 0.0)
    weight = background.weight(j)
    scale = background.equations.scale(background.equations.total - t * t / s, 1)
    before, after = (
        own / np.sqrt(weight * scale) for own in (residual, residual - t / s * response)
    )
    say = response**2 / weight + 1e-300  # each cell's share in the estimate of the size
    say /= say.sum()
    # Each estimate of the noise is taken less half its standard error, so that chance costs little.
    cells, fitted = track.cells, np.ones(len(say)) if variance is None else variance + 1e-300
    nearby = say @ after**2 / (1 + np.sqrt(say @ say / 2))
    typical = (
        np.median((after**2 / fitted)[cells]) / _MEDIAN_SQUARE / (1 + 1.2 / np.sqrt(len(cells)))
    )
    ratio = max(nearby, say @ fitted * max(typical, 1), 1)
    kurtosis = _kurtosis((np.sign(say @ response) * before / np.sqrt(fitted))[cells])
    tails = say @ _student_weights(before / np.sqrt(ratio), after / np.sqrt(ratio), kurtosis)
    gain, normal = float(background.equations.gain(t * t / s)), t * t / s / scale / ratio / 2
    # Two stray rows are likelier beforehand than a repair is, so the other rows have to decide.
    shares = (response * residual / weight / t)[cells]
    shares = shares.round(9)  # so that rounding errors do not decide between cells that are alike
    top = np.array([first := shares.argmax(), np.delete(shares, first).argmax()])
    top[1] += top[1] >= first
    stray = cells[top[np.cumsum(track.count[top]) <= 2]]
    others = _share_without(background, j, stray, response, s, t)
    return Heard(gain, min(min(tails, 1) * normal, gain), others * normal, float(scale * ratio))
