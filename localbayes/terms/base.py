"""What the joint model asks of a term."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, chunks
from ..batches import Batch
from ..records import Points
from .bases import Basis
from .cells import Cells


@dataclass(frozen=True)
class Recipe:
    """One candidate for a term: which combinations of its columns, and how they are shrunk.

    The prior precision is diagonal: a positive combination of the `patterns`.
    """

    name: str
    transform: Array  # (columns, k)
    patterns: Array  # (j, k); a coefficient with only zeros here is free
    kept: Array | float = 0.0  # (j,) degrees of freedom that each pattern is never shrunk below
    has_terms: bool = False  # patterns decide which terms are in, so each in use is a parameter
    generous: bool = False  # shrink as little as the marginal likelihood plausibly allows
    selective: bool = False  # a pattern with only weak evidence behind it is shrunk to nothing

    @classmethod
    def free(cls, name: str, transform: Array) -> Recipe:
        return cls(name, transform, np.zeros((0, transform.shape[1])))

    @property
    def held(self) -> Array:
        """Which coefficients are shrunk."""
        return np.asarray(self.patterns.any(axis=0))


class Term(ABC):
    """Columns with a normal prior, flat for some."""

    label: str  # shared by the terms that one part of the formula gives rise to
    optional = False  # may it be left out altogether?

    @abstractmethod
    def columns(self, points: Points) -> Array:
        """(m, size) at any points."""

    @abstractmethod
    def recipes(self) -> list[Recipe]:
        """The candidates to average. The first serves wherever one cheap fit will do."""

    @abstractmethod
    def tally(self, batch: Batch) -> Any:
        """What it must know of the rows to find its cells. The batches' tallies add."""

    @abstractmethod
    def cells(self, tally: Any) -> Cells: ...

    @abstractmethod
    def basis(self, cells: Cells) -> Basis:
        """Its columns at its cells."""

    def straight(self) -> Array:
        """The combinations of its columns that make it a line, or a plane."""
        return self.recipes()[0].transform

    def value(self, points: Points, coef: Array) -> Array:
        parts = chunks(len(points), len(coef))
        return np.concatenate([self.columns(points.take(part)) @ coef for part in parts])
