"""Starts with a few parameters: m0(x, xi), and the posterior of xi."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..arrays import Array, inverse_root, scaled_inverse, scaled_root
from ..errors import LocalBayesError, listing
from ..families.links import Link
from ..records import Points

DRAWS = 100  # the paper's "100 likely start curves"


class Form(Protocol):
    """How a start's value on the link scale depends on its parameters."""

    def values(self, points: Points, params: Array) -> Array:
        """(m, draws) for `params` of shape (draws, p)."""

    def gradient(self, points: Points, params: Array) -> Array:
        """(m, p) at one vector of parameters."""


@dataclass(frozen=True)
class Linear:
    """A linear basis. Its parameters are those of centred, orthonormal columns, for accuracy."""

    columns: Callable[[Points], Array]
    centre: Array | float = 0.0
    whitening: Array | None = None

    def gradient(self, points: Points, params: Array) -> Array:
        centred = self.columns(points) - self.centre
        return centred if self.whitening is None else centred @ self.whitening

    def values(self, points: Points, params: Array) -> Array:
        return self.gradient(points, params[0]) @ params.T


@dataclass(frozen=True)
class Nonlinear:
    """A curve on the response scale, as a function of a start's inputs and parameters."""

    curve: Callable[[Array, Array], Array]
    link: Link
    guess: Array
    shifts: Callable[[Points], Array] | None = None  # (m, p) of each point's own parameters

    def values(self, points: Points, params: Array) -> Array:
        each = params if self.shifts is None else params[:, :, None] + self.shifts(points).T
        with np.errstate(all="ignore"):
            values = np.column_stack([self.link(self.curve(points.inputs, p)) for p in each])
        # A mean on the edge of its range, such as a rate of zero, is all but certain.
        return values if self.link.name == "identity" else np.clip(values, -100, 100)

    def gradient(self, points: Points, params: Array) -> Array:
        """By steps in proportion to each parameter, or to its guess if those change nothing."""
        result = np.empty((len(points), len(params)))
        least = 1e-3 * np.where(self.guess == 0, 1, np.abs(self.guess))
        for j, unit in enumerate(np.eye(len(params))):
            for step in 2e-4 * np.unique([abs(params[j]), max(abs(params[j]), least[j])]):
                values = self.values(points, params + np.outer([-2, -1, 1, 2], step * unit))
                with np.errstate(all="ignore"):
                    result[:, j] = values @ [1, -8, 8, -1] / (12 * step)
                    if np.ptp(values, axis=1).max() > 1e-6 * np.abs(values).max():
                        break
        return result


@dataclass(frozen=True)
class Start:
    """A fitted start. `report` @ `params` are the parameters as the user wrote them."""

    form: Form
    params: Array
    cov: Array
    bread: Array  # the inverse information per unit dispersion
    df: float
    names: tuple[str, ...] = ()
    report: Array | None = None
    level: float = 0.0  # added to every value
    separated: bool = False  # no finite estimate existed without a weak prior

    def values(self, points: Points, params: Array | None = None) -> Array:
        """(m, draws) on the link scale; one column, at the estimate, by default."""
        values = self.form.values(points, self.params[None] if params is None else params)
        # Where a drawn theory curve is no possible mean, the estimated one stands in for it.
        return self.level + np.where(np.isfinite(values), values, values[:, :1])

    def gradient(self, points: Points) -> Array:
        return self.form.gradient(points, self.params)

    def reported(self) -> tuple[Array, Array]:
        report = np.zeros((0, len(self.params))) if self.report is None else self.report
        return report @ self.params, report @ self.cov @ report.T

    def _spread(self, normal: Array) -> Array:
        return self.params + normal @ scaled_root(self.cov)

    def sigma_points(self) -> Array:
        """2p parameter vectors that give (2.9) exactly, when the estimate is linear in them."""
        size = len(self.params)
        steps = np.sqrt(size) * np.eye(size)
        return self._spread(np.vstack([steps, -steps])) if size else self.params[None]

    def draws(self, seed: int) -> Array:
        """Likely parameters: antithetic pairs, scaled to the posterior's exact covariance."""
        size = len(self.params)
        if not size or 2 * size > DRAWS:
            return self.sigma_points()
        normal = np.random.default_rng(seed).standard_normal((DRAWS // 2, size))
        normal = normal @ inverse_root(normal.T @ normal / len(normal)).T
        return self._spread(np.vstack([normal, -normal]))

    def updated(self, mean: Array, covariance: Array) -> Start:
        """The posterior under an informative normal prior on the reported parameters (2.3)."""
        if self.report is None or len(mean) != len(self.names):
            raise LocalBayesError(
                f"start_prior has {len(mean)} means, but the start has {len(self.names)} named "
                f"parameters ({listing(self.names)}). Name a start, and give one mean for each."
            )
        estimate, spread = self.reported()
        gain = self.cov @ self.report.T @ scaled_inverse(spread + covariance)
        cov = self.cov - gain @ self.report @ self.cov
        return replace(self, params=self.params + gain @ (mean - estimate), cov=(cov + cov.T) / 2)
