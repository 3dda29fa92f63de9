"""A fit with several predictors: its mean, its other curves, and all its coefficients."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from ..arrays import Array, log_sum
from ..curves.derived import Derived, Predictors, Quantity
from ..families.base import Family
from ..families.links import Link, Log, Logit
from ..families.multi.base import MultiFamily
from ..families.multi.categories import Categories
from ..families.multi.ordinal import Ordinal
from ..families.multi.zeros import WithZeros
from ..terms.flat import GLOBALS, Flat
from .coefficients import Coefficients
from .fit import Fit


@dataclass(frozen=True)
class Unobserved(Family):
    """Stands for the family where a curve is not the response's mean."""

    name: str  # of what the curve is
    link: Link = field()
    dispersion = 1.0
    pools = False
    no_interval = "this curve is not observed"

    @property
    def robust(self) -> bool:
        return False


def _log_mean(family: MultiFamily, weight: Array, eta: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.clip(family.link(family.moments(weight, eta)[0]), -230, 230)


def _log_sd(family: MultiFamily, weight: Array, eta: Array) -> Array:
    return np.log(np.clip(family.moments(weight, eta)[1], 1e-200, 1e200)) / 2


def _last(weight: Array, eta: Array) -> Array:
    return eta[-1]


def _log_odds(family: Categories, level: int, weight: Array, eta: Array) -> Array:
    logs = family.logs(eta)
    return logs[level] - log_sum(np.delete(logs, level, axis=0))


def _derived(fit: Fit, quantity: Quantity, *used: int) -> Derived:
    """Of some predictors, at the first one's points; or of all, at the main one's."""
    assert fit.predictors is not None
    predictors = fit.predictors.only(*used) if used else fit.predictors
    first = used[0] if used else 0
    degrees = np.inf if first else fit.each[0].curve.degrees
    own = [one.curve.df - 1 for one in fit.each if one.job.role.kind == "formula"]
    return Derived(predictors, quantity, predictors.joint[first], sum(own) + 1, degrees)


def _showing(fit: Fit, name: str, link: Link, quantity: Quantity, *used: int) -> Fit:
    curve, family = _derived(fit, quantity, *used), Unobserved(name, link)
    return replace(fit.each[used[0] if used else 0], family=family, curve=curve, variance=None)


def spread_of(fit: Fit) -> tuple[int, Fit]:
    """The predictor whose points it reads, and the fit with the standard deviation as its curve."""
    assert fit.predictors is not None
    family = fit.predictors.family
    used = range(1, len(fit.each)) if family.linear else ()
    return int(family.linear), _showing(fit, "sd", Log(), partial(_log_sd, family), *used)


def zeros_of(fit: Fit) -> tuple[int, Fit]:
    """Likewise, with the probability that the last predictor is the logit of."""
    return (last := len(fit.each) - 1), _showing(fit, "zero", Logit(), _last, last)


def level_of(fit: Fit, level: int) -> Fit:
    """With the probability of one category as its curve."""
    assert isinstance(family := fit.family, Categories)
    return _showing(fit, str(family.levels[level]), Logit(), partial(_log_odds, family, level))


def _origin(fit: Fit) -> tuple[float, Array]:
    """A sum's value where its global terms are 0 and its local ones average 0; and its loadings."""
    joint, rows = fit.automatic, fit.pool.some
    points = replace(rows.points, members=None)
    curves, row = (joint.curve, joint.curve.centred(points, rows.count)), points.take(slice(1))
    value = np.subtract(*(curve.mean(row)[0] for curve in curves))
    loadings = np.subtract(*(curve.errors(row)[0][0] for curve in curves))
    if (terms := joint.globals) is None:
        return float(value), loadings
    return float(value - terms.centre @ terms.coef), loadings - terms.centre @ _globals(fit)


def with_predictors(main: Fit, others: list[Fit]) -> Fit:
    level = _origin(main)[0] if isinstance(main.job.multi, Ordinal) else 0.0
    return together(replace(main, level=level), others)


def together(main: Fit, others: list[Fit]) -> Fit:
    family, each = main.job.multi, (main, *others)
    assert family is not None
    joint = tuple(one.automatic.curve for one in each)
    predictors = Predictors(family, tuple(one.curve for one in each), joint)
    fit = replace(main, predictors=predictors, each=each)
    if family.base is not None:
        return fit
    if isinstance(family, Categories):
        return replace(fit, curve=level_of(fit, 0).curve)
    return replace(fit, curve=_derived(fit, partial(_log_mean, family)))


def total_df(fit: Fit) -> float:
    return float(sum(one.curve.df for one in fit.each or [fit]))


def family_params(fit: Fit) -> dict[str, float]:
    """Beside zeros, they are the other family's at its mean dispersion."""
    if not isinstance(family := fit.family, WithZeros) or fit.predictors is None:
        return {name: float(value) for name, value in family.params.items()}
    rows = fit.pool.some
    others, scale = family.others.given(family.typical(fit.predictors.eta(rows.points), rows.count))
    return family_params(replace(fit, family=others.with_scale(scale)))


def _globals(fit: Fit) -> Array:
    """(columns, errors) the loadings of the global terms' coefficients."""
    posterior = fit.automatic.posterior
    loadings, each = posterior.loadings, zip(posterior.terms, posterior.slices)
    chosen = ((t, own) for t, own in each if isinstance(t, Flat) and t.label == GLOBALS)
    return np.vstack([loadings[:0], *(loadings[own] / term.unit[:, None] for term, own in chosen)])


def _loadings(fit: Fit) -> Array:
    """(coefficients, errors). A start is fitted by itself, and its own are left at 0."""
    loadings, first = _globals(fit), len(fit.coefficients.names) - len(fit.kept)
    if first and fit.job.start.kind == "auto":
        return np.vstack([_origin(fit)[1], loadings])
    return np.pad(loadings, ((first, 0), (0, 0)))


def _with_cuts(fit: Fit) -> Coefficients:
    """An ordinal fit's slopes, and then its cuts, as in R's polr."""
    (main, *others), levels = fit.each, fit.family.levels
    (origin, moves), found = _origin(main), main.coefficients
    slopes = slice(len(found.names) - len(main.kept), None)
    cuts = np.array([0, *(one.coefficients.values[0] for one in others)]) - origin
    loadings = np.vstack([_globals(main), np.vstack([0 * moves, *map(_loadings, others)]) - moves])
    names = [*found.names[slopes], *(f"{low}|{high}" for low, high in pairwise(levels))]
    degrees = np.r_[found.degrees[slopes], np.full(len(cuts), main.curve.degrees)]
    values = np.r_[found.values[slopes], cuts]
    return Coefficients([None] * len(names), names, values, loadings @ loadings.T, degrees)


def all_coefficients(fit: Fit) -> Coefficients:
    """Each predictor's in turn. One that only follows the formula's local terms shows none."""
    if isinstance(fit.family, Ordinal):
        return _with_cuts(fit)
    hidden = ("tails",) if fit.job.plain else ("tails", "variance", "power")
    parts = [one for one in fit.each if not (one.job.follows and one.job.role.kind in hidden)]
    if len(parts) < 2 and not fit.job.prefix:
        return fit.coefficients
    found, loadings = [one.coefficients for one in parts], np.vstack(list(map(_loadings, parts)))
    within = block_diag(*(np.ones(own.cov.shape) for own in found)) > 0
    return Coefficients(
        groups=[group for own in found for group in own.groups],
        names=[one.job.prefix + name for one in parts for name in one.coefficients.names],
        values=np.concatenate([own.values for own in found]),
        cov=np.where(within, block_diag(*(own.cov for own in found)), loadings @ loadings.T),
        degrees=np.concatenate([own.degrees for own in found]),
    )
