"""The delete-knot regression spline of 4.4, on B-splines instead of truncated powers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from ..arrays import Array
from ..records import Points, Working
from ..windows.axes import Axis
from ..windows.margins import extended


@dataclass(frozen=True)
class KnotSpline:
    """A constant and cubic B-splines, which span all cubics, in one local covariate."""

    axis: Axis
    covariate: int
    knots: Array  # the interior ones

    @property
    def size(self) -> int:
        return min(len(self.knots) + 4, self.axis.distinct)

    def _inside(self, x: Array) -> Array:
        knots = np.r_[[0.0] * 4, self.axis.linear(self.knots), [1.0] * 4]
        values = BSpline.design_matrix(np.clip(self.axis.linear(x), 0, 1), knots, 3).toarray()
        values[:, 0] = 1
        return values[:, : self.size]

    def __call__(self, points: Points) -> Array:
        return extended(self.axis, self._inside, points.x[:, self.covariate])


def delete_knots(axis: Axis, covariate: int, working: Working) -> KnotSpline:
    """Begin with many knots, drop the least useful in turn, and keep the best set by BIC."""
    root = np.sqrt(working.weight)

    def rss(knots: Array) -> float:
        design = KnotSpline(axis, covariate, knots)(working.points)
        target = (working.z - working.level) * root
        coef = np.linalg.lstsq(design * root[:, None], target, rcond=None)[0]
        return working.rss(working.level + design @ coef)

    count = int(np.clip(min(axis.distinct // 4, axis.distinct - 5), 0, 20))
    knots = axis.quantile(np.arange(1, count + 1) / (count + 1))
    path = [(rss(knots), knots)]
    scale = working.scale(path[0][0], count + 4)
    while len(knots):
        trials = [np.delete(knots, j) for j in range(len(knots))]
        path.append(min(((rss(trial), trial) for trial in trials), key=lambda step: step[0]))
        knots = path[-1][1]
    best = min(path, key=lambda step: step[0] / scale + np.log(working.n) * len(step[1]))
    return KnotSpline(axis, covariate, best[1])
