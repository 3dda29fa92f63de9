"""The terms side by side among the rows of a fit, and their normal equations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..arrays import Array, independent
from ..batches import Batch, Batches
from ..records import Points
from ..terms.base import Recipe, Term
from ..terms.bases import Basis, Matrix, Remade, Stored
from ..terms.cells import Cells
from ..terms.placing import Distinct
from ..terms.smooth import Smooth
from .cross import Cross, Own
from .tables import Tables, diagonal_of
from .visits import Placing

# The share of a free column that earlier terms must leave, for it to be kept: exact, or binned.
_REPEATS = (1e-8, 1e-4)
_STORED = 200_000  # entries of a basis, beyond which its cross-products are not a copy of it


@dataclass(frozen=True)
class Laid:
    """One term at its cells."""

    term: Term
    cells: Cells

    @property
    def sites(self) -> Points | None:
        return self.cells.sites

    @cached_property
    def basis(self) -> Basis:
        return self.term.basis(self.cells)

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    @property
    def binned(self) -> bool:
        """Do its cells stand for rows that lie a little apart?"""
        return isinstance(self.term, Smooth) and (self.term.pooled or self.term.edges is not None)

    def between(self, table: Matrix, other: Laid) -> Array:
        """The two terms' block of the normal equations, from the table of their cells."""
        first, second = self.basis, other.basis
        if other is self and (weight := diagonal_of(table)) is not None:
            return first.weighted(weight)
        if isinstance(first, Remade) and isinstance(second, Remade):
            return first.between(table, second)
        # Whichever comes first meets the whole table, and leaves a row for each cell of the other.
        if isinstance(second, Remade) or (
            self.cells.size * other.size > other.cells.size * self.size
            and not isinstance(first, Remade)
        ):
            return second.after(first.after(table.T).T)
        return first.after(second.after(table).T).T


@dataclass(frozen=True)
class Normal:
    """Normal equations, per unit dispersion, with what is needed to estimate that."""

    gram: Array
    moment: Array
    total: float  # the residual sum of squares at zero coefficients
    n: float
    dispersion: float | None  # None where it has to be estimated
    floor: float  # the least sum of squares that is more than rounding error
    weak: float  # the precision that stands in for a flat prior

    def scale(self, rss: float, df: float) -> float:
        """The dispersion: known, or estimated from a fit's residual sum of squares."""
        if self.dispersion is not None:
            return self.dispersion
        return max(rss, self.floor) / max(self.n - df, 0.5)

    def misfit(self, rss: Array) -> Array:
        """Minus twice the log likelihood, with an unknown dispersion at its best value."""
        if self.dispersion is not None:
            return rss / self.dispersion
        return max(self.n, 1) * np.log(np.maximum(rss, self.floor))


def _tallies(terms: Sequence[Term], batch: Batch) -> tuple[Any, ...]:
    return tuple(term.tally(batch) for term in terms)


@dataclass(frozen=True)
class Layout:
    laid: tuple[Laid, ...]

    @classmethod
    def of(cls, terms: Sequence[Term], batches: Batches) -> Layout:
        laid = []
        for term, tally in zip(terms, batches.total(partial(_tallies, terms))):
            laid.append(Laid(term, term.cells(tally)))
            if batches.whole and isinstance(tally, Distinct):  # the rows need not be sorted again
                batches.sample.made[laid[-1].cells] = tally.number
        return cls(tuple(laid))

    @property
    def terms(self) -> list[Term]:
        return [laid.term for laid in self.laid]

    @cached_property
    def placing(self) -> Placing:
        domains = (term.domain if isinstance(term, Smooth) else None for term in self.terms)
        return Placing(tuple(laid.cells for laid in self.laid), tuple(domains))

    @cached_property
    def slices(self) -> list[slice]:
        ends = np.cumsum([laid.size for laid in self.laid])
        return [slice(int(end) - laid.size, int(end)) for laid, end in zip(self.laid, ends)]

    @property
    def size(self) -> int:
        return self.slices[-1].stop

    def gram(self, tables: Tables) -> Array:
        """Before any coupling."""
        gram = np.empty((self.size, self.size))
        for j, (first, rows) in enumerate(zip(self.laid, self.slices)):
            for k, (second, columns) in enumerate(zip(self.laid[: j + 1], self.slices)):
                gram[columns, rows] = second.between(tables.pair(k, j), first)
                gram[rows, columns] = gram[columns, rows].T
        return gram

    def after(self, matrices: Sequence[Matrix]) -> Array:
        """One matrix for each term's cells, each times that term's basis, side by side."""
        return np.hstack([laid.basis.after(m) for laid, m in zip(self.laid, matrices)])

    def cross(self, tables: Tables, j: int) -> Cross:
        """The cross-products of term j's cells with every column."""
        pairs, coupling = [tables.pair(j, k) for k in range(len(self.laid))], tables.coupling
        basis, weight = self.laid[j].basis, diagonal_of(pairs[j])
        if coupling is None and weight is not None and np.prod(basis.shape) > _STORED:
            return Cross(
                tuple(
                    Own(weight, basis) if k == j else Stored(laid.basis.after(pairs[k]))
                    for k, laid in enumerate(self.laid)
                )
            )
        cross = self.after(pairs)
        if coupling is not None:
            cross -= coupling.by_term[j].T @ self.after(coupling.by_term)
        return Cross((Stored(cross),))

    def recipes(self, gram: Array) -> list[list[Recipe]]:
        """Each term's recipes, without free coefficients that earlier terms already have."""
        earlier, found = np.zeros((self.size, 0)), []
        for laid, own in zip(self.laid, self.slices):
            recipes, frees = laid.term.recipes(), []
            least = _REPEATS[laid.binned]
            distinct = earlier.T @ gram[:, own]
            for k, recipe in enumerate(recipes):
                free = np.flatnonzero(~recipe.held)
                columns = recipe.transform[:, free]
                whole = columns.T @ gram[own, own] @ columns
                left = whole - (distinct @ columns).T @ (distinct @ columns)
                left *= np.outer(*[left.diagonal() > least * whole.diagonal()] * 2)
                keep = np.ones(len(recipe.held), dtype=bool)
                keep[free] = independent(left)
                recipes[k] = replace(
                    recipe, transform=recipe.transform[:, keep], patterns=recipe.patterns[:, keep]
                )
                frees.append(columns[:, keep[free]])
            found.append([r for r in recipes if r.transform.size] or recipes[:1])
            if own.stop < self.size:
                earlier = _with_columns(earlier, own, np.hstack(frees), gram)
        return found


def _with_columns(orthonormal: Array, own: slice, columns: Array, gram: Array) -> Array:
    """Extend coefficient vectors, orthonormal under `gram`, to span one term's `columns` too."""
    added = np.zeros((len(gram), columns.shape[1]))
    added[own] = columns
    added /= np.sqrt(np.maximum(np.einsum("ij,ij->j", added, gram @ added), 1e-300))
    added -= orthonormal @ (orthonormal.T @ gram @ added)
    values, vectors = np.linalg.eigh(added.T @ gram @ added)
    return np.c_[orthonormal, added @ (vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9]))]
