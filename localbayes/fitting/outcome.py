"""The records that the stages of a fit hand on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..arrays import Array
from ..curves.base import WindowCurve
from ..records import Points
from ..starts.named import Start
from ..windows.bins import Grid
from ..windows.rules import Search
from ..windows.window import Window

Variance = Callable[[Points], Array]  # sigma^2(x) over its overall level


class Finding(NamedTuple):
    """Something the user should hear of. The results object puts it into the user's units."""

    kind: str
    detail: Any = None
    term: int = 0  # the local term that it concerns, if any


class Candidate(NamedTuple):
    """One row of `candidates`. Those of the joint fit have no window."""

    start: str
    h: Array | None
    order: int | None
    start_weight: float
    df: float
    weight: float
    group: int | None = None
    term: int = 0


@dataclass
class Estimate:
    """The paper's estimator of one local term, for all the data or for one group."""

    curve: WindowCurve
    scale: float
    window: Window
    width: Array  # where the window varies along x, a typical one
    candidates: list[Candidate]
    search: Search
    starts: dict[int | None, Start] = field(default_factory=dict)  # by group; None for all rows
    variance: Variance | None = None
    findings: list[Finding] = field(default_factory=list)
    grid: Grid | None = None
    reach: float | None = None  # the range of a correlated prior, as a share of the data's
    sharper: bool = False  # it follows detail that the joint fit took for noise
