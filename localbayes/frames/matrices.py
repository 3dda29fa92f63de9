"""Formula language, as model columns.

formulaic expands the terms, says which factors lose a level, and supplies the contrasts. The
values are ours, so that a term means here what it means in any other part of a formula.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, model_matrix
from formulaic.transforms import encode_contrasts

from .. import limits
from ..arrays import Array
from ..errors import ignoring
from ..terms.products import Part, Product, expand
from .columns import Column, Columns
from .scope import Scope
from .transforms import Coded
from .variables import Variable, basis_columns


class TermColumns(NamedTuple):
    """The columns that one variable brings to a product."""

    variable: int
    names: list[str]
    coding: Array  # for a factor, a row for each level; otherwise which columns are kept


def _fields(variable: Variable, values: Any) -> list[Any]:
    """A factor's levels, a basis's columns, or None for a single column."""
    if variable.kind.name == "factor":
        return list(variable.kind.levels)
    single = isinstance(values, Column) or not (isinstance(values, dict) or np.ndim(values) == 2)
    return [None] if single else list(basis_columns(values))


def _spans_intercept(variable: Variable, values: Any) -> bool:
    about = getattr(values, "__formulaic_metadata__", values)
    return bool(getattr(about, "spans_intercept", variable.kind.name == "factor"))


def term_columns(k: int, reduced: bool, variable: Variable, values: Any) -> TermColumns:
    fields, name = _fields(variable, values), variable.name
    if variable.kind.name != "factor":
        names = [name if f is None else f"{name}[{f}]" for f in fields]
        return TermColumns(k, names[reduced:], np.arange(reduced, len(fields)))
    coding = encode_contrasts(
        pd.Series(fields, dtype=object),
        values.contrasts if isinstance(values, Coded) else None,
        levels=pd.Index(fields, dtype=object, tupleize_cols=False),
        reduced_rank=reduced,
        output="numpy",
    )
    about = coding.__formulaic_metadata__
    names = [about.get_format().format(name=name, field=f) for f in about.column_names]
    return TermColumns(k, names, np.asarray(coding.__wrapped__, dtype=float))


@dataclass
class Matrix:
    scope: Scope
    code: str
    intercept: bool  # keep its column?
    variables: list[Variable] = field(default_factory=list)
    widths: list[int] = field(default_factory=list)  # of each one's values
    products: list[list[TermColumns]] = field(default_factory=list)
    names: tuple[str, ...] = ()
    owners: tuple[str, ...] = ()  # the term that each column belongs to

    @property
    def aliases(self) -> list[str]:
        return self.scope.aliases(self.code)

    @property
    def headings(self) -> tuple[str, ...]:
        return self.names

    def aliases_of(self, owner: str) -> list[str]:
        own = [v for v in self.variables if f":{v.name}:" in f":{owner}:"]
        return list(dict.fromkeys(alias for variable in own for alias in variable.aliases))

    def _check_width(self, width: int) -> None:
        if width > limits.COLUMNS:
            text = self.scope.label(self.code)
            raise self.scope.error(
                f"{text} makes at least {width:,} columns, and the limit is {limits.COLUMNS}. Use "
                "fewer terms, or merge rare levels.",
                text,
            )

    def _structure(self, terms: list[list[int]], spanning: list[bool]) -> list[Any]:
        """Each product's variables with whether they lose a level, and its term's variables."""
        text = " + ".join(["0", *(":".join(f"v{k}" for k in term) or "1" for term in terms)])
        row = {
            f"v{k}": pd.Categorical([0], [0, 1]) if spans else [0.0]
            for k, spans in enumerate(spanning)
        }
        structure = model_matrix(
            text, pd.DataFrame(row, index=[0]), context={}
        ).model_spec.structure
        products = [
            (
                [(int(f.factor.expr[1:]), f.reduced) for f in product.factors],
                [int(f.expr[1:]) for f in term.term.factors if f.expr != "1"],
            )
            for term in structure
            for product in term.scoped_terms
        ]
        return [product for product in products if product[0] or self.intercept]

    def parsed(self) -> tuple[list[list[int]], list[Variable]]:
        """Each term's variables by number, and those variables with nothing learnt."""
        try:
            terms = [[f.expr for f in t.factors if f.expr != "1"] for t in Formula(self.code)]
        except Exception as error:
            raise self.scope.failure(self.code, error) from error
        codes = list(dict.fromkeys(code for term in terms for code in term))
        numbered = [[codes.index(code) for code in term] for term in terms]
        return numbered, [Variable(self.scope, code, "term") for code in codes]

    def learn(self, columns: Columns) -> None:
        numbered, self.variables = self.parsed()
        found = [(variable, variable.learn(columns)) for variable in self.variables]
        widths = [len(_fields(*pair)) for pair in found]
        self.widths = [1 if v.kind.name == "factor" else w for v, w in zip(self.variables, widths)]
        for term in numbered:  # however it is coded, the model spans each term in full
            self._check_width(math.prod(widths[k] for k in term) - 1)
        structure = self._structure(numbered, [_spans_intercept(*pair) for pair in found])
        products, owners = ([pair[k] for pair in structure] for k in range(2))
        self._check_width(sum(math.prod(widths[k] - less for k, less in p) for p in products))
        try:
            with ignoring(FutureWarning):  # pandas 2, on levels as objects
                self.products = [
                    [term_columns(k, less, *found[k]) for k, less in p] for p in products
                ]
        except Exception as error:
            raise self.scope.failure(self.code, error) from error
        self.names = self.owners = ()
        for product, owner in zip(self.products, owners):
            names = [""] if product else ["Intercept"]
            for block in product:
                names = [f"{a}:{b}" if a else b for b in block.names for a in names]
            self.names += tuple(names)
            self.owners += (":".join(self.variables[k].name for k in owner),) * len(names)

    @property
    def expansion(self) -> tuple[Product, ...]:
        """What makes its columns of its `values`."""
        first = np.cumsum([0, *self.widths])

        def part(k: int, coding: Array) -> Part:
            if coding.ndim == 1:
                return Part(first[k] + coding)
            name, levels = self.variables[k].name, self.variables[k].kind.levels
            return Part(first[[k]], coding, tuple(f"level {v!r} of {name}" for v in levels))

        return tuple(Product(tuple(part(k, c) for k, _, c in own)) for own in self.products)

    def values(self, columns: Columns, size: int) -> Array:
        """The variables side by side, with a factor as its codes."""
        values = [v.floats(columns).reshape(size, w) for v, w in zip(self.variables, self.widths)]
        return (
            values[0]
            if len(values) == 1
            else np.vstack([np.empty((0, size)), *(v.T for v in values)]).T
        )

    def floats(self, columns: Columns, size: int) -> Array:
        return expand(self.expansion, self.values(columns, size))


@dataclass
class Unexpanded(Matrix):
    """Read as its `values`, which take far less memory than its columns."""

    @property
    def headings(self) -> tuple[str, ...]:
        return tuple(v.name for v, width in zip(self.variables, self.widths) for _ in range(width))

    def floats(self, columns: Columns, size: int) -> Array:
        return self.values(columns, size)
