"""Random effects, integrated out of the tables by a sparse factorisation.

As in lme4 (Bates et al. 2015), the effects are a factor times independent normal variables with
the errors' variance, and the factor's entries maximise the restricted likelihood.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.sparse import block_diag, bsr_array, csc_array, csr_array, identity
from scipy.sparse.linalg import splu

from ..arrays import Array
from ..records import Points
from ..terms.bases import Matrix
from ..terms.cells import RowMap
from ..terms.random import Grouping, effect_columns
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
        return cls(tuple(groupings), effect_columns(groupings, points), entries)

    @property
    def factors(self) -> list[Array]:
        factors, first = [], 0
        for grouping in self.groupings:
            lower = np.tril_indices(grouping.width)
            factors.append(np.zeros((grouping.width, grouping.width)))
            factors[-1][lower] = self.entries[first : first + len(lower[0])]
            first += len(lower[0])
        return factors

    def _factor(self) -> csr_array:
        blocks = [
            bsr_array((np.tile(f, (g.levels, 1, 1)), np.arange(g.levels), np.arange(g.levels + 1)))
            for g, f in zip(self.groupings, self.factors)
        ]
        return csr_array(blocks[0].tocsr() if len(blocks) == 1 else block_diag(blocks, "csr"))

    def tables(self, maps: Sequence[RowMap], precision: Precision, z: Array) -> EffectTables:
        weighted = csr_array((precision.matrix() @ self.columns).T)
        by_term = [weighted @ as_matrix(rows) for rows in maps]
        return EffectTables(weighted @ self.columns, by_term, weighted @ z)

    def _factorised(self, inner: Matrix) -> tuple[csr_array, Any]:
        factor = self._factor()
        system = csc_array(factor.T @ inner @ factor + identity(inner.shape[0]))
        system.indices, system.indptr = (a.astype(np.intc) for a in (system.indices, system.indptr))
        options = {"SymmetricMode": True, "Equil": False}
        return factor, splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)

    def root(self, inner: Matrix) -> tuple[csr_array, float]:
        """Sparse R with R'R the effects' covariance given the terms; and a log determinant."""
        factor, solver = self._factorised(inner)
        pivots, inverse = solver.U.diagonal(), csr_array(identity(inner.shape[0]))
        power = csr_array(inverse - solver.L)
        while power.count_nonzero():  # the inverse of I - N is (I + N)(I + N^2)(I + N^4)...
            inverse, power = inverse + power @ inverse, power @ power
        root = inverse.multiply(pivots[:, None] ** -0.5).tocsc()[:, solver.perm_c]
        return csr_array(root @ factor.T), float(np.log(pivots).sum())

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
            trial = replace(self, entries=unit * entries)
            if len(self.groupings) == 1:  # the root has no fill, and is quicker than a solve
                root, logdet = trial.root(inner)
                scaled = root @ cross
                return deviance(scaled.T @ scaled) + logdet
            factor, solver = trial._factorised(inner)
            scaled = factor.T @ cross
            absorbed = scaled.T @ solver.solve(scaled)
            return deviance(absorbed) + float(np.log(solver.U.diagonal()).sum())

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
