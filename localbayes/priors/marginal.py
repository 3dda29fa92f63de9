"""Prior variances by maximum marginal likelihood, for all start curves at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import digamma, gammaln

from ..arrays import Array, apply, square_root
from .shrinkage import Windows

Profile = Callable[[Array], Array]  # of one variance per draw


def _maximise(value: Profile, slope: Profile, typical: Array, top: float) -> Array:
    """The best variance of at least zero: a coarse grid, then the root of the slope beside it."""
    grid = np.log(typical) + np.arange(-9, top, 1.25)[:, None]
    best = np.argmax([value(np.exp(row)) for row in grid], axis=0)
    centre = grid[best, np.arange(len(best))]
    low, high = centre - 1.25, centre + 1.25
    for _ in range(7):
        middle = (low + high) / 2
        rising = slope(np.exp(middle)) > 0
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)
    old, new, old_slope = low, high, slope(np.exp(low))
    at_zero = (best == 0) & (old_slope <= 0)
    for _ in range(4):
        new_slope = slope(np.exp(new))
        change = np.where(new_slope == old_slope, np.inf, new_slope - old_slope)
        old, old_slope, new = (
            new,
            new_slope,
            np.clip(new - new_slope * (new - old) / change, low, high),
        )
    return np.where(at_zero, 0, np.exp(new))


def normal_loglik(variance: Array, values: Array, signal: Array, share: Array) -> Array:
    """Twice the log of (3.5), in terms of the eigenvalues of A^-1 S: arrays (terms, draws)."""
    return share @ (variance * signal / (1 + variance * values) - np.log1p(variance * values))


def normal_variance(values: Array, signal: Array, share: Array) -> Array:
    def slope(variance: Array) -> Array:
        kept = 1 / (1 + variance * values)
        return share @ (kept * (signal * kept - values))

    typical = share.sum() / np.maximum(share @ values, 1e-100) * np.ones(signal.shape[1])
    return _maximise(lambda v: normal_loglik(v, values, signal, share), slope, typical, 34)


def _one_pattern(pattern: Array, info: Array, score: Array, noise: Array, share: Array) -> Array:
    root = square_root(pattern)
    values, vectors = np.linalg.eigh(root @ info @ root)
    signal = apply(vectors.swapaxes(-1, -2) @ root, score) ** 2 / noise[:, None, None]
    values, signal = (
        a.swapaxes(1, 2).reshape(-1, a.shape[1]) for a in (np.maximum(values, 0), signal)
    )
    return normal_variance(values, signal, np.repeat(share, score.shape[-1]))


def _normal(windows: Windows, share: Array) -> Array:
    """One pattern at a time, each given the others, until none moves."""
    shapes, info, score = windows.covariances(), windows.info, windows.score
    count = shapes.shape[2]
    if count == 1:
        return _one_pattern(shapes[:, :, 0], info, score, windows.noise, share)[:, None]
    variances = np.zeros((windows.draws, count))
    # With draws, their Monte Carlo error dwarfs that of a loose tolerance.
    tolerance = 1e-10 if windows.draws == 1 else 1e-2
    for _ in range(200 if windows.draws == 1 else 10):
        before = variances.copy()
        for j in range(count):
            variances[:, j] = 0
            others = (shapes * variances[..., None, None]).sum(axis=2)
            left = np.linalg.inv(np.eye(info.shape[-1]) + info @ others)
            own = np.flatnonzero(shapes[0, 0, j].diagonal())
            pick = (..., own[:, None], own)
            variances[:, j] = _one_pattern(
                shapes[:, :, j][pick],
                (left @ info)[pick],
                apply(left, score)[..., own],
                windows.noise,
                share,
            )
        if np.allclose(variances, before, rtol=tolerance, atol=0):
            break
    return variances


def _gamma_poisson(windows: Windows, share: Array) -> Array:
    """The marginal likelihood of 7.1, with the Gamma prior's shape 1 / (variance * pattern)."""
    used, noise = windows.rank > 0, windows.noise[:, None]
    expected = (windows.info[..., 0, 0] / noise)[used]
    seen = np.maximum(expected + (windows.score[..., 0] / noise)[used], 0)
    pattern, share = (windows.covariances()[..., 0, 0, 0] * noise)[used], share[used]

    def value(variance: Array) -> Array:
        shape = 1 / (variance * pattern)
        ratio = gammaln(shape + seen) - gammaln(shape) - seen * np.log(shape + expected)
        return share @ (ratio - shape * np.log1p(expected / shape))

    def slope(variance: Array) -> Array:
        shape = 1 / (variance * pattern)
        ratio = digamma(shape + seen) - digamma(shape) - np.log1p(expected / shape)
        return -(share @ (shape * (ratio + (expected - seen) / (shape + expected))))

    return _maximise(value, slope, share.sum() / (share @ (expected * pattern)), 22)[:, None]


def marginal_variances(windows: Windows, share: Array) -> Array:
    """(draws, patterns) values of 1 / w0."""
    return _normal(windows, share) if windows.square is None else _gamma_poisson(windows, share)
