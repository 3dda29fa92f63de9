"""local(x, shape=...): all that is read from the fit obeys it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from cases import band, close, words
from families.responses import responses

import localbayes as lbr

DATA = responses(200, curve=lambda x: 3 * np.maximum(x - 0.5, 0))
GRID = pd.DataFrame({"x": np.r_[-500, -3, np.linspace(-0.3, 1.3, 90), 4, 900], "z": 0.4, "g": "b"})
RISING = "local(x, shape='increasing'"
LIMITS = ["mean", "mean_ci_lower", "mean_ci_upper"]
pytestmark = pytest.mark.filterwarnings("ignore:.*outside the data")


def never_falls(values):
    values = np.asarray(values)
    return np.isfinite(values).all() and (np.diff(values, axis=0) >= -1e-12 * abs(values[1:])).all()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (f"normal ~ {RISING})", {}),
        (f"normal ~ {RISING}) + local(z) + g + (1 | id)", {}),
        (f"normal ~ {RISING}, by=g)", {}),
        (f"normal ~ {RISING}) + start(poly(x, 2))", {}),
        (f"normal ~ {RISING}, h=0.2) + local(z, h=2)", {}),
        (f"normal ~ {RISING}, h=0.2) + z", {"prior": "flat"}),
        (f"negativebinomial ~ {RISING}) + z", {"family": "negativebinomial"}),
        (f"quantile ~ {RISING})", {"family": "quantile", "q": 0.8}),
        (f"Surv(entry, exit, event) ~ {RISING}) + strata(g)", {"family": "cox"}),
    ],
)
def test_curve_bands_draws_and_slopes_obey_the_shape(formula, options):
    res = lbr.fit(formula, DATA, **options)
    assert never_falls(res.bands(GRID)[LIMITS]) and never_falls(res.sample(GRID, size=20).T)
    assert never_falls(res.bands(GRID, term="local(x)")[LIMITS])
    assert (res.bands(GRID, deriv="x")[LIMITS] >= 0).all().all()
    close(res.predict(GRID[2:-2]), res.bands(GRID[2:-2])["mean"], 1e-9)
    assert abs(res.predict(DATA, term="local(x)").mean()) < 1e-9


def test_it_lowers_the_error_and_keeps_the_coverage():
    errors, covered = np.zeros(2), []
    for seed in range(8):
        data = responses(150, seed, lambda x: np.tanh(12 * (x - 0.5)))
        fits = [lbr.fit(f"normal ~ {term})", data) for term in (RISING, "local(x")]
        errors += [np.mean((res.fittedvalues - data["eta"]) ** 2) for res in fits]
        covered.append(data["eta"].between(*fits[0].get_prediction().conf_int().T).mean())
    assert errors[0] < errors[1] and np.mean(covered) > 0.9


def test_a_curve_that_rises_anyway_is_left_alone():
    data = responses(400, curve=lambda x: 20 * x + 10 * x**2)
    shaped, free = (lbr.fit(f"normal ~ {term}) + local(z)", data) for term in (RISING, "local(x"))
    data = data[data["x"] > 0.1]  # at the very edge the slope's band reaches 0
    ours, theirs = (band(res, data[:30]) for res in (shaped, free))
    close(ours[:, 0], theirs[:, 0], 1e-5)
    np.testing.assert_allclose(ours[:, 1], theirs[:, 1], rtol=0.06)
    assert (np.abs(ours - theirs)[:, 2:] < 0.25 * theirs[:, 1:2]).all()
    close(*(res.predict(data[:30], deriv="x") for res in (shaped, free)), 3e-3)
    close(*(res.decompose(data[:30])["start"] for res in (shaped, free)))


def test_decreasing_is_the_mirror_image():
    falling = lbr.fit("I(-normal) ~ local(x, shape='decreasing')", DATA)
    assert never_falls(-falling.predict(GRID))
    close(-falling.fittedvalues, lbr.fit(f"normal ~ {RISING})", DATA).fittedvalues, 0.01)


def test_a_varying_coefficient_can_have_a_shape():
    data = DATA.assign(y=DATA["normal"] - DATA["eta"] + 10 * DATA["z"] * DATA["eta"])
    res = lbr.fit(f"y ~ z:{RISING})", data)
    coefficient = res.predict(GRID, term="z:local(x)")
    assert never_falls(coefficient) and never_falls(-res.predict(GRID.assign(z=-1)))
    close(res.predict(DATA, term="z:local(x)"), 10 * DATA["eta"], 0.05)


def test_a_start_that_ends_at_zero_and_a_fit_that_travels():
    res = pickle.loads(pickle.dumps(lbr.fit(f"normal ~ {RISING}) + start(log(x))", DATA)))
    inside = GRID[GRID["x"] > 0]
    assert never_falls(res.predict(inside))
    pointwise, whole = (band(res, inside, simultaneous=flag) for flag in (False, True))
    assert (whole[:, 2] <= pointwise[:, 2]).all() and (whole[5:-20, 3] > pointwise[5:-20, 3]).all()


def test_the_summary_says_where_the_data_contradict_it():
    with pytest.warns(lbr.LocalBayesWarning, match="contradict"):
        res = lbr.fit(f"normal ~ {RISING})", responses(300))
    assert (
        "contradict shape='increasing' in local(x): the curve would clearly fall from x = 0.3"
        in words(res)
    )
    assert "contradict" not in words(lbr.fit(f"normal ~ {RISING})", responses(curve=np.zeros_like)))


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("x:z", "also in a global term"),
        ("local(x, z)", r"also in local\(x, z\)"),
        ("local(z) + start(x)", "also in the start of the whole sum"),
        ("start(x + z)", "a function of x alone"),
    ],
)
def test_another_term_in_the_same_covariate_is_refused(more, message):
    with pytest.raises(lbr.LocalBayesError, match=message):
        lbr.fit(f"normal ~ {RISING}) + {more}", DATA)
