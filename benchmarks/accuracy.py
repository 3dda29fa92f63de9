"""Error and coverage in seeded simulations and on real tables. Usage: accuracy.py [SECTION ...]

The sections `survival` and `real` need R with mgcv. The test bed's R scores are recorded.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # one process per core instead

from itertools import product

import numpy as np
import pandas as pd
from common import TESTBED, has_mgcv, main, report, run_r
from other import OTHER
from run import compare, summarise
from scenarios import CURVES, REPLICATES, SCENARIOS, bump
from scipy.special import expit, ndtr
from simulation import covers, draw, geometric, simulate

import localbayes as lbr

GAUSSIAN = [s for s in SCENARIOS if s.group == "gaussian"]
SHAPES = ["line", "sine", "line_bump", "ramp", "saturation"]


def _against_mgcv(scenarios, peers, targets):
    for group, (error, low, high) in targets.items():
        table = summarise(
            compare([s for s in scenarios if s.group == group], TESTBED / peers, REPLICATES)
        )
        ours, curves = table.loc["localbayes"], error and group in ("gaussian", "poisson")
        report(f"{group}: error over mgcv's", ours["mse"], high=error)
        report(f"{group}: the best peer's", table.drop("localbayes")["mse"].min())
        report(f"{group}: worst scenario", ours["worst_mse"], high=error and 1.3)
        report(f"{group}: coverage", ours["coverage"], low, high)
        report(f"{group}: worst coverage", ours["worst_coverage"], low=0.86 if curves else None)
        report(
            f"{group}: interval score over mgcv's",
            ours["interval_score"],
            high=0.95 if curves else None,
        )


TARGETS = {
    "gaussian": (0.87, 0.935, 0.965),
    "poisson": (0.92, 0.935, 0.965),
    "binomial": (0.96, 0.93, 0.97),
    "surface": (0.82, 0.93, 0.97),
}


def testbed():
    """the automatic fit against R's smoothers on the same data"""
    _against_mgcv(SCENARIOS, "peers.csv", TARGETS)


def other():
    """the same on a second set of shapes"""
    _against_mgcv(OTHER, "other_peers.csv", dict.fromkeys(TARGETS, (None, None, None)))


def _given_window(label, seed):
    data = next(s for s in GAUSSIAN if s.name == f"gaussian/{label}/n800").draw(seed)
    band = lbr.fit("y ~ local(x1, h=0.3, order=1) + start(poly(x1,2))", data).bands(data)
    flat = lbr.fit("y ~ local(x1, h=0.3, order=1)", data, prior="flat").predict()
    errors = {
        name: np.mean((fit - data["truth"]) ** 2)
        for name, fit in (("ours", band["mean"]), ("flat", flat))
    }
    return {"coverage": covers(band, data["truth"]).mean(), **errors}


def window():
    """local(x, h=0.3, order=1) + start(poly(x,2)) on the ten curves at n = 800"""
    table = simulate(_given_window, CURVES, range(REPLICATES)).groupby(level=0).mean()
    ratio = table["ours"] / table["flat"]
    report("worst coverage", table["coverage"].min(), low=0.9)
    report("worst error over the flat fit's", ratio.max(), high=1.1)
    report("the same on the parabola", ratio["parabola"], high=0.4)


def _line_start(k, seed):
    data = GAUSSIAN[k].draw(seed)
    band = lbr.fit("y ~ local(x1) + start(x1)", data).bands(data)
    error = np.mean((band["mean"] - data["truth"]) ** 2)
    return {"error": error, "coverage": covers(band, data["truth"]).mean()}


def named():
    """local(x) + start(x) on the Gaussian group, where the line is nearly always wrong"""
    table = simulate(_line_start, range(len(GAUSSIAN)), range(REPLICATES)).groupby(level=0).mean()
    peers = pd.read_csv(TESTBED / "peers.csv").query("peer == 'mgcv'")
    theirs = peers.groupby("scenario")["mse"].mean()[[s.name for s in GAUSSIAN]].to_numpy()
    report("error over mgcv's", geometric(table["error"] / theirs))
    report("coverage", table["coverage"].mean())


def _whole_curve(k, seed):
    data = GAUSSIAN[k].draw(seed)
    prediction = lbr.fit("y ~ local(x1)", data).get_prediction(data)
    point, whole = (prediction.summary_frame(simultaneous=flag) for flag in (False, True))
    widths = [(band["mean_ci_upper"] - band["mean_ci_lower"]).mean() for band in (point, whole)]
    fresh = data["truth"] + GAUSSIAN[k].noise * np.random.default_rng([k, seed]).standard_normal(
        len(data)
    )
    return {
        "holds": covers(whole, data["truth"]).all(),
        "width": widths[1] / widths[0],
        "new": covers(point, fresh, "obs").mean(),
    }


def _changing_sd(label, shape, seed):
    x, truth, rng = draw(label, 300, seed)
    sd = (
        0.15
        * {"rising": 1 + 4 * x, "falling": 5 ** (1 - x), "humped": 1 + 4 * np.sin(np.pi * x) ** 2}[
            shape
        ]
    )
    data = pd.DataFrame({"x": x, "y": truth + sd * rng.standard_normal(len(x))})
    inside = covers(lbr.fit("y ~ local(x)", data).bands(data), truth)
    return {quarter: inside[(4 * x).astype(int) == quarter].mean() for quarter in range(4)}


def bands():
    """simultaneous bands, prediction intervals, and an error sd that changes fivefold"""
    table = simulate(_whole_curve, range(len(GAUSSIAN)), range(REPLICATES)).mean()
    report("simultaneous band holds the whole curve", table["holds"], low=0.9)
    report("its width over the pointwise band's", table["width"], high=1.8)
    report("prediction intervals cover", table["new"], 0.94, 0.96)
    quarters = (
        simulate(_changing_sd, SHAPES, ["rising", "falling", "humped"], range(60))
        .groupby(level=1)
        .mean()
    )
    report("changing sd: coverage in the worst quarter", quarters.min().min(), low=0.92)
    report("changing sd: coverage in the best quarter", quarters.max().max(), high=0.98)


def _rejects(case, seed):
    rng = np.random.default_rng([seed, len(case)])
    x = rng.uniform(size=200)
    noise, family = 0.3 * rng.standard_normal(200), "gaussian"
    if case == "cox":
        death, loss = rng.exponential(np.exp(-x)), rng.exponential(2, 200)
        data = {"x": x, "time": np.minimum(death, loss), "event": death < loss}
        res = lbr.fit("Surv(time, event) ~ local(x) + start(x)", data, family="cox")
        return {"rejects": res.test_start().pvalue <= 0.05}
    if case in ("poisson", "binomial"):
        y, family = (
            rng.poisson(np.exp(x))
            if case == "poisson"
            else rng.binomial(1, 1 / (1 + np.exp(1 - 2 * x))),
            case,
        )
    else:
        y = (
            1
            + 2 * x
            + {
                "normal": noise,
                "unequal variances": noise * (0.3 + 1.2 * x),
                "skewed errors": 0.3 * rng.exponential(size=200),
                "bump": noise + 0.35 * bump(x, rng.uniform(0.2, 0.8), 0.05),
            }[case]
        )
    return {
        "rejects": lbr.fit("y ~ local(x) + start(x)", {"x": x, "y": y}, family=family)
        .test_start()
        .pvalue
        <= 0.05
    }


def start():
    """test_start() at 5% with n = 200"""
    cases = ["normal", "unequal variances", "skewed errors", "poisson", "binomial", "cox"]
    rates = simulate(_rejects, [*cases, "bump"], range(600)).groupby(level=0).mean()["rejects"]
    for case in cases:
        report(f"rejects a true line: {case}", rates[case], high=0.07)
    report("finds a bump of height 0.35 and sd 0.05", rates["bump"], low=0.75)


def _global_term(model, seed):
    x, truth, rng = draw("line_bump" if seed % 2 else "sine", 200, seed)
    z = truth + x + 0.5 * rng.standard_normal(200)
    data = {"x": x, "z": z, "y": truth + 0.7 * z + 0.5 * rng.standard_normal(200)}
    low, high = lbr.fit(f"y ~ {model} + z", data).conf_int().loc["z"]
    return {"covers": low <= 0.7 <= high}


def terms():
    """95% intervals for a global term that is correlated with x"""
    table = simulate(_global_term, ["local(x)", "local(x, h=0.3) + start(x)"], range(1000))
    for model, rate in table.groupby(level=0).mean()["covers"].items():
        report(model, rate, 0.93, 0.97)


def _idle_term(family, seed):
    rng = np.random.default_rng([seed, len(family)])
    x, idle = ndtr(0.7 * rng.standard_normal(400) + 0.7 * rng.standard_normal((2, 400)))
    z = x + rng.standard_normal(400)
    eta = np.sin(2 * np.pi * x) + 0.3 * z
    y = {
        "gaussian": eta + 0.6 * rng.standard_normal(400),
        "poisson": rng.poisson(np.exp(eta)),
        "binomial": rng.binomial(1, expit(eta)),
    }[family]
    data = {"x": x, "idle": idle, "z": z, "y": y}
    res = lbr.fit("y ~ local(x) + local(idle) + z", data, family=family)
    (df, _, pvalue), (low, high) = res.terms.loc["local(idle)"], res.conf_int().loc["z"]
    return {"rejects": pvalue <= 0.05, "df": df, "covers": low <= 0.3 <= high}


def sums():
    """y ~ local(x) + local(idle) + z, with idle and z both correlated with x, n = 400"""
    table = simulate(_idle_term, ["gaussian", "poisson", "binomial"], range(600)).groupby(level=0)
    for family, row in table.mean().iterrows():
        report(f"{family}: the idle term is rejected at 5%", row["rejects"], 0.03, 0.07)
        report(f"{family}: its median degrees of freedom", table["df"].median()[family])
        report(f"{family}: the interval for z covers", row["covers"], 0.93, 0.97)


def _overdispersed(label, seed):
    x, signal, rng = draw(label, 300, seed)
    truth = np.exp(1.5 + 0.6 * signal)
    data = pd.DataFrame({"x": x, "y": rng.negative_binomial(truth / 2, 1 / 3)})
    return {
        "coverage": covers(
            lbr.fit("y ~ local(x)", data, family="quasipoisson").bands(data), truth
        ).mean()
    }


def _outliers(label, seed):
    x, truth, rng = draw(label, 300, seed)
    clean = truth + 0.5 * rng.standard_normal(300)
    dirty = clean + (np.arange(300) < 15) * rng.choice([-1, 1], 300) * rng.uniform(4, 10, 300)
    normal = lbr.fit("y ~ local(x)", {"x": x, "y": clean}).predict()
    robust = lbr.fit("y ~ local(x)", {"x": x, "y": dirty}, family="student").bands({"x": x})
    errors = {
        name: np.mean((fit - truth) ** 2)
        for name, fit in (("normal", normal), ("robust", robust["mean"]))
    }
    return {"coverage": covers(robust, truth).mean(), **errors}


def families():
    """counts with three times the Poisson variance, and 5% gross outliers"""
    report(
        "quasipoisson: coverage",
        simulate(_overdispersed, CURVES, range(20))["coverage"].mean(),
        low=0.92,
    )
    table = simulate(_outliers, CURVES, range(20)).groupby(level=0).mean()
    report(
        "student: error over the Gaussian fit's on clean data",
        geometric(table["robust"] / table["normal"]),
        high=1.5,
    )
    report("student: coverage", table["coverage"].mean())


def _lifetimes(label, seed):
    x, signal, rng = draw(label, 400, seed)
    truth = 0.7 * (signal - signal.mean())
    death, loss = rng.weibull(1.5, 400) * np.exp(-truth / 1.5), rng.exponential(3, 400)
    columns = {"x": x, "time": np.minimum(death, loss), "event": (death < loss) * 1, "truth": truth}
    return pd.DataFrame(columns).assign(label=label, seed=seed)


def _cox(label, seed):
    data = _lifetimes(label, seed)
    band = lbr.fit("Surv(time, event) ~ local(x)", data, family="cox").bands(data, which="link")
    return {
        "error": np.mean((band["mean"] - data["truth"]) ** 2),
        "coverage": covers(band, data["truth"]).mean(),
    }


COX_IN_R = """
out <- do.call(rbind, lapply(split(d, list(d$label, d$seed)), function(p) {
  model <- time ~ s(x, k = 20)
  eta <- predict(gam(model, family = cox.ph(), weights = event, data = p, method = "REML"))
  data.frame(label = p$label[1], error = mean((eta - mean(eta) - p$truth)^2))
}))
"""


def survival():
    """the log hazard ratio, n = 400"""
    ours = simulate(_cox, CURVES, range(15)).groupby(level=0).mean()
    report("coverage", ours["coverage"].mean(), 0.92, 0.98)
    if has_mgcv():
        theirs = run_r(COX_IN_R, pd.concat(_lifetimes(*job) for job in product(CURVES, range(15))))
        report(
            "error over that of mgcv's cox.ph",
            geometric(ours["error"] / theirs.groupby("label")["error"].mean()),
            high=1,
        )


REAL = [  # table, our response, covariates, family, mgcv's terms
    ("mcycle", "accel", "times", "gaussian", "s(times, k=30)"),
    ("ethanol", "NOx", "E", "gaussian", "s(E, k=30)"),
    ("ethanol", "NOx", "C, E", "gaussian", "s(C, k=4) + s(E, k=8) + ti(C, E, k=c(4, 6))"),
    ("airquality", "ozone", "temp", "gaussian", "s(temp, k=20)"),
    ("airquality", "ozone", "wind", "gaussian", "s(wind, k=20)"),
    ("airquality", "ozone", "solar", "gaussian", "s(solar, k=20)"),
    ("airquality", "ozone", "solar, wind, temp", "gaussian",
     "s(solar, k=8) + s(wind, k=8) + s(temp, k=8)"
     " + ti(solar, wind, k=4) + ti(solar, temp, k=4) + ti(wind, temp, k=4)"),
    ("coal", "disasters", "year", "poisson", "s(year, k=30)"),
    ("menarche", "cbind(reached, total - reached)", "age", "binomial", "s(age, k=10)"),
    ("mortality", "cbind(deaths, n - deaths)", "age", "binomial", "s(age, k=20)"),
    ("veteran", "log(time)", "karno", "gaussian", "s(karno, k=8)"),
]  # fmt: skip
FOLDS_IN_R = """
out <- do.call(rbind, lapply(0:49, function(k) {{
  held <- d[[paste0("fold", k %/% 5)]] == k %% 5
  fit <- gam({response} ~ {terms}, family = {family}, data = d[!held, ], method = "REML")
  data.frame(row = which(held) - 1, mean = predict(fit, d[held, ], type = "response"))
}}))
"""


def _folded(k):
    data = lbr.datasets.load(REAL[k][0]).dropna().reset_index(drop=True)
    rng = np.random.default_rng(k)
    return data.assign(**{f"fold{r}": rng.permutation(len(data)) % 5 for r in range(10)})


def _loss(k, rows, mean):
    """Squared error, or the deviance for counts and proportions, summed over held-out rows."""
    _, response, _, family, _ = REAL[k]
    data, mean = _folded(k).loc[rows], np.asarray(mean)
    if family == "binomial":
        wins, losses = (data.eval(part).to_numpy() for part in response[6:-1].split(","))
        exact = np.clip(wins / (wins + losses), 1e-12, 1 - 1e-12)
        return 2 * np.sum(wins * np.log(exact / mean) + losses * np.log((1 - exact) / (1 - mean)))
    y = data.eval(response).to_numpy()
    return (
        np.sum((y - mean) ** 2)
        if family == "gaussian"
        else 2 * np.sum(y * np.log(np.maximum(y, 1e-12) / mean) - y + mean)
    )


def _held_out(k, repeat, fold):
    _, response, covariates, family, _ = REAL[k]
    data = _folded(k)
    held = data[f"fold{repeat}"] == fold
    res = lbr.fit(f"{response} ~ local({covariates})", data[~held], family=family)
    return {"loss": _loss(k, data.index[held], res.predict(data[held]))}


def real():
    """five-fold prediction error over mgcv's on the bundled tables, ten times repeated"""
    if not has_mgcv():
        return print("  needs R with mgcv")
    ours, ratios = (
        simulate(_held_out, range(len(REAL)), range(10), range(5)).groupby(level=0).sum(),
        [],
    )
    for k, (table, response, covariates, family, smooths) in enumerate(REAL):
        theirs = run_r(
            FOLDS_IN_R.format(response=response, terms=smooths, family=family), _folded(k)
        )
        ratios.append(ours["loss"][k] / _loss(k, theirs["row"], theirs["mean"]))
        report(f"{table}: {covariates}", ratios[-1])
    return report("geometric mean", geometric(ratios), high=1)


if __name__ == "__main__":
    main([testbed, other, window, named, bands, start, terms, sums, families, survival, real])
