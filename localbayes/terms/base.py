"""What the automatic fit asks of a term."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..arrays import Array, chunks
from ..batches import Batch
from ..records import Points
from .bases import Basis
from .cells import Cells
from .priors import MixturePrior


class Term(ABC):
    """Columns of the linear predictor, and the prior of their coefficients."""

    label: str  # shared by the terms that one part of the formula gives rise to

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of its columns."""

    @abstractmethod
    def columns(self, points: Points) -> Array:
        """(m, size) at any points."""

    def mixtures(self) -> list[MixturePrior]:
        """The independent priors of its components. A term without any has a flat prior."""
        return []

    def straight(self) -> Array:
        """(size, k) the combinations of its columns that make it a line, or a plane."""
        return np.eye(self.size)

    def unrestricted(self) -> Term:
        """With the same columns, and free to take any shape whatever the user has set."""
        return self

    @abstractmethod
    def tally(self, batch: Batch) -> Any:
        """What it must know of the rows to find its cells. The batches' tallies add."""

    @abstractmethod
    def cells(self, tally: Any) -> Cells:
        """The few places at which it has to be evaluated for the fit."""

    @abstractmethod
    def basis(self, cells: Cells) -> Basis:
        """Its columns at its cells."""

    def value(self, points: Points, coef: Array) -> Array:
        parts = chunks(len(points), len(coef))
        return np.concatenate([self.columns(points.take(part)) @ coef for part in parts])
