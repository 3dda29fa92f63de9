"""The same rows, with some of their columns at given values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import LocalBayesError, check_choice
from ..records import Points
from .columns import Columns, read_again, read_column, subset
from .design import Design, TableRows


def _given(design: Design, values: Mapping[str, Any], size: int) -> Columns:
    scope, columns = design.scope, {}
    names = [*map(scope.label, design.predictors), *design.names]
    if not names:
        raise LocalBayesError("This model is a constant, so it has no reference. Leave it out.")
    for name, value in values.items():
        check_choice("A name in reference", name, dict.fromkeys(names))
        if np.ndim(value) or pd.isna(value):
            raise LocalBayesError(f"reference needs one value for {name}; got {value!r}.")
        for alias in (alias for alias in design.typical if scope.label(alias) == name):
            columns[alias] = read_again(pd.Series([value]), name, scope.kinds[alias])
    return subset(columns, np.zeros(size, dtype=int))


def referred(design: Design, points: Points, values: Mapping[str, Any]) -> Points:
    """`values` are by column, or by a covariate's own name, such as log(x)."""
    given, x, index = (
        _given(design, values, len(points)),
        points.x.copy(),
        pd.RangeIndex(len(points)),
    )
    source = points.source if isinstance(points.source, TableRows) else None
    columns = design.in_groups(design.with_typical({}, len(points)), points.group)
    columns |= {**(source.columns if source else {}), **given}
    for j, covariate in enumerate(design.covariates):
        if covariate.name in values and not covariate.plain:
            x[:, j] = read_column(pd.Series([values[covariate.name]]), covariate.name, True).data
        elif given.keys() & set(covariate.aliases):
            x[:, j] = covariate.numbers(columns, index)
    group = points.group
    if design.by is not None:
        codes = [
            variable.numbers(columns, index).astype(np.intp)
            if given.keys() & set(variable.aliases)
            else own
            for variable, own in zip(design.by.variables, design.by.split(group))
        ]
        group = np.ravel_multi_index(codes, design.by.shape)
    points = replace(points, x=x, group=group)
    if source is None:
        return points
    wanted = [alias for part in source.parts.values() for alias in part.aliases]
    return design.read(source.parts, points, {**design.moved(columns, x, wanted), **given}, index)


def regrouped(design: Design, points: Points) -> Points:
    """With the other formulas' points read again, for the by= groups that the points now have."""
    assert isinstance(points.source, TableRows)
    columns = design.in_groups(points.source.columns, points.group)
    return design.read(points.source.parts, points, columns, pd.RangeIndex(len(points)))
