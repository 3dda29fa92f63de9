"""Rows in batches give what they give all at once, and bins what the rows themselves give."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import close

import localbayes as lbr
from localbayes import batches
from localbayes.terms import smooth


def table(n, seed=0):
    rng = np.random.default_rng(seed)
    (x, u), (z, noise), level = rng.uniform(size=(2, n)), rng.normal(size=(2, n)), np.arange(n) % 3
    eta = np.sin(5 * x) + u**2 + 0.2 * z + level / 4
    columns = {
        "y": eta + noise / 2,
        "precise": eta + noise / 2000,
        "uneven": eta + noise * np.exp(u) / 2,
        "stepped": eta + (x > 0.6) + noise / 2,
        "count": rng.poisson(np.exp(eta)),
        "amount": rng.gamma(3, np.exp(eta) / 3),
        "won": rng.uniform(size=n) < 1 / (1 + np.exp(-eta)),
    }
    g, k = np.array(list("abc"))[level], rng.integers(12, size=n)
    return pd.DataFrame({"x": x, "u": u, "z": z, "g": g, "k": k, "w": 1 + u, "eta": eta, **columns})


DATA = table(6000)


def gap(found, expected, **options):
    """The largest difference of the curves, or of their standard errors, in standard errors."""
    a, b = (res.bands(DATA[:200], **options)[["mean", "mean_se"]] for res in (found, expected))
    return ((a - b).abs().max(axis=1) / b["mean_se"]).max()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ local(x) + local(u) + z + g", {"weights": "w"}),
        ("uneven ~ local(x) + local(u) + z * g", {}),
        ("stepped ~ local(x) + z:local(u) + local(k)", {}),
        ("y ~ local(x, by=g) + start(poly(x, 2)) + z", {}),
        ("count ~ local(x) + local(u) + z + g", {"family": "quasipoisson", "exposure": "w"}),
        ("won ~ local(x) + u + g", {"family": "binomial", "offset": "z"}),
    ],
)
def test_batches_change_nothing(monkeypatch, formula, options):
    expected = lbr.fit(formula, DATA, **options)
    monkeypatch.setattr(batches, "ROWS", 1700)
    found = lbr.fit(formula, DATA, **options)
    assert not found._fit.joint.whole
    assert gap(found, expected) < 0.01
    assert gap(found, expected, term=found.terms.index[0]) < 0.05
    close(found.scale, expected.scale, 1e-4)
    close(found.terms["df"], expected.terms["df"], 1e-3)


@pytest.mark.parametrize(
    "formula",
    [
        "precise ~ local(x) + local(u) + z + g",
        "y ~ local(x) + start(poly(x, 2)) + u + z + g",
    ],
)
def test_a_row_s_place_inside_its_bin_is_allowed_for(monkeypatch, formula):
    """At their bins' sites, the precise rows would seem to have five times their variance."""
    binned = lbr.fit(formula, DATA[:2200])
    monkeypatch.setitem(smooth.EXACT, 1, np.inf)
    exact = lbr.fit(formula, DATA[:2200])
    assert binned._fit.bins and not exact._fit.bins
    assert gap(binned, exact) < 0.1
    close(binned.scale, exact.scale, 1e-3)
    assert len(binned.repairs) == len(exact.repairs)


def test_a_surface_with_ripples_gets_finer_cells():
    data = table(25_000).assign(y=lambda d: np.sin(25 * d.x) * np.cos(20 * d.u) + d.z / 4)
    res = lbr.fit("y ~ local(x, u)", data)
    assert res._fit.joint.sites[1].rows.size > 1.5 * smooth.BINS[2] ** 2
    assert res.scale == pytest.approx(1 / 16, rel=0.03)


def test_factors_by_their_levels_are_least_squares():
    """Where the curve is all but a line, the global terms are those of a linear model."""
    data = DATA.assign(y=DATA.x + DATA.z * (DATA.g == "b") + DATA.k % 2 + (DATA.y - DATA.eta) / 100)
    terms = "C(g, contr.sum) * C(k) + g:z"
    found = lbr.fit(f"y ~ local(x) + {terms}", data)
    expected = smf.ols("y ~ x + C(g, Sum) * C(k) + g:z", data).fit()
    close(found.fittedvalues, expected.fittedvalues, 1e-4)
    assert abs(found.predict(term="C(k)").mean()) < 1e-10


def test_a_wide_factor_takes_no_columns_of_the_rows():
    data = table(40_000).assign(k=np.arange(40_000) % 200)
    tracemalloc.start()
    lbr.fit("y ~ local(x) + C(k)", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40_000 * 200 * 8 / 1.5
