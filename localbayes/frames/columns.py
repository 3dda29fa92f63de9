"""Every type of column, reduced to floats or to a factor. The one place where types matter."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd
from pandas.api import types

from ..arrays import Array
from ..errors import LocalBayesError, listing
from .tables import row_label

DAY = pd.Timedelta(days=1)
_DATE_TEXT = (
    r"\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}.*|\d{1,2} [A-Za-z]{3,} \d{4}|[A-Za-z]{3,} \d{1,2}, \d{4}"
)
_NUMBER_TEXT = r"[-+−(<>$€£]?\s?[\d.,' \xa0\u202f]*\d[\d.,]*(?:[eE][-+]?\d+)?\s?[%$€£)]?"
_ISO = r"\d{4}-\d\d-\d\d(?:[T ][\d:.]+(?:Z|[-+]\d\d:?\d\d)?)?"


@dataclass(frozen=True)
class Kind:
    """What a column was found to be at the fit, so that new data are read the same way.

    Dates become days since 1970 and durations days, whatever their resolution.
    """

    name: str  # 'number', 'date', 'duration' or 'factor'
    zone: Any = None
    levels: tuple[Any, ...] = ()

    @property
    def timed(self) -> bool:
        return self.name in ("date", "duration")

    def restore(self, values: Array) -> Any:
        """Floats back to what the user would write."""
        if not self.timed:
            return values
        ticks = np.round(np.asarray(values) * 86_400e6).astype("int64")
        if self.name == "duration":
            return pd.TimedeltaIndex(ticks.view("m8[us]"))
        dates = pd.DatetimeIndex(ticks.view("M8[us]"))
        return dates if self.zone is None else dates.tz_localize("UTC").tz_convert(self.zone)

    def show(self, value: float, resolution: float = 0.0) -> str:
        """One value for a message, with enough digits to tell `resolution` apart."""
        if not self.timed:
            digits = (
                int(np.clip(np.log10(abs(value) / resolution + 1) + 3, 3, 15)) if resolution else 4
            )
            return (
                np.format_float_positional(value, digits, fractional=False, trim="-")
                if 1e-4 < abs(value) < 1e15
                else f"{value:.{digits}g}"
            )
        stamp = self.restore(np.array([value]))[0]
        return str(stamp.date() if self.name == "date" and resolution > 3 else stamp.round("s"))

    def show_width(self, width: float, digits: int = 3) -> str:
        """A window's width, as it would be typed in a formula."""
        if not self.timed:
            return f"{float(f'{width:.{digits}g}'):g}"
        unit, size = next(
            ((u, s) for u, s in (("D", 1), ("h", 24), ("min", 1440)) if width * s >= 1),
            ("s", 86_400),
        )
        return f"'{float(f'{width * size:.{digits}g}'):g}{unit}'"


def in_days(duration: Any, option: str) -> float:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pandas 2 and 3 prefer different spellings
            days = pd.Timedelta(duration) / DAY
    except (ValueError, OverflowError):
        days = np.nan
    if not days > 0:
        raise LocalBayesError(
            f"{option}={duration!r} is not a positive duration of fixed length. Use weeks, days, "
            "hours or less, such as '30D', '365.25D' or '6h'."
        )
    return float(days)


def _stripped(values: pd.Series) -> pd.Series:
    """As Python objects, with text unpadded and blanks missing."""
    codes, distinct = pd.factorize(values)
    clean = [
        (normalize("NFC", v.strip()) or None) if isinstance(v, str) else v
        for v in distinct.tolist()
    ]
    table = np.empty(len(clean) + 1, dtype=object)
    table[:-1] = clean
    return pd.Series(table[codes], index=values.index, dtype=object)


def _not_a_number(name: str, values: pd.Series, bad: Array) -> LocalBayesError:
    found = values[bad].astype(str)
    value, where = found.iloc[0], row_label(values.index, np.argmax(bad))
    if found.str.fullmatch(_DATE_TEXT).iloc[0]:
        remedy = "If these are dates, convert them with pandas.to_datetime(..., format=...)."
    elif "," in value and found.str.fullmatch(_NUMBER_TEXT).iloc[0]:
        remedy = "Read the file with decimal=',' if that is a decimal comma, or else thousands=','."
    elif value.strip() == name:
        remedy = "The header is repeated among the rows: drop that row."
    else:
        remedy = (
            f"If it marks a missing value, read the file with na_values=[{value!r}]; otherwise "
            f"correct it. A column of labels belongs in by= or in a global term, C({name})."
        )
    return LocalBayesError(
        f"Column {name!r} must hold numbers, but has {value!r} in {where}. {remedy}"
    )


def _from_objects(values: pd.Series, name: str, need_number: bool) -> pd.Series | None:
    """Numbers, dates or durations out of text and objects; None for a column of labels."""
    values = _stripped(values)
    present, found = values.notna().to_numpy(), types.infer_dtype(values, skipna=True)
    text = values[present].astype(str)
    try:
        if found in ("timedelta", "timedelta64"):
            return pd.to_timedelta(values)
        if found in ("date", "datetime", "datetime64"):
            return pd.to_datetime(values)
        if (
            found == "string"
            and text.head(1).str.fullmatch(_ISO).all()
            and text.str.fullmatch(_ISO).all()
        ):
            zoned = bool(text.str.contains(r":.*[Z+-]").all())
            return pd.to_datetime(values, format="ISO8601", utc=zoned)
    except (ValueError, TypeError) as error:
        raise LocalBayesError(
            f"The dates in column {name!r} cannot be read ({error}). Convert them with "
            "pandas.to_datetime."
        ) from error
    numbers = pd.to_numeric(values, errors="coerce").astype(float)
    bad = present & numbers.isna().to_numpy()
    if not bad.any():
        return numbers
    # Mostly numbers or dates: treating them as labels would be a silent misreading.
    if need_number or text.str.fullmatch(f"{_NUMBER_TEXT}|{_DATE_TEXT}").mean() > 0.5:
        raise _not_a_number(name, values, bad)
    return None


def _native(values: pd.Series) -> pd.Series:
    """Arrow's and pandas' own types for time and categories, as NumPy-backed ones."""
    dtype = values.dtype
    if isinstance(dtype, pd.PeriodDtype):
        return values.dt.to_timestamp()
    if isinstance(dtype, pd.ArrowDtype) and (dtype.kind in "Mm" or "dictionary" in str(dtype)):
        converted = values.array.__arrow_array__().to_pandas()
        return converted.set_axis(values.index)
    return values


def as_factor(values: pd.Series, name: str) -> pd.Categorical:
    """Levels in the order of the column's categories, or else sorted."""
    values = _native(values)
    try:
        clean = _stripped(values)
        levels = list(pd.unique(clean.dropna()))
    except TypeError as error:
        raise LocalBayesError(f"Column {name!r} must hold one plain value in each row.") from error
    if isinstance(values.dtype, pd.CategoricalDtype):
        levels = list(_stripped(values.cat.categories.to_series()).dropna().unique())
    else:
        levels.sort(
            key=lambda level: (
                (isinstance(level, str), level)
                if isinstance(level, str | int | float)
                else (2, str(level))
            )
        )
    # A column of whole numbers that was made float by a missing value keeps its labels.
    levels = [int(v) if isinstance(v, float) and v.is_integer() else v for v in levels]
    categories = pd.Index(levels, dtype=object)
    return pd.Categorical.from_codes(categories.get_indexer(clean), categories)


def read_column(values: pd.Series, name: str, need_number: bool) -> tuple[Any, Kind]:
    """Floats with NaN for missing, or a Categorical if it holds labels and they are allowed."""
    values = _native(values)
    if types.is_complex_dtype(values.dtype):
        raise LocalBayesError(f"Column {name!r} is complex. Use its real part or its modulus.")
    if isinstance(values.dtype, pd.CategoricalDtype) and not need_number:
        return as_factor(values, name), Kind("factor")
    if values.dtype.kind not in "fiubMm":
        try:
            converted = _from_objects(values, name, need_number)
        except TypeError as error:
            raise LocalBayesError(
                f"Column {name!r} must hold one plain value in each row."
            ) from error
        if converted is None:
            return as_factor(values, name), Kind("factor")
        values = converted
    if values.dtype.kind in "Mm":
        zone = getattr(values.dtype, "tz", None)
        stamps = (values if zone is None else values.dt.tz_convert(None)).to_numpy()
        ticks = stamps - np.datetime64(0, "s") if values.dtype.kind == "M" else stamps
        kind = Kind("date", zone) if values.dtype.kind == "M" else Kind("duration")
        return ticks / np.timedelta64(1, "D"), kind
    if isinstance(values.dtype, np.dtype):
        return np.array(values, dtype=float), Kind("number")
    return values.to_numpy(dtype=float, na_value=np.nan, copy=True), Kind("number")


def lookalikes(levels: tuple[Any, ...]) -> list[str]:
    """Two labels that differ only in case, width or closing punctuation, if there are any."""
    seen: dict[str, str] = {}
    for level in filter(lambda level: isinstance(level, str), levels):
        first = seen.setdefault(normalize("NFKC", level).casefold().rstrip(".,;\0"), level)
        if first != level:
            return [first, level]
    return []


def recode(values: Any, levels: tuple[Any, ...], name: str) -> pd.Categorical:
    """New labels in terms of the fit's levels."""
    known = pd.Index(levels, dtype=object)
    codes = np.r_[known.get_indexer(values.categories), -1][values.codes]
    unseen = (codes < 0) & (values.codes >= 0)
    if unseen.any():
        raise LocalBayesError(
            f"{name} has the level {values[np.argmax(unseen)]!r}, which the fit never saw. "
            f"The known levels are {listing(levels)}."
        )
    return pd.Categorical.from_codes(codes, known)


def read_again(values: pd.Series, name: str, kind: Kind) -> Any:
    """A column of new data, which must be of the kind that the fit saw."""
    if kind.name == "factor":
        return recode(as_factor(values, name), kind.levels, f"Column {name!r}")
    result, found = read_column(values, name, need_number=True)
    mismatch = found.name != kind.name or (found.zone is None) != (kind.zone is None)
    if mismatch and not np.isnan(result).all():
        was, now = (
            f"{k.name}s" + " with a time zone" * (k.zone is not None) for k in (kind, found)
        )
        raise LocalBayesError(
            f"Column {name!r} held {was} in the fit, but holds {now} now. Convert it."
        )
    return result


def is_missing(values: Any) -> Array:
    return values.codes < 0 if isinstance(values, pd.Categorical) else np.isnan(values)
