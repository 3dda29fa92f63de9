"""Random problems whose faults are known. Every seed is a new curve, so there is none to tune to.

| Group | The curve | The call |
|---|---|---|
| theory | a start, 0 to 2 features, at times a smooth departure | `local(x) + start(...)` |
| curve | a random smooth curve and 0 to 3 features | `local(x)` |
| series | a slow trend and 0 to 2 features, under AR(1) errors | `local(x) + ar(x)` |
| counts | Poisson counts: a falling background and 0 to 4 narrow lines | `local(x)` |
"""

from __future__ import annotations

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

Shape = Callable[[np.ndarray], np.ndarray]
GROUPS = ("theory", "curve", "series", "counts")


class World(NamedTuple):
    """What problems are drawn from. A feature is a function of (x - place) / width."""

    name: str
    starts: dict[str, Shape]
    features: dict[str, Shape]


class Problem(NamedTuple):
    rows: pd.DataFrame
    truth: np.ndarray
    features: list[
        tuple[str, float, float]
    ]  # each one's name, and the stretch in which it counts as found
    formula: str
    family: str = "gaussian"


PUBLIC = World(
    "public",
    {
        "x": lambda x: x,
        "poly(x, 2)": lambda x: (x - 0.4) ** 2,
        "nonlinear(a*x/(b+x), a=10, b=0.1)": lambda x: x / (0.08 + x),
        "nonlinear(a*exp(-k*x), a=10, k=2)": lambda x: np.exp(-3 * x),
    },
    {
        "bump": lambda u: np.exp(-2 * u**2),
        "peak": lambda u: 1 / (1 + 9 * u**2),
        "pulse": lambda u: 1.0 * (np.abs(u) < 0.7),
        "shock": lambda u: (u > 0) * np.exp(-np.abs(u)),
        "ramp": lambda u: expit(5 * u),
        "jump": lambda u: 1.0 * (u > 0),
        "kink": lambda u: np.maximum(u, 0),
    },
)


def _smooth(x: np.ndarray, waves: float, rng: np.random.RandomState) -> np.ndarray:
    curve = np.cos(np.outer(x, rng.normal(0, 2 * np.pi * waves, 12)) + rng.uniform(0, 7, 12)).sum(
        axis=1
    )
    return (curve - curve.mean()) / curve.std()


def _log_uniform(low: float, high: float, rng: np.random.RandomState) -> float:
    return low * (high / low) ** rng.uniform()


def _places(count: int, rng: np.random.RandomState) -> np.ndarray:
    while np.any(np.diff(places := np.sort(rng.uniform(0.12, 0.88, count))) < 0.18):
        pass
    return places


def _counts(world: World, rng: np.random.RandomState) -> Problem:
    n = int(_log_uniform(500, 5000, rng))
    x = np.arange(n) / n
    truth, features = _log_uniform(3, 300, rng) * np.exp(-2 * x + 0.2 * _smooth(x, 0.7, rng)), []
    for place in _places(rng.randint(5), rng):
        width, name = _log_uniform(3, 20, rng) / n, ("bump", "peak")[rng.randint(2)]
        line = world.features[name]((x - place) / width)
        truth = truth + line * _log_uniform(8, 60, rng) / np.sqrt(np.sum(line**2 / truth))
        features.append((name, place - 2 * width, place + 2 * width))
    return Problem(
        pd.DataFrame({"x": x, "y": rng.poisson(truth)}), truth, features, "y ~ local(x)", "poisson"
    )


def draw(group: str, seed: int, world: World = PUBLIC) -> Problem:
    """The noise has variance 1. A feature stands 6 to 25 standard errors out from any cubic."""
    rng = np.random.RandomState(zlib.crc32(f"{world.name}/{group}/{seed}".encode()))
    if group == "counts":
        return _counts(world, rng)
    n, phi, formula = int(_log_uniform(100, 600, rng)), 0.0, "y ~ local(x)"
    x = (
        np.arange(n) / n
        if group == "series" or rng.uniform() < 0.4
        else np.sort(rng.uniform(size=n))
    )
    if group == "theory":
        start, shape = list(world.starts.items())[rng.randint(len(world.starts))]
        truth = _log_uniform(4, 10, rng) * shape(x) / shape(x).std()
        truth += (rng.uniform() < 0.25) * _log_uniform(0.4, 1.5, rng) * _smooth(x, 1.5, rng)
        formula += f" + start({start})"
    elif group == "series":
        truth, phi = _log_uniform(0.3, 3, rng) * _smooth(x, 0.4, rng), rng.uniform(0.2, 0.8)
        formula += " + ar(x)"
    else:
        truth = _log_uniform(0.5, 5, rng) * _smooth(x, _log_uniform(0.2, 1.5, rng), rng)

    def whiten(values: np.ndarray) -> np.ndarray:
        return (values[1:] - phi * values[:-1]) / np.sqrt(1 - phi**2)

    features, cubic = [], np.linalg.qr(whiten(np.vander(x, 4)))[0]
    for place in _places(rng.randint(4 if group == "curve" else 3), rng):
        name, width = (
            list(world.features)[rng.randint(len(world.features))],
            _log_uniform(6 / n, 0.09, rng),
        )
        values = world.features[name]((x - place) / width)
        seen = whiten(values) - cubic @ (whiten(values) @ cubic)
        truth = truth + rng.choice([-1, 1]) * _log_uniform(6, 25, rng) * values / np.linalg.norm(
            seen
        )
        reach = {"jump": 0.03, "kink": 0.07}.get(name, 0.02 + width)
        features.append((name, place - reach, place + reach))
    noise = lfilter([np.sqrt(1 - phi**2)], [1, -phi], rng.standard_normal(n + 100))[100:]
    return Problem(pd.DataFrame({"x": x, "y": truth + noise}), truth, features, formula)
