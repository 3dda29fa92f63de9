"""What bins cost in accuracy, the size of a saved fit, and a table too long for memory.

Usage: large.py [SECTION ...]
"""

import os
import resource
import tempfile
import time
from unittest import mock

import numpy as np
import pandas as pd
from common import main, report

import localbayes as lbr
from localbayes.fitting import pool, terms
from localbayes.terms import smooth

MILLION = 10**6
FIVE = " + ".join(f"local({x})" for x in "xuvwt")


def table(n, seed=0):
    rng = np.random.default_rng(seed)
    x, u, v, w, t = rng.uniform(size=(5, n))
    signal, noise = np.sin(6 * x) + np.exp(-200 * (x - 0.6) ** 2), 0.5 * rng.standard_normal(n)
    five = (signal + np.exp(u) + 4 * (v - 0.5) ** 2 + np.cos(9 * w)) / 2
    z, level, group = rng.standard_normal(n), rng.integers(8, size=n), rng.integers(40, size=n)
    own = rng.standard_normal((2, 40))[:, group]
    columns = {
        "y": signal + noise,
        "count": rng.poisson(np.exp(signal)),
        "surface": np.sin(6 * x) * u + noise,
        "mixed": signal + 0.3 * z + level / 8 + noise,
        "grouped": signal + 0.5 * own[0] + 0.3 * own[1] * np.sin(4 * x) + noise,
        "five": five + noise,
        "precise": signal + np.exp(u) + noise / 100,
        "ripples": np.sin(20 * x) * np.cos(15 * u) + noise,
        "near": (x + u / 4) / 1.25,
        "fivecount": rng.poisson(np.exp(five - 1)),
        "g": pd.Categorical.from_codes(level, list("abcdefgh")),
        "id": pd.Categorical.from_codes(group, [f"s{k}" for k in range(40)]),
    }
    return pd.DataFrame({"x": x, "u": u, "v": v, "w": w, "t": t, "z": z, **columns})


def _gap(found, expected):
    return (np.abs(found["mean"] - expected["mean"]) / expected["mean_se"]).max()


def binning():
    """the largest difference between the binned and the exact fit, in standard errors, n = 1e5"""
    data = table(100_000)
    for formula, family in (
        ("y ~ local(x)", "gaussian"),
        ("count ~ local(x)", "poisson"),
        ("y ~ local(exp(8*x))", "gaussian"),
        ("y ~ local(x, h=0.05) + start(poly(x, 2))", "gaussian"),
        ("surface ~ local(x, u)", "gaussian"),
        ("surface ~ local(x, u, h=0.2)", "gaussian"),
        ("surface ~ local(x, u, h=0.1)", "gaussian"),
        ("surface ~ local(exp(4*x), u, h=(4, 0.3))", "gaussian"),
        ("mixed ~ local(x) + z + g", "gaussian"),
        ("grouped ~ local(x, by=id)", "gaussian"),
        ("ripples ~ local(x, u)", "gaussian"),
        ("ripples ~ local(x, u) + z", "gaussian"),
        ("mixed ~ local(x) + start(poly(x, 2)) + z + g", "gaussian"),
        ("five ~ local(x) + local(near) + start(x + near)", "gaussian"),
        (f"five ~ {FIVE}", "gaussian"),
        ("precise ~ local(x) + local(u)", "gaussian"),
        (f"fivecount ~ {FIVE}", "poisson"),
    ):
        with mock.patch.object(terms, "_LONG", 0):  # the coarser bins of a longer table
            binned = lbr.fit(formula, data, family=family).bands(data[:500])
        with (
            mock.patch.object(pool, "grid_for", return_value=None),
            mock.patch.dict(smooth.EXACT, {1: np.inf, 2: np.inf}),
        ):
            exact = lbr.fit(formula, data, family=family).bands(data[:500])
        report(formula[:56], _gap(binned, exact), high=0.1)


def saving():
    """the size in MB of a saved fit of five curves"""
    with tempfile.TemporaryDirectory() as folder:
        for n in (100_000, MILLION):
            res, path = lbr.fit(f"five ~ {FIVE}", table(n)), f"{folder}/fit.lbr"
            res.save(path, data=False)
            report(f"{n:,} rows, data=False", os.path.getsize(path) / MILLION, high=1)
            res.save(path)
            report(f"{n:,} rows, data=True", os.path.getsize(path) / MILLION)


def _partition(seed):
    rng = np.random.default_rng(seed)
    (x, u, v), level = rng.uniform(size=(3, MILLION)), rng.integers(8, size=MILLION)
    curve = np.sin(6 * x) + np.exp(-200 * (x - 0.6) ** 2)
    total = curve + u**2 + np.cos(9 * v) / 2 + level / 8
    noise, g = (
        0.5 * rng.standard_normal(MILLION),
        pd.Categorical.from_codes(level, list("abcdefgh")),
    )
    responses = {
        "y": curve + noise,
        "total": total + noise,
        "count": rng.poisson(np.exp(total - 2)),
    }
    return pd.DataFrame({"x": x, "u": u, "v": v, "g": g, **responses})


def _peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000


def dask():
    """1e8 rows, generated anew at each visit, on two workers capped at 1 GB each"""
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1GB"}
    many, few = (dd.from_map(_partition, range(count)) for count in (100, 3))
    with (
        LocalCluster(host="127.0.0.1", dashboard_address=None, **options) as cluster,
        Client(cluster) as client,
    ):
        workers, data = client.run(os.getpid), few.compute()
        for formula, family in (
            ("y ~ local(x)", "gaussian"),
            ("total ~ local(x) + local(u) + local(v) + g", "gaussian"),
            ("count ~ local(x) + local(u) + local(v) + g", "poisson"),
        ):
            began = time.perf_counter()
            res = lbr.fit(formula, many, family=family)
            res.bands()
            report(f"{formula}: seconds", time.perf_counter() - began)
            report("    rows used, in millions", res.nobs / MILLION, low=100)
            found, expected = (
                lbr.fit(formula, d, family=family).bands(data[:500]) for d in (few, data)
            )
            report("    on 3e6 rows: gap from pandas, in errors", _gap(found, expected), high=0.05)
        report("workers restarted", float(client.run(os.getpid) != workers), high=0)
        report("a worker's peak MB", max(client.run(_peak_megabytes).values()), high=1000)


if __name__ == "__main__":
    main([binning, saving, dask])
