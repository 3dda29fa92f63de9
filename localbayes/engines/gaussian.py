"""The normal local likelihood of sections 2, 3, 5.1 and 5.2, whose sums are exact."""

from __future__ import annotations

import numpy as np

from ..arrays import apply, generalised_inverse
from ..windows.sums import local_misfit
from .base import Evidence, Task, evidence_of


def least_squares(task: Task) -> Evidence:
    block, sample, start = task.block, task.sample, task.start
    y = sample.y - sample.offset
    weight = block.kernel * sample.weight
    info = block.moments(weight)[:, None]
    factor = np.ones(len(y))
    if task.correction == "taylor":
        residual = y - block.values(start[:, 0])
        score = apply(block.terms, weight * residual)[:, None] - apply(info, start - start[:, :1])
    elif task.correction == "additive":
        residual = y - start[:, 0]
        score = block.sums(weight, y[:, None] - start)
    else:
        residual, factor = y - start[:, 0], start[:, 0]
        score = block.sums(weight, start * (y[:, None] - start))
        rows = [block.sums(weight * term, start**2) for term in block.terms.swapaxes(0, 1)]
        info = np.stack(rows, axis=2)
    inverse = generalised_inverse(info[:, 0])
    residual = residual - factor * block.values(apply(inverse, score[:, 0]))
    misfit = local_misfit(
        block, weight * factor**2, weight * residual**2, sample.scatter, sample.count, inverse
    )
    return evidence_of(task, info, score, misfit)
