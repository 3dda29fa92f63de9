"""Local Bayesian regression: a parametric start curve, corrected wherever the data insist.

>>> import localbayes as lbr
>>> res = lbr.fit("accel ~ local(times)", data=lbr.datasets.load("mcycle"))
>>> res.nobs
133
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import datasets
from .errors import LocalBayesError, LocalBayesWarning
from .formula.parser import parse
from .formula.spec import ModelSpec
from .interop.ggplot import geom_smooth_method
from .model import Model, fit, load
from .priors.prior import Prior
from .questions.comparison import anova, compare
from .results.results import Results

if TYPE_CHECKING:
    from .interop.estimators import LocalBayesClassifier as LocalBayesClassifier
    from .interop.estimators import LocalBayesRegressor as LocalBayesRegressor

__version__ = "0.4.0"
# The scikit-learn estimators are left out, so that `import *` works without that package.
__all__ = [
    "LocalBayesError",
    "LocalBayesWarning",
    "Model",
    "ModelSpec",
    "Prior",
    "Results",
    "anova",
    "compare",
    "datasets",
    "fit",
    "geom_smooth_method",
    "load",
    "parse",
]


def __getattr__(name: str) -> Any:
    if name in ("LocalBayesRegressor", "LocalBayesClassifier"):
        return getattr(import_module(".interop.estimators", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
