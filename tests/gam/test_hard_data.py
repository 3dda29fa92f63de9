"""Ordinary data on which a smoother can be silently wrong. benchmarks/stress.py has the grid."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import RESPONSES, close, fit, table
from scipy.special import expit

import localbayes as lbr

STRESS = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "stress.py"))
DAYS = np.arange(365.0)
SEASON = 60 * np.exp(-0.5 * ((DAYS - 200) / 14) ** 2)


@pytest.mark.parametrize("number", range(12))
def test_a_slice_of_the_stress_grid(number):
    assert STRESS["flags"](STRESS["case_of"](number, sizes=(10, 30, 100))) == []


@pytest.mark.parametrize(
    "terms", ["local(x)", "local(x) + local(u)", "local(x) + start(poly(x, 3))"]
)
@pytest.mark.filterwarnings("ignore:The start has no finite")
def test_a_steep_response_stays_at_its_ends(terms):
    rng = np.random.default_rng(12)
    x, u = rng.uniform(-1, 1, (2, 400))
    res = lbr.fit(
        f"y ~ {terms}", {"x": x, "u": u, "y": rng.binomial(1, expit(100 * x))}, family="binomial"
    )
    assert np.abs(res.fittedvalues - (x > 0))[np.abs(x) > 0.3].max() < 0.05


@pytest.mark.parametrize("family", ["poisson", "quasipoisson", "binomial", "cox"])
@pytest.mark.parametrize(
    ("terms", "name"), [("local(x) + g", "level 'b' of g"), ("local(x, by=g)", "group 'b'")]
)
def test_a_level_with_no_events_is_named(family, terms, name):
    data = table()
    data.loc[data["g"] == "b", ["count", "won"]], data.loc[data["g"] == "b", "event"] = 0, False
    with pytest.warns(lbr.LocalBayesWarning, match=f"no events.*{name}"):
        res = fit(family, data, terms)
    assert np.isfinite(res.bands(data).filter(like="mean")).all(axis=None)


@pytest.mark.parametrize("kind", ["lognormal", "floor", "ceiling"])
def test_reweighting_does_not_bias_the_mean(kind):
    levels = []
    for rng in map(np.random.default_rng, range(5)):
        x = rng.uniform(size=200)
        mean = np.exp(np.sin(6 * x))
        y = (
            mean * rng.lognormal(-1.125, 1.5, 200)
            if kind == "lognormal"
            else 20.0 * rng.binomial(1, mean / 20)
        )
        sign = -1 if kind == "ceiling" else 1
        levels.append(
            lbr.fit("y ~ local(x)", {"x": x, "y": sign * y}).fittedvalues.mean() / (sign * y.mean())
        )
    assert np.mean(levels) == pytest.approx(1, abs=0.04)


def test_rows_that_expect_almost_nothing_do_not_pull_the_dispersion_down():
    counts = [
        rng.poisson(rng.gamma(SEASON / 3 + 1e-300, 3))
        for rng in map(np.random.default_rng, range(5))
    ]
    scales = [
        lbr.fit("y ~ local(x)", {"x": DAYS, "y": y}, family="quasipoisson").scale for y in counts
    ]
    assert np.mean(scales) == pytest.approx(4, rel=0.25)


@pytest.mark.parametrize("family", ["poisson", "quasipoisson", "negativebinomial", "binomial"])
@pytest.mark.parametrize("window", ["", ", h=40"])
def test_the_band_stays_near_what_a_run_of_zeros_allows(family, window):
    data = {"x": DAYS, "y": np.random.default_rng(1).poisson(SEASON)}
    response = "cbind(y, 200 - y)" if family == "binomial" else "y"
    res, zeros = lbr.fit(f"{response} ~ local(x{window})", data, family=family), {"x": DAYS[:120]}
    most = 1 / 200 if family == "binomial" else 1
    assert res.bands(zeros)["mean_ci_upper"].max() < most and res.sample(zeros).max() < 20 * most


@pytest.mark.parametrize("prior", ["auto", "flat"])
def test_overdispersed_proportions_are_named(prior):
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 50)
    wins = rng.binomial(500, rng.beta(20 * expit(np.sin(6 * x)), 20 * expit(-np.sin(6 * x))))
    window = ", h=0.3" * (prior == "flat")
    with pytest.warns(lbr.LocalBayesWarning, match="overdispersed.*quasibinomial"):
        lbr.fit(
            f"cbind(s, 500 - s) ~ local(x{window})",
            {"x": x, "s": wins},
            family="binomial",
            prior=prior,
        )


def test_a_robust_curve_does_not_pass_through_every_row():
    x = [0.049, 0.092, 0.565, 0.229, 0.693, 0.002, 0.743, 0.182, 0.14, 50.0]
    y = [0.03, 0.48, -13.6, 0.49, 15.66, -15.28, -0.13, 0.6, 1.75, -0.73]
    res = lbr.fit("y ~ local(x)", {"x": x, "y": y}, family="student")
    assert res.df_model < 5 and np.abs(res.fittedvalues[[2, 4]]).max() < 1  # two of the outliers


@pytest.mark.parametrize("floor", [0, 7.5])
def test_a_scale_that_collapses_is_named(floor):
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 200)
    y = floor + (rng.random(200) > 0.7) * (5 + rng.normal(size=200))
    with pytest.warns(lbr.LocalBayesWarning, match=f"exactly {floor:g} in .*collapsed") as said:
        lbr.fit("y ~ local(x)", {"x": x, "y": y}, family="student")
    assert len(said) == 1


@pytest.mark.exhaustive
def test_a_narrow_window_does_not_inherit_sigma_from_a_fit_that_missed_fast_waves():
    t = np.arange(1200.0)
    truth = 5 * np.sin(2 * np.pi * t / 16)
    res = lbr.fit(
        "y ~ local(t, h=7, order=2)",
        {"t": t, "y": truth + np.random.default_rng(0).normal(0, 0.5, 1200)},
    )
    assert np.sqrt(res.scale) == pytest.approx(0.5, rel=0.1) and res.test_start().pvalue < 1e-6
    assert np.sqrt(np.mean((res.fittedvalues - truth) ** 2)) < 0.4


def test_replicates_count_as_evidence():
    x = np.repeat(np.arange(7.0), 2)
    data = pd.DataFrame(
        {"x": x, "y": x + 0.4 * (-1) ** x + np.random.default_rng(0).normal(0, 0.1, 14)}
    )
    pure = smf.ols("y ~ C(x)", data).fit().compare_f_test(smf.ols("y ~ x", data).fit())[1]
    assert pure < lbr.fit("y ~ local(x) + start(x)", data).test_start().pvalue < 0.001


@pytest.mark.parametrize("rule", ["cv", "gcv", "aicc", "plugin"])
@pytest.mark.parametrize("stray", [999, -20])
def test_rules_search_where_the_data_are(rule, stray):
    data, grid = table(200), np.linspace(0.05, 0.95, 30)
    res = lbr.fit(
        f"y ~ local(x, h='{rule}')",
        data.assign(x=data["x"].mask(data.index == 0, stray)),
        prior="flat",
    )
    close(res.predict(grid), np.sin(5 * grid), 0.15)


def test_the_starts_errors_on_few_rows_are_right_on_average():
    x, rng = np.linspace(0, 1, 8), np.random.default_rng(0)
    fits = [
        lbr.fit("y ~ local(x) + start(x)", {"x": x, "y": rng.standard_normal(8)}) for _ in range(40)
    ]
    exact = 1 / np.sum((x - x.mean()) ** 2)
    assert np.mean([res.bse["x"] ** 2 for res in fits]) == pytest.approx(exact, rel=0.15)
    close(np.ptp(fits[0].conf_int().loc["x"]) / 2 / fits[0].bse["x"], 2.4469, 1e-4)  # t on 6 df


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_group_of_few_rows_and_many_events_is_not_thin(family):
    x = np.r_[np.arange(9.0), 1, 3, 5, 7]
    data = pd.DataFrame({"x": x, "g": ["a"] * 9 + ["b"] * 4})
    data["count"] = np.round(150 * expit((x - 4) * np.where(data["g"] == "a", 0.2, -0.3)))
    response = "cbind(count, 150 - count)" if family == "binomial" else RESPONSES[family]
    together = lbr.fit(f"{response} ~ local(x, by=g) + start(x)", data, family=family)
    alone = lbr.fit(f"{response} ~ local(x) + start(x)", data[9:], family=family)
    close(together.params.iloc[2:], alone.params, 1e-8)


@pytest.mark.parametrize(
    ("terms", "name"),
    [
        ("g", "level 'a' of g"),
        ("C(g, Sum)", "level 'a' of C"),
        ("C(g, Poly)", "level 'a' of C"),
        ("I(1 * (g == 'b'))", r"== 'b'\)\) = 0"),
    ],
)
def test_the_level_with_no_events_is_named_in_any_coding(terms, name):
    data = table()
    with pytest.warns(lbr.LocalBayesWarning, match=f"no events.*{name}"):
        fit("poisson", data.assign(count=data["count"] * (data["g"] == "b")), f"local(x) + {terms}")


def test_a_combination_of_levels_with_no_events_is_named():
    data = table().assign(h=np.arange(120) % 2)
    data["count"] *= (data["g"] == "b") | (data["h"] == 1)
    with pytest.warns(lbr.LocalBayesWarning, match="level 'a' of g with level 0 of C"):
        fit("poisson", data, "local(x) + g * C(h)")
