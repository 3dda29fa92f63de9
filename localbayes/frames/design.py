"""A formula bound to a table's columns: what is learnt at the fit and replayed at prediction."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .. import limits
from ..arrays import Array, constant
from ..errors import LocalBayesError
from ..formula.spec import ModelSpec
from ..records import Points
from .columns import Column, Columns, read_again, read_column, subset
from .matrices import Matrix
from .scope import Scope
from .tables import refuse_rows
from .variables import INFINITE, Theory, Variable

_GUIDE_ROWS = 2000


@dataclass(frozen=True)
class TableRows:
    """The columns behind some points, from which one part of the formula can be read again."""

    design: Design
    part: Matrix | Theory
    columns: Columns

    def take(self, rows: Array | slice) -> TableRows:
        return replace(self, columns=subset(self.columns, rows))

    def inputs_at(self, x: Array) -> Array:
        return self.part.floats(self.design.moved(self.columns, x, self.part.aliases), len(x))


@dataclass
class Design:
    scope: Scope
    response: list[Variable]
    covariates: list[Variable]
    by: Variable | None
    start: Matrix | Theory | None
    terms: Matrix | None
    offsets: list[Variable]
    periods: tuple[float | None, ...] = ()
    levels: tuple[Any, ...] = (None,)
    typical: Columns = field(default_factory=dict)  # one row: means, and reference levels
    guides: dict[int, tuple[Array, Array]] = field(default_factory=dict)  # expression: its column

    @classmethod
    def of(cls, spec: ModelSpec, frame: Any, caller: Mapping[str, Any], labels: bool) -> Design:
        """`labels` allows a response that is not a number."""
        scope = Scope(spec.text)

        def variable(text: str, role: str = "number") -> Variable:
            return Variable(scope, scope.bind(text, frame, caller, role), role)

        def matrix(text: str, intercept: bool) -> Matrix:
            return Matrix(scope, scope.bind(text, frame, caller, "term"), intercept)

        response = [
            variable(part, "labels" if labels else "number") for part in spec.response.parts
        ]
        covariates = [variable(text) for text in spec.local.covariates]
        start: Matrix | Theory | None = None
        if spec.start is not None and spec.start.kind == "linear":
            start = matrix(spec.start.body, True)
        elif spec.start is not None and spec.start.kind in ("fixed", "nonlinear"):
            names = tuple(name for name, _ in spec.start.guesses)
            start = Theory(scope, scope.bind(spec.start.body, frame, caller, "any", names), names)
        return cls(
            scope,
            response,
            covariates,
            variable(spec.local.by, "factor") if spec.local.by else None,
            start,
            matrix(" + ".join(spec.terms), False) if spec.terms else None,
            [variable(text) for text in spec.offsets],
        )

    @property
    def names(self) -> list[str]:
        return [covariate.name for covariate in self.covariates]

    @property
    def predictors(self) -> list[str]:
        """The aliases that new data must supply."""
        return self.predictors_of(grouped=True)

    def predictors_of(self, grouped: bool) -> list[str]:
        parts = [*self.covariates, self.by if grouped else None, self.start, self.terms]
        return list(dict.fromkeys(alias for part in parts if part for alias in part.aliases))

    def show(self, x: Array) -> str:
        """A place, for a message."""
        return ", ".join(f"{c.name} = {c.kind.show(value)}" for c, value in zip(self.covariates, x))

    def show_widths(self, h: Array) -> str:
        """A window, as it would be typed."""
        widths = [c.kind.show_width(value) for c, value in zip(self.covariates, h)]
        return widths[0] if len(widths) == 1 else f"({', '.join(widths)})"

    @property
    def variables(self) -> list[Variable]:
        """All that place a row: the covariates, the groups, and the terms' own."""
        inner = [v for part in (self.start, self.terms) if part for v in part.variables]
        return [*self.covariates, *([self.by] if self.by else []), *inner]

    def columns_of(self, aliases: list[str]) -> set[str]:
        return {self.scope.uses[alias][0] for alias in aliases}

    def _reads_covariates(self, part: Matrix | Theory) -> bool:
        local = [alias for covariate in self.covariates for alias in covariate.aliases]
        return bool(self.columns_of(part.aliases) & self.columns_of(local))

    @property
    def start_is_local(self) -> bool:
        """Is the start a function of the local covariates alone?"""
        if self.start is None:
            return True
        if any(self.scope.kinds[alias].name == "factor" for alias in self.start.aliases):
            return False
        known = [
            c.aliases[0]
            for j, c in enumerate(self.covariates)
            if c.plain or (j in self.guides and len(c.aliases) == 1)
        ]
        return self.columns_of(self.start.aliases) <= self.columns_of(known)

    def cycle(self, periods: tuple[float | None, ...] | None) -> None:
        self.periods = periods or (None,) * len(self.covariates)
        for covariate, period in zip(self.covariates, self.periods):
            covariate.follow_clock(period)

    def learn(self, columns: Columns, count: Array | None) -> None:
        """Learn levels and transforms from the usable rows, repeated as `count` says."""
        if count is not None and count.sum() <= 2e6:
            columns = subset(columns, np.repeat(np.arange(len(count)), count.astype(int)))
        for j, covariate in enumerate(self.covariates):
            covariate.learn(columns)
            if not covariate.plain:
                self._learn_guide(j, covariate.floats(columns), columns[covariate.aliases[0]].data)
        if self.by is not None:
            self.by.learn(columns)
            self.levels = self.by.kind.levels
            self._check_groups()
        for part in (*self.offsets, self.start, self.terms):
            if part is not None:
                part.learn(columns)
        if self.start is not None and not self.start.names and isinstance(self.start, Matrix):
            raise LocalBayesError(
                "The start has no terms. For a start of zero write start(fixed(0))."
            )
        self.typical = {alias: columns[alias].typical() for alias in self.predictors}
        for variable in self.variables:
            try:
                variable.floats(self.typical)
            except LocalBayesError:  # C(k % 2) has no level at the mean of k
                self.typical.update({a: columns[a].take([0]) for a in variable.aliases})

    def _learn_guide(self, j: int, x: Array, driver: Any) -> None:
        """Remember values of an expression's first column, if they can be told from its own."""
        if isinstance(driver, pd.Categorical) or ".dt" in self.covariates[j].code:
            return
        if not np.isfinite(x).all():  # refused once the rows are read
            return
        order = np.argsort(x)[np.linspace(0, len(x) - 1, min(len(x), _GUIDE_ROWS)).astype(int)]
        x, driver = x[order], driver[order]
        steps = np.sign(np.diff(driver))
        one_to_one = abs(steps.sum()) == np.count_nonzero(steps) == np.count_nonzero(np.diff(x))
        if one_to_one or len(self.covariates[j].aliases) > 1:
            self.guides[j] = x, driver

    def _check_groups(self) -> None:
        assert self.by is not None
        if len(self.levels) > limits.GROUPS:
            raise LocalBayesError(
                f"by={self.by.name} has {len(self.levels):,} levels, and the limit is "
                f"{limits.GROUPS}. "
                "Merge rare levels, or put a continuous column among the local covariates."
            )
        if self.start is not None and self.columns_of(self.by.aliases) <= self.columns_of(
            self.start.aliases
        ):
            raise LocalBayesError(
                f"by={self.by.name} already fits the start to each group. Remove {self.by.name} "
                "from start(...)."
            )

    def _solve(self, j: int, columns: Columns, target: Array) -> Array:
        """The values of an expression's first column that give it the `target`, by secants."""
        covariate = self.covariates[j]
        if j in self.guides:
            (x, driver), first = self.guides[j], columns[covariate.aliases[0]]

            def miss(trial: Array) -> Array:
                tried = {**columns, covariate.aliases[0]: Column(trial, first.kind)}
                return covariate.floats(tried) - target

            own, guided = first.data, np.interp(target, x, driver)
            old = np.where(np.abs(miss(own)) < np.abs(miss(guided)), own, guided)
            new, old_miss = old + 1e-7 * (np.abs(old) + 1e-6 * np.ptp(driver)), miss(old)
            for _ in range(100):
                with np.errstate(all="ignore"):
                    new_miss = miss(new)
                    lost = ~np.isfinite(new_miss)
                    step = np.nan_to_num(
                        new_miss * (new - old) / (new_miss - old_miss), posinf=0, neginf=0
                    )
                if np.all(np.abs(new_miss) <= 1e-13 * np.abs(x).max()):
                    return new
                old, new = np.where(lost, old, new), np.where(lost, (old + new) / 2, new - step)
                old_miss = np.where(lost, old_miss, new_miss)
            if np.all(np.abs(old_miss) <= 1e-8 * np.ptp(x)):
                return old
        raise LocalBayesError(
            f"The other terms read the columns inside {covariate.name}, which cannot be worked out "
            "from its value. Compute it as a column and use that throughout, or pass new= rows."
        )

    def moved(self, columns: Columns, x: Array, wanted: list[str]) -> Columns:
        """`columns` with the covariates at x, as far as the `wanted` aliases are concerned."""
        columns = dict(columns)
        for j, covariate in enumerate(self.covariates):
            name = self.scope.uses[covariate.aliases[0]][0]
            if self.columns_of(covariate.aliases) & self.columns_of(wanted):
                values = x[:, j] if covariate.plain else self._solve(j, columns, x[:, j])
                if covariate.plain and covariate.clock:
                    values = read_column(pd.Series(covariate.kind.restore(values)), name, True).data
                for alias, old in columns.items():
                    if self.scope.uses[alias][0] == name and old.kind.name != "factor":
                        columns[alias] = Column(values, old.kind)
        return columns

    def _read(
        self, part: Matrix | Theory | None, bare: Points, columns: Columns, index: pd.Index
    ) -> Points:
        if part is None:
            return bare
        source = None
        if self._reads_covariates(part):
            source = TableRows(self, part, {a: columns[a] for a in self.predictors_of(False)})
        inputs = part.floats(columns, len(index))
        if not np.isfinite(inputs).all():
            for name, values in zip(part.headings, inputs.T):
                refuse_rows(~np.isfinite(values), values, index, name, INFINITE)
        return Points(bare.x, bare.group, inputs, source)

    def points(self, columns: Columns, index: pd.Index) -> tuple[Points, Points]:
        """Complete rows as points: once with the start's inputs, once with the global terms."""
        values = [covariate.numbers(columns, index) for covariate in self.covariates]
        x = values[0][:, None] if len(values) == 1 else np.array(values).T
        group = constant(0, len(index))
        if self.by is not None and set(self.by.aliases) <= columns.keys():
            group = self.by.numbers(columns, index).astype(np.intp)
        bare = Points.of(x, group)
        return self._read(self.start, bare, columns, index), self._read(
            self.terms, bare, columns, index
        )

    def at(self, bare: Points, part: Matrix | Theory | None) -> Points:
        """Points at given covariates and groups, with every other column at its typical value."""
        if part is None:
            return bare
        columns = self.moved(
            subset(self.typical, np.zeros(len(bare), dtype=int)), bare.x, part.aliases
        )
        if self.by is not None and self.by.plain:
            for alias in self.predictors:
                if self.scope.uses[alias][0] == self.by.name:
                    own = pd.Series(self.levels, dtype=object).iloc[bare.group]
                    columns[alias] = read_again(own, self.by.name, self.scope.kinds[alias])
        return self._read(part, bare, columns, pd.RangeIndex(len(bare)))

    def locate(self, bare: Points) -> Points:
        return self.at(bare, self.start)
