"""The local polynomial's terms, in rising degree."""

from __future__ import annotations

from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from ..arrays import Array


@cache
def monomials(dimension: int, order: int) -> tuple[tuple[int, ...], ...]:
    """Each term as the covariates multiplied in it: (), (0,), (1,), (0, 0), (0, 1), ..."""
    return tuple(
        term
        for degree in range(order + 1)
        for term in combinations_with_replacement(range(dimension), degree)
    )


def expand(offsets: list[Array], order: int, axis: int = -1) -> Array:
    """The terms at the given offsets, one array per covariate, stacked along `axis`."""
    made: dict[tuple[int, ...], Array] = {(): np.ones(offsets[0].shape)}
    for term in monomials(len(offsets), order)[1:]:
        made[term] = made[term[:-1]] * offsets[term[-1]] if len(term) > 1 else offsets[term[0]]
    return np.stack(list(made.values()), axis=axis)


def term_units(unit: Array, order: int) -> Array:
    """The size of each term when every covariate moves by its `unit`."""
    return np.array([np.prod(unit[list(term)]) for term in monomials(len(unit), order)])
