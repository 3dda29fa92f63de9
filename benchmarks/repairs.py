"""Are repairs found where they are, and only there? Usage: repairs.py [SECTION ...]"""

import sys
import time
from pathlib import Path

import numpy as np
from common import main, report, run_r
from scenarios import CURVES, bump
from simulation import simulate

import localbayes as lbr

SMOOTH = ["line", "parabola", "decay", "sine", "waves", "two_humps", "saturation"]


def _weights(n, seed):
    rng = np.random.default_rng([n, seed])
    x, centre = rng.uniform(size=n), rng.uniform(0.3, 0.7)
    y = 4 * (x - 0.4) ** 2 + bump(x, centre, 0.03) + 0.25 * rng.standard_normal(n)
    res, grid = lbr.fit("y ~ local(x) + start(poly(x, 2))", {"x": x, "y": y}), np.linspace(0, 1, 51)
    weight = res.decompose({"x": np.r_[centre, grid[np.abs(grid - centre) > 0.15]]})["start_weight"]
    sure = res.repairs.query("probability > 0.9 and abs(location - @centre) < 0.03")
    return {"at": weight.iloc[0], "away": weight.iloc[1:].mean(), "found": len(sure) > 0}


def weights():
    """a right parabola and one bump of four sigma, n = 200 and 600"""
    table = simulate(_weights, [200, 600], range(100))
    report("rho at the bump, on average", table["at"].mean(), high=0.2)
    report("rho away from it, on average", table["away"].mean(), low=0.8)
    report("share of fits with both", ((table["at"] < 0.2) & (table["away"] > 0.8)).mean())
    report("share that report it with probability over 0.9", table["found"].mean())


def _jump(label, size, seed):
    rng = np.random.default_rng([seed, len(label)])
    x, place = rng.uniform(size=400), rng.uniform(0.2, 0.8)
    y = CURVES[label](x) + 0.3 * (size * (x > place) + rng.standard_normal(400))
    jumps = lbr.fit("y ~ local(x)", {"x": x, "y": y}).repairs.query("kind == 'jump'")
    return {
        "covers": ((jumps["location_lower"] <= place) & (place <= jumps["location_upper"])).any()
    }


def jumps():
    """a jump on a smooth curve, n = 400; a fit that reports no jump counts as a miss"""
    table = simulate(_jump, ["line", "sine", "decay"], [3, 5], range(100)).groupby(level=1).mean()
    for size, rate in table["covers"].items():
        report(f"of {size} sigma: its 95% location interval covers", rate, low=0.9)


def _false(noise, label, seed):
    rng, n = np.random.default_rng([seed, len(label)]), [100, 300, 1000][seed % 3]
    x, errors = rng.uniform(size=n), rng.standard_normal(n)
    if noise == "a gap":
        x = 0.7 * x + 0.3 * (x > 0.5)
    errors = {
        "t(3)": rng.standard_t(3, n) / np.sqrt(3),
        "fanning and skewed": (0.3 + 1.4 * x) * (rng.exponential(size=n) - 1),
        "a noisy stretch": errors * np.where(np.abs(x - 0.6) < 0.05, 5, 1),
        "an outlier": errors + 15 * (np.arange(n) == 0),
    }.get(noise, errors)
    truth = CURVES[label](x)
    repairs = lbr.fit("y ~ local(x)", {"x": x, "y": truth + 0.4 * truth.std() * errors}).repairs
    return {"sure": (repairs["probability"] > 0.9).any()}


def smooth():
    """the share of fits to smooth curves that report a repair of probability over 0.9"""
    noises = ["normal", "t(3)", "fanning and skewed", "a noisy stretch", "an outlier", "a gap"]
    for noise, rate in (
        simulate(_false, noises, SMOOTH, range(30)).groupby(level=0).mean()["sure"].items()
    ):
        report(noise, rate, high=0.05)


def million():
    """a jump of 0.3 sigma, and a line of 3 sigma that is 60 rows wide, among a million rows"""
    rng, n = np.random.default_rng(0), 10**6
    x = rng.uniform(size=n)
    y = np.sin(6 * x) + 0.3 * (x > 0.3137) + 3 * bump(x, 0.7123, 25 / n) + rng.standard_normal(n)
    repairs = lbr.fit("y ~ local(x)", {"x": x, "y": y}).repairs.query("probability > 0.9")
    report("repairs found", len(repairs), 2, 2)
    for name, place in (("jump", 0.3137), ("line", 0.7123)):
        report(
            f"rows by which the {name} is misplaced", n * (repairs["location"] - place).abs().min()
        )


def speed():
    """the field bed's `detail` at 8,192 rows: our time over mgcv's adaptive smoother's"""
    sys.path.insert(0, str(Path(__file__).with_name("fieldbed")))
    from public import CASES

    code = """
    fit <- function() bam(y ~ s(x, bs = "ad", k = 120, m = 10), data = d, method = "fREML")
    out <- data.frame(time = min(replicate(2, system.time(fit())[["elapsed"]])))
    """
    for case in (c for c in CASES if c.group == "detail" and c.label.endswith("8192")):
        rows, began = case.draw(0)[0], time.perf_counter()
        lbr.fit(case.formula, rows).bands()
        report(case.label, (time.perf_counter() - began) / run_r(code, rows)["time"].item(), high=2)


if __name__ == "__main__":
    main([weights, jumps, smooth, million, speed])
