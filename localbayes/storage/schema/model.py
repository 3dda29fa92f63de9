"""The model that was asked for, and the fit of each linear predictor."""

from __future__ import annotations

from typing import Any

from ...families.multi.base import Role
from ...fitting.automatic import Automatic
from ...fitting.coefficients import Coefficients
from ...fitting.fit import Fit
from ...fitting.plan import Globals, Job, Plan, StartPlan
from ...fitting.pool import Pool, Pooled
from ...priors.prior import Prior
from ..records import Record


def _fit(**fields: Any) -> Fit:
    return Fit(**fields, findings=[])


def _automatic(**fields: Any) -> Automatic:
    return Automatic(**fields, uncoupled=None, findings=[])


def _pool(kept_bins: Any, **fields: Any) -> Pool:
    made: dict[float | None, Pooled] = {1: kept_bins} if isinstance(kept_bins, Pooled) else {}
    return Pool(**fields, _made=made)


RECORDS = (
    Record(
        "predictor",
        "",
        Fit,
        "curve:curve family:family scale:float variance:function|none level:float "
        "coefficients:coefficients globals:global_terms|none kept:array starts:starts|none "
        "windows:{estimate} swaps:{swap} joint:automatic|none model@job:model data@pool:data",
        "One linear predictor. It is its `curve` less `level`; the first adds the offsets.",
        _fit,
    ),
    Record(
        "coefficients",
        "",
        Coefficients,
        "groups(p):[int|none] names(p):[text] values(p):array cov(p,p):array degrees(p):array",
        "Those of `params`, each with its group and the degrees of freedom of its t distribution.",
    ),
    Record(
        "automatic",
        "",
        Automatic,
        "curve:sum variance:function|none starts:starts|none kept:array means:array "
        "=correction:sum|none model@job:model data@pool:data grid:bins|none "
        "bins:int whole:bool !rows:rows !sites:{cells} !likelihood:likelihood "
        "!sufficient:equations",
        "The automatic fit, before any window or shape. `means` are those of its flat columns.",
        _automatic,
    ),
    Record(
        "model",
        "",
        Job,
        "family:family multi:family|none role:role follows:bool others:[model] prior:prior|none "
        "start:start_term terms@plans:[local_term] covariates:[text] globals:global_names "
        "groupings:[grouping] !times:times|none clusters:int variance:text seed:int "
        "intercept:bool separated:bool",
        "What was asked for, with its defaults filled in.",
    ),
    Record("role", "", Role, "kind:text name:text", "What a predictor is for, and its prefix."),
    Record(
        "local_term",
        "",
        Plan,
        "label:text domain:domain shape:text|none family:family prior:prior|none start:start_term "
        "correction:text h:[float]|none rule:text|none span:float|none order:int<4|none "
        "kernel:text variance:text seed:int repairs:[text]|none smooth:bool|none df:float|none",
        "One local(...), and its options.",
    ),
    Record(
        "start_term",
        "",
        StartPlan,
        "kind:text label:text names:[text] curve:theory|none guess:[float] covariate:int<400 "
        "local:bool named:bool",
        "The start(...), or the default.",
    ),
    Record(
        "global_names",
        "",
        Globals,
        "names(p):[text] owners(p):[text] products:[product]",
        "Each global column's name and term, and the products that make them.",
    ),
    Record(
        "prior",
        "",
        Prior,
        "strength:value structure:text|function cells:value sigma:value sigma_prior:value "
        "start_uncertainty:bool start_prior:value",
        "The arguments of `Prior`.",
    ),
    Record(
        "data",
        "",
        Pool,
        "axes:[axis] groups:int<10001 n:float centre:float family:family locate:function "
        "binnable:bool cuts:[float] others:[([axis],int<10001)|none] !rows:rows|none "
        "!sample:rows|none !bins@kept_bins:binned|none",
        "The number of rows and each covariate's axis; and the rows, a sample, or their bins.",
        _pool,
    ),
    Record("binned", "", Pooled, "sample:sites grid:bins|none", "The rows of a Dask table."),
)
