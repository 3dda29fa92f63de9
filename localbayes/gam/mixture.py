"""The posterior of one component under its mixture prior, given the rest of the model.

One small eigenproblem for each shape scores all its amplitudes, so nothing is optimised. An
average of normal posterior means is itself the posterior mean under one normal prior. That prior
stands in for the mixture wherever other components are fitted.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..arrays import Array, eigen, log_sum
from ..terms.priors import AMPLITUDES, MixturePrior, PriorShape, factor_of
from .normal import Columns, NormalEquations, NormalPrior, compact

_NO_WEIGHT = 1e-7  # the posterior probability below which a shape is left out of an average
_UNSEEN = 1e-4  # the degrees of freedom below which a direction cannot matter to other components
_UNSEEN_IN_EACH = 1e-2  # the same for each of many groups, where directions are dear
_LARGE, _LEADING = 60, 4  # beyond so many columns, only so many shapes are followed up,
_LOST = 20.0  # and none that is so far behind in the score


def _rotated(factor: Array, gram: Array) -> tuple[Array, Array]:
    values, vectors = eigen(factor.T @ gram @ factor)
    return factor @ vectors, values


def _group_blocks(gram: Array, coding: Array) -> Array:
    """(groups, width, width) each group's own block, as if the curves need not sum to 0."""
    groups, curves = coding.shape
    half = (coding @ gram.reshape(curves, -1)).reshape(groups, -1, curves, len(gram) // curves)
    return np.einsum("gakb,gk->gab", half, coding) * (groups / curves)


def _rotated_by_group(factor: Array, blocks: Array, coding: Array) -> tuple[Array, Array]:
    """As if the groups' data were independent, which is wrong by one part in their number."""
    (groups, curves), (values, vectors) = coding.shape, np.linalg.eigh(factor.T @ blocks @ factor)
    own = (factor @ vectors).transpose(1, 0, 2) * np.sqrt(groups / curves)
    return (coding.T[:, None, :, None] * own).reshape(curves * len(factor), -1), values.ravel()


class Spectra(NamedTuple):
    """Each shape's factor, rotated so that the data speak of its columns one by one."""

    columns: list[Array]  # (component's columns, rank) for each shape
    information: Array  # (shapes, greatest rank), padded with zeros

    @classmethod
    def of(cls, shapes: Sequence[PriorShape], gram: Array, coding: Array | None = None) -> Spectra:
        if coding is None:
            each = [_rotated(shape.factor, gram) for shape in shapes]
        else:
            blocks = _group_blocks(gram, coding)
            each = [_rotated_by_group(shape.factor, blocks, coding) for shape in shapes]
        information = np.zeros((len(shapes), max(len(values) for _, values in each)))
        for row, (_, values) in zip(information, each):
            row[: len(values)] = values
        floor = 1e-15 * np.abs(information).max(axis=1, keepdims=True)
        return cls(
            [columns for columns, _ in each], np.maximum(information, floor * (information != 0))
        )

    def scores(self, moment: Array) -> Array:
        """(shapes, rank, ...) for one moment, or for several side by side."""
        scores = np.zeros((*self.information.shape, *moment.shape[1:]))
        for row, columns in zip(scores, self.columns):
            row[: columns.shape[1]] = columns.T @ moment
        return scores

    def variances(self, amplitudes: Array) -> tuple[Array, Array]:
        """(shapes, amplitudes, rank) the posterior variances; and each alternative's Occam factor.

        The amplitudes are over sigma, and the factors are logarithms.
        """
        prior = amplitudes[:, None] ** 2
        ratio = prior * self.information[:, None]
        return prior / (1 + ratio), -np.log1p(ratio).sum(axis=-1) / 2

    def amplitude_for(self, df: float) -> float:
        """At which the first shape has so many degrees of freedom, or as many as it can have."""
        information = self.information[0] / self.information[0].max()
        logs = np.linspace(-15, 30, 2000)
        each = expit(logs[:, None] + np.log(information + 1e-300)).sum(axis=1)
        return float(
            np.exp(np.interp(df - 1e-4, each, logs) / 2) / np.sqrt(self.information[0].max())
        )


@dataclass(frozen=True)
class Average:
    """A component's alternatives, weighted by the score."""

    mixture: MixturePrior
    columns: Columns  # among those of the model
    equations: NormalEquations  # of those columns, given the rest
    tried: Array  # the shapes, by their places in the mixture
    spectra: Spectra
    amplitudes: Array  # over sigma
    variances: Array  # (shapes, amplitudes, rank)
    joint: Array  # (shapes, amplitudes) the log prior probability plus the log Bayes factor
    evidence: float  # the log Bayes factor of the mixture against absence alone

    @classmethod
    def of(
        cls,
        mixture: MixturePrior,
        columns: Columns,
        equations: NormalEquations,
        largest: float,
        last: Average | None = None,
    ) -> Average:
        """`largest` is the greatest amplitude over sigma.

        Where eigenproblems are dear, only the shapes that led in the `last` average are tried.
        """
        tried = np.arange(len(mixture.shapes))
        if last is not None and len(mixture.shapes[0].factor) > _LARGE:
            leading = np.argsort(-(each := log_sum(last.joint, axis=1)))[:_LEADING]
            tried = np.union1d(0, last.tried[leading[each[leading] > each.max() - _LOST]])
        if last is not None and np.array_equal(last.equations.gram, equations.gram):
            tried, spectra = last.tried, last.spectra
        else:
            spectra = Spectra.of([mixture.shapes[k] for k in tried], equations.gram, mixture.coding)
        amplitudes, masses = largest * AMPLITUDES, mixture.log_masses()[tried]
        if mixture.df is not None:
            amplitudes, masses = np.array([spectra.amplitude_for(mixture.df)]), np.zeros((1, 1))
        variances, occam = spectra.variances(amplitudes)
        explained = (variances @ spectra.scores(equations.moment)[..., None] ** 2)[..., 0]
        logs = masses + occam + equations.gain(explained)
        evidence = float(np.logaddexp(log_sum(logs.ravel()), np.log(mixture.absent + 1e-300)))
        kind = cls if mixture.coding is None else SharedAverage
        given = mixture, columns, equations, tried, spectra, amplitudes, variances
        return kind(*given, logs, evidence)

    @property
    def uneven(self) -> Array:
        """Which of the shapes that were tried are so."""
        return np.array([self.mixture.shapes[k].uneven for k in self.tried])

    @property
    def even(self) -> Average:
        """Given that the component is present, and not uneven."""
        logs = np.where(self.uneven[:, None], -np.inf, self.joint)
        return replace(self, joint=logs, evidence=float(log_sum(logs.ravel())))

    @cached_property
    def weight(self) -> Array:
        """(shapes, amplitudes); what is left over is the probability of absence."""
        return np.exp(self.joint - self.evidence)

    @property
    def _live(self) -> list[tuple[Array, Array, Array]]:
        """For each shape that has any weight: its columns, weights and variances."""
        each = zip(self.spectra.columns, self.weight, self.variances)
        return [(c, w, v[:, : c.shape[1]]) for c, w, v in each if w.sum() > _NO_WEIGHT]

    @cached_property
    def prior(self) -> NormalPrior:
        """The normal prior whose posterior covariance is the average of the alternatives'.

        Its coordinates have posterior precision 1, so 1 less a precision is a degree of freedom.
        """
        roots = [columns * np.sqrt(weight @ own) for columns, weight, own in self._live]
        root = compact(np.hstack([self.spectra.columns[0][:, :0], *roots]))
        df, vectors = eigen(root.T @ self.equations.gram @ root)
        return NormalPrior(self.columns, root @ vectors, np.clip(1 - df, 1e-14, 1))

    @cached_property
    def seen(self) -> NormalPrior:
        """That prior as far as the data can tell, which is all that other components need."""
        return self.prior.take(self.prior.precision < 1 - _UNSEEN)

    @cached_property
    def _gain(self) -> float:
        return float(
            self.equations.gain(np.sum((self.equations.moment @ self.seen.transform) ** 2))
        )

    @property
    def charge(self) -> float:
        """What the score has to add where the normal prior stands in for the mixture."""
        return self.evidence - self._gain - float(np.log(self.seen.precision).sum()) / 2

    @property
    def complexity(self) -> float:
        """Roughly what the score would gain if the component's fit cost nothing."""
        scores = self.equations.moment @ self.seen.transform
        return float(self.equations.gain(scores**2 @ (1 + self.seen.precision))) - self.evidence

    @property
    def df(self) -> Array:
        """(shapes,) each one's effective degrees of freedom, averaged over its amplitudes."""
        each = (self.variances @ self.spectra.information[..., None])[..., 0]
        return (self.weight * each).sum(axis=1) / np.maximum(self.weight.sum(axis=1), 1e-300)

    def spread(self) -> Array:
        """(columns, k) a root of the covariance among the alternatives' posterior means."""
        moment, live = self.equations.moment, self._live
        weight = np.concatenate([[max(1 - self.weight.sum(), 0)], *(w for _, w, _ in live)])
        means = np.vstack([0 * moment, *((v * (moment @ c)) @ c.T for c, _, v in live)])
        return compact((means - weight @ means).T * np.sqrt(weight))


class SharedAverage(Average):
    """For many groups' curves, whose data leave little doubt of the shape and the amplitude.

    The weights come from each group's own block, at a known dispersion. The prior that stands in
    for the mixture has the average of the alternatives' covariances, and is the same in each group.
    """

    @cached_property
    def prior(self) -> NormalPrior:
        return self._repeated(self._factor)

    @cached_property
    def seen(self) -> NormalPrior:
        assert self.mixture.coding is not None
        blocks = _group_blocks(self.equations.gram, self.mixture.coding)
        columns, df = _rotated(self._factor, blocks.sum(axis=0))
        return self._repeated(columns[:, df > _UNSEEN_IN_EACH * len(blocks)])

    @cached_property
    def _factor(self) -> Array:
        sizes, shapes = np.sqrt(self.weight @ self.amplitudes**2), self.mixture.shapes
        root = np.hstack([size * shapes[k].factor for size, k in zip(sizes, self.tried)])
        return factor_of(root @ root.T)

    def _repeated(self, factor: Array) -> NormalPrior:
        assert self.mixture.coding is not None
        return NormalPrior.repeated(self.columns, factor, self.mixture.coding.shape[1], 1.0)

    @property
    def charge(self) -> float:
        """The evidence less the posterior mean of the log likelihood."""
        likelihoods = self.joint - self.mixture.log_masses()[self.tried]
        return self.evidence - float(np.sum(self.weight * likelihoods))
