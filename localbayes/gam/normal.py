"""Normal equations, normal priors for their coefficients, and the posterior that the two give."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, whitening
from ..terms.bases import Matrix
from .elimination import block_diagonal

Columns = slice | Array


@dataclass(frozen=True)
class NormalEquations:
    """X'WX, X'Wz and z'Wz, per unit dispersion."""

    gram: Array
    moment: Array
    total: float
    n: float  # the rows, less one for each coefficient that has a flat prior
    dispersion: float | None  # None where it is unknown
    floor: float  # the least sum of squares that is more than rounding error

    def misfit(self, rss: Array | float) -> Array:
        """Minus twice the log likelihood. An unknown sigma is integrated out under 1/sigma."""
        if self.dispersion is not None:
            return np.asarray(rss / self.dispersion)
        return np.asarray(max(self.n, 1) * np.log(np.maximum(rss, self.floor)))

    def gain(self, explained: Array | float) -> Array:
        """The log likelihood that is gained by explaining so much of the total."""
        return (self.misfit(self.total) - self.misfit(self.total - explained)) / 2

    def scale(self, rss: float, df: float) -> float:
        """The dispersion: known, or estimated. `df` leaves out the flat coefficients."""
        if self.dispersion is not None:
            return self.dispersion
        return max(rss, self.floor) / max(self.n - df, 0.5)

    def given(self, others: NormalPosterior, own: Columns) -> NormalEquations:
        """Those of some columns, once the `others` are integrated out: the Schur complement."""
        cross = self.gram[:, own]
        overlap = others.root.T @ cross
        gram, moment = cross[own] - overlap.T @ overlap, self.moment[own] - others.coef @ cross
        return replace(self, gram=gram, moment=moment, total=others.total)


class NormalPrior(NamedTuple):
    """Some columns' coefficients are `transform` times independent ones of this precision."""

    columns: Columns
    transform: Matrix
    precision: Array  # per unit dispersion

    @classmethod
    def independent(cls, columns: Array, precision: Array | float) -> NormalPrior:
        return cls(columns, np.eye(len(columns)), np.broadcast_to(precision, len(columns)))

    @classmethod
    def repeated(
        cls, columns: Columns, factor: Array, copies: int, precision: float
    ) -> NormalPrior:
        """With the same `factor` for each of some runs of columns."""
        if not factor.size:
            return cls(columns, np.zeros((copies * len(factor), 0)), np.zeros(0))
        transform = block_diagonal(np.tile(factor, (copies, 1, 1)))
        return cls(columns, transform, np.full(transform.shape[1], precision))

    def take(self, which: Array | slice) -> NormalPrior:
        return NormalPrior(self.columns, self.transform[:, which], self.precision[which])


class NormalPosterior(NamedTuple):
    coef: Array
    root: Array  # root @ root.T is the coefficients' covariance per unit dispersion
    total: float  # the penalised residual sum of squares
    rss: float  # the same without the penalty
    df: Array  # the effective degrees of freedom under each prior
    logdet: float  # of the posterior precision over the prior's


def solve(equations: NormalEquations, priors: Sequence[NormalPrior]) -> NormalPosterior:
    """The posterior of all the coefficients. Those that no prior covers are zero."""
    ends, size = np.cumsum([0, *(len(p.precision) for p in priors)]), len(equations.moment)
    blocks = [(slice(a, b), p) for a, b, p in zip(ends, ends[1:], priors) if b > a]
    precision = np.concatenate([np.zeros(0), *(prior.precision for prior in priors)])
    half, system, moment = np.empty((ends[-1], size)), np.diag(precision), np.empty(ends[-1])
    for new, (columns, transform, _) in blocks:
        half[new] = transform.T @ equations.gram[columns]
        moment[new] = equations.moment[columns] @ transform
    for new, (columns, transform, _) in blocks:
        system[:, new] += half[:, columns] @ transform
    inner = whitening(system)
    own, root = inner @ (moment @ inner), np.zeros((size, ends[-1]))
    for new, (columns, transform, _) in blocks:  # `inner` is upper-triangular
        root[columns, new.start :] += transform @ inner[new, new.start :]
    df = np.r_[0, np.cumsum(np.maximum(1 - precision * np.einsum("ij,ij->i", inner, inner), 0))]
    total = float(equations.total - own @ moment)
    return NormalPosterior(
        coef=root @ (moment @ inner),
        root=root,
        total=total,
        rss=total - float(precision @ own**2),
        df=np.diff(df[ends]),
        logdet=float(-np.log(inner.diagonal() ** 2 * precision).sum()),
    )


def compact(root: Array) -> Array:
    """A root of the same covariance that has hardly more columns than rows."""
    return (
        root if root.shape[1] <= 1.2 * len(root) else np.asarray(np.linalg.qr(root.T, mode="r")).T
    )
