"""The formulas, and what they learnt from the rows. A loaded formula is read anew from its text."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from ..arrays import Array
from ..errors import LocalBayesError, listing
from ..families.base import Family
from ..formula.parser import argument_of, parse
from ..frames.design import Design, Others
from ..frames.guides import Guide
from ..frames.kinds import Kind
from ..frames.levels import Members
from ..frames.matrices import Matrix, TermColumns
from ..frames.reader import Reader
from ..frames.scope import ModuleName, Scope
from ..frames.variables import Theory, Variable
from .allowed import MODULES, Allowed, is_flat
from .archive import Malformed
from .tables import StoredColumn, restored, stored
from .values import Unstorable, to_json


class Transform(NamedTuple):
    call: str  # its text, with the columns numbered in the order in which it reads them
    state: Any
    arguments: Any
    options: Any


class Expression(NamedTuple):
    text: str
    kind: Kind | None
    clock: bool
    transforms: list[Transform]


class Products(NamedTuple):
    widths: list[int]
    products: list[list[TermColumns]]
    names: tuple[str, ...]
    owners: tuple[str, ...]


class Formula(NamedTuple):
    text: str
    argument: str | None  # such as 'variance', if it is not the main formula
    covariates: list[str]
    periods: tuple[float | None, ...]
    origin: tuple[float, ...]
    expressions: list[Expression]
    start: Products | None
    terms: Products | None
    seen: list[Array]
    slopes: list[tuple[list[str], dict[int, Array]]]
    clock: tuple[str, int] | None
    typical: list[StoredColumn]
    guides: dict[int, Guide]


class StoredFormulas(NamedTuple):
    formulas: list[Formula | None]
    several: bool
    family: Family
    coding: Any
    extras: dict[str, str | None]  # the names of their columns, if they had those
    missing: str
    kinds: list[tuple[str, str, Kind]]
    values: Any
    modules: dict[str, str]
    needs: list[str]


def _groupings(design: Design) -> list[Members]:
    series = design.serial and design.serial.series
    each = (*(effect.members for effect in design.random), design.strata, design.cluster, series)
    return [own for own in each if isinstance(own, Members)]


def _variables(design: Design) -> list[Variable]:
    """Every one, in an order that depends on the formula alone."""
    parts = design.by, design.start, design.terms, design.slopes, *_groupings(design)
    own = *design.response, *design.covariates, *design.factors, *design.offsets
    time = [design.serial.time] if design.serial else []
    return [*own, *(variable for part in parts if part for variable in part.variables), *time]


def _check(design: Design, trusted: set[str]) -> None:
    allowed = Allowed(design.scope, frozenset(trusted))
    if isinstance(design.start, Theory):
        replace(allowed, parameters=design.start.names).check(design.start.code)
    for variable in _variables(design):
        for code in getattr(variable, "codes", [variable.code]):
            allowed.check(code)


def _numbered(variable: Variable, code: str, back: bool = False) -> str:
    """Aliases depend on the whole model, so in a file each is its place in its own expression."""
    for k, alias in enumerate(variable.aliases):
        code = code.replace(f"`{k}`", alias) if back else code.replace(alias, f"`{k}`")
    return code


def _expression(variable: Variable) -> Expression:
    each = [Transform(_numbered(variable, call), *own) for call, own in variable.state.items()]
    return Expression(variable.name, variable.learnt, variable.clock, each)


def _products(matrix: object) -> Products | None:
    if not isinstance(matrix, Matrix):
        return None
    return Products(matrix.widths, matrix.products, matrix.names, matrix.owners)


def _formula(design: Design, origin: tuple[float, ...]) -> Formula:
    return Formula(
        text=design.scope.formula,
        argument=None if design.scope.argument is None else design.scope.argument.name,
        covariates=design.names,
        periods=design.periods,
        origin=origin,
        expressions=list(map(_expression, _variables(design))),
        start=_products(design.start),
        terms=_products(design.terms),
        seen=[members.seen for members in _groupings(design)],
        slopes=[(effect.names, effect.codings) for effect in design.random],
        clock=None if design.serial is None else (design.serial.unit, design.serial.day),
        typical=stored(design.scope, design.typical),
        guides=design.guides,
    )


def _is_constant(value: Any) -> bool:
    try:
        to_json(value)
    except Unstorable:
        return False
    return is_flat(value) and not isinstance(value, pd.Series | pd.Index)


def describe(reader: Reader, origins: list[tuple[float, ...]]) -> StoredFormulas:
    """`origins` has that of each predictor's grids."""
    design, captured = reader.design, reader.design.scope.captured
    modules = {name: own.name for name, own in captured.items() if isinstance(own, ModuleName)}
    values = {name: own for name, own in captured.items() if _is_constant(own)}
    needs = sorted(captured.keys() - modules.keys() - values.keys())
    for own in design.every:
        _check(own, set(needs))
    designs = design, *(design.others.designs[1:] if design.others else ())
    return StoredFormulas(
        formulas=[None if own is None else _formula(own, at) for own, at in zip(designs, origins)],
        several=design.others is not None,
        family=reader.family,
        coding=reader.coding,
        extras={name: own if isinstance(own, str) else None for name, own in reader.extras.items()},
        missing=reader.missing,
        kinds=[(*use, design.scope.kinds[alias]) for alias, use in design.scope.uses.items()],
        values=values,
        modules=modules,
        needs=needs,
    )


def given_by(context: Mapping[str, Any], needs: Any) -> dict[str, Any]:
    if lacking := [name for name in needs if name not in context]:
        raise LocalBayesError(
            f"This fit uses {listing(lacking)} of your own, which a file cannot hold. Give "
            f"{'them' if lacking[1:] else 'it'} as in load(path, context={{{lacking[0]!r}: "
            f"{lacking[0]}}})."
        )
    return {name: context[name] for name in needs}


def _unlearnt(design: Design, formula: Formula) -> None:
    """Find all of its variables, which evaluates nothing."""
    scope = design.scope
    for part in (design.start, design.terms):
        if isinstance(part, Matrix):
            part.variables = part.parsed()[1]
    if not design.readings:
        aliases = [a for a in design.predictors if scope.kinds[a].name != "factor"]
        named = {scope.label(alias): alias for alias in reversed(aliases)}
        design.covariates = [Variable(scope, named[name]) for name in formula.covariates]


def _relearn(design: Design, formula: Formula) -> None:
    for variable, own in zip(_variables(design), formula.expressions, strict=True):
        if variable.name != own.text:
            raise Malformed(f"its formula does not match what is stored for {own.text}")
        variable.learnt, variable.clock = own.kind, own.clock
        variable.state = {_numbered(variable, call, True): rest for call, *rest in own.transforms}
    for part, found in ((design.start, formula.start), (design.terms, formula.terms)):
        if isinstance(part, Matrix):
            assert found is not None
            part.widths, part.products, part.names, part.owners = found
    for members, seen in zip(_groupings(design), formula.seen, strict=True):
        members.seen = seen
    for effect, (names, codings) in zip(design.random, formula.slopes, strict=True):
        effect.names, effect.codings = list(names), codings
    if design.serial is not None and formula.clock is not None:
        design.serial.unit, design.serial.day = formula.clock
    if design.by is not None:
        design.levels = design.by.checked_levels()
    design.periods, design.guides = formula.periods, formula.guides
    design.typical = restored(design.scope, formula.typical)


def reader_of(found: StoredFormulas, context: Mapping[str, Any]) -> Reader:
    """No part of a formula is evaluated here, and all are checked."""
    if not set(found.modules.values()) <= MODULES.keys():
        raise Malformed(f"its formula uses the modules {listing(found.modules.values())}")
    names = {name: importlib.import_module(own) for name, own in found.modules.items()}
    names |= found.values | given_by(context, found.needs)
    frame = pd.DataFrame(columns=list(dict.fromkeys(name for name, _, _ in found.kinds)))
    scope = Scope("")

    def design_of(formula: Formula) -> Design:
        spec = parse(formula.text)
        argument = argument_of(formula.argument, spec.response) if formula.argument else None
        labels = found.family.takes_labels(spec.response.kind)
        return Design.of(spec, frame, names, labels, replace(scope, argument=argument))

    designs = [None if own is None else design_of(own) for own in found.formulas]
    main, kinds = designs[0], {(name, use): kind for name, use, kind in found.kinds}
    assert main is not None
    scope.kinds.update({alias: kinds[use] for alias, use in scope.uses.items()})
    if found.several:
        main.others = Others((None, *designs[1:]) if any(designs[1:]) else ())
    each = [(own, formula) for own, formula in zip(designs, found.formulas) if own and formula]
    for design, formula in each:
        design.others = design.others if design is main else Others(())
        _unlearnt(design, formula)
        _check(design, set(found.needs))
    for design, formula in each:
        if isinstance(design.start, Theory):
            design.start.prepare()
        _relearn(design, formula)
    return Reader(main, found.family, dict(found.extras), found.missing, found.coding)
