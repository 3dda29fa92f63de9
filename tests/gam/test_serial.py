"""Serial errors and forecasts, against dense algebra and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import close, words
from scipy.signal import lfilter
from scipy.stats import multivariate_normal
from scipy.stats import t as student
from statsmodels.tsa.arima_process import arma_acf

import localbayes as lbr
from localbayes.gam.serial import Correlation, Serial, Timeline


def errors(size, *coefficients, seed=0):
    """Of variance 1."""
    white = np.random.default_rng(seed).normal(size=size + 200)
    values = lfilter([1], [1, *np.negative(coefficients)], white)[200:]
    return values / values.std()


def dense(correlation, clock, series):
    first, second = correlation.coefficients
    lags = np.abs(clock[:, None] - clock)
    own = arma_acf([1, -first, -second], [1], 40)[lags.astype(int)] if second else first**lags
    own = own * (series[:, None] == series)
    return (1 - correlation.noise) * own + correlation.noise * np.eye(len(clock))


SERIES = np.array([0, 0, 0, 0, 0, 0, 1, 1, 1])
EVEN, GAPS = np.array([5.0, 1, 2, 3, 4, 6, 1, 2, 3]), np.array([5.0, 1, 2, 3, 9, 6, 1, 2, 3])
TIED, UNEVEN = np.array([2.0, 1, 2, 3, 2, 4, 1, 1, 2]), np.array([5.3, 1, 2, 3, 9, 5.4, 1, 2, 3])


@pytest.mark.parametrize(
    ("clock", "correlation"),
    [
        (UNEVEN, Correlation(0.6)),
        (GAPS, Correlation(-0.4)),
        (EVEN, Correlation(0.7, -0.5)),
        (GAPS, Correlation(0.7, 0.3)),
        (EVEN, Correlation(0.8, -0.25)),  # whose two roots are equal
        (UNEVEN, Correlation(0.6, 0, 0.4)),
        (TIED, Correlation(0.6, -0.2, 0.4)),
    ],
)
def test_the_precision_inverts_the_correlation(clock, correlation):
    serial, weight = Serial(Timeline.of(clock, SERIES, np.ones(9), 2), correlation), np.r_[1.0:10]
    matrix = dense(correlation, clock, SERIES)
    found = [serial.precision(weight).times(unit) for unit in np.eye(9)]
    close(found, np.linalg.inv(matrix / np.sqrt(np.outer(weight, weight))), 1e-6)
    close(serial.logdet, np.linalg.slogdet(matrix)[1], 1e-6)
    close(np.sum(serial.innovations(weight) ** 2), weight @ np.linalg.solve(matrix, weight), 1e-5)
    new = np.array([7.0, 4, 0]), np.array([0, 1, 0])
    every = dense(correlation, np.r_[clock, new[0]], np.r_[SERIES, new[1]])
    exact, (weights, left) = np.linalg.solve(matrix, every[:9, 9:]).T, serial.expected(*new)
    close((weights @ serial.means(np.ones(9))).toarray(), exact, 1e-6)
    close(left, 1 - np.sum(exact * every[9:, :9], axis=1), 1e-6)


def test_a_long_noisy_series_has_nearly_its_exact_likelihood():
    t = np.arange(300.0)
    y = errors(300, 0.9) + errors(300, seed=1)
    res = lbr.fit("y ~ 1 + ar(t)", {"t": t, "y": y})
    correlation = res._fit.serial.correlation
    assert correlation.noise == pytest.approx(0.5, abs=0.15) and "Independent noise" in words(res)
    cov = res.scale * dense(correlation, t, 0 * t)
    assert res.llf == pytest.approx(multivariate_normal(res.fittedvalues, cov).logpdf(y), abs=0.2)


@pytest.mark.parametrize("delay", [0, 1e-4, 0.02])
def test_a_repeated_reading_makes_no_jump(delay):
    t = np.arange(200.0)
    y = np.sin(t / 40) + 0.5 * errors(200, 0.6)
    data = {"t": np.r_[t, 100 + delay], "y": np.r_[y, y[100] + 0.5]}
    res = lbr.fit("y ~ local(t) + ar(t)", data)
    assert (res.repairs["probability"] < 0.5).all() and abs(res.autocorrelation - 0.6) < 0.15
    assert ("share their time" in words(res)) == (delay == 0)


@pytest.mark.parametrize(
    "dates",
    [
        pd.date_range("2005-01-01", periods=120, freq="MS"),
        pd.date_range("2005-01-31", periods=120, freq="ME"),
        pd.date_range("1990-01-01", periods=120, freq="QS") + pd.Timedelta("14D"),
        pd.date_range("1890-01-01", periods=120, freq="YS"),
        pd.date_range("2021-03-01 12:00", periods=120, freq="D", tz="Europe/Oslo"),
        pd.period_range("2005-01", periods=120, freq="M"),
        (2005 + np.arange(120) / 12).round(3),
    ],
)
def test_calendar_steps_are_even(dates):
    data = pd.DataFrame({"t": np.arange(120), "date": dates, "y": errors(120, -0.6)})
    numbered, dated = (lbr.fit(f"y ~ t + ar({own}, order=2)", data[:110]) for own in ("t", "date"))
    assert dated.autocorrelation == pytest.approx(numbered.autocorrelation, abs=1e-6)
    assert dated.autocorrelation < -0.4
    close(dated.predict(data[110:], serial=True), numbered.predict(data[110:], serial=True), 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_season_and_a_trend_are_not_taken_for_a_large_phi(seed):
    t = np.arange(72)
    truth = 3 * np.sin(t / 14) + t % 12 / 3
    data = {"t": t, "month": t % 12, "y": truth + 0.5 * errors(72, 0.4, seed=seed)}
    res = lbr.fit("y ~ local(t) + local(month, period=12) + ar(t)", data)
    assert res.autocorrelation < 0.8 and np.std(res.fittedvalues - truth) < 0.5
    assert abs(res.resid.mean()) < 0.1 and res.get_prediction().se_mean.mean() < 0.5


@pytest.mark.parametrize("seed", range(3))
def test_level_shifts_are_not_taken_for_a_large_phi(seed):
    t = np.arange(150)
    data = {"t": t, "y": 4 * (t // 30 % 2) + errors(150, 0.3, seed=seed)}
    res = lbr.fit("y ~ local(t) + ar(t)", data)
    assert res.autocorrelation < 0.6 and np.std(res.fittedvalues - 4 * (t // 30 % 2)) < 0.8


def test_a_forecast_is_statsmodels_with_the_doubt_about_the_line_added():
    t = np.arange(400.0)
    y, ahead = 0.01 * t + errors(400, 0.9, -0.3), np.arange(400.0, 412)
    found = lbr.fit("y ~ t + ar(t, order=2)", {"t": t, "y": y}).get_prediction(ahead, serial=True)
    arima = sm.tsa.ARIMA(y, exog=t, order=(2, 0, 0)).fit().get_forecast(12, exog=ahead)
    close(found.predicted_mean, arima.predicted_mean, 0.02)
    widths = np.diff(found.conf_int(obs=True)) / np.diff(arima.conf_int())
    assert ((widths > 1) & (widths < 1.06)).all()


@pytest.mark.filterwarnings("ignore:.*outside the data")
def test_forecasts_keep_to_their_series_and_fade():
    t, who = np.tile(np.arange(60), 2), np.repeat(["a", "b"], 60)
    data = pd.DataFrame({"t": t, "id": who, "y": np.sin(t / 20) + 0.5 * errors(120, 0.8)})
    res = lbr.fit("y ~ local(t) + ar(t, by=id)", data)
    new = pd.DataFrame({"t": [60, 60, 60, 66, np.nan], "id": ["a", "b", "new", "a", "a"]})
    carried = res.predict(new, serial=True) - res.predict(new)
    close(carried[:2], res.autocorrelation * res.resid[[59, 119]].to_numpy(), 0.05)
    assert abs(carried[2]) < 1e-9 and abs(carried[3]) < abs(carried[0]) / 2 and np.isnan(carried[4])
    widths = np.diff(res.get_prediction(new, serial=True).conf_int(obs=True))[:, 0]
    assert widths[0] < 0.75 * widths[3]
    with pytest.raises(lbr.LocalBayesError, match="id"):
        res.predict({"t": [60]}, serial=True)


@pytest.mark.parametrize("family", ["quasipoisson", "gamma", "student"])
def test_other_families_carry_their_errors_too(family):
    t = np.arange(200)
    y = np.round(50 * np.exp(0.2 * errors(200, 0.8)))
    y[-1] = 70
    res = lbr.fit("y ~ local(t) + ar(t)", {"t": t, "y": y}, family=family)
    found = res.get_prediction({"t": [200]}, serial=True)
    low, high = found.conf_int(obs=True)[0]
    assert 40 < low < 60 < found.predicted_mean[0] < 70 < high < 95
    if family != "quasipoisson":
        assert res.aic < lbr.fit("y ~ t", {"t": t, "y": y}, family=family).aic - 50


def test_what_a_forecast_refuses():
    data = {"t": np.arange(50), "y": errors(50, 0.5)}
    with pytest.raises(lbr.LocalBayesError, match=r"Add ar\(t\)"):
        lbr.fit("y ~ local(t)", data).predict(serial=True)
    res = lbr.fit("y ~ local(t) + ar(t)", data)
    with pytest.raises(lbr.LocalBayesError, match="no derivative"):
        res.predict(serial=True, deriv=1)
    with pytest.raises(lbr.LocalBayesError, match="pointwise"):
        res.get_prediction(serial=True).conf_int(simultaneous=True)


def test_the_score_of_rows_left_out_is_that_of_dense_algebra():
    t = np.arange(80.0)
    data = {"t": t, "y": 0.02 * t + errors(80, 0.7)}
    res, columns = lbr.fit("y ~ t + ar(t)", data), np.c_[np.ones(80), t]
    inverse = np.linalg.inv(dense(res._fit.serial.correlation, t, 0 * t))
    taken = inverse @ columns
    left = inverse - taken @ np.linalg.solve(columns.T @ taken, taken.T)
    gaps = left @ data["y"] / left.diagonal()
    scales = (data["y"] @ left @ data["y"] - gaps**2 * left.diagonal()) / 77
    exact = student.logpdf(gaps, 77, scale=np.sqrt(scales / left.diagonal())).sum()
    table = lbr.compare({"serial": res, "independent": lbr.fit("y ~ t", data)})
    assert table["loo"]["serial"] == pytest.approx(exact, abs=1e-4)
    assert table["loo_diff"]["independent"] < -10


@pytest.mark.filterwarnings("ignore::localbayes.LocalBayesWarning")
@pytest.mark.parametrize(
    ("seed", "variance", "copies"),
    [(5, "local", [1] * 8 + [2, 3]), (0, "~ local(x)", [0, 1, 1]), (1, "local", [0, 1, 1])],
)
def test_a_variance_of_its_own_does_not_make_independent_rows_seem_serial(seed, variance, copies):
    """With repeated rows, or with gaps in the series."""
    rng = np.random.default_rng(seed)
    x, g = rng.uniform(size=120), rng.choice(list("abc"), 120)
    data = pd.DataFrame({"x": x, "g": g, "t": range(120), "copies": rng.choice(copies, 120)})
    data["y"] = np.sin(5 * x) + 0.3 * rng.normal(size=120)
    res = lbr.fit("y ~ local(x) + ar(t, by=g)", data, freq_weights="copies", variance=variance)
    assert abs(res.autocorrelation) < 0.5 and 0.05 < res.scale < 0.15
