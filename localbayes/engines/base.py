"""The local model, and the evidence that every engine extracts from a window."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..families.base import Family
from ..records import Points, Sample
from ..starts.derivatives import taylor
from ..starts.named import Start
from ..windows.axes import Axes
from ..windows.window import Block, Neighbours, Window


class Evidence(NamedTuple):
    """What the windows say of the local coefficients, measured from the prior's centre.

    The axis of length `draws` runs over start curves, the first being the estimate itself.
    """

    info: Array  # (m, draws or 1, q, q) S(x)
    score: Array  # (m, draws, q) S(x) d(x)
    unit: Array  # (m, draws or 1) turns the paper's 1/w0 into a variance of these coefficients
    rows: Array  # (m,) the kernel weights' sum over rows
    rss: Array  # (m,) Q0(x)
    dof: Array  # (m,) its degrees of freedom
    square: Array  # (m, q, q) T(x)
    unstable: Array  # (m,) 1 where the local likelihood has no maximum


class Task(NamedTuple):
    """One block's work for an engine."""

    block: Block
    sample: Sample  # the block's rows
    family: Family
    correction: str
    start: Array  # (r, draws) at the rows, or for 'taylor' (a, draws, q) at the points
    gain: Callable[[Array, Array], Array] | None  # (S, unit) -> (W0 + S)^-1, if W0 is known


Engine = Callable[[Task], Evidence]


def evidence_of(
    task: Task,
    info: Array,
    score: Array,
    misfit: tuple[Array, Array, Array],
    unit: Array | None = None,
    unstable: Array | None = None,
) -> Evidence:
    size = len(score)
    return Evidence(
        info,
        score,
        np.ones((size, 1)) if unit is None else unit,
        task.block.kernel @ task.sample.count,
        *misfit,
        np.zeros(size) if unstable is None else unstable,
    )


@dataclass(frozen=True)
class LocalModel:
    """Data, a start, and the way that the start enters the model in each window."""

    sample: Sample
    family: Family
    start: Start
    correction: str
    axes: Axes
    window: Window
    engine: Engine

    @cached_property
    def neighbours(self) -> Neighbours:
        return Neighbours(self.sample.points, self.sample.count, self.window)

    def __getstate__(self) -> dict[str, object]:
        return {name: v for name, v in vars(self).items() if name != "neighbours"}

    @cached_property
    def _bare(self) -> Sample:
        """Without the table behind it, which is slow to index."""
        return replace(self.sample, points=replace(self.sample.points, source=None))

    def centre(self, points: Points, draws: Array, order: int | None = None) -> Array:
        """The start's Taylor coefficients at each point: (m, draws, q)."""
        values = partial(self.start.values, params=draws)
        order = self.window.order if order is None else order
        return taylor(values, points, self.axes, self.window.unit, order).swapaxes(1, 2)

    def evidence(
        self,
        points: Points,
        draws: Array,
        gain: Callable[[Array, Array, Array], Array] | None = None,
    ) -> Evidence:
        """`gain` takes the positions of a block's points, then what `Task.gain` takes."""
        centre = self.centre(points, draws) if self.correction == "taylor" else None
        pieces, order = [], []
        for block in self.neighbours.blocks(points):
            sample = self._bare.take(block.rows)
            if centre is not None:
                start = centre[block.at]
            elif len(block.rows):
                start = self.start.values(sample.points, draws)
            else:
                start = np.zeros((0, len(draws)))
            known = None if gain is None else partial(gain, block.at)
            pieces.append(
                self.engine(Task(block, sample, self.family, self.correction, start, known))
            )
            order.append(block.at)
        back = np.argsort(np.concatenate(order))
        return Evidence(*(np.concatenate(field)[back] for field in zip(*pieces)))
