"""From the value of an expression, such as log(dose), back to the column that it reads."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array
from .columns import Column, Columns
from .variables import Variable

_ROWS = 2000


class Guide(NamedTuple):
    """Some values of an expression, rising, and those of its first column."""

    x: Array
    driver: Array

    @classmethod
    def of(cls, covariate: Variable, columns: Columns) -> Guide | None:
        """None if the column cannot be told from the expression's value."""
        x = covariate.floats(columns)
        driver: Any = columns[covariate.aliases[0]].data
        if isinstance(driver, pd.Categorical) or ".dt" in covariate.code:
            return None
        if not np.isfinite(x).all():  # refused once the rows are read
            return None
        order = np.argsort(x)[np.linspace(0, len(x) - 1, min(len(x), _ROWS)).astype(int)]
        x, driver = x[order], driver[order]
        steps = np.sign(np.diff(driver))
        one_to_one = abs(steps.sum()) == np.count_nonzero(steps) == np.count_nonzero(np.diff(x))
        return cls(x, driver) if one_to_one or len(covariate.aliases) > 1 else None

    def solve(self, covariate: Variable, columns: Columns, target: Array) -> Array | None:
        """The values of the first column that give the `target`, by secants, if there are any."""
        (x, driver), first = self, columns[covariate.aliases[0]]

        def miss(trial: Array) -> Array:
            tried = {**columns, covariate.aliases[0]: Column(trial, first.kind)}
            return covariate.floats(tried) - target

        own, guided = first.data, np.interp(target, x, driver)
        old = np.where(np.abs(miss(own)) < np.abs(miss(guided)), own, guided)
        new, old_miss = old + 1e-7 * (np.abs(old) + 1e-6 * np.ptp(driver)), miss(old)
        for _ in range(100):
            with np.errstate(all="ignore"):
                new_miss = miss(new)
                lost = ~np.isfinite(new_miss)
                step = np.nan_to_num(
                    new_miss * (new - old) / (new_miss - old_miss), posinf=0, neginf=0
                )
            if np.all(np.abs(new_miss) <= 1e-13 * np.abs(x).max()):
                return new
            old, new = np.where(lost, old, new), np.where(lost, (old + new) / 2, new - step)
            old_miss = np.where(lost, old_miss, new_miss)
        return old if np.all(np.abs(old_miss) <= 1e-8 * np.ptp(x)) else None
