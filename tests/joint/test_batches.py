"""Rows in batches give what they give all at once, and bins what the rows themselves give."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import close
from scipy.sparse import csr_array

import localbayes as lbr
from localbayes import batches
from localbayes.arrays import after, before
from localbayes.families.pearson import Pearson
from localbayes.terms import smooth
from localbayes.terms.bases import ByGroup, Remade, Stored
from localbayes.windows.margins import bsplines, spline_at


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
    assert not found._fit.joint.state.problem.batches.whole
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
    binned = lbr.fit(formula, DATA)
    monkeypatch.setitem(smooth.EXACT, 1, np.inf)
    exact = lbr.fit(formula, DATA)
    assert binned._fit.bins and not exact._fit.bins
    assert gap(binned, exact) < 0.1
    close(binned.scale, exact.scale, 1e-3)
    assert len(binned.repairs) == len(exact.repairs)


def test_a_surface_with_ripples_gets_finer_cells(monkeypatch):
    data = table(25_000).assign(y=lambda d: np.sin(25 * d.x) * np.cos(20 * d.u) + d.z / 4)
    state = lbr.fit("y ~ local(x, u)", data)._fit.joint.state
    plain = lbr.fit("y ~ local(x, u)", data.assign(y=data.x * data.u + data.z))._fit.joint.state
    assert state.layout.laid[1].cells.size > 3 * plain.layout.laid[1].cells.size
    assert state.scale == pytest.approx(1 / 16, rel=0.03)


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


def test_pearson_s_classes_stand_for_its_rows():
    rng = np.random.default_rng(0)
    mean = np.exp(rng.normal(-1, 2, 4000))
    squares = (rng.negative_binomial(mean, 0.5) - mean) ** 2

    def of(part):
        crude = np.array([squares[part].sum(), mean[part].sum()])
        return Pearson(np.ones(4000)[part], (squares / mean)[part], 1 / mean[part], crude)

    close(
        (of(slice(1500)) + of(slice(1500, None))).estimate(5)[0],
        of(slice(None)).estimate(5)[0],
        1e-3,
    )


@pytest.mark.parametrize("which", [slice(None), np.arange(3, 9), np.arange(5, 25, 2)])
def test_every_way_of_holding_a_basis_is_the_same_matrix(which):
    rng = np.random.default_rng(0)
    coding, group, shapes = rng.normal(size=(3, 2)), np.arange(30) // 10, rng.normal(size=(30, 4))
    values = np.array([np.kron(coding[g], own) for g, own in zip(group, shapes)])
    coef, weight = rng.normal(size=(8, 5)), rng.uniform(size=30)
    matrix = rng.normal(size=(6, len(values[which])))
    for basis in (
        Stored(values),
        Remade(values.__getitem__, (30, 8)),
        ByGroup(coding, group, shapes),
    ):
        close(basis.times(coef, which), values[which] @ coef)
        close(basis.times(coef[:, 0], which), values[which] @ coef[:, 0])
        for form in (matrix, csr_array(matrix)):
            close(basis.after(form, which), matrix @ values[which])
        close(basis.weighted(weight), values.T @ np.diag(weight) @ values)


@pytest.mark.parametrize("spoilt", [None, (3, 7), (3, -1)])
def test_products_that_only_pick_columns(spoilt):
    rng = np.random.default_rng(0)
    transform = np.eye(130)[:, rng.permutation(130)[:110]] * rng.uniform(1, 2, 110)
    if spoilt:
        transform[spoilt] += 1
    matrix = rng.normal(size=(110, 130))
    close(after(matrix, transform), matrix @ transform)
    close(before(transform, matrix), transform @ matrix)


@pytest.mark.parametrize("intervals", [8, 8.4])
def test_a_spline_by_its_pieces(intervals):
    unit = np.linspace(0, 1, 101)
    basis = bsplines(unit, intervals)
    coef = np.random.default_rng(0).normal(size=basis.shape[1])
    close(spline_at(unit, intervals, coef), basis @ coef, 1e-12)
