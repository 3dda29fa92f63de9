"""The parts of a formula that turn columns into numbers, learnt once and replayed on new data."""

from __future__ import annotations

import ast
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from formulaic.utils.cast import as_columns

from ..arrays import Array
from ..errors import LocalBayesError
from .cells import as_days
from .columns import Column, Columns, as_factor, read_column, recode, used_levels
from .expressions import Summarises, check_clock, evaluate, is_stateful
from .kinds import Kind
from .rowwise import check_rowwise, dependence
from .scope import Scope
from .tables import refuse_rows
from .transforms import Coded

INFINITE = "Every value must be finite: drop the row, or use a transform that is defined there."


@dataclass
class Variable:
    """A column, or an expression in columns."""

    scope: Scope
    code: str
    role: str = "number"  # or 'factor'; 'labels' or 'any' for either; a 'term' may be a basis
    state: dict[str, Any] = field(default_factory=dict)
    learnt: Kind | None = None
    clock: bool = False  # see Kind.clock

    def __post_init__(self) -> None:
        if not self.aliases:
            raise self.scope.error(f"{self.name} does not use any column of the data.", self.name)

    @property
    def name(self) -> str:
        return self.scope.label(self.code)

    @property
    def aliases(self) -> list[str]:
        return self.scope.aliases(self.code)

    @property
    def plain(self) -> bool:
        return self.code in self.scope.uses

    @property
    def kind(self) -> Kind:
        kind = self.learnt or self.scope.kinds.get(self.code, Kind("number"))
        return replace(kind, clock=True) if self.clock else kind

    def raw(self, columns: Columns, strict: bool = False) -> Any:
        try:
            return evaluate(self.scope, self.code, columns, self.state, strict)
        except Summarises:
            raise dependence(self.scope, self.code) from None

    def _converted(self, values: Any, size: int) -> Column:
        labels = isinstance(values, Coded) or "factor" in (
            self.role,
            self.learnt and self.learnt.name,
        )
        values = values.data if isinstance(values, Coded) else values
        if isinstance(values, Column):
            if values.kind.doubt and not labels:
                raise LocalBayesError(values.kind.doubt)
            if self.role != "number" if values.kind.name == "factor" else not labels:
                return values
            values = values.view()
        values = getattr(values, "__wrapped__", values)
        if self.role == "term" and (isinstance(values, dict) or np.ndim(values) == 2):
            block = np.column_stack(list(basis_columns(values).values())).astype(float)
            return Column(block, Kind("number"))
        if np.shape(values) != (size,):
            raise self.scope.error(f"{self.name} must give one value for each row.", self.name)
        values = pd.Series(values)
        if labels or (self.role != "number" and pd.api.types.infer_dtype(values) == "string"):
            return as_factor(values, self.name)
        return read_column(values, self.name, self.role == "number")

    def column(self, columns: Columns, strict: bool = False) -> Column:
        return self._converted(self.raw(columns, strict), len(columns[self.aliases[0]].data))

    def floats(self, columns: Columns) -> Array:
        """Numbers, or the codes of the learnt levels; NaN where there is none."""
        column = self.column(columns)
        if column.kind.name == "factor":
            codes = recode(column.data, self.kind.levels, self.name).codes
            return np.where(codes < 0, np.nan, codes)
        return as_days(column.view().dt.tz_localize(None)) if self.clock else column.data

    def numbers(self, columns: Columns, index: pd.Index) -> Array:
        values = self.floats(columns)
        if not np.isfinite(values).all():
            refuse_rows(~np.isfinite(values), values, index, self.name, INFINITE)
        return values

    def labelled(self, codes: Array) -> dict[str, pd.Categorical]:
        """A factor's codes as the columns that the user would write."""
        return {self.name: pd.Categorical.from_codes(codes, list(self.kind.levels))}

    def learn(self, columns: Columns) -> Any:
        """Fix the kind, levels and transforms of a variable that new data will meet again."""
        self.state, self.learnt = {}, None
        values = self.raw(columns, strict=True)
        column = self._converted(values, len(columns[self.aliases[0]].data))
        self.learnt = column.kind
        if column.kind.name == "factor":
            chosen = values.levels if isinstance(values, Coded) else None
            levels = used_levels(column.data) if chosen is None else tuple(chosen)
            self.learnt = replace(column.kind, levels=levels)
        self.check(columns)
        return values

    def check(self, columns: Columns) -> None:
        def again(rows: Columns) -> Array:
            column = self.column(rows)
            data = np.asarray(column.data)
            return data.astype(str) if column.kind.name == "factor" else data

        check_rowwise(self.scope, self.code, again, {a: columns[a] for a in self.aliases})

    def follow_clock(self, period: float | None) -> None:
        """A cycle of whole days, or a whole number to the day, keeps to the local clock."""
        turns = max(period, 1 / period) if period else 0.5
        self.clock = self.kind.zone is not None and abs(turns - round(turns)) < 1e-9
        if self.clock:
            check_clock(Column(None, self.kind), self.name)


def basis_columns(values: Any) -> dict[Any, Any]:
    """The columns of a basis by name, without formulaic's private entries."""
    return {k: v for k, v in as_columns(values).items() if not str(k).startswith("__")}


@dataclass
class Theory:
    """The curve inside fixed(...) or nonlinear(...).

    It runs hundreds of times in a fit, so on arrays. Its inputs are its columns of numbers, and
    the largest parts without a parameter that need more than floats.
    """

    scope: Scope
    code: str
    names: tuple[str, ...]
    variables: list[Variable] = field(default_factory=list)
    body: str = ""  # the code, in terms of the inputs

    @property
    def aliases(self) -> list[str]:
        return self.scope.aliases(self.code)

    @property
    def headings(self) -> list[str]:
        return [variable.name for variable in self.variables]

    def prepare(self) -> None:
        """Find its inputs, with nothing learnt."""
        scope, parameters = self.scope, set(self.names)
        inputs: dict[str, str] = {}

        class Inputs(ast.NodeTransformer):
            def visit(self, node: ast.AST) -> Any:
                code = ast.unparse(node)
                free = not parameters & {n.id for n in ast.walk(node) if isinstance(n, ast.Name)}
                whole = isinstance(node, ast.expr) and not isinstance(node, ast.List | ast.Tuple)
                typed = any(_needs_columns(scope, part) for part in ast.walk(node))
                if whole and free and scope.aliases(code) and (typed or code in scope.uses):
                    return ast.Name(inputs.setdefault(code, f"_i{len(inputs)}_"))
                return self.generic_visit(node)

        self.body = ast.unparse(Inputs().visit(ast.parse(self.code.strip(), mode="eval")))
        self.variables = [Variable(scope, code, "any") for code in inputs]

    def learn(self, columns: Columns) -> None:
        self.prepare()
        for variable in self.variables:
            variable.learn(columns)

    def floats(self, columns: Columns, size: int) -> Array:
        values = [variable.floats(columns) for variable in self.variables]
        return np.column_stack(values) if values else np.empty((size, 0))

    def __call__(self, inputs: Array, params: Array) -> Array:
        names = {**self.scope.environment(), **dict(zip(self.names, params))}
        for k, (variable, values) in enumerate(zip(self.variables, inputs.T)):
            if variable.kind.levels:
                values = np.array(variable.kind.levels, dtype=object)[values.astype(int)]
            elif variable.kind.held == "bool" and np.isin(values, (0, 1)).all():
                values = values == 1
            names[f"_i{k}_"] = values
        try:
            return np.broadcast_to(
                np.asarray(eval(_compiled(self.body), names), dtype=float), len(inputs)
            )
        except Exception as error:
            raise self.scope.failure(self.code, error) from error

    def check(self, inputs: Array, params: Array) -> None:
        def again(rows: Columns) -> Array:
            return self(np.column_stack([column.data for column in rows.values()]), params)

        columns = {str(k): Column(values, Kind("number")) for k, values in enumerate(inputs.T)}
        if columns:
            with np.errstate(all="ignore"):
                check_rowwise(self.scope, self.code, again, columns, self.names)


def _needs_columns(scope: Scope, node: ast.AST) -> bool:
    """Would arrays of floats not do?"""
    match node:
        case ast.Name(name) if name in scope.kinds:
            return scope.kinds[name].name != "number" or scope.kinds[name].held in ("bool", "text")
        case ast.Name(name):
            return is_stateful(scope.environment().get(name))
        case ast.Call(ast.Attribute(owner)):
            return bool(scope.aliases(ast.unparse(owner)))
    return isinstance(node, ast.BitAnd | ast.BitOr | ast.BitXor)


@cache
def _compiled(code: str) -> Any:
    return compile(code, "<start>", "eval")
