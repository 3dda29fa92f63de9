"""Time and memory of the automatic fit plus bands(), beside peers. Usage: speed.py [SECTION ...]

pyGAM and R's mgcv are used where installed. Times are medians over fresh data, after a warm-up.
"""

import importlib.util
import time
import tracemalloc
from unittest import mock

import numpy as np
import pandas as pd
from common import has_mgcv, main, report, run_r
from statsmodels.nonparametric.smoothers_lowess import lowess

import localbayes as lbr
from localbayes.fitting import pool

MILLION = 10**6


def table(n, seed=0):
    rng = np.random.default_rng(seed)
    x, u = rng.uniform(size=(2, n))
    signal, noise = np.sin(6 * x) + np.exp(-200 * (x - 0.6) ** 2), 0.5 * rng.standard_normal(n)
    columns = {
        "y": signal + noise,
        "surface": np.sin(6 * x) * u + noise,
        "count": rng.poisson(np.exp(signal)),
    }
    return pd.DataFrame({"x": x, "u": u, **columns})


def seconds(job, n, repeats=5, make=table):
    times = []
    for seed in range(repeats + 1):
        data, began = make(n, seed), time.perf_counter()
        job(data)
        times.append(time.perf_counter() - began)
    return float(np.median(times[1:]))


def ours(formula, **options):
    return lambda data: lbr.fit(formula, data, **options).bands()


def in_r(call, data):
    """Seconds for a call, and R's peak extra megabytes during it."""
    code = f"""
    invisible({call}); base <- sum(gc(reset = TRUE)[, 2])
    times <- replicate(3, system.time({call})[["elapsed"]])
    out <- data.frame(time = median(times), memory = sum(gc()[, 6]) - base)
    """
    return run_r(code, data).iloc[0]


def megabytes(job, data):
    tracemalloc.start()
    job(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def _lowess(data):
    return lowess(data["y"], data["x"], frac=0.1, it=0, delta=0.01)


def million():
    """n = 1e6"""
    data = table(MILLION)
    for name, job, call, most in (
        ("Gaussian", ours("y ~ local(x)"), "y ~ s(x, k = 30)", 1 / 3),
        (
            "Poisson",
            ours("count ~ local(x)", family="poisson"),
            "count ~ s(x, k = 30), family = poisson",
            1 / 4,
        ),
        ("two covariates", ours("surface ~ local(x, u)"), "surface ~ te(x, u, k = 8)", 1),
    ):
        own = seconds(job, MILLION)
        report(f"{name}: seconds", own)
        report(f"{name}: peak extra MB", megabytes(job, data))
        if name == "Gaussian":
            report("Gaussian: time over lowess's", own / seconds(_lowess, MILLION), high=1)
            report("lowess: peak extra MB", megabytes(_lowess, data))
        if has_mgcv():
            theirs = in_r(f"bam({call}, data = d, discrete = TRUE)", data)
            report(f"{name}: time over bam(discrete=TRUE)'s", own / theirs["time"], high=most)
            report(f"{name}: bam's peak extra MB", theirs["memory"])


def small():
    """n = 200"""
    own = seconds(ours("y ~ local(x)"), 200, 15)
    report("seconds", own)
    if importlib.util.find_spec("pygam"):
        from pygam import LinearGAM

        def search(data):
            LinearGAM().gridsearch(data[["x"]].to_numpy(), data["y"], progress=False)

        report("time over pyGAM's gridsearch", own / seconds(search, 200, 15), high=0.8)
        report("pyGAM: peak extra MB", megabytes(search, table(200)))
    report("peak extra MB", megabytes(ours("y ~ local(x)"), table(200)))
    if has_mgcv():
        report(
            "time over gam's with REML",
            own / in_r('gam(y ~ s(x, k = 30), data = d, method = "REML")', table(200))["time"],
        )


def scaling():
    """from n = 200 to 1e7"""
    job = ours("y ~ local(x)")
    base = seconds(job, MILLION)
    sizes = (200, 500, 1024, 2000, 5000, 20_000, 30_000, 100_000, 300_000)
    report("slowest smaller n over n = 1e6", max(seconds(job, n) for n in sizes) / base, high=1.2)
    report("n = 1e7 over n = 1e6", seconds(job, 10 * MILLION, 2) / base, high=12)
    report(
        "n = 1e7: peak extra memory over the columns used",
        megabytes(job, table(10 * MILLION)) / 160,
        high=6,
    )


def _five(n, seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=(5, n))
    y = 10 * np.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4]
    return pd.DataFrame(x.T).add_prefix("x").assign(y=y + 2.5 * rng.standard_normal(n))


def five():
    """five covariates, n = 5,000"""
    job = ours("y ~ local(x0, x1, x2, x3, x4)")
    own = seconds(job, 5000, 3, _five)
    report("seconds", own)
    report("peak extra MB", megabytes(job, _five(5000, 0)), high=1000)
    terms = [f"s(x{j}, k = 8)" for j in range(5)] + [
        f"ti(x{k}, x{j}, k = 4)" for j in range(5) for k in range(j)
    ]
    if has_mgcv():
        for discrete, most in (("FALSE", 1), ("TRUE", None)):
            theirs = in_r(
                f"bam(y ~ {' + '.join(terms)}, data = d, discrete = {discrete})", _five(5000, 0)
            )
            report(f"time over bam(discrete={discrete})'s", own / theirs["time"], high=most)


def _gap(found, expected):
    return (np.abs(found["mean"] - expected["mean"]) / expected["mean_se"]).max()


def binning():
    """the largest difference between the binned and the exact fit, in standard errors, n = 4e5"""
    data = table(400_000)
    for formula, family in (
        ("y ~ local(x)", "gaussian"),
        ("count ~ local(x)", "poisson"),
        ("y ~ local(exp(8*x))", "gaussian"),
        ("y ~ local(x, h=0.05) + start(poly(x, 2))", "gaussian"),
        ("surface ~ local(x, u)", "gaussian"),
        ("surface ~ local(x, u, v)", "gaussian"),
    ):
        data["v"] = data["x"].to_numpy()[::-1]
        binned = lbr.fit(formula, data, family=family).bands(data[:500])
        with mock.patch.object(pool, "grid_for", return_value=None):
            report(
                formula,
                _gap(binned, lbr.fit(formula, data, family=family).bands(data[:500])),
                high=0.05,
            )


def _partition(seed):
    return table(MILLION, seed)[["x", "y"]]


def dask():
    """1e8 generated rows on two workers capped at 1 GB each"""
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1GB"}
    with (
        LocalCluster(host="127.0.0.1", dashboard_address=None, **options) as cluster,
        Client(cluster),
    ):
        began = time.perf_counter()
        res = lbr.fit("y ~ local(x)", dd.from_map(_partition, range(100)))
        res.bands()
        report("seconds", time.perf_counter() - began)
        report("rows used, in millions", res.nobs / MILLION, low=100)
        few = dd.from_map(_partition, range(3))
        expected = lbr.fit("y ~ local(x)", few.compute()).bands()
        report(
            "on 3e6 rows: gap from the in-memory fit, in errors",
            _gap(lbr.fit("y ~ local(x)", few).bands(), expected),
            high=0.05,
        )


if __name__ == "__main__":
    main([million, small, scaling, five, binning, dask])
