"""Taking in any kind of table, and finding columns in it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import LocalBayesError, listing, suggestion

_PADDING = " \t\ufeff\xa0"


def is_dask(data: Any) -> bool:
    return type(data).__module__.startswith("dask") and hasattr(data, "map_partitions")


def as_frame(data: Any, what: str = "data") -> pd.DataFrame:
    """A pandas view or copy of the table, which is never written to."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas") and hasattr(data, "columns"):
        try:
            return data.to_pandas()
        except ImportError:  # Polars without PyArrow
            return pd.DataFrame(data.to_dict(as_series=False))
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            if isinstance(data, Mapping):
                single = all(np.ndim(value) == 0 for value in data.values())
                return pd.DataFrame([dict(data)] if single else dict(data))
            return pd.DataFrame(data)
        except (ValueError, TypeError) as error:
            raise LocalBayesError(f"The columns of {what} do not form a table: {error}") from error
    raise LocalBayesError(
        f"{what} must be a table with named columns: a pandas or Polars DataFrame, a PyArrow "
        f"Table or a dict of arrays; got {type(data).__name__}."
    )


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


def column(frame: pd.DataFrame, name: str, what: str = "The data") -> pd.Series:
    label = label_for(name, frame.columns)
    if label is None:
        raise LocalBayesError(unknown_column(name, frame.columns, what))
    values = frame[label]
    if isinstance(values, pd.DataFrame):
        raise LocalBayesError(
            f"{what} has {values.shape[1]} columns called {name!r}. Rename or drop the extra ones."
        )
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
