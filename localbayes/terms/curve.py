"""A curve in one covariate: a line, plus cubic B-splines with a Gaussian process prior."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import block_diag

from ..arrays import Array, ramp
from ..records import Points
from ..windows.axes import Axis
from ..windows.margins import distances, levelled
from .detail import Residuals, Spectrum
from .priors import (
    PRIOR,
    Matern,
    MixturePrior,
    PriorShape,
    absence,
    factor_of,
    prior_key,
    stationary,
)
from .smooth import Smooth

INTERVALS = 25  # between the knots of the first basis
FINEST = 32  # the most by which that is multiplied; the time goes as its cube
_STRETCHES = ((0.25, 3, 0.55), (0.09, 7, 1.0))  # half-width, number of places, share of the pace
_RESOLVED = 0.75  # the half-waves that a spline holds for each interval


@lru_cache(maxsize=32)
def _shapes(size: int, detail: int, cyclic: bool, _: tuple[float, ...]) -> list[PriorShape]:
    """For evenly spaced coefficients: stationary shapes, and those that hurry in one stretch."""
    place, shapes = np.linspace(0, 1, size, endpoint=not cyclic), []
    apart = distances(place, cyclic)
    for kernel, mass in stationary(detail):
        factor, mass = factor_of(kernel(apart)), (1 - PRIOR.stretched) * mass
        shapes.append(PriorShape(kernel.name, factor, mass, kernel.slope, kernel.smoothness < 2))
    kernel = Matern(3.5, 1.125 * PRIOR.length)
    for width, count, share in _STRETCHES:
        for centre in np.linspace(0, 1, count, endpoint=not cyclic):
            gap = distances(np.r_[centre, place], cyclic)[0, 1:] / width
            profile = np.exp(-(gap**2) / 2) if detail == 1 else 1 / (1 + gap**2)
            pace = 1 + share * PRIOR.pace * detail * profile
            clock = np.cumsum(pace) / size
            factor = factor_of(kernel(distances(clock, cyclic * clock[-1])))
            name = f"{'quicker' if share < 1 else 'much quicker'} near {centre:.0%} of the range"
            mass = PRIOR.stretched / len(_STRETCHES) / count
            slope = kernel.slope * float(np.median(pace))
            shapes.append(PriorShape(name, factor, mass, slope, uneven=True))
    return shapes


@lru_cache(maxsize=32)
def _with_line(size: int, detail: int, cyclic: bool, key: tuple[float, ...]) -> list[PriorShape]:
    """The line alone, then the line plus each shape. Round a cycle a sine wave takes its place."""
    line = np.eye(1 + cyclic)
    simplest = PriorShape(
        "sine wave" if cyclic else "line", np.eye(len(line) + size, len(line)), 1.0
    )
    return [simplest._replace(mass=PRIOR.line)] + [
        shape._replace(factor=block_diag(line, shape.factor), mass=(1 - PRIOR.line) * shape.mass)
        for shape in _shapes(size, detail, cyclic, key)
    ]


@dataclass(frozen=True)
class Splines:
    """The columns of one covariate: its line, or its sine and cosine, and then the B-splines."""

    axis: Axis
    detail: int = 1  # how many times as fine as the first basis

    @cached_property
    def intervals(self) -> int:
        return min(INTERVALS * self.detail, max(self.axis.distinct + 1, 4))

    @property
    def lead(self) -> int:
        """The number of columns before the B-splines."""
        return 2 if self.axis.period else 1

    @property
    def size(self) -> int:
        return self.lead + self.intervals + (0 if self.axis.period else 3)

    @cached_property
    def knots(self) -> Array:
        """On `Axis.linear`. They are even, but lean towards the ranks of very uneven values."""
        axis, inner = self.axis, np.linspace(0, 1, self.intervals + 1)
        if not axis.period:
            even = axis.linear(axis.values)
            lean = 0.75 * ramp(np.abs(even - axis.shares).max(), 0.15, 0.45)
            inner = np.interp(inner, (1 - lean) * even + lean * axis.shares, even)
        steps = np.arange(1, 4)
        return np.r_[-inner[1] * steps[::-1], inner, 1 + (1 - inner[-2]) * steps]

    def _line(self, x: Array) -> Array:
        place = self.axis.linear(x)
        if self.axis.period:
            return np.c_[np.cos(2 * np.pi * place), np.sin(2 * np.pi * place)]
        middle = self.axis.linear(self.axis.quantile(0.5))
        return (place - middle)[:, None] / max(middle, 1 - middle)

    def _splines(self, coef: Array, x: Array) -> Array:
        """(m, k) for (splines, k) coefficients."""
        place = self.axis.linear(x)
        if self.axis.period:
            place, coef = place % 1, np.r_[coef, coef[:3]]
        return np.asarray(BSpline.construct_fast(self.knots, np.ascontiguousarray(coef), 3)(place))

    def _each_spline(self, x: Array) -> Array:
        place = self.axis.linear(x) % 1 if self.axis.period else self.axis.linear(x)
        values = BSpline.design_matrix(place, self.knots, 3, extrapolate=True).toarray()
        if self.axis.period:
            values[:, :3] += values[:, -3:]
        return values[:, : self.size - self.lead]

    def __call__(self, x: Array) -> Array:
        """(m, size) Beyond the data the line goes on, and the rest levels off."""
        return np.hstack([self._line(x), levelled(self.axis, self._each_spline, x)])

    def combined(self, x: Array, coef: Array) -> Array:
        bends = levelled(self.axis, partial(self._splines, coef[self.lead :, None]), x)
        return self._line(x) @ coef[: self.lead] + bends[:, 0]

    def mixture(self, name: str, first: int, departure: bool) -> MixturePrior:
        """For these columns, from the `first` of their term on."""
        shapes = _with_line(self.size - self.lead, self.detail, bool(self.axis.period), prior_key())
        return MixturePrior(name, slice(first, first + self.size), shapes, absence(departure))

    def finer(self, spectrum: Spectrum, df: float) -> Splines:
        """Finer if the residuals hold faster waves, or the fit uses most of the basis."""
        waves = _RESOLVED * INTERVALS
        steps = max(
            spectrum.doublings(waves * self.detail, waves * FINEST), int(df > self.size / 2)
        )
        finer = replace(self, detail=min(self.detail * 2**steps, FINEST))
        return finer if finer.size > self.size else self


@dataclass(frozen=True, kw_only=True)
class SmoothCurve(Smooth):
    """Its columns are a constant, which only a varying coefficient uses, and its `splines`."""

    detail: int = 1
    df: float | None = None  # its effective degrees of freedom, if the user set them

    @cached_property
    def splines(self) -> Splines:
        return Splines(self.domain.axes[0], self.detail)

    @property
    def size(self) -> int:
        return 1 + self.splines.size

    def _columns(self, sites: Points) -> Array:
        return np.c_[np.ones(len(sites)), self.splines(sites.x[:, 0])]

    def _combined(self, sites: Points, coef: Array) -> Array:
        return coef[0] + self.splines.combined(sites.x[:, 0], coef[1:])

    def _mixtures(self) -> list[MixturePrior]:
        mixture = self.splines.mixture("", 1, self.departure)
        if self.df is None:
            return [mixture]
        # With one derivative and a free line, the curve is much like a cubic smoothing spline.
        lead, cyclic = self.splines.lead, bool(self.domain.axes[0].period)
        place = np.linspace(0, 1, self.splines.size - lead, endpoint=not cyclic)
        kernel = Matern(1.5, PRIOR.length)
        bends = factor_of(kernel(distances(place, cyclic))) * (self.df > lead)
        factor = block_diag(100 * np.eye(lead), bends)
        shape = PriorShape(f"{self.df:g} degrees of freedom", factor, 1.0, kernel.slope)
        return [mixture._replace(shapes=[shape], absent=0.0, df=self.df)]

    def with_df(self, df: float) -> SmoothCurve:
        """With a basis that has room for so many."""
        return replace(self, df=df, detail=2 ** max(int(np.ceil(np.log2(2 * df / INTERVALS))), 0))

    def unrestricted(self) -> Smooth:
        return replace(self, smooth=True, df=None)

    def _straight(self) -> Array:
        return np.eye(self.size, 1 if self.domain.axes[0].period else 2)

    def finer(self, residuals: Residuals, df: Array) -> Smooth:
        detail = self.splines.finer(residuals.along(0), df[-1]).detail
        return self if detail == self.detail or self.df else replace(self, detail=detail)

    @property
    def may_hide(self) -> bool:
        return self.detail <= 2

    def coarsest(self) -> Smooth:
        return replace(self, detail=1, df=None)
