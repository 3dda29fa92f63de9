"""Error variance that changes with x: the evidence for it, and its own automatic curve."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import chdtrc

from ..arrays import Array, chunks, constant, ramp
from ..families.gaussian import MeanSquares
from ..records import Points, Sample, Working
from ..starts.automatic import Basis
from ..windows.axes import Axes
from .likelihood import SiteLikelihood, settle
from .starts import Design, fit_starts, spline_smoother


@dataclass(frozen=True)
class VarianceCurve:
    """sigma^2(x) as a multiple of its overall level."""

    basis: Basis
    coef: Array
    level: float
    limits: tuple[float, float]  # on the log scale: nothing more extreme is extrapolated
    degrees: float  # of freedom behind the variance at a typical point

    def __call__(self, points: Points) -> Array:
        values = [
            self.basis(points.take(c)) @ self.coef for c in chunks(len(points), len(self.coef))
        ]
        return np.exp(np.clip(self.level + np.concatenate(values), *self.limits))


def mean_squares(working: Working, fitted: Array, leverage: Array, copies: int) -> Sample:
    """Each cell's residual mean square over the overall one, weighted by half its freedom."""

    def by_cell(values: Array) -> Array:
        return values.reshape(-1, copies, *values.shape[1:]).sum(axis=1)

    # Where many rows share a site, their own scatter is enough, and cannot be misfit in disguise.
    trust = np.minimum(5 / working.count, 1) ** 2
    rss = by_cell(trust * working.weight * (working.z - fitted) ** 2 + working.scatter)
    dof = by_cell(np.maximum(working.count - 1 + trust * (1 - leverage), 0.1 * working.count))
    points = Points.of(by_cell(working.points.x) / copies, working.points.group[::copies])
    ratio = rss / dof / (max(rss.sum(), working.floor) / dof.sum())
    zero = constant(0.0, len(dof))
    return Sample(points, ratio + 1e-4, dof / 2, constant(1.0, len(dof)), zero, zero, zero)


def evidence(squares: Sample, axes: Axes) -> float:
    """From 0 to 1 as a test of constant variance goes from p = 0.01 to p = 0.0005.

    The test regresses cube roots of the mean squares, which are nearly normal, on slow waves.
    """
    spread = 1 / (9 * squares.weight)
    root = spread**-0.5
    score = (np.cbrt(squares.y) - 1 + spread) * root
    group = squares.points.group
    least = 1.0
    for waves in (1, 4):
        columns = [np.ones((len(score), 1)), group[:, None] == np.unique(group)[1:]]
        for axis, x in zip(axes, squares.points.x.T):
            angle = np.pi * np.outer(
                np.interp(x, axis.values, axis.shares), np.arange(1, waves + 1)
            )
            columns += [np.cos(2 * angle), np.sin(2 * angle)] if axis.period else [np.cos(angle)]
        design = np.hstack(columns) * root[:, None]
        coef, _, rank, _ = np.linalg.lstsq(design, score, rcond=1e-8)
        left = np.sum((score - design @ coef) ** 2)
        explained = score @ score - (score @ root) ** 2 / (root @ root) - left
        noise = (left + 15) / (len(score) - rank + 10)
        least = min(least, 2 * chdtrc(max(rank - 1, 1), max(explained, 0) / noise))
    return ramp(-np.log10(max(least, 1e-300)), 2, 3.3)


def fit_variance(squares: Sample, basis: Basis, strength: float) -> VarianceCurve:
    """Smooth the mean squares on the log scale, and damp the result by `strength`."""
    design, recipes = Design(basis, squares.points), basis.recipes()
    family = MeanSquares(1.0)
    likelihood = SiteLikelihood(squares, family)
    for chosen, updates, rounds in ((recipes[:1], 2, 12), (recipes, 8, 2)):
        settle(likelihood, partial(spline_smoother, design, chosen, updates), rounds, 1e-2)
        # Heavy tails make mean squares noisier than under normal errors.
        pearson = squares.weight @ (squares.y * np.exp(-likelihood.eta) - 1) ** 2
        family.dispersion = max((pearson + 10) / (len(squares.y) + 6), 1.0)
    starts = fit_starts(design, recipes, likelihood.working(), 8)
    mixed, fitted = starts.mixed(), strength * (starts.fitted @ starts.weight)
    fitted = np.maximum(fitted, np.log(1e-4))
    shift = np.log(np.average(np.exp(fitted), weights=squares.weight))
    limits = (fitted.min() - shift, fitted.max() - shift)
    degrees = 2 * squares.weight.sum() / (1 + strength * (mixed.df - 1))
    return VarianceCurve(
        basis, strength * mixed.coef, strength * starts.level - shift, limits, degrees
    )
