"""Poisson counts with the conjugate Gamma prior of 7.1 to 7.3.

The local coefficient is the factor on the start, less one. With M the count that the start
expects in the window and Y the count seen, S = M and S d = Y - M, so that the paper's P0 and
posterior mean follow from the same formulas as in the normal case.
"""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from ..arrays import Array, generalised_inverse
from ..records import Sample
from ..windows.sums import local_misfit
from ..windows.window import Block
from .base import Evidence, Task, evidence_of

SLOPE_SD = 10.0  # of the vague normal prior on 7.2's slope, per window width
_NODES = np.linspace(-4, 4, 81)


def conjugate(task: Task) -> Evidence:
    block, sample, inverse = task.block, task.sample, task.family.link.inverse
    weight = block.kernel * sample.weight
    unit = None
    if task.correction == "taylor":
        level = inverse(task.start[..., 0])
        shape = inverse(sample.offset + block.values(task.start[:, 0]) - task.start[:, :1, 0])
        expected, unit = level * (weight * shape).sum(axis=1)[:, None], 1 / level
        rate = level[:, :1] * shape
    else:
        rates = inverse(sample.offset[:, None] + task.start)
        expected, rate = weight @ rates, rates[:, 0]
    seen, info = weight @ sample.y, expected[..., None, None]
    fitted = rate * (seen / np.maximum(expected[:, 0], 1e-300))[:, None] + 1e-300
    pearson = (weight * (sample.y - fitted) ** 2 + block.kernel * sample.scatter) / fitted
    level_only = block._replace(terms=block.terms[:, :1])
    misfit = local_misfit(
        level_only,
        weight * rate,
        pearson,
        np.zeros(len(sample.y)),
        sample.count,
        generalised_inverse(info[:, 0]),
    )
    return evidence_of(task, info, (seen[:, None] - expected)[..., None], misfit, unit)


def log_linear(
    block: Block, sample: Sample, centre: Array, shape: Array, slope_sd: Array, dispersion: Array
) -> tuple[Array, Array]:
    """The posterior of 7.2, with the slope b integrated out by the trapezoid rule.

    `centre` (a, draws, 2) holds the start's log level and slope, and `shape` (a, draws) is the
    prior's w0 m0(x). Returns the mean (a, draws, 2) of (log E[level], b) and their covariance.
    """
    u = block.terms[:, 1]
    weight = block.kernel * sample.weight / dispersion[:, None]
    exposure = weight * np.exp(sample.offset)
    seen, tilt = weight @ sample.y, (weight * u) @ sample.y
    shape = shape / dispersion[:, None]
    rate, updated = shape / np.exp(np.clip(centre[..., 0], -100, 100)), shape + seen[:, None]

    def exposed(slope: Array) -> Array:
        return exposure * np.exp(np.clip(slope[:, None] * u, -200, 200))

    mode, reach = centre[:, 0, 1], np.abs(u).max(axis=1, initial=0) + 1e-300
    for _ in range(60):
        share = exposed(mode)
        share /= (rate[:, 0] + share.sum(axis=1))[:, None]
        first, second = (share * u).sum(axis=1), (share * u * u).sum(axis=1)
        curvature = updated[:, 0] * (second - first**2) + slope_sd**-2
        step = (tilt - updated[:, 0] * first - (mode - centre[:, 0, 1]) / slope_sd**2) / curvature
        mode = mode + step / np.maximum(np.abs(step) * reach, 1)
        if (step**2 * curvature < 1e-20).all():
            break
    slope = mode[:, None] + 1.5 * curvature[:, None] ** -0.5 * np.sinh(_NODES)
    total = np.column_stack([exposed(column).sum(axis=1) for column in slope.T])[:, None]
    slope, rate, updated = slope[:, None], rate[..., None], updated[..., None]
    prior = ((slope - centre[:, :1, 1:]) / slope_sd[:, None, None]) ** 2 / 2
    mass = slope * tilt[:, None, None] - updated * np.log1p(total / rate) - prior
    mass = softmax(mass + np.log(np.cosh(_NODES)), axis=-1)
    level = updated / (rate + total)
    mean_level, mean_slope = (mass * level).sum(axis=-1), (mass * slope).sum(axis=-1)
    relative = level / mean_level[..., None]
    apart = np.stack([relative - 1, slope - mean_slope[..., None]], axis=2)
    cov = (apart * mass[:, :, None]) @ apart.swapaxes(2, 3)
    cov[..., 0, 0] += (mass * relative**2 / updated).sum(axis=-1)
    return np.stack([np.log(mean_level), mean_slope], axis=-1), cov
