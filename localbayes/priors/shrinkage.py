"""Fitted priors. Each gives the gain (W0 + S)^-1, from which (3.1) and (3.2) follow."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ..arrays import Array, apply, inverse_root


@dataclass(frozen=True)
class Windows:
    """The evidence at some points, with the prior's patterns and the error variance there."""

    x: Array
    info: Array  # (m, draws or 1, q, q)
    score: Array  # (m, draws, q)
    unit: Array  # (m, draws or 1)
    noise: Array  # (m,) sigma^2, or the dispersion
    patterns: Array | None
    square: Array | None = None  # T(x), given only under the Gamma prior

    @cached_property
    def _root(self) -> Array:
        return inverse_root(self.info)

    @cached_property
    def inverse(self) -> Array:
        return self._root.swapaxes(-1, -2) @ self._root

    @cached_property
    def rank(self) -> Array:
        """(m,) the number of coefficients that each window can estimate."""
        return np.count_nonzero(np.einsum("mii->mi", self._root[:, 0]), axis=1)

    @cached_property
    def flat(self) -> Array:
        """d(x) of (3.3): the flat-prior estimate less the prior's centre."""
        return apply(self.inverse, self.score)

    @cached_property
    def statistic(self) -> Array:
        """(m, draws) d'Sd / sigma^2, which is P0(x) / sigma^2 at order 0."""
        return (self.flat * self.score).sum(axis=-1) / self.noise[:, None]

    @property
    def draws(self) -> int:
        return self.score.shape[1]

    def covariances(self) -> Array:
        """(m, draws or 1, patterns, q, q), on the scale of the engine's coefficients."""
        if self.patterns is None:
            shapes = (self.info[..., :1, :1] * self.inverse)[:, :, None]
        else:
            shapes = self.patterns[:, None]
        return shapes * self.unit[..., None, None, None]


class Shrinkage(Protocol):
    def gain(self, windows: Windows) -> Array:
        """(m, draws, q, q), for the first `windows.draws` start curves."""


@dataclass(frozen=True)
class Weight:
    """One weight rho(x) on the start for all the local coefficients, as in (2.2)."""

    rho: Array | Callable[[Windows], Array]  # (draws,), or a function giving (m, draws)

    def gain(self, windows: Windows) -> Array:
        rho = self.rho(windows) if callable(self.rho) else self.rho[: windows.draws]
        return (1 - rho)[..., None, None] * windows.inverse


@dataclass(frozen=True)
class WeightMatrix:
    """The matrix weight of (3.8)."""

    rho: Array  # (draws, q, q)

    def gain(self, windows: Windows) -> Array:
        return windows.inverse - self.rho[: windows.draws] @ windows.inverse


@dataclass(frozen=True)
class Variances:
    """W0(x)^-1 as a combination of the structure's patterns."""

    values: Array  # (draws or 1, patterns), each a 1 / w0

    def gain(self, windows: Windows) -> Array:
        values = self.values[: windows.draws]
        if windows.patterns is None:
            prior = values[:, 0] * windows.unit
            odds = prior * windows.info[..., 0, 0]
            gain = (odds / (1 + odds))[..., None, None] * windows.inverse
            gain[..., 0, 0] += prior * (windows.rank == 0)[:, None]
            return gain
        prior = (windows.covariances() * values[..., None, None]).sum(axis=2)
        # Beyond this the prior is flat to rounding error, and would swamp the identity.
        odds = np.einsum("...ab,...ba->...", prior, windows.info)
        prior = prior / np.maximum(odds / 1e14, 1)[..., None, None]
        return np.linalg.solve(np.eye(prior.shape[-1]) + prior @ windows.info, prior)
