"""Notes and warnings appear when they should, and not otherwise."""

import numpy as np
import pandas as pd
import pytest
from cases import fit, table, words
from scipy.signal import lfilter
from scipy.special import expit

import localbayes as lbr

DATA = table()


def serial(phi, size, seed=0):
    return lfilter([1], [1, -phi], np.random.default_rng(seed).standard_normal(size))


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("seed", range(2))
def test_rare_events_at_tied_values_are_not_autocorrelated(family, seed):
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 60, 3000)
    y = rng.binomial(1, expit(-4 + np.sin(x / 12)))
    assert "autocorrelated" not in words(lbr.fit("y ~ local(x)", {"x": x, "y": y}, family=family))


def test_the_note_on_autocorrelation_names_the_term_that_mends_it():
    t = np.arange(300.0)
    data = pd.DataFrame({"t": t, "u": table(300)["u"], "y": t / 100 + serial(0.6, 300)})
    assert "add ar(t)." in words(lbr.fit("y ~ local(u) + local(t)", data))
    assert "autocorrelated" not in words(lbr.fit("y ~ local(u) + local(t) + ar(t)", data))
    data = data.assign(id=t // 20, t=t % 20)
    assert "add ar(t, by=id)." in words(lbr.fit("y ~ local(t) + (1 | id)", data))


def test_approximations_for_dependent_rows_are_named():
    data = DATA.assign(t=np.arange(120), id=np.arange(120) % 10)
    parts = "working correlation", "penalised quasi-likelihood", "a level whose effects are zero"
    for family, expected in [("poisson", [1, 1, 1]), ("gaussian", [0, 0, 0])]:
        text = words(fit(family, data, "local(x) + (1 | id) + ar(t)"))
        assert [part in text for part in parts] == expected


def test_order_and_kernel_without_a_window():
    text = words(fit("gaussian", DATA, "local(x, order=2, kernel='tricube') + local(u)"))
    assert "local(x) has no window, so order= and kernel= only describe h" in text
    assert "no window" not in words(fit("gaussian", DATA, "local(x, h=0.4, order=2)"))


def test_a_repair_is_put_into_words():
    data = table(400).assign(y=lambda d: d["y"] - np.sin(5 * d["x"]) + d["x"] ** 2)
    data["y"] += 1.5 * np.exp(-0.5 * ((data["x"] - 0.6) / 0.03) ** 2)
    res = lbr.fit("y ~ local(x) + start(poly(x, 2))", data)
    kind, place = words(res).split("The parabola holds except for a ")[1].split(" at x = ")[:2]
    assert kind.split()[0] in ("bump", "peak")
    assert float(place.split()[0]) == pytest.approx(0.6, abs=0.01)


def test_a_hole_in_a_surface_is_warned_of():
    data = table(400).query("x + u < 1.1")
    res = fit("gaussian", data, "local(x, u)")
    res.predict({"x": [0.4], "u": [0.4]})
    with pytest.warns(lbr.LocalBayesWarning, match="in a gap"):
        res.predict({"x": [0.9], "u": [0.9]})


@pytest.mark.parametrize("window", ["", ", h=0.2"])
def test_regions_are_against_the_start_that_is_shown(window):
    ethanol = lbr.datasets.load("ethanol")
    res = lbr.fit(f"NOx ~ local(E{window}) + start(poly(E, 2))", ethanol, variance="local")
    regions = res.test_start().regions
    parts = res.decompose(regions[["E_from", "E_to"]].mean(axis=1).to_numpy())
    assert list(regions["data"]) == ["above", "below", "above", "below", "above"]
    assert list(parts["mean"] > parts["start"]) == list(regions["data"] == "above")


@pytest.mark.parametrize(("phi", "noted"), [(0, False), (0.4, True)])
def test_autocorrelation_in_a_long_series(phi, noted):
    t = np.random.default_rng(0).permutation(150_000)
    res = lbr.fit("y ~ local(t)", {"t": t, "y": serial(phi, 150_000)[t]})
    assert ("add ar(t)." in words(res)) == noted
