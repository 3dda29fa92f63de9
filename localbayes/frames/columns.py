"""Every type of column, reduced to floats or to a factor, and shown again as the user gave it."""

from __future__ import annotations

from dataclasses import replace
from datetime import UTC, timedelta, timezone
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np
import pandas as pd
from pandas.api import types

from ..arrays import Array
from ..errors import LocalBayesError, listing
from .cells import are_labels, as_days, distinct, odd_cell, parse
from .kinds import Kind as Kind
from .kinds import in_days as in_days
from .tables import row_label


class Column(NamedTuple):
    data: Any  # floats with NaN for missing, or a Categorical
    kind: Kind
    exact: Array | None = None  # what floats cannot hold: text, or integers past 2**53

    def take(self, rows: Any) -> Column:
        return Column(self.data[rows], self.kind, None if self.exact is None else self.exact[rows])

    @property
    def missing(self) -> Array:
        return self.data.codes < 0 if self.kind.name == "factor" else np.isnan(self.data)

    @property
    def discrete(self) -> bool:
        return self.kind.name == "factor" or self.kind.held == "bool"

    @property
    def varies(self) -> bool:
        """Is it a number along which a curve can be drawn?"""
        return not self.discrete and -np.inf < self.data.min() < self.data.max() < np.inf

    @property
    def first(self) -> str:
        """Its first value, in words."""
        value, kind = self.data[0], self.kind
        if kind.held == "bool" and value in (0, 1):
            return str(bool(value))
        return str(value) if kind.name == "factor" else kind.show(value)

    def spread(self, size: int) -> Column:
        """Each of its levels, or at most `size` values evenly over its range."""
        if not self.varies:
            codes = getattr(self.data, "codes", self.data)
            return self.take(np.unique(codes, return_index=True)[1])
        grid = np.linspace(self.data.min(), self.data.max(), size)
        # An expression such as k % 2 has no value between whole numbers.
        return Column(np.unique(grid.round()) if self.kind.held == "int" else grid, self.kind)

    def view(self) -> pd.Series:
        """Complete rows, in the type that they had at the fit."""
        data, kind = self.data, self.kind
        if kind.name == "factor":
            levels = pd.Index(list(data.categories), tupleize_cols=False)
            labels = pd.Categorical.from_codes(data.codes, levels, kind.held == "ordered")
            return pd.Series(labels if kind.held else np.asarray(labels))
        if kind.timed:
            return pd.Series(kind.restore(data))
        if kind.held == "text" and self.exact is None:
            return pd.Series([np.format_float_positional(v, trim="-") for v in data])
        if self.exact is not None:
            return pd.Series(self.exact, dtype=object)
        if kind.held == "bool":
            return pd.Series(data > 0.5)
        whole = kind.held == "int" and (data == np.round(data)).all()
        return pd.Series(data.astype("int64") if whole else data)

    def typical(self) -> Column:
        """One row: the mean, or the reference level."""
        if self.kind.name == "factor":
            return self.take([np.argmin(self.data.codes)])
        with np.errstate(invalid="ignore"):  # infinities are refused where they are used
            mean = self.data.mean(keepdims=True)
            nearest = 0 if self.exact is None else np.argmin(np.abs(self.data - mean))
        return self.take([nearest])._replace(data=mean)


Columns = dict[str, Column]  # by alias


def subset(columns: Columns, rows: Any) -> Columns:
    return {alias: column.take(rows) for alias, column in columns.items()}


def stacked(pieces: list[Column]) -> Column:
    """Some rows of one column, and then others."""
    if pieces[0].kind.name == "factor":
        return Column(types.union_categoricals([p.data for p in pieces]), pieces[0].kind)
    return Column(np.concatenate([piece.data for piece in pieces]), pieces[0].kind)


def _coded(codes: Array, cells: Any, levels: Any) -> pd.Categorical:
    place = {level: k for k, level in enumerate(levels)}
    table = np.array([*(place.get(cell, -1) for cell in cells), -1])
    return pd.Categorical.from_codes(
        table[codes], pd.Index(list(levels), dtype=object, tupleize_cols=False)
    )


def _rank(level: Any) -> tuple[int, Any]:
    return (0, level) if isinstance(level, Real | Decimal) else (1, str(level))


def as_factor(values: pd.Series, name: str) -> Column:
    """Levels in the order of the column's categories, or else sorted."""
    codes, cells = distinct(values, name)
    if isinstance(values.dtype, pd.CategoricalDtype):
        found = distinct(values.cat.categories.to_series(), name)[1].tolist()
        held = "ordered" if values.cat.ordered else "category"
    else:
        found, held = sorted(cells, key=_rank), ""
    # A column of whole numbers that was made float by a missing value keeps its labels.
    levels = tuple(int(v) if isinstance(v, float) and v.is_integer() else v for v in found)
    return Column(_coded(codes, cells, levels), Kind("factor", levels=levels, held=held))


def _from_cells(values: pd.Series, name: str, need_number: bool) -> Column:
    """Numbers, dates, durations or labels out of text and objects."""
    codes, cells = distinct(values, name)
    held = types.infer_dtype(cells)
    zones = {str(getattr(cell, "tzinfo", None)) for cell in cells} if "date" in held else {""}
    if held.startswith(("date", "timedelta")) and len(zones) == 1:
        convert = pd.to_datetime if "date" in held else pd.to_timedelta
        times = convert(cells, errors="coerce")
        if times.notna().all():
            return read_column(pd.Series(times.array.take(codes, allow_fill=True)), name, True)
    found = parse(cells)
    if len(cells) and not need_number and are_labels(found["sort"]):
        return as_factor(values, name)
    if odd := odd_cell(cells, found["sort"], name):
        at, wanted, remedy = odd
        where = row_label(values.index, np.argmax(codes == at))
        doubt = (
            f"Column {name!r} must hold {wanted}, but has {str(cells[at])!r} in {where}. {remedy}"
        )
        if need_number:
            raise LocalBayesError(doubt)
        labels = as_factor(values, name)
        return labels._replace(kind=replace(labels.kind, doubt=doubt))
    data = np.r_[found["value"], np.nan][codes]
    sort = found["sort"].iloc[0] if len(cells) else "number"
    held = {"string": "text", "boolean": "bool", "integer": "int"}.get(held, "")
    kind = Kind({"number": "number", "time": "duration"}.get(sort, "date"), held=held)
    if sort == "zoned date":
        first, *others = found["offset"].unique()
        zone = UTC if others else timezone(timedelta(minutes=first))
        kind = replace(kind, zone=zone, held="offsets" if others else held)
    lossy = held == "text" or (held == "int" and found["value"].abs().max() >= 2**53)
    return Column(data, kind, np.append(cells.to_numpy(), [None])[codes] if lossy else None)


def read_column(values: pd.Series, name: str, need_number: bool) -> Column:
    """Floats, or a factor if the column holds labels and they are allowed."""
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    code = values.dtype.kind
    if code == "c":
        raise LocalBayesError(f"Column {name!r} is complex. Use its real part or its modulus.")
    if isinstance(values.dtype, pd.CategoricalDtype) and not need_number:
        return as_factor(values, name)
    if code in "Mm":
        zone = getattr(values.dtype, "tz", None)
        return Column(as_days(values), Kind("date", zone) if code == "M" else Kind("duration"))
    if code not in "fiub":
        return _from_cells(values, name, need_number)
    plain = isinstance(values.dtype, np.dtype)
    data = np.array(values, float) if plain else values.to_numpy(float, copy=True, na_value=np.nan)
    large = code in "iu" and (np.abs(data) >= 2**53).any()
    kind = Kind("number", held={"f": "", "b": "bool"}.get(code, "int"))
    return Column(data, kind, values.astype(object).to_numpy() if large else None)


def read_again(values: pd.Series, name: str, kind: Kind) -> Column:
    """A partition's column or new data's, which must be of the kind that the fit saw."""
    if kind.name == "factor":
        labels, known = as_factor(values, name).data, kind.levels
        if kind.held != "ordered":  # a new label is wrong only where it needs a coefficient
            known = tuple(dict.fromkeys([*known, *labels.categories]))
        return Column(recode(labels, known, f"Column {name!r}"), kind)
    column = read_column(values, name, need_number=True)
    was, now = (
        f"{k.name}s" + " with a time zone" * (k.zone is not None) for k in (kind, column.kind)
    )
    if was != now and not column.missing.all():
        raise LocalBayesError(
            f"Column {name!r} held {was} in the fit, but holds {now} now. Convert it."
        )
    textual = column.kind.held == "text"
    return Column(column.data, kind, column.exact if textual == (kind.held == "text") else None)


def recode(values: pd.Categorical, levels: tuple[Any, ...], name: str) -> pd.Categorical:
    """New labels in terms of the fit's levels."""
    coded = _coded(values.codes, values.categories, levels)
    unseen = (coded.codes < 0) & (values.codes >= 0)
    if unseen.any():
        raise LocalBayesError(
            f"{name} has the level {values[np.argmax(unseen)]!r}, which the fit never saw. "
            f"The known levels are {listing(levels)}."
        )
    return coded


def used_levels(values: pd.Categorical) -> tuple[Any, ...]:
    return tuple(
        values.categories[np.bincount(values.codes + 1, None, len(values.categories) + 1)[1:] > 0]
    )


def lookalikes(levels: tuple[Any, ...]) -> list[str]:
    """Two labels that differ only in case, width or closing punctuation, if there are any."""
    seen: dict[str, str] = {}
    for level in filter(lambda level: isinstance(level, str), levels):
        first = seen.setdefault(normalize("NFKC", level).casefold().rstrip(".,;\0"), level)
        if first != level:
            return [first, level]
    return []
