"""Average effects, against statsmodels and against predictions at changed rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

import localbayes as lbr


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(0), 240
    x, z, g = rng.uniform(0.2, 3, n), rng.normal(size=n), rng.choice(list("abc"), n)
    eta = np.sin(2 * x) + 0.3 * z + 0.5 * (g == "b")
    return pd.DataFrame({"x": x, "z": z, "g": g, "k": rng.integers(1, 4, n)}).assign(
        d=rng.integers(0, 2, n),
        id=np.arange(n) // 12,
        y=rng.normal(eta, 0.4),
        count=rng.poisson(np.exp(eta)),
        won=rng.binomial(1, expit(eta)),
    )


@pytest.mark.parametrize(
    ("response", "family", "theirs"),
    [("won", "binomial", smf.logit), ("count", "poisson", smf.poisson)],
)
def test_plain_models_match_get_margeff(table, response, family, theirs):
    formula = f"{response} ~ x + z + d"
    expected = theirs(formula, table).fit(disp=0).get_margeff().summary_frame(alpha=0.1)
    found = lbr.fit(formula, table, family=family).marginal_effects(alpha=0.1)
    assert found.index.tolist() == ["x", "z", "d"]
    assert_allclose(found[["effect", "se", "lower", "upper"]], expected.iloc[:, [0, 1, 4, 5]], 1e-6)
    assert_allclose(found["pvalue"], expected.iloc[:, 3], 1e-4)


def test_a_truth_value_is_a_contrast(table):
    table = table.assign(d=table["d"] == 1)
    expected = smf.logit("won ~ d + x", table).fit(disp=0).get_margeff(dummy=True)
    found = lbr.fit("won ~ d + x", table, family="binomial").marginal_effects()
    assert_allclose(found[["effect", "se"]].T, [expected.margeff, expected.margeff_se], 1e-6)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ local(x) + z + g + C(k, Treatment(2))",
        "y ~ local(x, h=0.8) + z + g",
        "y ~ x + C(id % 2 == 0) + (1 | id)",
        "y ~ x + k + (1 | k)",
    ],
)
def test_a_global_term_is_its_coefficient(table, formula):
    res = lbr.fit(formula, table)
    names = [name for name in ("z", "g", "k") if name in formula] or ["x"]
    found = res.marginal_effects(names)
    expected = pd.concat([res.params, res.bse, res.conf_int(), res.pvalues], axis=1)
    assert_allclose(found, expected.loc[found.index], rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("count ~ local(log(x), by=g) + x:z", {"family": "poisson", "exposure": "k"}),
        ("count ~ local(x) + offset(log(x))", {"family": "negativebinomial"}),
        ("y ~ local(x, z) + (1 + x | id)", {}),
        ("I(y + 3 * x) ~ local(x, shape='increasing') + poly(z, 2)", {}),
    ],
)
def test_a_slope_is_the_mean_change_in_the_predictions(table, formula, options):
    res = lbr.fit(formula, table, **options)
    up, down = (table.assign(x=table["x"] + step) for step in (1e-5, -1e-5))
    expected = ((res.predict(up) - res.predict(down)) / 2e-5).groupby(table["g"]).mean()
    found = res.marginal_effects("x", by="g", data=table).loc["x"]
    assert_allclose(found["effect"], expected, rtol=1e-3)
    draws = res.sample(pd.concat([up, down]), size=1500).reshape(1500, 2, -1)
    spread = np.std((draws[:, 0] - draws[:, 1])[:, table["g"] == "a"].mean(axis=1) / 2e-5)
    assert found.loc["a", "se"] == pytest.approx(spread, rel=0.12)


def test_frequency_weights_repeat_rows(table):
    weighted = lbr.fit("won ~ x * g", table, family="binomial", freq_weights="k")
    repeated = lbr.fit("won ~ x * g", table.loc[table.index.repeat(table["k"])], family="binomial")
    assert_allclose(weighted.marginal_effects(by="g"), repeated.marginal_effects(by="g"), 1e-6)
    assert_allclose(weighted.marginal_effects(data=table), repeated.marginal_effects(), 1e-6)


@pytest.mark.parametrize("formula", ["y ~ local(t)", "y ~ t + I(t > 50)"])
def test_a_jump_counts_towards_the_slope(formula):
    t = np.arange(100.0)
    y = 0.02 * t + 5 * (t > 50) + np.random.default_rng(1).normal(0, 0.2, 100)
    found = lbr.fit(formula, {"t": t, "y": y}).marginal_effects()
    assert found.loc["t", "effect"] == pytest.approx(0.02 + 5 / 100, abs=0.002)


def test_dates_are_per_day(table):
    table = table.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(100 * table["x"], "D"))
    days, plain = (lbr.fit(f"y ~ local({x})", table).marginal_effects() for x in ("day", "x"))
    assert_allclose(100 * days[["effect", "se"]], plain[["effect", "se"]], rtol=1e-4)


def test_a_dask_table_needs_rows_in_memory(table):
    frame = pytest.importorskip("dask.dataframe").from_pandas(table, npartitions=2)
    res, expected = (lbr.fit("y ~ local(x) + z", own) for own in (frame, table))
    with pytest.raises(lbr.LocalBayesError, match="data="):
        res.marginal_effects()
    assert_allclose(
        res.marginal_effects(data=table)["effect"], expected.marginal_effects()["effect"], 0.02
    )
    assert_allclose(res.area(1, 2), expected.area(1, 2), atol=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variables": "X"}, "Did you mean 'x'"),
        ({"variables": []}, "a list of names"),
        ({"variables": "x", "by": "g"}, "Give the table as data="),
        ({"variables": "k"}, "k has no effect of its own"),
        ({"data": [1, 2]}, "must be a table"),
        ({"data": {"x": [np.nan], "k": [1]}}, "no complete row"),
        ({"alpha": 2}, "alpha"),
    ],
)
def test_refusals(table, arguments, message):
    with pytest.raises(lbr.LocalBayesError, match=message):
        lbr.fit("y ~ x + C(k % 2)", table).marginal_effects(**arguments)
