"""Cox models with strata and delayed entry."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from cases import band, close
from families.responses import responses
from statsmodels.duration.hazard_regression import PHReg

import localbayes as lbr

DATA = responses(400)


def fit(terms="local(x) + strata(g)", data=DATA, response="entry, exit"):
    return lbr.fit(f"Surv({response}, event) ~ {terms}", data, family="cox")


def test_the_curve_is_found():
    res = fit()
    low, high = res.get_prediction(which="link").conf_int().T
    assert (DATA["eta"] - DATA["eta"].mean()).between(low, high).mean() > 0.9


def test_each_stratum_has_its_own_clock():
    stretch = DATA["g"].map({"a": 1, "b": 8, "c": 0.25})
    moved = DATA.assign(entry=DATA["entry"] * stretch, exit=DATA["exit"] * stretch)
    close(band(fit(data=moved)), band(fit()))


def test_splitting_a_row_changes_nothing():
    cut = DATA["entry"] + 0.05
    halves = pd.concat([DATA.assign(exit=cut, event=0), DATA.assign(entry=cut)], ignore_index=True)
    flat = {"family": "cox", "prior": "flat"}
    formula = "Surv(entry, exit, event) ~ local(x, h=0.4) + z + strata(g)"
    close(*(lbr.fit(formula, data, **flat).params for data in (halves, DATA)))


def test_entry_at_zero_is_no_entry():
    close(band(fit(data=DATA.assign(entry=0))), band(fit(response="exit")))


def test_a_curve_in_each_stratum_has_a_usable_band():
    errors = fit("local(x, by=g) + strata(g)").get_prediction(which="link").se_mean
    assert np.median(errors) < 0.25


def test_matched_pairs_have_the_error_of_the_partial_likelihood():
    data = DATA.assign(pair=DATA["t"] // 2, u=DATA["z"] * 0.1)
    formula = "Surv(exit, event) ~ local(u%s) + eta + strata(pair)"
    exact = lbr.fit(formula % ", h=1e6", data, family="cox", prior="flat")
    ours = lbr.fit(formula % "", data, family="cox")
    assert ours.bse["eta"] == pytest.approx(exact.bse["eta"], rel=0.03)


@pytest.mark.parametrize("size", [2, 4, 10])
def test_a_start_in_small_strata_has_the_error_of_the_partial_likelihood(size):
    rng, g = np.random.default_rng(size), np.arange(1200) // size
    x = rng.normal(0, 3, 1200)[g] + 0.5 * rng.normal(size=1200)
    data = {"x": x, "g": g, "exit": rng.exponential(np.exp(-0.5 * x)), "event": np.ones(1200)}
    res = fit("local(x) + start(x) + strata(g)", data, "exit")
    exact = PHReg(data["exit"], x, strata=g).fit()
    assert res.params["x"] == pytest.approx(exact.params[0], rel=1e-4)
    assert res.bse["x"] == pytest.approx(exact.bse[0], rel=0.08)


def intervals(count, people=300):
    """A row for each interval that a person began."""
    rng, step = np.random.default_rng(0), np.tile(np.arange(count), people)
    own, z = np.repeat(rng.normal(size=(2, people)), count, axis=1)
    wait = rng.exponential(0.8 * count * np.exp(-0.5 * own - 0.3 * z))
    event = wait < 1
    earlier = event.reshape(people, count).cumsum(axis=1).ravel() - event
    columns = {"entry": step, "exit": step + np.minimum(wait, 1), "event": event}
    return pd.DataFrame({**columns, "own": own, "z": z})[earlier == 0]


@pytest.mark.parametrize(("count", "rise"), [(10, 20), (10, -60), (80, 1)])
@pytest.mark.parametrize(
    "terms", ["local(z, smooth=False) + start(z) + x", "local(z) + start(z + x)"]
)
def test_the_baseline_hazard_absorbs_a_trend_that_everyone_shares(count, rise, terms):
    data = intervals(count)
    res = fit(terms, data.assign(x=data["own"] + rise * data["entry"]))
    exact = PHReg(data["exit"], data[["own", "z"]], data["event"], data["entry"] + 1e-9).fit()
    assert res.params["x"] == pytest.approx(exact.params[0], abs=0.1 * exact.bse[0])
    assert res.bse["x"] == pytest.approx(exact.bse[0], rel=0.08)


def test_matched_pairs_take_little_more_memory_than_their_rows():
    x = np.random.default_rng(0).uniform(size=6000)
    time = np.random.default_rng(1).exponential(np.exp(-np.sin(6 * x)))
    data = {"x": x, "exit": time, "event": np.ones(6000), "g": np.arange(6000) // 2}
    tracemalloc.start()
    res = fit(data=data, response="exit")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.ptp(res.predict({"x": [0.26, 0.79]}, which="link")) == pytest.approx(2, abs=0.4)
    assert peak < 80e6


def test_survival_curves_follow_the_stratum():
    res = fit()
    curves = res.survival_function({"x": [0.5] * 3, "g": ["a", "c", None]}, [0, 1, 2])
    assert (curves.iloc[:2, 0] == 1).all() and (curves.iloc[0, 1:] < curves.iloc[1, 1:]).all()
    assert curves.iloc[2].isna().all()
    close(res.survival_function(times=[1, 2]), res.survival_function(DATA, [1, 2]))
    for new, message in (
        ({"x": [0.5]}, "'g'"),
        ({"x": [0.5], "g": ["d"]}, "no baseline hazard for the g of row 0"),
    ):
        with pytest.raises(lbr.LocalBayesError, match=message):
            res.survival_function(new)


def test_faults_are_named():
    with pytest.raises(lbr.LocalBayesError, match=r"row 3.*must exceed entry"):
        fit(data=DATA.assign(exit=DATA["exit"].mask(DATA.index == 3, DATA["entry"])))
    with pytest.raises(lbr.LocalBayesError, match="g is constant within each stratum"):
        fit("local(x) + g + strata(g)")
    with pytest.raises(lbr.LocalBayesError, match=r"strata.* is for family='cox'"):
        lbr.fit("gamma ~ local(x) + strata(g)", DATA, family="gamma")
