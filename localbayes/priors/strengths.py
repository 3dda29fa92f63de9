"""Empirical Bayes estimates of the prior's strength, from the windows at a set of anchors.

Each is estimated anew for every start curve. A new rule is a function and a line in a table.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array, chunks
from ..windows.kernels import KERNELS
from ..windows.window import Window
from .marginal import marginal_variances
from .shrinkage import Shrinkage, Variances, Weight, WeightMatrix, Windows

SMOOTHING = 3.0  # the width, in windows, over which 'smoothed' averages P0


class Anchors(NamedTuple):
    """The paper's set I: the cells' midpoints, or every row (8.5)."""

    windows: Windows
    share: Array  # (m,) how many anchors each one stands for
    parameters: float  # k q: the local coefficients that the anchors amount to
    window: Window
    width: Array  # (d,) a typical window's


def _ratio(expected: Array | float, found: Array) -> Array:
    """expected / found, truncated to [0, 1]."""
    return np.where(found > expected, np.maximum(expected, 0) / np.maximum(found, 1e-300), 1.0)


def pointwise_weight(windows: Windows) -> Array:
    """(2.6), by the trace statistic above order 0; for the Gamma prior, (7.3)."""
    if windows.square is None:
        return _ratio(windows.rank[:, None], windows.statistic)
    chance = windows.square[:, :1, 0] * windows.inverse[:, :1, 0, 0]
    return _ratio(1.0, 1 + windows.statistic - chance)


def _pointwise(anchors: Anchors) -> Shrinkage:
    return Weight(pointwise_weight)


def _average_weight(anchors: Anchors, factor: float = 1.0) -> Array:
    windows, share = anchors.windows, anchors.share
    return _ratio(factor * share @ windows.rank, share @ windows.statistic)


def _pooled(anchors: Anchors) -> Shrinkage:
    """(2.7) and (7.4), or (3.8) with each eigenvalue's real part held to [0, 1]."""
    windows = anchors.windows
    if windows.score.shape[-1] == 1:
        return Weight(_average_weight(anchors))
    share = anchors.share / (anchors.share @ (windows.rank > 0)) / windows.noise
    values, vectors = np.linalg.eig(np.einsum("m,mda,mdb->dab", share, windows.flat, windows.score))
    return WeightMatrix(
        ((vectors / np.maximum(values.real, 1)[:, None]) @ np.linalg.pinv(vectors)).real
    )


def _stein(anchors: Anchors) -> Shrinkage:
    """(8.1), with k - 2 becoming k q - 2 for q local coefficients."""
    return Weight(_average_weight(anchors, max(1 - 2 / max(anchors.parameters, 1), 0)))


@dataclass(frozen=True)
class LocalAverage:
    """rho(x) from a kernel average of P0 over the anchors, or the pooled weight far from all."""

    x: Array
    expected: Array
    found: Array
    window: Window
    width: Array

    def __call__(self, windows: Windows) -> Array:
        found, result = self.found[:, : windows.draws], []
        for part in chunks(len(windows.x), len(self.x)):
            gaps = [
                self.window.offsets(self.x, windows.x[part], j) / h
                for j, h in enumerate(self.width)
            ]
            weight = KERNELS["epanechnikov"].weight(4 * np.sum(np.square(gaps), axis=0))
            weight[weight @ self.expected == 0] = 1
            result.append(_ratio((weight @ self.expected)[:, None], weight @ found))
        return np.concatenate(result)


def _smoothed(anchors: Anchors) -> Shrinkage:
    windows, share = anchors.windows, anchors.share
    found = share[:, None] * windows.statistic
    return Weight(
        LocalAverage(
            windows.x, share * windows.rank, found, anchors.window, SMOOTHING * anchors.width
        )
    )


def _moments(anchors: Anchors) -> Shrinkage:
    """(2.8) and 4.1: the trace of (3.4), averaged. Several patterns each use their own diagonal."""
    windows, share = anchors.windows, anchors.share
    shapes = windows.covariances()
    reach = np.einsum("m,mdj->dj", share, np.einsum("...jab,...ba->...j", shapes, windows.info))
    if shapes.shape[2] == 1:
        excess = (share @ (windows.statistic - windows.rank[:, None]))[:, None]
    else:
        found = windows.flat * windows.score / windows.noise[:, None, None]
        expected = np.einsum("...ab,...ba->...a", windows.inverse, windows.info)
        excess = np.einsum("m,mda,jaa->dj", share, found - expected, shapes[0, 0] > 0)
    return Variances(np.where(reach > 0, np.maximum(excess, 0) / np.maximum(reach, 1e-300), 0))


def _marginal(anchors: Anchors) -> Shrinkage:
    return Variances(marginal_variances(anchors.windows, anchors.share))


Rule = Callable[[Anchors], Shrinkage]
# Rules that give the start's weight itself, and rules that give w0 for any structure.
DIRECT: dict[str, Rule] = {
    "pointwise": _pointwise,
    "pooled": _pooled,
    "stein": _stein,
    "smoothed": _smoothed,
}
MODELLED: dict[str, Rule] = {"moments": _moments, "ml": _marginal}


def known(strength: Array) -> Shrinkage:
    """A given w0, or one for each pattern. Zero is the flat prior."""
    if not strength.any():
        return Weight(np.zeros(1))
    return Variances(1 / np.maximum(strength, 1e-13 * (strength == 0))[None])
