"""Kinds of analysis that people bring, each with our call and a careful R user's.

A case draws rows to fit and rows to score; the second have the true value in `truth`.
The first of its `peers` (R expressions, see peers.R) is the yardstick.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from scipy import signal, stats
from scipy.special import expit

Shape = Callable[[np.ndarray], np.ndarray]
Draw = tuple[pd.DataFrame, pd.DataFrame]
Rng = np.random.RandomState  # its streams never change
REPLICATES = 12
SMOOTH = "G(y ~ s(x, k=30))"


@dataclass(frozen=True)
class Case:
    group: str
    label: str
    make: Callable[[Rng], Draw]
    formula: str
    peers: dict[str, str]
    options: dict[str, object] = field(default_factory=dict)
    replicates: int = REPLICATES

    @property
    def name(self) -> str:
        return f"{self.group}/{self.label}"

    def draw(self, replicate: int) -> Draw:
        return self.make(Rng(zlib.crc32(f"{self.name}/{replicate}".encode())))


def standard(shape: Shape, x: np.ndarray) -> np.ndarray:
    reference = shape(np.linspace(0, 1, 20_001))
    return (shape(x) - reference.mean()) / reference.std()


def both(truth: np.ndarray, y: np.ndarray, **columns: np.ndarray) -> Draw:
    rows = pd.DataFrame(columns)
    return rows.assign(y=y), rows.assign(truth=truth)


def detail(shapes: dict[str, Shape]) -> Iterator[Case]:
    """Peaks, jumps and changing frequency, as in spectra and instrument traces."""

    def make(shape: Shape, n: int, noise: float, rng: Rng) -> Draw:
        x = (np.arange(n) + 0.5) / n
        truth = standard(shape, x)
        return both(truth, truth + noise * rng.standard_normal(n), x=x)

    peers = {
        "wavelets": "Wavelets()",
        "mgcv_adaptive": "G(y ~ s(x, bs='ad', k=120, m=10), fit=bam, method='fREML')",
        "mgcv": "G(y ~ s(x, bs='cr', k=200), fit=bam, method='fREML')",
    }
    for label, shape in shapes.items():
        for n in (1024, 8192):
            yield Case(
                "detail",
                f"{label}/n{n}",
                partial(make, shape, n, 1 / 3),
                "y ~ local(x)",
                peers,
                replicates=4,
            )


def theory(starts: dict[str, tuple[str, Shape]], faults: dict[str, Shape]) -> Iterator[Case]:
    """The user names a start. The truth is that start plus a fault, in units of the noise."""

    def make(shape: Shape, fault: Shape, n: int, rng: Rng) -> Draw:
        x = rng.uniform(size=n)
        truth = shape(x) + 0.3 * shape(np.linspace(0, 1, 101)).std() * fault(x)
        return both(
            truth, truth + 0.3 * shape(np.linspace(0, 1, 101)).std() * rng.standard_normal(n), x=x
        )

    peers = {"mgcv": SMOOTH, "mgcv_adaptive": "G(y ~ s(x, bs='ad', k=30))"}
    for name, (start, shape) in starts.items():
        for kind, fault in faults.items():
            for n in (100, 600):
                formula = f"y ~ local(x) + start({start})"
                group = "theory_right" if kind == "none" else "theory_wrong"
                yield Case(
                    group, f"{name}/{kind}/n{n}", partial(make, shape, fault, n), formula, peers
                )


def additive(models: dict[str, list[Shape | None]]) -> Iterator[Case]:
    """A sum of curves in correlated covariates, beside a linear term. None is an idle covariate."""

    def make(shapes: list[Shape | None], n: int, family: str, rng: Rng) -> Draw:
        normal = 0.6 * rng.standard_normal((n, 1)) + 0.8 * rng.standard_normal((n, len(shapes)))
        x, z = stats.norm.cdf(normal), rng.binomial(1, 0.5, n)
        parts = [standard(shape, column) for shape, column in zip(shapes, x.T) if shape]
        eta = sum(parts) / np.sqrt(len(parts)) + 0.5 * z
        truth, y = respond(family, eta, rng)
        return both(truth, y, z=z, **{f"x{j + 1}": column for j, column in enumerate(x.T)})

    for label, shapes in models.items():
        xs = [f"x{j + 1}" for j in range(len(shapes))]
        ours = "y ~ z + " + " + ".join(f"local({x})" for x in xs)
        theirs = "y ~ z + " + " + ".join(f"s({x}, k=15)" for x in xs)
        for family, n in (
            ("gaussian", 250),
            ("gaussian", 1500),
            ("poisson", 500),
            ("binomial", 1500),
        ):
            peers = {
                "mgcv": f"G({theirs}, {family})",
                "mgcv_select": f"G({theirs}, {family}, select=TRUE)",
            }
            yield Case(
                "additive",
                f"{label}/{family}{n}",
                partial(make, shapes, n, family),
                ours,
                peers,
                {"family": family},
            )


def respond(family: str, eta: np.ndarray, rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    """The true mean and a response, from a standardised predictor."""
    mean, share = np.exp(1 + 0.6 * eta), expit(1.2 * eta)
    match family:
        case "gaussian":
            return eta, eta + 0.6 * rng.standard_normal(len(eta))
        case "poisson":
            return mean, rng.poisson(mean)
        case "binomial":
            return share, rng.binomial(1, share)
        case "gamma":
            return mean, rng.gamma(3, mean / 3)
        case "negativebinomial":
            return mean, rng.poisson(rng.gamma(2, mean / 2))
        case "tweedie":  # power 1.5, dispersion 1.5
            claims = rng.poisson(np.sqrt(mean) / 0.75)
            return mean, np.where(
                claims > 0, rng.gamma(np.maximum(claims, 1), 0.75 * np.sqrt(mean)), 0
            )
        case "beta":
            return share, rng.beta(12 * share, 12 * (1 - share)).clip(1e-6, 1 - 1e-6)
    raise ValueError(family)


def families(shapes: dict[str, Shape]) -> Iterator[Case]:
    def make(shape: Shape, family: str, rng: Rng) -> Draw:
        x = rng.uniform(size=400)
        return both(*respond(family, standard(shape, x), rng), x=x)

    in_r = {"gamma": "Gamma(log)", "negativebinomial": "nb()", "tweedie": "tw()", "beta": "betar()"}
    for label, shape in shapes.items():
        for family, theirs in in_r.items():
            peers = {"mgcv": f"G(y ~ s(x, k=30), {theirs})"}
            yield Case(
                "families",
                f"{label}/{family}",
                partial(make, shape, family),
                "y ~ local(x)",
                peers,
                {"family": family},
            )


def serial(shapes: dict[str, Shape]) -> Iterator[Case]:
    """A trend under AR(1) errors, on whole-number times of which a tenth are missing."""

    def make(shape: Shape, n: int, rho: float, rng: Rng) -> Draw:
        shocks = rng.standard_normal(n + 200) * np.sqrt(1 - rho**2)
        noise = signal.lfilter([1], [1, -rho], shocks)[200:]
        x = np.flatnonzero(rng.uniform(size=n) > 0.1)
        truth = standard(shape, x / (n - 1))
        return both(truth, truth + 0.5 * noise[x], x=x)

    peers = {"gamm": "Serial()", "mgcv_ignoring": SMOOTH}
    for label, shape in shapes.items():
        for n, rho in ((150, 0.5), (400, 0.8), (200, 0.0)):
            yield Case(
                "serial",
                f"{label}/n{n}rho{rho}",
                partial(make, shape, n, rho),
                "y ~ local(x) + ar(x)",
                peers,
            )


def subjects(shapes: dict[str, Shape]) -> Iterator[Case]:
    """Repeated measures. The population's curve is scored, so the rows to score have no id."""

    def make(shape: Shape, people: int, visits: int, slopes: bool, rng: Rng) -> Draw:
        who = np.repeat(np.arange(people), visits)
        x = 0.5 * rng.uniform(size=people)[who] + 0.5 * rng.uniform(size=len(who))
        own = 0.8 * rng.standard_normal(people)[who] + slopes * rng.standard_normal(people)[who] * x
        truth = standard(shape, x)
        rows, scored = both(truth, truth + own + 0.4 * rng.standard_normal(len(x)), x=x)
        return rows.assign(id=[f"s{j}" for j in who]), scored

    for label, shape in shapes.items():
        for people, visits, slopes in ((25, 12, False), (120, 4, False), (40, 10, True)):
            extra = " + s(id, x, bs='re')" * slopes
            peers = {
                "mgcv": f"G(y ~ s(x, k=20) + s(id, bs='re'){extra}, fit=bam, method='fREML')",
                "mgcv_ignoring": SMOOTH,
            }
            formula = f"y ~ local(x) + ({'1 + x' if slopes else '1'} | id)"
            yield Case(
                "subjects",
                f"{label}/{people}x{visits}",
                partial(make, shape, people, visits, slopes),
                formula,
                peers,
            )


def quantiles(shapes: dict[str, Shape]) -> Iterator[Case]:
    """Skewed errors whose spread grows along x, as in growth charts."""

    def make(shape: Shape, q: float, rng: Rng) -> Draw:
        x = rng.uniform(size=800)
        centre, spread = standard(shape, x), 0.15 + 0.25 * x
        return both(
            centre + spread * stats.gamma.ppf(q, 3), centre + spread * rng.gamma(3, size=800), x=x
        )

    for label, shape in shapes.items():
        for q in (0.1, 0.5, 0.95):
            peers = {"quantreg": f"Quantile({q})"}
            yield Case(
                "quantiles",
                f"{label}/q{q}",
                partial(make, shape, q),
                "y ~ local(x)",
                peers,
                {"family": "quantile", "q": q},
            )


def monotone(shapes: dict[str, Shape]) -> Iterator[Case]:
    def make(shape: Shape, n: int, rng: Rng) -> Draw:
        x = rng.uniform(size=n)
        truth = standard(shape, x)
        return both(truth, truth + 0.5 * rng.standard_normal(n), x=x)

    for label, shape in shapes.items():
        for n in (60, 400):
            formula = "y ~ local(x, shape='increasing')"
            yield Case(
                "monotone", f"{label}/n{n}", partial(make, shape, n), formula, {"mgcv": SMOOTH}
            )
