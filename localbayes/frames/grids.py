"""A grid over the columns of a model that has no local term to lay one along."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..records import Points
from .columns import stacked, subset
from .design import Design, TableRows


def along_each(design: Design, rows: Points, aliases: list[str], size: int) -> Points:
    """Each column in turn over its levels or its range in the `rows`, with the others typical."""
    if not aliases:
        return design.points({}, pd.RangeIndex(1))
    assert isinstance(rows.source, TableRows)
    typical, pieces = {alias: design.typical[alias] for alias in aliases}, []
    for alias in aliases:
        values = rows.source.columns[alias].spread(size)
        pieces.append({**subset(typical, np.zeros(len(values.data), dtype=int)), alias: values})
    columns = {alias: stacked([piece[alias] for piece in pieces]) for alias in aliases}
    return design.points(columns, pd.RangeIndex(len(columns[aliases[0]].data)))
