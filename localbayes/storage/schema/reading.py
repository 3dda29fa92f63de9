"""How the formulas read a table, and the table's own rows."""

from __future__ import annotations

from typing import Any

from ...frames.guides import Guide
from ...frames.kinds import Kind
from ...frames.matrices import TermColumns
from ..reading import Expression, Formula, Products, StoredFormulas, Transform
from ..records import Record
from ..rows import StoredRows
from ..tables import StoredColumn


def _kind(levels: Any, **fields: Any) -> Kind:
    return Kind(levels=tuple(dict.fromkeys(levels)), **fields)  # each must be fit for a label


RECORDS = (
    Record(
        "formulas",
        "",
        StoredFormulas,
        "formulas:[formula|none] several:bool family:family coding:value extras:{text|none} "
        "missing:text kinds:[(text,text,kind)] values:value modules:{text} needs:[text]",
        "The formula of each predictor that has one; each column's name, use and kind; and the "
        "constants, modules and functions of the user's that the formulas name.",
    ),
    Record(
        "formula",
        "",
        Formula,
        "text:text argument:text|none covariates:[text] periods:[float|none] origin:[float] "
        "expressions:[expression] start:products|none terms:products|none seen:[array] "
        "slopes:[([text],{array})] clock:(text,int<32)|none typical:[column] guides:{guide}",
        "One formula, and what it learnt from the rows. `seen` has the levels of each grouping.",
    ),
    Record(
        "kind",
        "",
        Kind,
        "name:text zone:value levels:value held:text clock:bool doubt:text",
        "A number, date, duration or factor. Dates are days since 1970, and durations days.",
        _kind,
    ),
    Record(
        "expression",
        "",
        Expression,
        "text:text kind:kind|none clock:bool transforms:[transform]",
        "One variable of a formula, with the levels that it had.",
    ),
    Record(
        "transform",
        "",
        Transform,
        "call:text state:value arguments:value options:value",
        "What a call such as scale(x) or bs(x) learnt, as formulaic keeps it.",
    ),
    Record(
        "products",
        "",
        Products,
        "widths:[int<502] products:[[term_columns]] names:[text] owners:[text]",
        "The columns of the start or of the global terms, from their variables' values.",
    ),
    Record(
        "term_columns",
        "",
        TermColumns,
        "variable:count names:[text] coding:array",
        "What a variable brings to a product: a row for each level, or which columns are kept.",
    ),
    Record(
        "guide",
        "",
        Guide,
        "x(m):array driver(m):array",
        "Some values of a covariate that is an expression, and those of its first column.",
    ),
    Record(
        "column",
        "",
        StoredColumn,
        "name:text use:text numbers(n):array levels:value exact:value",
        "Values of one column: floats, or for a factor the codes of its `levels`.",
    ),
    Record(
        "table_rows",
        "",
        StoredRows,
        "of:text columns:[column] extras:{array} index:[labels] missing:int weightless:int",
        "The usable rows, a Dask table's sample, or an outline of the columns' ranges.",
    ),
)
