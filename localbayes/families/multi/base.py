"""What a family with several linear predictors supplies. `eta` is (predictors, rows)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array, finite_exp
from ...records import Rows
from ..base import Family, Likelihood, Visit
from ..pearson import Pearson
from ..predictive import Tails

_LEAST = 1e-8, 1e-16  # dispersion, as a share of its mean over the rows and of its first guess
_HELD = 0.01  # of the floor over a dispersion, beyond which that has run to zero
_NORMAL = 6.0  # rows, by which a few are given the benefit of the doubt about their tails
_CLIMB = 40  # steps to the likeliest mean, none of them longer than 1
_NUDGE = 1e-5  # for differences in a predictor
Blocks = dict[tuple[int, int], Array]  # a symmetric matrix for each row: a <= b, and absent is 0


class Role(NamedTuple):
    """What one linear predictor is for."""

    kind: str  # 'formula' has the formula's terms; 'variance', 'zero', 'power', 'tails' or 'cut'
    name: str = ""  # which goes before the labels of its terms

    @property
    def shapes(self) -> bool:
        """Is it a spread or a skew?"""
        return self.kind in ("variance", "power")


MEAN, VARIANCE = Role("formula"), Role("variance", "variance")


class Derivatives(NamedTuple):
    """Of each row's log likelihood, in the predictors."""

    score: Array
    information: Blocks

    def times(self, values: Array) -> Array:
        """The information, times (predictors, rows) values."""
        total = np.zeros(self.score.shape)
        for (a, b), block in self.information.items():
            total[a] += block * values[b]
            if a != b:
                total[b] += block * values[a]
        return total

    def scaled(self, score: Array, root: Array) -> Derivatives:
        """Each predictor's score, and each side of its information, times a factor of its own."""
        blocks = {(a, b): own * (root[a] * root[b]) for (a, b), own in self.information.items()}
        return Derivatives(self.score * score, blocks)


class MultiFamily(Family):
    """The first predictor is the main one: it has the offsets, and any start or random effects."""

    roles: tuple[Role, ...]
    dispersion = 1.0
    pools = False
    discrete = False
    least = 1e-14  # a dispersion that the likelihood cannot tell from none
    serial, mixed = False, True  # does it take ar(...), and random effects?
    orthogonal = False  # is a classical fit's covariance from the expected information?

    @property
    def base(self) -> Family | None:
        """The family that it is where the other predictors are constant, if there is one."""
        return None

    @property
    def first(self) -> MultiFamily | None:
        """One with the same predictors to take the first steps, if its own may lead astray."""
        return None

    @property
    def tied(self) -> bool:
        return False

    def find(self, kind: str) -> int | None:
        """The place of the predictor of some kind."""
        return next((k for k, role in enumerate(self.roles) if role.kind == kind), None)

    def typical(self, eta: Array, count: Array) -> Array:
        """For each predictor but the first, the log of its exponential's mean over the rows."""
        return np.log(finite_exp(eta) @ count / count.sum())

    def needs(self, role: Role, y: Array) -> dict[str, Array]:
        """The kinds of row that a level must have, for a finite effect on one predictor."""
        return {}

    def level(self, rows: Rows) -> float:
        """A first guess at the main predictor, less the offset."""
        raise NotImplementedError

    def guesses(self, rows: Rows, main: Array) -> list[float]:
        """A constant for each of the other predictors, given the main one."""
        return []

    def spread(self, rows: Rows, main: Array) -> float | None:
        """The response's scale on the main predictor's, if that has a unit."""
        return None

    def density(self, y: Array, weight: Array, eta: Array) -> Array:
        """Each row's log likelihood."""
        raise NotImplementedError

    def slopes(self, y: Array, weight: Array, eta: Array) -> Derivatives:
        """With the expected information, or the observed where that is never negative."""
        raise NotImplementedError

    def loosening(self, eta: Array) -> Array | float:
        """How fast the log of the main predictor's information falls with the log dispersion."""
        return 1.0

    def sides(self, y: Array, weight: Array, eta: Array) -> Tails:
        raise NotImplementedError

    def moments(self, weight: Array, eta: Array) -> tuple[Array, Array]:
        """The response's mean and variance."""
        raise NotImplementedError

    def measure(self, predictor: int, weight: Array, eta: Array) -> Array:
        """What a repair of one predictor has its excess in: the mean."""
        return self.moments(weight, eta)[0]

    def best(self, y: Array, weight: Array, eta: Array, count: Array | None = None) -> Array:
        """With the predictors of the mean at their likeliest: row by row, or given the rows'
        `count`, each moved by one constant. Those of the spread and the skew stay as they are.
        """
        free = [k for k, role in enumerate(self.roles) if role.kind in ("formula", "zero")]
        eta, pooled = eta.copy(), (lambda v: v) if count is None else (lambda v: count @ v)
        for _ in range(_CLIMB):
            longest = 0.0
            for k in free:
                score, blocks = self.slopes(y, weight, eta)
                told = np.maximum(pooled(blocks[k, k]), 1e-300)
                eta[k] += (step := np.clip(pooled(score[k]) / told, -1, 1))
                longest = max(longest, float(np.max(np.abs(step * pooled(score[k])))))
            if longest < 1e-9:
                break
        return eta

    def row_deviance(self, y: Array, weight: Array, eta: Array) -> Array:
        best, own = (self.density(y, weight, at) for at in (self.best(y, weight, eta), eta))
        return 2 * np.maximum(best - own, 0)

    def likelihood(self, rows: Rows) -> MultiLikelihood:
        return MultiLikelihood(self, rows)


@dataclass(frozen=True)
class MultiLikelihood(Likelihood):
    """A dispersion has a floor, so that rows without any error leave it a maximum."""

    family: MultiFamily
    floor: float = 0.0
    lowest: float = 0.0  # of the floor
    copies: int = 1  # sites for each bin, if the rows are such
    classical: bool = False  # is it to be maximised as it stands?
    observed: bool = False  # has it the observed information?
    excess: Array | float = 1.0  # (predictors, 1) each score's variance, over its information

    def level(self) -> float:
        return self.family.level(self.rows)

    def begun(self, eta: Array) -> MultiLikelihood:
        if (k := self.family.find("variance")) is None:
            return self
        lowest = max(_LEAST[1] * float(np.exp(eta[k, 0])), self.family.least)
        return replace(self, floor=lowest, lowest=lowest)

    def _over(self, eta: Array) -> tuple[Array, Array]:
        """Half of the floor over the dispersion; and of that plus the scatter inside a site."""
        rows, half = self.rows, finite_exp(-eta) / 2
        floor = self.floor * half
        return floor, floor if rows.scatter is None else floor + rows.scatter / rows.count * half

    def loss(self, eta: Array) -> float:
        each = self.family.density(self.rows.y, self.rows.weight, eta)
        if (k := self.family.find("variance")) is not None:
            each = each - self._over(eta[k])[1]
        return float(np.nan_to_num(-2 * np.sum(self.rows.count * each), nan=np.inf))

    def _expected(self, eta: Array) -> Derivatives:
        found = self.family.slopes(self.rows.y, self.rows.weight, eta)
        if (k := self.family.find("variance")) is not None:
            floor, pull = self._over(eta[k])
            found.score[k] += pull
            found.information[k, k] = found.information[k, k] + floor
        return found

    def slopes(self, eta: Array) -> Derivatives:
        """Of all the copies of each row."""
        found, count = self._expected(eta), self.rows.count
        if self.observed:
            steps = _NUDGE * np.eye(len(eta))[:, :, None]
            bend = [self._expected(eta - s).score - self._expected(eta + s).score for s in steps]
            blocks = {(a, b): own[a] for b, own in enumerate(bend) for a in range(b + 1)}
            found = Derivatives(found.score, {at: own / (2 * _NUDGE) for at, own in blocks.items()})
        return Derivatives(
            found.score * count, {at: v * count for at, v in found.information.items()}
        )

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        found = self.slopes(eta)
        return found.score[0], found.information[0, 0]

    def misfit(self, eta: Array) -> None:
        return None

    def pearson(self, eta: Array) -> Pearson:
        rows, (mean, variance) = self.rows, self.family.moments(self.rows.weight, eta)
        squares, count = rows.count * (rows.y - mean) ** 2, np.ascontiguousarray(rows.count)
        crude = np.array([squares.sum(), count @ variance])
        return Pearson(count, squares / variance, 1 / variance, crude)

    def vanished(self, eta: Array) -> Array:
        """The rows whose dispersion is held up by its floor, though their mean would show it."""
        if (k := self.family.find("variance")) is None:
            return np.zeros(eta.shape[1], dtype=bool)
        shown = self.family.loosening(np.r_[np.maximum(eta[:1], 0), eta[1:]])
        return self._over(eta[k])[0] > _HELD * shown**2

    def updated(self, eta: Array, df: float) -> MultiLikelihood:
        """Heavy tails make the score of a spread or a skew noisier than its information says."""
        if (k := self.family.find("variance")) is None:
            return self
        rows, found = self.rows, self.slopes(eta)
        mean = np.average(finite_exp(eta[k]), weights=rows.count)
        new = replace(self, floor=max(_LEAST[0] * float(mean), self.lowest))
        if self.classical:
            return new
        excess = np.ones((len(eta), 1))
        for k in (k for k, role in enumerate(self.family.roles) if role.shapes):
            ratio = self._squares(found.score[k]) / np.sum(found.information[k, k])
            excess[k] = max(ratio * rows.count.sum() / (rows.count.sum() + _NORMAL), 1)
        return replace(new, excess=excess)

    def _squares(self, score: Array) -> float:
        """The sum of the single rows' squared scores.

        Where sites stand for many rows, it is told by the steps between their means, since any
        misfit of those would swamp it.
        """
        count, lag = self.rows.count, self.copies
        if self.rows.scatter is None or len(count) <= lag:
            return float(np.sum(score**2 / count))
        means = score / count
        steps = (means[lag:] - means[:-lag]) ** 2 / (1 / count[lag:] + 1 / count[:-lag])
        return float(lag * count.sum() * steps.mean())

    def updated_over(self, visit: Visit, eta: Array, df: float) -> MultiLikelihood:
        return self.updated(eta, df)
