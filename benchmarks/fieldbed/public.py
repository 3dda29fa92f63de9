"""The shapes and tables of the field bed."""

from __future__ import annotations

from pathlib import Path

import cases
import numpy as np
from populations import Population, sampled
from scipy.special import expit

PEERS = Path(__file__).with_name("peers.csv")
TRUTHS = Path(__file__).with_name("truths.csv")


def bump(x: np.ndarray, centre: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((x - centre) / width) ** 2)


# Doppler, HeaviSine, Blocks and Bumps are from Donoho and Johnstone (1994), Biometrika 81.
AT = np.array([0.1, 0.13, 0.15, 0.23, 0.25, 0.4, 0.44, 0.65, 0.76, 0.78, 0.81])
STEPS = np.array([4, -5, 3, -4, 5, -4.2, 2.1, 4.3, -3.1, 2.1, -4.2])
HEIGHTS = np.array([4, 5, 3, 4, 5, 4.2, 2.1, 4.3, 3.1, 5.1, 4.2])
WIDTHS = np.array([0.005, 0.005, 0.006, 0.01, 0.01, 0.03, 0.01, 0.01, 0.005, 0.008, 0.005])
DETAIL = {
    "doppler": lambda x: np.sqrt(x * (1 - x)) * np.sin(2.1 * np.pi / (x + 0.05)),
    "heavisine": lambda x: 4 * np.sin(4 * np.pi * x) - np.sign(x - 0.3) - np.sign(0.72 - x),
    "blocks": lambda x: (x[:, None] > AT) @ STEPS,
    "bumps": lambda x: (1 + np.abs(x[:, None] - AT) / WIDTHS) ** -4 @ HEIGHTS,
    "spectrum": lambda x: (
        np.exp(-2 * x) + 2 * bump(x, 0.3, 0.003) + bump(x, 0.33, 0.006) + 0.6 * bump(x, 0.7, 0.02)
    ),
}
STARTS = {
    "line": ("x", lambda x: x),
    "parabola": ("poly(x, 2)", lambda x: (x - 0.4) ** 2),
    "saturation": ("nonlinear(a*x/(b+x), a=1, b=0.1)", lambda x: x / (0.08 + x)),
}
FAULTS = {
    "none": lambda x: 0 * x,
    "bump": lambda x: 2.5 * bump(x, 0.6, 0.04),
    "tail": lambda x: -60 * np.maximum(x - 0.75, 0) ** 2,
    "everywhere": lambda x: 1.5 * np.sin(3 * np.pi * x),
}
SHAPES = {
    "line": lambda x: x,
    "sine": lambda x: np.sin(2 * np.pi * x),
    "decay": lambda x: np.exp(-4 * x),
    "two_humps": lambda x: 0.2 * x**11 * (10 * (1 - x)) ** 6 + 10 * (10 * x) ** 3 * (1 - x) ** 10,
}
SUMS = {
    # The first is Gu and Wahba's (1991) example, the usual one for additive models.
    "four": [lambda x: np.sin(np.pi * x), lambda x: np.exp(2 * x), SHAPES["two_humps"], None],
    "eight": [
        SHAPES["line"],
        SHAPES["sine"],
        SHAPES["decay"],
        lambda x: expit(30 * (x - 0.45)),
        lambda x: -x,
        None,
        None,
        None,
    ],
}
RISING = {
    "ramp": lambda x: expit(30 * (x - 0.45)),
    "saturation": lambda x: x / (0.08 + x),
    "hinge": lambda x: np.maximum(x - 0.6, 0),
}
POPULATIONS = [
    Population("ggplot2", "diamonds", "price", "carat"),
    Population("AER", "CPS1988", "log(wage)", "experience"),
    Population("Ecdat", "BudgetFood", "wfood", "totexp"),
    Population("fpp2", "elecdemand", "Demand", "Temperature"),
    Population("dplyr", "storms", "wind", "pressure"),
    Population("modeldata", "deliveries", "time_to_delivery", "hour"),
    Population("causaldata", "close_elections_lmb", "score", "demvoteshare"),
    Population("openintro", "nycflights", "dep_delay", "hour"),
    Population("ggplot2movies", "movies", "rating", "length"),
    Population("dslabs", "gapminder", "life_expectancy", "gdp / population"),
    Population("survival", "flchain", "death", "age", "binomial"),
    Population("Ecdat", "HI", "whrswk > 0", "experience", "binomial"),
]
CASES = [
    *sampled(POPULATIONS, TRUTHS),
    *cases.detail(DETAIL),
    *cases.theory(STARTS, FAULTS),
    *cases.additive(SUMS),
    *cases.families(SHAPES),
    *cases.serial(SHAPES),
    *cases.subjects(SHAPES),
    *cases.quantiles(SHAPES),
    *cases.monotone(RISING),
]
