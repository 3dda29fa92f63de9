"""What a fit knows of its rows. All but points are left out of a file without the rows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ...families.base import Family, Likelihood
from ...families.quantile import RoundedCheck
from ...fitting.automatic import Sites
from ...gam.normal import NormalEquations, NormalPrior
from ...gam.serial import Timeline
from ...gam.significance import Sufficient
from ...records import Points, Rows
from ..records import Record


def _likelihood(family: Family, rows: Rows, **state: Any) -> Likelihood:
    given = {name: value for name, value in state.items() if value is not None}
    return replace(family.likelihood(rows), **given) if given else family.likelihood(rows)


def _optional(names: str) -> str:
    return " ".join(f"{name}:array|none" for name in names.split())


RECORDS = (
    Record(
        "points",
        "",
        Points,
        f"x:array group:array inputs:array {_optional('terms factors offsets members slopes')} "
        f"others:[points|none]|none {_optional('shift weight')}",
        "What the terms read at some places: the covariates, the group, the start's columns, the "
        "global terms' values, and so on.",
    ),
    Record(
        "rows",
        "",
        Rows,
        "points:points y(n):array weight(n):array count(n):array offset(n):array "
        + _optional("scatter time entry strata clock series cluster"),
        "Rows as numbers, or the bins that stand for them.",
    ),
    Record(
        "cells",
        "",
        Sites,
        "points:points rows:array information:array spread:array|none",
        "The distinct values or bins of one term, and what each holds.",
    ),
    Record(
        "times",
        "",
        Timeline,
        "at:array count:array clock:array series:array order:int<3",
        "The distinct times of ar(...), and each row's place among them.",
    ),
    Record(
        "likelihood",
        "",
        Likelihood,
        "family:family rows:rows steepness:float|none tilt:float|none spread:array|float|none "
        "shape:shape|none",
        "A family at some rows, and for robust errors the state of its working response.",
        _likelihood,
    ),
    Record("check_loss", "shape", RoundedCheck, "q:float width:float", "Rounded at its corner."),
    Record(
        "equations",
        "",
        Sufficient,
        "terms:[term] repairs:[repair] equations:cross_products meat:array|none "
        "priors:[normal_prior] largest:float weak:float scale:float",
        "All that a test against another model needs.",
    ),
    Record(
        "cross_products",
        "",
        NormalEquations,
        "gram:array moment:array total:float n:float dispersion:float|none floor:float",
        "X'WX, X'Wz and z'Wz.",
    ),
    Record(
        "normal_prior",
        "",
        NormalPrior,
        "columns:span|array transform:sparse|array precision:array",
        "Some coefficients are `transform` times independent ones of this precision.",
    ),
)
