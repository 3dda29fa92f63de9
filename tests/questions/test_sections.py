"""Peaks, crossings and areas, against closed forms and against brute force on `sample()`."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import localbayes as lbr


def noisy(curve, n=200, sd=0.3, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.uniform(0.1, 1.1, n), "g": rng.choice(["a", "b"], n)})
    return table.assign(y=rng.normal(curve(table), sd))


def fieller(top, bottom, cov, critical):
    """The limits of top / bottom."""
    shift = critical**2 * cov
    return np.sort(
        np.roots([bottom**2 - shift[1, 1], 2 * (shift[0, 1] - top * bottom), top**2 - shift[0, 0]])
    )


def test_the_dose_for_half_the_effect_has_fiellers_interval():
    table = lbr.datasets.load("menarche")
    response = np.c_[table["reached"], table["total"] - table["reached"]]
    glm = sm.GLM(response, sm.add_constant(table["age"]), sm.families.Binomial()).fit()
    res = lbr.fit("cbind(reached, total - reached) ~ age", table, family="binomial")
    found, (a, b) = res.locate(0.5).iloc[0], glm.params
    assert found["location"] == pytest.approx(-a / b, abs=1e-6)
    limits = -fieller(a, b, glm.cov_params().to_numpy(), 1.96)[::-1]
    assert_allclose(found[["lower", "upper"]], limits, atol=0.005)
    assert found[["value", "probability"]].tolist() == [0.5, 1]


def test_the_top_of_a_parabola_is_in_the_users_units():
    table = noisy(lambda t: -3 * np.log(t.x / 0.4) ** 2)
    ols = smf.ols("y ~ np.log(x) + I(np.log(x) ** 2)", table).fit()
    found, (_, b, c) = lbr.fit("y ~ poly(log(x), 2)", table).locate("max").iloc[0], ols.params
    assert found["location"] == pytest.approx(np.exp(-b / c / 2), rel=1e-6)
    limits = fieller(b, c, ols.cov_params().to_numpy()[1:, 1:], stats.t.ppf(0.975, 197))
    assert_allclose(found[["lower", "upper"]], np.exp(-limits[::-1] / 2), atol=0.001)


def test_groups_match_brute_force():
    res = lbr.fit("y ~ local(x, by=g)", noisy(lambda t: np.cos(6 * t.x - (t.g == "b")), 300))
    found, x = res.locate("min", alpha=0.1).set_index("g"), np.linspace(0.12, 1.08, 500)
    areas = res.area(0.12, 1.08, alpha=0.1).set_index("g")
    for g in "ab":
        new = pd.DataFrame({"x": x, "g": g})
        mean, draws = res.predict(new), res.sample(new, size=3000, seed=1)
        assert_allclose(
            found.loc[g, ["location", "value"]], [x[mean.argmin()], mean.min()], atol=2e-3
        )
        held = pd.Series(x[draws.argmin(axis=1)]).between(*found.loc[g, ["lower", "upper"]])
        assert held.mean() == pytest.approx(0.9, abs=0.03)
        totals = (draws[:, 1:] + draws[:, :-1]) @ np.diff(x) / 2
        assert_allclose(areas.loc[g], np.quantile(totals, [0.5, 0.05, 0.95]), atol=0.004)
    assert res.locate("min", at={"g": "b"}, alpha=0.1).set_index("g").equals(found.loc[["b"]])


def test_each_crossing_has_a_row():
    res = lbr.fit("y ~ local(x)", noisy(lambda t: np.sin(4 * np.pi * t.x), sd=0.2))
    found = res.locate(0)
    assert_allclose(found["location"], [0.25, 0.5, 0.75, 1], atol=0.01)
    assert_allclose(res.predict(found["location"].to_numpy()), 0, atol=1e-6)
    at_limits = res.get_prediction(found["lower"].to_numpy()).conf_int()
    assert_allclose(np.abs(at_limits).min(axis=1), 0, atol=0.01)
    with pytest.warns(lbr.LocalBayesWarning, match="does not cross 3"):
        none = res.locate(3)
    assert none["location"].isna().all() and none["probability"].item() == 0


def test_a_cycle_has_no_edge():
    res = lbr.fit("y ~ local(x, period=1)", noisy(lambda t: np.cos(2 * np.pi * t.x)))
    peak = res.locate("max").iloc[0]
    assert peak["lower"] < round(peak["location"]) < peak["upper"] < peak["lower"] + 0.1
    assert peak["probability"] == 1
    assert_allclose(res.locate(0)["location"], [0.25, 0.75], atol=0.02)
    assert res.area(0.75, 1.25)["area"].item() == pytest.approx(1 / np.pi, abs=0.03)


def test_a_jump_lies_anywhere_between_two_dates():
    days = pd.date_range("2021-01-01", periods=80)
    y = np.arange(80) % 50 / 5 + np.random.default_rng(0).normal(0, 0.1, 80)
    res = lbr.fit("y ~ local(day)", {"day": days, "y": y})
    for found in (res.locate("max").iloc[0], res.locate(8).iloc[1]):
        assert [found["lower"], found["upper"]] == [days[49], days[50]]
    assert res.area("2021-01-01", days[40])["area"].item() == pytest.approx(160, abs=2)


@pytest.mark.parametrize("formula", ["y ~ local(x)", "y ~ local(x, period=1)"])
def test_a_flat_curve_has_no_peak(formula):
    with pytest.warns(lbr.LocalBayesWarning, match="flat one along x, so it has no peak"):
        found = lbr.fit(formula, noisy(lambda t: 0 * t.x)).locate("max").iloc[0]
    assert np.isnan(found["location"]) and found["probability"] < 0.2


@pytest.mark.parametrize("formula", ["y ~ local(x)", "y ~ local(x, shape='increasing')"])
def test_a_rising_curve_is_highest_at_its_edge(formula):
    table = noisy(lambda t: 3 * t.x)
    found = lbr.fit(formula, table).locate("max").iloc[0]
    assert found["location"] == table["x"].max() and found["probability"] < 0.1


def test_the_area_under_an_exponential():
    table = lbr.datasets.load("coal").assign(t=lambda own: own["year"] - 1900)
    glm = smf.poisson("disasters ~ t", table).fit(disp=0)
    (a, b), ends = glm.params, np.array([-20, 30])
    area = np.diff(np.exp(a + b * ends) / b).item()
    gradient = np.array([1, np.diff(ends * np.exp(a + b * ends) / b).item() / area - 1 / b])
    half = stats.norm.ppf(0.975) * np.sqrt(gradient @ glm.cov_params() @ gradient)
    found = lbr.fit("disasters ~ t", table, family="poisson").area(*ends)
    assert_allclose(found.iloc[0], area * np.exp([0, -half, half]), rtol=1e-6)


def test_other_columns_are_held_as_in_bands():
    res = lbr.fit("log(ozone) ~ local(temp) + local(wind) + solar", lbr.datasets.load("airquality"))
    along_temp = res.bands().iloc[:200]
    found = res.locate(float(along_temp["mean"].iloc[120]), along="temp")
    assert_allclose(found["location"], along_temp["temp"].iloc[120], rtol=1e-6)
    with pytest.raises(lbr.LocalBayesError, match="along= is one of 'temp', 'wind', 'solar'"):
        res.locate("max")


def test_refusals_and_warnings():
    res = lbr.fit("disasters ~ local(year)", lbr.datasets.load("coal"), family="poisson")
    for call, message in [
        (lambda: res.locate("top"), "'max', 'min' or a value"),
        (lambda: res.locate(-1), "never crosses -1"),
        (lambda: res.locate(2, at={"year": 1900}), "other than year"),
        (lambda: res.locate(2, at={"mine": 1}), "A name in at"),
        (lambda: res.locate(2, alpha=1e-5), "at least 0.001"),
        (lambda: res.area(1950, 1900), "low the lesser"),
        (lambda: res.area(None, 1900), "single values"),
    ]:
        with pytest.raises(lbr.LocalBayesError, match=message):
            call()
    with pytest.warns(lbr.LocalBayesWarning, match="extrapolation"):
        res.area(1900, 2000)
