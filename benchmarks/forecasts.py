"""Twelve-month forecasts of four textbook series, beside mgcv's gamm and statsmodels' SARIMAX.

Usage: forecasts.py. It needs R with mgcv. Each series is cut at the start of each of its last few
years and half years. gamm's AR(1) errors are carried forward from its last residual.
"""

import warnings

import numpy as np
import pandas as pd
from common import report, run_r
from simulation import covers, geometric, lbr
from statsmodels.tsa.statespace.sarimax import SARIMAX

SERIES = {
    "co2": "co2",
    "accdeaths": "MASS::accdeaths",
    "nottem": "nottem",
    "air": "log(AirPassengers)",
}
AHEAD, ORIGINS, SHORTEST = 12, 8, 42
GAMM = """
past <- d[!is.na(d$y), ]; new <- d[is.na(d$y), ]
m <- gamm(y ~ s(t, k = 20) + s(month, bs = 'cc', k = 12), data = past, method = 'REML',
          knots = list(month = c(0, 12)), correlation = corAR1(form = ~t),
          control = list(returnObject = TRUE))
phi <- coef(m$lme$modelStruct$corStruct, unconstrained = FALSE)
last <- tail(past$y - fitted(m$gam), 1)
out <- data.frame(mean = predict(m$gam, new) + last * phi^seq_len(nrow(new)))
"""


def forecasts(past, new):
    res = lbr.fit("y ~ local(t) + local(month, period=12) + ar(t)", past)
    ours = res.get_prediction(new, serial=True).summary_frame()
    gamm = run_r(f"suppressWarnings({{{GAMM}}})", pd.concat([past, new.assign(y=np.nan)]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        airline = SARIMAX(past["y"], order=(0, 1, 1), seasonal_order=(0, 1, 1, 12)).fit(disp=False)
    found = airline.get_forecast(AHEAD).summary_frame()
    means = {"ours": ours["mean"], "gamm": gamm["mean"], "sarimax": found["mean"]}
    scores = {name: np.mean((own.to_numpy() - new["y"]) ** 2) for name, own in means.items()}
    cover = covers(ours, new["y"], "obs").mean()
    return scores | {"cover": cover, "sarimax cover": covers(found, new["y"]).mean()}


def scored(code):
    table = run_r(f"out <- data.frame(y = c({code}))", pd.DataFrame({"none": [0]}))
    table = table.assign(t=table.index, month=table.index % 12)
    ends = [end for end in len(table) - AHEAD - 6 * np.arange(ORIGINS) if end >= SHORTEST]
    return pd.DataFrame(forecasts(table[:end], table[end : end + AHEAD]) for end in ends).mean()


if __name__ == "__main__":
    found = pd.DataFrame({name: scored(code) for name, code in SERIES.items()}).T
    found[["ours", "gamm", "sarimax"]] **= 0.5
    print(found.round(3).to_string())
    report("root mean squared error over gamm's", geometric(found.ours / found.gamm), high=1)
    report("  in the worst series", (found.ours / found.gamm).max(), high=1)
    report("over SARIMAX's", geometric(found.ours / found.sarimax))
    report("coverage of 95% intervals", found.cover.mean(), low=0.88)
    report("  in the worst series", found.cover.min(), low=0.88)
