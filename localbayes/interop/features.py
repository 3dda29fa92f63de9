"""From a matrix of features to the right side of a formula."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import limits
from ..arrays import Array, inverse_root, weighted_sd
from ..errors import LocalBayesError, warn

_IN_ONE_WINDOW = 4  # of more features than one term takes
_ROWS_PER_CURVE = 20
_HANDFUL = 20


def gathered(X: Array, y: Array, weight: Array) -> tuple[Array, Array, Array]:
    """A handful of rows that repeat, as one table however the repeats were given.

    They look like a curve without noise, whose fit would turn on rounding errors.
    """
    if (weight % 1).any() or len(np.unique(X[weight > 0, 0])) > _HANDFUL:
        return X, y, weight
    rows, member = np.unique(np.c_[X, y][weight > 0], axis=0, return_inverse=True)
    if len(rows) > _HANDFUL or len(rows) == weight.sum():
        return X, y, weight
    return rows[:, :-1], rows[:, -1], np.bincount(member.ravel(), weight[weight > 0])


def _ranked(X: Array, y: Array, weight: Array, varying: Array) -> list[int]:
    """The features by what each explains alone, less those that the rows cannot support.

    `y` may have several columns.
    """
    root = np.sqrt(weight / weight.sum())[:, None]
    own = X[:, varying]
    scaled = (own - np.average(own, axis=0, weights=weight)) / weighted_sd(own, weight)
    centred = np.c_[y - np.average(y, axis=0, weights=weight)] * root
    explained = [
        np.sum((basis @ np.linalg.lstsq(basis, centred, rcond=1e-9)[0]) ** 2)
        for basis in (np.vander(np.tanh(x / 2), 4) * root for x in scaled.T)
    ]
    order = np.argsort(-np.round(np.array(explained) / (max(explained) or 1), 9), kind="stable")
    ranked = scaled[:, order] * root
    independent = inverse_root(ranked.T @ ranked, 1e-4).diagonal() > 0
    kept = varying[order[independent]][: max(len(np.unique(X, axis=0)) // 4, 1)].tolist()
    if len(kept) < len(varying):
        warn(
            f"{len(varying) - len(kept)} features were left out: they repeat others, or the rows "
            "are too few for them."
        )
    return kept


def _local(names: list[str], options: dict[str, Any]) -> str:
    given = [f"{name}={np.asarray(value).tolist()!r}" for name, value in options.items()]
    return f"local({', '.join([*names, *given])})"


def right_side(
    X: Array, y: Array, weight: Array, names: list[str], additive: bool, options: dict[str, Any]
) -> str:
    """One term in all the features; or if they are `additive` or many, a sum."""
    X, y, weight = X[weight > 0], y[weight > 0], weight[weight > 0]
    varying = np.flatnonzero(np.ptp(X, axis=0) > 0)
    if len(varying) <= (1 if additive else limits.COVARIATES):
        return _local([names[j] for j in varying.tolist() or [0]], options)
    ranked, h = _ranked(X, y, weight, varying), options.get("h", 0)
    if not additive and options.keys() & {"h", "span"}:
        smoothed = ranked[:_IN_ONE_WINDOW]
        terms = [_local([names[j] for j in sorted(smoothed)], options)]
    else:
        if np.ndim(h) and len(options["h"]) != len(names):
            raise LocalBayesError(f"h needs one entry for each of the {len(names)} features.")
        most = min(limits.LOCAL_TERMS, max(int(len(np.unique(X, axis=0)) / _ROWS_PER_CURVE), 1))
        curved = [j for j in ranked if len(np.unique(X[:, j])) > 2] or ranked[:1]
        smoothed = curved[: limits.LOCAL_TERMS if additive else most]
        terms = [
            _local([names[j]], options | ({"h": options["h"][j]} if np.ndim(h) else {}))
            for j in sorted(smoothed)
        ]
    return " + ".join([*terms, *(names[j] for j in sorted(ranked) if j not in smoothed)])
