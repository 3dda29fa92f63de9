"""Formulas without a local term, against statsmodels and what reference/plain.R recorded."""

import json
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit
from scipy.signal import lfilter
from scipy.special import expit

import localbayes as lbr
from localbayes import LocalBayesError, LocalBayesWarning

RECORDED = json.loads((Path(__file__).parent / "reference" / "plain.json").read_text())
RIGHT_SIDES = ["1", "x", "x * g + z", "0 + x", "g + x - 1", "x + C(k) + x:z"]
GLMS = {
    "count": sm.families.Poisson(),
    "hit": sm.families.Binomial(),
    "amount": sm.families.Gamma(sm.families.links.Log()),
    "spread": sm.families.NegativeBinomial(alpha=0.5),
}


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 240
    table = pd.DataFrame({"x": rng.uniform(0, 2, n), "z": rng.normal(50, 10, n)})
    table["g"], table["k"] = rng.choice(list("abc"), n), rng.integers(1, 4, n)
    eta = 0.8 * table["x"] - 0.5 * (table["g"] == "b")
    return table.assign(
        w=rng.uniform(0.5, 2, n),
        t=np.arange(n),
        id=np.arange(n) // 10,
        y=eta + rng.normal(size=n),
        count=rng.poisson(np.exp(eta)),
        hit=rng.binomial(1, expit(eta - 0.5)),
        amount=rng.gamma(4, np.exp(eta) / 4),
        spread=rng.negative_binomial(2, 2 / (2 + np.exp(eta))),
        share=rng.beta(8 * expit(eta), 8 * expit(-eta)),
    )


def agree(ours, theirs, names=("params", "bse", "llf", "aic"), rtol=1e-6):
    assert set(ours.params.index) == set(theirs.params.index)
    for name in names:
        found, wanted = getattr(ours, name), getattr(theirs, name)
        assert_allclose(
            found[wanted.index] if np.ndim(found) else found, wanted, rtol, err_msg=name
        )


@pytest.mark.parametrize("side", RIGHT_SIDES)
@pytest.mark.parametrize("weights", [None, "w"])
def test_least_squares(data, side, weights):
    ours = lbr.fit(f"y ~ {side}", data, weights=weights)
    theirs = smf.wls(f"y ~ {side}", data, weights=data[weights] if weights else 1.0).fit()
    agree(ours, theirs, ("params", "bse", "pvalues", "llf", "aic", "bic", "scale", "df_resid"))
    new = data[:5].drop(columns="w")
    assert_allclose(
        ours.get_prediction(new).summary_frame(), theirs.get_prediction(new).summary_frame(), 1e-6
    )


@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
@pytest.mark.parametrize("side", RIGHT_SIDES)
@pytest.mark.parametrize("response", GLMS)
def test_generalised(data, side, response):
    formula, family = f"{response} ~ {side}", GLMS[response]
    theirs = smf.glm(formula, data, family=family).fit(tol=1e-13, tol_criterion="params")
    agree(lbr.fit(formula, data, family=family), theirs)


@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
@pytest.mark.parametrize(
    ("response", "ours", "theirs"),
    [
        ("count", "exposure", "exposure"),
        ("count", "freq_weights", "freq_weights"),
        ("hit", "offset", "offset"),
        ("amount", "weights", "var_weights"),
    ],
)
def test_weights_and_offsets(data, response, ours, theirs):
    formula, family = f"{response} ~ x + g", GLMS[response]
    model = smf.glm(formula, data, family=family, **{theirs: data["k"]})
    found = lbr.fit(formula, data, family=family, **{ours: "k"})
    agree(found, model.fit(tol=1e-13, tol_criterion="params"))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [("quasipoisson", sm.families.Poisson()), (sm.families.Tweedie(var_power=1.4),) * 2],
)
def test_the_dispersion_is_pearsons(data, ours, theirs):
    model = smf.glm("spread ~ x + g", data, family=theirs)
    wanted = model.fit(scale="X2", tol=1e-13, tol_criterion="params")
    agree(lbr.fit("spread ~ x + g", data, family=ours), wanted, ("params", "bse", "scale"))


@pytest.mark.parametrize("case", RECORDED["cox"], ids=lambda case: case["formula"])
def test_cox(case):
    res = lbr.fit(case["formula"], lbr.datasets.load("veteran"), family="cox")
    for name in ("params", "bse", "llf", "aic"):
        assert_allclose(getattr(res, name), case[name], 1e-6, err_msg=name)


@pytest.mark.parametrize("case", RECORDED["mixed"], ids=lambda case: case["formula"])
def test_mixed(case):
    chicks = lbr.datasets.load("chicks").astype({"diet": "category"})
    res = lbr.fit(case["formula"], chicks.assign(stage=np.where(chicks.day > 10, "late", "early")))
    assert_allclose((res.params - case["params"]) / case["bse"], 0, atol=2e-3)
    assert_allclose([*res.bse, res.scale**0.5], np.r_[case["bse"], case["sigma"]], 2e-3)
    assert_allclose(res.fittedvalues[:500:50], case["fitted"], atol=2e-3 * case["sigma"])


def test_serial_errors_give_generalised_least_squares(data):
    table = data.assign(y=data["x"] + lfilter([1], [1, -0.7], data["y"] - 0.8 * data["x"]))
    res = lbr.fit("y ~ x + ar(t)", table)
    lags = np.abs(np.subtract.outer(*[table["t"].to_numpy()] * 2))
    theirs = smf.gls("y ~ x", table, sigma=res.autocorrelation**lags).fit()
    assert abs(res.autocorrelation - 0.7) < 0.15
    agree(res, theirs, ("params",), 0.01)
    agree(res, theirs, ("bse",), 0.1)


@pytest.mark.parametrize("beside", [0, 1])
def test_a_nonlinear_start_is_nonlinear_least_squares(data, beside):
    table = data.assign(y=5 * data["x"] / (0.4 + data["x"]) + data["w"] * beside + data["y"] / 5)
    res = lbr.fit("y ~ start(nonlinear(a * x / (b + x), a=1, b=1))" + " + w" * beside, table)
    params, cov = curve_fit(
        lambda x, a, b, c=0: a * x / (b + x) + c * table["w"],
        *(table["x"], table["y"], [1.0] * (2 + beside)),
        xtol=1e-14,
        ftol=1e-14,
    )
    assert_allclose(res.params, params, 1e-6)
    assert_allclose(res.cov_params(), cov, 1e-5)


def test_a_linear_start_is_the_same_model(data):
    agree(*(lbr.fit(f"count ~ {s} + g", data, family="poisson") for s in ("start(x)", "x")))


@pytest.mark.filterwarnings("ignore:There are no events")
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("I(x > 1) ~ x", "binomial"),
        ("I(x > 1) ~ minimum(x, 1)", "poisson"),
        ("I(1000 * (g != 'b')) ~ g", "poisson"),
    ],
)
def test_separation_is_said_and_stays_finite(data, formula, family):
    with pytest.warns(LocalBayesWarning, match="has no maximum"):
        res = lbr.fit(formula, data, family=family)
    assert res.params.abs().max() < 100
    assert res.bse.max() < 100


def test_cox_with_many_levels(data):
    res = lbr.fit("Surv(amount, x > 0.1) ~ C(t % 40) + z", data, family="cox")
    columns = pd.get_dummies(data["t"] % 40, drop_first=True, dtype=float).assign(z=data["z"])
    theirs = sm.PHReg(data["amount"], columns.to_numpy(), data["x"] > 0.1).fit()
    assert_allclose([res.params, res.bse], [theirs.params, theirs.bse], 1e-6)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ 1", "gaussian"),
        ("count ~ x * g + offset(log(w))", "poisson"),
        ("amount ~ 0 + g + z", "gamma"),
        ("amount ~ start(nonlinear(a + b * x**c, a=1, b=1, c=1))", "gaussian"),
    ],
)
def test_dask(data, formula, family):
    frame = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=3)
    ours, theirs = (lbr.fit(formula, table, family=family) for table in (frame, data))
    agree(ours, theirs)
    assert_allclose(ours.predict().compute(), theirs.predict(), 1e-6)
    assert_allclose(ours.bands()["mean"], theirs.bands()["mean"], 1e-6)
    assert "Rows used" in ours.summary().as_text()


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ x", "gaussian"),
        ("y ~ 1", "gaussian"),
        ("y ~ g", "student"),
        ("y ~ 1 + ar(t)", "gaussian"),
        ("y ~ x + g", "quantile"),
        ("y ~ x + z", "adaptive"),
        ("y ~ x * g + (1 + x | id) + ar(t, by=id)", "gaussian"),
        ("count ~ x + (1 | id)", "poisson"),
        ("spread ~ x + C(k % 2)", "negativebinomial"),
        ("spread ~ poly(x, 2)", "tweedie"),
        ("share ~ x", "beta"),
        ("cbind(count, spread) ~ x", "quasibinomial"),
        ("amount ~ start(nonlinear(a * exp(b * x), a=1, b=1)) + (1 | id)", "gamma"),
        ("Surv(amount, hit) ~ x + strata(g) + (1 | id)", "cox"),
        ("Surv(amount, hit) ~ strata(g)", "cox"),
    ],
)
def test_the_results_agree_with_each_other(data, formula, family):
    res = pickle.loads(pickle.dumps(lbr.fit(formula, data, family=family)))
    assert lbr.parse(str(res.spec)) == res.spec
    assert_allclose(res.predict(data)[res.fittedvalues.index], res.fittedvalues)
    band, wider = res.bands(), res.bands(simultaneous=True)
    assert_allclose(res.predict(band), band["mean"])
    assert (wider["mean_ci_upper"] >= band["mean_ci_upper"]).all()
    assert_allclose(res.sample(band[:3], size=2000).mean(axis=0), band["mean"][:3], 0.05, 0.05)
    assert res.repairs.empty
    assert res.candidates.empty
    assert all(name in res.summary().as_text() for name in res.params.index)
    assert res.plot_diagnostics().axes
    if band.columns[0] != "mean":
        assert res.plot(draws=3).lines
    plt.close("all")


def test_derivatives_terms_and_references(data):
    res = lbr.fit("y ~ x + I(x**2) + z + g", data)
    (_, x, square, z, b, _), new = res.params, data[:4]
    assert_allclose(res.predict(new, deriv="x"), x + 2 * square * new["x"], 1e-6)
    assert_allclose(res.get_prediction(new, deriv="z").se_mean, res.bse["z"], 1e-6)
    assert_allclose(res.predict(term="z"), z * (data["z"] - data["z"].mean()), atol=1e-9)
    assert_allclose(res.bands(new.assign(g="b"), reference={"g": "a"})["mean"], b)
    assert res.bands(term="g")["g"].tolist() == ["a", "b", "c"]
    assert res.bands().columns[:4].tolist() == ["x", "z", "g", "mean"]
    assert_allclose(res.terms.loc["z", "pvalue"], res.pvalues["z"])
    assert len(res.plot().figure.axes) == 4
    assert res.plot(deriv="z").get_ylabel() == "slope of y in z"
    plt.close("all")


def test_the_adapters(data):
    line = np.polyval(np.polyfit(data["x"], data["y"], 1), [0.5, 1])
    drawn = lbr.geom_smooth_method(data, [0.5, 1], {"method_args": {"formula": "y ~ x"}})
    assert_allclose(drawn["y"], line)
    pytest.importorskip("sklearn")
    model = lbr.LocalBayesRegressor(terms="x").fit(data[["x"]], data["y"])
    assert_allclose(model.predict(pd.DataFrame({"x": [0.5, 1]})), line)


@pytest.mark.parametrize(
    ("formula", "options", "reason"),
    [
        ("y ~ x", {"prior": "flat"}, "prior= describes the local terms"),
        ("y ~ x", {"variance": "local"}, "follows the local terms"),
        ("y ~ s(x)", {}, r"written local\(x\)"),
        ("y ~ 0", {}, "no coefficient"),
        ("y ~ x - 1 - z", {}, "write - 1 last"),
        ("y ~ (0 + g)", {}, "write - 1 last"),
        ("y ~ 0 + start(x)", {}, "start holds the level"),
        ("y ~ start(knots(x))", {}, "needs a local"),
        ("y ~ start(x, correction='taylor')", {}, "needs a local"),
        ("y ~ x + I(2 * x)", {}, "already hold it"),
    ],
)
def test_refusals(data, formula, options, reason):
    with pytest.raises(LocalBayesError, match=reason):
        lbr.fit(formula, data, **options)


@pytest.mark.parametrize(
    ("ask", "reason"),
    [
        (lambda res: res.test_start(), "test_start.* has none"),
        (lambda res: res.decompose(), "decompose.* has none"),
        (lambda res: res.h, "h is for a model with a local"),
        (lambda res: res.order, "order is for a model with a local"),
        (lambda res: res.plot(start_weight=True), "start_weight .* has none"),
        (lambda res: res.plot(), "is a constant"),
        (lambda res: res.predict(deriv=1), "needs a column of numbers"),
        (lambda res: res.contrast("a", "b"), "reference="),
    ],
)
def test_what_has_no_meaning_is_refused(data, ask, reason):
    with pytest.raises(LocalBayesError, match=reason):
        ask(lbr.fit("y ~ 1", data))
