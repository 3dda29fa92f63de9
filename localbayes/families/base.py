"""What a family supplies to the shared machinery."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array, constant, is_constant
from ..records import Rows
from .links import Identity, Link


class Family:
    """A response distribution. Unless a method is overridden, its link is the canonical one."""

    name: str
    link: Link = Identity()
    bounds: tuple[float, float] = (-np.inf, np.inf)
    dispersion: float | None = None  # None where it is estimated
    pools = True  # can rows be replaced by their sums?

    @property
    def linear(self) -> bool:
        return self.link.name == "identity"

    @property
    def plain(self) -> Family:
        """The family of the rows that `RowModel.plain` stands in with."""
        return self

    def initial(self, y: Array, weight: Array) -> Array:
        """A finite first guess at the linear predictor."""
        return y

    def anchor(self, y: Array, weight: Array) -> float | None:
        """The overall level on the link scale, which weak priors are centred at."""
        if self.linear:
            return None
        total = weight.sum(keepdims=True)
        return float(self.initial(weight @ y / total, total)[0])

    def derivatives(self, y: Array, weight: Array, eta: Array) -> tuple[Array, Array]:
        """The score and the information for the linear predictor, at unit dispersion."""
        return weight * (y - self.link.inverse(eta)), weight * self.link.slope(eta)

    def variance(self, mean: Array) -> Array:
        return np.ones_like(mean)

    def deviance(self, y: Array, mean: Array) -> Array:
        """The deviance per unit weight."""
        return (y - mean) ** 2

    def loglik(self, y: Array, mean: Array, weight: Array, scale: float) -> Array:
        raise NotImplementedError

    def absorb(self, rows: Rows) -> Rows:
        """Equivalent rows without an offset, where the family has such."""
        return rows

    def model(self, rows: Rows) -> RowModel:
        return RowModel(self, rows)


class RowModel:
    """A family's likelihood for particular rows, as a function of the linear predictor."""

    @property
    def warming(self) -> bool:
        """True while iterations must go on, however little the fit changes."""
        return False

    def __init__(self, family: Family, rows: Rows) -> None:
        self.family, self.rows = family, rows

    def initial(self, y: Array, weight: Array, offset: Array) -> Array:
        """A first guess at the curve, in cells with this mean response, weight and offset."""
        return self.family.initial(y, weight) - offset

    def derivatives(self, eta: Array, df: float) -> tuple[Array, Array]:
        """Score and information, after updating any nuisance parameters at `eta`."""
        return self.family.derivatives(self.rows.y, self.rows.mass, eta)

    def final_derivatives(self, eta: Array, df: float) -> tuple[Array, Array]:
        """The same, in the form whose information measures the estimate's precision."""
        return self.derivatives(eta, df)

    def coupling(self, eta: Array, columns: Any) -> Array | None:
        """C @ columns, where the Hessian is diag(information) - C'C."""
        return None

    def plain(self, eta: Array) -> Rows:
        """Rows of the family's `plain` relative that have this likelihood's score at `eta`."""
        return self.rows


def without_offset(rows: Rows, **changes: Array) -> Rows:
    return replace(rows, offset=constant(0.0, len(rows.y)), **changes)  # type: ignore[arg-type]


def has_offset(rows: Rows) -> bool:
    return not is_constant(rows.offset, 0)
