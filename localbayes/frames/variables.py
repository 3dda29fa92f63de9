"""The parts of a formula that turn columns into numbers, learnt once and replayed on new data."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, model_matrix
from formulaic.errors import DataMismatchWarning

from .. import limits
from ..arrays import Array
from ..errors import LocalBayesError
from .columns import Kind, as_factor, read_column
from .scope import Columns, Scope
from .tables import refuse_rows

_INFINITE = "Every value must be finite: drop the row, or use a transform that is defined there."


def subset(columns: Columns, rows: Any) -> Columns:
    return {alias: values[rows] for alias, values in columns.items()}


def _check_rowwise(
    scope: Scope, code: str, again: Callable[[Columns], Array], columns: Columns, values: Array
) -> None:
    """An expression such as x - x.mean() would silently mean something else on new data."""
    for row in {0, len(values) // 2, len(values) - 1}:
        alone = again(subset(columns, [row]))[0]
        if not np.allclose(alone, values[row], rtol=1e-7, atol=1e-7 * np.abs(values[:1000]).max()):
            text = scope.label(code)
            raise scope.error(
                f"A row's value of {text} depends on the other rows, so it cannot be repeated on "
                "new data. Use center(...) or scale(...), or compute it as a column first.",
                text,
            )


@dataclass
class Variable:
    """A column, or an expression in columns that gives one."""

    scope: Scope
    code: str
    state: dict[str, Any] = field(default_factory=dict)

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
        return self.scope.kinds[self.code] if self.plain else Kind("number")

    def raw(self, columns: Columns) -> Any:
        values = self.scope.evaluate(self.code, columns, self.state)
        if np.shape(values) != (len(columns[self.aliases[0]]),):
            raise self.scope.error(f"{self.name} must give one value for each row.", self.name)
        return values

    def floats(self, columns: Columns) -> Array:
        values = self.raw(columns)
        if isinstance(values, np.ndarray) and values.dtype == float:
            return values
        return read_column(pd.Series(values), self.name, need_number=True)[0]

    def numbers(self, columns: Columns, index: pd.Index) -> Array:
        values = self.floats(columns)
        if not np.isfinite(values).all():
            refuse_rows(~np.isfinite(values), values, index, self.name, _INFINITE)
        return values

    def learn(self, columns: Columns, index: pd.Index) -> Array:
        """The numbers, for a variable that will be evaluated again on new data."""
        values = self.numbers(columns, index)
        if not self.plain:
            _check_rowwise(self.scope, self.code, self.floats, columns, values)
        return values

    def factor(self, columns: Columns) -> pd.Categorical:
        values = self.raw(columns)
        return values if self.plain else as_factor(pd.Series(values), self.name)


@dataclass
class Matrix:
    """Formula language, as model columns."""

    scope: Scope
    code: str
    intercept: bool  # keep its column?
    spec: Any = None
    names: tuple[str, ...] = ()

    @property
    def aliases(self) -> list[str]:
        return self.scope.aliases(self.code)

    def _build(self, spec: Any, columns: Columns, size: int) -> Any:
        frame = pd.DataFrame(self.scope.values(self.code, columns), index=pd.RangeIndex(size))
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                warnings.simplefilter("error", DataMismatchWarning)
                options = {} if spec is self.spec else {"output": "numpy", "na_action": "ignore"}
                return model_matrix(spec, frame, context=self.scope.environment(), **options)
        except Exception as error:
            if isinstance(error.__cause__, LocalBayesError):
                raise error.__cause__ from None
            raise self.scope.failure(self.code, error.__cause__ or error) from error  # type: ignore[arg-type]

    def _check_width(self, formula: Any, columns: Columns) -> None:
        """Count the columns from each factor alone, before their products are ever formed."""

        @cache
        def width(code: str) -> int:
            if not self.scope.aliases(code):
                return 1
            found = self.scope.evaluate(code, columns)
            if isinstance(found, dict):
                return len(found)
            if (
                code.startswith(("C(", "factor("))
                or getattr(found, "dtype", np.dtype(float)).kind in "OUb"
            ):
                return max(pd.Series(found).nunique() - 1, 1)
            return int(np.prod(np.shape(found)[1:]))

        total = sum(math.prod(width(factor.expr) for factor in term.factors) for term in formula)
        if total > limits.COLUMNS:
            text = self.scope.label(self.code)
            raise self.scope.error(
                f"{text} makes about {total:,} columns, and the limit is {limits.COLUMNS}. Use "
                "fewer terms, or merge rare levels.",
                text,
            )

    def learn(self, columns: Columns, size: int) -> None:
        try:
            formula = Formula(self.code)
        except Exception as error:
            raise self.scope.failure(self.code, error) from error
        self._check_width(formula, columns)
        built = self._build(formula, columns, size)
        self.spec = built.model_spec
        names = tuple(map(self.scope.label, self.spec.column_names))
        self.names = names[1:] if not self.intercept else names
        values = np.asarray(built, dtype=float)[:, not self.intercept :]
        if self.aliases and self.names and np.isfinite(values).all():
            _check_rowwise(self.scope, self.code, lambda row: self.floats(row, 1), columns, values)

    def floats(self, columns: Columns, size: int) -> Array:
        if not self.aliases:
            return np.ones((size, len(self.names)))
        return np.asarray(self._build(self.spec, columns, size), dtype=float)[
            :, not self.intercept :
        ]


@dataclass
class Theory:
    """The curve inside fixed(...) or nonlinear(...). Its inputs are the columns that it reads."""

    scope: Scope
    code: str
    names: tuple[str, ...]

    @property
    def aliases(self) -> list[str]:
        return self.scope.aliases(self.code)

    def learn(self, columns: Columns, size: int) -> None:
        """Nothing is learnt."""

    def floats(self, columns: Columns, size: int) -> Array:
        values: list[Any] = [
            getattr(columns[alias], "codes", columns[alias]) for alias in self.aliases
        ]
        return np.column_stack(values).astype(float) if values else np.empty((size, 0))

    def __call__(self, inputs: Array, params: Array) -> Array:
        columns = dict(zip(self.aliases, inputs.T))
        for alias, codes in columns.items():
            if levels := self.scope.kinds[alias].levels:
                columns[alias] = np.array(levels, dtype=object)[codes.astype(int)]
        try:
            # Not stateful_eval: this runs hundreds of times in a fit, and learns nothing.
            names = {**self.scope.environment(), **columns, **dict(zip(self.names, params))}
            return np.broadcast_to(
                np.asarray(eval(_compiled(self.code), names), dtype=float), len(inputs)
            )
        except Exception as error:
            raise self.scope.failure(self.code, error) from error

    def check(self, inputs: Array, params: Array) -> None:
        with np.errstate(all="ignore"):
            values = self(inputs, params)
            if np.isfinite(values).all():
                _check_rowwise(
                    self.scope, self.code, lambda row: self(row[""], params), {"": inputs}, values
                )


@cache
def _compiled(code: str) -> Any:
    return compile(code, "<start>", "eval")


def checked(part: Matrix | Theory, columns: Columns, index: pd.Index) -> Array:
    """A part's columns, which must be finite."""
    values = part.floats(columns, len(index))
    bad = ~np.isfinite(values)
    if bad.any():
        j = int(np.argmax(bad.any(axis=0)))
        name = part.names[j] if isinstance(part, Matrix) else part.scope.label(part.aliases[j])
        refuse_rows(bad[:, j], values[:, j], index, name, _INFINITE)
    return values
