"""A formula bound to a table's columns: what is learnt at the fit and replayed at prediction."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import LocalBayesError
from ..formula.parser import factors_of
from ..formula.spec import ModelSpec, RandomSpec
from ..records import Points
from .columns import Column, Columns, read_again, read_column, subset
from .dependence import RandomColumns, SerialColumns, Slopes
from .guides import Guide
from .levels import ByGroups, Crossed, Members
from .matrices import Matrix, Unexpanded
from .scope import Scope
from .tables import refuse_rows
from .variables import INFINITE, Theory, Variable


@dataclass
class Stack:
    """Variables side by side."""

    variables: list[Variable]

    @property
    def aliases(self) -> list[str]:
        return [alias for variable in self.variables for alias in variable.aliases]

    @property
    def headings(self) -> list[str]:
        return [variable.name for variable in self.variables]

    def learn(self, columns: Columns) -> None:
        for variable in self.variables:
            variable.learn(columns)

    def floats(self, columns: Columns, size: int) -> Array:
        return np.column_stack([variable.floats(columns) for variable in self.variables])


@dataclass
class Others:
    """For each linear predictor of a family, the design of its own formula if it has one."""

    designs: tuple[Design | None, ...]

    @property
    def given(self) -> list[Design]:
        return [design for design in self.designs if design is not None]

    @property
    def aliases(self) -> list[str]:
        return [alias for design in self.given for alias in design.predictors]

    @property
    def variables(self) -> list[Variable]:
        return [variable for design in self.given for variable in design.variables]

    def learn(self, columns: Columns) -> None:
        for design in self.given:
            design.learn(columns, None)

    def points(self, columns: Columns, index: pd.Index) -> tuple[Points | None, ...]:
        return tuple(None if own is None else own.points(columns, index) for own in self.designs)


Part = Matrix | Theory | Stack | Slopes | Others


def _read(part: Part, columns: Columns, index: pd.Index) -> Any:
    return (
        part.points(columns, index)
        if isinstance(part, Others)
        else part.floats(columns, len(index))
    )


@dataclass(frozen=True)
class TableRows:
    """The columns behind some points, from which parts of the formula can be read again."""

    design: Design
    parts: dict[str, Part]  # by the field of `Points` that they fill
    columns: Columns

    def take(self, rows: Array | slice) -> TableRows:
        return replace(self, columns=subset(self.columns, rows))

    def as_written(self, aliases: list[str]) -> dict[str, Any]:
        """Some of the columns, by their names and in the user's units."""
        label, columns = self.design.scope.label, self.columns
        return {label(a): columns[a].kind.restore(columns[a].data) for a in aliases}

    def moved(self, points: Points) -> Points:
        parts = {
            name: part
            for name, part in self.parts.items()
            if getattr(points, name) is not None and self.design.reads_covariates(part)
        }
        wanted = [alias for part in parts.values() for alias in part.aliases]
        columns = self.design.moved(self.columns, points.x, wanted)
        index = pd.RangeIndex(len(points))
        return replace(
            points, **{name: _read(part, columns, index) for name, part in parts.items()}
        )


class Reading(NamedTuple):
    """Which of the design's covariates, by= variables and multipliers one local(...) has."""

    covariates: tuple[int, ...]
    by: int | None
    factor: int | None


def _place(known: list[Any], key: Any) -> int:
    if key not in known:
        known.append(key)
    return known.index(key)


def _readings(spec: ModelSpec) -> tuple[list[Reading], list[str], list[str], list[str]]:
    """A covariate that several terms share is read once, unless they give it different periods."""
    covariates, groups, factors, readings = list[Any](), list[str](), list[str](), []
    for local in spec.smooths:
        periods = local.period if isinstance(local.period, tuple) else None
        own = [
            _place(
                covariates,
                (text, repr(periods[j] if periods else local.period and (local.period, j))),
            )
            for j, text in enumerate(local.covariates)
        ]
        by = None if local.by is None else _place(groups, local.by)
        readings.append(Reading(tuple(own), by, local.factor and _place(factors, local.factor)))  # type: ignore[arg-type]
    return readings, [text for text, _ in covariates], groups, factors


@dataclass
class Design:
    scope: Scope
    response: list[Variable]
    covariates: list[Variable]  # the local terms'; without any, the columns of numbers that vary
    readings: list[Reading]
    by: ByGroups | None
    start: Matrix | Theory | None
    terms: Matrix | None
    factors: list[Variable]
    offsets: list[Variable]
    random: list[RandomColumns]
    serial: SerialColumns | None
    strata: Members | None
    cluster: Members | None
    others: Others | None = None
    periods: tuple[float | None, ...] = ()
    levels: tuple[Any, ...] = (None,)
    typical: Columns = field(default_factory=dict)  # one row: means, and reference levels
    guides: dict[int, Guide] = field(default_factory=dict)  # for covariates that are expressions

    @classmethod
    def of(
        cls, spec: ModelSpec, frame: Any, caller: Mapping[str, Any], labels: bool, scope: Scope
    ) -> Design:
        """`labels` allows a response that is not a number. The `scope` may be another's."""
        scope = replace(scope, formula=spec.text)

        def variables(texts: Iterable[str], role: str = "number") -> list[Variable]:
            return [Variable(scope, scope.bind(text, frame, caller, role), role) for text in texts]

        def matrix(kind: type[Matrix], text: str, intercept: bool) -> Matrix:
            return kind(scope, scope.bind(text, frame, caller, "term"), intercept)

        def members(texts: Sequence[str]) -> Members:
            return Members(variables(texts, "factor"))

        def effect(r: RandomSpec) -> RandomColumns:
            if isinstance(start, Theory) and set(r.slopes) & set(start.names):
                label = str(r).replace("0 + ", "")
                return RandomColumns(label, members(r.groups), False, [], r.slopes)
            return RandomColumns(str(r), members(r.groups), r.intercept, variables(r.slopes, "any"))

        readings, covariates, groups, factors = _readings(spec)
        response = variables(spec.response.parts, "labels" if labels else "number")
        local = variables(covariates)
        start: Matrix | Theory | None = None
        if spec.start is not None and spec.start.kind == "linear":
            start = matrix(Matrix, spec.start.body, True)
        elif spec.start is not None and spec.start.kind in ("fixed", "nonlinear"):
            names = tuple(name for name, _ in spec.start.guesses)
            start = Theory(scope, scope.bind(spec.start.body, frame, caller, "any", names), names)
        serial = None
        if (ar := spec.serial) is not None:
            time = variables([ar.time])[0]
            serial = SerialColumns(time, members(factors_of(ar.by)) if ar.by else None, ar.order)
        by = [Crossed.of(variables(factors_of(text), "factor")) for text in groups]
        # A Cox model has no intercept to remove, so its factors always lose a level.
        terms = ["0"] * (not spec.intercept and spec.response.kind != "Surv") + [*spec.terms]
        return cls(
            scope=scope,
            response=response,
            covariates=local,
            readings=readings,
            by=ByGroups(by) if by else None,
            start=start,
            terms=matrix(Unexpanded, " + ".join(terms), False) if spec.terms else None,
            factors=variables(factors, "any"),
            offsets=variables(spec.offsets),
            random=list(map(effect, spec.random)),
            serial=serial,
            strata=members(spec.strata) if spec.strata else None,
            cluster=members(spec.cluster) if spec.cluster else None,
        )

    @property
    def every(self) -> list[Design]:
        """Itself, and those of the other formulas."""
        return [self, *(self.others.given if self.others else ())]

    @property
    def names(self) -> list[str]:
        return [covariate.name for covariate in self.covariates]

    @property
    def slopes(self) -> Slopes:
        return Slopes(self.random)

    @property
    def parts(self) -> dict[str, Part]:
        """What fills each field of `Points`, beside the covariates and groups."""
        parts: dict[str, Part | None] = {
            "inputs": self.start,
            "terms": self.terms,
            "factors": Stack(self.factors) if self.factors else None,
            "slopes": self.slopes if self.random else None,
            "others": self.others,
        }
        return {name: part for name, part in parts.items() if part is not None}

    @property
    def predictors(self) -> list[str]:
        """The aliases that new data must supply."""
        return self.predictors_of(grouped=True)

    def predictors_of(self, grouped: bool, others: bool = True) -> list[str]:
        """Unless `grouped`, without the by= columns; unless `others`, of its own formula alone."""
        covariates = self.covariates if others or self.readings else []
        parts = [*covariates, self.by if grouped else None, self.start, self.terms, *self.factors]
        found = [alias for part in parts if part for alias in part.aliases]
        if others and self.others:
            groups = set() if grouped or self.by is None else self.columns_of(self.by.aliases)
            found += [a for a in self.others.aliases if self.scope.label(a) not in groups]
        return list(dict.fromkeys(found))

    def show(self, x: Array, term: int | None = None) -> str:
        """A place, in all the covariates or in one local term's, for a message."""
        own = range(len(x)) if term is None else self.readings[term].covariates
        return ", ".join(
            f"{self.names[j]} = {self.covariates[j].kind.show(v)}" for j, v in zip(own, x)
        )

    def show_widths(self, h: Array, term: int = 0) -> str:
        """One local term's window, as it would be typed."""
        own = self.readings[term].covariates
        widths = [self.covariates[j].kind.show_width(value) for j, value in zip(own, h)]
        return widths[0] if len(widths) == 1 else f"({', '.join(widths)})"

    @property
    def variables(self) -> list[Variable]:
        """All that place a row: the covariates, the groups, and the terms' own."""
        parts = [self.by, *self.parts.values()]
        return [*self.covariates, *(v for part in parts if part for v in part.variables)]

    def columns_of(self, aliases: list[str]) -> set[str]:
        return {self.scope.uses[alias][0] for alias in aliases}

    def reads_covariates(self, part: Part) -> bool:
        local = [alias for covariate in self.covariates for alias in covariate.aliases]
        return bool(self.columns_of(part.aliases) & self.columns_of(local))

    @property
    def start_is_local(self) -> bool:
        """Is the start a function of the local covariates alone?"""
        if self.start is None or not self.readings:
            return bool(self.readings)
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
        if not self.readings:
            varying = (alias for alias in self.predictors if columns[alias].varies)
            self.covariates = [Variable(self.scope, alias) for alias in varying]
        for j, covariate in enumerate(self.covariates):
            covariate.learn(columns)
            if not covariate.plain and (guide := Guide.of(covariate, columns)) is not None:
                self.guides[j] = guide
        if self.by is not None:
            self.by.learn(columns)
            self.levels = self.by.checked_levels()
            self._check_groups()
        groups = [*(effect.members for effect in self.random), self.strata, self.cluster]
        for part in (*self.offsets, *self.parts.values(), *groups, self.serial):
            if part is not None:
                part.learn(columns)
        self._check_numbers()
        if self.start is not None and not self.start.names and isinstance(self.start, Matrix):
            raise LocalBayesError(
                "The start has no terms. For a start of zero write start(fixed(0))."
            )
        self.typical = {
            alias: columns[alias].typical() for alias in (*self.predictors, *self.slopes.aliases)
        }
        for variable in self.variables:
            try:
                variable.floats(self.typical)
            except LocalBayesError:  # C(k % 2) has no level at the mean of k
                self.typical.update({a: columns[a].take([0]) for a in variable.aliases})

    def _check_groups(self) -> None:
        assert self.by is not None
        if self.start is None or len(self.readings) > 1:
            return
        if self.columns_of(self.by.aliases) <= self.columns_of(self.start.aliases):
            raise LocalBayesError(
                f"by={self.by.name} already fits the start to each group. Remove {self.by.name} "
                "from start(...)."
            )

    def _check_numbers(self) -> None:
        for variable in self.factors:
            if variable.kind.name == "factor":
                raise LocalBayesError(
                    f"{variable.name} holds labels, and z:local(x) needs a number. For a curve in "
                    f"each group write local(x, by={variable.name})."
                )

    def _solve(self, j: int, columns: Columns, target: Array) -> Array:
        """The values of an expression's first column that give it the `target`."""
        covariate, guide = self.covariates[j], self.guides.get(j)
        if guide is not None and (found := guide.solve(covariate, columns, target)) is not None:
            return found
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

    def read(
        self, parts: dict[str, Part], bare: Points, columns: Columns, index: pd.Index
    ) -> Points:
        read = {name: _read(part, columns, index) for name, part in parts.items()}
        for part, found in zip(parts.values(), read.values()):
            if not isinstance(part, Others) and not np.isfinite(found).all():
                for name, values in zip(part.headings, found.T):
                    refuse_rows(~np.isfinite(values), values, index, name, INFINITE)
        wanted = [alias for part in (*self.covariates, *parts.values()) for alias in part.aliases]
        source = TableRows(self, parts, {a: columns[a] for a in wanted}) if parts else None
        return replace(bare, source=source, **read)

    def with_typical(self, columns: Columns, size: int) -> Columns:
        absent = {alias: values for alias, values in self.typical.items() if alias not in columns}
        return {**subset(absent, np.zeros(size, dtype=int)), **columns} if absent else columns

    def points(self, columns: Columns, index: pd.Index) -> Points:
        """Complete rows as points. Whatever `columns` lack is at its typical value."""
        size, parts = len(index), self.parts
        if offsets := [v for v in self.offsets if set(v.aliases) <= columns.keys()]:
            parts["offsets"] = Stack(offsets)
        members = [effect.members.codes(columns, size) for effect in self.random]
        columns = self.with_typical(columns, size)
        values = [covariate.numbers(columns, index) for covariate in self.covariates]
        x = values[0][:, None] if len(values) == 1 else np.reshape(values, (len(values), size)).T
        bare = Points.of(x, None if self.by is None else self.by.codes(columns, index))
        bare = replace(bare, members=np.column_stack(members) if members else None)
        return self.read(parts, bare, columns, index)

    def in_groups(self, columns: Columns, group: Array) -> Columns:
        """With the columns that are by= variables at the levels of each row's `group`."""
        columns, scope = dict(columns), self.scope
        for variable, codes in zip(self.by.variables, self.by.split(group)) if self.by else ():
            for name, labels in variable.labelled(codes).items():
                for alias in (alias for alias in columns if scope.label(alias) == name):
                    own = pd.Series(labels).astype(object)
                    columns[alias] = read_again(own, name, scope.kinds[alias])
        return columns

    def at(self, bare: Points, only: str | None = None) -> Points:
        """Points at given covariates and groups, with every other column at its typical value."""
        parts = {name: part for name, part in self.parts.items() if only in (None, name)}
        if not parts:
            return bare
        wanted = [alias for part in parts.values() for alias in part.aliases]
        columns = self.moved(self.with_typical({}, len(bare)), bare.x, wanted)
        columns = self.in_groups(columns, bare.group)
        return self.read(parts, bare, columns, pd.RangeIndex(len(bare)))

    def locate(self, bare: Points) -> Points:
        """With what the start reads there."""
        return self.at(bare, "inputs")

    def groups_of(self, term: int) -> Variable | None:
        """One local term's by= variable."""
        by = self.readings[term].by if self.readings else None
        return None if by is None or self.by is None else self.by.variables[by]

    def read_by(self, smooth: int | None, label: str | None) -> list[str] | None:
        """The aliases that one local term reads, or else the global term with this `label`."""
        if smooth is not None:
            own = [
                *(self.covariates[j] for j in self.readings[smooth].covariates),
                self.groups_of(smooth),
            ]
            own += [self.start] * (len(self.readings) == 1)  # type: ignore[list-item]
            return list(dict.fromkeys(alias for part in own if part for alias in part.aliases))
        return None if label is None or self.terms is None else self.terms.aliases_of(label)
