"""A named start's maximum likelihood estimate, with its sandwich covariance (2.10)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from ..arrays import Array, inverse_root, row_forms
from ..errors import LocalBayesError
from ..families.base import Family
from ..families.cox import PartialLikelihood
from ..families.links import WEAK_PRECISION
from ..records import Points, Sample
from .named import Form, Linear, Nonlinear, Start


class Objective:
    """The likelihood that a start maximises, for a family whose rows pool into a sample."""

    has_level = True
    widest = 80.0  # the range of a linear predictor beyond which the outcomes count as separated

    def __init__(self, sample: Sample, family: Family) -> None:
        self.sample, self.family = sample, family
        self.points, self.weight = sample.points, sample.weight

    def initial(self) -> tuple[Array, Array]:
        """A working response and its weights, for a first least squares fit."""
        eta = self.family.initial(self.sample.y, self.weight)
        return eta - self.sample.offset, self.weight * self.family.link.slope(eta)

    def deviance(self, eta: Array) -> float:
        mean = self.family.link.inverse(eta + self.sample.offset)
        return float(self.weight @ self.family.deviance(self.sample.y, mean))

    def residuals(self, eta: Array) -> tuple[Array, Array]:
        """The deviance's signed roots, and their slopes in eta."""
        y, eta = self.sample.y, eta + self.sample.offset
        score, weight = self.family.derivatives(y, self.weight, eta)
        if self.family.linear:
            return -score / np.sqrt(weight), np.sqrt(weight)
        deviance = self.weight * self.family.deviance(y, self.family.link.inverse(eta))
        roots = -np.sign(score) * np.sqrt(np.maximum(deviance, 0))
        return roots, np.where(np.abs(roots) > 1e-5, -score / roots, np.sqrt(weight))

    def regression(self, eta: Array, columns: Array) -> tuple[Array, Array, Array]:
        """For coefficients of `columns`: score, information, and the sandwich's meat."""
        eta = eta + self.sample.offset
        score, weight = self.family.derivatives(self.sample.y, self.weight, eta)
        slope = self.weight * self.family.link.slope(eta)  # the weight, if the link is canonical
        squares = self.sample.squared_scores(self.family.link.inverse(eta)) * (weight / slope) ** 2
        return score @ columns, (columns.T * weight) @ columns, (columns.T * squares) @ columns


class CoxObjective(Objective):
    """The partial likelihood, which has no intercept."""

    has_level = False
    widest = 600.0  # since the baseline hazard may take back most of it

    def __init__(self, model: PartialLikelihood, offset: Array) -> None:
        self.model, self.family, self.offset = model, model.family, offset
        self.points, self.weight = model.rows.points, model.rows.count

    def initial(self) -> tuple[Array, Array]:
        return np.zeros(len(self.weight)), self.weight

    def deviance(self, eta: Array) -> float:
        return -2 * self.model.loglik(eta + self.offset)

    def regression(self, eta: Array, columns: Array) -> tuple[Array, Array, Array]:
        return self.model.regression(eta + self.offset, columns)


def _maximise(form: Form, params: Array, objective: Objective, prior: float = 0) -> Start | None:
    """Newton's method with Marquardt's damping. None if it finds no maximum."""
    points, origin, damping = objective.points, params, 0.0

    def loss(trial: Array) -> tuple[Array, float]:
        eta = form.values(points, trial[None])[:, 0]
        with np.errstate(all="ignore"):
            return eta, objective.deviance(eta) + prior * np.sum((trial - origin) ** 2)

    eta, value = loss(params)
    for remaining in range(400, 0, -1):
        columns = form.gradient(points, params)
        if not np.isfinite(columns).all():
            return None
        score, information, meat = objective.regression(eta, columns)
        score = score - prior * (params - origin)
        information = information + prior * np.eye(len(params))
        root = inverse_root(information, 1e-13)
        bread = root.T @ root
        moves = np.abs(columns @ (bread @ score)).max()
        size = np.ptp(eta) + 1e-5 * np.abs(eta).max() if objective.family.linear else 1.0
        noise = np.sqrt(row_forms(columns, bread @ meat @ bread).max(initial=0))
        # Rounding in a numerical gradient can halt progress, far inside the standard error.
        halted = damping > 1e3 or remaining < 300
        if moves <= 1e-10 * max(size, noise * objective.family.linear) or (
            halted and moves < 1e-4 * min(noise, size or np.inf)
        ):
            if not root.diagonal().all():
                return None
            cov = bread if prior else bread @ meat @ bread
            return Start(form, params + bread @ score, cov, bread, len(params), separated=prior > 0)
        root = inverse_root(information + damping * np.diag(information.diagonal()), 1e-13)
        step = root.T @ root @ score
        trial_eta, trial_value = loss(params + step)
        gain, hoped = (
            value - trial_value + 1e-13 * abs(value),
            step @ (2 * score - information @ step),
        )
        if gain >= 0:
            params, eta, value = params + step, trial_eta, trial_value
        damping = (
            damping / 5 * (damping > 1e-6)
            if gain > hoped / 4
            else min(max(4 * damping, 1e-3), 1e15)
        )
        bounded = isinstance(form, Linear) and not (prior or objective.family.linear)
        if bounded and np.ptp(eta) > objective.widest:
            return None
    return None


def _nudged(form: Nonlinear, objective: Objective) -> Array:
    """The guesses after Newton's step in the one parameter that gains most, as a height may."""
    points, guess = objective.points, form.guess
    with np.errstate(all="ignore"):
        eta, columns = form.values(points, guess[None])[:, 0], form.gradient(points, guess)
        score, information, _ = objective.regression(eta, columns)
        trials = np.vstack([guess, guess + np.diag(score / information.diagonal())])
        return trials[np.nanargmin([*map(objective.deviance, form.values(points, trials).T)])]


def _approached(form: Nonlinear, objective: Objective) -> Array:
    """Parameters near a maximum, by a trust region, which reaches further than Newton's method."""

    def residuals(params: Array) -> tuple[Array, Array]:
        return objective.residuals(form.values(objective.points, params[None])[:, 0])

    def slopes(params: Array) -> Array:
        found = residuals(params)[1][:, None] * form.gradient(objective.points, params)
        return np.where(np.isfinite(found), found, 0)

    limits = {"x_scale": "jac", "ftol": 1e-14, "xtol": 1e-14, "gtol": None, "max_nfev": 3000}
    with np.errstate(all="ignore"):
        return least_squares(lambda params: residuals(params)[0], form.guess, slopes, **limits).x


def fit_linear(
    columns: Callable[[Points], Array], names: tuple[str, ...], objective: Objective
) -> Start:
    """Maximum likelihood for a linear basis, on the link scale."""
    design, share = columns(objective.points), objective.weight / objective.weight.sum()
    ones = np.flatnonzero((design == 1).all(axis=0))[:1]
    centre = share @ design * (len(ones) > 0 or not objective.has_level)
    centre[ones] = 0
    kept = np.setdiff1d(np.arange(len(names)), [] if objective.has_level else ones)
    scaled = (design - centre)[:, kept] * np.sqrt(share)[:, None]
    triangle = np.asarray(np.linalg.qr(scaled, mode="r"))
    pivots = np.r_[np.abs(triangle.diagonal()), np.zeros(len(kept))][: len(kept)]
    weak = pivots <= 1e-11 * np.linalg.norm(scaled, axis=0) + 1e-14 * np.abs(centre[kept])
    if weak.any():
        distinct = len(np.unique(np.c_[objective.points.x, objective.points.inputs], axis=0))
        raise LocalBayesError(
            f"The start has {len(kept)} parameters, but its column {names[kept[weak][0]]!r} adds "
            f"nothing to the earlier ones on the {distinct:,} distinct values of the usable rows. "
            "Choose a simpler start."
        )
    whitening = np.eye(len(names))[:, kept] @ np.linalg.inv(triangle)
    form = Linear(columns, centre, whitening)
    response, weight = objective.initial()
    basis = (design - centre) @ whitening * np.sqrt(weight)[:, None]
    guess = np.linalg.lstsq(basis, response * np.sqrt(weight), rcond=None)[0]
    start = _maximise(form, guess, objective)
    if start is None or (
        not objective.family.linear and start.bread.diagonal().max(initial=0) > 1e6
    ):
        start = _maximise(form, guess, objective, WEAK_PRECISION)
    if start is None:
        raise LocalBayesError("The start's fit did not converge. Choose a simpler start.")
    report = whitening.copy()
    report[ones] -= centre @ whitening
    return replace(start, names=tuple(names[j] for j in kept), report=report[kept])


def fit_nonlinear(form: Nonlinear, names: tuple[str, ...], objective: Objective) -> Start:
    """Maximum likelihood for a theory curve, from the user's first guesses."""
    guesses = ", ".join(f"{name}={value:g}" for name, value in zip(names, form.guess))
    bad = ~np.isfinite(form.values(objective.points, form.guess[None])[:, 0])
    if bad.any():
        raise LocalBayesError(
            f"The start is not a possible mean of the {objective.family.name} family at x = "
            f"{', '.join(f'{v:g}' for v in objective.points.x[bad][0])}"
            + (f", with the first guesses {guesses}" if names else "")
            + ". It is written on the response scale, and must be finite and in range at every row."
        )
    # Any one path may cross a pole, and end on a lower maximum.
    origins = [form.guess]
    if objective.has_level and len(names):  # the partial likelihood has no residuals
        origins += [_nudged(form, objective), _approached(form, objective)]
    found = [one for params in origins if (one := _maximise(form, params, objective))]
    if not found:
        raise LocalBayesError(
            f"The nonlinear start did not converge from {guesses}. Give first guesses nearer the "
            "data, and check that no parameter is redundant or runs off to infinity."
        )
    losses = np.array([objective.deviance(one.values(objective.points)[:, 0]) for one in found])
    start = found[np.argmax(losses <= losses.min() + 1e-9 * abs(losses.min()))]
    return replace(start, names=names, report=np.eye(len(names)))
