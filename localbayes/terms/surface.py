"""A surface in several covariates: a curve in each, and their interactions.

This is the analysis of variance of Gu (2013). Each part is a component with a prior of its own, so
the score can find that a surface is a plane, is additive, or ignores a covariate.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from itertools import combinations, product

import numpy as np

from ..arrays import Array, chunks
from ..records import Points
from ..windows.axes import Axes
from ..windows.margins import extended, mode_covariance, modes
from .curve import Splines
from .detail import Residuals
from .priors import (
    PRIOR,
    Matern,
    MixturePrior,
    PriorShape,
    absence,
    factor_of,
    prior_key,
)
from .smooth import Smooth

_PAIR_COLUMNS = 150  # about so many for all the pairs' first bases together
_RADII = (3.7, 9.5)  # the least and the greatest radius of a pair's first basis
_JOINT_RADIUS = 4.7  # of the interaction of three covariates
_GROWTH = 1.5  # of the radius, from one basis to the next
_MOST_COLUMNS = 450  # of one interaction


@lru_cache(maxsize=64)
def _index(radius: float, counts: tuple[int, ...]) -> Array:
    """(columns, covariates) each product's modes, within a ball. Mode 0 is the constant."""
    spans = (range(min(int(radius), count) + 1) for count in counts)
    return np.array([wave for wave in product(*spans) if 0 < math.hypot(*wave) <= radius])


@lru_cache(maxsize=64)
def _shapes(
    radius: float, counts: tuple[int, ...], cyclic: tuple[bool, ...], _: tuple[float, ...]
) -> list[PriorShape]:
    """The product of the lines, and products of kernels: whole, or less their main effects."""
    index, size = _index(radius, counts), len(counts)
    lines = np.all((index > 0) & (index <= 1 + np.array(cyclic)), axis=1)
    shapes = [
        PriorShape("product of lines", np.eye(len(index))[:, lines] / 3 ** (size / 2), PRIOR.line)
    ]
    lengths = [length for length in PRIOR.length / 2 ** np.arange(8) if length * radius > 0.9][-4:]
    choices = [(length,) * size for length in lengths]
    for long, short in zip(lengths, lengths[1:]):
        choices += [tuple(np.where(np.arange(size) == j, short, long)) for j in range(size)]
    # A finer basis is for an interaction that the data show clearly, and fewer shapes will do.
    wholes = (True, False) if radius <= _RADII[1] else (False,)
    for smoothness, whole, own in product((np.inf, 3.5), wholes, choices):
        kernels = [Matern(smoothness, length) for length in own]
        covariance = np.ones((len(index), len(index)))
        for kernel, used, cycle in zip(kernels, index.T, cyclic):
            margin = mode_covariance(kernel, used.max(), cycle)
            covariance *= margin[np.ix_(used, used)]
        kept = (index > 0).all(axis=1) | whole
        covariance *= np.outer(kept, kept)
        name = f"{'surface' if whole else 'interaction'}, " + " by ".join(f"{v:.2g}" for v in own)
        mass = (1 - PRIOR.line) / (2 * len(wholes) * len(choices))
        factor = factor_of(covariance / covariance.trace())
        slope = max(kernel.slope for kernel in kernels)
        shapes.append(PriorShape(name, factor, mass, slope, max(own) < PRIOR.length / 2))
    return shapes


@dataclass(frozen=True)
class Interaction:
    """Products of the smoothest waves of two or three covariates."""

    covariates: tuple[int, ...]
    axes: Axes
    radius: float

    @property
    def _counts(self) -> tuple[int, ...]:
        return tuple(min(axis.distinct - 1, int(self.radius)) for axis in self.axes)

    @cached_property
    def index(self) -> Array:
        return _index(self.radius, self._counts)

    @property
    def size(self) -> int:
        return len(self.index)

    def _margins(self, x: Array) -> list[Array]:
        return [
            np.c_[np.ones(len(x)), extended(axis, partial(modes, axis, count), x[:, j])]
            for j, axis, count in zip(self.covariates, self.axes, self._counts)
        ]

    def __call__(self, x: Array) -> Array:
        first, *others = (own[:, used] for own, used in zip(self._margins(x), self.index.T))
        return math.prod(others, start=first)

    def combined(self, x: Array, coef: Array) -> Array:
        if len(self.axes) > 2:
            return self(x) @ coef
        table, (first, second) = np.zeros(np.add(self._counts, 1)), self._margins(x)
        table[tuple(self.index.T)] = coef
        return np.einsum("ij,ij->i", first @ table, second)

    def shapes(self) -> list[PriorShape]:
        cyclic = tuple(bool(axis.period) for axis in self.axes)
        return _shapes(self.radius, self._counts, cyclic, prior_key())

    def finer(self, residuals: Residuals, df: float) -> Interaction:
        """Finer if the residuals hold faster waves, or the fit uses most of the basis."""
        larger = [replace(self, radius=self.radius * _GROWTH**k) for k in (1, 2)]
        larger = [one for one in larger if self.size < one.size <= _MOST_COLUMNS]
        if len(self.axes) > 2 or not larger:
            return self
        beyond = replace(self, radius=larger[-1].radius * _GROWTH)
        spectrum = residuals.across(*beyond._margins(residuals.sites.x))
        distance = np.hypot(*np.indices(spectrum.squares.shape))
        for one in reversed(larger):
            faster = distance > one.radius
            if spectrum.excess((distance > one.radius / _GROWTH) & ~faster, faster):
                return one
        return larger[0] if df > self.size / 2 else self


@dataclass(frozen=True, kw_only=True)
class Surface(Smooth):
    """Its columns are a constant, each covariate's splines, and then each interaction's."""

    given: tuple[Splines | Interaction, ...] = ()  # in place of the first bases

    @cached_property
    def parts(self) -> tuple[Splines | Interaction, ...]:
        if self.given:
            return self.given
        axes = self.domain.axes
        sets: list[tuple[int, ...]] = list(combinations(range(len(axes)), 2))
        radii = [float(np.clip(np.sqrt(_PAIR_COLUMNS / len(sets)), *_RADII))] * len(sets)
        if len(axes) in (3, 4):
            sets += combinations(range(len(axes)), 3)
            radii += [_JOINT_RADIUS if len(axes) == 3 else _RADII[0]] * (len(sets) - len(radii))
        joint = (Interaction(s, tuple(axes[j] for j in s), r) for s, r in zip(sets, radii))
        return (*map(Splines, axes), *joint)

    @cached_property
    def _ends(self) -> list[int]:
        return np.cumsum([1, *(part.size for part in self.parts)]).tolist()

    @property
    def size(self) -> int:
        return self._ends[-1]

    def _read(self, k: int, x: Array) -> Array:
        """What part k takes of the covariates."""
        return x[:, k] if isinstance(self.parts[k], Splines) else x

    def _columns(self, sites: Points) -> Array:
        each = (part(self._read(k, sites.x)) for k, part in enumerate(self.parts))
        return np.hstack([np.ones((len(sites), 1)), *each])

    def _combined(self, sites: Points, coef: Array) -> Array:
        values, own = np.full(len(sites), coef[0]), np.split(coef, self._ends)[1:]
        for rows in chunks(len(sites), 128):
            for k, part in enumerate(self.parts):
                values[rows] += part.combined(self._read(k, sites.x[rows]), own[k])
        return values

    def _mixtures(self) -> list[MixturePrior]:
        found = []
        # Of many interactions, few are expected to be present.
        interactions = max(len(self.parts) - len(self.domain.axes), 1)
        absent = 1 - (1 - absence(self.departure)) / np.sqrt(interactions)
        for k, (part, first) in enumerate(zip(self.parts, self._ends)):
            if isinstance(part, Splines):
                found.append(part.mixture(f"covariate {k + 1}", first, self.departure))
            else:
                name = "covariates " + " and ".join(str(j + 1) for j in part.covariates)
                found.append(
                    MixturePrior(name, slice(first, first + part.size), part.shapes(), absent)
                )
        return found

    def _straight(self) -> Array:
        lines = [first for axis, first in zip(self.domain.axes, self._ends) if not axis.period]
        return np.eye(self.size)[:, [0, *lines]]

    def finer(self, residuals: Residuals, df: Array) -> Smooth:
        parts = tuple(
            part.finer(residuals.along(k), own)
            if isinstance(part, Splines)
            else part.finer(residuals, own)
            for k, (part, own) in enumerate(zip(self.parts, df[-len(self.parts) :]))
        )
        same = all(new is old for new, old in zip(parts, self.parts))
        return self if same else replace(self, given=parts)

    @property
    def may_hide(self) -> bool:
        return self.size <= replace(self, given=()).size * 2

    def coarsest(self) -> Smooth:
        return replace(self, given=tuple(map(Splines, self.domain.axes)))
