"""The syntax and the functions that a stored formula may use.

They reach no file and no other code. Nor can they make anything far larger than the columns: only
numbers are multiplied, lists are flat, and no power is taken in Python's unbounded integers.
"""

from __future__ import annotations

import ast
import operator
from dataclasses import dataclass
from numbers import Real
from typing import NoReturn

import numpy as np

from .. import limits
from ..errors import LocalBayesError
from ..frames.expressions import tree
from ..frames.scope import ModuleName, Scope


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


_MATHS = "log log10 log2 log1p exp exp2 expm1 sqrt sin cos tan tanh"
_BASES = "poly bs cc cr cs ns"
_CODINGS = _names("Treatment Poly Sum Helmert Diff")
FUNCTIONS = _CODINGS | _names(
    f"{_MATHS} {_BASES} exp10 arctan abs floor ceil round sign minimum maximum ifelse center scale "
    "standardize float I C factor"
)
MODULES = {
    "numpy": _names(
        f"{_MATHS} pi e inf nan cbrt sinh cosh arcsin arccos arctan arctan2 arcsinh arccosh "
        "arctanh hypot deg2rad rad2deg radians degrees logaddexp heaviside sign abs absolute floor "
        "ceil square power mod rint round trunc minimum maximum clip where isin digitize interp "
        "isnan logical_and logical_or logical_not mean median std min max quantile percentile "
        "linspace datetime64 timedelta64"
    ),
    "math": _names(f"{_MATHS} pi e tau"),
    "scipy.special": _names("expit logit erf erfc ndtr ndtri gamma gammaln digamma"),
    "pandas": _names("Timestamp Timedelta to_datetime to_timedelta cut"),
}
CONTRASTS = _names("treatment sum helmert diff poly SAS custom")
FIELDS = _names(  # of a column's .dt
    "year quarter month day hour minute second dayofweek day_of_week weekday dayofyear day_of_year "
    "days_in_month is_month_start is_month_end is_leap_year days seconds date time"
)
METHODS = _names(  # of a column, its .dt or its .str
    "abs round clip between isin map astype where mean median std min max quantile total_seconds "
    "day_name month_name normalize lower upper strip len startswith endswith"
)
_TYPES = _names("bool int float str category")
_CONSTANTS = {"pi": np.pi, "e": np.e, "tau": 2 * np.pi, "inf": np.inf, "TRUE": 1.0, "FALSE": 0.0}
# These give numbers whatever they are given, and those never do. The rest do if given numbers.
_NUMBERS = _names(
    f"{_BASES} isin between digitize interp total_seconds len startswith endswith Timestamp "
    "Timedelta datetime64 timedelta64"
)
_OTHERS = _names("linspace cut day_name month_name")
_SIZES = {"linspace": (2, "num"), "cut": (1, "bins")}  # the argument that says how many to make
_DIGITS = 308  # all that a float has, on either side of the point
_FOLDED = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_OPERATORS = *_FOLDED, ast.FloorDiv, ast.Mod, ast.BitAnd, ast.BitOr, ast.BitXor
_GROWING = ast.Mult, ast.Pow, ast.Mod  # which can make text or a list of any length


def is_flat(value: object) -> bool:
    """Is a constant one value, or a list or a dict of single values?"""
    containers = list | tuple | set | frozenset | dict | np.ndarray
    if not isinstance(value, containers) or (isinstance(value, np.ndarray) and not value.ndim):
        return True
    items = value.values() if isinstance(value, dict) else value
    return not any(isinstance(item, containers) for item in items)


def _is_zone(named: dict[str, ast.expr]) -> bool:
    """Is any tz= written out as a zone's name? With 'dateutil/' before it, pandas takes a path."""
    zone = named.get("tz", ast.Constant("UTC"))
    return isinstance(zone, ast.Constant) and not str(zone.value).startswith("dateutil")


@dataclass(frozen=True)
class Allowed:
    scope: Scope
    trusted: frozenset[str]  # the names that the user gives by context=
    parameters: tuple[str, ...] = ()  # of a nonlinear start

    def check(self, code: str) -> None:
        try:
            node = tree(code)
        except (SyntaxError, ValueError) as error:
            raise self.scope.failure(code, error) from None
        self._is_number(node)

    def _refuse(self, node: ast.AST) -> NoReturn:
        raise LocalBayesError(
            f"A saved formula cannot use {self.scope.label(ast.unparse(node))[:80]}, which is not "
            "in the manual's list of safe expressions. Compute it as a column, or put it in a "
            "function of your own, which load() is then given by context=."
        )

    def _is_ours(self, name: str) -> bool:
        """Has the name the meaning that it has in every formula?"""
        return name not in self.scope.captured and name not in self.parameters

    def _names_in(self, node: ast.expr) -> frozenset[str] | None:
        """What may be taken from it, if it is a module."""
        if not isinstance(node, ast.Name):
            return None
        if self._is_ours(node.id):
            return {"np": MODULES["numpy"], "contr": CONTRASTS}.get(node.id)
        own = self.scope.captured.get(node.id)
        return MODULES.get(own.name, frozenset()) if isinstance(own, ModuleName) else None

    def _value(self, node: ast.expr) -> float:
        """Of plain arithmetic, and otherwise NaN. In floats it is quick, however large."""
        match node:
            case ast.Constant(int(value) | float(value)):
                return min(value, np.inf) if value < 1e308 else np.inf
            case ast.Name(name) | ast.Attribute(_, name) if name in _CONSTANTS and self._is_ours(
                name
            ):
                return _CONSTANTS[name]
            case ast.Name(name) if isinstance(own := self.scope.captured.get(name), Real):
                return float(own)
            case ast.UnaryOp(ast.USub(), a):
                return -self._value(a)
            case ast.BinOp(a, op, b) if type(op) in _FOLDED:
                both = np.array([self._value(a), self._value(b)], dtype=float)
                with np.errstate(all="ignore"):
                    return np.nan if np.isnan(both).any() else float(_FOLDED[type(op)](*both))
        return np.nan

    def _varies(self, node: ast.expr) -> bool:
        names = {own.id for own in ast.walk(node) if isinstance(own, ast.Name)}
        return not names.isdisjoint([*self.scope.uses, *self.parameters, *self.trusted])

    def _name(self, node: ast.Name) -> bool:
        name, scope = node.id, self.scope
        if name in scope.uses:
            return scope.kinds[name].name != "factor"
        if name in self.parameters or name in self.trusted:
            return True
        if (
            name in scope.captured
            and self._names_in(node) is None
            and is_flat(scope.captured[name])
        ):
            return isinstance(scope.captured[name], Real)
        if not self._is_ours(name) or name not in ("pi", "TRUE", "FALSE", *_CODINGS):
            self._refuse(node)
        return name not in _CODINGS

    def _operation(self, node: ast.BinOp) -> bool:
        numbers = self._is_number(node.left) & self._is_number(node.right)
        if not isinstance(node.op, _OPERATORS) or (isinstance(node.op, _GROWING) and not numbers):
            self._refuse(node)
        if isinstance(node.op, ast.Pow) and not (
            self._varies(node) or np.isfinite(self._value(node))
        ):
            self._refuse(node)
        return numbers

    def _attribute(self, node: ast.Attribute, among: frozenset[str]) -> bool:
        """Does what it is taken from hold numbers? That is a module, or else a column."""
        owner, names = node.value, self._names_in(node.value)
        if names is None and isinstance(owner, ast.Attribute) and owner.attr in ("dt", "str"):
            owner = owner.value
        reads = self.scope.aliases(ast.unparse(owner))
        if node.attr not in (among if names is None else names) or not (names or reads):
            self._refuse(node)
        return names is not None or self._is_number(owner)

    def _arguments(self, node: ast.Call, name: str) -> bool:
        """Are they all numbers?"""
        named = {own.arg or "_": own.value for own in node.keywords}
        given = [*node.args, *named.values()]
        if any(key in ("out", "dtype", "axis", "shape") or key[0] == "_" for key in named):
            self._refuse(node)
        if name == "astype":
            if len(given) != 1 or (wanted := ast.unparse(given[0]).strip("'")) not in _TYPES:
                self._refuse(node)
            return wanted in ("bool", "int", "float") and self._is_ours(wanted)
        if name == "custom":  # whose contrasts are a table
            given = [row for own in given for row in getattr(own, "elts", [own])]
        numbers = list(map(self._is_number, given))
        if name == "Timestamp" and not (all(numbers[1 : len(node.args)]) and _is_zone(named)):
            self._refuse(node)
        if name == "round":  # whose time grows with the digits
            of_column = isinstance(f := node.func, ast.Attribute) and not self._names_in(f.value)
            digits = [*node.args[0 if of_column else 1 :], *named.values()]
            if not all(abs(self._value(own)) <= _DIGITS for own in digits):
                self._refuse(node)
        if name in _SIZES:
            place, key = _SIZES[name]
            size = node.args[place] if node.args[place:] else named.get(key, ast.Constant(0))
            listed = isinstance(size, ast.List | ast.Tuple) or not self._is_number(size)
            if not (all(numbers[:place]) and (listed or abs(self._value(size)) <= limits.COLUMNS)):
                self._refuse(node)
        return all(numbers)

    def _call(self, node: ast.Call) -> bool:
        match node.func:
            case ast.Name(name) if name in self.trusted:
                return self._arguments(node, "") or True
            case ast.Name(name) if name in FUNCTIONS and self._is_ours(name):
                numbers = self._arguments(node, name)
            case ast.Attribute(_, name):
                owner, numbers = self._attribute(node.func, METHODS), self._arguments(node, name)
                numbers = numbers and (owner or name == "astype")
            case _:
                self._refuse(node.func)
        return name in _NUMBERS or (numbers and name not in _OTHERS)

    def _is_number(self, node: ast.AST) -> bool:
        """Refuses what is not allowed. Otherwise, does it give numbers, and not text or a list?"""
        match node:
            case ast.Constant(value):
                return isinstance(value, Real)
            case ast.Name():
                return self._name(node)
            case ast.BinOp():
                return self._operation(node)
            case ast.UnaryOp(_, a):
                return self._is_number(a)
            case ast.Compare(a, _, others):
                return bool(list(map(self._is_number, [a, *others])))
            case ast.List(items) | ast.Tuple(items) | ast.Set(items):
                return self._items(node, items)
            case ast.Dict(keys, values) if None not in keys:
                return self._items(node, [*filter(None, keys), *values])
            case ast.Attribute(_, name):
                self._attribute(node, FIELDS)
                return name in _CONSTANTS or (name in FIELDS and name not in ("date", "time"))
            case ast.Call():
                return self._call(node)
        return self._refuse(node)

    def _items(self, node: ast.AST, items: list[ast.expr]) -> bool:
        if not all(self._is_number(item) or isinstance(item, ast.Constant) for item in items):
            self._refuse(node)
        return False
