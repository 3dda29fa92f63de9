"""Refusing an expression whose value in one row depends on the other rows."""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator

import numpy as np

from ..arrays import Array
from ..errors import LocalBayesError
from .columns import Columns, subset
from .expressions import tree
from .scope import Scope
from .transforms import FUNCTIONS


def dependence(scope: Scope, code: str) -> LocalBayesError:
    text = scope.label(code)
    message = (
        f"A row's value of {text} depends on the other rows, so it cannot be repeated on new data. "
        "Use center(...) or scale(...), or compute it as a column first."
    )
    return scope.error(message, text)


def _proven(scope: Scope, node: ast.AST, constants: tuple[str, ...]) -> bool:
    """Is it made only of columns, constants, operators and functions known to go row by row?"""
    match node:
        case ast.Name(name) if name in scope.captured:
            return np.isscalar(scope.captured[name])
        case ast.Name(name):
            return name in scope.uses or name in FUNCTIONS or name in constants
        case ast.Attribute(ast.Name("np"), name):
            found = getattr(np, name, None)
            return name in ("pi", "e", "where") or getattr(found, "signature", "") is None
        case ast.Attribute(ast.Attribute(owner, "dt"), _):
            return _proven(scope, owner, constants)
        case ast.BinOp() | ast.UnaryOp() | ast.Compare() | ast.Call() | ast.keyword():
            return all(_proven(scope, child, constants) for child in ast.iter_child_nodes(node))
    simple = ast.Constant | ast.operator | ast.unaryop | ast.cmpop
    return isinstance(node, simple) and not isinstance(node, ast.MatMult)


def _trials(keys: list[Array]) -> Iterator[Array]:
    """For each key: its lower and its upper half, reordered, and its extremes and median alone."""
    for key in keys:
        order = np.argsort(key, kind="stable")
        half = len(order) // 2
        yield from (order[half::-1], order[:half:-1], order[:1], order[-1:], order[half : half + 1])


def check_rowwise(
    scope: Scope,
    code: str,
    again: Callable[[Columns], Array],
    columns: Columns,
    constants: tuple[str, ...] = (),
) -> None:
    """What cannot be proven is tried: every row must keep its value in other company."""
    if _proven(scope, tree(code), constants):
        return
    values = again(columns)
    keys = [np.arange(len(values)), *(getattr(c.data, "codes", c.data) for c in columns.values())]
    numeric = values.dtype == float
    slack = 1e-7 * np.abs(values[np.isfinite(values)]).max(initial=0) if numeric else 0
    for rows in filter(len, _trials(keys)):
        try:
            found = again(subset(columns, rows))
        except LocalBayesError as error:
            raise dependence(scope, code) from error
        if found.shape != values[rows].shape or not (
            np.allclose(found, values[rows], rtol=1e-6, atol=slack, equal_nan=True)
            if numeric and found.dtype == float
            else (found == values[rows]).all()
        ):
            raise dependence(scope, code)
