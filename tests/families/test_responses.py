"""Amounts, overdispersed counts, shares, quantiles and unknown errors, from end to end."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import band, close, words
from cases import fit as fit_table
from cases import table as old_table
from families.responses import responses
from scipy import stats

import localbayes as lbr

DATA, MANY = responses(300), responses(2000, seed=2)
TRUTH = {
    "gamma": "mean",
    "negativebinomial": "mean",
    "tweedie": "mean",
    "beta": "share",
    "quasibinomial": "share",
    "quantile": "eta",
    "adaptive": "eta",
}


def fit(family, data=DATA, terms="local(x)", **options):
    options = {"weights": "trials"} | options if family == "quasibinomial" else options
    return lbr.fit(f"{family} ~ {terms}", data, family=family, **options)


@pytest.mark.parametrize("family", TRUTH)
def test_parameters_residuals_and_new_observations(family):
    res, new = fit(family, MANY), responses(1500, seed=3)
    own = {"gamma": {"shape": 3}, "negativebinomial": {"theta": 2}, "tweedie": {"power": 1.5}}
    own["beta"] = {"precision": 12}
    assert res.family_params == pytest.approx(own.get(family, {}), rel=0.1)
    assert stats.kstest(res._rows.resid_quantile, "norm").statistic < 0.035
    prediction = res.get_prediction(new)
    low, high = prediction.conf_int().T
    assert new[TRUTH[family]].between(low, high).mean() > 0.8
    if family != "quantile":
        low, high = prediction.conf_int(0.2, obs=True).T
        assert (new[family] < low).mean() < 0.125 and (new[family] > high).mean() < 0.125
        assert (new[family] <= low).mean() > 0.075 and (new[family] >= high).mean() > 0.075


@pytest.mark.parametrize("family", ["gaussian", "student", "poisson", "binomial", "cox"])
def test_quantile_residuals_are_normal_and_seeded(family):
    data = old_table(1000)
    first, again = (fit_table(family, data)._rows.resid_quantile for _ in range(2))
    assert stats.kstest(first, "norm").statistic < 0.06 and (first == again).all()


@pytest.mark.parametrize("family", TRUTH)
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("local(x) + local(z) + g + (1 | id)", {}),
        ("local(x) + start(poly(x, 2)) + ar(t)", {}),
        ("local(x, h=0.35)", {}),
        ("local(x, h=0.35) + z", {"prior": "flat"}),
    ],
)
def test_every_family_in_every_kind_of_model(family, terms, options):
    res, truth = fit(family, DATA, terms, **options), DATA[TRUTH[family]]
    assert np.mean((res.fittedvalues - truth) ** 2) < 0.15 * truth.var()
    assert f"Family: {family}" in words(res) and np.isfinite(res.deviance)
    assert "quasi" in family or np.isfinite(res.aic)


@pytest.mark.parametrize("family", TRUTH)
def test_a_jump_is_repaired(family):
    res = fit(family, responses(500, curve=lambda x: x + 2.5 * (x > 0.6) - 1.5))
    best = res.repairs.sort_values("probability").iloc[-1]
    assert best["kind"] == "jump" or (best["kind"] == "ramp" and best["width"] < 0.05)
    assert best["location"] == pytest.approx(0.6, abs=0.02)


@pytest.mark.parametrize("family", ["gamma", "tweedie", "quantile", "adaptive"])
def test_the_unit_of_the_response_does_not_matter(family):
    close(
        band(fit(family, DATA.assign(**{family: DATA[family] * 1e6}))),
        band(fit(family)) * 1e6,
        2e-3,
    )


@pytest.mark.parametrize("family", ["gamma", "negativebinomial", "tweedie", "beta", "quantile"])
def test_frequency_weights_repeat_rows(family):
    times = 1 + DATA["t"] % 2
    repeated = fit(family, DATA.loc[DATA.index.repeat(times)])
    close(band(fit(family, freq_weights=times)), band(repeated), 2e-3)


@pytest.mark.parametrize("family", ["gamma", "quasibinomial"])
def test_families_that_pool_take_a_dask_table(family):
    dd = pytest.importorskip("dask.dataframe")
    whole, parted = fit(family, MANY), fit(family, dd.from_pandas(MANY.drop(columns="g"), 2))
    close(band(parted), band(whole), 0.01)
    assert parted.scale == pytest.approx(whole.scale, rel=0.01)


def test_theta_is_not_inflated_by_random_effects():
    rng = np.random.RandomState(0)
    mean = 3 * MANY["mean"] * np.exp(0.7 * rng.standard_normal(400))[MANY["id"]]
    data = MANY.assign(negativebinomial=rng.poisson(rng.gamma(3, mean / 3)))
    res = fit("negativebinomial", data, "local(x) + (1 | id)")
    assert res.family_params["theta"] == pytest.approx(3, rel=0.12)


def test_overdispersion_warnings_point_to_the_new_families():
    with pytest.warns(lbr.LocalBayesWarning, match="family='negativebinomial'"):
        lbr.fit("negativebinomial ~ local(x)", DATA, family="poisson")
    with pytest.warns(lbr.LocalBayesWarning, match="family='quasibinomial'"):
        lbr.fit("quasibinomial ~ local(x)", DATA, family="binomial", weights="trials")


def test_centiles_hold_their_share_everywhere_and_do_not_cross():
    curves, narrow = [], MANY["x"] < 0.5
    for q in (0.05, 0.5, 0.95):
        res = fit("quantile", MANY, q=q)
        below = MANY["quantile"] < res.fittedvalues
        assert [below[narrow].mean(), below[~narrow].mean()] == pytest.approx([q, q], abs=0.02)
        errors = res.get_prediction({"x": [0.1, 0.9]}).se_mean
        assert errors[1] > 2 * errors[0] and f"q={q}" in words(res)
        curves.append(res.fittedvalues)
    assert (np.diff(curves, axis=0) > 0).all()


def test_a_named_prior_allows_for_uneven_spread():
    res = fit("quantile", MANY, "local(x, h=0.2)", prior="flat")
    errors = res.get_prediction({"x": [0.15, 0.85]}).se_mean
    assert errors[1] / errors[0] == pytest.approx(0.44 / 0.16, rel=0.25)


def test_a_quantile_ignores_how_far_an_outlier_lies():
    top = DATA["quantile"] - DATA["eta"] > 1.2
    wild = DATA.assign(quantile=DATA["quantile"] + 1e7 * top)
    close(band(fit("quantile", wild))[:, 0], band(fit("quantile"))[:, 0], 0.05)


def test_a_quantile_beyond_the_rows_is_flagged():
    with pytest.warns(lbr.LocalBayesWarning, match="only 1.5 of the 300 rows"):
        fit("quantile", q=0.995)


@pytest.mark.parametrize(("response", "most"), [("normal", 1.15), ("adaptive", 0.6)])
def test_adaptive_loses_nothing_and_gains_under_two_humps(response, most):
    errors, covered = np.zeros(2), []
    for seed in range(8):
        data = responses(300, seed)
        fits = [lbr.fit(f"{response} ~ local(x)", data, family=f) for f in ("adaptive", "gaussian")]
        errors += [np.mean((res.fittedvalues - data["eta"]) ** 2) for res in fits]
        covered.append(data["eta"].between(*fits[0].get_prediction().conf_int().T).mean())
    assert errors[0] < most * errors[1] and np.mean(covered) >= 0.92


def test_adaptive_is_the_mean_of_skewed_errors():
    data = MANY.assign(adaptive=MANY["eta"] + np.random.RandomState(0).exponential(size=len(MANY)))
    res = fit("adaptive", data)
    assert abs(res.resid.mean()) < 0.005 and res.scale == pytest.approx(1, rel=0.1)
    # The level is a mean, and no better known than one.
    assert res.get_prediction().se_mean.min() > 0.95 / np.sqrt(len(data))


@pytest.mark.parametrize(
    ("family", "value", "message"),
    [
        ("gamma", 0, "above zero.*tweedie"),
        ("negativebinomial", -1, "cannot be negative"),
        ("negativebinomial", 1.5, "whole numbers"),
        ("tweedie", -0.1, "zero or more"),
        ("beta", 1, "strictly between.*quasibinomial"),
        ("beta", 40, "percentage"),
        ("quasibinomial", 1.2, "from 0 to 1"),
    ],
)
def test_a_response_outside_the_support_is_named(family, value, message):
    data = DATA.assign(**{family: DATA[family].astype(float).mask(DATA.index == 7, value)})
    with pytest.raises(lbr.LocalBayesError, match=f"row 7.*{message}"):
        fit(family, data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "gamma", "q": 0.5}, "q is for family='quantile'"),
        ({"family": "quantile", "q": 95}, "strictly between 0 and 1"),
        ({"family": "quantile", "q": [0.1, 0.9]}, "fit each in turn"),
        ({"family": "beta", "exposure": "trials"}, "exposure is for counts"),
        ({"family": "quasibinomial", "variance": "local"}, "variance='local' is for"),
        ({"family": sm.families.Gamma()}, "got the inversepower link"),
        ({"family": sm.families.Tweedie(var_power=3)}, "from 1 to 2"),
    ],
)
def test_what_has_no_meaning_is_refused(options, message):
    with pytest.raises(lbr.LocalBayesError, match=message):
        lbr.fit("beta ~ local(x)", DATA, **options)


def test_the_interval_of_an_observation():
    res, new = lbr.fit("normal ~ local(x)", DATA), pd.DataFrame({"x": [0.3, np.nan]})
    prediction = res.get_prediction(new)
    half = stats.t.ppf(0.95, res.df_resid) * np.sqrt(res.scale + prediction.se_mean[0] ** 2)
    limits = prediction.conf_int(0.1, obs=True)
    close(limits[0], prediction.predicted_mean[0] + np.array([-half, half]))
    assert np.isnan(limits[1]).all()
    for other, options, message in (
        (prediction, {"simultaneous": True}, "pointwise"),
        (res.get_prediction(new, deriv=1), {}, "derivative"),
        (fit("quantile").get_prediction(new), {}, "q=0.025"),
        (fit("gamma").get_prediction(new, which="link"), {}, "link scale"),
    ):
        with pytest.raises(lbr.LocalBayesError, match=message):
            other.conf_int(obs=True, **options)
