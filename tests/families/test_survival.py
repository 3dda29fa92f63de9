"""Cox models with strata and delayed entry."""

import numpy as np
import pandas as pd
import pytest
from cases import band, close
from families.responses import responses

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
