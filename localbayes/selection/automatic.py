"""From a likelihood to its automatic fit: pilot, global terms, starts, variance, average."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..arrays import Array, row_forms
from ..records import Working
from ..starts.automatic import Basis
from ..starts.named import Linear, Start
from .likelihood import RowLikelihood, SiteLikelihood, settle
from .starts import Design, Starts, as_smoothed, fit_starts, spline_smoother
from .variance import VarianceCurve, evidence, fit_variance, mean_squares

_PILOT_UPDATES = 4


@dataclass
class Pilot:
    """The settled likelihood, with the automatic starts fitted to its last working response."""

    likelihood: SiteLikelihood
    basis: Basis
    design: Design = field(init=False)
    working: Working = field(init=False)
    starts: Starts = field(init=False)
    trend: Array = field(init=False)  # (basis columns + 1, terms): each global term's trend in x
    variance: VarianceCurve | None = None
    unsettled: Array | None = None  # where the iterations were still moving, if they ran out

    def __post_init__(self) -> None:
        self.design = Design(self.basis, self.likelihood.points)
        self._recipes = self.basis.recipes()
        # The simplest is there for the criterion to prefer if, on few rows, the first interpolates.
        self._quick = [self._recipes[0], min(self._recipes, key=lambda r: r.transform.shape[1])]
        self.trend = np.zeros((self.design.size + 1, 0))
        self._fit()

    def _detrend(self, done: int) -> None:
        """Smooth each global term on x, again once the weights are about right."""
        likelihood = self.likelihood
        if isinstance(likelihood, RowLikelihood) and likelihood.names and done in (0, 3):
            problems = likelihood.term_problems()
            fits = [fit_starts(self.design, self._quick, p, _PILOT_UPDATES) for p in problems]
            likelihood.trend = np.column_stack([fit.fitted @ fit.weight for fit in fits])
            self.trend = np.column_stack([np.r_[f.level, f.mixed().coef] for f in fits])

    def _fit(self) -> None:
        likelihood = self.likelihood
        if not likelihood.quadratic:
            first = partial(spline_smoother, self.design, self._quick, _PILOT_UPDATES)
            settle(likelihood, first, 40, 1e-2, self._detrend)
            every = partial(spline_smoother, self.design, self._recipes, 8)
            self.unsettled = settle(likelihood, every, 25, 0.1)
        self.working = likelihood.working(final=True)
        self.starts = fit_starts(self.design, self._recipes, self.working)
        if isinstance(likelihood, RowLikelihood) and likelihood.names:
            likelihood.solve_terms(as_smoothed(self.starts, self.design, self.working))
            self._shift(-float(likelihood.centre @ likelihood.coef))

    def _shift(self, by: float) -> None:
        """The likelihood centres the global terms; users expect the curve where they are zero."""
        working, starts = self.working, self.starts
        anchor = None if working.anchor is None else working.anchor + by
        self.working = replace(working, z=working.z + by, eta=working.eta + by, anchor=anchor)
        self.starts = starts._replace(level=starts.level + by, fitted=starts.fitted + by)

    @property
    def fitted(self) -> Array:
        return self.starts.fitted @ self.starts.weight

    def start(self) -> Start:
        """The average of the automatic starts, for use as a single start."""
        mixed = self.starts.mixed()
        cov = self.starts.scale * mixed.inverse
        return Start(
            Linear(self.basis), mixed.coef, cov, mixed.inverse, mixed.df, level=self.starts.level
        )

    def _leverage(self) -> Array:
        working, mixed = self.working, self.starts.mixed()
        if working.n > 500 * mixed.df:  # too small for its variation to matter
            return mixed.df * working.count / working.n
        return working.weight * np.concatenate(
            [row_forms(b, mixed.inverse) for _, b in self.design]
        )

    def localise_variance(self, always: bool, copies: int) -> None:
        """Let sigma change with x, `always` or on evidence, and fit again with those weights."""
        plain, strength, precision = self.working, 1.0, np.ones(len(self.working.z))
        if plain.rss(self.fitted) < 1e3 * plain.floor:
            return
        for done in range(2):
            unweighted = replace(
                self.working,
                weight=self.working.weight / precision,
                scatter=self.working.scatter / precision,
            )
            squares = mean_squares(unweighted, self.fitted, self._leverage(), copies)
            if not done and not always:
                strength = evidence(squares, self.basis.axes)
                if not strength:
                    return
            basis = Basis.of(self.basis.axes, min(plain.n, 600), self.basis.groups)
            self.variance = fit_variance(squares, basis, strength)
            wanted = 1 / self.variance(plain.points)
            self.likelihood.reweight(wanted / precision)
            precision = wanted
            self._fit()
