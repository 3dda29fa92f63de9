"""Random effects and serial errors, against statsmodels, R's nlme and dense algebra."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import FAMILIES, band, close, fit, table, words
from scipy.signal import lfilter

import localbayes as lbr
from localbayes.results.effects import spreads


def subjects(people=40, visits=8, seed=0):
    rng, who = np.random.default_rng(seed), np.repeat(np.arange(people), visits)
    x, own = (
        rng.uniform(size=len(who)),
        rng.multivariate_normal([0, 0], [[1, 0.3], [0.3, 0.6]], people),
    )
    y = 1 + 2 * x + own[who, 0] + own[who, 1] * x + 0.3 * rng.standard_normal(len(x))
    columns = {
        "x": x,
        "y": y,
        "z": rng.standard_normal(people)[who],
        "t": np.arange(len(x)) % visits,
    }
    return pd.DataFrame(columns).assign(id=[f"s{k:02}" for k in who], school=who // 4)


def series(n=300, phi=0.7, seed=0):
    rng = np.random.RandomState(seed)
    noise = lfilter([1], [1, -phi], rng.standard_normal(n + 100))[100:]
    t = np.flatnonzero(rng.uniform(size=n) > 0.1)
    return pd.DataFrame({"t": t, "y": 0.01 * t + 0.3 * noise[t]})


def covariances(res):
    return [spread.cov for spread in spreads(res._fit, res._intake.design)]


PEOPLE = subjects()


@pytest.mark.parametrize("effects", ["1", "1 + x"])
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_a_right_line_agrees_with_mixedlm(effects):
    res = lbr.fit(f"y ~ local(x) + start(x) + z + ({effects} | id)", PEOPLE, variance="constant")
    model = smf.mixedlm("y ~ x + z", PEOPLE, groups="id", re_formula=effects).fit()
    np.testing.assert_allclose(covariances(res)[0], model.cov_re, rtol=0.03)
    np.testing.assert_allclose([res.scale, *res.bse], [model.scale, *model.bse_fe], rtol=0.03)
    close(res.params, model.fe_params, 0.005)
    close(res.random_effects["id"], pd.DataFrame(model.random_effects).T, 0.02)
    close(res.fittedvalues, model.fittedvalues, 0.01)
    assert res.test_start().pvalue > 0.05


def test_a_known_level_is_predicted_as_by_hendersons_equations():
    res = lbr.fit("y ~ local(x) + start(x) + (1 | id)", PEOPLE, variance="constant")
    columns = np.c_[np.ones(320), PEOPLE["x"], pd.get_dummies(PEOPLE["id"])] * 1.0
    precision = columns.T @ columns / res.scale + np.diag(
        [0, 0, *[1 / covariances(res)[0].item()] * 40]
    )
    sd = np.sqrt(np.einsum("ij,ji->i", columns, np.linalg.solve(precision, columns.T)))
    close(res.get_prediction().se_mean, sd, 0.08)
    close(
        res.sample(PEOPLE[:20], size=3000).std(axis=0),
        res.get_prediction(PEOPLE[:20]).se_mean,
        0.06,
    )


def test_rows_without_a_known_level_get_the_population():
    res, new = lbr.fit("y ~ local(x) + (1 + x | id)", PEOPLE), pd.DataFrame({"x": [0.5] * 3})
    population, mixed = res.bands(new), res.bands(new.assign(id=["s03", "new", None]))
    close(mixed.iloc[1:], population.iloc[1:], 1e-12)
    close(
        mixed["mean"][0] - population["mean"][0],
        res.random_effects["id"].loc["s03"] @ [1, 0.5],
        1e-9,
    )
    fresh = subjects(800, 2, seed=1).drop(columns="id")
    frame = res.get_prediction(fresh.assign(x=fresh["x"].clip(0.02, 0.98))).summary_frame()
    assert 0.9 < fresh["y"].between(frame["obs_ci_lower"], frame["obs_ci_upper"]).mean() < 0.985
    assert np.ptp(mixed.filter(like="obs").iloc[0]) < np.ptp(mixed.filter(like="obs").iloc[1]) / 2


@pytest.mark.parametrize("crossed", [False, True])
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_nested_and_crossed_effects_agree_with_mixedlm(crossed):
    second = "t" if crossed else "school"
    data = PEOPLE.assign(
        y=PEOPLE["y"] + np.random.default_rng(1).standard_normal(10)[PEOPLE[second]], all=1
    )
    effects = "(1 | t) + (1 | id)" if crossed else "(1 | school/id)"
    res = lbr.fit(f"y ~ local(x) + start(x) + {effects}", data, variance="constant")
    parts = {"a": f"0 + C({second})", "b": "0 + C(id)"}
    model = smf.mixedlm("y ~ x", data, groups="all", vc_formula=parts).fit()
    np.testing.assert_allclose(np.ravel(covariances(res)), model.vcomp, rtol=0.03)
    np.testing.assert_allclose(res.bse, model.bse_fe, rtol=0.03)


def test_a_right_line_agrees_with_nlmes_gls():
    res = lbr.fit("y ~ local(t) + start(t) + ar(t)", series())
    # gls(y ~ t, correlation = corAR1(form = ~t)): phi, sigma, the slope, and both errors.
    expected = [0.69845, 0.40913, 0.0085195, 0.11027, 0.00063499]
    found = [res.autocorrelation, np.sqrt(res.scale), res.params["t"], *res.bse]
    np.testing.assert_allclose(found, expected, rtol=0.05)
    assert (
        res.test_start().pvalue
        > 0.05
        > lbr.fit("y ~ local(t) + start(t)", series()).test_start().pvalue
    )


def test_dates_uneven_steps_and_row_order():
    data = series()
    res = lbr.fit("y ~ local(t) + ar(t)", data)
    dated = data.assign(d=pd.Timestamp("2020-01-01") + pd.to_timedelta(data["t"], "h"))
    same = lbr.fit("y ~ local(t) + ar(d)", dated.sample(frac=1, random_state=0))
    close(band(same, data), band(res, data), 1e-4)
    jittered = data.assign(t=data["t"] + np.random.default_rng(0).uniform(-0.1, 0.1, len(data)))
    assert lbr.fit("y ~ local(t) + ar(t)", jittered).autocorrelation == pytest.approx(
        res.autocorrelation, abs=0.03
    )
    assert lbr.fit("y ~ local(t) + ar(t)", series(phi=-0.5)).autocorrelation == pytest.approx(
        -0.5, abs=0.1
    )


def test_repairs_are_judged_against_the_correlated_noise():
    data = series(600, 0.85)
    assert (lbr.fit("y ~ local(t) + ar(t)", data).repairs["probability"] < 0.5).all()
    repairs = lbr.fit(
        "y ~ local(t) + ar(t)", data.assign(y=data["y"] + 3 * (data["t"] > 400))
    ).repairs.query("probability > 0.9")
    assert repairs["kind"].item() == "jump" and abs(repairs["location"].item() - 400.5) < 2


@pytest.mark.parametrize(("phi", "n"), [(0.6, 130), (0.9, 200)])
def test_a_jump_under_serial_errors_is_not_taken_for_two_stray_rows(phi, n):
    data = series(n, phi)
    res = lbr.fit("y ~ local(t) + ar(t)", data.assign(y=data["y"] + 6 * (data["t"] > 90)))
    sure = res.repairs.query("probability > 0.9")
    assert sure["kind"].item() == "jump" and abs(sure["location"].item() - 90.5) < 1


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_with_groups_a_start_and_series(family):
    data = table(240).assign(id=np.arange(240) // 8, t=np.arange(240) % 8)
    terms = "local(x, by=g) + start(sin(5*x)) + (1 | id)" + " + ar(t, by=id)" * (family != "cox")
    res = fit(family, data, terms)
    assert abs(res.autocorrelation) < 0.2 and np.sqrt(covariances(res)[0].item()) < 0.5
    slope = 1.5 if family == "binomial" else 1
    assert (np.abs(res.params.filter(like="sin") - slope) < 3 * res.bse.filter(like="sin")).all()
    assert "nan" not in words(res)


@pytest.mark.parametrize(
    ("terms", "options", "reason"),
    [
        ("ar(x, order=2)", {}, "evenly spaced"),
        ("ar(t, order=3)", {}, "1 or 2"),
        ("ar(z, by=id)", {}, "pairs of successive times"),
        ("(1 | id) + cluster(school)", {}, "Remove either"),
        ("cluster(I(z > 99))", {}, "at least 2 levels"),
        ("start(nonlinear(a*x, a=1)) + (1 + a | id)", {}, "term of their own"),
        ("(1 | x)", {}, "cannot be told from the errors"),
        ("(1 | I(z > 99))", {}, "at least 2 levels"),
        ("(1 + id | school)", {}, "cannot be told from the errors"),
        ("(1 + x + I(2*x) | school)", {}, "repeats"),
        ("ar(1)", {}, "column of times"),
    ],
)
def test_refusals(terms, options, reason):
    with pytest.raises(lbr.LocalBayesError, match=reason):
        lbr.fit(f"y ~ local(x) + {terms}", PEOPLE, **options)


def test_random_slopes_are_not_taken_for_a_changing_variance():
    data, formula = subjects(3000, 5), "y ~ local(x) + (1 + x | id)"
    close(band(lbr.fit(formula, data)), band(lbr.fit(formula, data, variance="constant")), 1e-9)
