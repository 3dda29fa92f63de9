"""The terms side by side: their cells among the rows of a fit, and their places in the model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..batches import Batch, Batches
from ..terms.base import Term
from ..terms.bases import Basis, Matrix, Remade
from ..terms.cells import Cells
from ..terms.flat import Flat
from ..terms.placing import Distinct
from ..terms.priors import MixturePrior
from ..terms.smooth import Smooth
from .tables import Tables, diagonal_of


class Component(NamedTuple):
    """A part of a term that has a mixture prior of its own."""

    term: int
    columns: slice  # among those of the model
    mixture: MixturePrior


def slices_of(terms: Sequence[Term]) -> list[slice]:
    """Each term's columns among those of the model."""
    ends = np.cumsum([0, *(term.size for term in terms)]).tolist()
    return [slice(first, last) for first, last in zip(ends, ends[1:])]


def components_of(terms: Sequence[Term]) -> list[Component]:
    return [
        Component(j, slice(own.start + m.columns.start, own.start + m.columns.stop), m)
        for j, (term, own) in enumerate(zip(terms, slices_of(terms)))
        for m in term.mixtures()
    ]


def _tallies(terms: Sequence[Term], owners: Sequence[int], batch: Batch) -> tuple[Any, ...]:
    seen = {k: batch.for_predictor(k) for k in set(owners)}
    return tuple(term.tally(seen[k]) for term, k in zip(terms, owners))


@dataclass(frozen=True)
class Layout:
    terms: tuple[Term, ...]
    cells: tuple[Cells, ...]
    bases: tuple[Basis, ...]  # each term's columns at its cells

    @classmethod
    def of(cls, terms: Sequence[Term], batches: Batches, owners: Sequence[int] = ()) -> Layout:
        """`owners` has each term's predictor, if there are several."""
        owners = owners or [0] * len(terms)
        tallies = batches.total(partial(_tallies, terms, owners))
        each = zip(terms, tallies, owners)
        cells = [replace(term.cells(tally), predictor=k) for term, tally, k in each]
        for own, tally in zip(cells, tallies):
            if batches.whole and isinstance(tally, Distinct):  # the rows need not be sorted again
                batches.sample.made[own] = tally.number
        return cls.at(terms, cells)

    @classmethod
    def at(cls, terms: Sequence[Term], cells: Sequence[Cells]) -> Layout:
        bases = (term.basis(own) for term, own in zip(terms, cells))
        return cls(tuple(terms), tuple(cells), tuple(bases))

    def with_terms(self, terms: Sequence[Term]) -> Layout:
        """With other bases at the same cells."""
        each = zip(terms, self.terms, self.cells, self.bases)
        bases = (basis if new is old else new.basis(cells) for new, old, cells, basis in each)
        return Layout(tuple(terms), self.cells, tuple(bases))

    @cached_property
    def slices(self) -> list[slice]:
        return slices_of(self.terms)

    @cached_property
    def components(self) -> list[Component]:
        return components_of(self.terms)

    def components_in(self, j: int) -> list[int]:
        return [k for k, component in enumerate(self.components) if component.term == j]

    @property
    def size(self) -> int:
        return self.slices[-1].stop

    @property
    def smooths(self) -> dict[int, Smooth]:
        return {j: term for j, term in enumerate(self.terms) if isinstance(term, Smooth)}

    @cached_property
    def flat(self) -> Array:
        """The columns that have a flat prior."""
        flat = [not (j in self.smooths or self.components_in(j)) for j in range(len(self.terms))]
        return np.flatnonzero(np.repeat(flat, self._sizes))

    @property
    def owners(self) -> Array:
        """Each column's predictor."""
        return np.repeat([cells.predictor for cells in self.cells], self._sizes)

    @property
    def firmness(self) -> Array:
        """Each column's, where its term is a `Flat`."""
        each = [term.firmness if isinstance(term, Flat) else 0.0 for term in self.terms]
        return np.repeat(each, self._sizes)

    def factors(self, own: Array) -> Iterator[tuple[Array, Array]]:
        """Each factor's places among some flat columns, and its `Flat.alike` for those."""
        for term, columns in zip(self.terms, self.slices):
            if isinstance(term, Flat) and term.alike is not None:
                at = np.flatnonzero((own >= columns.start) & (own < columns.stop))
                yield at, term.alike[np.ix_(*[own[at] - columns.start] * 2)]

    @property
    def _sizes(self) -> list[int]:
        return [term.size for term in self.terms]

    def block(self, j: int, k: int, table: Matrix) -> Array:
        """Two terms' block of the normal equations, from the table of their cells."""
        first, second = self.bases[j], self.bases[k]
        if j == k and (weight := diagonal_of(table)) is not None:
            return first.weighted(weight)
        if isinstance(first, Remade) and isinstance(second, Remade):
            return first.between(table, second)
        # Whichever comes first meets the whole table, and leaves a row for each cell of the other.
        cheaper = first.shape[0] * second.shape[1] > second.shape[0] * first.shape[1]
        if isinstance(second, Remade) or (cheaper and not isinstance(first, Remade)):
            return second.after(first.after(table.T).T)
        return first.after(second.after(table).T).T

    def gram(self, tables: Tables) -> Array:
        """X'WX, before any coupling."""
        gram = np.empty((self.size, self.size))
        for k, columns in enumerate(self.slices):
            for j, rows in enumerate(self.slices[: k + 1]):
                gram[rows, columns] = self.block(j, k, tables.pair(j, k))
                gram[columns, rows] = gram[rows, columns].T
        return gram

    def after(self, matrices: Sequence[Matrix]) -> Array:
        """One matrix for each term's cells, each times that term's basis, side by side."""
        return np.hstack([basis.after(m) for basis, m in zip(self.bases, matrices)])
