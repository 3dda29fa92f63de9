"""The shape A(x) of the prior precision, held as patterns of prior covariance.

W0(x)^-1 is a sum of patterns times variances 1/w0, so that neither a singular prior nor a
singular S(x) is ever inverted. Shapes are (m, patterns, q, q), for terms in units of each
covariate's standard deviation.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Array
from ..engines.base import LocalModel
from ..errors import LocalBayesError
from ..records import Points
from ..starts.derivatives import taylor
from ..windows.polynomials import monomials, term_units


def _from_start(model: LocalModel, points: Points, order: int) -> Array:
    """(4.1) and 4.3: the covariance that a past sample like this one would give the start."""
    start, sample = model.start, model.sample
    if not len(start.params):
        raise LocalBayesError(
            "structure='start' is built from the start's parameters, and a fixed start has none. "
            "Use structure='level'."
        )
    eta = start.values(sample.points)[:, 0] + sample.offset
    information = model.family.derivatives(sample.y, sample.weight, eta)[1].sum()
    jets = taylor(start.gradient, points, model.axes, model.window.unit, order)
    return (jets @ (information * start.bread) @ jets.swapaxes(1, 2))[:, None]


def _diagonal(model: LocalModel, points: Points, order: int) -> Array:
    """3.3 and 8.3: independent coefficients, with one strength for each degree."""
    degree = np.array([len(term) for term in monomials(len(model.axes), order)])
    patterns = np.array([np.diag(degree == k) for k in range(order + 1)], dtype=float)
    return np.broadcast_to(patterns, (len(points), *patterns.shape))


def _from_function(
    function: Callable[[Any], Any], model: LocalModel, points: Points, order: int
) -> Array:
    size = term_units(model.window.unit, order)
    places = points.x[:, 0].tolist() if points.x.shape[1] == 1 else points.x.copy()
    problem = "structure(x) must return a finite, symmetric, positive definite "
    problem += f"{len(size)} by {len(size)} matrix"
    try:
        shapes = np.array([np.atleast_2d(function(x)) for x in places], dtype=float)
        if shapes.shape[1:] != (len(size), len(size)) or not np.isfinite(shapes).all():
            raise ValueError(f"got shape {shapes.shape[1:]}, or values that are not finite")
        if not np.allclose(shapes, shapes.swapaxes(1, 2), atol=0):
            raise ValueError("it is not symmetric")
        root = np.linalg.inv(np.linalg.cholesky(shapes / np.outer(size, size)))
    except Exception as error:
        raise LocalBayesError(
            f"{problem} at every x, one row per local coefficient: {error}."
        ) from error
    return (root.swapaxes(1, 2) @ root)[:, None]


_NAMED = {"start": _from_start, "diagonal": _diagonal}


def patterns(structure: Any, model: LocalModel, points: Points, order: int) -> Array | None:
    """The patterns at some points. None stands for 'level', whose pattern is s0(x) S(x)^-1."""
    if callable(structure):
        return _from_function(structure, model, points, order)
    return _NAMED[structure](model, points, order) if structure in _NAMED else None
