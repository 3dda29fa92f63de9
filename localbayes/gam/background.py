"""What the data say of a window, with everything else in the model integrated out.

With a the window's values and sigma^2 V the covariance of the response without it, s = a'V^-1 a and
t = a'V^-1 y play the parts of s0, and of s0 times the local misfit, in the paper's section 2.2.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import issparse

from ..arrays import Array, whitening
from ..terms.bases import Matrix, Which
from ..terms.repairs import Repair
from .normal import NormalEquations, NormalPosterior, NormalPrior, solve
from .tables import diagonal_of
from .working import WorkingModel


@dataclass(frozen=True)
class Background:
    """The terms under fixed normal priors, and some repairs. Vectors are by a term's cells."""

    model: WorkingModel
    terms: NormalPosterior  # without any repair
    repairs: tuple[Repair, ...] = ()
    _kept: dict[Hashable, Any] = field(default_factory=dict)  # what no repair changes

    @classmethod
    def of(cls, model: WorkingModel, priors: Sequence[NormalPrior]) -> Background:
        return cls(model, solve(model.equations, priors))

    def beside(self, repairs: Sequence[Repair]) -> Background:
        return replace(self, repairs=tuple(repairs))

    def kept(self, key: Hashable, make: Callable[[], Any]) -> Any:
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def _loadings(self, j: int) -> Array:
        """(cells, k) L, such that V^-1 among the cells is their table less L L'."""

        def make() -> Array:
            layout, tables, root = self.model.layout, self.model.tables, self.terms.root
            cross = layout.after([tables.pair(j, k) for k in range(len(layout.terms))])
            if tables.coupling is not None:
                cross -= tables.coupling.by_term[j].T @ layout.after(tables.coupling.by_term)
            return cross @ root

        return self.kept(("loadings", j), make)

    def weight(self, j: int) -> Array:
        """The diagonal of the cells' table."""
        table = self.model.tables.pair(j, j)
        return self.kept(("weight", j), lambda: np.maximum(table.diagonal(), 1e-300))

    def _overlap(self, repair: Repair) -> Array:
        return self.kept(repair, lambda: self.model.column(repair).cross @ self.terms.root)

    def _response(self, j: int, repair: Repair) -> Array:
        cells = self.model.column(repair).cells[j]
        return self.kept((j, repair), lambda: cells - self._loadings(j) @ self._overlap(repair))

    @cached_property
    def _repaired(self) -> tuple[Array, Array]:
        """The root of the repairs' posterior covariance, and their scores in its coordinates."""
        if not self.repairs:
            return np.zeros((0, 0)), np.zeros(0)
        equations, size = self.model.extended(self.repairs), self.model.layout.size
        overlap = np.array([self._overlap(repair) for repair in self.repairs])
        system = equations.gram[size:, size:] - overlap @ overlap.T
        root = whitening(system + np.diag([repair.precision for repair in self.repairs]))
        return root, (
            equations.moment[size:] - equations.gram[size:, :size] @ self.terms.coef
        ) @ root

    @cached_property
    def equations(self) -> NormalEquations:
        """Only their total is meant: y'V^-1 y."""
        return replace(
            self.model.equations, total=self.terms.total - np.sum(self._repaired[1] ** 2)
        )

    @cached_property
    def _by_term(self) -> dict[int, tuple[Array, Array]]:
        return {}

    def _given(self, j: int) -> tuple[Array, Array]:
        """The repairs' further loadings, and V^-1 y."""
        if j not in self._by_term:
            moment, (root, scores) = self.model.equations.moment, self._repaired
            plain = self.kept(
                ("residual", j),
                lambda: self.model.tables.score(j) - self._loadings(j) @ (moment @ self.terms.root),
            )
            each = np.reshape([self._response(j, r) for r in self.repairs], (-1, len(plain)))
            loadings = each.T @ root
            self._by_term[j] = loadings, plain - loadings @ scores
        return self._by_term[j]

    def residual(self, j: int) -> Array:
        """V^-1 y"""
        return self._given(j)[1]

    def response(self, j: int, column: Array) -> Array:
        """V^-1 a"""
        taken = (own @ (column @ own) for own in (self._loadings(j), self._given(j)[0]))
        return self.model.tables.times(j, j, column) - sum(taken)

    def information(self, j: int, windows: Matrix, cells: Which, exact: bool = True) -> Array:
        """s without the repairs, for the rows of `windows`, whose columns are some of j's cells.

        Unless `exact`, it is without the terms too.
        """
        table, coupling = self.model.tables.pair(j, j), self.model.tables.coupling
        if self.kept(("diagonal", j), lambda: diagonal_of(table) is not None):
            raw = (windows * windows) @ self.weight(j)[cells]
        else:
            raw = _row_products(windows, windows @ table[cells][:, cells])
        if not exact:
            return np.asarray(raw)
        taken = [windows @ self._loadings(j)[cells]]
        if coupling is not None:
            ties = self.kept(("ties", j), lambda: _by_rows(coupling.by_term[j].T))
            taken.append(windows @ ties[cells])
        s = raw - sum(_row_products(own, own) for own in taken)
        # What the rest of the model fits to within rounding error has nothing to say.
        return np.where(s > 1e-8 * raw, s, 0)

    def sums(
        self, j: int, windows: Matrix, cells: Which, information: Array | None = None
    ) -> tuple[Array, Array]:
        """s and t. The windows' `information` may be known."""
        plain = self.information(j, windows, cells) if information is None else information
        loadings, residual = self._given(j)
        s = plain - _row_products(*[windows @ loadings[cells]] * 2) if self.repairs else plain
        told = s > 1e-8 * plain
        return np.where(told, s, 1e-300), told * (windows @ residual[cells])


def _by_rows(matrix: Matrix) -> Matrix:
    return matrix.tocsr() if issparse(matrix) else matrix


def _row_products(first: Matrix, second: Matrix) -> Array:
    if issparse(first) or issparse(second):
        return np.ravel((first * second).sum(axis=1))
    return np.einsum("ij,ij->i", first, second)
