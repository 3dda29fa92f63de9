"""quantiles() and zscores(), against statsmodels, SciPy, simulation and each other."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import NEW, close, table
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, ndtr, ndtri

import localbayes as lbr
from localbayes.families.binomial import Binomial
from localbayes.families.predictive import Predictive

CONTINUOUS = ["gaussian", "student", "adaptive", "beta", "gamma", "tweedie", "quasibinomial"]
COUNTS = ["poisson", "quasipoisson", "negativebinomial"]
DATA = table()


def draw(family, n=300, seed=0, effect=0.0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=n)
    eta = x - 0.5 + effect
    mean, share = np.exp(2 + eta), expit(eta)
    y = {
        "gaussian": eta + rng.normal(size=n),
        "student": eta + rng.standard_t(4, n),
        "adaptive": eta + rng.gamma(2, size=n),
        "poisson": rng.poisson(mean),
        "quasipoisson": rng.poisson(rng.gamma(mean / 2, 2)),
        "negativebinomial": rng.poisson(rng.gamma(4, mean / 4)),
        "binomial": rng.binomial(20, share, n) / 20,
        "quasibinomial": rng.beta(20 * share, 20 * (1 - share)),
        "beta": rng.beta(20 * share, 20 * (1 - share)),
        "gamma": rng.gamma(4, mean / 4),
        "tweedie": rng.gamma(rng.poisson(2 * mean**0.5), mean**0.5 / 2),
    }[family]
    return pd.DataFrame({"x": x, "y": y, "trials": 20})


@cache
def fitted(family):
    weights = "trials" if family == "binomial" else None
    return lbr.fit("y ~ x", draw(family), family=family, weights=weights)


def refused(text):
    return pytest.raises(lbr.LocalBayesError, match=text)


def assert_inverse(res, new, **options):
    for q, y in res.quantiles(new, (0.03, 0.4, 0.999), **options).items():
        assert_allclose(res.zscores(new.assign(y=y), **options), ndtri(q), atol=1e-5)


def test_a_line_has_the_quantiles_and_scores_of_least_squares():
    res, new = lbr.fit("y ~ x", DATA[:15]), DATA[15:20]
    ols = smf.ols("y ~ x", DATA[:15]).fit().get_prediction(new)
    found = res.quantiles(new, [0.05, 0.95])
    assert found.columns.tolist() == [0.05, 0.95] and found.index.equals(new.index)
    close(found, ols.conf_int(obs=True, alpha=0.1))
    close(res.zscores(new), ndtri(stats.t.cdf((new["y"] - ols.predicted_mean) / ols.se_obs, 13)))
    assert res.quantiles(new, 0.05).equals(found[[0.05]])


@pytest.mark.parametrize("family", CONTINUOUS + COUNTS)
def test_quantiles_are_the_limits_of_the_interval(family):
    res = fitted(family)
    limits = res.get_prediction(NEW, weights=2).conf_int(0.1, obs=True)
    close(res.quantiles(NEW, (0.05, 0.95), weights=2), limits)


@pytest.mark.parametrize("family", CONTINUOUS)
def test_scores_invert_quantiles(family):
    assert_inverse(fitted(family), NEW, weights=[1, 2, 5], offset=0.2)


@pytest.mark.parametrize("family", [*CONTINUOUS, *COUNTS, "binomial"])
def test_fresh_rows_score_as_standard_normal_and_own_rows_as_new(family):
    res = fitted(family)
    scores = res.zscores(draw(family, 1000, seed=1))
    assert abs(scores.mean()) < 0.15 and 0.85 < scores.std() < 1.15
    close(res.zscores(), res.zscores(draw(family)))


@pytest.mark.parametrize("family", [*CONTINUOUS, *COUNTS, "binomial"])
def test_far_scores_are_finite_and_ordered(family):
    y, weights = np.r_[1, 10, 100, 10.0 ** np.arange(3, 30, 3)], 1
    if family in ("beta", "binomial", "quasibinomial"):
        y, weights = np.r_[1e-4, 1e-3, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999, 0.9999], 10_000
    elif family in CONTINUOUS[:3]:
        y = np.r_[-y[::-1], y]
    scores = fitted(family).zscores({"x": 0 * y + 0.5, "y": y}, weights=weights)
    assert np.isfinite(scores).all() and (np.diff(scores) > 0).all()


def test_a_count_is_at_the_middle_of_its_probability_however_small():
    res, y = fitted("poisson"), np.array([0, 1, 40, 75, 200])
    found = res.get_prediction([0.5], exposure=10)
    size = (found.predicted_mean / found.se_mean) ** 2
    law = stats.nbinom(size, size / (size + found.predicted_mean))
    below, above = law.cdf(y - 1) + law.pmf(y) / 2, law.sf(y) + law.pmf(y) / 2
    scores = res.zscores({"x": [0.5] * 5, "y": y}, exposure=10)
    close(scores, np.where(below < 0.5, ndtri(below), -ndtri(above)))


def test_a_tweedie_zero_is_at_the_middle_of_its_probability():
    res, row = fitted("tweedie"), {"x": [0.5], "y": [0]}
    zero = 2 * ndtr(res.zscores(row, exposure=0.01)[0])
    under, over = res.quantiles(row, (0.99 * zero, 1.01 * zero), exposure=0.01).iloc[0]
    assert under == 0 < over


@pytest.mark.parametrize("trials", [1, 8, 300])
@pytest.mark.parametrize(("a", "b"), [(0.05, 2), (3, 1), (40, 900), (5e4, 5e4)])
def test_successes_are_beta_binomial(trials, a, b):
    wins, law = np.arange(trials + 1), stats.betabinom(trials, a, b)
    one, mass = np.ones(trials + 1), law.pmf(wins)
    new = Predictive(a / (a + b) * one, stats.beta.var(a, b) * one, one / trials, np.inf)
    below, above = Binomial().place(new, wins / trials)
    assert_allclose(below, mass.cumsum() - mass / 2, rtol=2e-3, atol=1e-300)
    assert_allclose(above, mass[::-1].cumsum()[::-1] - mass / 2, rtol=2e-3, atol=1e-300)
    row = Predictive(*(field[:1] for field in new[:3]), np.inf)
    for q in (0.03, 0.6, 0.97):
        assert Binomial().limit(row, q) == law.ppf(q) / trials


def test_trials_come_from_cbind_or_weights():
    data = draw("binomial").eval("wins = y * 20").round({"wins": 0}).eval("losses = 20 - wins")
    res, shares = lbr.fit("cbind(wins, losses) ~ x", data, family="binomial"), fitted("binomial")
    for found in res.quantiles(), res.quantiles(data), res.quantiles(data[["x"]], weights=20):
        close(found, shares.quantiles())
    close(res.zscores(data), shares.zscores())
    assert res.quantiles([0.5], (0.03, 0.97)).iloc[0].tolist() == [0, 1]
    new = {"x": [0.5] * 3, "wins": [0, None, 3], "losses": [0, 2, 2]}
    assert res.zscores(new).isna().tolist() == [True, True, False]
    with refused("success or a failure"):
        res.get_prediction(NEW).conf_int(obs=True)


@pytest.mark.parametrize(("coding", "other"), [(("no", "yes"), "maybe"), ((1, 2), 0), ((0, 1), 2)])
def test_one_outcome_is_read_by_the_coding_of_the_fit(coding, other):
    data = DATA.assign(won=np.array(coding)[DATA["won"]])
    res = lbr.fit("won ~ x", data, family="binomial")
    for _, rows in data.groupby("won"):
        close(res.zscores(rows), res.zscores()[rows.index])
    with refused(str(other)):
        res.zscores({"x": [0.1, 0.5], "won": [coding[1], other]})


@pytest.mark.parametrize("family", ["gaussian", "gamma", "poisson", "binomial"])
def test_an_unknown_level_has_the_spread_of_the_levels(family):
    level, rng = np.arange(300) // 5, np.random.default_rng(2)
    data = draw(family, effect=0.6 * stats.zscore(rng.normal(size=60))[level]).assign(id=level)
    weights = "trials" if family == "binomial" else None
    res = lbr.fit("y ~ x + (1 | id)", data, family=family, weights=weights)
    fresh = draw(family, 150, seed=1, effect=rng.normal(0, 0.6, 150))
    scores = res.zscores(fresh)
    assert abs(scores.mean()) < 0.2 and 0.85 < scores.std() < 1.15
    mixed = data[:2].assign(id=[0, -1])
    close(res.zscores(mixed)[:1], res.zscores()[:1])
    if family in CONTINUOUS:
        assert_inverse(res, mixed)
    else:
        close(res.quantiles(fresh[:1], ndtr(scores[0])), [fresh["y"][:1]])


@pytest.mark.parametrize("term", ["local(x)", "local(x, h=0.3)"])
def test_curves_with_a_changing_spread_and_beyond_the_data(term):
    data = DATA.assign(y=DATA["x"] + np.exp(3 * DATA["x"]) * (DATA["z"] - DATA["x"]))
    res = lbr.fit(f"y ~ {term}", data, variance="local")
    assert_inverse(res, NEW)
    widths = np.ptp(res.quantiles(NEW).to_numpy(), axis=1)
    assert widths[2] > 2 * widths[0]
    for method in res.quantiles, res.zscores:
        with pytest.warns(UserWarning, match="outside the data"):
            method({"x": [3.0], "y": [0.0]})


@pytest.mark.parametrize("response", ["log(time)", "scale(y)"])
def test_a_response_is_transformed_as_in_the_fit(response):
    res = lbr.fit(f"{response} ~ x", DATA)
    close(res.zscores(DATA[7:8]), res.zscores()[7:8])


@pytest.mark.parametrize("response", ["I(y - y.mean())", "I(y.rank())"])
def test_a_response_that_needs_the_other_rows_is_refused(response):
    res = lbr.fit(f"{response} ~ x", DATA)
    assert res.zscores().notna().all() and res.quantiles(DATA).notna().all(axis=None)
    with refused("depends on the other rows"):
        res.zscores(DATA[:1])


def test_incomplete_rows_get_nan():
    res, new = fitted("gamma"), pd.DataFrame({"x": [0.5, None, 0.5], "y": [1, 1, None]})
    assert res.zscores(new).isna().tolist() == [False, True, True]
    assert res.quantiles(new)[0.5].isna().tolist() == [False, True, False]
    assert res.zscores(new[1:]).isna().all() and res.quantiles(new[1:2]).isna().all(axis=None)
    assert res.zscores(new[:0]).empty and res.quantiles(new[:0]).shape == (0, 3)


@pytest.mark.parametrize("q", [0, 1, 97, np.nan, (), "0.5", None, True, [[0.1, 0.9]], np.array(2)])
def test_bad_q_is_refused(q):
    with refused("strictly between 0 and 1"):
        fitted("gaussian").quantiles(NEW, q)


def test_refusals_name_the_cause():
    with refused("must hold the response.*'y'"):
        fitted("gaussian").zscores(NEW)
    with refused("y is -1 in row 0. Counts cannot be negative"):
        fitted("poisson").zscores(NEW.assign(y=[-1, 0, 1]))
    with refused(r"quantiles\(\).*predict\(\)"):
        lbr.fit("y ~ x", DATA, family="quantile").quantiles()
    with refused(r"zscores\(\).*survival_function"):
        lbr.fit("Surv(time, event) ~ x", DATA, family="cox").zscores()
    with refused("Dask"):
        fitted("gaussian").zscores(pytest.importorskip("dask.dataframe").from_pandas(DATA, 2))


def test_ordinal_quantiles_of_no_rows_are_an_empty_table_of_levels():
    data = DATA.assign(o=pd.qcut(DATA["y"], 3, labels=[*"LMH"]))
    res = lbr.fit("o ~ x", data, family="ordinal")
    pd.testing.assert_frame_equal(res.quantiles(data[:0]), res.quantiles(data)[:0])
    assert res.quantiles(data[:2], q=(0.5, 0.5)).shape == (2, 2)
