"""What the data say of a window, with everything else in the model integrated out.

With a the window's values and sigma^2 V the covariance of the response without it, s = a'V^-1 a and
t = a'V^-1 y play the parts of s0, and of s0 times the local misfit, in the paper's section 2.2.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import issparse

from ..arrays import Array, whitening
from ..terms.bases import ByGroup, Matrix, Which
from ..terms.repairs import Repair
from .elimination import compactly
from .normal import NormalEquations, NormalPosterior, NormalPrior, solve
from .tables import by_rows, diagonal_of
from .tracks import Track
from .working import Kept, WorkingModel

_FEW_TERMS = 8  # beyond which their cross-products with all the cells may be too many to keep


class Overlap(NamedTuple):
    """Some windows' cross-products, which no prior changes."""

    raw: Array  # with themselves
    own: Array  # the same, less what any coupling takes
    cross: Array | None  # with the terms' columns, unless that is left out
    windows: Matrix = None  # where they outnumber the cells: `cross` is then still the cells'

    @classmethod
    def of(
        cls,
        model: WorkingModel,
        j: int,
        windows: Matrix,
        cells: Which,
        squares: Matrix = None,
        exact: bool = True,
    ) -> Overlap:
        """For the rows of `windows`, whose columns are some of term j's cells.

        Their `squares` may be known. Unless `exact`, the rest of the model is left out.
        """
        table, coupling = model.tables.pair(j, j), model.tables.coupling
        if (weight := model.kept(("diagonal", j), lambda: diagonal_of(table))) is not None:
            raw = (windows * windows if squares is None else squares) @ weight[cells]
        else:
            raw = _row_products(windows, windows @ table[cells][:, cells])
        if not exact:
            return cls(raw, raw, None)
        own = raw
        if coupling is not None and np.greater(*coupling.by_term[j].shape):
            part = coupling.by_term[j]
            taken = model.kept(("taken", j), lambda: compactly(by_rows(part.T @ part)))
            own = raw - _row_products(windows, windows @ taken[cells][:, cells])
        elif coupling is not None:
            ties = windows @ model.kept(("ties", j), lambda: by_rows(coupling.by_term[j].T))[cells]
            own = raw - _row_products(ties, ties)
        cross = model.cross(j)[cells]
        many = windows.shape[0] > len(cross)
        return cls(raw, own, cross, windows) if many else cls(raw, own, windows @ cross)


@dataclass(frozen=True)
class Background:
    """The terms under fixed normal priors, and some repairs. Vectors are by a term's cells."""

    model: WorkingModel
    terms: NormalPosterior  # without any repair
    repairs: tuple[Repair, ...] = ()
    kept: Kept = field(default_factory=Kept)  # what no repair changes

    @classmethod
    def of(cls, model: WorkingModel, priors: Sequence[NormalPrior]) -> Background:
        return cls(model, solve(model.equations, priors))

    def beside(self, repairs: Sequence[Repair]) -> Background:
        return replace(self, repairs=tuple(repairs))

    def _taken(self, j: int, coef: Array) -> Array:
        """The cross-products of term j's cells with the terms at these coefficients."""
        layout, tables = self.model.layout, self.model.tables
        if len(layout.terms) <= _FEW_TERMS and not self.in_one_group(j):
            return self.model.cross(j) @ coef
        each = enumerate(zip(layout.bases, layout.slices))
        return np.sum([tables.times(j, k, basis.times(coef[own])) for k, (basis, own) in each], 0)

    def weight(self, j: int) -> Array:
        """The diagonal of the cells' table."""
        table = self.model.tables.pair(j, j)
        return self.model.kept(("weight", j), lambda: np.maximum(table.diagonal(), 1e-300))

    def _overlap(self, repair: Repair) -> Array:
        return self.kept(repair, lambda: self.model.column(repair).cross @ self.terms.root)

    def _response(self, j: int, repair: Repair) -> Array:
        cells = self.model.column(repair).cells[j]
        root = self.terms.root
        return self.kept((j, repair), lambda: cells - self._taken(j, root @ self._overlap(repair)))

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
            root, scores = self._repaired
            plain = self.kept(
                ("residual", j),
                lambda: self.model.tables.score(j) - self._taken(j, self.terms.coef),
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
        cross, root, loadings = self.model.cross(j), self.terms.root, self._given(j)[0]
        taken = cross @ (root @ (column @ cross @ root)) + loadings @ (column @ loadings)
        return self.model.tables.times(j, j, column) - taken

    def information(self, overlap: Overlap) -> Array:
        """s without the repairs."""
        if overlap.cross is None:
            return overlap.own
        taken = overlap.cross @ self.terms.root
        taken = taken if overlap.windows is None else overlap.windows @ taken
        return _told(overlap.own - _row_products(taken, taken), overlap.raw)

    def in_one_group(self, j: int) -> bool:
        """Is term j many groups' curves, whose cells meet none of the other groups' columns?"""
        basis, model = self.model.layout.bases[j], self.model
        many = isinstance(basis, ByGroup) and len(basis.coding) > _FEW_TERMS
        return many and model.tables.coupling is None and model.serial is None

    def _in_group(self, j: int, cells: Which) -> Array:
        """V^-1 at the cells of one such group."""
        layout, root, weight = self.model.layout, self.terms.root, self.weight(j)[cells]
        own, others = layout.slices[j], [k for k in range(len(layout.terms)) if k != j]
        cross = self.model.kept(
            ("others", j),
            lambda: np.hstack(
                [layout.bases[k].after(self.model.tables.pair(j, k)) for k in others]
            ),
        )
        taken = cross[cells] @ self.kept(("others", j), lambda: np.delete(root, own, axis=0))
        taken += weight[:, None] * layout.bases[j].times(root[own], cells)
        return np.diag(weight) - taken @ taken.T

    def information_in_group(self, track: Track, windows: Array) -> Array:
        """`information`, for all the cells of a track that lies `in_one_group`."""
        j, cells = track.term, track.among()
        inverse = self.kept(track, lambda: self._in_group(j, cells))
        return _told(_row_products(windows, windows @ inverse), windows**2 @ self.weight(j)[cells])

    def sums(
        self, j: int, windows: Matrix, cells: Which, information: Array | None = None
    ) -> tuple[Array, Array]:
        """s and t. The windows' `information` may be known."""
        loadings, residual = self._given(j)
        plain = information
        if plain is None:
            plain = self.information(Overlap.of(self.model, j, windows, cells))
        s = plain - _row_products(*[windows @ loadings[cells]] * 2) if self.repairs else plain
        told = s > 1e-8 * plain
        return np.where(told, s, 1e-300), told * (windows @ residual[cells])


def _told(s: Array, raw: Array) -> Array:
    """What the rest of the model fits to within rounding error has nothing to say."""
    return np.where(s > 1e-8 * raw, s, 0)


def _row_products(first: Matrix, second: Matrix) -> Array:
    if issparse(first) or issparse(second):
        return np.ravel((first * second).sum(axis=1))
    return np.einsum("ij,ij->i", first, second)
