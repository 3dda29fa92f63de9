"""The automatic fit, its bands, and the test of the start. Rates are measured in benchmarks/."""

import numpy as np
import pandas as pd
import pytest
from cases import FAMILIES, NEW, band, close, fit, table, words

import localbayes as lbr

DATA = table(400)
TRUTH = np.sin(5 * DATA["x"])


@pytest.mark.parametrize("family", FAMILIES)
def test_recovers_the_curve_on_the_link_scale(family):
    truth = {
        "poisson": 1 + TRUTH,
        "quasipoisson": 1 + TRUTH,
        "binomial": 1.5 * TRUTH,
        "cox": TRUTH - TRUTH.mean(),
    }.get(family, TRUTH)
    res = fit(family, DATA)
    frame = res.bands(DATA, which="link", simultaneous=True)
    assert ((frame["mean_ci_lower"] < truth) & (truth < frame["mean_ci_upper"])).all()
    assert (
        np.sqrt(np.mean((frame["mean"] - truth) ** 2))
        < 1.5 * frame["mean_se"].mean()
        < 0.45 * truth.std()
    )
    assert res.candidates["weight"].sum() == pytest.approx(1) and res.params.empty


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
@pytest.mark.parametrize("terms", ["local(x)", "local(x) + start(x) + x:z"])
def test_derivatives_are_those_of_the_curve(family, terms):
    res, step = fit(family, DATA, terms), 1e-5
    low, mid, high = (
        res.predict(NEW.assign(x=NEW["x"] + k * step, z=2.0)).to_numpy() for k in (-1, 0, 1)
    )
    close(res.predict(NEW.assign(z=2.0), deriv=1), (high - low) / (2 * step), 1e-3)
    close(res.predict(NEW.assign(z=2.0), deriv=2), (high - 2 * mid + low) / step**2, 2e-2)


def test_varies_smoothly_with_the_data():
    noise, x = DATA["y"][:80] - TRUTH[:80], DATA["x"][:80]
    path = np.array(
        [
            lbr.fit("y ~ local(x)", {"x": x, "y": noise + a * TRUTH[:80]}).predict(NEW)
            for a in np.linspace(0, 0.6, 61)
        ]
    )
    assert np.abs(np.diff(path, axis=0)).max() < 3 * 0.01


def test_fast_waves_get_a_finer_basis():
    x = np.linspace(0, 1, 900)
    truth = np.sin(2 * np.pi * 35 * x)
    res = lbr.fit(
        "y ~ local(x)", {"x": x, "y": truth + 0.2 * np.random.default_rng(0).standard_normal(900)}
    )
    assert np.mean((res.fittedvalues - truth) ** 2) < 0.03
    assert res.repairs.empty


@pytest.mark.parametrize("variance", ["auto", "local"])
def test_band_follows_the_noise_on_mcycle(variance):
    data, new = lbr.datasets.load("mcycle"), {"times": [8, 35]}
    before, after = (
        lbr.fit("accel ~ local(times)", data, variance=variance).get_prediction(new).se_mean
    )
    assert after > 5 * before
    before, after = (
        lbr.fit("accel ~ local(times)", data, variance="constant").get_prediction(new).se_mean
    )
    assert after < 2 * before


def test_an_oversmoothing_window_is_named_and_its_band_widened():
    data = DATA.assign(y=DATA["y"] + np.sin(25 * DATA["x"]))
    res = lbr.fit("y ~ local(x, h=0.5)", data)
    frame, truth = res.bands(data), TRUTH + np.sin(25 * DATA["x"])
    assert ((frame["mean_ci_lower"] < truth) & (truth < frame["mean_ci_upper"])).mean() > 0.9
    suggested = float(words(res).split("Try h=")[1].split(",")[0])
    assert "oversmooths" not in words(lbr.fit(f"y ~ local(x, h={suggested})", data))


def test_advice_narrows_the_covariate_that_needs_it():
    rng = np.random.default_rng(0)
    x, u = rng.uniform(size=(2, 600))
    data = {"x": x, "u": u, "y": np.sin(12 * x) + u + 0.1 * rng.normal(size=600)}
    res = lbr.fit("y ~ local(x, u, h=0.9, order=1) + start(x + u)", data)
    (found,) = (one.detail for one in res._fit.findings if one.kind == "oversmoothed")
    assert found[0] < 0.2 and found[1] > 2 * found[0]


@pytest.mark.parametrize(
    ("family", "terms", "prior"),
    [
        ("gaussian", "local(x) + z", "auto"),
        ("gaussian", "local(x, h=0.3)", "ml"),
        ("poisson", "local(x, h=0.3, order=0)", 2.0),
    ],
)
def test_samples_follow_the_bands(family, terms, prior):
    res, new = (
        fit(family, DATA, terms, prior=prior),
        pd.DataFrame({"x": [0.2, 0.21, 0.8], "z": 1.0}),
    )
    draws, expected = res.sample(new, size=8000, seed=1), band(res, new)
    found = np.c_[
        draws.mean(axis=0), draws.std(axis=0), np.quantile(draws, [0.025, 0.975], axis=0).T
    ]
    assert (np.abs(found - expected) < 0.12 * expected[:, 1:2]).all()
    assert np.corrcoef(draws.T)[0, 1] > 0.95
    assert (draws == res.sample(new, size=8000, seed=1)).all()


def test_simultaneous_band_holds_the_posterior_draws():
    res = fit("gaussian", DATA)
    frame = res.bands(alpha=0.1, simultaneous=True)
    draws = res.sample(frame, size=3000, seed=7)
    inside = (draws > frame["mean_ci_lower"].to_numpy()) & (
        draws < frame["mean_ci_upper"].to_numpy()
    )
    assert inside.all(axis=1).mean() == pytest.approx(0.9, abs=0.025)


@pytest.mark.parametrize(
    ("family", "column", "most"),
    [("gaussian", "y", 0.965), ("student", "y", 0.965), ("poisson", "count", 0.995)],
)
def test_prediction_intervals(family, column, most):
    fresh = table(3000, seed=9)
    frame = fit(family, table(1000)).bands(fresh)
    assert 0.935 < fresh[column].between(frame["obs_ci_lower"], frame["obs_ci_upper"]).mean() < most


@pytest.mark.parametrize("family", FAMILIES)
def test_the_test_rejects_a_line_and_keeps_the_true_shape(family):
    assert fit(family, DATA, "local(x) + start(x)").test_start().pvalue < 0.002
    # One table in twenty rejects the truth by chance, so the middle one of three is judged.
    fits = [fit(family, table(400, seed), "local(x) + start(sin(5*x))") for seed in range(3)]
    right = sorted(fits, key=lambda res: res.test_start().pvalue)[1]
    assert right.test_start().pvalue > 0.05 and right.test_start().regions.empty
    assert "rejected (" not in words(right)


def test_the_test_says_where():
    data = DATA.assign(
        y=DATA["y"] - TRUTH + DATA["x"] + np.exp(-0.5 * ((DATA["x"] - 0.7) / 0.03) ** 2)
    )
    res = lbr.fit("y ~ local(x) + start(x)", data)
    ((low, high),) = (
        res.test_start().regions.query("data == 'above'")[["x_from", "x_to"]].to_numpy()
    )
    assert 0.58 < low < 0.68 and 0.72 < high < 0.82
    assert "above it for x from" in words(res)


@pytest.mark.parametrize(("correlation", "noted"), [(0, False), (0.6, True), (0.9, True)])
def test_autocorrelated_residuals_are_noted(correlation, noted):
    for seed in range(2):
        errors = np.random.default_rng(seed).standard_normal(300)
        for k in range(1, 300):
            errors[k] += correlation * errors[k - 1]
        x = np.linspace(0, 1, 300)
        text = words(lbr.fit("y ~ local(x)", {"x": x, "y": np.sin(5 * x) + 0.3 * errors}))
        assert ("too wiggly and the bands are too narrow" in text) == noted
