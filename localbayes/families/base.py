"""What a family supplies to the shared machinery."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ..arrays import Array, constant, is_constant
from ..errors import LocalBayesError
from ..records import Rows
from .links import Identity, Link
from .pearson import Pearson
from .predictive import Predictive, Tails, halved

_ANGLES = np.linspace(0, np.pi / 2, 10)  # that split a normal score between an effect and an error
_HALVINGS = 26
Fault = tuple[Array, str]  # the rows whose response is impossible; why, and what to do
# Adds up a function of the likelihood and the linear predictor, over every batch of the rows.
Visit = Callable[[Callable[["Likelihood", Array], Any]], Any]


class Family:
    """A response distribution, with any parameters of its own at their current values.

    Unless a method is overridden, its link is the canonical one.
    """

    name: str
    link: Link = Identity()
    bounds: tuple[float, float] = (-np.inf, np.inf)
    dispersion: float | None = None  # None where it is estimated
    pools = True  # can rows be replaced by their sums?
    counts = False  # Poisson counts, whose prior may be the conjugate Gamma
    remedy = ""  # for overdispersion, where the dispersion is fixed
    no_interval = ""  # why a new observation has no interval, if it has none
    no_distribution = ""  # why it has no quantiles either, and what to do
    no_likelihood = ""  # the families to compare models by, if it has only a mean and a variance
    forms: tuple[str, ...] = ("plain",)  # of the response: also 'cbind' or 'Surv'
    exposed = False  # does it take exposure=?
    absorbs = False  # can `absorb` take an offset into the rows?
    uneven = False  # may its errors' spread change along the curve?
    labelled = False  # is the response a category?
    levels: tuple[Any, ...] = ()  # its levels, once they have been learnt
    level_doubt = 0.0  # the variance of the curve's overall level, beyond what its score implies

    @property
    def title(self) -> str:
        """Its name, with what else the summary should say of it."""
        return self.name

    @property
    def trials(self) -> bool:
        """Is the response a share of successes, and its weight the trials?"""
        return "cbind" in self.forms

    @property
    def linear(self) -> bool:
        return self.link.name == "identity"

    @property
    def params(self) -> dict[str, float]:
        """What is estimated beside the curve and the dispersion."""
        return {}

    @property
    def pilot(self) -> Family | None:
        """An easier family, whose settled fit this one begins from."""
        return None

    @property
    def robust(self) -> bool:
        """Are its errors additive, but not normal?"""
        return self.linear and not self.pools

    @property
    def tied(self) -> bool:
        """Does a row's likelihood depend on the other rows: by their spread, or their risk sets?"""
        return "Surv" in self.forms or self.robust

    @property
    def plain(self) -> Family:
        """The family of the rows that `Likelihood.plain` stands in with."""
        return self

    def takes_labels(self, form: str) -> bool:
        """May a response of this form be other than a number?"""
        return self.labelled or (self.trials and form == "plain")

    def at_quantile(self, q: object) -> Family:
        if q is not None:
            raise LocalBayesError(
                f"q is for family='quantile'; got family={self.name!r}. Leave q out."
            )
        return self

    def with_scale(self, scale: float) -> Family:
        """With any parameter that follows from the fit's dispersion."""
        return self

    def faults(self, y: Array, weights: Array | None) -> Iterator[Fault]:
        return iter(())

    def cautions(self, rows: Rows) -> list[str]:
        """Warnings about what these rows can tell."""
        return []

    def initial(self, y: Array, weight: Array) -> Array:
        """A finite first guess at the linear predictor."""
        return y

    def derivatives(self, y: Array, weight: Array, eta: Array) -> tuple[Array, Array]:
        """The score and the information for the linear predictor, at unit dispersion."""
        return weight * (y - self.link.inverse(eta)), weight * self.link.slope(eta)

    def variance(self, mean: Array) -> Array:
        return np.ones_like(mean)

    def deviance(self, y: Array, mean: Array) -> Array:
        """The deviance per unit weight."""
        return (y - mean) ** 2

    def loss(self, y: Array, eta: Array) -> Array:
        """The deviance per unit weight, up to a constant, however extreme `eta` is."""
        return self.deviance(y, self.link.inverse(eta))

    def squares(self, y: Array, mean: Array, weight: Array) -> Array:
        """Each row's deviance."""
        return weight * np.maximum(self.deviance(y, mean), 0)

    def discount(self, squares: Array) -> Array:
        """A row's weight relative to one on the curve, from its weighted squared residual."""
        return np.ones(len(squares))

    def loglik(self, y: Array, mean: Array, weight: Array, scale: float) -> Array:
        raise NotImplementedError

    def noise(self, scale: float) -> float:
        """The dispersion of a row, given that of the fit's least squares problem."""
        return scale

    def tails(self, y: Array, mean: Array, weight: Array, scale: float) -> Tails:
        """The distribution function at each response. `scale` is the family's `noise`."""
        raise NotImplementedError

    def limit(self, new: Predictive, share: float) -> Array:
        """The quantile of a new observation."""
        raise NotImplementedError

    def place(self, new: Predictive, y: Array) -> Tails:
        """The inverse of `limit`. Each tail has half of any probability of y itself."""
        raise NotImplementedError

    def _moved(self, new: Predictive, effect: Array) -> Predictive:
        eta = self.link(new.mean)
        moved = np.clip(eta + effect, -200, 200)
        gain = self.link.slope(moved) / np.maximum(self.link.slope(eta), 1e-100)
        return new._replace(mean=self.link.inverse(moved), variance=new.variance * gain**2)

    def limit_among(self, between: Array, new: Predictive, share: float) -> Array:
        """`limit`, where unknown random effects add the variance `between` on the link scale.

        It is then the most extreme observation whose effect and whose own normal score together
        lie so far from 0. That is exact if both are normal, and close to it otherwise.
        """
        if self.linear or not between.any():
            return self.limit(new._replace(variance=new.variance + between), share)
        limits = []
        for angle in _ANGLES:
            own = self._moved(new, ndtri(share) * np.sin(angle) * np.sqrt(between))
            limits.append(self.limit(own, float(ndtr(ndtri(share) * np.cos(angle)))))
        return np.max(limits, axis=0) if share > 0.5 else np.min(limits, axis=0)

    def place_among(self, between: Array, new: Predictive, y: Array) -> Tails:
        """The inverse of `limit_among`: the least distance from 0 at which y is reached."""
        if self.linear or not between.any():
            return self.place(new._replace(variance=new.variance + between), y)
        score, some = self.place(new, y).score(), between > 0
        side, spread = np.sign(score[some]), np.sqrt(between[some])
        new = Predictive(new.mean[some], new.variance[some], new.noise[some], new.degrees)

        def short(distance: Array) -> Array:
            falls = np.ones(len(side), dtype=bool)
            for angle in _ANGLES[1:]:
                own = self._moved(new, side * distance * np.sin(angle) * spread)
                falls &= side * self.place(own, y[some]).score() > distance * np.cos(angle)
            return falls

        score[some] = side * halved(short, 0 * side, np.abs(score[some]), _HALVINGS)
        return Tails(ndtr(score), ndtr(-score))

    def absorb(self, rows: Rows) -> Rows:
        """Equivalent rows without an offset, where the family has such."""
        return rows

    def likelihood(self, rows: Rows) -> Likelihood:
        return Likelihood(self, rows)


@dataclass(frozen=True)
class Likelihood:
    """A family's likelihood for particular rows, as a function of the linear predictor."""

    family: Family
    rows: Rows

    @property
    def quadratic(self) -> bool:
        """Is its least squares approximation exact?"""
        return self.family.linear and self.family.pools

    def initial(self) -> Array:
        """A first guess at each row's linear predictor."""
        return self.family.initial(self.rows.y, self.rows.mass)

    def level(self) -> float:
        """The overall level of the curve, at which weak priors are centred."""
        rows = self.family.absorb(self.rows)
        total = rows.mass.sum(keepdims=True)
        level = self.family.initial(np.array([rows.mass @ rows.y]) / total, total)[0]
        return float(level - (rows.mass @ rows.offset / total[0] if has_offset(rows) else 0))

    def loss(self, eta: Array) -> float:
        """What the fit minimises. Its derivative is minus twice the score."""
        return float(self.rows.mass @ self.family.loss(self.rows.y, eta))

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        return self.family.derivatives(self.rows.y, self.rows.mass, eta)

    def scores(self, eta: Array, columns: Array) -> Array:
        """(rows, k) each row's part in the score of the columns' coefficients."""
        return self.derivatives(eta)[0][:, None] * columns

    def misfit(self, eta: Array) -> Any:
        """What the dispersion needs of the rows. That of several batches adds."""
        known = self.family.dispersion is not None or self.family.linear
        return None if known else self.pearson(eta)

    def dispersion(self, misfit: Any, df: float) -> float | None:
        """None leaves it to the least squares problem, as suits a linear link."""
        return self.family.dispersion if misfit is None else misfit.estimate(df)[0]

    def pearson(self, eta: Array) -> Pearson:
        family, rows = self.family, self.rows
        mean = family.link.inverse(eta)
        variance = np.maximum(family.variance(mean), 1e-300)
        squares = rows.mass * (rows.y - mean) ** 2 + (0 if rows.scatter is None else rows.scatter)
        step = 1e-6 * family.link.slope(eta) + 1e-300
        growth = (family.variance(mean + step) - variance) / step
        skewness = growth**2 / np.maximum(variance * rows.weight, 1e-300)
        crude = np.array([squares.sum(), np.sum(rows.count * variance)])
        return Pearson(np.ascontiguousarray(rows.count), squares / variance, skewness, crude)

    def after_pilot(self, eta: Array, spread: Array) -> tuple[Likelihood, Array]:
        """Itself and its first guess, from the pilot's curve and its sigma at each row."""
        return self, eta

    def updated(self, eta: Array, df: float) -> Likelihood:
        """With the family's own parameters estimated at `eta`."""
        return self

    def updated_over(self, visit: Visit, eta: Array, df: float) -> Likelihood:
        """The same, where its rows are a sample of those that `visit` goes through."""
        return self

    def for_variance(self, eta: Array) -> Likelihood:
        """The least squares problem in which to look for a changing spread."""
        return self

    def information(self, eta: Array, weight: Array, first: Array, second: Array) -> Array:
        """Between the coefficients of two sets of columns. `weight` is that of `derivatives`."""
        return (first.T * weight) @ second

    def coupling(self, eta: Array, exact: Array) -> Callable[[Any], Any]:
        """Multiplies by C, where the Hessian is about diag(information) - C'C.

        For the `exact` columns it is just that. Only rows that are tied together have a C.
        """
        raise NotImplementedError

    def plain(self, eta: Array) -> Rows:
        """Rows of the family's `plain` relative that have this likelihood's score at `eta`."""
        return self.rows


def without_offset(rows: Rows, **changes: Array) -> Rows:
    return replace(rows, offset=constant(0.0, len(rows.y)), **changes)  # type: ignore[arg-type]


def has_offset(rows: Rows) -> bool:
    return not is_constant(rows.offset, 0)


def fractional(values: Array) -> Array:
    return np.abs(values - np.round(values)) > 1e-6
