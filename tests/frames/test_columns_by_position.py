"""Columns that have no index, or a mask, or that are an index."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cases import close, table

import localbayes as lbr

DATA = table()
HIDDEN = np.arange(120) % 6 == 0


@pytest.mark.parametrize("make", [pl.Series, pa.array, lambda values: pa.chunked_array([values])])
@pytest.mark.parametrize("name", ["x", "g"])
def test_in_a_dict_they_pair_with_a_shuffled_series_by_position(make, name):
    data = DATA.sample(frac=1, random_state=0)
    mixed = {**data, name: make(data[name].tolist())}
    found, right = (lbr.fit("y ~ local(x) + g", one).fittedvalues for one in (mixed, data))
    pd.testing.assert_series_equal(found, right)


@pytest.mark.parametrize("option", ["weights", "freq_weights", "offset", "exposure"])
def test_masked_options_are_missing(option):
    values = np.ma.array(1 + np.arange(120) % 2, mask=HIDDEN)
    found = lbr.fit("count ~ local(x)", DATA, family="quasipoisson", **{option: values})
    right = lbr.fit(
        "count ~ local(x)", DATA[~HIDDEN], family="quasipoisson", **{option: values.compressed()}
    )
    pd.testing.assert_series_equal(found.fittedvalues, right.fittedvalues)


@pytest.mark.parametrize("name", ["x", "g", "event", "count"])
def test_masked_columns_are_missing(name):
    formula, values = "y ~ local(x) + g + event + count", np.array(DATA[name].tolist())
    found = lbr.fit(formula, {**DATA, name: np.ma.array(values, mask=HIDDEN)})
    close(found.fittedvalues, lbr.fit(formula, DATA[~HIDDEN]).fittedvalues)


def test_masked_records_and_masked_new_points():
    records = np.ma.array(DATA[["x", "y"]].to_records(index=False).view(np.ndarray))
    records["x"][HIDDEN] = np.ma.masked
    res = lbr.fit("y ~ local(x)", records)
    assert res.nobs == 100
    assert res.predict(np.ma.masked_less([0.2, 0.5], 0.3)).isna().tolist() == [True, False]


@pytest.mark.parametrize("kind", [pa.date32(), pa.date64(), pa.timestamp("s"), pa.duration("s")])
@pytest.mark.parametrize("levels", [["day"], ["g", "day"]])
def test_an_index_of_arrow_times_is_read_as_its_column_is(kind, levels):
    days = pd.to_timedelta((DATA["x"] * 300).round(), "D")
    days = days if kind == pa.duration("s") else days + pd.Timestamp("2020-01-01")
    data = DATA.assign(day=pd.arrays.ArrowExtensionArray(pa.array(days).cast(kind)))
    tables = data.set_index(levels), DATA.assign(day=days)
    close(*(lbr.fit("y ~ local(day)", one).fittedvalues for one in tables))
