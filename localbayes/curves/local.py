"""The paper's estimator: one start, one window and one prior, through steps (a) to (e)."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, apply, chunks, generalised_inverse, square_root
from ..engines.base import Evidence, LocalModel
from ..engines.gamma import SLOPE_SD, conjugate, log_linear
from ..priors.shrinkage import Shrinkage, Windows
from ..priors.structures import patterns
from ..progress import track
from ..records import Points, Sample
from ..starts.derivatives import along
from ..windows.polynomials import monomials
from .base import Jet, Parts, WindowCurve, joined, standardised


class Conditional(NamedTuple):
    """The posterior given each start curve."""

    mean: Array  # (m, draws, k)
    cov: Array  # (m, draws or 1, k, k)
    noise: Array  # (m,)
    evidence: Evidence | None


@dataclass(frozen=True)
class Hierarchical(WindowCurve):
    """Step (e): a posterior given the start, averaged over likely starts (2.9, 3.9, 7.5)."""

    model: LocalModel
    draws: Array  # the estimate, then any draws to average over
    anchors: Sample  # rows at which the hat matrix's diagonal is summed
    scale: float

    @abstractmethod
    def conditional(
        self, points: Points, axis: int, order: int, draws: Array, frozen: bool = False
    ) -> Conditional:
        """`frozen` keeps the strength at what the estimated start gave."""

    @abstractmethod
    def _noise_paths(self, points: Points, axis: int, order: int, normal: Array) -> Array:
        """Unit-variance errors given the start, from white noise (size, `_noise_size`)."""

    @property
    @abstractmethod
    def _noise_size(self) -> int: ...

    def _chunks(self, points: Points, draws: int) -> list[slice]:
        return chunks(len(points), draws * self.model.window.size**2 // 2)

    def _start_jet(self, points: Points, axis: int, order: int, draws: Array) -> Array:
        values = partial(self.model.start.values, params=draws)
        axes = self.model.axes
        return along(values, points, axes, np.eye(len(axes))[axis], order).swapaxes(1, 2)

    def _averaged(self, given: Conditional) -> tuple[Array, Array, Array]:
        """The mean, each draw's distance from it, and the mean covariance given the draw."""
        mean, cov = (a[:, 1:] if a.shape[1] > 1 else a for a in (given.mean, given.cov))
        centre = mean.mean(axis=1)
        apart = mean - centre[:, None]
        if self.gamma:  # (7.5) averages the rate, not its logarithm
            top = mean[..., 0].max(axis=1)
            centre[:, 0] = top + np.log(np.exp(mean[..., 0] - top[:, None]).mean(axis=1))
            factor = np.ones(mean.shape)
            factor[..., 0] = np.exp(mean[..., 0] - centre[:, :1])
            apart[..., 0], cov = factor[..., 0] - 1, cov * factor[..., None] * factor[..., None, :]
        return centre, apart, cov.mean(axis=1)

    def _jet(self, points: Points, axis: int, order: int) -> Jet:
        given = self.conditional(points, axis, order, self.draws)
        mean, apart, cov = self._averaged(given)
        jet = Jet.of(mean, cov + apart.swapaxes(1, 2) @ apart / apart.shape[1])
        if given.evidence is None:
            return jet
        evidence = given.evidence
        if self.gamma:
            rate = (
                self.model.family.link.inverse(self.model.start.values(points)[:, 0]) * given.noise
            )
            jet = jet._replace(
                one_count=rate / np.where(evidence.rows > 0, evidence.info[:, 0, 0, 0], 1)
            )
        return jet._replace(empty=(evidence.rows == 0) * 1.0, unstable=evidence.unstable)

    def jet(self, points: Points, axis: int = 0, order: int = 0) -> Jet:
        parts = track(self._chunks(points, len(self.draws)), "Predicting")
        return joined(self._jet(points.take(part), axis, order) for part in parts)

    def paths(
        self, points: Points, axis: int, order: int, size: int, rng: np.random.Generator
    ) -> Array:
        result = np.empty((size, len(points)))
        mixing = rng.standard_normal((size, max(len(self.draws) - 1, 1)))
        seed = rng.integers(2**63)
        for part in self._chunks(points, len(self.draws)):
            chunk, white = points.take(part), np.random.default_rng(seed)
            _, apart, cov = self._averaged(self.conditional(chunk, axis, order, self.draws))
            apart, local = apart[..., order] / np.sqrt(mixing.shape[1]), cov[:, order, order]
            for rows in chunks(size, self._noise_size // 8):
                normal = white.standard_normal((rows.stop - rows.start, self._noise_size))
                errors = self._noise_paths(chunk, axis, order, normal) * np.sqrt(local)
                result[rows, part] = standardised(
                    errors + mixing[rows] @ apart.T, local + (apart**2).sum(axis=1)
                )
        return result

    @cached_property
    def df(self) -> float:
        """The trace of the hat matrix, with the strength held fixed."""
        start, sample = self.model.start, self.anchors
        directions = square_root(start.bread)
        step = 1e-3 * np.sqrt(self.scale)
        draws = np.vstack([start.params, start.params + step * directions])
        total = 0.0
        for part in self._chunks(sample.points, len(draws)):
            rows = sample.take(part)
            given = self.conditional(rows.points, 0, 0, draws, frozen=True)
            eta = given.mean[..., 0]
            through_start = (
                (eta[:, 1:] - eta[:, :1]) / step * (start.gradient(rows.points) @ directions)
            )
            own = np.minimum(given.cov[:, 0, 0, 0] / given.noise, 1e100)
            weight = self.model.family.derivatives(rows.y, rows.weight, eta[:, 0] + rows.offset)[1]
            total += float(np.minimum(weight * (own + through_start.sum(axis=1)), 1).sum())
        return total * float(self.model.sample.count.sum() / sample.count.sum())


@dataclass(frozen=True)
class LocalBayes(Hierarchical):
    shrinkage: Shrinkage
    structure: Any
    known: bool  # the strength was given, not estimated
    frozen: bool  # the strength is estimated once, not for every draw
    variance: Callable[[Points], Array] | str  # a multiple of `scale`, 'constant' or 'local'
    doubt: float  # the variance added where a window is empty
    ridge: Array  # (q,) a weak precision on the slopes, for the automatic prior
    degrees: float = np.inf
    estimated: float | None = None  # the sigma^2 behind the strength, if `scale` is that of 8.2

    @property
    def gamma(self) -> bool:  # type: ignore[override]
        return self.model.engine is conjugate

    @property
    def highest_derivative(self) -> int:  # type: ignore[override]
        return self.model.window.order

    @property
    def _order(self) -> int:
        """Of the coefficients that the prior's strength acts on."""
        return 0 if self.gamma else self.model.window.order

    def noise(self, points: Points, evidence: Evidence) -> Array:
        if callable(self.variance):
            return self.scale * self.variance(points)
        if self.variance == "constant":
            return np.full(len(points), self.estimated or self.scale)
        usable = evidence.dof >= 1
        local = np.where(usable, evidence.rss / np.where(usable, evidence.dof, 1), self.scale)
        return np.maximum(local, 1e-12 * self.scale)

    def windows(
        self, points: Points, draws: Array, model: LocalModel | None = None
    ) -> tuple[Windows, Evidence]:
        shapes = patterns(self.structure, self.model, points, self._order)

        def gain(at: Array, info: Array, unit: Array) -> Array:
            own = None if shapes is None else shapes[at]
            blank = Windows(points.x[at], info[:, None], info[:, :1], unit[:, None], unit, own)
            return self.shrinkage.gain(blank)[:, 0]

        evidence = (model or self.model).evidence(points, draws, gain if self.known else None)
        info = evidence.info
        if self.ridge.any():
            info = info + np.diag(self.ridge) * (evidence.rows > 0)[:, None, None, None]
        noise, square = self.noise(points, evidence), evidence.square if self.gamma else None
        return Windows(
            points.x, info, evidence.score, evidence.unit, noise, shapes, square
        ), evidence

    def gain(self, windows: Windows, frozen: bool) -> Array:
        if frozen or self.frozen:
            info, score, unit = (a[:, :1] for a in (windows.info, windows.score, windows.unit))
            windows = replace(windows, info=info, score=score, unit=unit)
        return self.shrinkage.gain(windows)

    def _selector(self, axis: int, order: int) -> Array:
        """(k, q): from local coefficients to derivatives along one covariate (8.7)."""
        window = self.model.window
        terms = monomials(len(window.h), self._order)
        return np.array(
            [
                [
                    (term == (axis,) * k) * math.factorial(k) / window.unit[axis] ** k
                    for term in terms
                ]
                for k in range(order + 1)
            ]
        )

    def _combine(self, start: Array, axis: int, change: Array, cov: Array) -> tuple[Array, Array]:
        """The jet of the curve, from the start's and from the local coefficients' posterior."""
        order = start.shape[-1] - 1
        if self.gamma:
            factor = np.maximum(1 + change, 1e-100)
            return start + np.log(factor), cov / factor[..., None]
        through = self._selector(axis, order)
        if self.model.correction == "multiplicative":
            leibniz = np.zeros((*start.shape, order + 1))
            for k, j in zip(*np.tril_indices(order + 1)):
                leibniz[..., k, j] = math.comb(k, j) * start[..., k - j]
            through = leibniz @ through
        return start + apply(through, change), through @ cov @ through.swapaxes(-1, -2)

    def conditional(
        self, points: Points, axis: int, order: int, draws: Array, frozen: bool = False
    ) -> Conditional:
        windows, evidence = self.windows(points, draws)
        gain = self.gain(windows, frozen)
        noise = windows.noise * self.scale / (self.estimated or self.scale)
        if self.gamma and self.model.window.order:
            mean, cov = self._log_linear(points, draws, windows, gain)
            mean, cov = mean[..., : order + 1], cov[..., : order + 1, : order + 1]
        else:
            spread = (gain + gain.swapaxes(-1, -2)) / 2 * noise[:, None, None, None]
            start = self._start_jet(points, axis, order, draws)
            mean, cov = self._combine(start, axis, apply(gain, windows.score), spread)
        # (3.8) is no true posterior, and may give a negative variance where S(x) is unusual.
        diagonal = np.arange(order + 1)
        cov[..., diagonal, diagonal] = np.abs(cov[..., diagonal, diagonal])
        if self.doubt:
            size = self.doubt / self.model.axes[axis].length ** (2.0 * diagonal)
            cov = cov + (evidence.rows == 0)[:, None, None, None] * np.diag(size)
        return Conditional(mean, cov, noise, evidence)

    def _log_linear(
        self, points: Points, draws: Array, windows: Windows, gain: Array
    ) -> tuple[Array, Array]:
        model = self.model
        expected, unit = windows.info[..., 0, 0], model.window.unit[0]
        shape = np.clip(1 / np.maximum(gain[..., 0, 0], 1e-300) - expected, 1e-10, 1e14)
        centre = model.centre(points, draws)
        width = np.minimum(
            model.window.h[0] * model.neighbours.stretch(points), model.axes[0].length
        )
        mean, cov = np.empty(centre.shape), np.empty((*centre.shape, 2))
        for block in model.neighbours.blocks(points):
            at, sample = block.at, model.sample.take(block.rows)
            slope_sd = SLOPE_SD * unit / width[at]
            mean[at], cov[at] = log_linear(
                block, sample, centre[at], shape[at], slope_sd, windows.noise[at]
            )
        per_x = np.array([1, 1 / unit])
        return mean * per_x, cov * np.outer(per_x, per_x)

    @property
    def _noise_size(self) -> int:
        return len(self.model.sample.y) + 1

    def _noise_paths(self, points: Points, axis: int, order: int, normal: Array) -> Array:
        sample = self.model.sample
        term = monomials(len(self.model.axes), self.model.window.order).index((axis,) * order)
        result = np.empty((len(normal), len(points)))
        for block in self.model.neighbours.blocks(points):
            weight = sample.weight[block.rows]
            inverse = generalised_inverse(block.moments(block.kernel * weight))
            loading = block.values(inverse[:, term]) * block.kernel * np.sqrt(weight)
            variance = (loading**2).sum(axis=1)
            errors = standardised(normal[:, block.rows] @ loading.T, variance)
            result[:, block.at] = np.where(variance > 0, errors, normal[:, -1:])
        return result

    def _parts(self, points: Points) -> Parts:
        windows, evidence = self.windows(points, self.draws[:1])
        start = self._start_jet(points, 0, 0, self.draws[:1])
        local = self._combine(start, 0, windows.flat, windows.inverse)[0][:, 0, 0]
        taken = (self.gain(windows, True) @ windows.info)[:, 0, 0, 0]
        local = np.where(evidence.rows > 0, local, np.nan)
        return Parts(start[:, 0, 0], local, np.clip(1 - taken, 0, 1), evidence.rows)

    def parts(self, points: Points) -> Parts:
        return joined(self._parts(points.take(part)) for part in self._chunks(points, 1))
