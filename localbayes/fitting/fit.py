"""A finished fit, as the results object sees it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..curves.assembled import GlobalTerms, Mapped, Shifted, Swap, Swapped, WithFactors
from ..curves.base import Curve, Parts
from ..curves.derived import Predictors
from ..curves.monotone import Monotone
from ..errors import LocalBayesError
from ..families.base import Family
from ..families.multi.base import MultiFamily
from ..gam.serial import Serial
from ..records import Points
from ..terms.flat import INTERCEPT, START
from ..windows.rules import Search
from ..windows.sums import smooth
from ..windows.window import Neighbours, Window
from .automatic import Automatic
from .choice import given_window
from .coefficients import Coefficients
from .jointly import fit_automatic
from .outcome import Candidate, Estimate, Finding, Variance
from .plan import Job
from .pool import Pool
from .settings import search_for
from .starts import GroupStarts


@dataclass(frozen=True)
class Fit:
    job: Job
    pool: Pool
    family: Family  # with its own parameters at their estimates
    curve: Curve  # the linear predictor, without offsets
    scale: float
    variance: Variance | None
    joint: Automatic | None  # None where the paper's estimator stands alone
    windows: dict[int, Estimate]  # the local terms that have the paper's estimator
    swaps: dict[int, Swap]  # those of them that stand in for a term of the joint fit
    starts: GroupStarts | None  # a named start of the joint fit, fitted by itself
    globals: GlobalTerms | None
    kept: Array  # the global columns that were not dropped
    coefficients: Coefficients
    findings: list[Finding]
    level: float = 0.0  # taken off the curve: for Cox, its mean over the rows
    predictors: Predictors | None = None  # of a family that has several
    each: tuple[Fit, ...] = ()  # then each alone, with its linear predictor as curve

    @cached_property
    def automatic(self) -> Automatic:
        """The joint fit with the start. Beside one term's window it is made only for the tests."""
        if self.joint is not None and self.joint.job.start is self.job.start:
            return self.joint
        return fit_automatic(replace(self.job, prior=None), self.pool)

    def need_local_term(self, wanted: str, instead: str) -> None:
        if self.job.plain:
            raise LocalBayesError(
                f"{wanted} is for a model with a local(...) term, and this one has none. Add one, "
                f"as in 'y ~ local(x)', or {instead}."
            )

    def need_one_curve(self, wanted: str, instead: str) -> None:
        if isinstance(self.family, MultiFamily):
            raise LocalBayesError(
                f"{wanted} describes the paper's windows, which the {self.family.title} family "
                f"does not have. Leave it out, or {instead}."
            )

    @cached_property
    def serial(self) -> Serial | None:
        if self.job.times is None or self.joint is None:
            return None
        return Serial(self.job.times, self.joint.posterior.correlation)

    @property
    def bins(self) -> int:
        """How many the rows were reduced to, if they were."""
        grids = [estimate.grid for estimate in self.windows.values()]
        if self.joint is not None and not all(
            k in self.windows for k in range(len(self.job.plans))
        ):
            if self.joint.bins and self.joint.grid is None:
                return self.joint.bins
            grids.append(self.joint.grid)
        return max((int(np.prod(grid.shape)) for grid in grids if grid is not None), default=0)

    @property
    def candidates(self) -> list[Candidate]:
        found = []
        for k in range(len(self.job.plans)):
            own = self.windows[k].candidates if k in self.windows else self.automatic.candidates(k)
            found += [candidate._replace(term=k) for candidate in own]
        return found

    @cached_property
    def _equivalents(self) -> dict[int, tuple[Search, Window]]:
        found = {}
        for k, plan in enumerate(self.job.plans):
            if k not in self.windows:
                search = search_for(self.automatic, self.automatic.partial(self.pool, k), k)
                window = given_window(
                    plan, search.axes, search.working.points, search.working.count
                )
                df = self.automatic.df_of(plan.label, INTERCEPT.label, *[START] * self.job.single)
                order = 1 if plan.order is None else plan.order
                found[k] = search, search.matching(window.of_order(order), max(df, 1))
        return found

    def window(self, k: int) -> tuple[Search, Window]:
        """Term k's window, at a typical width; in the joint fit, one of the same freedom."""
        if k not in self.windows:
            return self._equivalents[k]
        estimate = self.windows[k]
        return estimate.search, replace(estimate.window, h=estimate.width, span=None, stretch=None)

    @property
    def _free(self) -> Curve:
        """The curve before any shape was imposed on it."""
        return self.curve.inner if isinstance(self.curve, Monotone) else self.curve

    def _view(self, k: int, points: Points) -> tuple[Points, Array]:
        domain = self.job.plans[k].domain
        return points if self.job.single else domain.view(points), domain.multiplier(points)

    def start(self, points: Points, term: int | None = None) -> tuple[Array, Array]:
        """The start, with all that is not local; and rho, the weight that it keeps.

        In the joint fit that is (2.6) again: a variance over itself plus the squared correction.
        Given a `term`, rho allows for that term's correction alone.
        """
        start, weight = self._free.mean(points), np.ones(len(points))
        if self.joint is not None and len(self.windows) < len(self.job.plans):
            curve = self.joint.curve
            if self.starts is None or self.joint.correction is None:
                correction = moved = curve.split_mean(points)[1]
            else:
                moved = self.joint.flexible.mean(points) - self.starts.values(points)[:, 0]
                # The joint fit's start has shifted, and may take back some of the correction.
                correction = np.minimum(np.abs(self.joint.correction.mean(points)), np.abs(moved))
            if term is not None and len(self.job.plans) > 1:
                parts_of = curve.only({self.job.plans[term].label}).split_mean(points)
                correction = parts_of[1] + parts_of[0] * (self.starts is not None)
            if correction.any():
                variance = curve.jet(replace(points, members=None)).cov[:, 0, 0] + 1e-300
                weight = variance / (variance + correction**2)
            start = start - moved
        for k, estimate in self.windows.items():
            view, factor = self._view(k, points)
            parts = estimate.curve.parts(view)
            own = self.swaps[k].joint.mean(view) if self.starts is not None else parts.start
            start = start - factor * (estimate.curve.mean(view) - own)
            weight = np.minimum(weight, parts.start_weight) if term in (None, k) else weight
        return start, weight

    def parts(self, points: Points) -> Parts:
        """`local` has each local term by its flat-prior fit, and `local_n` is the least s0."""
        local, rows = self._free.mean(points), np.full(len(points), np.inf)
        for k in range(len(self.job.plans)):
            view, factor = self._view(k, points)
            if k in self.windows:
                curve: Curve = self.windows[k].curve
                _, flat, _, own = self.windows[k].curve.parts(view)
            else:
                (search, window), curve = self.window(k), self.automatic.piece(k)
                working, own = search.working, np.zeros(len(view))
                for block in Neighbours(working.points, working.count, window).blocks(view):
                    own[block.at] = block.kernel @ working.count[block.rows]
                flat = np.where(own > 0, smooth(working, window, view).fitted, np.nan)
            local, rows = local + factor * (flat - curve.mean(view)), np.minimum(rows, own)
        start, weight = self.start(points)
        return Parts(start, local, weight, rows)

    def _spots(self, k: int) -> tuple[Points, Array]:
        """Points and counts that stand for the rows, as far as local term k goes."""
        if self.joint is not None and not self.joint.whole:
            return self.joint.spots(k)
        pool = self.pool
        some = pool.some if pool.n < 20_000 or self.joint else pool.pooled().sample
        return some.points, some.count

    def _level_of(self, k: int, curve: Curve) -> float:
        points, count = self._spots(k)
        return float(np.average(curve.mean(points), weights=count))

    def term(self, k: int) -> Curve:
        """Local term k alone: with mean 0 over the rows or, for z:local(x), as a coefficient."""
        curve, shaped = self._term(k), self.job.shaped
        if k not in shaped or not isinstance(self.curve, Monotone):
            return curve
        points, count = self._spots(k)
        return self.curve.alone(
            shaped.index(k), curve, self.job.plans[k].domain.view(points), count
        )

    def _term(self, k: int) -> Curve:
        plans, joint = self.job.plans, self.joint
        if joint is None or (k in self.windows and k not in self.swaps):
            return Shifted(self.windows[k].curve, -self._level_of(k, self.windows[k].curve))
        domain, factors = plans[k].domain, np.zeros(len(plans))
        # A z is fitted from its mean, so the curve at z = 0 has a part of that term in it.
        centred = [j for j, plan in enumerate(plans) if plan.domain.factor_centre]
        alike = [j for j in centred if plans[j].domain.covariates == domain.covariates]
        chosen = [k, *alike] if domain.factor is None else [k]
        own = joint.curve.only(set().union(*map(joint.labels_of, chosen)), known=self.job.single)
        if domain.factor is not None:
            factors[domain.factor] = domain.factor_centre + 1
        setting = None if len(chosen) == 1 and domain.factor is None else WithFactors(factors)
        curve: Curve = own if domain.factor is not None else joint.centred(k, own, setting)
        if swaps := tuple(self.swaps[j] for j in chosen if j in self.swaps):
            curve = Swapped(curve, swaps, self.job.covariates)
        curve = curve if setting is None else Mapped(curve, setting)
        binned = joint.grid is not None and self.pool.rows is not None
        return (
            Shifted(curve, -self._level_of(k, curve))
            if (swaps or binned) and domain.factor is None
            else curve
        )

    def global_term(self, columns: list[int]) -> Curve:
        """Some of the global columns alone, with mean 0 over the rows."""
        terms, rows = self.globals, self.pool.rows
        assert terms is not None
        own = np.isin(self.kept, columns)
        if self.joint is not None:
            centre = self.joint.global_means
        else:
            assert rows is not None
            centre = np.average(terms.columns(rows.points), axis=0, weights=rows.count)
        return replace(
            terms,
            centre=centre,
            coef=terms.coef * own,
            cov=terms.cov * np.outer(own, own),
            trend=None,
        )
