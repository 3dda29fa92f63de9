"""What a fit hands to the results object."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, chunks
from ..curves.base import Curve
from ..records import Points, Working
from ..selection.averaging import Candidate
from ..windows.rules import Search
from ..starts.automatic import Basis
from ..starts.named import Start
from ..windows.bins import Grid
from ..windows.window import Window
from .plan import Plan
from .pool import Pool


class Finding(NamedTuple):
    """Something the user should hear of. The results object puts it into the user's units."""

    kind: str
    detail: Any = None


@dataclass(frozen=True)
class Terms:
    """The global terms' coefficients."""

    names: tuple[str, ...]
    coef: Array
    cov: Array
    centre: Array
    basis: Basis
    trend: Array  # (1 + basis columns, terms)

    def expected(self, points: Points) -> Array:
        """What the terms typically are at x. Only a departure from it adds to a band."""
        parts = chunks(len(points), len(self.trend))
        trends = [self.basis(points.take(part)) @ self.trend[1:] for part in parts]
        return self.centre + self.trend[0] + np.concatenate(trends)


@dataclass
class Estimate:
    """One fitted curve, for all the data or for one group."""

    curve: Curve
    scale: float
    window: Window
    candidates: list[Candidate]
    starts: dict[int | None, Start] = field(default_factory=dict)  # by group; None for all rows
    variance: Callable[[Points], Array] | None = None  # sigma^2(x) over `scale`
    findings: list[Finding] = field(default_factory=list)
    grid: Grid | None = None
    search: Search | None = None
    reach: float | None = None  # the range of a correlated prior, as a share of the data's

    @property
    def leading(self) -> tuple[Array, int]:
        """The width and order of the window with most weight, or else with the best criterion."""
        windowed = [c for c in self.candidates if c.h is not None]
        lead = max(windowed, key=lambda c: (c.weight, -round(c.criterion, 6)))
        return np.asarray(lead.h), int(lead.order or 0)


@dataclass
class Fit:
    plan: Plan
    pool: Pool  # in a family that pools, with the global terms in the offset
    estimate: Estimate
    automatic: Curve  # whatever the plan: the yardstick for bias, dispersion and misfit
    working: Working  # the automatic fit's last linearisation
    pilot: Array  # the automatic fit at its sites
    terms: Terms | None
    tails: tuple[float, float] | None  # Student's degrees of freedom and squared scale
    level: float = 0.0  # taken off the curve: for Cox, its mean over the rows
