"""Factors that sort rows into groups: by=, random effects, series and strata."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from .. import limits
from ..arrays import Array
from ..errors import LocalBayesError
from .columns import Column, Columns, Kind
from .identifiers import places_among
from .variables import Variable


class Combination(tuple[Any, ...]):
    """A level of a:b."""

    def __str__(self) -> str:
        return ":".join(map(str, self))


@dataclass
class Crossed(Variable):
    """a:b as one factor, with a level for each combination that occurs."""

    codes: tuple[str, ...] = ()

    @classmethod
    def of(cls, parts: list[Variable]) -> Variable:
        codes = tuple(part.code for part in parts)
        return (
            cls(parts[0].scope, ":".join(codes), "factor", codes=codes) if codes[1:] else parts[0]
        )

    @property
    def _parts(self) -> list[Variable]:
        return [Variable(self.scope, code, "factor", self.state) for code in self.codes]

    def raw(self, columns: Columns, strict: bool = False) -> Column:
        each = [part.column(columns, strict).data for part in self._parts]
        table = np.column_stack([labels.codes for labels in each])
        found, codes = np.unique(table, axis=0, return_inverse=True)
        levels = tuple(zip(*(v.categories[k] for v, k in zip(each, found.T))))
        labels = pd.Categorical.from_codes(
            np.where((table < 0).any(axis=1), -1, codes.ravel()),
            pd.Index(levels, dtype=object, tupleize_cols=False),
        )
        return Column(labels, Kind("factor", levels=levels))

    def learn(self, columns: Columns) -> Any:
        values = super().learn(columns)
        self.learnt = Kind("factor", levels=tuple(map(Combination, self.kind.levels)))
        return values

    def check(self, columns: Columns) -> None:
        for part in self._parts:
            part.check(columns)

    def labelled(self, codes: Array) -> dict[str, pd.Categorical]:
        return {
            part.name: pd.Categorical(own, list(dict.fromkeys(own)))[codes]
            for part, own in zip(self._parts, zip(*self.kind.levels))
        }


@dataclass
class Factors:
    """One or more factors, whose combinations have one code each."""

    variables: list[Variable]

    @property
    def name(self) -> str:
        return ":".join(variable.name for variable in self.variables)

    @property
    def aliases(self) -> list[str]:
        return [alias for variable in self.variables for alias in variable.aliases]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(variable.kind.levels) for variable in self.variables)

    def learn(self, columns: Columns) -> None:
        for variable in self.variables:
            variable.learn(columns)


@dataclass
class ByGroups(Factors):
    """Every combination is a group, and a level that the fit never saw is an error."""

    def checked_levels(self) -> tuple[Any, ...]:
        for variable, size in zip(self.variables, self.shape):
            if size > limits.GROUPS:
                raise LocalBayesError(
                    f"by={variable.name} has {size:,} levels, and the limit is {limits.GROUPS}. "
                    "Merge rare levels, or put a continuous column among the local covariates."
                )
        if (size := math.prod(self.shape)) > limits.CELLS:
            raise LocalBayesError(
                f"The by= variables have {size:,} combinations of levels, and the limit is "
                f"{limits.CELLS:,}. Merge rare levels."
            )
        each = [variable.kind.levels for variable in self.variables]
        return each[0] if len(each) == 1 else tuple(product(*each))

    def stride(self, k: int) -> int:
        return math.prod(self.shape[k + 1 :])

    def codes(self, columns: Columns, index: pd.Index) -> Array:
        each = [variable.numbers(columns, index).astype(np.intp) for variable in self.variables]
        codes = each[0] if len(each) == 1 else np.ravel_multi_index(each, self.shape)
        return codes.astype(np.int32)  # they are kept for every row

    def split(self, codes: Array) -> list[Array]:
        return list(np.unravel_index(codes, self.shape))


@dataclass
class Members(Factors):
    """Only the combinations that the fit saw are levels. Any other has the code -1."""

    seen: Array = field(default_factory=lambda: np.zeros(0, dtype=np.int64))

    def _keys(self, columns: Columns) -> Array:
        keys = np.zeros(len(columns[self.aliases[0]].data), dtype=np.int64)
        for variable, size in zip(self.variables, self.shape):
            labels = variable.column(columns).data
            places = places_among(labels.categories.tolist(), variable.kind.levels, variable.name)
            codes = np.r_[places, -1][labels.codes]
            keys = np.where((codes < 0) | (keys < 0), -1, keys * size + codes)
        return keys

    def learn(self, columns: Columns) -> None:
        super().learn(columns)
        self.seen = np.unique(self._keys(columns))

    def codes(self, columns: Columns, size: int) -> Array:
        if not set(self.aliases) <= columns.keys():
            return np.full(size, -1)
        keys = self._keys(columns)
        found = np.minimum(np.searchsorted(self.seen, keys), len(self.seen) - 1)
        return np.where(self.seen[found] == keys, found, -1)

    @property
    def index(self) -> pd.Index:
        each = [
            pd.Index(list(variable.kind.levels), name=variable.name, tupleize_cols=False)[codes]
            for variable, codes in zip(self.variables, np.unravel_index(self.seen, self.shape))
        ]
        return each[0] if len(each) == 1 else pd.MultiIndex.from_arrays(each)
