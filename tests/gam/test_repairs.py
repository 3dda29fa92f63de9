"""Repairs: found where the start fails, and nowhere else. Rates are in benchmarks/repairs.py."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from cases import FAMILIES, band, close, fit, words
from scipy.special import expit

import localbayes as lbr

RNG = np.random.default_rng(5)
X, U = RNG.uniform(size=(2, 500))
NOISE = 0.25 * RNG.standard_normal(500)


def bump(x, centre, width):
    return np.exp(-0.5 * ((x - centre) / width) ** 2)


def sure(res):
    return res.repairs.query("probability > 0.9")


def holds(repair, place):
    return repair.location_lower <= place <= repair.location_upper


@pytest.fixture(scope="module")
def parabola():
    y = 4 * (X - 0.4) ** 2 + 0.8 * bump(X, 0.6, 0.02) + NOISE
    return lbr.fit("y ~ local(x) + start(poly(x, 2))", {"x": X, "y": y})


def test_a_bump_on_a_parabola(parabola):
    (repair,) = parabola.repairs.itertuples()
    assert (repair.term, repair.kind) == ("local(x)", "bump") and holds(repair, 0.6)
    assert repair.size == pytest.approx(0.8, abs=0.15) and repair.probability > 0.99
    assert repair.width == pytest.approx(2.355 * 0.02, rel=0.3)
    weight = parabola.decompose({"x": [0.6, 0.1, 0.3, 0.9]})["start_weight"]
    assert weight[0] < 0.05 and (weight[1:] > 0.8).all()
    assert "The parabola holds except for a bump of +0." in words(parabola)
    assert parabola.test_start().pvalue < 1e-6


def test_derivatives_at_a_bump_are_those_of_the_curve(parabola):
    x, step = np.array([0.571, 0.613, 0.64]), 1e-6
    low, high = (parabola.predict({"x": x + k * step}) for k in (-1, 1))
    close(parabola.predict({"x": x}, deriv=1), (high - low) / (2 * step), 1e-3)


def test_a_jump_is_placed_and_its_doubt_is_drawn():
    y = np.sin(3 * X) + 0.6 * (X > 0.37) + NOISE
    res = lbr.fit("y ~ local(x)", {"x": X, "y": y})
    (repair,) = sure(res).itertuples()
    assert repair.kind == "jump" and holds(repair, 0.37) and abs(repair.size - 0.6) < 0.15
    grid = pd.DataFrame({"x": np.linspace(0.33, 0.41, 400)})
    frame, steps = res.bands(grid), np.diff(res.sample(grid, size=200), axis=1)
    assert frame["mean_se"].max() > 3 * frame["mean_se"].min()
    assert np.median(steps.max(axis=1)) > 0.45 and len(set(steps.argmax(axis=1))) > 2
    close(res.predict(grid, deriv=1), 3 * np.cos(3 * grid["x"]), 0.5)
    shuffled = pd.DataFrame({"x": X, "y": y}).sample(frac=1, random_state=0)
    close(band(lbr.fit("y ~ local(x)", shuffled), grid), band(res, grid), 1e-6)


def test_a_kink_and_a_narrow_line():
    y = 2 * X - 6 * np.maximum(X - 0.7, 0) + 2 * bump(X, 0.2, 0.004) + NOISE / 2
    line, kink = sure(lbr.fit("y ~ local(x) + start(x)", {"x": X, "y": y})).itertuples()
    assert line.kind in ("bump", "peak") and abs(line.location - 0.2) < 0.002
    assert kink.kind == "kink" and holds(kink, 0.7) and kink.size == pytest.approx(-6, rel=0.1)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_jump_in_every_family(family):
    rng = np.random.default_rng(1)
    x = rng.uniform(size=1500)
    eta = x - 1.5 + 2 * (x > 0.6)
    data = {
        "x": x,
        "y": eta + rng.standard_normal(1500),
        "count": rng.poisson(np.exp(eta)),
        "won": rng.binomial(1, expit(1.5 * eta)),
        "time": rng.exponential(np.exp(-eta)),
        "event": np.ones(1500),
    }
    (repair,) = sure(fit(family, data)).itertuples()
    assert repair.kind == "jump" and abs(repair.location - 0.6) < 0.01


def test_repairs_in_a_sum_in_a_group_on_a_cycle_and_on_dates():
    data = pd.DataFrame({"x": X, "u": U, "g": RNG.choice(["a", "b"], 500)})
    (repair,) = sure(
        lbr.fit("y ~ local(x) + local(u)", data.assign(y=np.sin(4 * X) + (U > 0.5) + NOISE))
    ).itertuples()
    assert repair.term == "local(u)" and holds(repair, 0.5)
    y = np.sin(4 * X) + 1.5 * (data["g"] == "b") * (X > 0.3) + NOISE
    for start in ("", " + start(sin(4*x))"):
        (repair,) = sure(lbr.fit(f"y ~ local(x, by=g){start}", data.assign(y=y))).itertuples()
        assert repair.group == "b" and holds(repair, 0.3)
    y = np.cos(2 * np.pi * X) - 2 * bump((X + 0.5) % 1, 0.495, 0.01) + NOISE
    res = lbr.fit("y ~ local(x, period=24)", data.assign(x=24 * X, y=y))
    assert abs(sure(res)["location"].item() - 23.88) < 0.1
    close(band(res, {"x": [0.05]}), band(res, {"x": [24.05]}))
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(500), "D")
    (repair,) = sure(
        lbr.fit("y ~ local(t)", {"t": days, "y": 2.0 * (days >= "2020-07-01") + NOISE})
    ).itertuples()
    assert (repair.location_lower, repair.location_upper) == tuple(
        pd.to_datetime(["2020-06-30", "2020-07-01"])
    )


def test_a_round_bump_on_a_plane():
    y = X + U + 1.5 * bump(X, 0.3, 0.06) * bump(U, 0.7, 0.06) + NOISE
    (repair,) = sure(
        lbr.fit("y ~ local(x, u) + start(x + u)", {"x": X, "u": U, "y": y})
    ).itertuples()
    close(repair.location, [0.3, 0.7], 0.04)


@pytest.mark.parametrize("start", ["", " + start(x)"])
@pytest.mark.parametrize(
    ("x", "errors"),
    [
        (X, NOISE + 20 * (np.arange(500) == 7)),
        (X, NOISE * np.where(np.abs(X - 0.5) < 0.04, 8, 1)),
        (X, (0.1 + X) * (RNG.lognormal(0, 1, 500) - np.exp(0.5))),
        (0.4 * X + 0.6 * (X > 0.5), NOISE),
    ],
    ids=["outlier", "noisy stretch", "skewed", "gap"],
)
def test_noise_is_not_repaired(x, errors, start):
    repairs = lbr.fit(f"y ~ local(x){start}", {"x": x, "y": 2 * x + errors}).repairs
    assert (repairs["probability"] < 0.5).all() and "location_upper" in repairs


@pytest.mark.parametrize("kind", ["bins", "sum", "dask"])
def test_fine_detail_survives_binning(kind):
    rng, n = np.random.default_rng(0), 150_000
    x, z = rng.uniform(size=(2, n))
    y = np.sin(5 * x) + (x > 0.3137) + 4 * bump(x, 0.7123, 6 / n) + rng.standard_normal(n)
    data = pd.DataFrame({"x": x, "z": z, "y": y})
    data = dd.from_pandas(data, npartitions=3) if kind == "dask" else data
    jump, line = sure(lbr.fit("y ~ local(x)" + " + z" * (kind == "sum"), data)).itertuples()
    assert abs(jump.location - 0.3137) < 20 / n and abs(line.location - 0.7123) < 5 / n
    assert line.size == pytest.approx(4, rel=0.4)


def test_a_strong_bump_is_not_left_to_the_spline():
    for centre in (0.31, 0.47, 0.6, 0.72):
        y = X + 3 * bump(X, centre, 0.02) + NOISE
        (repair,) = lbr.fit("y ~ local(x) + start(x)", {"x": X, "y": y}).repairs.itertuples()
        assert repair.probability > 0.99 and abs(repair.location - centre) < 0.003


def test_rho_is_high_only_where_the_curve_meets_the_start():
    res = lbr.fit("NOx ~ local(E) + start(poly(E, 2))", lbr.datasets.load("ethanol"))
    parts = res.decompose({"E": np.linspace(0.54, 1.23, 300)})
    gap = (parts["mean"] - parts["start"]).abs()
    rho = parts["start_weight"]
    assert rho[gap.idxmin()] > 0.8 and rho[gap > 0.5].max() < 0.5 and rho[gap > 0.5].median() < 0.1


def test_doubtful_repairs_of_one_set_do_not_add_up_to_a_sure_one():
    res = lbr.fit("NOx ~ local(E) + start(poly(E, 2))", lbr.datasets.load("ethanol"))
    vague = res.repairs.query("location_upper - location_lower > 0.3")
    assert (vague["probability"] < 0.7).all()


def test_a_repair_is_placed_again_once_the_curve_has_stiffened():
    """A sine and a bump take about 11 degrees of freedom, and the band should show no more."""
    rng = np.random.default_rng(1)
    x = rng.uniform(size=1000)
    y = np.sin(6 * x) + np.exp(-200 * (x - 0.6) ** 2) + 0.01 * rng.normal(size=1000)
    errors = lbr.fit("y ~ local(x)", {"x": x, "y": y}).get_prediction().se_mean
    assert errors.mean() < 1.2 * 0.01 * np.sqrt(11 / 1000)
