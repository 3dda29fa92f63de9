"""A quantile of the response, by a smoothed check loss.

The smoothing would move the curve off its quantile. The loss is tilted until it does not.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtr, ndtri

from ..arrays import Array, weighted_quantile
from ..errors import LocalBayesError, is_number
from ..records import Rows
from .base import Family, Likelihood
from .predictive import Tails
from .standardised import Learnt, Shaped, Standardised

_LOGISTIC = np.sqrt(3) / np.pi  # the scale of a logistic variable of variance 1
_NARROWEST = 0.05  # the smoothing where many rows tie, over what normal errors would get
_UNTILTED = 0.5  # the smoothing where no tilt corrects it, over that where one does
_FEWEST_BEYOND = 5  # rows on the far side of the curve, below which it is a guess


@dataclass(frozen=True)
class Quantile(Shaped):
    q: float = 0.5
    check: float = 1.0  # the mean check loss of the standard errors
    name = "quantile"
    no_interval = "only one quantile is known; fit q=0.025 and q=0.975"
    no_distribution = (
        "only one quantile is known, which predict() gives. Fit each q in turn, or use "
        "family='adaptive'"
    )

    def at_quantile(self, q: object) -> Family:
        if q is None:
            return self
        if not is_number(q) or not 0 < q < 1:  # type: ignore[operator]
            raise LocalBayesError(
                f"q must be one number strictly between 0 and 1, such as 0.9; got {q!r}. For "
                "several quantiles, fit each in turn."
            )
        return replace(self, q=float(q))  # type: ignore[arg-type]

    @property
    def title(self) -> str:
        return f"{self.name}, q={self.q:g}"

    def cautions(self, rows: Rows) -> list[str]:
        beyond = min(self.q, 1 - self.q) * rows.count.sum()
        text = (
            f"At q={self.q:g} only {beyond:.2g} of the {rows.count.sum():,.0f} rows are expected "
            "beyond the curve, too few to place it or to trust its band. Take a q nearer 0.5."
        )
        return [text] if beyond < _FEWEST_BEYOND and self.q != 0.5 else []

    def _check(self, errors: Array) -> Array:
        return errors * (self.q - (errors < 0))

    def squares(self, y: Array, mean: Array, weight: Array) -> Array:
        """Twice the check loss: for the median, the absolute residual."""
        return 2 * self._check((y - mean) * np.sqrt(weight))

    def loglik(self, y: Array, mean: Array, weight: Array, scale: float) -> Array:
        """Of the asymmetric Laplace distribution, whose maximum is the check loss's minimum."""
        height = self.q * (1 - self.q) / self.check * np.sqrt(weight / self.scale)
        return np.log(height) - self._check(self.standard(y, mean, weight)) / self.check

    def tails(self, y: Array, mean: Array, weight: Array, scale: float) -> Tails:
        """The model knows only on which side of the curve a row lies."""
        return Tails(self.q * (y > mean), (1 - self.q) * (y < mean))

    def likelihood(self, rows: Rows) -> Likelihood:
        return CheckLoss(self, rows)


class RoundedCheck(NamedTuple):
    """The check loss, averaged over a logistic error."""

    q: float
    width: float

    def loss(self, errors: Array) -> Array:
        return self.q * errors + self.width * np.logaddexp(0, -errors / self.width)

    def pull(self, errors: Array) -> tuple[Array, Array]:
        below = expit(-errors / self.width)
        return self.q - below, below * (1 - below) / self.width


@dataclass(frozen=True)
class CheckLoss(Standardised):
    family: Quantile
    alike: bool = True  # have the errors one shape everywhere?

    def densities(self, eta: Array) -> Array:
        """Each row's estimate of the standard errors' density at the curve."""
        assert self.shape is not None
        return self.shape.pull(self.errors(eta))[1]

    def untilted(self) -> CheckLoss:
        return replace(self, shape=None, refits=0, alike=False)

    def _levelled(self, eta: Array) -> Standardised:
        """One tilt would carry a heap's bias everywhere, so the band allows for it instead."""
        if self.alike:
            return super()._levelled(eta)
        assert isinstance(self.shape, RoundedCheck)
        doubt = self.shape.width**2 * self.family.scale
        return replace(self, tilt=0.0, family=replace(self.family, level_doubt=doubt))

    def _around(self, errors: Array, reach: float) -> float:
        """Half the distance between the quantiles at `reach` normal scores from q's."""
        shares = ndtr(ndtri(self.family.q) + reach * np.array([-1, 1]))
        found = weighted_quantile(errors, self.rows.count, shares)
        return max(float(np.ptp(found)) / 2, _NARROWEST * reach)

    def centre(self, errors: Array) -> float:
        """The quantile, as the mean of the three rows' worth of errors round it."""
        order, total = np.argsort(errors), self.rows.count.sum()
        passed, place = np.r_[0, np.cumsum(self.rows.count[order])], self.family.q * total
        reach = min(1.5, place, total - place)
        return float(np.diff(np.clip(passed, place - reach, place + reach)) @ errors[order]) / (
            2 * reach
        )

    def learn(self, errors: Array, df: float) -> Learnt:
        q, count = self.family.q, self.rows.count
        # The rate is that of Fasiolo et al. (2021): the bias then falls faster than the error.
        reach = min(2 * (max(df, 1) / count.sum()) ** (1 / 3), 1)
        if self.alike:
            width = self._around(errors, reach)
        else:  # a heap would draw those quantiles together
            width = reach = _UNTILTED * reach
        density = np.exp(-(ndtri(q) ** 2) / 2) / np.sqrt(2 * np.pi) * reach / width
        check = max(float(np.average(self.family._check(errors), weights=count)), 1e-12)
        shape = RoundedCheck(q, _LOGISTIC * width)
        return Learnt(replace(self.family, check=check), shape, q * (1 - q) / density**2)
