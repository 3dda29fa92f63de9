"""The parametric part of a fit: the start's parameters, then the global terms."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ..arrays import Array
from ..fitting.outcome import Fit
from ..frames.intake import Intake
from ..starts.named import Start


def _through_terms(fit: Fit, intake: Intake, group: int | None, start: Start) -> Array:
    """How the start's parameters move with the global coefficients, which were its offset."""
    assert intake.table is not None and start.report is not None and fit.terms is not None
    assert fit.pool.rows is not None
    own = slice(None) if group is None else np.flatnonzero(intake.table.rows.points.group == group)
    rows, plain = intake.table.rows.take(own), fit.pool.rows.take(own)
    points = rows.points.pooled()
    eta = start.values(points)[:, 0] + plain.offset
    root = np.sqrt(fit.pool.family.derivatives(plain.y, plain.mass, eta)[1])[:, None]
    gradient = start.gradient(points)
    level = np.ones((len(root), int(rows.time is not None)))
    slopes = np.linalg.lstsq(np.c_[gradient, level] * root, rows.terms * root, rcond=None)[0]
    return -start.report @ slopes[: gradient.shape[1]]


def coefficients(fit: Fit, intake: Intake) -> tuple[pd.Series, pd.DataFrame]:
    design, plan = intake.design, fit.plan
    hidden = plan.start.kind == "auto" or (plan.flat and not plan.start.named)
    starts = {} if hidden else fit.estimate.starts
    names, values, blocks = [], [np.zeros(0)], [np.zeros((0, 0))]
    for group, start in starts.items():
        prefix = (
            ""
            if group is None or design.by is None
            else f"{design.by.name}[{design.levels[group]}]:"
        )
        names += [prefix + name for name in start.names]
        estimate, cov = start.reported()
        values.append(estimate)
        blocks.append(cov)
    cov = (
        np.zeros((len(names), len(names)))
        if not names
        else block_diag(*(b for b in blocks if b.size))
    )
    if (terms := fit.terms) is not None:
        slopes = np.vstack(
            [
                *(_through_terms(fit, intake, *item) for item in starts.items()),
                np.eye(len(terms.names)),
            ]
        )
        cov = np.pad(cov, (0, len(terms.names))) + slopes @ terms.cov @ slopes.T
        names += terms.names
        values.append(terms.coef)
    return pd.Series(np.concatenate(values), index=names, dtype=float), pd.DataFrame(
        cov, index=names, columns=names
    )
