"""Time and memory of a fit plus its band, beside mgcv. Usage: speed.py [SECTION ...]

Both sides use OpenBLAS on one thread. R needs Debian's libopenblas0-pthread for that: with its
reference BLAS it is several times slower. Times are medians over the same tables, after a warm-up.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import resource
import time
import tracemalloc
from typing import NamedTuple
from unittest import mock

import matplotlib
import numpy as np
import pandas as pd
from common import has_mgcv, main, report, run_r
from scipy.signal import lfilter

import localbayes as lbr
from localbayes.fitting import pool, terms
from localbayes.terms import smooth

MILLION = 10**6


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


class Job(NamedTuple):
    name: str
    n: int
    formula: str
    theirs: str
    most: float
    family: str = "gaussian"

    def __call__(self, data):
        return lbr.fit(self.formula, data, family=self.family).bands()

    @property
    def columns(self):
        return [name for name in table(1) if name in self.formula.translate(_BLANKS).split()]


_BLANKS = str.maketrans(dict.fromkeys("()~+,=", " "))
FIVE = " + ".join(f"local({x})" for x in "xuvwt")
THEIR_FIVE = " + ".join(f"s({x}, k = 15)" for x in "xuvwt")
GAM, BAM = 'gam({}, data = d, method = "REML")', "bam({}, data = d, discrete = TRUE)"
JOBS = [
    Job("one curve", 200, "y ~ local(x)", GAM.format("y ~ s(x, k = 30)"), 1.5),
    Job("one curve", 10_000, "y ~ local(x)", BAM.format("y ~ s(x, k = 30)"), 1.5),
    Job("one curve", MILLION, "y ~ local(x)", BAM.format("y ~ s(x, k = 30)"), 0.2),
    Job("one curve, Poisson", MILLION, "count ~ local(x)",
        BAM.format("count ~ s(x, k = 30), family = poisson"), 0.1, "poisson"),
    Job("a surface", MILLION, "surface ~ local(x, u)",
        BAM.format("surface ~ te(x, u, k = 8)"), 0.7),
    Job("a curve, a number and a factor", MILLION, "mixed ~ local(x) + z + g",
        BAM.format("mixed ~ s(x, k = 30) + z + g"), 0.5),
    Job("40 groups", 20_000, "grouped ~ local(x, by=id)",
        BAM.format('grouped ~ s(x) + s(x, id, bs = "fs")'), 1),
    Job("five smooths", 1000, f"five ~ {FIVE}", GAM.format(f"five ~ {THEIR_FIVE}"), 1),
    Job("five smooths", MILLION, f"five ~ {FIVE}", BAM.format(f"five ~ {THEIR_FIVE}"), 0.5),
    Job("five smooths, Poisson", MILLION, f"fivecount ~ {FIVE}",
        BAM.format(f"fivecount ~ {THEIR_FIVE}, family = poisson"), 0.5, "poisson"),
]  # fmt: skip


def seconds(job, n, repeats=3, make=table):
    times = []
    for seed in range(repeats + 1):
        data, began = make(n, seed), time.perf_counter()
        job(data)
        times.append(time.perf_counter() - began)
    return float(np.median(times[1:]))


def in_r(call, tables, points):
    """Median seconds over the tables, for a fit and a band at so many points."""
    code = f"""
    for (name in intersect(c("g", "id"), names(d))) d[[name]] <- factor(d[[name]])
    time <- function(d) {{
      new <- d[rep_len(seq_len(nrow(d)), {points}), ]
      system.time(suppressWarnings(predict({call}, new, se.fit = TRUE)))[["elapsed"]]
    }}
    tables <- split(d, d$table)
    invisible(time(tables[[1]]))
    out <- data.frame(time = median(sapply(tables, time)))
    """
    stacked = pd.concat(data.assign(table=k) for k, data in enumerate(tables))
    return run_r(code, stacked)["time"].iloc[0]


def megabytes(job, data):
    tracemalloc.start()
    job(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def mgcv():
    """each job's seconds, and its time over mgcv's"""
    for job in JOBS:
        repeats = 25 if job.n < 20_000 else 3
        own = seconds(job, job.n, repeats)
        report(f"{job.name}, {job.n:,} rows: seconds", own)
        if has_mgcv():
            tables = [table(job.n, seed + 1)[job.columns] for seed in range(repeats)]
            theirs = in_r(job.theirs, tables, len(job(tables[0][:20_000])))
            report("    over mgcv's", own / theirs, high=job.most)


def scaling():
    """time at ten times the rows; and at 1e6 rows, memory over that of the columns as floats"""
    for job in JOBS:
        own, tenth = (seconds(job, n, 2) for n in (10 * job.n, job.n))
        report(f"{job.name}, {job.n:,} to {10 * job.n:,} rows: time", own / tenth, high=12)
    for job in (job for job in JOBS if job.n >= 20_000):
        used = 8 * len(job.columns)
        report(f"{job.name}: memory", megabytes(job, table(MILLION)) / used, high=3)


def _subjects(n, seed):
    rng = np.random.default_rng(seed)
    who, x = np.arange(n) // 10, rng.uniform(size=n)
    own = rng.standard_normal((2, n // 10))[:, who]
    y = np.sin(6 * x) + own[0] + 0.5 * own[1] * x + 0.5 * rng.standard_normal(n)
    return pd.DataFrame({"x": x, "id": who, "y": y})


def _series(n, seed):
    noise = lfilter([1], [1, -0.7], np.random.default_rng(seed).standard_normal(n))
    return pd.DataFrame({"t": np.arange(n), "y": np.sin(6 * np.arange(n) / n) + noise})


def dependent():
    """10,000 subjects of 10 rows, and a series of a million rows"""
    for formula, n, make in (
        ("y ~ local(x) + (1 + x | id)", 100_000, _subjects),
        ("y ~ local(t) + ar(t)", MILLION, _series),
    ):
        job = Job("", n, formula, "", 0)
        own = seconds(job, n, 1, make)
        report(f"{formula}: seconds", own)
        report("    over a tenth of the size", own / seconds(job, n // 10, 1, make), high=12)
        report("    peak MB", megabytes(job, make(n, 0)), high=1000)


def output():
    """summary() and plot(), in seconds, beside the fit; and a window of one's own"""
    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    JOBS[0](table(200)), lbr.fit("y ~ local(x)", table(200)).summary(), plt.figure()
    for job in JOBS:
        data, began = table(job.n), time.perf_counter()
        res = lbr.fit(job.formula, data, family=job.family)
        limit = max(time.perf_counter() - began, 1)
        for method in (res.summary, res.plot):
            began = time.perf_counter()
            method()
            report(
                f"{job.name}, {job.n:,} rows: {method.__name__}",
                time.perf_counter() - began,
                high=limit,
            )
        plt.close("all")
    for response, family, windows in (
        ("surface", "gaussian", ("h=0.05", "h=0.2", "h=0.6", "span=0.3")),
        ("count", "poisson", ("h=0.2",)),
    ):
        automatic, *own = (
            seconds(Job("", 0, f"{response} ~ local(x, u{h})", "", 0, family), 50_000)
            for h in ("", *(f", {window}" for window in windows))
        )
        for window, taken in zip(windows, own):
            name = f"{family} surface, 50,000 rows: {window} over automatic"
            report(name, taken / automatic, high=10)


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
    main([mgcv, scaling, dependent, output, binning, dask])
