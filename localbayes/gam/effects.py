"""Random effects, integrated out of the tables by a sparse factorisation.

As in lme4 (Bates et al. 2015), the effects are a factor times independent normal variables with
the errors' variance, and the factor's entries maximise the restricted likelihood.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.sparse import block_diag, csr_array

from ..arrays import Array, chunks
from ..records import Points
from ..terms.bases import Matrix
from ..terms.cells import RowMap
from ..terms.random import Grouping, effect_columns, written_columns
from .elimination import Elimination, block_diagonal
from .tables import Precision, as_matrix


class EffectTables(NamedTuple):
    """Z'PZ, then Z'PR for each term, and Z'Pz."""

    inner: Matrix
    by_term: list[Matrix]
    score: Array


def _identity(groupings: Sequence[Grouping]) -> Array:
    return np.concatenate([np.eye(g.width)[np.tril_indices(g.width)] for g in groupings])


@dataclass(frozen=True)
class Effects:
    groupings: tuple[Grouping, ...]
    columns: csr_array  # Z
    entries: Array  # the lower triangles of each grouping's factor

    @classmethod
    def of(cls, groupings: Sequence[Grouping], points: Points, information: float) -> Effects:
        entries = _identity(groupings) / 2 / np.sqrt(information)
        columns = effect_columns(groupings, points, written_columns(groupings, points))
        return cls(tuple(groupings), columns, entries)

    @property
    def factors(self) -> list[Array]:
        factors, first = [], 0
        for grouping in self.groupings:
            lower = np.tril_indices(grouping.width)
            factors.append(np.zeros((grouping.width, grouping.width)))
            factors[-1][lower] = self.entries[first : first + len(lower[0])]
            first += len(lower[0])
        return factors

    def moved(self, other: Effects, information: float) -> float:
        """Between the covariances, in about their standard errors, squared."""
        total = 0.0
        for grouping, new, old in zip(self.groupings, self.factors, other.factors):
            noise = np.eye(grouping.width) * grouping.levels / information
            change = np.linalg.solve(new @ new.T + noise, new @ new.T - old @ old.T)
            total += grouping.levels * float(np.trace(change @ change)) / 2
        return total

    def _factor(self) -> csr_array:
        each = zip(self.groupings, self.factors)
        blocks = [block_diagonal(np.tile(f, (g.levels, 1, 1))) for g, f in each]
        return blocks[0] if len(blocks) == 1 else csr_array(block_diag(blocks, "csr"))

    def tables(self, maps: Sequence[RowMap], precision: Precision, z: Array) -> EffectTables:
        weighted = csr_array(precision.times(self.columns).T)
        by_term = [weighted @ as_matrix(rows) for rows in maps]
        return EffectTables(weighted @ self.columns, by_term, weighted @ z)

    def variances(self, root: Matrix) -> Array:
        """Of the rows' random parts, where the effects have the covariance root' root."""
        root, size = root.T.tocsr(), self.columns.shape[0]
        width = root.nnz // root.shape[0] * (self.columns.nnz // size)
        each = (self.columns[part] @ root for part in chunks(size, width))
        return np.concatenate([own.multiply(own).sum(axis=1) for own in each])

    def eliminated(self, inner: Matrix) -> Elimination:
        """For the effects' covariance given the terms."""
        sizes = [grouping.levels * grouping.width for grouping in self.groupings]
        k = int(np.argmax(sizes))
        own = slice(sum(sizes[:k]), sum(sizes[: k + 1]))
        return Elimination.of(inner, self._factor(), own, self.groupings[k].width)

    def tuned(
        self,
        inner: Matrix,
        cross: Array,
        deviance: Callable[[Array], float],
        information: float,
        largest: float,
    ) -> Effects:
        """With the best factors. `deviance` takes what the effects absorb of `cross`'s columns.

        `information` is a typical row's, which sets the scale of the entries. None of them is
        above `largest`.
        """
        unit, cross = information**-0.5, np.ascontiguousarray(cross)

        def objective(entries: Array) -> float:
            found = replace(self, entries=unit * entries).eliminated(inner)
            return deviance(found.absorbed(cross)) + found.logdet

        # Zero is always a stationary point, so the search begins a little way from it.
        first = self.entries / unit
        first = np.where((_identity(self.groupings) > 0) & (np.abs(first) < 0.05), 0.05, first)
        level, levels = objective(first), inner.shape[0]
        most = float(np.clip(np.arcsinh(largest / unit), 0.1, 12))
        found = minimize(
            lambda sines: (objective(np.sinh(sines)) - level) / levels,
            np.arcsinh(first),
            method="L-BFGS-B",
            bounds=[(-most, most)] * len(first),
            options={"eps": 1e-6, "ftol": 1e-5 / levels, "gtol": 1e-5, "maxiter": 60},
        )
        return replace(self, entries=unit * np.sinh(found.x))
