"""Amounts with exact zeros: a Poisson number of gamma amounts, of variance scale * mean^power.

The density is the series of Dunn and Smyth (2005), summed round its largest term.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammainc, gammaincc, gammaln

from ..arrays import Array, chunks, log_sum
from ..errors import LocalBayesError
from ..records import Rows
from .base import Family, Fault, Likelihood, has_offset, without_offset
from .estimated import Estimated, Unknowns
from .links import Log
from .predictive import Predictive, Tails, halved

POWERS = (1.02, 1.98)  # nearer to 1 the density is a comb, and nearer to 2 it has no zeros
_REACH = 32  # terms on each side of the largest: at least 8 standard deviations
_DENSITY_NODES, _LIMIT_NODES = 512, 128  # beyond so many rows, a series is interpolated
_CLAIMS = (1e-100, 1e10)  # the expected number of amounts, as far as the sums keep their digits
_HALVINGS = 30


def _terms(centre: Array, shape: float, reach: int) -> tuple[Array, Array]:
    """Numbers of amounts round each `centre`, and the step between them.

    Terms that follow a bell lose nothing by being taken half a standard deviation apart.
    """
    step = np.maximum(np.floor(np.sqrt(centre / (1 + shape)) / 2), 1)[:, None]
    first = np.maximum(np.round(centre)[:, None] - reach * step, 1)
    return first + step * np.arange(2 * reach + 1), step


def _tabulated(function: Callable[[Array], Array], x: Array, nodes: int, degree: int) -> Array:
    """A costly function of one variable, from a table if that is the shorter."""
    distinct, back = np.unique(x, return_inverse=True) if len(x) < 8 * nodes else (x, None)
    if back is not None and len(distinct) <= nodes:
        return function(distinct)[back]
    from scipy.interpolate import make_interp_spline  # slow to import

    grid = np.linspace(x.min(), x.max() + 1e-6, nodes)
    return make_interp_spline(grid, function(grid), degree)(x)


def _log_series(log_mode: Array, shape: float) -> Array:
    """log(y * density) for a row that equals its mean, by the log of its expected claims."""
    mode = np.exp(log_mode)
    claims, step = _terms(mode, shape, _REACH)
    each = ((1 + shape) * log_mode + shape * np.log(shape))[:, None]
    logs = claims * each - gammaln(claims + 1) - gammaln(claims * shape) + np.log(step)
    return log_sum(logs, 1) - (1 + shape) * mode


def _beyond(part: np.ufunc, ratio: Array, expected: Array, shape: float) -> Array:
    """The chance of some claims and a total below, or above, `ratio` times the mean."""
    reach, total = int(_REACH * np.sqrt(1 + shape)), np.empty(len(ratio))
    for rows in chunks(len(ratio), 8 * reach):
        (claims, step), rate = _terms(expected[rows], shape, reach), expected[rows, None]
        chance = step * np.exp(claims * np.log(rate) - rate - gammaln(claims + 1))
        total[rows] = (chance * part(claims * shape, ratio[rows, None] * rate * shape)).sum(axis=1)
    return total


@dataclass(frozen=True)
class Tweedie(Family):
    power: float = 1.5
    pools: bool = False  # they do if the power is held as it is
    dispersion: float | None = None  # once it has been estimated with the power
    name = "tweedie"
    link = Log()
    bounds = (0.0, np.inf)
    absorbs = exposed = True

    @property
    def params(self) -> dict[str, float]:
        return {"power": self.power}

    @property
    def plain(self) -> Family:
        return replace(self, pools=True)

    @property
    def _shape(self) -> float:
        """Of one amount."""
        return (2 - self.power) / (self.power - 1)

    def _claims(self, mean: Array, noise: Array) -> Array:
        return np.clip(mean ** (2 - self.power) / (noise * (2 - self.power)), *_CLAIMS)

    def faults(self, y: Array, weights: Array | None) -> Iterator[Fault]:
        yield y < 0, "A Tweedie response is zero or more. Otherwise use family='gaussian'."

    def initial(self, y: Array, weight: Array) -> Array:
        # Drawn a tenth of the way to the overall mean, so that a zero has a log in any unit.
        return np.log(np.maximum(0.9 * y + 0.1 * (weight @ y) / weight.sum(), 1e-100))

    def derivatives(self, y: Array, weight: Array, eta: Array) -> tuple[Array, Array]:
        mean = self.link.inverse(eta)
        weight = weight * mean ** (1 - self.power)
        return weight * (y - mean), weight * mean

    def variance(self, mean: Array) -> Array:
        return mean**self.power

    def loss(self, y: Array, eta: Array) -> Array:
        mean, power = self.link.inverse(eta), self.power
        return 2 * mean ** (1 - power) * (y / (power - 1) + mean / (2 - power))

    def deviance(self, y: Array, mean: Array) -> Array:
        least = 2 * np.maximum(y, 0) ** (2 - self.power) / ((self.power - 1) * (2 - self.power))
        return self.loss(y, np.log(mean)) - least

    def loglik(self, y: Array, mean: Array, weight: Array, scale: float) -> Array:
        result, some = -weight * self.deviance(y, mean) / (2 * scale), y > 0
        if some.any():
            modes = np.log(self._claims(y[some], scale / weight[some]))
            series = _tabulated(lambda at: _log_series(at, self._shape), modes, _DENSITY_NODES, 3)
            result[some] += series - np.log(y[some])
        return result

    def tails(self, y: Array, mean: Array, weight: Array, scale: float) -> Tails:
        claims = self._claims(mean, scale / weight)
        below, above = (_beyond(f, y / mean, claims, self._shape) for f in (gammainc, gammaincc))
        return Tails(below + (y > 0) * np.exp(-claims), above)

    def _moments(self, new: Predictive) -> tuple[Array, Array]:
        """The predictive mean, and the dispersion that gives the predictive variance."""
        mean, relative = new.positive()
        return mean, new.noise * (1 + relative) + relative * mean ** (2 - self.power)

    def limit(self, new: Predictive, share: float) -> Array:
        mean, noise = self._moments(new)
        claims = self._claims(mean, noise)

        def ratios(logs: Array) -> Array:
            expected = np.exp(logs)
            # No variable is further than this from its mean so often (Chebyshev).
            far = np.sqrt((1 + 1 / self._shape) / expected / min(share, 1 - share))

            def short(ratio: Array) -> Array:
                return _beyond(gammaincc, ratio, expected, self._shape) > 1 - share

            return halved(short, np.maximum(1 - far, 0), 1 + far, _HALVINGS)

        result, some = np.zeros(len(mean)), np.exp(-claims) < share
        if some.any():
            result[some] = mean[some] * _tabulated(ratios, np.log(claims[some]), _LIMIT_NODES, 1)
        return result

    def place(self, new: Predictive, y: Array) -> Tails:
        mean, noise = self._moments(new)
        below, above = self.tails(y, mean, 1 / noise, 1)
        half = (y == 0) * np.exp(-self._claims(mean, noise)) / 2
        return Tails(below + half, above + half)

    def absorb(self, rows: Rows) -> Rows:
        if not (self.pools and has_offset(rows)):
            return rows
        size = self.link.inverse(rows.offset)
        return without_offset(rows, y=rows.y / size, weight=rows.weight * size ** (2 - self.power))

    def likelihood(self, rows: Rows) -> Likelihood:
        if not rows.y.any():
            raise LocalBayesError(
                "The response is 0 in every row, which tells nothing of the size of a Tweedie "
                "amount. For the chance of any amount use family='binomial'."
            )
        return Likelihood(self, rows) if self.pools else _WithPower(self, rows)


@dataclass(frozen=True)
class _WithPower(Estimated):
    family: Tweedie

    def adjusted(self, eta: Array, mean: Array, spent: float) -> Array:
        family, scale = self.family, self.family.dispersion or 1
        each = family.loglik(self.rows.y, mean, self.rows.weight, scale)
        return each + spent / 2 * (np.log(scale) - (2 - family.power) * eta)

    def unknowns(self, eta: Array) -> Unknowns:
        rows = self.rows
        level = float(np.average(eta, weights=rows.count))
        unit = float(np.log(np.average(rows.weight, weights=rows.count)))

        def family_at(own: Array) -> Tweedie:
            """By the power and a typical row's squared relative error, which barely interact."""
            scale = np.exp(own[1] + unit + (2 - own[0]) * level)
            return Tweedie(float(own[0]), dispersion=float(scale))

        power, scale = self.family.power, self.family.dispersion or self.pearson(eta).estimate(1)[0]
        guess = np.array([power, np.log(scale) - unit - (2 - power) * level])
        low, high = np.array([POWERS, (-np.log(_CLAIMS[1]), np.log(_CLAIMS[1]))]).T
        return Unknowns(family_at, guess, low, high)
