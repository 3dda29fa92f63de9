"""Cells of text: which are numbers, dates or times, and which one spoils its column.

Everything here works on a column's distinct values, so repeating a row changes no decision.
"""

from __future__ import annotations

import re
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import LocalBayesError

ENOUGH = 1_000  # distinct cells of one sort, past which more decide nothing
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?"
_ZONE = r"(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|(?:[a-z]{3,9},? )?"
    rf"(?:\d\d?(?:st|nd|rd|th|\.)?[-/ ]?{_MONTH},?[-/ ]?|{_MONTH} \d\d?(?:st|nd|rd|th)?,? )\d{{4}}"
)
_SORTS = {  # the first that matches; what matches none is a 'word'
    "date": rf"(?:{_DAY})(?:(?:t|,? )(?:{_CLOCK}|\d\d(?:\d\d){{0,2}}) ?{_ZONE}?)?",
    "month": rf"\d{{4}}[-/]\d\d|{_MONTH}[- ]\d{{4}}",
    "time": _CLOCK,
    "vague date": rf"\d\d?[-/.] ?(?:\d\d?|{_MONTH})[-/.] ?\d\d(?:\d\d)?(?:[t, ].*)?",
    "vague number": r"[-+−(]?[$€£]?\s?[-−]?[\d.,．，'’\s]*\d[.,]?(?:e[-+]?\d+)?\s?[-%$€£)]?",
    "gap": r"[-–—.?*]+|#?n[./]?a[.n]?|nat|null|none|missing|#[a-z/0]+[!?]",
}
_DIGITS = bytes.maketrans(b"123456789", b"000000000")
_READABLE = ["number", "date", "zoned date", "month", "time"]


def distinct(values: pd.Series, name: str) -> tuple[Array, pd.Series]:
    """Each row's cell, or -1 if it is missing or blank, and the cells without their padding."""
    try:
        codes, found = pd.factorize(values)
    except (TypeError, NotImplementedError) as error:
        raise LocalBayesError(f"Column {name!r} must hold one plain value in each row.") from error
    clean = [
        (normalize("NFC", v.strip()) or None) if isinstance(v, str) else v for v in found.tolist()
    ]
    again, cells = pd.factorize(pd.Series(clean, dtype=object).to_numpy())
    return np.r_[again, -1][codes], pd.Series(cells, dtype=object)


def _shape(text: str) -> tuple[str, int]:
    """The sort of a cell, and where its offset from UTC begins."""
    sort = next((sort for sort, pattern in _SORTS.items() if re.fullmatch(pattern, text)), "word")
    zoned = sort == "date" and re.fullmatch(rf"(.*[t ][\d:.]+(?: ?[ap]m)?) ?{_ZONE}", text)
    return sort, zoned.end(1) if zoned and not re.fullmatch(_DAY, text) else len(text)


def _dates(text: list[str], cuts: Array) -> tuple[Array, Array]:
    """Days since 1970 in UTC, and the offset in minutes where one is written."""
    local = pd.Series([cell[:cut] for cell, cut in zip(text, cuts.tolist())], dtype=object)
    codes, zones = pd.factorize(np.array([c[k:] for c, k in zip(text, cuts.tolist())], object))
    days = np.full(len(text), np.nan)
    for form in ("ISO8601", "mixed"):  # the fast one first
        left = np.isnan(days)
        days[left] = as_days(pd.to_datetime(local[left], format=form, errors="coerce"))
    starts = pd.Series(["1970-01-01 00:00" + zone for zone in zones])
    shift = as_days(pd.to_datetime(starts, format="mixed", utc=True, errors="coerce"))
    return days + shift[codes], np.where(zones == "", np.nan, np.round(-1440 * shift))[codes]


def _times(text: pd.Series) -> pd.Series:
    """Days since midnight."""
    parts = text.str.lower().str.extract(r"^(\d+):([0-5]\d)(?::([0-5][\d.]+))? ?([ap]m)?$")
    hour, minute, second = (parts[k].astype(float) for k in range(3))
    hour = hour.where(parts[3].isna(), hour % 12 + 12 * (parts[3] == "pm"))
    return (3600 * hour + 60 * minute + second.fillna(0)) / 86_400


def as_days(times: pd.Series) -> Array:
    """Dates as days since 1970 in UTC, and durations as days, whatever their resolution."""
    ticks = (times.dt.tz_convert(None) if getattr(times.dtype, "tz", None) else times).to_numpy()
    since = ticks - np.datetime64(0, "s") if times.dtype.kind == "M" else ticks
    return since / np.timedelta64(1, "D")


def parse(cells: pd.Series) -> pd.DataFrame:
    """For each cell its `sort`, its `value` as a number or in days, and its `offset` from UTC."""
    value = np.array(pd.to_numeric(cells, errors="coerce"), dtype=float)
    sorts, offset = np.full(len(cells), "number", dtype=object), np.full(len(cells), np.nan)
    rest = np.flatnonzero(np.isnan(value))
    text = np.array([str(cell) for cell in cells.to_numpy()[rest]], dtype=object)
    # Patterns are matched once for each shape: the text with its digits made alike.
    shapes = [cell.encode(errors="replace").translate(_DIGITS) for cell in text]
    codes, shapes = pd.factorize(np.array(shapes, dtype=object))
    found = np.array([_shape(shape.decode().lower()) for shape in shapes], dtype=object)
    sorts[rest], cuts = found.reshape(-1, 2)[codes].T
    if (dated := (sorts[rest] == "date") | (sorts[rest] == "month")).any():
        value[rest[dated]], offset[rest[dated]] = _dates(text[dated].tolist(), cuts[dated])
    if (timed := sorts[rest] == "time").any():
        value[rest[timed]] = _times(pd.Series(text[timed]))
    sorts[np.isnan(value) & ((sorts == "month") | (sorts == "time"))] = "word"
    sorts[np.isnan(value) & (sorts == "date")] = "impossible"
    sorts[~np.isnan(value + offset)] = "zoned date"
    return pd.DataFrame({"sort": sorts, "value": value, "offset": offset})


def are_labels(sorts: pd.Series) -> bool:
    """Are there at least as many different words as different numbers and dates?"""
    counts = sorts.value_counts().clip(upper=ENOUGH)
    words = counts.filter(["word", "month", "time"]).sum()
    return bool(min(words, ENOUGH - 1) >= counts.sum() - words - counts.get("gap", 0))


def odd_cell(cells: pd.Series, sorts: pd.Series, name: str) -> tuple[Any, str, str] | None:
    """The first cell unlike most readable ones, what those are, and the remedy."""
    counts = sorts[sorts.isin(_READABLE)].value_counts()
    usual = counts.index[0] if len(counts) else "number"
    odd = sorts[sorts != usual]
    if not len(odd):
        return None
    at = odd.index[0] if len(counts) else odd.str.startswith("vague").idxmax()
    cell, sort = str(cells[at]), sorts[at]
    if sort == "vague date":
        usual = "date"
        remedy = "Its day, month and year can be read in several ways: convert the column with "
        remedy += "pandas.to_datetime(..., format=...)."
    elif sort == "vague number" and "," in cell:
        remedy = "Read the file with decimal=',' if that is a decimal comma, or else thousands=','."
    elif sort == "vague number":
        remedy = "Write it as a plain number, without a unit, separators or typographic characters."
    elif sort == "impossible":
        usual = usual if len(counts) else "date"
        remedy = "There is no such date, or it is out of pandas' range: correct it."
    elif {sort, usual} == {"date", "zoned date"}:
        remedy = "Write a time zone in every row or in none."
    elif cell == name.strip():
        remedy = "The header is repeated among the rows: drop that row."
    else:
        remedy = (
            f"If it marks a missing value, read the file with na_values=[{cell!r}]; otherwise "
            f"correct it or drop the row. A column of labels belongs in by= or in a global term, "
            f"C({name})."
        )
    return at, f"{usual.split()[-1]}s", remedy


def witnesses(values: pd.Series, name: str) -> pd.Series:
    """Few rows of a column, from which it is judged as it would be from them all."""
    codes, cells = distinct(values, name)
    found, first = np.unique(codes, return_index=True)
    first = first[found >= 0]
    if len(cells) > ENOUGH:
        first = first[parse(cells).groupby(["sort", "offset"], dropna=False).cumcount() < ENOUGH]
    return values.iloc[first]
