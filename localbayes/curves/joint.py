"""The joint posterior as a curve: of the whole model, or of some of its terms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array

from ..arrays import Array, chunks, evenly
from ..batches import added
from ..gam.posterior import Posterior
from ..progress import track
from ..records import Points
from ..starts.derivatives import along
from ..terms.groups import GroupCurves
from ..terms.random import effect_columns, written_columns
from ..terms.repairs import Repair
from ..terms.smooth import Domain, Smooth
from ..windows.axes import Axes, beyond
from .base import Curve, Jet, joined, standardised
from .walls import UNSURE, WallRows, Walls

_CENTRED = 30_000  # rows over which the columns are averaged
_NO_GAP = 0.05  # of the range: the widest distance to a row that the knots allow for themselves


class Drift(NamedTuple):
    """How far one smooth term may wander where there are no rows, by its own prior.

    The variance grows with the distance as that of a random slope does, until it nears that of the
    difference between two unrelated values of the term.
    """

    label: str
    domain: Domain
    slope: float  # the mean square of the prior's slope, per range
    size: float  # and of its values

    def __call__(self, points: Points) -> tuple[Array, Array]:
        """The variance that it adds to the curve, and to the slope per range."""
        axes, x = self.domain.axes, self.domain.view(points).x
        # Between a few evenly spaced values there is no gap to speak of.
        void = np.max([a.void(c) - 0.5 / (a.distinct - 1) for a, c in zip(axes, x.T)], axis=0)
        free = self.slope * (beyond(axes, x) + np.maximum(void - _NO_GAP, 0) / 2) ** 2
        share = free / (free + 2 * self.size + 1e-300) * self.domain.multiplier(points) ** 2
        return 2 * self.size * share, self.slope * share


class Loadings(NamedTuple):
    """The curve and its derivatives as linear functions of uncorrelated unit errors."""

    mean: Array  # (m, k)
    shared: Array  # (m, k, errors)
    effects: list[csr_array] | None  # for each derivative, (m, errors) of the levels' own


@dataclass(frozen=True)
class JointCurve(Curve):
    """The `known` part, plus the terms whose labels are `chosen`, less their `centre`."""

    posterior: Posterior
    known: Callable[[Points], Array] | None  # (m, 1)
    axes: Axes
    names: tuple[str, ...]  # of the covariates; one that has two periods is there twice
    degrees: float = np.inf
    walls: Walls | WallRows | None = None
    chosen: frozenset[str] | None = None  # None is the whole model, with its random effects
    centre: Array | None = None  # the mean over the rows of the columns, then of the windows

    @property
    def df(self) -> float:
        return float(self.posterior.df.sum()) + self.posterior.effects_df

    @cached_property
    def _drifts(self) -> list[Drift]:
        return [
            Drift(term.label, term.domain, weights.slope, weights.bends)
            for weights in self.posterior.weights
            if isinstance(term := self.posterior.terms[weights.term], Smooth)
            and self._has(term.label)
        ]

    def _has(self, label: str) -> bool:
        return self.chosen is None or label in self.chosen

    @cached_property
    def _used(self) -> list[bool]:
        """Which repairs belong to the chosen terms."""
        return [self._has(self.posterior.terms[r.term].label) for r in self.posterior.repairs]

    def _seen(self, points: Points) -> Points:
        """Some terms alone are the population's, even if a start's parameters vary by level."""
        return points if self.chosen is None else replace(points, members=None)

    def _columns(self, points: Points) -> Array:
        """The known part, then the terms' columns."""
        points = self._seen(points)
        parts = [np.zeros((len(points), 1)) if self.known is None else self.known(points)]
        for term, own in zip(self.posterior.terms, self.posterior.slices):
            used = self._has(term.label)
            parts.append(
                term.columns(points) if used else np.zeros((len(points), own.stop - own.start))
            )
        return np.hstack(parts)

    def _direction(self, axis: int) -> Array:
        return np.array([name == self.names[axis] for name in self.names], dtype=float)

    def _windows(self, repair: Repair, points: Points, axis: int, order: int) -> Array:
        """(m, order + 1, windows)"""
        domain, direction = repair.domain, self._direction(axis)

        def values(at: Points, derivative: int = 0) -> Array:
            return (repair.each_window(domain.view(at), derivative) * domain.multiplier(at)).T

        if len(domain.axes) > 1:
            return along(values, points, self.axes, direction, order)
        moves = direction[domain.covariates[0]]
        return np.stack([values(points, k) * moves**k for k in range(order + 1)], axis=1)

    def features(self, points: Points, axis: int = 0, order: int = 0) -> Array:
        """(m, order + 1, features) `_columns`, then the windows of each repair."""
        parts = [along(self._columns, points, self.axes, self._direction(axis), order)]
        for repair, used in zip(self.posterior.repairs, self._used):
            unused = np.zeros((len(points), order + 1, len(repair.size)))
            parts.append(self._windows(repair, points, axis, order) if used else unused)
        features = np.concatenate(parts, axis=-1)
        if self.centre is not None:
            features[:, 0] -= self.centre
        return features

    def _effects(self, points: Points, axis: int, order: int) -> list[csr_array] | None:
        """Z and its derivatives, if any point is of a known level."""
        random = self.posterior.random
        if random is None or self.chosen is not None or points.members is None:
            return None
        if not (points.members >= 0).any():
            return None
        written = partial(written_columns, random.groupings)
        jets = along(written, points, self.axes, self._direction(axis), order)
        return [effect_columns(random.groupings, points, jets[:, k]) for k in range(order + 1)]

    def _assemble(self, features: Array) -> tuple[Array, Array, list[Array]]:
        """The known part; a column for each coefficient; and each repair's windows."""
        posterior = self.posterior
        ends = np.cumsum([1, posterior.slices[-1].stop, *(len(r.size) for r in posterior.repairs)])
        known, columns, *windows = np.split(features, ends[:-1], axis=-1)
        means = [own @ repair.coef[:, None] for own, repair in zip(windows, posterior.repairs)]
        return known[..., 0], np.concatenate([columns, *means], axis=-1), windows

    def _by_groups(self, points: Points, columns: Array) -> Array:
        """`columns` times the root. Most may be groups' curves, which have a quicker way."""
        posterior, others, parts = self.posterior, np.ones(columns.shape[1], dtype=bool), []
        for term, own in zip(posterior.terms, posterior.slices):
            if isinstance(term, GroupCurves) and self._has(term.label):
                others[own] = False
                parts.append(term.times(points, posterior.root[own]))
        if not parts:
            return columns @ posterior.root
        return sum(parts, columns[:, others] @ posterior.root[others])

    def _loadings(self, points: Points, axis: int, order: int) -> Loadings:
        posterior, random = self.posterior, self.posterior.random
        known, columns, windows = self._assemble(self.features(points, axis, order))
        mean, own = known + columns @ posterior.coef, None
        if random is not None and (effects := self._effects(points, axis, order)):
            mean += np.column_stack([z @ random.mean for z in effects])
            columns = columns - np.stack([z @ random.slope for z in effects], axis=1)
            own = [z @ random.root.T for z in effects]
        flat = columns.reshape(-1, columns.shape[-1])
        plain = not order and own is None and self.centre is None
        parts = [self._by_groups(points, flat) if plain else flat @ posterior.root]
        for weight, apart, k, _ in posterior.alternatives:
            part = flat @ apart.T
            if k is not None:
                sizes = posterior.repairs[k].size
                part[:, : len(sizes)] += windows[k].reshape(len(flat), -1) * sizes
            parts.append(part * np.sqrt(weight))
        return Loadings(mean, np.hstack(parts).reshape(*mean.shape, -1), own)

    def errors(self, points: Points) -> tuple[Array, Array]:
        """(m, errors) its loadings on the posterior's; and the standard deviation of the rest."""
        _, shared, effects = self._loadings(points, 0, 0)
        rest = self._far(points, 0, 0)[:, 0] + (_row_products(*effects * 2) if effects else 0)
        return shared[:, 0], np.sqrt(rest)

    def _chunks(self, points: Points, order: int = 0, least: int = 0) -> list[slice]:
        width = len(self.posterior.coef) + sum(len(d.weight) for d in self.posterior.alternatives)
        return chunks(len(points), max(width * (8 if order else 3), least))

    def _far(self, points: Points, axis: int, order: int) -> Array:
        """(m, order + 1) the variance that the terms' drifts add."""
        total, moves = np.zeros((len(points), order + 1)), self._direction(axis)
        for drift in self._drifts:
            value, slope = drift(points)
            total[:, 0] += value
            if moves[list(drift.domain.covariates)].any():
                rate = drift.slope / (drift.size + 1e-300) / self.axes[axis].length ** 2
                total[:, 1:] += np.outer(
                    slope / self.axes[axis].length ** 2, rate ** np.arange(order)
                )
        return total

    def split_mean(self, points: Points) -> tuple[Array, Array]:
        """What the terms give, and what their repairs add."""
        posterior, smooth, repaired = self.posterior, np.zeros(len(points)), np.zeros(len(points))
        points = self._seen(points)
        if self.known is not None:
            smooth += self.known(points)[:, 0]
        for term, own in zip(posterior.terms, posterior.slices):
            if self._has(term.label):
                smooth += term.value(points, posterior.coef[own])
        sizes = posterior.coef[posterior.slices[-1].stop :]
        for repair, size, used in zip(posterior.repairs, sizes, self._used):
            if used:
                values = repair.values(repair.domain.view(points))
                repaired += size * values * repair.domain.multiplier(points)
        if posterior.random is not None and (effects := self._effects(points, 0, 0)):
            smooth += effects[0] @ posterior.random.mean
        if self.centre is not None:
            known, columns, _ = self._assemble(self.centre)
            smooth -= known + columns @ posterior.coef
        return smooth, repaired

    def mean(self, points: Points) -> Array:
        parts = track(chunks(len(points), 8), "Predicting")
        return np.concatenate([np.add(*self.split_mean(points.take(part))) for part in parts])

    def jet(self, points: Points, axis: int = 0, order: int = 0) -> Jet:
        parts = track(self._chunks(points, order), "Predicting")
        return joined(self._jet(points.take(part), axis, order) for part in parts)

    def _jet(self, points: Points, axis: int, order: int) -> Jet:
        mean, shared, effects = self._loadings(points, axis, order)
        cov = shared @ shared.swapaxes(1, 2) + self._far(points, axis, order)[..., None] * np.eye(
            order + 1
        )
        for (a, one), (b, other) in product(enumerate(effects or ()), repeat=2):
            cov[:, a, b] += _row_products(one, other)
        return Jet.of(mean, cov)

    def paths(
        self, points: Points, axis: int, order: int, size: int, rng: np.random.Generator
    ) -> Array:
        noise = np.c_[self.posterior.noise(size, rng), rng.standard_normal(size)]
        result, seed = np.empty((size, len(points))), int(rng.integers(2**62))
        for part in self._chunks(points, order, size // 8):
            chunk = points.take(part)
            _, shared, effects = self._loadings(chunk, axis, order)
            variance = self._far(chunk, axis, order)[:, order]
            draws = noise @ np.c_[shared[:, order], np.sqrt(variance)].T
            variance += (shared[:, order] ** 2).sum(axis=1)
            if effects:  # each effect has a stream of its own, so that only those needed are drawn
                used = np.unique(effects[order].indices)
                white = [np.random.default_rng([seed, k]).standard_normal(size) for k in used]
                draws += (effects[order][:, used] @ np.reshape(white, (-1, size))).T
                variance += _row_products(effects[order], effects[order])
            result[:, part] = standardised(draws, variance)
        return result

    def covariance(self, first: Points, second: Points) -> Array:
        result = np.empty(len(first))
        for part in self._chunks(first):
            both = first.take(part), second.take(part)
            a, b = (self._loadings(points, 0, 0) for points in both)
            result[part] = np.einsum("ij,ij->i", a.shared[:, 0], b.shared[:, 0])
            result[part] += np.sqrt(
                np.prod([self._far(points, 0, 0)[:, 0] for points in both], axis=0)
            )
            if a.effects and b.effects:
                result[part] += _row_products(a.effects[0], b.effects[0])
        return result

    def sum_variance(self, points: Points, weight: csc_array) -> Array:
        common, own = 0.0, None
        for part in self._chunks(points):
            chunk = points.take(part)
            _, shared, effects = self._loadings(chunk, 0, 0)
            common += weight[:, part] @ np.c_[shared[:, 0], np.sqrt(self._far(chunk, 0, 0))]
            own = added(own, weight[:, part] @ effects[0] if effects else None)
        return np.sum(np.square(common), axis=1) + (0 if own is None else _row_products(own, own))

    @cached_property
    def built_walls(self) -> Walls | None:
        """Some terms alone have none."""
        if self.chosen is not None or not isinstance(self.walls, WallRows):
            return self.walls if isinstance(self.walls, Walls) and self.chosen is None else None
        mean, shared, _ = self._loadings(self.walls.rows.points, 0, 0)
        return self.walls.walls(mean[:, 0], shared[:, 0])

    def ceilings(self, points: Points, reaches: Array) -> Array | None:
        if (walls := self.built_walls) is None:
            return None
        limits = np.tile([-np.inf, np.inf], (len(reaches), len(points), 1))
        for part in self._chunks(points):
            chunk = points.take(part)
            mean, shared, effects = self._loadings(chunk, 0, 0)
            sd = np.linalg.norm(shared[:, 0], axis=1, keepdims=True)
            if not len(unsure := np.flatnonzero(sd > UNSURE)):
                continue
            other = self._far(chunk, 0, 0)[:, 0] + (_row_products(*effects * 2) if effects else 0)
            for own, reach in zip(limits, reaches):
                steps = walls.reach(shared[unsure, 0] / sd[unsure], reach)
                half = np.hypot(steps * sd[unsure], reach * np.sqrt(other[unsure, None]))
                own[part][unsure] = mean[unsure] + half * [-1, 1]
        return limits

    def columns(self, points: Points) -> Array:
        """(m, coefficients)"""
        return self._assemble(self.features(points)[:, 0])[1]

    def only(self, labels: set[str], known: bool = False) -> JointCurve:
        return replace(self, chosen=frozenset(labels), known=self.known if known else None)

    def centred(self, points: Points, count: Array) -> JointCurve:
        """With mean 0 over some points. Of very many, a sample will do for all but the level."""
        if len(points) > _CENTRED:
            some = evenly(len(points), _CENTRED)
            rough = self.centred(points.take(some), count[some])
            assert rough.centre is not None
            rough.centre[0] += np.average(rough.mean(points), weights=count)
            return rough
        total = sum(
            count[part] @ self.features(points.take(part))[:, 0] for part in self._chunks(points)
        )
        return replace(self, centre=total / count.sum())

    @property
    def smooth_labels(self) -> set[str]:
        return {term.label for term in self.posterior.terms if isinstance(term, Smooth)}


def _row_products(a: csr_array, b: csr_array) -> Array:
    return np.ravel(a.multiply(b).sum(axis=1))
