"""Survival curves from a Cox model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .. import limits
from ..errors import LocalBayesError
from ..frames.columns import read_column
from .places import Places
from .residuals import RowFit


def survival_table(
    places: Places, rows: RowFit | None, new: Any, times: Any, predict: Callable[[], pd.Series]
) -> pd.DataFrame:
    if "Surv" not in places.fit.family.forms:
        raise LocalBayesError("survival_function() is for family='cox'.")
    if rows is None or rows.cox is None:
        places.intake.refuse("survival_function()")
    labels = rows.cox.times if times is None else [times] if np.ndim(times) == 0 else times
    at = read_column(pd.Series(labels), "times", need_number=True)[0]
    if not (at >= 0).all():
        raise LocalBayesError(
            "times must be numbers or durations of at least zero, none of them missing."
        )
    eta = predict()
    if len(eta) * len(at) > limits.DRAWN_VALUES:
        raise LocalBayesError(
            f"{len(eta):,} rows by {len(at):,} times is too large a table. Give fewer rows or "
            "times."
        )
    strata = rows.table.rows.strata
    if strata is None:
        strata = np.zeros(len(eta), dtype=int)
    elif new is not None:
        strata = places.intake.reader.strata(new)
    return pd.DataFrame(
        rows.survival(eta.to_numpy(), at, strata),
        index=eta.index,
        columns=pd.Index(labels, name="time"),
    )
