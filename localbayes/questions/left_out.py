"""How well each row would be predicted by a fit without it, found without refitting.

The posterior of a row's linear predictor is taken as normal. Dividing that row's likelihood out of
it leaves what the other rows say: the cavity. The posterior's variance holds the doubt about
shapes, amplitudes and repairs, so a row pays for its say in those choices too.

With several predictors the cavity is in all of them at once. Along some directions their errors are
independent both with the row and without it, and each of those is treated as one predictor is.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import product

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.sparse import csc_array, diags_array, eye_array
from scipy.special import betaln

from ..arrays import Array, log_sum, square_root
from ..curves.assembled import Swapped
from ..curves.base import Curve
from ..curves.derived import Predictors
from ..families.multi.base import Derivatives
from ..families.quantile import Quantile
from ..families.student import Scaled
from ..families.tweedie import Tweedie
from ..fitting.automatic import Automatic
from ..fitting.fit import Fit
from ..gam.normal import solve
from ..records import Points
from ..results.residuals import RowFit

_NODES = {1: 15, 2: 9, 3: 5}  # along each of so many directions
_SCATTERED = 64  # pairs of opposite nodes, in more directions than those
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


@cache
def _rule(size: int) -> tuple[Array, Array]:
    """(nodes, size) and their weights, for a mean over so many standard normal variables."""
    if size in _NODES:
        nodes, weights = (
            np.array([*product(own, repeat=size)]) for own in hermegauss(_NODES[size])
        )
        return nodes, weights.prod(axis=1) / weights.prod(axis=1).sum()
    half = np.linalg.qr(np.random.default_rng(0).normal(size=(_SCATTERED, size)))[0]
    return np.r_[half, -half] * np.sqrt(_SCATTERED), np.full(2 * _SCATTERED, 0.5 / _SCATTERED)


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


def _settled_share(joint: Automatic, points: Points) -> Array:
    return np.minimum(_settled(joint, points, True) / _variance(joint.curve, points), 1)


@dataclass(frozen=True)
class LeftOut:
    """Everything is of one copy of each row, and in the standard errors of its fitted value.

    Private arrays are (directions, rows), or (rows,) where there is one direction.
    """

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

    @property
    def _directions(self) -> int:
        return 1

    def _loglik(self, errors: Array) -> Array:
        """At (directions, rows) or (directions, 1) errors."""
        eta = self.rows.eta + errors[0] * np.sqrt(self._variances[0])
        return self.rows.logliks(self.rows.fit.family.link.inverse(eta), self._scale)

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        steps = _STEP * np.eye(self._directions)[:, :, None]
        below, above = (np.array([*map(self._loglik, own)]) for own in (-steps, steps))
        own = self._loglik(0 * steps[0])
        return (above - below) / (2 * _STEP), (2 * own - above - below) / _STEP**2

    @property
    def _pull(self) -> Array:
        """The row's score, as the fit heeded it."""
        return self._derivatives[0]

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

    def _without_choices(self, some: Array) -> Array | float:
        """In some rows, the share of the variance that is not doubt about the fit's choices."""
        fit, points = self.rows.fit, self.rows.table.query.points
        return (
            1 if fit.joint is None or fit.windows else _settled_share(fit.joint, points.take(some))
        )

    @cached_property
    def _leverages(self) -> Array:
        """The `_reach`, but the fit's choices take it no further than `_HIGH`."""
        leverage = self._reach.copy()
        if len(high := np.flatnonzero(leverage.max(axis=0) > _HIGH)):
            own = leverage[:, high]
            leverage[:, high] = np.maximum(
                own * self._without_choices(high), np.minimum(own, _HIGH)
            )
        return np.minimum(leverage, ALONE)

    @cached_property
    def leverage(self) -> Array:
        """Each row's greatest."""
        return self._leverages.max(axis=0)

    @cached_property
    def _widening(self) -> Array:
        """The cavity's variance over the posterior's. It is cut back wherever the leverage is."""
        kept = np.where(self._reach > _HIGH, self._leverages / np.maximum(self._reach, _HIGH), 1)
        return kept / (1 - self._leverages)

    def _left(self) -> tuple[Array, Array]:
        """Under normal errors, the error of the prediction without the row, and its variance."""
        rows, (own, bias) = self.rows, self._variances
        variance = self._scale / rows.weight + own * self._widening[0] + bias
        return rows.resid / (1 - self.leverage), variance

    @property
    def _degrees(self) -> Array | float:
        """Behind the estimate of a row's variance."""
        fit = self.rows.fit
        return max(min(fit.curve.degrees, fit.pool.n - fit.curve.df), 2)

    def _normal(self) -> Array:
        """Student's t, with sigma estimated without the row. It is exact for a linear model."""
        fit, (errors, variance), degrees = self.rows.fit, self._left(), self._degrees
        squares = errors**2 / variance
        # A local variance is fitted on the log scale, where no row can account for all of it.
        others = degrees - squares if fit.variance is None else degrees * np.exp(-squares / degrees)
        others = np.maximum(others, 1e-8 if fit.job.plain else 1.0)
        spread = np.log(variance * others) + degrees * np.log1p(squares / others)
        return -betaln((degrees - 1) / 2, 0.5) - spread / 2

    def _integrated(self) -> Array:
        """The likelihood over the cavity, by Gauss and Hermite's rule round their product."""
        (own, bias), (pull, curvature) = self._variances, self._derivatives
        mean, variance = -self._pull * self._widening, self._widening + bias / own
        narrow = 1 / (1 / variance + np.maximum(curvature, 0))
        logs = []
        for node, weight in zip(*_rule(self._directions)):
            at = narrow * (mean / variance + pull) + np.sqrt(narrow) * node[:, None]
            ratio = np.log(narrow / variance) + node[:, None] ** 2 - (at - mean) ** 2 / variance
            logs.append(np.log(weight) + self._loglik(at) + ratio.sum(axis=0) / 2)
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

    @property
    def _degrees(self) -> Array | float:
        """A variance that has terms of its own is known better in some rows than in others."""
        if not (each := self.rows.fit.each):
            return super()._degrees
        points = self.rows.table.query.points.for_predictor(1)
        return np.maximum(2 / _variance(each[1].curve, points), 2)


class MultiLeftOut(LeftOut):
    """Every parameter of the family is a predictor, so the cavity charges for them all."""

    @property
    def _predictors(self) -> Predictors:
        assert self.rows.fit.predictors is not None
        return self.rows.fit.predictors

    @property
    def _directions(self) -> int:
        return len(self._predictors.curves)

    @cached_property
    def _variances(self) -> tuple[Array, Array]:
        return np.ones(1), np.zeros(1)

    @cached_property
    def _eta(self) -> Array:
        return self._predictors.eta(self.rows.table.query.points)

    @cached_property
    def _covariance(self) -> Array:
        return self._predictors.covariance(self.rows.table.query.points)

    @cached_property
    def _slopes(self) -> Derivatives:
        """As the fit weighed them: under heavy tails a row has less say in a spread or a skew."""
        family, table = self._predictors.family, self.rows.table
        likelihood = replace(family.likelihood(table.rows), classical=self.rows.fit.job.classical)
        share = np.ones((self._directions, 1)) / likelihood.updated(self._eta, 0).excess
        found = family.slopes(table.response, table.query.weight, self._eta)
        return found.scaled(share, np.sqrt(share))

    @cached_property
    def _axes(self) -> tuple[Array, Array]:
        """(rows, predictors, directions) one standard error along each; and the row's reach."""
        information = np.zeros(self._covariance.shape)
        for (a, b), block in self._slopes.information.items():
            information[:, a, b] = information[:, b, a] = block
        sd = np.sqrt(np.einsum("maa->ma", self._covariance) + 1e-300)[:, :, None]
        values, vectors = np.linalg.eigh(self._covariance / sd / sd.swapaxes(1, 2))
        root = sd * vectors * np.sqrt(np.maximum(values, 0))[:, None]
        reach, turn = np.linalg.eigh(root.swapaxes(1, 2) @ information @ root)
        return root @ turn, reach.T

    @cached_property
    def _reach(self) -> Array:
        return self._axes[1]

    @property
    def _pull(self) -> Array:
        """The dispersion allows for what the main predictor takes of the row, as in REML."""
        family, (score, information) = self._predictors.family, self._slopes
        if (k := family.find("variance")) is not None:
            spent = np.minimum(self._covariance[:, 0, 0] * information[0, 0], 1)
            score = score.copy()
            score[k] += spent * family.loosening(self._eta) / 2
        return np.einsum("am,mad->dm", score, self._axes[0])

    def _loglik(self, errors: Array) -> Array:
        table, eta = self.rows.table, self._eta + np.einsum("mad,dm->am", self._axes[0], errors)
        return self._predictors.family.density(table.response, table.query.weight, eta)

    def _without_choices(self, some: Array) -> Array:
        """That of the predictors, each as far as a direction is its own."""
        points, each = self.rows.table.query.points.take(some), enumerate(self.rows.fit.each)
        shares = np.array(
            [_settled_share(one.automatic, points.for_predictor(k)) for k, one in each]
        )
        parts = self._axes[0][some] ** 2 / np.einsum("maa->ma", self._covariance[some])[:, :, None]
        return np.einsum("am,mad->dm", shares, parts) / (parts.sum(axis=1).T + 1e-300)

    @cached_property
    def density(self) -> Array:
        return self._integrated()


def left_out(rows: RowFit) -> LeftOut:
    if rows.fit.serial is not None:
        return SerialLeftOut(rows)
    return LeftOut(rows) if rows.fit.predictors is None else MultiLeftOut(rows)
