"""Taking in any kind of table, and finding columns in it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from narwhals import dependencies, exceptions

from ..errors import LocalBayesError, listing, suggestion

_PADDING = " \t\ufeff\xa0"


def is_dask(data: Any) -> bool:
    return type(data).__module__.startswith("dask") and hasattr(data, "map_partitions")


def is_table(data: Any) -> bool:
    if isinstance(data, pd.DataFrame):  # whose dir() is slow
        return True
    named = getattr(getattr(data, "dtype", None), "names", None)
    return bool("columns" in dir(data) or isinstance(data, Mapping) or named)


def as_series(values: Any, keep_order: bool = False) -> Any:
    """A Polars or Arrow column in pandas, by its own schema. Anything else is left as it is.

    Unordered categories are listed as they were met, so they are sorted unless `keep_order`.
    """
    if dependencies.is_polars_series(values) or dependencies.is_pyarrow_chunked_array(values):
        series = nw.from_native(values, series_only=True)
    else:
        return values
    dtype = series.dtype
    if dtype == nw.Categorical and series.implementation.is_pyarrow():
        labels = values.to_pandas()
        if keep_order or labels.cat.ordered:
            return labels
        return labels.cat.reorder_categories(labels.cat.categories.sort_values())
    if dtype == nw.Categorical or dtype == nw.Enum:
        levels = list(dtype.categories) if isinstance(dtype, nw.Enum) else None
        return pd.Series(pd.Categorical(series.cast(nw.String).to_numpy(), levels, ordered=True))
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        stamps = pd.Series(series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy())
        return stamps.dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    if dtype.is_integer() and dtype not in (nw.Int128, nw.UInt128):
        filled, gaps = series.fill_null(0).to_numpy(), series.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(filled, gaps))
    if dtype.is_float() or dtype in (nw.Datetime, nw.Date, nw.Duration):
        return pd.Series(series.to_numpy())
    return pd.Series(series.to_list(), dtype=object)


def by_position(values: Any) -> Any:
    """A column that has no index of its own stays without, and what is masked is missing."""
    if np.ma.isMaskedArray(values) and values.ndim == 1:
        return pd.Series(values.data).where(~np.ma.getmaskarray(values)).array
    series = as_series(values)
    return values if series is values else series.array


def as_frame(data: Any, what: str = "data") -> Any:
    """A table with `columns`, which is never written to. `select` reads them."""
    if isinstance(data, pd.DataFrame):
        return data
    if type(data).__module__.startswith(("polars", "pyarrow")) and is_table(data):
        with suppress(TypeError, exceptions.DuplicateError):  # a batch, or names that repeat
            return nw.from_native(data)
    try:
        if hasattr(data, "to_pandas") and is_table(data):
            return data.to_pandas()
        if isinstance(data, Mapping):
            single = all(np.ndim(value) == 0 for value in data.values())
            return pd.DataFrame([dict(data)] if single else {k: by_position(data[k]) for k in data})
        if names := getattr(getattr(data, "dtype", None), "names", None):
            return pd.DataFrame({name: by_position(data[name]) for name in names})
    except (ValueError, TypeError) as error:
        raise LocalBayesError(f"The columns of {what} do not form a table: {error}") from error
    raise LocalBayesError(
        f"{what} must be a table with named columns: a pandas or Polars DataFrame, a PyArrow "
        f"Table or a dict of arrays; got {type(data).__name__}."
    )


def labels_of(frame: Any) -> list[Any]:
    """What a formula may name: the columns, and the index's named levels."""
    labels = list(frame.collect_schema() if isinstance(frame, nw.LazyFrame) else frame.columns)
    index = getattr(frame._meta if is_dask(frame) else frame, "index", pd.Index([]))
    return labels + [name for name in index.names if name is not None and name not in labels]


def select(frame: Any, names: Iterable[str], what: str = "The data") -> Any:
    """A pandas or Dask table with these columns. No others are converted or computed."""
    labels = labels_of(frame)
    wanted = list(dict.fromkeys(_find(name, labels, what) for name in names))
    if isinstance(frame, pd.DataFrame):
        return frame
    if is_dask(frame):
        return frame[[label for label in wanted if label in frame.columns]]
    from_pandas = frame.implementation.is_pyarrow() and frame.to_native().schema.pandas_metadata
    frame = frame.select(nw.nth(*map(labels.index, wanted)))
    native = (frame.collect() if isinstance(frame, nw.LazyFrame) else frame).to_native()
    return pd.DataFrame({label: as_series(native[label], bool(from_pandas)) for label in wanted})


def label_for(name: str, labels: Any) -> Any:
    """The table's label for a name in a formula, allowing for padding and numbered columns."""
    if name in labels:
        return name
    alike = [label for label in labels if str(label).strip(_PADDING) == name]
    return alike[0] if len(alike) == 1 else None


def unknown_column(name: str, labels: Any, what: str = "The data") -> str:
    """Why a column is missing, including the marks that a misread file leaves on its header."""
    texts = [str(label) for label in labels]
    message = (
        f"{what} has no column {name!r}.{suggestion(name, texts)} Its columns are {listing(texts)}."
    )
    joined = [sep for sep in ";\t|, " for text in texts if sep in text and name in text]
    if joined and len(texts) <= 2:
        return f"{message} The header was not split: read the file with sep={joined[0]!r}."
    if any("\0" in text or "Ã" in text or text.startswith(("ï»¿", "ÿþ")) for text in texts):
        return f"{message} The header looks garbled: read the file with its encoding=."
    if (len(texts) == 1 and " " in texts[0]) or sum(
        text.startswith("Unnamed:") for text in texts
    ) >= len(texts) / 2 > 0:
        return f"{message} If the file has a title above its header, read it with skiprows=."
    return message


def _find(name: str, labels: list[Any], what: str) -> Any:
    label = label_for(name, labels)
    if label is None:
        raise LocalBayesError(unknown_column(name, labels, what))
    if labels.count(label) > 1:
        raise LocalBayesError(
            f"{what} has {labels.count(label)} columns called {name!r}. Rename or drop the extra "
            "ones."
        )
    return label


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    label = _find(name, labels_of(frame), "The data")
    if label in frame.columns:
        values = frame[label]
    else:
        values = frame.index.get_level_values(label).to_series(index=frame.index)
    if isinstance(values, pd.DataFrame):
        raise LocalBayesError(f"The header has several levels under {name!r}. Flatten it.")
    if isinstance(values.dtype, pd.ArrowDtype):
        return as_series(values.array.__arrow_array__()).set_axis(values.index)
    return values


def row_label(index: pd.Index, position: Any) -> str:
    label = index[int(position)]
    return f"row {label!r}" if isinstance(label, str) else f"row {label}"


def refuse_rows(bad: Any, values: Any, index: pd.Index, name: str, problem: str) -> None:
    """Raise for the first bad row, naming the column, the value and the row."""
    if np.any(bad):
        first, others = np.argmax(bad), np.count_nonzero(bad) - 1
        where = row_label(index, first) + (f" (and wrong in {others:,} more)" if others else "")
        raise LocalBayesError(f"{name} is {values[first]:g} in {where}. {problem}")
