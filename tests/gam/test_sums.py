"""Sums of smooth terms, varying coefficients, and global terms in the joint fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import FAMILIES, band, close, fit, table, words

import localbayes as lbr

RNG = np.random.default_rng(3)
DATA = table(400).assign(idle=RNG.uniform(size=400), w=RNG.uniform(1, 3, 400))
NOISE = DATA["y"] - np.sin(5 * DATA["x"])
BOWL = 3 * (DATA["u"] - 0.5) ** 2
SUM = DATA.assign(y=DATA["y"] + BOWL + 0.5 * DATA["z"])
FORMULA = "y ~ local(x) + local(u) + local(idle) + z + g"


@pytest.fixture(scope="module")
def res():
    return lbr.fit(FORMULA, SUM)


def test_each_term_is_recovered_and_an_idle_one_vanishes(res):
    for name, truth in (("x", np.sin(5 * DATA["x"])), ("u", BOWL)):
        frame = res.bands(DATA[[name]], term=f"local({name})", simultaneous=True)
        assert (truth - truth.mean()).between(frame["mean_ci_lower"], frame["mean_ci_upper"]).all()
        assert abs(frame["mean"].mean()) < 1e-9 and frame["mean_se"].mean() < 0.05
    terms = res.terms
    assert list(terms.index) == ["local(x)", "local(u)", "local(idle)", "z", "g"]
    assert (terms["pvalue"] < 1e-6).tolist() == [True, True, False, True, False]
    assert terms.loc["local(idle)", "df"] < 0.5
    assert terms["df"].sum() == pytest.approx(res.df_model, abs=1e-3)
    assert terms.loc["g", "pvalue"] == pytest.approx(res.pvalues["g[T.b]"])


def test_the_terms_add_up_to_the_fit(res):
    total = sum(res.predict(term=label) for label in res.terms.index)
    close(total + res.fittedvalues.mean(), res.fittedvalues, 1e-9)
    close(res.predict(SUM, deriv="u"), res.predict(SUM, deriv=1, term="local(u)"), 1e-7)
    again = pickle.loads(pickle.dumps(res))
    close(band(again, SUM), band(res, SUM), 1e-12)
    assert set(res.h) == set(res.order) == {"local(x)", "local(u)", "local(idle)"}
    with pytest.raises(lbr.LocalBayesError, match="Did you mean 'local.u.'"):
        res.predict(term="local(U)")


@pytest.mark.parametrize("family", FAMILIES)
def test_no_result_depends_on_a_columns_origin_or_unit(family):
    def changed(data):
        return data.assign(z=2020 + data["z"] / 50, u=1e6 * data["u"] - 3e7, w=data["w"] * 9 + 400)

    terms = "local(x) + local(u) + w:local(x) + z"
    first, second = fit(family, DATA[:200], terms), fit(family, changed(DATA[:200]), terms)
    close(band(second, changed(DATA[:9])), band(first, DATA[:9]), 1e-5)
    close(second.params / 50, first.params, 1e-5)
    close(second.terms["pvalue"], first.terms["pvalue"], 1e-3)


@pytest.mark.parametrize("terms", ["local(x)", "local(x, h=0.4)", "local(x) + start(x)"])
@pytest.mark.parametrize("prior", ["auto", "flat"])
def test_a_hazard_ratio_is_relative_to_the_average_row(terms, prior):
    near, far = (
        fit("cox", DATA[:80].assign(z=DATA["z"] + k), f"{terms} + z", prior=prior)
        for k in (0, 2020)
    )
    assert abs(far.predict(which="link").mean()) < 1e-9
    close(far.fittedvalues, near.fittedvalues, 1e-5)
    close(far.survival_function(times=[0.5]), near.survival_function(times=[0.5]), 1e-5)


@pytest.mark.parametrize("window", ["", ", h=0.4"])
def test_a_varying_coefficient(window):
    slope = 1 + np.cos(3 * DATA["x"])
    res = lbr.fit(
        f"y ~ local(x) + w:local(x{window})", DATA.assign(y=DATA["y"] + slope * DATA["w"])
    )
    coefficient, curve = (res.predict(DATA[["x"]], term=t) for t in ("w:local(x)", "local(x)"))
    assert np.abs(coefficient - slope).mean() < 0.08
    assert np.ptp(res.fittedvalues - curve - DATA["w"] * coefficient) < 1e-8
    with pytest.raises(lbr.LocalBayesError, match=r"local\(x, by=g\)"):
        lbr.fit("y ~ g:local(x)", DATA)


@pytest.mark.parametrize("prior", ["auto", "flat"])
def test_a_term_with_a_window_gets_the_papers_estimator_on_its_partial_residuals(prior):
    joint = lbr.fit("y ~ local(x) + local(u) + z", SUM, variance="constant")
    rest = joint.fittedvalues - joint.predict(term="local(x)")
    other = ", h=0.5" * (prior == "flat")
    res = lbr.fit(
        f"y ~ local(x, h=0.3) + local(u{other}) + z", SUM, prior=prior, variance="constant"
    )
    alone = lbr.fit("y ~ local(x, h=0.3)", SUM.assign(y=SUM["y"] - rest), prior=prior).predict()
    close(res.predict(term="local(x)"), alone - alone.mean(), 2e-3)
    assert res.h["local(x)"] == 0.3


def test_a_start_for_the_whole_sum_and_groups_in_two_terms():
    data = SUM.assign(k=RNG.choice(list("pqr"), 400))
    data["y"] += (data["g"] == "b") * data["x"] + (data["k"] == "q") * data["u"] ** 2
    res = lbr.fit("y ~ local(x, by=g) + local(u, by=k) + start(poly(u, 2) + z)", data)
    assert np.mean((res.resid - NOISE) ** 2) < 0.1 * NOISE.var()
    assert list(res.bands(term="local(u)")["k"].unique()) == list("pqr")
    assert res.test_start().pvalue < 1e-6 and "term" in res.test_start().regions


def test_a_trend_and_a_season_in_one_covariate():
    t = np.arange(400.0)
    truth = np.sin(t / 90) + np.exp(np.cos(2 * np.pi * t / 12))
    res = lbr.fit("y ~ local(t) + local(t, period=12)", {"t": t, "y": truth + NOISE})
    assert np.mean((res.fittedvalues - truth) ** 2) < 0.06 * NOISE.var()
    slope = np.cos(t / 90) / 90 - np.pi / 6 * np.sin(np.pi * t / 6) * np.exp(np.cos(np.pi * t / 6))
    assert np.abs(res.predict(deriv=1) - slope).mean() < 0.08


@pytest.mark.parametrize(
    ("family", "link"), [("gaussian", False), ("poisson", True), ("binomial", True), ("cox", True)]
)
def test_a_curve_relative_to_a_reference(family, link):
    res, new = (
        fit(family, DATA, "local(x) + local(u) + g"),
        DATA[:5].assign(x=np.linspace(0.1, 0.9, 5)),
    )
    frame = res.bands(new, reference={"x": 0.5})
    both = pd.concat([new, new.assign(x=0.5)])
    draws = -np.diff(res.sample(both, size=4000, which="link").reshape(-1, 2, 5), axis=1)[:, 0]
    on_link = np.log(frame[["mean", "mean_ci_upper"]]) if link else frame[["mean", "mean_ci_upper"]]
    close(
        on_link["mean"],
        -np.diff(res.predict(both, which="link").to_numpy().reshape(2, 5), axis=0)[0],
        1e-9,
    )
    close(on_link["mean_ci_upper"] - on_link["mean"], 1.96 * draws.std(axis=0), 0.06)
    level = res.bands(new.assign(g="b"), reference={"g": "a"}, which="link")
    close(level[["mean", "mean_se"]].iloc[0], [res.params.iloc[0], res.bse.iloc[0]], 1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("terms", ["local(x)", "local(x, h=0.3)"])
def test_a_column_that_repeats_others_is_dropped_on_every_sample(seed, terms):
    data = table(200, seed)
    res = lbr.fit(f"y ~ {terms} + g:x", data.assign(y=data["y"] + data["x"] * (data["g"] == "a")))
    assert abs(res.params["g[a]:x"] - 1) < 3 * res.bse["g[a]:x"] < 0.3
    assert "g[b]:x" not in res.params and "Dropped" in words(res)


def test_a_level_of_one_row_is_fitted():
    res = lbr.fit("y ~ local(x) + g", DATA.assign(g=DATA["g"].mask(DATA.index == 0, "lone")))
    assert abs(res.resid[0]) < 1e-6 and res.bse["g[T.lone]"] == pytest.approx(0.3, rel=0.15)


def test_a_known_jump_has_the_error_of_a_regression_when_the_curve_is_straight():
    data = DATA.assign(y=DATA["x"] + (DATA["x"] > 0.3) + NOISE)
    res, plain = (
        lbr.fit("y ~ local(x) + I(x > 0.3)", data),
        smf.ols("y ~ x + I(x > 0.3)", data).fit(),
    )
    assert 1 <= res.bse.iloc[0] / plain.bse.iloc[1] < 1.7
    assert res.repairs.empty


def test_smooths_that_can_hardly_be_told_apart():
    data = DATA.assign(u=np.exp(DATA["x"]) + 0.01 * DATA["u"])
    assert "hardly be told apart" in words(lbr.fit("y ~ local(x) + local(u)", data))
    assert "hardly be told apart" not in words(
        lbr.fit("y ~ local(x) + local(u) + local(x, u)", DATA)
    )


def test_a_surface_resolves_detail_along_one_covariate():
    data = table(1500)
    truth = np.sin(70 * data["x"]) + data["u"] ** 2
    res = lbr.fit("y ~ local(x, u)", data.assign(y=data["y"] - np.sin(5 * data["x"]) + truth))
    assert np.mean((res.fittedvalues - truth) ** 2) < 0.01


@pytest.mark.parametrize(("family", "offset"), [("poisson", "log(x + 1)"), ("gaussian", "x**2")])
def test_a_derivative_includes_an_offset_that_moves_with_x(family, offset):
    res = fit(family, DATA, f"local(x) + offset({offset})")
    low, high = res.predict({"x": [0.499999, 0.500001]})
    close(res.predict({"x": [0.5]}, deriv=1), (high - low) / 2e-6, 1e-4)


def test_the_papers_estimator_stands_alone(monkeypatch):
    monkeypatch.setattr("localbayes.fitting.jointly.fit_model", None)
    for family in ("gaussian", "student", "poisson", "binomial", "cox"):
        for prior in ("flat", "ml"):
            res = fit(family, DATA[:100], "local(x, h=0.4) + z", prior=prior)
            assert np.isfinite(band(res, DATA[:3])).all()
