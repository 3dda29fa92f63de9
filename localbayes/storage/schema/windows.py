"""The paper's estimators, which are worked out at each point from the sums at nearby sites."""

from __future__ import annotations

from ...curves import composite
from ...curves.kriging import Kriging
from ...curves.lattice import Lattice
from ...curves.local import LocalBayes
from ...engines.base import LocalModel
from ...engines.gamma import conjugate
from ...engines.gaussian import least_squares
from ...engines.newton import laplace
from ...fitting.groups import GroupVariance, InGroup
from ...fitting.outcome import Candidate, Estimate
from ...fitting.pool import as_they_are
from ...fitting.settings import VarianceAlong
from ...fitting.windowed import LocalSigma
from ...priors import shrinkage, strengths
from ...records import Sample, Working
from ...windows.bins import Grid
from ...windows.rules import Search, Stretch
from ...windows.window import Window
from ..records import Record

_GIVEN_START = "model:local_model draws:array anchors:sites scale:float"

RECORDS = (
    Record(
        "estimate",
        "",
        Estimate,
        "curve:curve scale:float window:window width:array candidates:[candidate] search:search "
        "grid:bins|none",
        "One local term by the paper's estimator, and its typical window.",
    ),
    Record(
        "candidate",
        "",
        Candidate,
        "start:text h:array|none order:int<4|none start_weight:float df:float weight:float "
        "group:int<10000|none",
        "One row of `candidates`.",
    ),
    Record(
        "local_bayes",
        "curve",
        LocalBayes,
        f"{_GIVEN_START} shrinkage:strength structure:text|function known:bool frozen:bool "
        "variance:text|function doubt:float ridge:array degrees:float estimated:float|none",
        "The posterior in each window, averaged over the `draws` of the start.",
    ),
    Record(
        "correlated",
        "curve",
        Kriging,
        f"{_GIVEN_START} cells:local_model midpoints:points reach:float variance:array "
        "loading:array values:array info:array score:array degrees:float",
        "The same under the correlated prior of the paper's section 5.4.",
    ),
    Record(
        "local_model",
        "",
        LocalModel,
        "sample:sites family:family start:start correction:text axes:[axis] window:window "
        "engine:engine",
        "The sites, the start, and the way in which the start enters each window.",
    ),
    Record(
        "sites",
        "",
        Sample,
        "points:points y(n):array weight(n):array count(n):array offset(n):array "
        "scatter(n):array squares(n,k):array",
        "Tied or binned rows: their mean, weight and number, and sums of squares round the mean.",
    ),
    Record(
        "window",
        "",
        Window,
        "h:array order:int<4 kernel:text unit:array period:array span:float|none "
        "stretch:function|none closed:bool",
        "A local polynomial's full width, order and kernel.",
    ),
    Record(
        "stretch",
        "function",
        Stretch,
        "axes:[axis] places:array logs:array width:float",
        "The factor by which an adaptive window grows.",
    ),
    Record("least_squares", "engine", least_squares, "", "A window is fitted by least squares."),
    Record("laplace", "engine", laplace, "", "It is fitted by its local likelihood."),
    Record("conjugate", "engine", conjugate, "", "It has the Gamma prior for counts."),
    Record("weight", "strength", shrinkage.Weight, "rho:array|function", "The start's weight."),
    Record("weight_matrix", "strength", shrinkage.WeightMatrix, "rho:array", "That of (3.8)."),
    Record("prior_variances", "strength", shrinkage.Variances, "values:array", "Each a 1 / w0."),
    Record("pointwise", "function", strengths.pointwise_weight, "", "Each window's own weight."),
    Record(
        "smoothed",
        "function",
        strengths.LocalAverage,
        "x:array expected:array found:array window:window width:array",
        "A weight from a kernel average over the anchors.",
    ),
    Record(
        "atop",
        "curve",
        composite.Atop,
        "inner:curve common:curve share:float",
        "A group's departure plus the groups' common curve.",
    ),
    Record(
        "borrowed",
        "curve",
        composite.Borrowed,
        "inner:curve doubt:float",
        "The curve of all the groups, for one with too few rows.",
    ),
    Record(
        "grouped",
        "curve",
        composite.Grouped,
        "inner:curve curves:[curve]",
        "An independent curve for each group.",
    ),
    Record(
        "lattice",
        "curve",
        Lattice,
        "inner:curve axes:[axis] groups:int<10001 steps:int<100000 locate:function "
        "longest:array|none",
        "A curve that is interpolated from its values on a lattice.",
    ),
    Record("same_points", "function", as_they_are, "", "The points as they are."),
    Record("local_variance", "function", LocalSigma, "curve:local_bayes", "Each window's own."),
    Record(
        "variance_along",
        "function",
        VarianceAlong,
        "variance:function embedding:embedding middle:array",
        "A variance along one term's covariates, with the others at `middle`.",
    ),
    Record(
        "in_group",
        "function",
        InGroup,
        "function:function group:int<10000",
        "A function, with every point in one group.",
    ),
    Record(
        "group_variance",
        "function",
        GroupVariance,
        "parts:{(float,function|none)}",
        "Each group's variance, and its change along the covariates.",
    ),
    Record(
        "search",
        "",
        Search,
        "working:working pilot:array scale:float axes:[axis]",
        "What windows are compared on: a working response, and the automatic fit to it.",
    ),
    Record(
        "working",
        "",
        Working,
        "points:points eta:array z:array weight:array count:array scatter:array "
        "dispersion:float|none spent:count",
        "A likelihood as weighted least squares for `z`.",
    ),
    Record("bins", "", Grid, "axes:[axis] edges:[array] groups:int<10001", "Their lower edges."),
)
