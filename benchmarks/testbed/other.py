"""A second set of shapes under the test bed's conditions, to show how far its figures carry.

Run this file to record R's scores for them in other_peers.csv.
"""

from pathlib import Path

import numpy as np
from scenarios import build, bump
from scipy.special import expit

CURVES = {
    "bell": lambda x: bump(x, 0.3, 0.12),
    "cubic": lambda x: (x - 0.2) * (x - 0.6) * (x - 0.9),
    "kink": lambda x: np.abs(x - 0.6),
    "damped": lambda x: np.exp(-3 * x) * np.cos(14 * x),
    "two_peaks": lambda x: bump(x, 0.25, 0.04) + 0.7 * bump(x, 0.65, 0.1),
    "root": np.sqrt,
    "runge": lambda x: 1 / (1 + 25 * (2 * x - 1) ** 2),
    "trend_wave": lambda x: 2 * x + 0.4 * np.sin(9 * x),
    "growth": lambda x: expit(9 * (x - 0.55)),
    "two_waves": lambda x: np.sin(5 * x) + 0.5 * np.sin(17 * x + 1),
}
SURFACES = {
    "ridge2": (2, lambda x: np.sin(4 * (x[0] + x[1]))),
    "additive2": (2, lambda x: np.sin(6 * x[0]) + 2 * (x[1] - 0.5) ** 2),
    "rings2": (2, lambda x: np.cos(6 * np.hypot(x[0] - 0.4, x[1] - 0.5))),
    "product3": (3, lambda x: np.exp(2 * x[0] * x[1]) * (1 + x[2])),
    "ball3": (3, lambda x: bump(x[0], 0.5, 0.3) * bump(x[1], 0.4, 0.3) * bump(x[2], 0.6, 0.3)),
    "two_idle4": (4, lambda x: np.sin(5 * x[0]) + x[1] ** 2),
}
OTHER = build(CURVES, SURFACES)

if __name__ == "__main__":
    from record_peers import record

    record(OTHER, Path(__file__).with_name("other_peers.csv"))
