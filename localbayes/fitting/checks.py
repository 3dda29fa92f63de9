"""Comparing a fit with the automatic one, for what the user should be told."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from ..curves.base import Curve
from ..records import Sample, Working
from ..arrays import evenly
from .outcome import Estimate, Finding


def oversmoothing(estimate: Estimate, reference: Curve, working: Working) -> list[Finding]:
    """Is the curve, on average, more than two standard errors from the automatic fit?"""
    rows = evenly(len(working.z), 256)
    points = working.points.take(rows)
    other = reference.jet(points)
    gap = np.average(
        (estimate.curve.mean(points) - other.mean[:, 0]) ** 2, weights=working.count[rows]
    )
    if (
        gap <= 4 * np.average(other.cov[:, 0, 0], weights=working.count[rows])
        or estimate.search is None
    ):
        return []
    window = replace(estimate.window, span=None, stretch=None)
    better = estimate.search.choose("plugin", window, [window.order]).window.h
    used = estimate.candidates[0].h
    return (
        [Finding("oversmoothed", better)]
        if used is not None and np.prod(better / used) < 0.8
        else []
    )


def overdispersion(sample: Sample, reference: Curve) -> list[Finding]:
    """Is Pearson's statistic for Poisson counts both clearly and materially too large?"""
    mean = np.exp(reference.mean(sample.points))
    expected = sample.weight * mean / sample.count
    # Rows that expect almost nothing say little about dispersion, and very noisily.
    used = expected > 0.2
    squares = sample.weight * (sample.y - mean) ** 2 + sample.scatter
    pearson, dof = np.sum(squares[used] / mean[used]), sample.count[used].sum() - reference.df
    spread = np.sqrt(sample.count[used] @ (2 + 1 / expected[used]))
    if dof > 3 and pearson > 1.3 * dof and ndtr((dof - pearson) / spread) < 1e-4:
        return [Finding("overdispersed", pearson / dof)]
    return []
