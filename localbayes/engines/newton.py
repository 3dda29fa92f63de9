"""Any local likelihood with a link (7.4), by its normal approximation at the posterior mode."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import Array, apply, generalised_inverse
from ..windows.sums import local_misfit
from .base import Evidence, Task, evidence_of

# The precision of the reference prior, on the link scale. It is what gives a window with no
# events, or with separated outcomes, a finite mode to expand about.
REFERENCE_PRECISION = 0.25
_ROUNDS = 60


def _expansion(task: Task, base: Array, change: Array) -> tuple[Array, Array, Array, Array]:
    """S, S d, the weights and the linear predictor, with the likelihood expanded at `change`."""
    block, sample = task.block, task.sample
    eta = np.clip(base + block.values(change), -60, 60)
    score, weight = task.family.derivatives(sample.y, block.kernel * sample.weight, eta)
    info = block.moments(weight)
    return info, apply(block.terms, score) + apply(info, change), weight, eta


def _mode(
    task: Task, base: Array, change: Array, gain: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Newton's method in all windows at once. Also returns where it did not converge."""
    for _ in range(_ROUNDS):
        info, score, _, _ = _expansion(task, base, change)
        step = apply(gain(info), score) - change
        size = np.abs(task.block.values(step) * (task.block.kernel > 1e-9)).max(axis=1, initial=0)
        change = change + step * (2 / np.maximum(size, 2))[:, None]
        if (size < 1e-9).all():
            break
    return change, ~(size < 1e-6)


def laplace(task: Task) -> Evidence:
    block, sample, family, start = task.block, task.sample, task.family, task.start
    taylor = task.correction == "taylor"
    base = sample.offset + (block.values(start[:, 0]) if taylor else start[:, 0])
    # In (7.1) w0 counts units of exposure, each worth m0(x) of information on the log scale.
    unit = np.ones((len(block.at), 1))
    if taylor and family.link.name == "log":
        unit = family.variance(rate := family.link.inverse(start[..., 0])) / rate**2
    spread = apply(block.terms**2, block.kernel) / (block.kernel.sum(axis=1)[:, None] + 1e-300)
    reference = REFERENCE_PRECISION * spread[:, None] * np.eye(spread.shape[1])

    def weakly(info: Array) -> Array:
        return generalised_inverse(info + reference)

    guess = family.initial(sample.y, sample.weight) if len(sample.y) else sample.y
    weight = block.kernel * sample.weight * family.link.slope(guess)
    change = apply(weakly(block.moments(weight)), apply(block.terms, weight * (guess - base)))
    change, unstable = _mode(task, base, change, weakly)
    if (known := task.gain) is not None:
        exact, lost = _mode(task, base, change, lambda info: known(info, unit[:, 0]))
        # A mode far beyond the reference prior's is a likelihood still climbing towards infinity.
        lost |= np.abs(block.values(exact - change) * block.kernel).max(axis=1, initial=0) > 15
        change, unstable = np.where(lost[:, None], change, exact), unstable | lost
    info, score, weight, eta = _expansion(task, base, change)
    if taylor:
        score = score[:, None] - apply(info[:, None], start - start[:, :1])
    else:
        score = score[:, None] - block.sums(weight, start - start[:, :1])
    mean = family.link.inverse(eta)
    pearson = (sample.weight * (sample.y - mean) ** 2 + sample.scatter) / family.variance(mean)
    misfit = local_misfit(
        block,
        weight,
        block.kernel * pearson,
        np.zeros(len(sample.y)),
        sample.count,
        generalised_inverse(info),
    )
    return evidence_of(task, info[:, None], score, misfit, unit, unstable * 1.0)
