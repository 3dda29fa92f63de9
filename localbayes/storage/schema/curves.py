"""Fitted curves on the scale of the link, their starts, and their variances."""

from __future__ import annotations

from typing import Any

from ...curves import assembled
from ...curves.joint import JointCurve
from ...curves.levelled import LooseLevel
from ...curves.monotone import Constraint, Monotone, Spline
from ...curves.walls import Walls
from ...fitting.automatic import Dispersion, JointColumns
from ...fitting.linearised import Shifts, Tangent
from ...fitting.settings import Trend
from ...fitting.shapes import Remainder
from ...fitting.starts import GroupStarts, LineColumns, inputs_of
from ...gam.rows import Level
from ...gam.variance import VarianceCurve
from ...starts.knots import KnotSpline
from ...starts.named import Linear, Nonlinear, Start
from ..archive import Malformed
from ..records import Record


def _sum(built_walls: Walls | None, chosen: Any, omitted: Any = None, **fields: Any) -> JointCurve:
    if built_walls and built_walls.loadings.shape[1] != fields["posterior"].loadings.shape[1]:
        raise Malformed("a sum's walls do not belong to its posterior")
    fields |= {"walls": built_walls, "chosen": None if chosen is None else frozenset(chosen)}
    return (
        JointCurve(**fields) if omitted is None else Remainder(**fields, omitted=frozenset(omitted))
    )


def _variance(**fields: Any) -> VarianceCurve:
    found = VarianceCurve(**fields)
    if [term.size for term in found.terms] != list(map(len, found.coefs)):
        raise Malformed("a variance has more or fewer coefficients than its terms")
    return found


_SUM = (
    "posterior:posterior known:function|none axes:[axis] names:[text] degrees:float "
    "walls@built_walls:walls|none chosen:[text]|none centre:array|none"
)
_STARTS = "whole:start own:{start} groups:int<10001"

RECORDS = (
    Record(
        "sum",
        "curve",
        JointCurve,
        _SUM,
        "The `known` part plus the terms whose labels are `chosen`, or all, less their `centre`.",
        _sum,
    ),
    Record(
        "remainder",
        "curve",
        Remainder,
        f"{_SUM} omitted:[text]",
        "A sum without the terms whose labels are `omitted`.",
        _sum,
    ),
    Record(
        "walls",
        "",
        Walls,
        "family:family eta(m):array loadings(m,e):array mass(m):array scale:float",
        "Where the fit is very unsure: the predictor, its loadings and the weight there. They "
        "limit a band whose normal approximation is too wide.",
    ),
    Record("level", "function", Level, "value:float", "A constant."),
    Record("shifted", "curve", assembled.Shifted, "inner:curve by:float", "A curve plus a number."),
    Record(
        "mapped",
        "curve",
        assembled.Mapped,
        "inner:curve points:function axes:[int<400]|none",
        "A curve at other points, which a function gives.",
    ),
    Record(
        "with_multipliers",
        "function",
        assembled.WithFactors,
        "values:array",
        "The same points, with these values of each z of a z:local(x).",
    ),
    Record(
        "embedding",
        "function",
        assembled.Embedding,
        "domain:domain dimension:int<400",
        "From the points of one term to those of the whole model.",
    ),
    Record(
        "global_terms",
        "curve",
        assembled.GlobalTerms,
        "columns:function centre:array coef:array cov:array axes:[axis] trend:function|none "
        "degrees:float",
        "The global terms by themselves, with their coefficients and covariance.",
    ),
    Record(
        "trend",
        "function",
        Trend,
        "domain:domain coef:array",
        "What the global columns typically are along the covariates.",
    ),
    Record(
        "with_terms",
        "curve",
        assembled.WithTerms,
        "inner:curve terms:global_terms",
        "One of the paper's estimators plus the global terms.",
    ),
    Record(
        "swapped",
        "curve",
        assembled.Swapped,
        "inner:curve swaps:[swap] names:[text]",
        "A sum in which the paper's estimators stand for some terms.",
    ),
    Record(
        "swap",
        "",
        assembled.Swap,
        "own:curve joint:curve joint_df:float domain:domain|none guarded:bool",
        "One such term, as the estimator and as the sum have it.",
    ),
    Record(
        "on_edge",
        "curve",
        assembled.OnEdge,
        "inner:curve eta:float one_count:float",
        "For a response that is on the edge of its range in every row.",
    ),
    Record(
        "loose_level",
        "curve",
        LooseLevel,
        "inner:curve variance:float multiple:function|none",
        "A curve whose level has a further, independent error.",
    ),
    Record(
        "monotone",
        "curve",
        Monotone,
        "inner:curve constraints:[constraint] rest:curve|none seed:int together:bool "
        "coefficient:bool",
        "The mean of posterior draws, in each of which some terms are made monotone.",
    ),
    Record(
        "constraint",
        "",
        Constraint,
        "free:curve points:points mean:array sd:array sign:float domain:domain spline:breaks "
        "inside:span weight:array share:array|none",
        "One such term at the nodes of a spline, with the weights of its isotonic regression.",
    ),
    Record("breaks", "", Spline, "breaks:array", "Of a cubic spline."),
    Record(
        "variance",
        "function",
        VarianceCurve,
        "terms:[term] coefs:[array] level:array|float limits:(float,float) degrees:float "
        "misfit:float multiple:float",
        "The variance over its mean: `level` times the exponential of a sum within `limits`.",
        _variance,
    ),
    Record(
        "dispersion",
        "function",
        Dispersion,
        "curve:sum mean:float follows:bool",
        "The exponential of the second predictor, over its `mean`.",
    ),
    Record(
        "start",
        "",
        Start,
        "form:form params(p):array cov(p,p):array bread:array df:float names:[text] "
        "report:array|none level:float separated:bool",
        "A fitted start. `report` times `params` are the parameters as they were written.",
    ),
    Record(
        "linear",
        "form",
        Linear,
        "columns:function centre:array|float whitening:array|none",
        "Some columns less `centre`, times `whitening`, times the parameters.",
    ),
    Record(
        "nonlinear",
        "form",
        Nonlinear,
        "curve:theory link:link guess:array shifts:function|none",
        "The link of the formula's own curve.",
    ),
    Record("start_columns", "function", inputs_of, "", "The columns of start(...)."),
    Record("line", "function", LineColumns, "covariates:[int<400]", "A constant and covariates."),
    Record(
        "knots",
        "function",
        KnotSpline,
        "axis:axis covariate:int<400 knots:array",
        "A constant and cubic B-splines with these inner knots.",
    ),
    Record(
        "sum_columns",
        "function",
        JointColumns,
        "curve:sum places@own:array group:int<10000 embedding:embedding|none",
        "Some columns of a sum, in one group.",
    ),
    Record(
        "group_starts",
        "starts",
        GroupStarts,
        _STARTS,
        "The start of all the rows, and those of the groups that have their own.",
    ),
    Record(
        "tangent_starts",
        "starts",
        Tangent,
        f"{_STARTS} shifts:shifts population:starts|none",
        "The same, where its parameters vary by level: linear in those effects.",
    ),
    Record(
        "shifts",
        "function",
        Shifts,
        "groupings:[grouping] effects:[array] size:int<501",
        "How far a level's parameters lie from the population's.",
    ),
    Record("start_values", "function", GroupStarts.values, "of@__self__:starts", "Their values."),
    Record(
        "start_gradient",
        "function",
        GroupStarts.gradient,
        "of@__self__:starts",
        "Their gradient in all the groups' parameters.",
    ),
    Record(
        "start_slopes",
        "function",
        Tangent.slopes,
        "of@__self__:tangent_starts",
        "The gradient of each point's own start.",
    ),
)
