"""How noisy the rows are in each cell, which a repair's evidence has to allow for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Array
from .predictor import Predictor
from .problem import RowVariance
from .state import State
from .visits import Linearised


@dataclass(frozen=True)
class CellNoise:
    """What a term's cells hold beside their sums."""

    count: Array
    scatter: Array  # of the rows' residuals within each
    ratio: Array  # their variance over what their weights imply


def _sums(
    terms: Sequence[int], fitted: Predictor, ratio: RowVariance | None, rows: Linearised
) -> tuple[dict[int, Array], list[float]]:
    residual, sums = rows.residual(fitted), {}
    weighted = rows.weight * residual
    squares = weighted * residual + (0 if rows.scatter is None else rows.scatter)
    ratios = None if ratio is None else rows.batch.rows.count * ratio(rows.batch)
    for j in terms:
        own = rows.placed.maps[j]
        found = [own.total(squares), own.gather(weighted), own.gather(own.weigh(rows.weight))]
        sums[j] = np.array(found if ratios is None else [*found, own.total(ratios)])
    return sums, [rows.z.min(), rows.z.max()]


def cell_noise(state: State, terms: Sequence[int]) -> tuple[dict[int, CellNoise], float]:
    """For some terms; and the range of the working response."""
    sums, ends = state.posed.total(partial(_sums, terms, state.fitted, state.problem.ratio))
    noise = {}
    for j, (squares, score, information, *ratios) in sums.items():
        count = state.layout.laid[j].cells.count
        scatter = np.maximum(squares - score**2 / np.maximum(information, 1e-300), 0)
        noise[j] = CellNoise(count, scatter, ratios[0] / count if ratios else np.ones(len(count)))
    return noise, float(np.ptp(ends))
