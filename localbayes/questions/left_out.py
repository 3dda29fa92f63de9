"""How well each row would be predicted by a fit without it, found without refitting.

The posterior of a row's linear predictor is taken as normal. Dividing that row's likelihood out of
it leaves what the other rows say: the cavity. The posterior's variance holds the doubt about
shapes, amplitudes and repairs, so a row pays for its say in those choices too.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.sparse import csc_array, diags_array, eye_array
from scipy.special import betaln

from ..arrays import Array, log_sum, square_root
from ..curves.assembled import Swapped
from ..curves.base import Curve
from ..families.quantile import Quantile
from ..families.student import Scaled
from ..families.tweedie import Tweedie
from ..fitting.automatic import Automatic
from ..fitting.fit import Fit
from ..gam.normal import solve
from ..records import Points
from ..results.residuals import RowFit

_NODES, _WEIGHTS = hermegauss(15)
_STEP = 0.01  # in standard errors, for the derivatives of a row's log likelihood
_HIGH = 2 / 3  # the leverage beyond which the doubt about the choices is far from normal
ALONE = 0.9999  # the leverage of a row of which the others say nothing


def obstacle(fit: Fit) -> str:
    """Why the fit has no such score, if it has none."""
    if fit.family.no_likelihood:
        return f"the {fit.family.name} family has no likelihood (use {fit.family.no_likelihood})"
    if isinstance(fit.family, Quantile):
        return "one quantile does not give the distribution of a new row"
    if "Surv" in fit.family.forms:
        return "the partial likelihood is not a product over the rows (use aic)"
    if fit.job.times is not None and fit.family.name != "gaussian":
        return "outside the Gaussian family ar(...) does not give a row's distribution (use aic)"
    if fit.job.times is not None and fit.job.times.count.max() > 1:
        return "under ar(...) the copies of a row are not left out one by one (use aic)"
    if fit.job.clusters:
        return "under cluster(...) a row is not independent of the others in its cluster"
    return ""


def _variance(curve: Curve, points: Points) -> Array:
    return np.maximum(curve.jet(points).cov[:, 0, 0], 1e-300)


def _settled(joint: Automatic, points: Points, sandwich: bool) -> Array:
    """The variance that would be left if the shapes, amplitudes and repairs were known."""
    curve, sufficient = joint.curve, joint.sufficient
    root = solve(sufficient.equations, sufficient.priors).root
    if sandwich and sufficient.meat is not None:
        excess = sufficient.meat - sufficient.equations.gram
        root = root @ square_root(np.eye(root.shape[1]) + root.T @ excess @ root)
    root = np.pad(root, ((0, len(curve.posterior.coef) - len(root)), (0, 0))) * np.sqrt(
        sufficient.scale
    )
    settled = replace(curve.posterior, root=root, alternatives=[])
    return _variance(replace(curve, posterior=settled), points)


@dataclass(frozen=True)
class LeftOut:
    """Everything is of one copy of each row, and in the standard errors of its fitted value."""

    rows: RowFit

    @cached_property
    def _variances(self) -> tuple[Array, Array]:
        """The posterior's own, and what a band adds to it for a window's smoothing bias."""
        curve, points = self.rows.fit.curve, self.rows.table.query.points
        whole = own = _variance(curve, points)
        if isinstance(curve, Swapped):
            swaps = tuple(swap._replace(guarded=False) for swap in curve.swaps)
            own = _variance(replace(curve, swaps=swaps), points)
        return own, np.maximum(whole - own, 0)

    @property
    def _scale(self) -> float:
        return self.rows.fit.family.noise(self.rows.fit.scale)

    def _loglik(self, errors: Array | float) -> Array:
        eta = self.rows.eta + errors * np.sqrt(self._variances[0])
        return self.rows.logliks(self.rows.fit.family.link.inverse(eta), self._scale)

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        below, own, above = map(self._loglik, (-_STEP, 0, _STEP))
        return (above - below) / (2 * _STEP), (2 * own - above - below) / _STEP**2

    @cached_property
    def _reach(self) -> Array:
        """How far a fitted value follows its own response, to the first order."""
        fit, points = self.rows.fit, self.rows.table.query.points
        joint, curvature = fit.joint, self._derivatives[1]
        if joint is None or joint.variance is None or fit.windows or not fit.family.pools:
            return curvature
        # The rows were not weighted by their variances, and the posterior has a sandwich.
        bread = _settled(joint, points, False) / _settled(joint, points, True)
        return curvature * bread * joint.variance.weight(points) * joint.variance(points)

    @cached_property
    def leverage(self) -> Array:
        """The same, but the fit's choices take it no further than `_HIGH`."""
        fit, leverage = self.rows.fit, self._reach.copy()
        if len(high := np.flatnonzero(leverage > _HIGH)) and fit.joint and not fit.windows:
            points = self.rows.table.query.points.take(high)
            share = _settled(fit.joint, points, True) / _variance(fit.joint.curve, points)
            leverage[high] = np.maximum(leverage[high] * np.minimum(share, 1), _HIGH)
        return np.minimum(leverage, ALONE)

    @cached_property
    def _widening(self) -> Array:
        """The cavity's variance over the posterior's. It is cut back wherever the leverage is."""
        kept = np.where(self._reach > _HIGH, self.leverage / np.maximum(self._reach, _HIGH), 1)
        return kept / (1 - self.leverage)

    def _left(self) -> tuple[Array, Array]:
        """Under normal errors, the error of the prediction without the row, and its variance."""
        rows, (own, bias) = self.rows, self._variances
        variance = self._scale / rows.weight + own * self._widening + bias
        return rows.resid / (1 - self.leverage), variance

    def _normal(self) -> Array:
        """Student's t, with sigma estimated without the row. It is exact for a linear model."""
        fit, (errors, variance) = self.rows.fit, self._left()
        degrees = max(min(fit.curve.degrees, fit.pool.n - fit.curve.df), 2)
        squares = errors**2 / variance
        # A local variance is fitted on the log scale, where no row can account for all of it.
        others = degrees - squares if fit.variance is None else degrees * np.exp(-squares / degrees)
        others = np.maximum(others, 1e-8 if fit.job.plain else 1.0)
        spread = np.log(variance * others) + degrees * np.log1p(squares / others)
        return -betaln((degrees - 1) / 2, 0.5) - spread / 2

    def _integrated(self) -> Array:
        """The likelihood over the cavity, by Gauss and Hermite's rule round their product."""
        (own, bias), (pull, curvature) = self._variances, self._derivatives
        mean, variance = -pull * self._widening, self._widening + bias / own
        narrow = 1 / (1 / variance + np.maximum(curvature, 0))
        logs = []
        for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum()):
            at = narrow * (mean / variance + pull) + np.sqrt(narrow) * node
            ratio = np.log(narrow / variance) + node**2 - (at - mean) ** 2 / variance
            logs.append(np.log(weight) + self._loglik(at) + ratio / 2)
        return log_sum(np.array(logs))

    @cached_property
    def density(self) -> Array:
        """The log predictive density. A family's own parameters cost 1 each, shared by the rows."""
        fit, family = self.rows.fit, self.rows.fit.family
        if family.name == "gaussian":
            return self._normal()
        parameters = len(family.params) + isinstance(family, Scaled | Tweedie)
        return self._integrated() - parameters / fit.pool.n


class SerialLeftOut(LeftOut):
    """A row is predicted from the curve, and from the errors on both sides of it."""

    @cached_property
    def _given_others(self) -> tuple[Array, Array, Array]:
        """What they leave of each row's residual, of its noise, and of the curve's variance."""
        rows, fit = self.rows, self.rows.fit
        assert fit.serial is not None
        precision = fit.serial.precision(rows.weight).times(eye_array(len(rows.eta), format="csr"))
        left = csc_array(diags_array(1 / precision.diagonal()) @ precision)
        curve = fit.curve.sum_variance(rows.table.query.points, left)
        return left @ rows.resid, self._scale / precision.diagonal(), curve

    @cached_property
    def leverage(self) -> Array:
        _, noise, curve = self._given_others
        return np.minimum(curve / noise, ALONE if self.rows.fit.job.plain else _HIGH)

    def _left(self) -> tuple[Array, Array]:
        errors, noise, _ = self._given_others
        return errors / (1 - self.leverage), noise / (1 - self.leverage)


def left_out(rows: RowFit) -> LeftOut:
    return LeftOut(rows) if rows.fit.serial is None else SerialLeftOut(rows)
