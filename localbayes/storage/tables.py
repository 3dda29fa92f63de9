"""Columns, indexes and small DataFrames, as arrays and plain values."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array
from ..frames.columns import Column, Columns
from ..frames.scope import Scope
from .archive import Malformed

# The types of pandas that it would not infer from the values.
_KEPT = {"": None} | {name: name for name in ("object", "string", "Int64", "Int32", "Float64")}


class Labels(NamedTuple):
    name: Any
    numbers: Array | None
    values: Any
    type: str
    zone: Any = None
    regular: bool = False

    @classmethod
    def of(cls, values: pd.Index | pd.Series) -> Labels:
        index = pd.Index(values, tupleize_cols=False)
        if isinstance(index, pd.RangeIndex):
            return cls(index.name, None, [index.start, index.stop, index.step], "range")
        if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
            kind = f"{index.dtype.kind}8[{index.unit}]"
            zone, regular = getattr(index, "tz", None), index.freq is not None
            return cls(index.name, index.asi8, None, kind, zone, regular)
        if isinstance(index.dtype, np.dtype) and index.dtype.kind in "fiub":
            return cls(index.name, index.to_numpy(), None, "number")
        if isinstance(index, pd.CategoricalIndex):
            kind = "ordered" if index.ordered else "category"
            return cls(index.name, index.codes, index.categories.tolist(), kind)
        kind = str(index.dtype) if str(index.dtype) in _KEPT else ""
        return cls(index.name, None, index.tolist(), kind)

    def index(self, most: int) -> pd.Index:  # type: ignore[override]
        """It has no more than `most` entries."""
        found: Any
        if self.type == "range":
            found = pd.RangeIndex(*self.values)
        elif self.numbers is None:
            found = pd.Index(self.values, _KEPT[self.type], tupleize_cols=False)
        elif self.type in ("category", "ordered"):
            levels = pd.Index(self.values, tupleize_cols=False)
            found = pd.Categorical.from_codes(self.numbers, levels, self.type == "ordered")
        elif self.type == "number":
            found = self.numbers
        elif self.type[:3] in ("M8[", "m8["):
            found = pd.Index(self.numbers.astype(np.int64).view(self.type))
            found = found if self.zone is None else found.tz_localize("UTC").tz_convert(self.zone)
            found = type(found)(found, freq="infer" if self.regular else None)
        else:
            raise Malformed("a column is of no known type")
        if len(found) > most:
            raise Malformed("an index is longer than its table")
        return pd.Index(found, found.dtype, tupleize_cols=False).rename(self.name)


def levels_of(index: pd.Index) -> list[Labels]:
    return [Labels.of(index.get_level_values(k)) for k in range(index.nlevels)]


def index_of(levels: tuple[Labels, ...] | list[Labels], size: int) -> pd.Index:
    each = [level.index(size) for level in levels]
    return pd.MultiIndex.from_arrays(each) if each[1:] else each[0]


class Frame(NamedTuple):
    names: list[str]
    columns: list[Labels]
    index: list[Labels]  # type: ignore[assignment]

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Frame:
        columns = [Labels.of(values) for _, values in frame.items()]
        return cls(list(frame.columns), columns, levels_of(frame.index))

    def frame(self) -> pd.DataFrame:
        size = max(len(c.values if c.numbers is None else c.numbers) for c in self.columns)
        each = (own.index(size) for own in self.columns)
        frame = pd.concat([pd.Series(own, dtype=own.dtype) for own in each], axis=1)
        return frame.set_axis(list(self.names), axis=1).set_axis(index_of(self.index, size))


class StoredColumn(NamedTuple):
    name: str
    use: str  # a column may be read in several ways: see `Scope.alias`
    numbers: Array
    levels: Any
    exact: Any


def stored(scope: Scope, columns: Columns) -> list[StoredColumn]:
    found = []
    for alias, (data, kind, exact) in columns.items():
        labels = kind.name == "factor"
        numbers, levels = (data.codes, data.categories.tolist()) if labels else (data, None)
        name, use = scope.uses[alias]
        found.append(StoredColumn(name, use, numbers, levels, None if exact is None else [*exact]))
    return found


def restored(scope: Scope, columns: tuple[StoredColumn, ...] | list[StoredColumn]) -> Columns:
    found, aliases = {}, {use: alias for alias, use in scope.uses.items()}
    for name, use, numbers, levels, exact in columns:
        kind, data = scope.kinds[alias := aliases[name, use]], numbers.astype(float, copy=False)
        if kind.name == "factor":
            data = pd.Categorical.from_codes(numbers, pd.Index(levels, object, tupleize_cols=False))
        if exact is not None and not (kind.held and len(exact) == len(data)):
            raise Malformed(f"the column {name!r} has the wrong shape")
        found[alias] = Column(data, kind, None if exact is None else np.array(exact, dtype=object))
    return found
