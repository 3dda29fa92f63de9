"""Starts with a few parameters: m0(x, xi), its estimate, and the sandwich covariance (2.10)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..arrays import Array, inverse_root, row_forms, scaled_inverse, scaled_root
from ..errors import LocalBayesError, listing
from ..families.base import Family
from ..families.cox import PartialLikelihood
from ..families.links import WEAK_PRECISION, Link
from ..records import Points, Sample

DRAWS = 100  # the paper's "100 likely start curves"


class Form(Protocol):
    """How a start's value on the link scale depends on its parameters."""

    def values(self, points: Points, params: Array) -> Array:
        """(m, draws) for `params` of shape (draws, p)."""

    def gradient(self, points: Points, params: Array) -> Array:
        """(m, p) at one vector of parameters."""


@dataclass(frozen=True)
class Linear:
    """A linear basis. Its parameters are those of centred, orthonormal columns, for accuracy."""

    columns: Callable[[Points], Array]
    centre: Array | float = 0.0
    whitening: Array | None = None

    def gradient(self, points: Points, params: Array) -> Array:
        centred = self.columns(points) - self.centre
        return centred if self.whitening is None else centred @ self.whitening

    def values(self, points: Points, params: Array) -> Array:
        return self.gradient(points, params[0]) @ params.T


@dataclass(frozen=True)
class Nonlinear:
    """A curve on the response scale, as a function of a start's inputs and parameters."""

    curve: Callable[[Array, Array], Array]
    link: Link
    guess: Array

    def values(self, points: Points, params: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.column_stack([self.link(self.curve(points.inputs, p)) for p in params])
        # A mean on the edge of its range, such as a rate of zero, is all but certain.
        return values if self.link.name == "identity" else np.clip(values, -100, 100)

    def gradient(self, points: Points, params: Array) -> Array:
        result = np.empty((len(points), len(params)))
        size = np.maximum(np.abs(params), 1e-3 * np.where(self.guess == 0, 1, np.abs(self.guess)))
        for j, step in enumerate(np.diag(2e-4 * size)):
            values = self.values(points, params + np.outer([-2, -1, 1, 2], step))
            with np.errstate(all="ignore"):
                result[:, j] = values @ [1, -8, 8, -1] / (12 * step[j])
        return result


@dataclass(frozen=True)
class Start:
    """A fitted start. `report` @ `params` are the parameters as the user wrote them."""

    form: Form
    params: Array
    cov: Array
    bread: Array  # the inverse information per unit dispersion
    df: float
    names: tuple[str, ...] = ()
    report: Array | None = None
    level: float = 0.0  # added to every value
    separated: bool = False  # no finite estimate existed without a weak prior

    def values(self, points: Points, params: Array | None = None) -> Array:
        """(m, draws) on the link scale; one column, at the estimate, by default."""
        values = self.form.values(points, self.params[None] if params is None else params)
        # Where a drawn theory curve is no possible mean, the estimated one stands in for it.
        return self.level + np.where(np.isfinite(values), values, values[:, :1])

    def gradient(self, points: Points) -> Array:
        return self.form.gradient(points, self.params)

    def reported(self) -> tuple[Array, Array]:
        report = np.zeros((0, len(self.params))) if self.report is None else self.report
        return report @ self.params, report @ self.cov @ report.T

    def _spread(self, normal: Array) -> Array:
        return self.params + normal @ scaled_root(self.cov)

    def sigma_points(self) -> Array:
        """2p parameter vectors that give (2.9) exactly, when the estimate is linear in them."""
        size = len(self.params)
        steps = np.sqrt(size) * np.eye(size)
        return self._spread(np.vstack([steps, -steps])) if size else self.params[None]

    def draws(self, seed: int) -> Array:
        """Likely parameters: antithetic pairs, scaled to the posterior's exact covariance."""
        size = len(self.params)
        if not size or 2 * size > DRAWS:
            return self.sigma_points()
        normal = np.random.default_rng(seed).standard_normal((DRAWS // 2, size))
        normal = normal @ inverse_root(normal.T @ normal / len(normal)).T
        return self._spread(np.vstack([normal, -normal]))

    def updated(self, mean: Array, covariance: Array) -> Start:
        """The posterior under an informative normal prior on the reported parameters (2.3)."""
        if self.report is None or len(mean) != len(self.names):
            raise LocalBayesError(
                f"start_prior has {len(mean)} means, but the start has {len(self.names)} named "
                f"parameters ({listing(self.names)}). Name a start, and give one mean for each."
            )
        estimate, spread = self.reported()
        gain = self.cov @ self.report.T @ scaled_inverse(spread + covariance)
        cov = self.cov - gain @ self.report @ self.cov
        return replace(self, params=self.params + gain @ (mean - estimate), cov=(cov + cov.T) / 2)


class Objective:
    """The likelihood that a start maximises, for a family whose rows pool into a sample."""

    has_level = True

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
        if isinstance(form, Linear) and not (prior or objective.family.linear) and np.ptp(eta) > 80:
            return None
    return None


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
    start = _maximise(form, form.guess, objective)
    if start is None:
        raise LocalBayesError(
            f"The nonlinear start did not converge from {guesses}. Give first guesses nearer the "
            "data, and check that no parameter is redundant or runs off to infinity."
        )
    return replace(start, names=names, report=np.eye(len(names)))
