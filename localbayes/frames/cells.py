"""Cells of text: which are numbers, dates or times, and which one spoils its column.

Everything here works on a column's distinct values, so repeating a row changes no decision.
"""

from __future__ import annotations

from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import LocalBayesError

ENOUGH = 1_000  # distinct cells of one sort, past which more decide nothing
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"\d\d?:[0-5]\d(?::[0-5]\d(?:\.\d+)?)?(?: ?[ap]m)?"
_ZONE = r"(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|(?:[a-z]{3,9},? )?"
    rf"(?:\d\d?(?:st|nd|rd|th|\.)?[-/ ]?{_MONTH},?[-/ ]?|{_MONTH} \d\d?(?:st|nd|rd|th)?,? )\d{{4}}"
)
_SORTS = {  # the first that matches; what matches none is a 'word'
    "date": rf"(?:{_DAY})(?:(?:t|,? )(?:{_CLOCK}|\d\d(?:\d\d){{0,2}}) ?{_ZONE}?)?",
    "month": rf"\d{{4}}[-/](?:0[1-9]|1[0-2])|{_MONTH}[- ]\d{{4}}",
    "time": _CLOCK,
    "vague date": rf"\d\d?[-/.] ?(?:\d\d?|{_MONTH})[-/.] ?\d\d(?:\d\d)?(?:[t, ].*)?",
    "vague number": r"[-+−(]?[$€£]?\s?[-−]?[\d.,．，'’\s]*\d[.,]?(?:e[-+]?\d+)?\s?[-%$€£)]?",
    "gap": r"[-–—.?*]+|#?n[./]?a[.n]?|nat|null|none|missing|#[a-z/0]+[!?]",
}
_READABLE = ("number", "date", "month", "time")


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


def _dates(text: pd.Series) -> pd.DataFrame:
    """Days since 1970 in UTC, and the offset in minutes where one is written."""
    parts = text.str.extract(rf"^(.*?[t ][\d:.]+(?: ?[ap]m)?) ?({_ZONE})$")
    offsets = {z: pd.Timestamp(f"2000-01-01 00:00{z.upper()}") for z in parts[1].dropna().unique()}
    offset = parts[1].map({z: t.utcoffset().total_seconds() / 60 for z, t in offsets.items()})
    local, days = parts[0].where(parts[0].notna(), text).str.upper(), np.full(len(text), np.nan)
    for form in ("ISO8601", "mixed"):  # the fast one first
        left = np.isnan(days)
        days[left] = as_days(pd.to_datetime(local[left], format=form, errors="coerce"))
    offset = offset.astype(float)
    return pd.DataFrame({"value": days - offset.fillna(0) / 1440, "offset": offset})


def _times(text: pd.Series) -> pd.Series:
    """Days since midnight."""
    parts = text.str.extract(r"(\d+):([0-5]\d)(?::([0-5][\d.]+))? ?([ap]m)?$")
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
    value = pd.to_numeric(cells, errors="coerce").astype(float)
    found = pd.DataFrame({"sort": np.where(value.isna(), "word", "number"), "value": value})
    found["offset"] = np.nan
    text = cells[value.isna()].map(lambda cell: str(cell).lower()).astype(object)
    for sort, pattern in _SORTS.items():
        if not len(text):
            break
        match = text.str.fullmatch(pattern).to_numpy(bool)
        own, text = text[match], text[~match]
        found.loc[own.index, "sort"] = sort
        if len(own) and sort == "time":
            found.loc[own.index, "value"] = _times(own)
        elif len(own) and sort in _READABLE:
            found.loc[own.index, ["value", "offset"]] = _dates(own)
    found.loc[found["sort"].isin(_READABLE) & found["value"].isna(), "sort"] = "impossible"
    found.loc[found["offset"].notna(), "sort"] = "zoned date"
    return found


def are_labels(sorts: pd.Series) -> bool:
    """Are there at least as many different words as different numbers and dates?"""
    counts = sorts.value_counts().clip(upper=ENOUGH)
    words = counts.filter(["word", "month", "time"]).sum()
    return bool(min(words, ENOUGH - 1) >= counts.sum() - words - counts.get("gap", 0))


def odd_cell(cells: pd.Series, sorts: pd.Series, name: str) -> tuple[Any, str, str] | None:
    """The first cell unlike most readable ones, what those are, and the remedy."""
    counts = sorts[sorts.isin([*_READABLE, "zoned date"])].value_counts()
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
        remedy = "There is no such date or time, or it is out of pandas' range: correct it."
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
