"""Dask gives what pandas gives, or refuses by name."""

import dask
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import localbayes as lbr
from localbayes.frames import survey

from .common import mixed, refused, same, split

TABLE = mixed(240).assign(
    x=lambda d: (d["x"] ** 2 / 9).round(),
    day=lambda d: d["d"].dt.strftime("%d %b %Y"),
    zoned=lambda d: d["d"].dt.tz_localize("UTC").dt.tz_convert("Europe/Oslo"),
    y=lambda d: d["y"].mask((d.index >= 60) & (d.index < 120)),
)


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="sync"):
        yield


def winsorised(values):
    return np.minimum(values, np.quantile(values, 0.9))


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ local(x) + start(bs(x, df=5))", "gaussian"),
        ("y ~ local(x) + start(I(center(x)**2))", "gaussian"),
        ("y ~ local(day) + offset(s == '02')", "gaussian"),
        ("y ~ local(zoned, period='1D')", "gaussian"),
        ("y ~ local(log(k + s))", "gaussian"),
        ("((dose > 'mid') & ~a) ~ local(x)", "binomial"),
        ("k ~ local(x) + offset(g == 'p')", "poisson"),
    ],
)
@settings(max_examples=3)
@given(cuts=st.lists(st.sampled_from([0, 1, 60, 100, 120, 239, 240]), min_size=1, max_size=5))
@pytest.mark.filterwarnings("ignore::localbayes.LocalBayesWarning")
def test_any_partitioning_gives_the_fit_in_memory(formula, family, cuts):
    found, expected = (
        lbr.fit(formula, data, family=family) for data in (split(TABLE, [60, 120, *cuts]), TABLE)
    )
    assert found.nobs == expected.nobs
    grid, wanted = found.bands(), expected.bands()
    assert grid.iloc[:, 0].equals(wanted.iloc[:, 0])
    assert (np.abs(grid["mean"] - wanted["mean"]) < 0.05 * wanted["mean_se"]).all()
    same(found.params, expected.params, 1e-3)


@pytest.mark.parametrize(
    ("formula", "family", "name"),
    [
        ("(y > y.median()) ~ local(x)", "binomial", "y.median"),
        ("winsorised(y) ~ local(x)", "gaussian", "winsorised"),
        ("scale(y) ~ local(x)", "gaussian", "scale"),
        ("y ~ local(x.rank())", "gaussian", "x.rank"),
        ("y ~ local(x, period=2, h=1) + start(x)", "gaussian", "start in other columns"),
        ("y ~ local(x) + start(knots(x)) + g", "gaussian", "knots"),
        ("a ~ local(x, h=3) + g", "binomial", "window of your own"),
        ("y ~ scale(z):local(x)", "gaussian", "scale"),
        ("dose ~ local(x)", "binomial", "other than 0 and 1"),
        ("a + 1 ~ local(x)", "binomial", "other than 0 and 1"),
    ],
)
def test_refusals_are_by_name(formula, family, name):
    with refused(f"Not supported for a Dask table.*{name}"):
        lbr.fit(formula, split(TABLE, [1, 60, 120]), family=family)


def test_a_theory_curve_may_not_depend_on_other_rows():
    with refused("depends on the other rows"):
        lbr.fit("y ~ local(x) + start(nonlinear(p * (x - np.mean(x)), p=1))", split(TABLE, [60]))


def test_text_is_judged_over_all_partitions(monkeypatch):
    monkeypatch.setattr(survey, "SAMPLE", 10)
    data = TABLE.assign(c=["n/a"] * 60 + [str(k) for k in range(180)]).set_index("x")
    with refused("'c' must hold numbers, but has 'n/a'"):
        lbr.fit("c ~ local(x)", split(data, [60]))
    data = data.assign(g=["rare"] + ["usual"] * 239)
    model = lbr.Model.from_formula("y ~ local(x) + offset(g == 'rare')", split(data, [60]))
    assert ("rare", "usual") in [kind.levels for kind in model._intake.design.scope.kinds.values()]


@pytest.mark.parametrize(("covariate", "passes"), [("x", 2), ("d", 2), ("day", 3)])
def test_the_count_of_passes(covariate, passes):
    seen = []
    frame = split(TABLE, [], lambda part: seen.append(1) or part)
    lbr.fit(f"y ~ local({covariate})", frame).summary()
    assert len(seen) == passes


@pytest.mark.parametrize("change", [lambda d: d.head(200), lambda d: d.assign(y=-d["y"])])
def test_a_table_that_changes_is_reported(change):
    seen = []
    frame = split(TABLE, [], lambda part: seen.append(1) or (change(part) if seen[1:] else part))
    with refused("changed between passes"):
        lbr.fit("y ~ local(x)", frame)


def test_usable_rows_may_come_late():
    data = pd.DataFrame({"x": np.arange(6000.0) % 50, "y": np.sin(np.arange(6000))})
    assert lbr.fit("y ~ local(x)", split(data.mask(data.index.to_series() < 5500), [])).nobs == 500
