"""A finished joint fit, and the pieces of it that the other estimators and the results read."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..arrays import Array, generalised_inverse
from ..batches import Batch
from ..curves.assembled import Embedding, GlobalTerms, Mapped
from ..curves.base import Curve
from ..curves.joint import JointCurve
from ..families.base import Family, Likelihood
from ..joint.averaging import ABSENT
from ..joint.fit import Settled
from ..joint.state import State
from ..joint.visits import Level
from ..records import Points
from ..starts.named import Linear, Start
from ..terms.flat import INTERCEPT, Flat
from ..windows.bins import Grid
from .outcome import Candidate, Variance
from .partial import Aside, Partial, whole_of
from .plan import Job
from .pool import Pool
from .starts import GroupStarts
from .terms import GLOBALS, START


def _summed(curve: Curve, batch: Batch) -> float:
    return float(np.sum(batch.rows.count * curve.mean(batch.rows.points)))


@dataclass(frozen=True)
class Automatic:
    job: Job
    settled: Settled
    curve: JointCurve
    starts: GroupStarts | None  # about which a named start was linearised
    kept: Array  # of the global columns
    grid: Grid | None  # if the rows were replaced by bins
    locate: Callable[[Points], Points]  # supplies what the start reads at bare points

    @property
    def state(self) -> State:
        return self.settled.state

    @property
    def family(self) -> Family:
        """With its own parameters at their estimates."""
        return self.state.problem.likelihood.family

    @property
    def variance(self) -> Variance | None:
        return None if self.settled.weighting is None else self.settled.weighting.curve

    @property
    def scale(self) -> float:
        """Where the variance is local, its mean over the rows."""
        weighting = self.settled.weighting
        return self.state.scale / (1 if weighting is None else weighting.implied)

    @property
    def flexible(self) -> JointCurve:
        """All that a start stands for."""
        return self.curve.only(self.curve.smooth_labels | {START, INTERCEPT.label}, known=True)

    @cached_property
    def correction(self) -> JointCurve:
        """Beside a named start: the repairs, and what the start cannot absorb of the departure."""
        state, posterior, coef = self.state, self.curve.posterior, self.curve.posterior.coef.copy()
        start, smooth = (
            np.r_[(np.zeros(0, dtype=int), *(posterior.slices[j] for j in self.blocks(*labels)))]
            for labels in ((START, INTERCEPT.label), self.curve.smooth_labels)
        )
        gram = state.equations.normal.gram[start]
        coef[start] = -generalised_inverse(gram[:, start]) @ gram[:, smooth] @ coef[smooth]
        return replace(self.flexible, posterior=replace(posterior, coef=coef), known=None)

    def candidates(self, k: int) -> list[Candidate]:
        """What was averaged for local term k, or with groups for their common curve."""
        state, named = self.state, self.starts is not None
        averages = [state.averages[j] for j in self.blocks(self.job.plans[k].label)]
        found = next(average for average in averages if average is not None)
        base = self.df_of(START, INTERCEPT.label) * self.job.single
        return [
            Candidate(
                name, None, None, float(name == ABSENT or not named), base + one.df, float(weight)
            )
            for name, one, weight in zip(found.names, found.solutions, found.weight)
        ]

    def blocks(self, *labels: str) -> list[int]:
        return [j for j, term in enumerate(self.state.layout.terms) if term.label in labels]

    def df_of(self, *labels: str) -> float:
        state, blocks = self.state, self.blocks(*labels)
        repairs = zip(state.repairs, state.solved.learnt[len(state.recipes) :])
        own = sum(df + repair.placing for repair, df in repairs if repair.track.term in blocks)
        return float(state.solved.learnt[blocks].sum() + own)

    @cached_property
    def globals(self) -> GlobalTerms | None:
        if not len(self.kept):
            return None
        blocks, posterior = self.blocks(GLOBALS), self.curve.posterior
        own = slice(posterior.slices[blocks[0]].start, posterior.slices[blocks[-1]].stop)
        terms = [
            term for term in posterior.terms if isinstance(term, Flat) and term.label == GLOBALS
        ]
        centre, unit = (np.concatenate(part) for part in zip(*((t.centre, t.unit) for t in terms)))
        cov, coef = posterior.covariance(own) / np.outer(unit, unit), posterior.coef[own] / unit
        columns = self.job.globals.columns(self.kept)
        return GlobalTerms(columns, centre, coef, cov, self.curve.axes, None, self.curve.degrees)

    @property
    def global_means(self) -> Array:
        """Of the kept global columns, over the rows."""
        means = []
        for laid in (self.state.layout.laid[j] for j in self.blocks(GLOBALS)):
            assert isinstance(laid.term, Flat)
            mean = laid.basis.after(laid.cells.count[None])[0] / self.state.normal.n
            means.append(laid.term.centre + laid.term.unit * mean)
        return np.concatenate(means)

    def labels_of(self, k: int) -> set[str]:
        """What makes up local term k: by itself, it takes in the start or the intercept."""
        return {self.job.plans[k].label} | ({START, INTERCEPT.label} if self.job.single else set())

    def spots(self, k: int) -> tuple[Points, Array]:
        """Points and counts that stand for the rows, as far as local term k goes.

        Many rows are stood in for by its cells: by points that keep each one's mean and spread.
        """
        rows, job = self.state.rows.batch.rows, self.job
        if self.state.problem.batches.whole or (job.single and not job.start.local):
            return rows.points, rows.count
        laid = self.state.layout.laid[self.blocks(job.plans[k].label)[-1]]
        sites, count, spread = laid.sites, laid.cells.count, laid.cells.spread
        assert sites is not None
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
        batches = self.state.problem.batches
        if not batches.whole and self.job.single and not self.job.start.local:
            assert curve.centre is not None  # those points were only a sample
            curve.centre[0] += batches.total(partial(_summed, curve)) / self.state.normal.n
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
        return self.locate(sites) if self.job.single else sites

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
        aside = Aside(self._likelihood, self.curve, None if alone else self._piece(k), domain)
        return aside.partial(pool)

    def for_start(self, pool: Pool) -> Partial:
        """The rows, or their sample, with all that a start does not stand for as their offset."""
        return self.beside_start.partial(whole_of(pool.sampled, self.job))

    @property
    def beside_start(self) -> Aside:
        return Aside(self._likelihood, self.curve, self.flexible, None)

    @property
    def _likelihood(self) -> Likelihood:
        return self.state.problem.approximation.likelihood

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
            if one.track.term in blocks
        ]
        own = np.r_[(*(posterior.slices[j] for j in blocks), np.array(repairs, dtype=int))]
        cov, level = posterior.covariance(own), 0.0
        if isinstance(curve.known, Level):
            level = curve.known.value
        form = Linear(_Columns(curve, own, group, embedding))
        df = self.df_of(*self.labels_of(k))
        return Start(form, posterior.coef[own], cov, cov / self.scale, df, level=level)


@dataclass(frozen=True)
class _Columns:
    curve: JointCurve
    own: Array
    group: int
    embedding: Embedding | None

    def __call__(self, points: Points) -> Array:
        points = replace(points, group=np.full(len(points), self.group))
        return self.curve.columns(self.embedding(points) if self.embedding else points)[:, self.own]
