"""The paper's limits and expectations, and the windows chosen by rule."""

import numpy as np
import paper
import pytest
import statsmodels.api as sm
from cases import FAMILIES, NEW, close, fit, table, words
from scipy import stats

import localbayes as lbr

DATA = table(200)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_strength_runs_from_the_flat_estimate_to_the_start(family, order):
    terms = f"local(x, h=0.6, order={order})"

    def curve(w0, start):
        return fit(family, DATA, terms + start, prior=lbr.Prior(w0, start_uncertainty=False))

    start = " + start(x, correction='taylor')" if order != 1 else " + start(x)"
    close(curve(1e-9, start).predict(NEW), fit(family, DATA, terms, prior="flat").predict(NEW))
    for firm in (curve(1e12, start), curve(np.inf, start)):
        close(firm.predict(NEW, which="link"), firm.params.iloc[0] + firm.params.iloc[1] * NEW["x"])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("terms", ["", " + z"])
def test_endless_window_gives_the_global_fit(family, terms):
    res = fit(family, DATA, "local(x, h=1e7, order=1)" + terms, prior="flat")
    columns = DATA[["x", "z"] if terms else ["x"]].to_numpy()
    if family == "cox":
        model = sm.PHReg(DATA["time"], columns, DATA["event"], ties="efron").fit()
    elif family == "student":
        degrees, scale = res.family_params["df"], res.scale
        residual = res.resid.to_numpy()
        score = sm.add_constant(columns).T @ (residual / (degrees * scale + residual**2))
        return close(score + 1, np.ones(len(score)), 1e-4)
    else:
        name = {"gaussian": "y", "binomial": "won"}.get(family, "count")
        kind = {
            "y": sm.families.Gaussian,
            "won": sm.families.Binomial,
            "count": sm.families.Poisson,
        }[name]
        model = sm.GLM(DATA[name], sm.add_constant(columns), kind()).fit(
            scale="X2" if family == "quasipoisson" else None
        )
    params, errors = np.asarray(model.params), np.asarray(model.bse)
    close(
        res.predict(NEW.assign(z=0), deriv=1, which="link"), [params[-columns.shape[1]]] * 3, 1e-5
    )
    if terms:
        close(res.params["z"], params[-1], 1e-5)
        close(res.bse["z"], errors[-1], 5e-3)
    if family in ("gaussian", "poisson", "binomial"):
        close(res.fittedvalues, model.fittedvalues, 1e-5)
        close(
            [res.llf, res.deviance, res.aic, res.df_resid],
            [model.llf, model.deviance, model.aic, model.df_resid],
            1e-5,
        )
        close(res.resid_deviance, model.resid_deviance, 1e-5)
        close(res.resid_pearson, model.resid_pearson, 1e-5)
    return None


def drawn_from_the_prior(family, order, cells, rows, w0=4.0, seed=0):
    """Well-separated clusters, each with its own local parameters from the prior."""
    rng = np.random.default_rng(seed)
    centre, gap = 2.0 * np.arange(cells), np.linspace(-0.45, 0.4, rows)
    if family == "poisson":
        truth = rng.gamma(w0 * 3, 1 / w0, (cells, 1))
        y = rng.poisson(truth, (cells, rows))
    else:
        truth = [3, 0][: order + 1] + rng.standard_normal((cells, order + 1)) / np.sqrt(w0)
        y = truth @ np.vander(gap, order + 1, increasing=True).T + rng.standard_normal(
            (cells, rows)
        )
    return {"x": (centre[:, None] + gap).ravel(), "y": y.ravel()}, {"x": centre}, truth[:, 0], gap


@pytest.mark.parametrize(("family", "order"), [("gaussian", 0), ("gaussian", 1), ("poisson", 0)])
@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
def test_bands_cover_when_the_truth_comes_from_the_prior(family, order):
    inside = []
    for seed in range(6):
        data, new, truth, _ = drawn_from_the_prior(family, order, 1000, 6, seed=seed)
        prior = lbr.Prior(4.0, structure=lambda x: np.eye(order + 1))
        formula = f"y ~ local(x, h=1, order={order}, kernel='uniform')"
        formula += " + start(fixed(3), correction='taylor')"
        low, high = (
            lbr.fit(formula, data, family=family, prior=prior).get_prediction(new).conf_int().T
        )
        inside.append((low <= truth) & (truth <= high))
    assert 0.94 <= np.mean(inside) <= 0.96


@pytest.mark.parametrize(("family", "order"), [("gaussian", 0), ("gaussian", 1), ("poisson", 0)])
@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
def test_expectations_2_4_3_4_and_7_2(family, order):
    data, new, _, gap = drawn_from_the_prior(family, order, 1000, 8)
    res = lbr.fit(f"y ~ local(x, h=1, order={order})", data, family=family, prior="flat")
    d = np.column_stack([res.predict(new, deriv=k) for k in range(order + 1)]) - [3, 0][: order + 1]
    f = paper.sliding(gap, gap, [0], 1, order, "epanechnikov")[0]
    found = d[:, :, None] * (d @ f.S)[:, None] / (3 if family == "poisson" else 1)
    expected = np.linalg.solve(f.S, f.T) + f.S / 4
    assert (np.abs(found.mean(axis=0) - expected) < 3.5 * found.std(axis=0) / np.sqrt(1000)).all()


@pytest.mark.parametrize("distance", [0.1, 0.8])
def test_stein_has_lower_risk_than_nadaraya_watson(distance):
    rng, x = np.random.default_rng(1), (np.arange(60) + 0.5) / 60
    levels, mid = distance * np.cos(np.arange(12)), x.min() + (np.arange(12) + 0.5) * np.ptp(x) / 12
    gains = []
    for noise in rng.standard_normal((40, 60)):
        losses = []
        for y in (np.repeat(levels, 5) + noise, np.repeat(levels, 5) - noise):
            res = lbr.fit(
                "y ~ local(x, order=0, kernel='uniform') + start(fixed(0))",
                {"x": x, "y": y},
                prior=lbr.Prior("stein", cells=12),
            )
            losses.append(
                [
                    np.sum((m - levels) ** 2)
                    for m in (y.reshape(12, 5).mean(axis=1), res.predict({"x": mid}))
                ]
            )
        gains.append(-np.diff(np.mean(losses, axis=0))[0])
    assert np.mean(gains) > 2 * stats.sem(gains)


@pytest.mark.parametrize("rule", ["cv", "gcv", "aicc", "bic", "cp"])
def test_rules_minimise_their_criteria(rule):
    x, y = DATA["x"].to_numpy()[:60], DATA["y"].to_numpy()[:60]
    variance = lbr.fit("y ~ local(x)", DATA[:60], variance="constant").scale

    def criterion(h):
        fits = paper.sliding(x, y, x, h, 1, "epanechnikov")
        own, residual = np.array([np.linalg.inv(f.S)[0, 0] for f in fits]), y - [f.m for f in fits]
        rss, df = residual @ residual, own.sum()
        return {
            "cv": np.sum((residual / (1 - own)) ** 2),
            "gcv": rss / (60 - df) ** 2,
            "aicc": np.log(rss) + 2 * (df + 1) / (60 - df - 2),
            "bic": 60 * np.log(rss) + df * np.log(60),
            "cp": rss / variance + 2 * df,
        }[rule]

    best = criterion(lbr.fit(f"y ~ local(x, h='{rule}')", DATA[:60], prior="flat").h)
    assert best <= min(map(criterion, np.geomspace(0.15, 1.5, 15))) + 1e-4 * abs(best)


def test_plugin_is_near_the_asymptotic_optimum():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=4000)
    res = lbr.fit(
        "y ~ local(x, h='plugin')",
        {"x": x, "y": np.sin(4 * np.pi * x) + 0.5 * rng.standard_normal(4000)},
        prior="flat",
    )
    assert res.h == pytest.approx(2 * (15 * 0.25 / (4000 * (4 * np.pi) ** 4 / 2)) ** 0.2, rel=0.15)


def test_growing_window_is_narrow_where_the_curve_bends():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 600)
    y = np.sin(30 * x) * (x < 0.42) + 0.1 * rng.standard_normal(600)
    rows = lbr.fit("y ~ local(x, h='adaptive')", {"x": x, "y": y}, prior="flat").decompose(NEW)[
        "local_n"
    ]
    assert rows[2] > 1.5 * rows[0]


def test_a_search_that_ends_on_its_bound_says_so():
    x = np.linspace(0, 1, 80)
    with pytest.warns(lbr.LocalBayesWarning, match="bound, at the widest"):
        res = lbr.fit("y ~ local(x, h='gcv')", {"x": x, "y": x + 0.1 * (-1.0) ** np.arange(80)})
    assert "ended on its bound" in words(res)


def test_order_is_chosen_for_a_given_window():
    data = DATA.assign(y=40 * (DATA["x"] - 0.5) ** 3 + DATA["y"] - np.sin(5 * DATA["x"]))
    assert lbr.fit("y ~ local(x, h=3, order='auto')", data, prior="flat").order == 3
