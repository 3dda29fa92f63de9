"""Running an expression on the user's columns.

A column has two faces: its own type, and numbers. Each operation gets the one that it asks for, so
`a & b` sees booleans and `a + b` numbers, `d > '2024-01-01'` a date and `sin(d)` its days.
"""

from __future__ import annotations

import ast
import datetime
import operator
from collections.abc import Callable, Iterator
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..errors import LocalBayesError, ignoring
from .columns import Column, Columns, read_column
from .scope import Scope
from .transforms import FUNCTIONS, Coded

_OPERATORS: dict[type, Any] = {
    getattr(ast, node): getattr(operator, name)
    for node, name in zip(
        "Add Sub Mult Div FloorDiv Mod Pow BitAnd BitOr BitXor USub Invert "  # noqa: SIM905
        "Eq NotEq Lt LtE Gt GtE".split(),
        "add sub mul truediv floordiv mod pow and_ or_ xor neg invert "  # noqa: SIM905
        "eq ne lt le gt ge".split(),
    )
}
_MOMENTS = datetime.date | np.datetime64
_SPANS = datetime.timedelta | np.timedelta64


class Summarises(Exception):
    """Part of an expression boils the rows down, as x.mean() does."""


@cache
def tree(code: str) -> ast.expr:
    return ast.parse(code.strip(), mode="eval").body


def is_stateful(function: Any) -> bool:
    return getattr(function, "__is_stateful_transform__", False) is True


def check_clock(column: Column, name: str) -> None:
    if column.kind.held == "offsets":
        raise LocalBayesError(
            f"The dates in {name} have several offsets from UTC, and no zone to tell their clock "
            "time. Convert them with pandas.to_datetime(..., utc=True).dt.tz_convert(zone)."
        )


def _leaves(values: Any) -> Iterator[Any]:
    for value in values:
        nested = isinstance(value, list | tuple | set | dict) and not isinstance(value, Column)
        yield from _leaves(value) if nested else [value]


def _is_number(value: Any) -> bool:
    if isinstance(value, Column):
        return value.kind.name == "number" and value.kind.held != "bool"
    floats = getattr(getattr(value, "dtype", None), "kind", "") == "f"
    return floats or (isinstance(value, Real) and not isinstance(value, bool | _SPANS))


def _is_word(value: Any) -> bool:
    if isinstance(value, np.ndarray | pd.Index) and value.size:
        value = np.asarray(value).flat[0]
    return isinstance(value, str) or value is str


def _operand(value: Any) -> Any:
    """Times and integers that an operation gave have two faces as well."""
    rows = isinstance(value, pd.Series | pd.Index | np.ndarray) and value.ndim == 1
    if rows and value.dtype.kind in "Mmiu":
        return read_column(pd.Series(value), "", True)
    if isinstance(value, datetime.time):
        return pd.Timedelta(value.isoformat())
    return pd.Timestamp(value) if isinstance(value, _MOMENTS) else value


def _own(value: Any) -> Any:
    return value.view() if isinstance(value, Column) else value


def _text(value: Any) -> Any:
    written = isinstance(value, Column) and value.exact is not None
    return pd.Series(value.exact, dtype=object) if written else _own(value)


def _numbers(value: Any) -> Any:
    if isinstance(value, _MOMENTS | _SPANS):
        return read_column(pd.Series([value]), "", True).data[0]
    if not isinstance(value, Column):
        return value
    labels = value.kind.name == "factor"
    return pd.Series(read_column(value.view(), "", True).data if labels else value.data, copy=False)


def _faces(operands: list[Any], function: Any, by_label: bool) -> list[Callable[[Any], Any]]:
    """The ways to show an operation its operands, the likeliest first."""
    leaves = list(_leaves(operands))
    if is_stateful(function):
        return [_numbers, _own]
    if any(map(_is_word, leaves)):
        return [_text if by_label else _own, _text, _numbers]
    mathematical = isinstance(function, np.ufunc) and function not in (np.minimum, np.maximum)
    numeric = mathematical or function in (np.round, round) or any(map(_is_number, leaves))

    def usual(value: Any) -> Any:
        if not isinstance(value, Column) or value.kind.timed:
            return _numbers(value) if numeric else _own(value)
        if value.kind.doubt and numeric:
            raise LocalBayesError(value.kind.doubt)
        large = value.exact is not None and value.kind.held != "text"
        return _own(value) if large or value.kind.name == "factor" else _numbers(value)

    return [usual, _own, _text, _numbers]


def _apply(function: Any, *args: Any, _by_label: bool = False, **options: Any) -> Any:
    failures: list[Exception] = []
    for face in _faces([*args, *options.values()], function, _by_label):
        shown = None
        try:
            shown = [*map(face, args)], {name: face(value) for name, value in options.items()}
            return function(*shown[0], **shown[1])
        except Exception as error:
            if isinstance(error, LocalBayesError) and (shown or not failures):
                raise
            failures.append(error)
    raise failures[0]


def _power(base: Any, power: Any) -> Any:
    return (base * 1.0) ** power


def _alike(value: Any, other: Any) -> Any:
    """A time of day, or a date without a zone, in the terms of the column that it meets."""
    kind = other.kind if isinstance(other, Column) else None
    if kind and kind.name == "duration" and isinstance(value, str) and ":" in value[:3]:
        return kind.restore(read_column(pd.Series([value]), value, True).data)[0]
    if kind and kind.zone and isinstance(value, pd.Timestamp) and value.tz is None:
        return value.tz_localize(kind.zone)
    return value


class _Run:
    def __init__(self, scope: Scope, columns: Columns, state: dict[str, Any], strict: bool) -> None:
        self.scope, self.columns, self.state, self.strict = scope, columns, state, strict
        self.names = scope.environment()

    def reads(self, node: ast.AST) -> list[str]:
        return self.scope.aliases(ast.unparse(node))

    def operand(self, node: ast.expr) -> Any:
        value = self.value(node)
        return _operand(value) if self.reads(node) or not hasattr(value, "__len__") else value

    def value(self, node: ast.expr) -> Any:
        aliases = self.reads(node)
        if not aliases:
            return eval(ast.unparse(node), self.names)
        match node:
            case ast.Name(alias):
                return self.columns[alias]
            case ast.BinOp(a, ast.Pow(), b):  # never in integers, which could grow without end
                return _apply(_power, self.operand(a), self.operand(b))
            case ast.BinOp(a, op, b) | ast.Compare(a, [op], [b]) if type(op) in _OPERATORS:
                left, right = self.operand(a), self.operand(b)
                return _apply(_OPERATORS[type(op)], _alike(left, right), _alike(right, left))
            case ast.UnaryOp(op, a) if type(op) in _OPERATORS:
                return _apply(_OPERATORS[type(op)], self.operand(a))
            case ast.List(items) | ast.Tuple(items):
                shown = _apply(lambda *values: values, *map(self.operand, items))
                return list(shown) if isinstance(node, ast.List) else shown
            case ast.Attribute(a, name):
                owner = self.operand(a)
                if name == "dt" and isinstance(owner, Column):
                    check_clock(owner, self.scope.label(ast.unparse(a)))
                return _apply(operator.attrgetter(name), owner)
            case ast.Subscript(a, key) if not isinstance(key, ast.Slice | ast.Tuple):
                owner = self.value(a)
                result = _apply(operator.getitem, owner, self.operand(key))
                if isinstance(owner, tuple) and not isinstance(owner, Column):
                    return result
            case ast.Call(_, args, options) if all(o.arg for o in options) and not any(
                isinstance(arg, ast.Starred) for arg in args
            ):
                result = self.call(node)
                if ast.unparse(node.func) == "len":
                    return result
            case _:
                code = f"lambda {', '.join(aliases)}: {ast.unparse(node)}"
                return _apply(eval(code, self.names), *map(self.columns.get, aliases))
        sized = np.isscalar(result) or isinstance(
            result, np.ndarray | pd.Series | _MOMENTS | _SPANS
        )
        if self.strict and sized and len(self.columns[aliases[0]].data) not in np.shape(result):
            raise Summarises
        return result

    def call(self, node: ast.Call) -> Any:
        def arguments(args: list[ast.expr]) -> tuple[list[Any], dict[Any, Any]]:
            return [*map(self.operand, args)], {o.arg: self.operand(o.value) for o in node.keywords}

        if isinstance(node.func, ast.Attribute) and self.reads(node.func):
            name, (args, options) = node.func.attr, arguments([node.func.value, *node.args])
            return _apply(
                lambda owner, *rest, **named: getattr(owner, name)(*rest, **named),
                *args,
                _by_label=name in ("isin", "map", "replace"),
                **options,
            )
        function = self.value(node.func)
        if not is_stateful(function):
            args, options = arguments(node.args)
            direct = function in (Coded, FUNCTIONS["I"])
            return function(*args, **options) if direct else _apply(function, *args, **options)
        first, key = self.operand(node.args[0]), ast.unparse(node)
        if key not in self.state:  # its other arguments, such as knots, are remembered with it
            strict, self.strict = self.strict, False
            self.state[key] = {}, *arguments(node.args[1:])
            self.strict = strict
        state, args, options = self.state[key]
        return _apply(function, first, *args, _state=state, **options)


def evaluate(
    scope: Scope, code: str, columns: Columns, state: dict[str, Any], strict: bool = False
) -> Any:
    """`state` learns, then replays, transforms such as `scale`. `strict` raises `Summarises`."""
    if code in columns:
        return columns[code]
    try:
        with ignoring(), np.errstate(all="ignore"):  # a wrong value is refused later, with its row
            return _Run(scope, columns, state, strict).value(tree(code))
    except (LocalBayesError, Summarises):
        raise
    except Exception as error:
        raise scope.failure(code, error) from error
