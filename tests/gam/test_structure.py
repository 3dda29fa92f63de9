"""Several covariates, global terms, groups and cycles."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import FAMILIES, NEW, band, close, fit, table

import localbayes as lbr

DATA = table(400)
NOISE = DATA["y"] - np.sin(5 * DATA["x"])


def test_surface_and_partial_derivatives_in_any_units():
    data = DATA.assign(y=np.sin(3 * DATA["x"]) * DATA["u"] + NOISE / 10)
    res, new = fit("gaussian", data, "local(x, u)"), NEW.assign(u=0.6)
    close(res.predict(new), 0.6 * np.sin(3 * NEW["x"]), 0.04)
    close(res.predict(new, deriv="u"), np.sin(3 * NEW["x"]), 0.12)
    close(
        band(
            fit("gaussian", data.assign(u=1e6 * data["u"] + 5e8), "local(x, u)"),
            new.assign(u=5.006e8),
        ),
        band(res, new),
    )
    with pytest.raises(lbr.LocalBayesError, match="deriv names one of 'x', 'u'"):
        res.predict(new, deriv=1)


def test_two_covariates_of_two_values_each():
    data = DATA.assign(
        x=DATA["x"] > 0.5, u=DATA["u"] > 0.5, y=NOISE + 3 * (DATA["x"] > 0.5) * (DATA["u"] > 0.5)
    )
    close(
        fit("gaussian", data, "local(x, u)").fittedvalues,
        data.groupby(["x", "u"])["y"].transform("mean"),
        0.01,
    )


def test_eight_covariates_of_which_seven_are_idle():
    idle = pd.DataFrame(np.random.default_rng(1).uniform(size=(400, 7))).add_prefix("v")
    res = fit("gaussian", DATA.join(idle), f"local(x, {', '.join(idle)})")
    assert np.mean((res.resid - NOISE) ** 2) < 0.05 * NOISE.var() and len(res.h) == 8


def test_an_empty_window_falls_back_to_the_start_with_a_wider_band():
    data = DATA[np.hypot(DATA["x"] - 0.5, DATA["u"] - 0.5) > 0.25]
    res, new = (
        fit("gaussian", data, "local(x, u, h=0.35)", prior="stein"),
        {"x": [0.5, 0.15], "u": [0.5, 0.5]},
    )
    with pytest.warns(lbr.LocalBayesWarning, match="1 of 2 rows"):
        mean, se = band(res, new).T[:2]
    close(mean[0], res.params @ [1, 0.5, 0.5], 1e-9)
    assert se[0] > 2 * se[1]


def test_kriging_in_two_dimensions():
    truth = np.sin(5 * DATA["x"]) * np.cos(4 * DATA["u"])
    res = fit(
        "gaussian",
        DATA.assign(y=truth + NOISE),
        "local(x, u, kernel='uniform')",
        prior=lbr.Prior("ml", structure="correlated", cells=12),
    )
    frame = res.bands(DATA)
    assert np.mean((frame["mean"] - truth) ** 2) < 0.15 * NOISE.var()
    assert truth.between(frame["mean_ci_lower"], frame["mean_ci_upper"]).mean() > 0.9


def test_flat_prior_gives_speckmans_estimator():
    def left(column):
        return lbr.fit(f"{column} ~ local(x, h=0.3)", DATA, prior="flat").resid

    close(
        fit("gaussian", DATA, "local(x, h=0.3) + z", prior="flat").params["z"],
        left("y") @ left("z") / (left("z") @ left("z")),
        1e-8,
    )


@pytest.mark.parametrize("terms", ["local(x)", "local(x, h=0.5) + start(1)", "local(x) + start(x)"])
def test_global_terms_are_unbiased_under_a_wrong_start(terms):
    data = DATA.assign(z=np.sin(5 * DATA["x"]) + 0.3 * (DATA["z"] - DATA["x"]))
    res = fit(
        "gaussian",
        data.assign(y=data["y"] + 0.5 * data["z"] + (data["g"] == "b")),
        f"{terms} + z + C(g)",
    )
    assert (
        np.abs(res.params[["z", "C(g)[T.b]"]] - [0.5, 1]) < 2.5 * res.bse[["z", "C(g)[T.b]"]]
    ).all()
    assert res.bse["z"] == pytest.approx(0.3 / 0.3 / 20, rel=0.15)


def test_start_and_global_terms_together_are_near_least_squares_when_the_start_is_right():
    data = DATA.assign(z=DATA["z"] + 5, y=1 + 2 * DATA["x"] + 0.5 * DATA["z"] + NOISE)
    res, model = (
        fit("gaussian", data, "local(x) + start(x) + z"),
        sm.OLS(data["y"], sm.add_constant(data[["x", "z"]])).fit(),
    )
    assert (
        np.abs(res.params.to_numpy() - model.params.to_numpy()) < 0.3 * model.bse.to_numpy()
    ).all()
    close(res.cov_params(), model.cov_params(), 0.1)
    close(band(res, data)[:, 0], model.fittedvalues, 0.02)


def test_a_jump_as_a_global_term():
    res = fit("gaussian", DATA.assign(y=DATA["y"] + (DATA["x"] > 0.5)), "local(x) + I(x > 0.5)")
    assert abs(res.params.iloc[0] - 1) < 2.5 * res.bse.iloc[0] < 0.6


@pytest.mark.parametrize("prior", ["flat", "ml"])
def test_groups_with_a_named_start_are_separate_fits(prior):
    together = fit("gaussian", DATA, "local(x, h=0.3, by=g) + start(x)", prior=prior)
    alone = fit("gaussian", DATA[DATA["g"] == "b"], "local(x, h=0.3) + start(x)", prior=prior)
    close(band(together, NEW.assign(g="b")), band(alone), 1e-7)
    close(together.params[["g[b]:Intercept", "g[b]:x"]], alone.params, 1e-9)


@pytest.mark.parametrize("window", ["", ", h=0.25"])
def test_a_small_group_borrows_its_shape(window):
    data = DATA.assign(g=np.where(DATA.index < 12, "few", "many"))
    data["y"] = np.sin(14 * data["x"]) + NOISE
    grid = pd.DataFrame({"x": np.linspace(0.05, 0.9, 30), "g": "few"})
    truth = np.sin(14 * grid["x"])
    together = fit("gaussian", data, f"local(x, by=g{window})")
    assert np.mean((together.decompose(grid)["mean"] - truth) ** 2) < 0.08


def test_many_groups_weighed_by_their_own_blocks_are_near_the_exact_average(monkeypatch):
    rng, g = np.random.default_rng(0), np.arange(1000) % 25
    x = rng.uniform(size=1000)
    y = np.sin(6 * x) + 0.4 * np.sin(g + 3 * x) + 0.4 * rng.standard_normal(1000)
    data = pd.DataFrame({"x": x, "g": g.astype(str), "y": y})
    found = lbr.fit("y ~ local(x, by=g)", data).get_prediction()
    monkeypatch.setattr("localbayes.terms.groups._OWN_PRIORS", 25)
    exact = lbr.fit("y ~ local(x, by=g)", data).get_prediction()
    apart = (found.predicted_mean - exact.predicted_mean) / exact.se_mean
    assert 0 < np.sqrt(np.mean(apart**2)) < 0.15
    assert np.median(found.se_mean / exact.se_mean) == pytest.approx(1, abs=0.05)


def test_contrast_leaves_room_for_a_slight_difference():
    def bump(x):
        return 0.25 * np.exp(-50 * (x - 0.5) ** 2)

    inside = []
    for seed in range(6):
        data = table(300, seed)
        data["y"] += (data["g"] == "b") * bump(data["x"])
        frame = fit("gaussian", data, "local(x, by=g)").contrast("b", "a")
        inside.append(
            bump(frame["x"]).between(frame["mean_ci_lower"], frame["mean_ci_upper"]).mean()
        )
    assert np.mean(inside) > 0.9


@pytest.mark.parametrize("family", FAMILIES)
def test_contrast_is_the_difference_of_the_curves(family):
    res = fit(family, DATA, "local(x, by=g)")
    frame = res.contrast("b", "a", NEW)
    close(frame["mean"], res.predict(NEW.assign(g="b")) - res.predict(NEW.assign(g="a")), 1e-9)
    draws = res.sample(pd.concat([NEW.assign(g="b"), NEW.assign(g="a")]), size=4000, seed=0)
    close(frame["mean_se"], (draws[:, :3] - draws[:, 3:]).std(axis=0), 0.12)
    whole = res.contrast("b", "a", simultaneous=True)
    assert list(whole) == ["x", "mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
    assert (whole["mean_ci_lower"] < 0).all() and (whole["mean_ci_upper"] > 0).all()
    with pytest.raises(lbr.LocalBayesError, match="no level 'c'"):
        res.contrast("a", "c")


@pytest.mark.parametrize(
    "terms",
    [
        "local(x, period=24)",
        "local(x, period=24, h=6)",
        "local(x, period=24, span=0.3)",
        "local(x, u, period=(24, None))",
    ],
)
def test_cycles_join_up(terms):
    data = DATA.assign(x=72 * DATA["x"] - 30)
    data["y"] = np.exp(np.cos(data["x"] * np.pi / 12)) + NOISE
    res, new = (
        fit("gaussian", data, terms),
        pd.DataFrame({"x": [1e-9, 24 - 1e-9, -48, 6, 30], "u": 0.5}),
    )
    for deriv in (0, "x"):
        values = band(res, new, deriv=deriv)
        close(values[[1, 2, 4]], values[[0, 0, 3]], 1e-5)
    close(res.predict(new)[2:4], [np.e, 1], 0.08)


def test_a_trend_as_the_start_of_a_season():
    data = DATA.assign(x=120 * DATA["x"])
    truth = 0.05 * data["x"] + np.sin(data["x"] * np.pi / 6)
    res = fit("gaussian", data.assign(y=truth + NOISE), "local(x, period=12) + start(x)")
    assert np.mean((res.fittedvalues - truth) ** 2) < 0.1 * NOISE.var()
