"""Kernels as in (1.3): 1 at zero, and 0 beyond half a window.

Each takes v, the squared distance in half-windows, which spares a square root for most.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Array


class Kernel(NamedTuple):
    weight: Callable[[Array], Array]
    reach: float = 1.0  # in half-windows


def _cap(v: Array) -> Array:
    return np.maximum(1 - v, 0)


KERNELS = {
    "epanechnikov": Kernel(_cap),
    "uniform": Kernel(lambda v: (v <= 1).astype(float)),
    "triangular": Kernel(lambda v: _cap(np.sqrt(v))),
    "biweight": Kernel(lambda v: _cap(v) ** 2),
    "triweight": Kernel(lambda v: _cap(v) ** 2 * _cap(v)),
    "tricube": Kernel(lambda v: _cap(v * np.sqrt(v)) ** 3),
    # The Epanechnikov's variance, cut where the weight falls below rounding error.
    "gaussian": Kernel(lambda v: np.exp(-2.5 * np.minimum(v, 16)) * (v < 16), reach=4.0),
}
