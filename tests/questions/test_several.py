"""Questions of fits with several linear predictors."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import close
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit, logsumexp, softmax
from statsmodels.discrete.count_model import ZeroInflatedPoisson
from statsmodels.miscmodels.ordinal_model import OrderedModel

import localbayes as lbr

ZEROS = {"family": "poisson", "zero": "~ z"}


def table(n=240):
    rng = np.random.default_rng(3)
    x, e = rng.uniform(size=n), rng.uniform(0.5, 2, n)
    z, w = rng.normal(size=(2, n))
    f, kept = np.sin(4 * x), rng.uniform(size=n) > expit(z - 1)
    data = pd.DataFrame({"x": x, "z": z, "w": w, "e": e, "g": rng.choice(list("ab"), n)})
    return data.assign(
        id=np.arange(n) % 20,
        y=x + np.exp(1.5 * x - 1.5) * rng.normal(size=n),
        count=kept * rng.poisson(e * np.exp(0.5 + x)),
        spread=kept * rng.negative_binomial(2, 2 / (2 + e * np.exp(0.5 + x))),
        amount=rng.gamma(4, np.exp(f) / 4),
        rating=np.digitize(6 * x + rng.logistic(size=n), [2, 4]),
    )


DATA = table()


@pytest.mark.parametrize(
    ("formula", "options", "moving"),
    [
        ("count ~ local(x, repairs=False) + offset(log(e))", ZEROS | {"hurdle": True}, "xz"),
        ("spread ~ x", {"hurdle": True}, "xwz"),
        ("spread ~ x", {"hurdle": False}, "xz"),
        ("count ~ x + cluster(id)", ZEROS, "xz"),
        ("y ~ x", {"variance": "~ x + w"}, "x"),
        ("amount ~ x", {"family": "lms", "variance": "~ w"}, "xw"),
        ("rating ~ local(x, repairs=False) + offset(w)", {"family": "ordinal"}, "x"),
    ],
)
def test_a_slope_is_the_mean_change_in_the_predictions(formula, options, moving):
    if formula.startswith("spread"):
        options = (
            options | ZEROS | {"family": "negativebinomial", "variance": "~ w", "exposure": "e"}
        )
    res = lbr.fit(formula, DATA, **options)
    found = res.marginal_effects()["effect"]
    assert "".join(found.index.unique("variable")) == moving
    for name in moving:
        up, down = (res.predict(DATA.assign(**{name: DATA[name] + h})) for h in (1e-5, -1e-5))
        close(np.ravel(found[name]), np.ravel((up - down).mean() / 2e-5), 1e-5)


def test_effects_on_each_level_are_those_of_mnlogit():
    res = lbr.fit("rating ~ x + z", DATA, family="multinomial")
    found = res.marginal_effects()
    theirs = smf.mnlogit("rating ~ x + z", DATA).fit(disp=0).get_margeff()
    assert found.index.tolist() == [(name, level) for name in "xz" for level in range(3)]
    close(found["effect"], theirs.margeff.ravel(), 1e-5)
    close(found["se"], theirs.margeff_se.ravel(), 1e-4)
    assert res.marginal_effects("x", "g", DATA).index.names == ["variable", "level", "g"]


def drawn(res, size=20_000):
    return np.random.default_rng(0).multivariate_normal(res.params, res.cov_params(), size).T


def test_the_errors_of_a_hurdle_are_those_of_draws():
    res = lbr.fit("count ~ x", DATA, family="poisson", zero="~ g", hurdle=True, exposure="e")
    a, b, c, d = drawn(res, 4000)[:, :, None]

    def above_zero(x, e):
        rate = e * np.exp(a + b * x)
        return rate / -np.expm1(-rate)

    rows = above_zero(DATA["x"].to_numpy(), DATA["e"].to_numpy())
    effects = (rows * (expit(-c - d) - expit(-c))).mean(axis=1)
    assert res.marginal_effects().loc["g[T.b]", "se"] == pytest.approx(effects.std(), rel=0.04)
    areas = 0.8 * (above_zero(np.linspace(0.11, 0.89, 40), 1) * expit(-c - d)).mean(axis=1)
    found = res.area(0.1, 0.9, at={"g": "b"}).iloc[0]
    assert found.tolist() == pytest.approx(np.quantile(areas, [0.5, 0.025, 0.975]), rel=0.02)


def test_each_level_has_its_peak_crossing_and_area():
    res = lbr.fit("rating ~ x", DATA, family="ordinal")
    slope, low, high = drawn(res)
    shares, limits = [0.5, 0.025, 0.975], ["location", "lower", "upper"]
    peaks = res.locate("max").set_index("level")
    assert peaks["probability"].round().tolist() == [0, 1, 0]
    close(peaks.loc[1, "location"], res.params.iloc[1:].mean() / res.params["x"], 1e-5)
    tops = np.quantile((low + high) / 2 / slope, shares)
    assert peaks.loc[1, limits].tolist() == pytest.approx(tops, abs=0.01)
    with pytest.warns(lbr.LocalBayesWarning, match="probability of level 1 does not cross"):
        crossings = res.locate(0.7).set_index("level")
    crossed = np.quantile((high + np.log(7 / 3)) / slope, shares)
    assert crossings.loc[2, limits].tolist() == pytest.approx(crossed, abs=0.01)
    areas = res.area(0.1, 0.9).set_index("level")
    first = 0.8 * expit(low - np.outer(np.linspace(0.11, 0.89, 40), slope)).mean(axis=0)
    assert areas.loc[0].tolist() == pytest.approx(np.quantile(first, shares), abs=0.005)
    close(areas["area"].sum(), 0.8)
    with pytest.raises(lbr.LocalBayesError, match="between 0 and 1"):
        res.locate(2)


def test_a_cycle_in_the_zeros_has_no_edge():
    data = DATA.assign(count=DATA["count"] * (np.abs(DATA["x"] - 0.5) > DATA["e"] / 5))
    res = lbr.fit("count ~ 1", data, family="poisson", zero="~ local(x, period=1, repairs=False)")
    close(res.area(0.5, 1.5)["area"], res.area(0, 1)["area"], 1e-4)


def normal(row, a, b, c, d):
    return stats.norm.logpdf(row.y, a + b * row.x, np.exp((c + d * row.x) / 2))


def inflated(row, a, b, c, d):
    zero, y = expit(c + d * row.z), row["count"]
    return np.log(zero * (y == 0) + (1 - zero) * stats.poisson.pmf(y, np.exp(a + b * row.x)))


def multinomial(row, a, b, c, d):
    return np.log(softmax([0 * a, a + b * row.z, c + d * row.z], axis=0)[row.rating])


@pytest.mark.parametrize(
    ("formula", "options", "density"),
    [
        ("y ~ x", {"variance": "~ x"}, normal),
        ("count ~ x", ZEROS, inflated),
        ("rating ~ z", {"family": "multinomial"}, multinomial),
    ],
)
def test_loo_is_that_of_refits(formula, options, density):
    data, total = DATA.iloc[:36], -36 * np.log(4000)
    for k, row in data.iterrows():
        total += logsumexp(density(row, *drawn(lbr.fit(formula, data.drop(k), **options), 4000)))
    found = lbr.compare([lbr.fit(formula, data, **options)]).iloc[0]
    assert found["llf"] - found["loo"] == pytest.approx(found["llf"] - total, rel=0.2)


def test_a_constant_variance_scores_the_same_as_a_predictor():
    found = lbr.compare([lbr.fit("y ~ x", DATA, variance=v) for v in ("auto", "~ 1", "~ x")])
    assert found.index.tolist() == ["y ~ x", "y ~ x (variance='~ 1')", "y ~ x (variance='~ x')"]
    assert found["loo"].iloc[1] == pytest.approx(found["loo"].iloc[0], abs=0.1)


def test_categories_are_matched_by_their_labels():
    labels = pd.Categorical.from_codes(1 * (DATA["rating"] > 0), ["low", "high"], ordered=True)
    tables = [DATA.assign(said=own) for own in (labels, labels.astype(str), labels.astype(str))]
    families = "ordinal", "multinomial", "binomial"
    fits = [lbr.fit("said ~ x", data, family=name) for data, name in zip(tables, families)]
    assert lbr.compare(fits)["loo_diff"].min() > -1e-6
    other = lbr.fit("said ~ x", DATA.assign(said=labels[::-1]), family="ordinal")
    with pytest.raises(lbr.LocalBayesError, match="different responses"):
        lbr.compare([fits[0], other])


def test_only_probabilities_are_ranked_against_probabilities():
    options = {"family": "negativebinomial"}, ZEROS, ZEROS | {"zero": "~ 1"}
    fits = [lbr.fit("count ~ x", DATA, **own) for own in options]
    assert lbr.compare(fits)["loo"].idxmax() == "count ~ x (zero-inflated poisson) (zero='~ z')"
    assert lbr.compare(fits)["loo_diff"].notna().all()
    fits = [lbr.fit("rating ~ x", DATA, family=name) for name in ("ordinal", "gaussian")]
    with pytest.warns(lbr.LocalBayesWarning, match="others a density"):
        lbr.compare(fits)


def ordered(columns):
    return OrderedModel(DATA["rating"], DATA[columns], distr="logit").fit(method="bfgs", disp=0).llf


def with_zeros(columns):
    ones = DATA.assign(one=1.0)
    model = ZeroInflatedPoisson(DATA["count"], ones[["one", "x"]], ones[["one", *columns[1:]]])
    return model.fit(maxiter=200, disp=0).llf


def gamma(columns):
    def loss(p):
        shape = np.exp(p[2] + DATA[columns[1:]].to_numpy() @ p[3:])
        scale = np.exp(p[0] + p[1] * DATA["x"].to_numpy()) / shape
        return -stats.gamma.logpdf(DATA["amount"].to_numpy(), shape, scale=scale).sum()

    return -minimize(loss, np.zeros(2 + len(columns))).fun


@pytest.mark.parametrize(
    ("formula", "small", "large", "loglik"),
    [
        ("rating ~ x", {"family": "ordinal"}, {"formula": "rating ~ x + z + w"}, ordered),
        ("count ~ x", ZEROS | {"zero": "~ 1"}, {"zero": "~ z + w"}, with_zeros),
        ("amount ~ x", {"family": "gamma"}, {"variance": "~ z + w"}, gamma),
    ],
)
def test_plain_models_get_the_likelihood_ratio(formula, small, large, loglik):
    small = small | {"formula": formula, "data": DATA}
    found = lbr.anova(lbr.fit(**small), lbr.fit(**small | large)).iloc[1]
    ratio = 2 * (loglik(["x", "z", "w"]) - loglik(["x"]))
    close(found[["df_diff", "statistic", "pvalue"]], [2, ratio, stats.chi2.sf(ratio, 2)], 1e-3)


def test_curves_are_tested_predictor_by_predictor():
    variances = "constant", "~ local(x)"
    fits = [lbr.fit("y ~ local(x)", DATA, variance=own) for own in variances]
    fits.append(large := lbr.fit("y ~ local(x) + z", DATA, variance="~ local(x) + w"))
    _, curve, both = lbr.anova(*fits)["pvalue"]
    assert curve < 1e-6
    assert both == pytest.approx(2 * large.terms["pvalue"][["z", "variance: w"]].min(), rel=0.1)


def test_a_local_variance_is_allowed_for_unless_it_is_all_that_is_added():
    fits = [lbr.fit("y ~ local(x)", DATA, variance=own) for own in ("constant", "local")]
    large = lbr.fit("y ~ local(x) + z", DATA, variance="local")
    assert lbr.anova(*fits)["pvalue"].iloc[1] < 1e-6
    for small in fits:
        found = lbr.anova(small, large)["pvalue"].iloc[1]
        assert found == pytest.approx(large.pvalues["z"], rel=0.1)


@pytest.mark.parametrize(
    ("small", "large", "message"),
    [
        ({}, {"zero": "~ 1"}, "only one of them has zero="),
        ({"zero": "~ 1"}, {"zero": "~ z", "hurdle": True}, "families differ"),
        ({"zero": "~ w"}, {"zero": "~ z"}, "in zero=, it lacks a term"),
        ({"variance": "~ w"}, {}, "in variance=, it has no terms"),
        ({}, {"variance": "~ 1"}, "nothing to test"),
    ],
)
def test_models_that_are_not_nested_are_refused(small, large, message):
    fits = [lbr.fit("spread ~ x", DATA, family="negativebinomial", **own) for own in (small, large)]
    with pytest.raises(lbr.LocalBayesError, match=message):
        lbr.anova(*fits)
