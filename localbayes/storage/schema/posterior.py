"""The terms of the automatic fit, and its posterior."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...arrays import Array
from ...gam.posterior import Alternatives, Posterior, RandomPart, Weights
from ...gam.serial import Correlation
from ...terms import flat
from ...terms.curve import SmoothCurve, Splines
from ...terms.groups import GroupCurves
from ...terms.products import GlobalColumns, Part, Product
from ...terms.random import Grouping
from ...terms.repairs import Repair, RepairWindows
from ...terms.smooth import Domain
from ...terms.surface import Interaction, Surface
from ...windows.axes import Axis
from ..archive import Malformed
from ..records import Record


def _splines(axis: Axis, detail: int, knots: Array) -> Splines:
    """SciPy takes the knots on trust."""
    if knots.ndim != 1 or len(knots) < 8 or not (np.diff(knots) > 0).all():
        raise Malformed("a spline's knots do not rise")
    vars(found := Splines(axis, detail)).update(knots=knots, intervals=len(knots) - 7)
    return found


def _posterior(**fields: Any) -> Posterior:
    found = Posterior(**fields)
    if not len(found.coef) == len(found.root) == found.slices[-1].stop + len(found.repairs):
        raise Malformed("a posterior has more or fewer coefficients than its terms")
    return found


def _effects(**fields: Any) -> RandomPart:
    found = RandomPart(**fields)
    square = [own.shape for own in found.factors] == [(g.width,) * 2 for g in found.groupings]
    if not square or sum(g.levels * g.width for g in found.groupings) != len(found.mean):
        raise Malformed("there are more or fewer random effects than levels")
    return found


def _surface(parts: tuple[Any, ...], **fields: Any) -> Surface:
    return Surface(given=parts, **fields)


_SMOOTH = "label:text domain:domain departure:bool smooth:bool repairs:[text]|none"
_FLAT = "label:text read:function centre(p):array unit(p):array alike:array|none"

RECORDS = (
    Record(
        "axis",
        "",
        Axis,
        "values(m):array shares(m):array distinct:int period:float|none =warp:float",
        "Quantiles of a covariate's distinct values, their shares, and how many there are.",
    ),
    Record(
        "domain",
        "",
        Domain,
        "covariates(d):[int<400] axes(d):[axis] groups:int<201 stride:int<10001 factor:int<41|none "
        "factor_centre:float factor_unit:float",
        "What one local term reads: its covariates, its by= groups, and any multiplier.",
    ),
    Record(
        "flat",
        "term",
        flat.Flat,
        _FLAT,
        "The columns that `read` gives, less `centre` and over `unit`, under a flat prior.",
    ),
    Record("shrunk", "term", flat.Shrunk, _FLAT, "The same columns, under a proper prior."),
    Record(
        "splines",
        "part",
        Splines,
        "axis:axis detail:int<65 knots:array",
        "A line, or a cosine and a sine, and then cubic B-splines with these knots.",
        _splines,
    ),
    Record(
        "spline_term",
        "term",
        SmoothCurve,
        f"{_SMOOTH} detail:int<65 df:float<301|none =splines:splines",
        "A curve in one covariate: a constant, and then the columns of its splines.",
    ),
    Record(
        "interaction",
        "part",
        Interaction,
        "covariates:[int<8] axes:[axis] radius:float<100 =index:array",
        "Products of the waves of two or three covariates, a column for each row of `index`.",
    ),
    Record(
        "surface_term",
        "term",
        Surface,
        f"{_SMOOTH} parts:[part]",
        "A constant, and then the columns of each part.",
        _surface,
    ),
    Record(
        "groups_term",
        "term",
        GroupCurves,
        f"{_SMOOTH} detail:int<1025 unrelated:bool =waves@count:int<2001 =coding@_coding:array",
        "For each column of `coding`, its entry for the group times a constant and the waves.",
    ),
    Record(
        "global_columns",
        "function",
        GlobalColumns,
        "products:[product] kept:array",
        "The `kept` columns of the products, side by side.",
    ),
    Record(
        "product",
        "",
        Product,
        "parts:[factor]",
        "Each column of each part times each of the others'. The first varies fastest.",
    ),
    Record(
        "factor",
        "",
        Part,
        "places@own:array coding:array|none labels:[text]",
        "Some places among the global terms' values; or with `coding`, its row for a level.",
    ),
    Record(
        "by_level",
        "function",
        flat.Levels,
        "codes:function table(l,p):array factor:function|none",
        "The row of `table` that `codes` gives, times any `factor`.",
    ),
    Record("first_level", "function", flat.first_level, "", "The code 0."),
    Record(
        "product_level",
        "function",
        Product.codes,
        "of@__self__:product",
        "The code of a combination of levels, in which the last part varies fastest.",
    ),
    Record("group", "function", Domain.group, "of@__self__:domain", "The code of the by= group."),
    Record(
        "multiplier",
        "function",
        Domain.multiplier,
        "of@__self__:domain",
        "The z of z:local(x), less its centre and over its unit.",
    ),
    Record(
        "posterior",
        "",
        Posterior,
        "terms(t):[term] repairs:[repair] coef(p):array root(p,e):array "
        "alternatives:[alternatives] random:effects|none weights:[weights] df(t):array "
        "effects_df:float scale:float correlation:correlation noisy:float",
        "The mean of each term's coefficients, then of each repair's; and a root of the "
        "covariance's normal part.",
        _posterior,
    ),
    Record(
        "repair",
        "",
        Repair,
        "term:count domain:domain group:int<200|none windows:windows weight(k):array "
        "size(k):array variance(k):array interval(q,d):array scale:float precision:float "
        "evidence:float gain:float probability:float",
        "A column that is the sum of its windows, each times its weight and its size.",
    ),
    Record(
        "windows",
        "",
        RepairWindows,
        "profile@kind(k):array centre(k,d):array width(k):array period(d):array",
        "The candidates for a repair, each a profile of (x - centre) / width.",
    ),
    Record(
        "alternatives",
        "",
        Alternatives,
        "weight(a):array apart(a,p):array repair:count|none in_set@given:count|none",
        "Cases of which one is true, and how far each moves the coefficients from their mean.",
    ),
    Record(
        "weights",
        "",
        Weights,
        "term:count component:text shapes(s):[text] weight(s):array df(s):array bends:float "
        "slope:float",
        "The posterior weight of each shape of a component, and the sizes of its prior.",
    ),
    Record(
        "effects",
        "",
        RandomPart,
        "groupings(g):[grouping] mean(q):array slope(q,p):array root(e,q):sparse|array "
        "factors(g):[array] logdet:float squares:float",
        "The random effects, which are normal round `mean` less `slope` times the coefficients' "
        "error.",
        _effects,
    ),
    Record(
        "grouping",
        "",
        Grouping,
        "label:text member:count levels:count columns@own:span standardising(w,w):array "
        "parameters:[count] gradient:function|none",
        "One random term. The effects as written are `standardising` times those stored.",
    ),
    Record(
        "correlation",
        "",
        Correlation,
        "phi:float second:float rough:float",
        "Of serial errors: at one step, the partial one at two, and the noise's share of the rest.",
    ),
)
