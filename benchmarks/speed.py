"""Time and memory of a fit plus a band at 200 points. Usage: speed.py [SECTION ...]

R runs in the same call, on the same rows, with its fastest sensible options. Both sides use
OpenBLAS with its default threads, so leave the machine idle. R needs Debian's libopenblas0-pthread
for that: its reference BLAS would flatter us. Each time is the least of several runs.
"""

import time
import tracemalloc
from functools import partial
from typing import NamedTuple

import matplotlib
import numpy as np
import pandas as pd
from common import main, report, run_r
from scipy.signal import lfilter

import localbayes as lbr

MILLION = 10**6
FIVE = " + ".join(f"local(x{j})" for j in range(1, 6))
THEIR_FIVE = " + ".join(f"s(x{j}, bs = 'cr', k = 15)" for j in range(1, 6))
ONE = "s(x1, bs = 'cr', k = 30)"


def table(n, terms, family="gaussian", groups=40):
    """The columns that some terms read, and a response in which each has an effect."""
    rng, eta, columns = np.random.default_rng(n), np.zeros(n), {}
    for j in (j for j in range(1, 41) if f"x{j}," in terms.replace(")", ",")):
        columns[f"x{j}"] = x = rng.uniform(size=n).round(6)
        eta += np.sin((6 - (j - 1) % 5) * x)
    if "+ z + g" in terms:
        columns |= {"z": rng.uniform(size=n), "g": pd.Categorical(rng.choice(list("abcdefgh"), n))}
        eta += columns["z"]
    if "id" in terms:
        codes = rng.integers(groups, size=n)
        columns["id"] = pd.Categorical.from_codes(codes, [f"s{k}" for k in range(groups)])
        eta += 0.3 * np.sin(codes + 3 * columns["x1"])
    if family == "poisson":
        return pd.DataFrame({**columns, "y": rng.poisson(np.exp(eta / 2))})
    return pd.DataFrame({**columns, "y": eta + rng.normal(0, 0.5, n)})


class Job(NamedTuple):
    name: str
    n: int
    ours: str
    theirs: str
    most: float  # our time over mgcv's
    family: str = "gaussian"

    def table(self, n=None):
        return table(n or self.n, self.ours, self.family)

    def __call__(self, data):
        return banded(f"y ~ {self.ours}", data, self.family)


JOBS = [
    Job("one curve", 200, "local(x1)", "s(x1, k = 30)", 0.8),
    Job("one curve", 10_000, "local(x1)", ONE, 0.9),
    Job("one curve", MILLION, "local(x1)", ONE, 0.07),
    Job("one curve, Poisson", MILLION, "local(x1)", ONE, 0.05, "poisson"),
    Job("a surface", MILLION, "local(x1, x2)", "te(x1, x2, k = 8)", 0.3),
    Job("a curve, a number and a factor", MILLION, "local(x1) + z + g", f"{ONE} + z + g", 0.15),
    Job("40 groups", 20_000, "local(x1, by=id)", "s(x1) + s(x1, id, bs = 'fs', k = 6)", 0.8),
    Job("five curves", 1000, FIVE, THEIR_FIVE, 1),
    Job("five curves", MILLION, FIVE, THEIR_FIVE, 0.25),
    Job("five curves, Poisson", MILLION, FIVE, THEIR_FIVE, 0.25, "poisson"),
]


def banded(formula, data, family="gaussian"):
    return lbr.fit(formula, data, family=family).get_prediction(data.head(200)).summary_frame()


def seconds(work, *arguments, runs=2):
    times = []
    for _ in range(runs):
        began = time.perf_counter()
        work(*arguments)
        times.append(time.perf_counter() - began)
    return min(times)


def in_r(call, data, runs):
    code = f"""stopifnot(grepl("openblas", sessionInfo()$BLAS))
    d[] <- lapply(d, function(column) if (is.character(column)) factor(column) else column)
    times <- replicate({runs}, system.time(suppressWarnings({call}))[["elapsed"]])
    out <- data.frame(time = min(times))"""
    return run_r(code, data)["time"].iloc[0]


def megabytes(work, *arguments):
    tracemalloc.start()
    work(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def mgcv():
    """each job's seconds, and its time over mgcv's"""
    for job in JOBS:
        data, runs = job.table(), 3 if job.n > 100_000 else 9
        call = "gam({}, method = 'REML')" if job.n <= 1000 else "bam({}, discrete = TRUE)"
        call = call.format(f"y ~ {job.theirs}, {job.family}, d")
        own = seconds(job, data, runs=runs)
        report(f"{job.name}, {job.n:,} rows: seconds", own)
        theirs = in_r(f"predict({call}, head(d, 200), se.fit = TRUE)", data, runs)
        report("    over mgcv's", own / theirs, high=job.most)


def crossed():
    """two crossed effects of 500 levels each: our time over lmer's with a fixed spline"""
    for n in (5000, 50_000):
        rng = np.random.default_rng(n)
        x, (a, b) = rng.uniform(size=n), rng.integers(500, size=(2, n))
        y = np.sin(6 * x) + rng.normal(size=500)[a] + rng.normal(0, 0.5, 500)[b]
        data = pd.DataFrame({"x": x, "a": a, "b": b, "y": y + rng.normal(size=n)})
        own = seconds(banded, "y ~ local(x) + (1 | a) + (1 | b)", data, runs=3)
        theirs = in_r("lme4::lmer(y ~ splines::ns(x, 8) + (1 | a) + (1 | b), d)", data, 3)
        report(f"{n:,} rows", own / theirs, high=2)


def _subjects(n):
    rng = np.random.default_rng(0)
    who, x = np.arange(n) // 10, rng.uniform(size=n)
    own = rng.standard_normal((2, n // 10))[:, who]
    y = np.sin(6 * x) + own[0] + 0.5 * own[1] * x + 0.5 * rng.standard_normal(n)
    return "y ~ local(x) + (1 + x | id)", pd.DataFrame({"x": x, "id": who, "y": y})


def _series(n):
    noise = lfilter([1], [1, -0.7], np.random.default_rng(0).standard_normal(n))
    data = pd.DataFrame({"t": np.arange(n), "y": np.sin(6 * np.arange(n) / n) + noise})
    return "y ~ local(t) + ar(t)", data


def _pairs(count):
    rng, pair = np.random.default_rng(0), np.arange(2 * count) // 2
    x = rng.uniform(size=2 * count)
    data = pd.DataFrame({"x": x, "pair": pair, "time": rng.exponential(np.exp(-np.sin(6 * x)))})
    return "Surv(time, died) ~ local(x) + strata(pair)", data.assign(died=1), "cox"


def _curves(count):
    terms = " + ".join(f"local(x{j + 1})" for j in range(count))
    return f"y ~ {terms}", table(5000, terms)


def _groups(count):
    return "y ~ local(x1, by=id)", table(200 * count, "local(x1, by=id)", groups=count)


def _rows(job, n):
    return f"y ~ {job.ours}", job.table(n), job.family


def scaling():
    """time and peak memory at a size, and over those at a tenth of it"""
    sizes = [(f"rows of {job.name}", partial(_rows, job), 10 * job.n) for job in JOBS]
    sizes += [("rows of subjects", _subjects, 100_000), ("rows of a series", _series, MILLION)]
    sizes += [("Cox strata", _pairs, 40_000), ("curves", _curves, 40), ("groups", _groups, 200)]
    for name, make, size in sizes:
        small, large = (
            (seconds(banded, *given), megabytes(banded, *given))
            for given in (make(size // 10), make(size))
        )
        for unit, less, more in zip(("seconds", "MB"), small, large):
            report(f"{size:,} {name}: {unit}", more)
            report("    over a tenth's", more / less)


def output():
    """the time of the first summary() and plot() over the fit's; and a window of one's own"""
    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    first = lbr.fit("y ~ local(x1)", JOBS[0].table())
    first.summary(), first.plot()
    for job in JOBS:
        fit = partial(lbr.fit, f"y ~ {job.ours}", job.table(), family=job.family)
        own = seconds(fit)
        for method in ("summary", "plot"):
            taken = min(seconds(getattr(fit(), method), runs=1) for _ in range(2))
            report(f"{job.name}, {job.n:,} rows: {method}", taken / own, high=1)
        plt.close("all")
    for family, windows in (
        ("gaussian", ("h=0.05", "h=0.2", "h=0.6", "span=0.3")),
        ("poisson", ("h=0.2",)),
    ):
        data = table(50_000, "local(x1, x2)", family)
        automatic = seconds(banded, "y ~ local(x1, x2)", data, family)
        for window in windows:
            taken = seconds(banded, f"y ~ local(x1, x2, {window})", data, family)
            report(f"{family} surface, 50,000 rows: {window} over automatic", taken / automatic)


if __name__ == "__main__":
    main([mgcv, crossed, scaling, output])
