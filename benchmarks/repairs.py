"""Are repairs found where they are, and only there? Usage: repairs.py [SECTION ...]"""

import sys
import time
from pathlib import Path

import numpy as np
from common import main, report, run_r
from scenarios import CURVES, bump
from scipy.special import expit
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


PROFILES = {  # of u, the distance from the place over the width
    "bump": lambda u: 0.5 ** (4 * u * u),
    "peak": lambda u: 1 / (1 + 4 * u * u),
    "pulse": lambda u: 1.0 * (np.abs(u) < 0.5),
    "shock": lambda u: (u > 0) * 0.5 ** np.abs(u),
    "ramp": lambda u: expit(4 * u),
    "jump": lambda u: 1.0 * (u > 0),
    "kink": lambda u: np.maximum(u, 0),
}


def _magnitudes(kind, family, seed):
    rng, x = np.random.default_rng([seed, len(family)]), np.arange(400) / 400
    place, width = rng.uniform(0.55, 0.8), rng.uniform(0.02, 0.07)
    profile = PROFILES[kind]((x - place) / width)
    unit, base = (1, 2 * x) if family == "gaussian" else (0.1, np.log(100) + 0.3 * x)
    seen = profile - np.polyval(np.polyfit(x, profile, 1), x)
    size = rng.choice([-1, 1]) * rng.uniform(10, 20) * unit / np.linalg.norm(seen)
    without, mean = base, base + size * profile
    if family == "gaussian":
        y = mean + rng.standard_normal(400)
    else:
        without, mean = np.exp([without, mean])
        y = rng.poisson(mean)
    repairs = lbr.fit("y ~ local(x) + start(x)", {"x": x, "y": y}, family=family).repairs
    near = repairs[(repairs["probability"] > 0.5) & (abs(repairs["location"] - place) < 0.1)]
    truths = {
        "size": size / width if kind == "kink" else size,
        "width": np.nan if kind in ("jump", "kink") else width,
        "excess": np.sum(mean - without),
    }
    if len(near) != 1:
        return dict.fromkeys(truths, np.nan) | {"found": False}
    one = near.iloc[0]
    return {"found": True} | {
        name: np.nan if np.isnan(v) else one[f"{name}_lower"] <= v <= one[f"{name}_upper"]
        for name, v in truths.items()
    }


def magnitudes():
    """95% intervals of one clear repair of a line, n = 400, Gaussian and Poisson: they cover"""
    table = simulate(_magnitudes, PROFILES, ["gaussian", "poisson"], range(50))
    report("share of fits with one repair there, which are those counted", table["found"].mean())
    for name in ("size", "width", "excess"):
        report(name, table[name].mean(), 0.9, 0.98)
        for kind, rate in table[name].groupby(level=0).mean().dropna().items():
            report(f"  of a {kind}", rate)


def _kinks(options, seed):
    rng, x = np.random.default_rng(seed), np.linspace(0, 1, 300)
    y = np.interp(x, [0, 0.3, 0.65, 1], [0, 0, 3, 2]) + rng.normal(0, 0.15, 300)
    kinks = lbr.fit(f"y ~ local(x{options}", {"x": x, "y": y}).repairs
    places = kinks.query("kind == 'kink' and probability >= 0.5")["location"]
    return {"both": all((abs(places - place) < 0.05).any() for place in (0.3, 0.65))}


def kinks():
    """three straight pieces, n = 300: the share of fits that report both kinks"""
    calls = [")", ", repairs='kink', smooth=False) + start(x)"]
    for call, rate in simulate(_kinks, calls, range(40))["both"].groupby(level=0).mean().items():
        report(f"local(x{call}", rate)


def steps():
    """1,000 rows with dozens of steps of 3 to 8 sigma: seconds"""
    for count in (24, 40):
        rng, x = np.random.default_rng(count), np.arange(1000.0)
        places = np.sort(rng.choice(np.arange(10, 990, 8), count, replace=False))
        levels = np.cumsum(rng.choice([-1, 1], count + 1) * rng.uniform(3, 8, count + 1))
        y, began = levels[np.searchsorted(places, x)] + rng.normal(size=1000), time.perf_counter()
        lbr.fit("y ~ local(x)", {"x": x, "y": y})
        report(f"{count} steps", time.perf_counter() - began)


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
    main([weights, jumps, magnitudes, kinks, smooth, million, steps, speed])
