"""A finished joint fit, and the pieces of it that the other estimators and the results read."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..arrays import Array, evenly, finite_exp, generalised_inverse
from ..batches import Batch
from ..curves.assembled import Embedding, GlobalTerms, Mapped
from ..curves.base import Curve
from ..curves.joint import JointCurve
from ..families.base import Family, Likelihood
from ..gam.posterior import Posterior
from ..gam.rows import Level
from ..gam.significance import Sufficient
from ..gam.variance import VarianceCurve
from ..records import Points, Rows
from ..starts.named import Linear, Start
from ..terms.flat import FOLLOWED, GLOBALS, INTERCEPT, START, Flat
from ..terms.priors import ABSENT
from ..windows.bins import Grid
from .outcome import Candidate, Finding
from .partial import Aside, Partial, whole_of
from .plan import Job
from .pool import Pool
from .starts import GroupStarts

_LISTED = 0.001  # the least weight of a candidate that is shown
_PROJECTED = 5000  # the most rows on which the smooth terms are projected on the start


def _summed(curve: Curve, batch: Batch) -> float:
    return float(np.sum(batch.rows.count * curve.mean(batch.rows.points)))


class Sites(NamedTuple):
    """Where a smooth term's cells lie, as it sees them, and what they hold."""

    points: Points
    rows: Array
    information: Array  # the rows' weights in the fit
    spread: Array | None  # the rows' standard deviation round each site, if the cells are bins


@dataclass(frozen=True)
class Dispersion:
    """One that has a predictor of its own, as a multiple of its mean over the rows."""

    curve: JointCurve
    mean: float
    follows: bool  # it reads the same points as the main predictor
    level = 1.0  # as in `VarianceCurve`: no group has a scale beside it

    def __call__(self, points: Points) -> Array:
        """What points do not give is at its mean."""
        curve = self.curve
        if not (self.follows or points.others):
            return np.ones(len(points))
        if self.follows and points.terms is None:
            curve = curve.only({term.label for term in curve.posterior.terms} - {FOLLOWED}, True)
        return finite_exp(curve.mean(points.for_predictor(1))) / self.mean

    def weight(self, points: Points) -> Array:
        return 1 / self(points)


@dataclass(frozen=True)
class Automatic:
    """Nothing of the solver is in it: only arrays, and the rows that it was given."""

    job: Job
    pool: Pool
    curve: JointCurve
    sufficient: Sufficient
    likelihood: Likelihood  # with the family's parameters at their estimates
    variance: VarianceCurve | Dispersion | None
    rows: Rows  # all of them or their bins if `whole`, and otherwise a sample
    whole: bool
    sites: dict[int, Sites]  # by term
    means: Array  # of the flat terms' columns, over the rows
    bins: int  # the most that a term has, if any stand for rows that lie apart
    uncoupled: Array | None  # the gram before any random effects were integrated out
    starts: GroupStarts | None  # about which a named start was linearised
    kept: Array  # of the global columns
    grid: Grid | None  # if the rows were replaced by bins
    findings: list[Finding]
    theory: Automatic | None = None  # the start without local terms, if it varies by level
    others: tuple[Automatic, ...] = ()  # of the predictors after the first

    @property
    def posterior(self) -> Posterior:
        return self.curve.posterior

    @property
    def family(self) -> Family:
        return self.likelihood.family

    @property
    def scale(self) -> float:
        """Where the variance is local, its mean over the rows."""
        return self.posterior.scale

    @property
    def flexible(self) -> JointCurve:
        """All that a start stands for."""
        return self.curve.only(self.curve.smooth_labels | {START, INTERCEPT.label}, known=True)

    @cached_property
    def correction(self) -> JointCurve | None:
        """Beside a named start: the repairs, and what the start cannot absorb of the departure."""
        if self.starts is None or not self.job.plans:
            return None
        posterior, coef = self.posterior, self.posterior.coef.copy()
        start, smooth = (
            np.r_[(np.zeros(0, dtype=int), *(posterior.slices[j] for j in self.blocks(*labels)))]
            for labels in ((START, INTERCEPT.label), self.curve.smooth_labels)
        )
        gram = self.sufficient.equations.gram[start]
        if self.variance is not None:  # a start is fitted without the weights that it gives
            some = self.rows.take(evenly(len(self.rows.y), _PROJECTED))
            columns = self.flexible.columns(some.points)
            gram = (columns[:, start].T * some.mass) @ columns
        coef[start] = -generalised_inverse(gram[:, start]) @ gram[:, smooth] @ coef[smooth]
        return replace(self.flexible, posterior=replace(posterior, coef=coef), known=None)

    def candidates(self, k: int) -> list[Candidate]:
        """What was averaged for local term k; of several components, for the one with most df."""
        blocks, named = self.blocks(self.job.plans[k].label), self.starts is not None
        own = (weights for weights in self.posterior.weights if weights.term in blocks)
        found = max(own, key=lambda weights: weights.weight @ weights.df, default=None)
        base = self.df_of(START, INTERCEPT.label) * self.job.single
        if found is None:
            return [Candidate(ABSENT, None, None, 1.0, base, 1.0)]
        names = [f"{found.component}: " * bool(found.component) + name for name in found.shapes]
        weight = np.r_[found.weight, 1 - found.weight.sum()]
        weight = np.where(weight > _LISTED, weight, 0) / weight[weight > _LISTED].sum()
        return [
            Candidate(name, None, None, float(name == ABSENT or not named), base + df, float(share))
            for name, df, share in zip([*names, ABSENT], [*found.df.tolist(), 0], weight)
        ]

    def blocks(self, *labels: str) -> list[int]:
        return [j for j, term in enumerate(self.posterior.terms) if term.label in labels]

    def df_of(self, *labels: str) -> float:
        return float(self.posterior.df[self.blocks(*labels)].sum())

    def _flat_terms(self, *labels: str) -> list[Flat]:
        return [t for t in self.posterior.terms if isinstance(t, Flat) and t.label in labels]

    def flat(self, *labels: str) -> tuple[Array, Array]:
        """The coefficients of some flat terms, in their columns' own units; and the covariance."""
        posterior = self.posterior
        own = np.r_[tuple(posterior.slices[j] for j in self.blocks(*labels))]
        unit = np.concatenate([term.unit for term in self._flat_terms(*labels)])
        return posterior.coef[own] / unit, posterior.covariance(own) / np.outer(unit, unit)

    @cached_property
    def globals(self) -> GlobalTerms | None:
        if not len(self.kept):
            return None
        coef, cov = self.flat(GLOBALS)
        centre = np.concatenate([term.centre for term in self._flat_terms(GLOBALS)])
        columns = self.job.globals.columns(self.kept)
        return GlobalTerms(columns, centre, coef, cov, self.curve.axes, None, self.curve.degrees)

    @property
    def global_means(self) -> Array:
        """Of the kept global columns, over the rows."""
        means = []
        for j in self.blocks(GLOBALS):
            assert isinstance(term := self.posterior.terms[j], Flat)
            means.append(term.centre + term.unit * self.means[self.posterior.slices[j]])
        return np.concatenate(means)

    def labels_of(self, k: int) -> set[str]:
        """What makes up local term k: by itself, it takes in the start or the intercept."""
        return {self.job.plans[k].label} | ({START, INTERCEPT.label} if self.job.single else set())

    def sites_of(self, k: int) -> Sites:
        return self.sites[self.blocks(self.job.plans[k].label)[-1]]

    def spots(self, k: int) -> tuple[Points, Array]:
        """Points and counts that stand for the rows, as far as local term k goes.

        Many rows are stood in for by its cells: by points that keep each one's mean and spread.
        """
        rows, job = self.rows, self.job
        if self.whole or (job.single and not job.start.local):
            return rows.points, rows.count
        sites, count, _, spread = self.sites_of(k)
        if spread is not None:
            axes, size = job.plans[k].domain.axes, spread.shape[1]
            steps = np.sqrt(size) * np.r_[np.eye(size), -np.eye(size)]
            x = np.vstack([sites.x + step * spread for step in steps])
            x = np.clip(x, *np.transpose([(axis.low, axis.high) for axis in axes]))
            sites, count = Points.of(x, np.tile(sites.group, 2 * size)), np.tile(count, 2 * size)
        return self.located(Embedding(job.plans[k].domain, len(self.curve.axes))(sites)), count

    def centred(
        self, k: int, curve: JointCurve, setting: Callable[[Points], Points] | None = None
    ) -> JointCurve:
        """A curve of local term k's covariates, with mean 0 over the rows."""
        points, count = self.spots(k)
        curve = curve.centred(points if setting is None else setting(points), count)
        if not self.whole and self.job.single and not self.job.start.local:
            assert curve.centre is not None  # those points were only a sample
            curve.centre[0] += self.pool.batches().total(partial(_summed, curve)) / self.pool.n
        return curve

    def _piece(self, k: int) -> JointCurve:
        curve = self.curve.only(self.labels_of(k), known=self.job.single)
        return (
            curve
            if self.job.single or self.job.plans[k].domain.factor is not None
            else self.centred(k, curve)
        )

    def located(self, sites: Points) -> Points:
        """A term's own sites, ready for its `piece`."""
        return self.pool.locate(sites) if self.job.single else sites

    def piece(self, k: int) -> Curve:
        """Local term k, as a curve of that term's view."""
        domain = self.job.plans[k].domain
        if self.job.single:
            return self._piece(k)
        return Mapped(self._piece(k), Embedding(domain, len(self.curve.axes)), domain.covariates)

    def partial(self, pool: Pool, k: int) -> Partial:
        """The rows as local term k sees them, with the rest of the model as their offset."""
        if self.grid is not None:
            return Partial(
                pool if pool.rows is None else pool.with_rows(pool.rows, self.job.family), None
            )
        alone = self.job.single and not (self.job.groupings or len(self.kept))
        domain = None if self.job.single else self.job.plans[k].domain
        aside = Aside(self.likelihood, self.curve, None if alone else self._piece(k), domain)
        return aside.partial(pool)

    def for_start(self, pool: Pool) -> Partial:
        """The rows, or their sample, with all that a start does not stand for as their offset."""
        return self.beside_start.partial(whole_of(pool.sampled, self.job))

    @property
    def beside_start(self) -> Aside:
        return Aside(self.likelihood, self.curve, self.flexible, None)

    def as_start(self, k: int, group: int) -> Start:
        """Local term k in one group, as the start of the paper's estimator."""
        curve, posterior = self._piece(k), self.curve.posterior
        embedding = (
            None if self.job.single else Embedding(self.job.plans[k].domain, len(curve.axes))
        )
        blocks = self.blocks(*self.labels_of(k))
        repairs = [
            posterior.slices[-1].stop + r
            for r, one in enumerate(posterior.repairs)
            if one.term in blocks
        ]
        own = np.r_[(*(posterior.slices[j] for j in blocks), np.array(repairs, dtype=int))]
        cov, level = posterior.covariance(own), 0.0
        if isinstance(curve.known, Level):
            level = curve.known.value
        form = Linear(JointColumns(curve, own, group, embedding))
        df = self.df_of(*self.labels_of(k))
        return Start(form, posterior.coef[own], cov, cov / self.scale, df, level=level)


@dataclass(frozen=True)
class JointColumns:
    curve: JointCurve
    own: Array
    group: int
    embedding: Embedding | None

    def __call__(self, points: Points) -> Array:
        points = replace(points, group=np.full(len(points), self.group))
        return self.curve.columns(self.embedding(points) if self.embedding else points)[:, self.own]
