"""Running seeded simulations on every core, and scoring them."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # one process per core instead

import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import common  # noqa: F401  (puts the test bed on the path)
import numpy as np
import pandas as pd
from scenarios import CURVES, Scenario

import localbayes as lbr

warnings.simplefilter("ignore", lbr.LocalBayesWarning)


def simulate(function, *grids):
    """`function` at every combination of arguments, as a table indexed by them."""
    jobs = list(product(*grids))
    with ProcessPoolExecutor() as pool:
        rows = list(pool.map(function, *zip(*jobs), chunksize=4))
    return pd.DataFrame(rows, index=pd.MultiIndex.from_tuples(jobs)).astype(float)


def draw(label, n, seed):
    """x, a curve of standard deviation 1 there, and a generator for the rest."""
    data = Scenario("extra", label, CURVES[label], n).draw(seed)
    return (
        data["x1"].to_numpy(),
        data["truth"].to_numpy(),
        np.random.default_rng([n, seed, len(label)]),
    )


def covers(band, truth, kind="mean"):
    return ((band[f"{kind}_ci_lower"] <= truth) & (truth <= band[f"{kind}_ci_upper"])).to_numpy()


def geometric(ratios):
    return np.exp(np.log(ratios).mean())
