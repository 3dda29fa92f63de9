"""Combinations as groups, random slopes for factors, and ids that change their type."""

import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import localbayes as lbr
from localbayes import LocalBayesError


@pytest.fixture(scope="module")
def plots():
    """Site c has no third plot."""
    rng = np.random.default_rng(0)
    cells = [(s, p, t) for s in "abc" for p in (1, 2, 3) for t in range(20) if (s, p) != ("c", 3)]
    table = pd.DataFrame(cells, columns=["site", "plot", "t"])
    table["series"] = table["site"] + table["plot"].astype(str)
    table["y"] = np.sin(table["t"] / 4) * table["plot"] + rng.normal(0, 0.3, len(table))
    table["arm"] = np.array(["low", "mid", "top"])[rng.integers(3, size=len(table))]
    table["y"] += (table["arm"] == "mid") * rng.normal(size=8).repeat(20)
    return table


@pytest.mark.parametrize("by", ["site:plot", "`site` : C(plot)", "site:(plot + 1)"])
@pytest.mark.parametrize("terms", ["local(t) + ar(t, by={})", "local(t, by={})"])
def test_combinations_are_one_factor(plots, terms, by):
    crossed, joined = (lbr.fit("y ~ " + terms.format(g), plots) for g in (by, "series"))
    assert_allclose(crossed.fittedvalues, joined.fittedvalues, atol=1e-8)
    assert_allclose(crossed.predict(plots[::7]), joined.predict(plots[::7]), atol=1e-8)
    assert lbr.parse(str(crossed.spec)) == crossed.spec


def test_combinations_in_the_results(plots):
    res = pickle.loads(pickle.dumps(lbr.fit("y ~ local(t, by=site:plot)", plots)))
    bands = res.bands()
    assert len(bands[["site", "plot"]].drop_duplicates()) == 8
    assert_allclose(res.predict(bands), bands["mean"])
    assert "8 by site:plot: a:1, a:2" in res.summary().as_text()
    both = res.predict({"t": [5, 5], "site": ["b", "a"], "plot": [3, 3]})
    gap = res.contrast(("b", 3), ("a", 3), {"t": [5]})["mean"]
    relative = res.bands({"t": [5], "site": ["b"], "plot": [3]}, reference={"site": "a"})["mean"]
    assert_allclose([gap.item(), relative.item()], both[0] - both[1])
    with pytest.raises(LocalBayesError, match=r"site:plot has the level .* never saw"):
        res.predict({"t": [5], "site": ["c"], "plot": [3]})


@pytest.mark.parametrize(
    ("factor", "indicators", "names"),
    [
        ("(1 + arm | series)", "(1 + mid + top | series)", "Intercept arm[T.mid] arm[T.top]"),
        ("(0 + arm | series)", "(0 + low + mid + top | series)", "arm[low] arm[mid] arm[top]"),
        ("(C(mid) | series)", "(mid | series)", "Intercept C(mid)[T.1]"),
        (
            "(arm || series)",
            "(1 | series) + (0 + low + mid + top | series)",
            "Intercept arm[low] arm[mid] arm[top]",
        ),
    ],
)
def test_a_factor_is_its_indicators(plots, factor, indicators, names):
    table = plots.join(pd.get_dummies(plots["arm"], dtype=int))
    named, coded = (lbr.fit(f"y ~ local(t) + arm + {own}", table) for own in (factor, indicators))
    assert named.random_effects["series"].columns.tolist() == names.split()
    assert_allclose(named.predict(table[::7]), coded.predict(table[::7]), atol=1e-6)


def test_a_slope_needs_two_levels(plots):
    with pytest.raises(LocalBayesError, match="arm has only 1 level"):
        lbr.fit("y ~ local(t) + (arm | series)", plots[plots["arm"] == "low"])


def _subjects(ids):
    rng, x = np.random.default_rng(1), np.tile(np.linspace(0, 1, 10), 4)
    y = np.repeat([-3, -1, 1, 3], 10) + x + rng.normal(0, 0.2, 40)
    return lbr.fit(
        "y ~ local(x) + (1 | id)", {"x": x, "y": y, "id": pd.Series(ids).repeat(10).array}
    )


DAYS = pd.date_range("2024-01-01", periods=4)


@pytest.mark.parametrize(
    ("fitted", "asked"),
    [
        ([1, 2, 3, 4], ["1", "2.0", "new"]),
        ([1, 2, 3, 4], pd.Categorical(["1", "2", "9"])),
        ([1, 2, 3, 4], [Decimal(1), 2.0, None]),
        (["01", "02", "03", "04"], [1.0, 2.0, np.nan]),
        (["1", "2", "3", "x"], ["1", "2", "01"]),
        (pd.Categorical(list("1234"), ordered=True), [1, 2, 9]),
        ([2**60 + k for k in range(4)], [str(2**60 + k) for k in (0, 1, 9)]),
        (list("abcd"), [b"a", b"b", b"z"]),
        (DAYS, ["2024-01-01", "2 Jan 2024", "2025-01-01"]),
        (DAYS.date, DAYS[:2].append(DAYS[:1] - pd.Timedelta(days=1))),
    ],
)
def test_ids_match_across_types(fitted, asked):
    res = _subjects(fitted)
    own = res.predict({"x": [0.5, 0.5], "id": fitted[:2]})
    found = res.predict({"x": [0.5] * 3, "id": asked})
    assert_allclose(found, [*own, res.predict({"x": [0.5]}).item()])


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_ids_from_other_tables(library):
    module, res = pytest.importorskip(library), _subjects([1, 2, 3, 4])
    new = (module.DataFrame if library == "polars" else module.table)({"x": [0.5], "id": ["4"]})
    assert_allclose(res.predict(new), res.predict({"x": [0.5], "id": [4]}))


def test_an_ambiguous_id_is_refused():
    with pytest.raises(LocalBayesError, match="id has the level 1, which could be any"):
        _subjects(["1", "01", "2", "3"]).predict({"x": [0.5], "id": [1]})


def test_strata_match_across_types():
    veteran = lbr.datasets.load("veteran").assign(g=lambda table: table.index % 2)
    res = lbr.fit("Surv(time, status) ~ local(karno) + strata(g)", veteran, family="cox")
    found = [res.survival_function({"karno": [50, 50], "g": g}) for g in ([0, 1], ["0", "1"])]
    assert_allclose(*found)
