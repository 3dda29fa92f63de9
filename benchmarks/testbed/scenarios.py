"""Seeded simulation scenarios with a known true mean, for scoring smoothers side by side."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

Shape = Callable[[np.ndarray], np.ndarray]
REPLICATES = 20


@dataclass(frozen=True)
class Scenario:
    """One true mean, family, sample size and design on the unit cube."""

    group: str
    label: str
    shape: Shape
    n: int
    family: str = "gaussian"
    dimension: int = 1
    noise: float = 0.5  # Gaussian only: error sd over the sd of the true mean
    skewed: bool = False  # covariates from Beta(1.5, 3) instead of uniform

    @property
    def name(self) -> str:
        return f"{self.group}/{self.label}/n{self.n}"

    @property
    def covariates(self) -> list[str]:
        return [f"x{j + 1}" for j in range(self.dimension)]

    def draw(self, replicate: int) -> pd.DataFrame:
        """Columns x1..xd, y and truth. RandomState, because its streams never change."""
        rng = np.random.RandomState(zlib.crc32(f"{self.name}/{replicate}".encode()))
        size = (self.n, self.dimension)
        x = rng.beta(1.5, 3, size) if self.skewed else rng.uniform(size=size)
        signal = self._standardised(x)
        if self.family == "gaussian":
            truth = signal
            y = truth + self.noise * rng.standard_normal(self.n)
        elif self.family == "poisson":
            truth = np.exp(1 + 0.6 * signal)
            y = rng.poisson(truth)
        else:
            truth = expit(1.2 * signal)
            y = rng.binomial(1, truth)
        return pd.DataFrame(x, columns=self.covariates).assign(y=y, truth=truth)

    def _standardised(self, x: np.ndarray) -> np.ndarray:
        reference = self.shape(np.random.RandomState(0).uniform(size=(self.dimension, 20_000)))
        return np.ravel((self.shape(x.T) - reference.mean()) / reference.std())


def bump(x: np.ndarray, centre: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((x - centre) / width) ** 2)


CURVES: dict[str, Shape] = {
    "line": lambda x: x,
    "parabola": lambda x: (x - 0.4) ** 2,
    "decay": lambda x: np.exp(-4 * x),
    "sine": lambda x: np.sin(2 * np.pi * x),
    "waves": lambda x: np.sin(6 * np.pi * x),
    "line_bump": lambda x: 4 * x + 2 * bump(x, 0.5, 0.045),
    "two_humps": lambda x: 0.2 * x**11 * (10 * (1 - x)) ** 6 + 10 * (10 * x) ** 3 * (1 - x) ** 10,
    "chirp": lambda x: np.sqrt(x * (1 - x)) * np.sin(2 * np.pi * 1.3 / (x + 0.3)),
    "ramp": lambda x: expit(30 * (x - 0.45)),
    "saturation": lambda x: x / (0.08 + x),
}

SURFACES: dict[str, tuple[int, Shape]] = {
    "plane2": (2, lambda x: x[0] - 0.5 * x[1]),
    "hills2": (2, lambda x: bump(x[0], 0.2, 0.2) * bump(x[1], 0.3, 0.3)
               + 0.7 * bump(x[0], 0.7, 0.2) * bump(x[1], 0.8, 0.3)),
    "plane_bump2": (2, lambda x: x[0] + x[1] + bump(x[0], 0.5, 0.12) * bump(x[1], 0.5, 0.12)),
    "additive3": (3, lambda x: np.sin(np.pi * x[0]) + np.exp(2 * x[1]) / 4 + x[2]),
    "twist3": (3, lambda x: x[0] + x[1] + x[2] + 0.6 * np.sin(2 * np.pi * x[0] * x[1])),
    "friedman5": (5, lambda x: 10 * np.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2
                  + 10 * x[3] + 5 * x[4]),
}  # fmt: skip


def build(curves: dict[str, Shape], surfaces: dict[str, tuple[int, Shape]]) -> list[Scenario]:
    """Every curve at three sizes and in two more families, every surface at two sizes."""
    scenarios = []
    for label, shape in curves.items():
        scenarios += [
            Scenario("gaussian", label, shape, 50, noise=0.4),
            Scenario("gaussian", label, shape, 200, noise=0.6, skewed=True),
            Scenario("gaussian", label, shape, 800, noise=0.5),
            Scenario("poisson", label, shape, 300, family="poisson"),
            Scenario("binomial", label, shape, 600, family="binomial"),
        ]
    for label, (dimension, shape) in surfaces.items():
        scenarios += [Scenario("surface", label, shape, n, dimension=dimension) for n in (150, 600)]
    return scenarios


SCENARIOS = build(CURVES, SURFACES)


def score(truth: np.ndarray, mean: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> dict:
    """Squared error, coverage and interval score of a 95% band, averaged over the data points."""
    miss = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    return {
        "mse": float(np.mean((mean - truth) ** 2)),
        "coverage": float(np.mean(miss == 0)),
        "interval_score": float(np.mean(upper - lower + 40 * miss)),
    }
