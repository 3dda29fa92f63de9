"""A scikit-learn estimator."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

from .. import limits
from ..arrays import Array, inverse_root, weighted_sd
from ..errors import LocalBayesError, LocalBayesWarning, check_choice, warn
from ..model import fit

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "LocalBayesRegressor needs scikit-learn 1.6 or newer: install localbayes[sklearn]."
    ) from error

_SMOOTHED_OF_MANY = 4


def _split(X: Array, y: Array, weight: Array) -> tuple[list[int], list[int]]:
    """The features to smooth, and those to enter linearly."""
    X, y, weight = X[weight > 0], y[weight > 0], weight[weight > 0]
    varying = np.flatnonzero(np.ptp(X, axis=0) > 0)
    if len(varying) <= limits.COVARIATES:
        return varying.tolist() or [0], []
    root = np.sqrt(weight / weight.sum())[:, None]
    scaled = (X - np.average(X, axis=0, weights=weight))[:, varying] / weighted_sd(X, weight)[
        varying
    ]
    centred = (y - np.average(y, weights=weight)) * root[:, 0]
    explained = [
        np.sum((basis @ np.linalg.lstsq(basis, centred, rcond=1e-9)[0]) ** 2)
        for basis in (np.vander(np.tanh(x / 2), 4) * root for x in scaled.T)
    ]
    order = np.argsort(-np.round(np.array(explained) / (max(explained) or 1), 9), kind="stable")
    ranked = scaled[:, order] * root
    independent = inverse_root(ranked.T @ ranked, 1e-4).diagonal() > 0
    kept = varying[order[independent]][: max(len(np.unique(X, axis=0)) // 4, 1)].tolist()
    if len(kept) < len(varying):
        warn(
            f"{len(varying) - len(kept)} features were left out: they repeat others, or the rows "
            "are too few for them."
        )
    return sorted(kept[:_SMOOTHED_OF_MANY]), sorted(kept[_SMOOTHED_OF_MANY:])


class LocalBayesRegressor(RegressorMixin, BaseEstimator):
    """Local Bayesian regression for pipelines and searches. Needs ``localbayes[sklearn]``.

    The features are called ``x0``, ``x1``, ... in `start`. Up to 8 are smoothed together. Of more,
    the 4 that explain most on their own are smoothed, and the rest are linear global terms.

    Parameters
    ----------
    h, span, order, kernel
        As in ``local(...)``.
    start : str, optional
        The inside of ``start(...)``, such as ``"poly(x0, 2)"``.
    family, prior, variance, seed
        As in `localbayes.fit`; any family but ``"cox"``.

    Attributes
    ----------
    results_ : Results

    Examples
    --------
    >>> import localbayes as lbr
    >>> ethanol = lbr.datasets.load("ethanol")
    >>> X, y = ethanol[["E", "C"]], ethanol["NOx"]
    >>> bool(lbr.LocalBayesRegressor().fit(X, y).score(X, y) > 0.95)
    True
    """

    def __init__(
        self,
        *,
        h: Any = None,
        span: float | None = None,
        order: int | str | None = None,
        kernel: str | None = None,
        start: str | None = None,
        family: str = "gaussian",
        prior: Any = "auto",
        variance: str = "auto",
        seed: int = 0,
    ) -> None:
        self.h, self.span, self.order, self.kernel, self.start = h, span, order, kernel, start
        self.family, self.prior, self.variance, self.seed = family, prior, variance, seed

    def _frame(self, X: Array) -> pd.DataFrame:
        return pd.DataFrame(X, columns=[f"x{j}" for j in range(X.shape[1])])

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> LocalBayesRegressor:
        """Whole-number sample weights repeat rows, and any others are precisions."""
        check_choice(
            "family", self.family, ("gaussian", "student", "poisson", "quasipoisson", "binomial")
        )
        X, y = validate_data(self, X, y, dtype=float, y_numeric=True, ensure_min_samples=3)
        weight = _check_sample_weight(sample_weight, X)
        if weight.min() < 0 or not weight.any():
            raise LocalBayesError(
                "Sample weights cannot be negative, and must contain at least one non-zero number."
            )
        smoothed, linear = _split(X, y.astype(float), weight)
        given = {name: getattr(self, name) for name in ("h", "span", "order", "kernel")}
        options = [
            f"{name}={np.asarray(value).tolist()!r}"
            for name, value in given.items()
            if value is not None
        ]
        terms = [
            f"local({', '.join([*(f'x{j}' for j in smoothed), *options])})",
            *(f"x{j}" for j in linear),
        ]
        terms += [f"start({self.start})"] * (self.start is not None)
        kind = "weights" if (weight % 1).any() else "freq_weights"
        extras: dict[str, Any] = {} if sample_weight is None else {kind: weight}
        self.results_ = fit(
            f"y ~ {' + '.join(terms)}",
            self._frame(X).assign(y=y),
            family=self.family,
            prior=self.prior,
            variance=self.variance,
            seed=self.seed,
            **extras,
        )
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The fitted mean, and with `return_std` its posterior standard deviation."""
        check_is_fitted(self)
        frame = self._frame(validate_data(self, X, dtype=float, reset=False))
        with warnings.catch_warnings():
            # Every cross-validation predicts beyond some fold's range.
            warnings.filterwarnings("ignore", ".* outside the data or in a gap", LocalBayesWarning)
            if not return_std:
                return np.array(self.results_.predict(frame))
            prediction = self.results_.get_prediction(frame)
        return prediction.predicted_mean, prediction.se_mean
