"""Leave-one-out scores against refits, and anova against statsmodels and its own size."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import localbayes as lbr
from localbayes.questions.left_out import LeftOut


def simulated(seed=0, n=120):
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(size=(2, n))
    return pd.DataFrame({"x": x, "z": z, "g": rng.choice(list("abc"), n)}).assign(
        k=rng.integers(1, 4, n),
        line=rng.normal(x, 0.3),
        y=rng.normal(np.sin(6 * x), 0.3),
        count=rng.poisson(np.exp(1 + x)),
    )


TABLE = simulated()


def fits(response, *sides, table=TABLE, **options):
    return [lbr.fit(f"{response} ~ {side}", table, **options) for side in sides]


def test_loo_of_a_linear_model_is_exact():
    table, each = TABLE.iloc[:30].assign(x=lambda own: own["x"] + 5 * (own.index == 0)), []
    for side in ("x", "x + z"):
        ols = smf.wls(f"y ~ {side}", table, weights=table["k"]).fit()
        deleted = sm.OLS(ols.model.wendog, ols.model.wexog).fit().get_influence()
        spread = np.sqrt(deleted.sigma2_not_obsi / (1 - deleted.hat_matrix_diag) / table["k"])
        each.append(
            stats.t.logpdf(deleted.resid_studentized_external, ols.df_resid - 1) - np.log(spread)
        )
    models = fits("y", "x", "x + z", table=table, weights="k")
    found, loo = lbr.compare(models), np.sum(each, axis=1)
    assert found.index.tolist() == ["y ~ x", "y ~ x + z"]
    assert_allclose(found[["df", "llf", "aic"]], [[m.df_model + 1, m.llf, m.aic] for m in models])
    assert_allclose(found[["loo", "loo_diff"]].T, [loo, loo - loo.max()], atol=1e-4)
    se = np.std(each[0] - each[1], ddof=1) * np.sqrt(30)
    assert_allclose(found["loo_diff_se"], se * (loo < loo.max()), atol=1e-4)


def test_loo_of_a_curve_of_counts_is_that_of_refits():
    table, total = lbr.datasets.load("coal").iloc[::2], 0.0
    errors = stats.norm.ppf((np.arange(400) + 0.5) / 400)
    for row in table.index:
        res = lbr.fit("disasters ~ local(year)", table.drop(index=row), family="poisson")
        eta = res.get_prediction(table.loc[[row]], which="link").summary_frame().iloc[0]
        means = np.exp(eta["mean"] + eta["mean_se"] * errors)
        total += np.log(stats.poisson.pmf(table.loc[row, "disasters"], means).mean())
    found = lbr.compare(fits("disasters", "local(year)", table=table, family="poisson")).iloc[0]
    assert found["loo"] == pytest.approx(total, abs=0.5)
    assert found["llf"] > total + 2


def test_leverage_is_how_far_the_fit_follows_a_row_whose_variance_it_does_not_weigh():
    table = simulated(n=300).assign(y=lambda t: t["z"] + (t["line"] - t["x"]) * np.exp(3 * t["x"]))
    (res,), rows = fits("y", "local(x) + z", table=table), table["x"].nsmallest(3).index
    for row in rows:
        (moved,) = fits(
            "y", "local(x) + z", table=table.assign(y=table["y"] + 0.01 * (table.index == row))
        )
        followed = (moved.fittedvalues - res.fittedvalues)[row] / 0.01
        assert LeftOut(res._rows).leverage[row] == pytest.approx(followed, rel=0.4)


def test_loo_counts_repeats_and_matches_rows_by_label():
    repeated = TABLE.loc[TABLE.index.repeat(TABLE["k"])]
    weighted = lbr.compare(fits("y", "x", "z", freq_weights="k"))
    assert_allclose(weighted, lbr.compare(fits("y", "x", "z", table=repeated)), 1e-6)
    first, second = fits("y", "x", "z")
    (shuffled,) = fits("y", "z", table=TABLE.sample(frac=1, random_state=0))
    assert_allclose(lbr.compare([first, shuffled]), lbr.compare([first, second]), 1e-6)


def test_a_row_that_alone_sets_its_level_is_reported():
    table = TABLE.assign(g=np.where(TABLE.index == 0, "rare", TABLE["g"]))
    with pytest.warns(lbr.LocalBayesWarning, match="in 1 of its 120 rows"):
        found = lbr.compare(fits("y", "local(x)", "local(x) + g", table=table))
    assert found["loo_diff"].iloc[1] < -3


@pytest.mark.parametrize(
    ("formula", "family", "reason"),
    [
        ("count ~ x", "quasipoisson", "has no likelihood"),
        ("y ~ x", "quantile", "one quantile"),
        ("y ~ x + cluster(g)", "gaussian", "its cluster"),
        ("Surv(z, k > 1) ~ x", "cox", "partial likelihood"),
    ],
)
def test_no_score_comes_with_its_reason(formula, family, reason):
    with pytest.warns(lbr.LocalBayesWarning, match=reason):
        found = lbr.compare({"only": lbr.fit(formula, TABLE, family=family)})
    assert found[["loo", "loo_diff", "loo_diff_se"]].isna().all(axis=None)


def test_densities_are_not_ranked_against_probabilities():
    models = {f: lbr.fit("count ~ x", TABLE, family=f) for f in ("poisson", "gaussian")}
    with pytest.warns(lbr.LocalBayesWarning, match="a density"):
        assert lbr.compare(models)["loo_diff"].isna().all()


@pytest.mark.parametrize("function", [lbr.compare, lambda models: lbr.anova(*models)])
def test_different_rows_and_responses_are_refused_by_name(function):
    for formula, table, message in [
        ("y ~ x + z", TABLE.iloc[1:], r"'y ~ x' and 'y ~ x \+ z' .* different rows: 120 and 119"),
        ("y ~ x + z", simulated(n=240).iloc[120:], "different rows"),
        ("exp(y) ~ x + z", TABLE, r"different responses: y and exp\(y\)"),
    ]:
        with pytest.raises(lbr.LocalBayesError, match=message):
            function([*fits("y", "x"), lbr.fit(formula, table)])
    with pytest.raises(lbr.LocalBayesError, match="result of localbayes.fit"):
        function([*fits("y", "x"), "y ~ z"])


def test_plain_models_get_the_classical_tests():
    sides = "x", "x + z", "x * g + z"
    expected = sm.stats.anova_lm(*(smf.ols(f"y ~ {side}", TABLE).fit() for side in sides))
    found = lbr.anova(*fits("y", *sides))
    assert found.columns.tolist() == ["df_resid", "deviance", "df_diff", "statistic", "pvalue"]
    assert_allclose(found.iloc[1:], expected.drop(columns="ss_diff").iloc[1:], rtol=1e-6)
    small, large = (smf.poisson(f"count ~ {side}", TABLE).fit(disp=0).llf for side in sides[::2])
    found, ratio = lbr.anova(*fits("count", *sides[::2], family="poisson")), 2 * (large - small)
    assert_allclose(found.iloc[1, 2:], [5, ratio, stats.chi2.sf(ratio, 5)], rtol=1e-6)


def test_one_added_term_agrees_with_the_larger_fits_own_tests():
    for side, term in (("local(x) + g", "g"), ("local(x) + local(z)", "local(z)")):
        small, large = fits("y", "local(x)", side)
        expected = large.terms.loc[term, "pvalue"]
        assert lbr.anova(small, large)["pvalue"].iloc[1] == pytest.approx(expected, abs=0.03)
    line, curve = fits("line", "x", "local(x)")
    assert lbr.anova(line, curve)["pvalue"].iloc[1] == pytest.approx(
        curve.test_start().pvalue, abs=0.02
    )


@pytest.mark.parametrize(
    ("small", "large", "more"),
    [
        ("poly(x, 2)", "local(x)", lambda t: np.sin(12 * t.x)),
        ("local(x)", "local(x, by=g)", lambda t: (t.g == "a") * np.sin(6 * t.x)),
        ("local(x) + local(z)", "local(x, z)", lambda t: 4 * t.x * t.z),
        ("local(x) + z", "local(x) + z:local(x)", lambda t: 4 * t.x * t.z),
    ],
)
def test_a_departure_is_found_only_where_there_is_one(small, large, more):
    tables = TABLE, TABLE.assign(line=TABLE["line"] + more(TABLE))
    true, false = (
        lbr.anova(*fits("line", small, large, table=t))["pvalue"].iloc[1] for t in tables
    )
    assert true > 0.02 and false < 0.001


def test_pvalues_of_a_true_smaller_model_are_uniform():
    tables = (simulated(seed, 60) for seed in range(60))
    found = [
        lbr.anova(*fits("line", "x", "local(x) + g", table=t))["pvalue"].iloc[1] for t in tables
    ]
    assert stats.kstest(found, "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    ("small", "large", "message"),
    [
        ("local(x)", "x", r"lacks the curve of local\(x\)"),
        ("x", "log(x) + z", "lacks a term"),
        ("x + z", "local(x)", "lacks a term"),
        ("x + offset(z)", "x + g", "offsets"),
        ("local(x, df=3)", "local(x)", "another smoothness"),
        ("x", "x + (1 | g)", "random effects differ"),
        ("C(k)", "local(k)", "nothing to test"),
    ],
)
def test_models_that_are_not_nested_are_refused(small, large, message):
    with pytest.raises(lbr.LocalBayesError, match=message):
        lbr.anova(*fits("y", small, large))
