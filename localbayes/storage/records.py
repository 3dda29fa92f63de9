"""Records of named fields as JSON, by a schema that says what each field may hold.

Nothing is made from a file but the records of the schema, and only from fields of the right type.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MethodType
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, issparse

from .. import limits
from ..arrays import Array
from ..errors import NO_ROWS
from .archive import Malformed
from .values import from_json, to_json

_FIELD = re.compile(r"([!=]?)(\w+)(?:@(\w+))?(?:\(([\w,]+)\))?:(\S+)")
_PLAIN = {"bool": bool, "text": str}
_OMITTED = {"omitted": "rows"}


class Field(NamedTuple):
    name: str
    source: str  # the attribute that holds it
    shape: str  # a letter for each dimension, which has one length throughout a record
    type: str
    of_rows: bool  # it is left out of a file without the rows
    derived: bool  # a fit works it out, and the stored value then takes the place of that


@dataclass(frozen=True)
class Record:
    """One kind of record. Its fields are written `name:type`, with spaces between them.

    A `!` or an `=` before one marks it as in `Field`, `name@attribute` renames it, and
    `name(m,k)` gives its shape.
    """

    name: str
    group: str  # by which a type can name it and its like together
    of: Any  # a class, a method of the record in its one field, or the only object of its kind
    written: str
    about: str
    make: Callable[..., Any] | None = None  # from the fields, by their sources

    @cached_property
    def fields(self) -> list[Field]:
        return [
            Field(name, source or name, shape.replace(",", ""), kind, mark == "!", mark == "=")
            for mark, name, source, shape, kind in _FIELD.findall(self.written)
        ]

    def _check_shapes(self, values: dict[str, Any]) -> None:
        lengths: dict[str, int] = {}
        for field in self.fields:
            if field.shape and (own := values[field.name]) is not None:
                shape = (len(own),) if isinstance(own, tuple) else own.shape
                if shape != tuple(map(lengths.setdefault, field.shape, (*shape, -1))):
                    raise Malformed(f"the {field.name} of a {self.name} has the wrong shape")

    def made(self, values: dict[str, Any]) -> Any:
        self._check_shapes(values)
        given = {field.source: values[field.name] for field in self.fields if not field.derived}
        if "__self__" in given:
            return getattr(given["__self__"], self.of.__name__)
        if self.make is None and not isinstance(self.of, type):
            return self.of
        found = (self.make or self.of)(**given)
        for field in (field for field in self.fields if field.derived):
            vars(found)[field.source] = values[field.name]
        return found


class Schema:
    def __init__(self, records: Iterable[Record]) -> None:
        self.records = {record.name: record for record in records}
        self._by_source = {record.of: record for record in self.records.values()}

    def record_of(self, value: Any) -> Record | None:
        """A record that has its own way to be made also stands for its class's subclasses."""
        if isinstance(value, MethodType):
            owners = type(value.__self__).__mro__
            keys: list[Any] = [vars(owner).get(value.__name__) for owner in owners]
            return next((self._by_source[key] for key in keys if key in self._by_source), None)
        if type(value) in self._by_source or (callable(value) and hasattr(value, "__name__")):
            return self._by_source.get(type(value)) or self._by_source.get(value)
        inherited = (self._by_source.get(owner) for owner in type(value).__mro__)
        return next((record for record in inherited if record and record.make), None)


def _choices(written: str) -> Iterator[str]:
    """The types between the bars, outside any brackets."""
    depth = first = 0
    for at, char in enumerate(written + "|"):
        depth += (char in "[{(") - (char in "]})")
        if char == "|" and not depth:
            yield written[first:at]
            first = at + 1


def _key(value: Any) -> object:
    """A method is a new object each time that it is looked up."""
    return (id(value.__self__), value.__name__) if isinstance(value, MethodType) else id(value)


class Writer:
    """What is met a second time is written as a reference to the first."""

    def __init__(self, schema: Schema, rows: bool) -> None:
        self.schema, self.rows, self.arrays = schema, rows, dict[str, Array]()
        self._seen: dict[object, tuple[Any, dict[str, Any]]] = {}
        self._ids = 0

    def give(self, given: Mapping[str, Any]) -> None:
        """These are what a reader makes for itself, and are written by name."""
        self._seen |= {_key(own): (own, {"given": name}) for name, own in given.items()}

    def met(self, *kinds: type) -> list[Any]:
        """All that it has written of some classes."""
        return [value for value, _ in self._seen.values() if isinstance(value, kinds)]

    def _array(self, values: Array) -> dict[str, Any]:
        if values.ndim == 1 and len(values) > 1 and not values.strides[0]:
            return {"constant": to_json(values[0]), "length": len(values)}
        self.arrays[name := f"arrays/{len(self.arrays)}.npy"] = values
        return {"array": name}

    def _record(self, value: Any, record: Record) -> dict[str, Any]:
        found: dict[str, Any] = {"is": record.name}
        for field in record.fields:
            own = getattr(value, field.source, None)
            if field.of_rows and not self.rows and own is not None:
                found[field.name] = _OMITTED
            else:
                found[field.name] = to_json(own) if field.type == "value" else self(own)
        return found

    def _again(self, first: dict[str, Any]) -> dict[str, Any]:
        if "is" not in first:
            return first
        if "id" not in first:
            first["id"] = self._ids = self._ids + 1
        return {"same": first["id"]}

    def __call__(self, value: Any) -> Any:
        if _key(value) in self._seen:
            return self._again(self._seen[_key(value)][1])
        if value is NO_ROWS:
            return _OMITTED
        if isinstance(value, np.ndarray) and value.ndim:
            found = self._array(value)
        elif (record := self.schema.record_of(value)) is not None:
            found = self._record(value, record)
        elif issparse(value):
            own = csr_array(value)
            return {"sparse": self([own.data, own.indices, own.indptr]), "shape": self(own.shape)}
        elif isinstance(value, slice):
            return self([value.start, value.stop])
        elif isinstance(value, list | tuple | frozenset | dict):
            items = value.items() if isinstance(value, dict) else value
            return list(map(self, sorted(items) if isinstance(value, frozenset) else items))
        elif isinstance(value, np.generic | np.ndarray | int | float | str | None):
            return to_json(value)
        else:
            raise TypeError(f"The format has no record for {type(value)}.")
        self._seen[_key(value)] = value, found
        return found


class Parser:
    """The reverse of a `Writer`. It must be shown the parts of a document in the same order."""

    def __init__(self, schema: Schema, arrays: Mapping[str, Array]) -> None:
        self.schema, self.arrays, self.given = schema, arrays, dict[str, Any]()
        self._made: dict[int, tuple[Record, Any]] = {}
        self.longest = max([limits.CELLS, *(max(own.shape, default=0) for own in arrays.values())])

    def _array(self, found: dict[str, Any]) -> Array:
        if "array" in found:
            return self.arrays[found["array"]]
        value = self(found["constant"], "bool|int|float")
        return np.broadcast_to(value, self(found["length"], "count"))

    def _sparse(self, found: dict[str, Any]) -> csr_array:
        matrix = csr_array(self(found["sparse"], "[array]"), self(found["shape"], "[count]"))
        matrix.check_format(full_check=True)  # its compiled routines trust the indices
        return matrix

    def _record(self, found: dict[str, Any]) -> Any:
        record = self.schema.records[found["is"]]
        values = {}
        for field in record.fields:
            if field.name not in found:
                raise Malformed(f"a {record.name} lacks its {field.name}")
            left_out = field.of_rows and found[field.name] == _OMITTED
            values[field.name] = NO_ROWS if left_out else self(found[field.name], field.type)
        made = record.made(values)
        if "id" in found:
            self._made[found["id"]] = record, made
        return made

    def _fits(self, found: Any, wanted: str) -> bool:
        name, _, most = wanted.partition("<")
        if wanted[0] in "[{(" or wanted == "span":
            return isinstance(found, list)
        if name in ("int", "count", "float"):
            if name == "float" and isinstance(found, dict):
                return "float" in found and not most
            limit = float(most or (self.longest + 1 if name == "count" else "inf"))
            return type(found) in (int, float)[: 1 + (name == "float")] and abs(found) < limit
        if wanted == "none" or wanted in _PLAIN:
            return found is None if wanted == "none" else type(found) is _PLAIN[wanted]
        if not isinstance(found, dict):
            return False
        if "given" in found:
            return found["given"] in self.given and _is_given(found["given"], wanted)
        if wanted in ("array", "sparse"):
            return "is" not in found and bool({wanted, "constant"} & found.keys())
        record = (
            self._made[found["same"]][0]
            if "same" in found
            else self.schema.records.get(found.get("is", ""))
        )
        return record is not None and wanted in (record.name, record.group)

    def __call__(self, found: Any, written: str) -> Any:
        """As one of the types that are `written`."""
        if written == "value":
            return from_json(found)
        wanted = next((own for own in _choices(written) if self._fits(found, own)), None)
        if wanted is None:
            raise Malformed(f"a field that should be {written} is {str(found)[:60]}")
        if wanted == "span":
            return slice(*self(found, "[count]"))
        if wanted[0] == "[":
            return tuple(self(own, wanted[1:-1]) for own in found)
        if wanted[0] == "(":
            each = zip(found, wanted[1:-1].split(","), strict=True)
            return tuple(self(own, kind) for own, kind in each)
        if wanted[0] == "{":
            return {self(key, "int|text"): self(own, wanted[1:-1]) for key, own in found}
        if not isinstance(found, dict):
            return float(found) if wanted.startswith("float") else found
        if "given" in found:
            return self.given[found["given"]]
        if "same" in found:
            return self._made[found["same"]][1]
        if "is" in found:
            return self._record(found)
        if "sparse" in found:
            return self._sparse(found)
        return from_json(found) if "float" in found else self._array(found)


def _is_given(name: str, wanted: str) -> bool:
    """A given object's name begins with its type."""
    return name.partition(" ")[0] == wanted
