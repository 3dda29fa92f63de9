"""Polars, Arrow and pandas tables, each read by its own schema."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import localbayes as lbr

from .common import DATA, refused, rows, same, term_names

X, Y = DATA["x"].to_numpy(), DATA["y"].to_numpy()
WON = ["yes", *np.where(DATA["a"], "yes", "no")[1:].tolist()]
FROM_PANDAS = pd.DataFrame({"x": X, "won": pd.Categorical(WON, ["yes", "no"])})
ARROW = pa.table({"x": X, "won": pa.array(WON).dictionary_encode()})


@pytest.mark.parametrize(
    ("table", "success"),
    [
        (pl.DataFrame({"x": X, "won": pl.Series(WON, dtype=pl.Categorical)}), "yes"),
        (pl.DataFrame({"x": X, "won": pl.Series(WON, dtype=pl.Enum(["yes", "no"]))}), "no"),
        ({"x": X, "won": pl.Series(WON, dtype=pl.Enum(["yes", "no"]))}, "no"),
        (ARROW, "yes"),
        (ARROW.to_pandas(types_mapper=pd.ArrowDtype), "yes"),
        (pa.Table.from_pandas(FROM_PANDAS), "no"),
    ],
)
def test_the_success_is_the_later_level_by_the_library_s_order(table, success):
    same(rows("won ~ local(x)", table, family="binomial").y, np.array(WON) == success)


@pytest.mark.parametrize(
    "make",
    [pl.DataFrame, pa.table, lambda d: {**d, "id": pd.array(d["id"], dtype="Int64")}],
)
def test_large_integers_with_nulls_stay_apart(make):
    ids = [None, *(2**60 + k % 2 for k in range(1, 90))]
    table = make({"x": X, "y": Y, "id": ids})
    assert term_names("y ~ local(x) + C(id)", table) == [f"C(id)[T.{2**60 + 1}]"]
    same(rows(f"y ~ local(x) + I(id == {2**60 + 1})", table).points.terms, np.arange(1, 90) % 2)


@pytest.mark.parametrize("make", [pl.from_pandas, pa.Table.from_pandas, lambda d: d])
def test_every_type_arrives(make):
    data = DATA.assign(d=DATA["d"].dt.tz_localize("Asia/Tokyo"), day=DATA["d"].dt.date)
    data = data.assign(a=data["a"].astype("boolean").mask(data.index == 0), at=data["d"].dt.time)
    found = rows(
        "y ~ local(at) + d.dt.hour + I(~a) + t + day.dt.day + I(dose == 'high')", make(data)
    )
    d, t = DATA["d"].dt, DATA["t"] / pd.Timedelta(days=1)
    same(
        found.points.terms,
        np.column_stack([d.hour, ~DATA["a"], t, d.day, DATA["dose"] == "high"])[1:],
    )
    same(found.points.x, d.hour[1:] / 24)


def test_polars_needs_no_pyarrow():
    code = """
import sys; sys.modules['pyarrow'] = None
import datetime as dt, polars as pl, localbayes as lbr
t = pl.DataFrame({'y': [k % 7 / 9 + 5 * (k % 2) for k in range(40)], 'g': ['a', 'b'] * 20,
                  'd': [dt.datetime(2024, 1, 1, k // 2) for k in range(40)]})
t = t.with_columns(pl.col('g').cast(pl.Enum(['b', 'a'])), pl.col('d').dt.replace_time_zone('CET'))
res = lbr.fit('y ~ local(d) + g', t)
print(res.params.round().to_dict(), res.bands()['d'][0])
"""
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert printed.stdout.strip() == "{'g[T.a]': -5.0} 2024-01-01 00:00:00+01:00", printed.stderr


def test_a_lazy_frame_is_collected_for_the_columns_used():
    lazy = pl.LazyFrame({"x": X, "y": Y, "w": X, "text": WON})
    lazy = lazy.with_columns(broken=pl.col("text").cast(pl.Int64))
    expected = lbr.fit("y ~ local(x)", DATA, weights="x").fittedvalues
    same(lbr.fit("y ~ local(x)", lazy, weights="w").predict(lazy), expected)
    with refused("no column 'v'.*'broken'"):
        lbr.fit("y ~ local(x)", lazy, weights="v")


def test_index_levels_are_variables():
    expected, indexed = rows("y ~ local(x) + g", weights="k"), DATA.set_index(["x", "g", "k"])
    for table in (indexed, pa.Table.from_pandas(indexed)):
        found = rows("y ~ local(x) + g", table, weights="k")
        same(
            np.c_[found.points.x, found.points.terms],
            np.c_[expected.points.x, expected.points.terms],
        )
        same(found.weight, DATA["k"])


def test_a_series_is_one_new_row_or_the_only_column():
    res = lbr.fit("y ~ local(d) + g + I(~a)", DATA)
    assert res.predict(DATA.iloc[7]).to_dict() == pytest.approx({7: res.fittedvalues[7]})
    res = lbr.fit("y ~ local(x)", DATA)
    same(res.predict(DATA.iloc[7]), res.fittedvalues[7])
    same(res.predict(DATA["x"]), res.fittedvalues)
    same(res.predict(pl.Series(X)), res.fittedvalues)


def test_q_quotes_a_name():
    data = DATA.rename(columns={"x": "wind speed", "z": "a`b"})
    found = rows("""y ~ local(Q('wind speed')) + I(2 * Q("a`b"))""", data)
    same(np.c_[found.points.x, found.points.terms], np.c_[X, 2 * DATA["z"]])
    with refused("no column 'wind sped'. Did you mean 'wind speed'"):
        rows("y ~ local(Q('wind sped'))", data)


@pytest.mark.parametrize("keywords", [{"exposure": 1}, {"offset": 0}])
def test_a_keyword_replaces_only_its_namesake(keywords):
    res = lbr.fit("k ~ local(x) + offset(z / 9)", DATA, family="poisson", exposure="x", offset="a")
    removed = DATA["x"] if "exposure" in keywords else np.exp(DATA["a"] * 1.0)
    same(res.predict(**keywords), res.fittedvalues / removed)
    same(res.predict(DATA, **keywords), res.fittedvalues / removed)
