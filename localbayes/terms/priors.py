"""The prior of the automatic fit: its few numbers, and the finite mixtures that are made of them.

A component of a term is absent, or has one of several shapes at one of several amplitudes. A shape
is a normal distribution for the component's coefficients, under which the function has a variance
of about 1. `docs/model.md` states the whole model, and `benchmarks/sensitivity.py` halves and
doubles each number in `PRIOR`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array


@dataclass
class Hyperparameters:
    """Amplitudes are in units of the response's scale, and lengths are shares of the range."""

    bound: float = 3.0  # the largest amplitude: no term is far larger than what it is to explain
    tilt: float = 0.8  # an amplitude's mass goes as this power of it, so few terms are tiny
    link_scale: float = 1.5  # the response's scale under a log or logit link, which has no unit
    absent: float = 0.1  # the probability that a component is absent
    start_holds: float = 0.6  # the same for a departure from a start that the user named
    unrelated: float = 0.25  # the odds that a few groups have no common curve
    line: float = 0.125  # the share of a straight line, among the shapes of a curve
    stretched: float = 0.3  # of the other shapes, those that run faster in one stretch
    rough: float = 0.3  # of the stationary shapes, those that have only one derivative
    length: float = 0.8  # the longest correlation length; the others are halvings of it
    pace: float = 9.0  # how much faster a curve may run in a stretch
    repair_odds: float = 1.0  # on there being any repair; their number is geometric
    least_repair: float = 12.0  # the smallest prior variance of a repair, over its estimate's
    widest_repair: float = 0.33  # as a share of the covariate's distinct values
    noise: float = 0.25  # the probability that serial errors have independent noise on top
    stretches: float = 10.0  # independent ones in a series, below which a correlation is unlikely
    changing_variance: float = 0.25  # the odds that the errors' variance is not constant
    misfit: float = 0.02  # a lone curve's squared error as a share of the errors' mean variance
    skewness: float = 2.0  # of the errors, at which even a lone curve's rows are weighted alike


PRIOR = Hyperparameters()

AMPLITUDES = 1.5 ** -np.arange(22.0)  # as shares of the bound; a finer grid changes nothing
ABSENT = "none"  # the name of the alternative that leaves a component out
_NEGLIGIBLE = 1e-8  # the share of a shape's greatest variance below which a direction is dropped


class PriorShape(NamedTuple):
    """The coefficients are the amplitude times `factor` times independent standard normals."""

    name: str
    factor: Array  # (columns, rank)
    mass: float  # its prior probability, up to a factor that all the shapes share
    slope: float = 0.0  # the root mean square slope, per range, of what is not a straight line
    uneven: bool = False  # it is rough or local, as a smooth term is once it has bent to a feature


class MixturePrior(NamedTuple):
    """The prior of one component."""

    name: str
    columns: slice  # among those of its term
    shapes: list[PriorShape]
    absent: float
    df: float | None = None  # if given, its one shape has the amplitude that gives so many
    # If given, the shapes are those of one of many curves, which share a shape and an amplitude.
    coding: Array | None = None  # (groups, curves) orthonormal columns

    def log_masses(self) -> Array:
        """(shapes, amplitudes) the log prior probability of each alternative but absence."""
        shapes, amplitudes = np.array([shape.mass for shape in self.shapes]), AMPLITUDES**PRIOR.tilt
        masses = np.outer(shapes / shapes.sum(), amplitudes / amplitudes.sum())
        return np.log((1 - self.absent) * masses)


def absence(departure: bool) -> float:
    """The probability that a component is absent."""
    return PRIOR.start_holds if departure else PRIOR.absent


@dataclass(frozen=True)
class Matern:
    """A Matern correlation function, whose `smoothness` is 3/2, 7/2 or infinite."""

    smoothness: float
    length: float

    def __call__(self, distance: Array) -> Array:
        if np.isinf(self.smoothness):
            return np.exp(-0.5 * (distance / self.length) ** 2)
        r = np.sqrt(2 * self.smoothness) * distance / self.length
        return np.exp(-r) * (1 + r + (self.smoothness > 2) * r * r * (0.4 + r / 15))

    @property
    def name(self) -> str:
        texture = {1.5: "rough", 3.5: "smooth"}.get(self.smoothness, "very smooth")
        return f"{texture}, of length {self.length:.2g}"

    @property
    def slope(self) -> float:
        """The standard deviation of the process's derivative."""
        return float((1 - 1 / self.smoothness) ** -0.5 / self.length)


def stationary(detail: float = 1) -> list[tuple[Matern, float]]:
    """The stationary shapes and their masses, for a basis `detail` times as fine as the first."""
    longest = PRIOR.length / detail
    smooth = [Matern(np.inf, 0.75 * longest / 2**k) for k in range(3)]
    smooth += [Matern(3.5, longest / 2**k) for k in range(4)]
    rough = [Matern(1.5, longest / k) for k in (1, 4, 32)]  # the last leaves neighbours unrelated
    return [(kernel, (1 - PRIOR.rough) / len(smooth)) for kernel in smooth] + [
        (kernel, PRIOR.rough / len(rough)) for kernel in rough
    ]


def factor_of(covariance: Array) -> Array:
    """F with F F' the covariance, and as few columns as will do."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > _NEGLIGIBLE * values[-1]
    return vectors[:, kept] * np.sqrt(values[kept])


def constant_level(departure: bool) -> MixturePrior:
    """For a first column that is a constant, such as the z of z:local(x)."""
    return MixturePrior(
        "level", slice(0, 1), [PriorShape("constant", np.ones((1, 1)), 1.0)], absence(departure)
    )


def prior_key() -> tuple[float, ...]:
    """For caches of shapes, which a change of the hyperparameters must not outlive."""
    return tuple(vars(PRIOR).values())
