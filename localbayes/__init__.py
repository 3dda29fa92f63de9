"""Local Bayesian regression: a parametric start curve, corrected wherever the data insist.

>>> import localbayes as lbr
>>> res = lbr.fit("accel ~ local(times)", data=lbr.datasets.load("mcycle"))
>>> res.nobs
133
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from . import datasets
from .errors import LocalBayesError, LocalBayesWarning
from .formula.parser import parse
from .formula.spec import ModelSpec
from .interop.ggplot import geom_smooth_method
from .model import Model, fit
from .priors.prior import Prior
from .results.results import Results

if TYPE_CHECKING:
    from .interop.regressor import LocalBayesRegressor as LocalBayesRegressor

__version__ = "0.2.0"
# LocalBayesRegressor is left out, so that `import *` works without scikit-learn.
__all__ = [
    "LocalBayesError",
    "LocalBayesWarning",
    "Model",
    "ModelSpec",
    "Prior",
    "Results",
    "datasets",
    "fit",
    "geom_smooth_method",
    "parse",
]


def __getattr__(name: str) -> Any:
    if name == "LocalBayesRegressor":
        from .interop.regressor import LocalBayesRegressor

        return LocalBayesRegressor
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
