"""Estimators for scikit-learn."""

from __future__ import annotations

import re
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import log_expit, log_softmax

from .. import limits
from ..arrays import Array
from ..errors import LocalBayesError, Unsupported
from ..families import find_family
from ..frames.tables import as_frame, labels_of, select
from ..results.results import Results
from .features import gathered, right_side
from .names import extrapolating, fit_among, terms_among, users_names, words_in

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import (
        _check_sample_weight,
        check_consistent_length,
        check_is_fitted,
        column_or_1d,
        validate_data,
    )
except ImportError as error:
    raise ImportError(
        "The estimators need scikit-learn 1.6 or newer: install localbayes[sklearn]."
    ) from error

_NEVER = -230.0  # the log odds of a class whose rows have no weight


def _in_pandas(table: Any) -> pd.DataFrame:
    frame = as_frame(table, "X")
    return frame if isinstance(frame, pd.DataFrame) else select(frame, labels_of(frame))


def _unmasked(values: Any) -> Any:
    """scikit-learn's checks would drop the mask, and use what lies under it."""
    if np.ma.is_masked(values):
        raise LocalBayesError(
            "An array has masked entries, and the estimators take no missing values. Drop those "
            "rows or fill them in, or use localbayes.fit, which drops them."
        )
    return values


class _Estimator(BaseEstimator):
    """Turns features into a table and parameters into a formula."""

    terms: str
    start: str | None
    prior: Any
    seed: int

    @property
    def _written(self) -> bool:
        return str(self.terms) not in ("auto", "additive")

    @property
    def _text(self) -> str:
        """All that is written in the language of formulas."""
        parts = ["" if self.start is None else self.start, self.terms if self._written else ""]
        return " ".join(map(str, parts + terms_among(getattr(self, "variance", None))))

    @property
    def _words(self) -> set[str]:
        return words_in(self._text)

    def _remember_names(self) -> None:
        """Of the formula's functions, for a fit in another scope or process."""
        found = users_names(self._words).items()
        self._names = {k: v for k, v in found if callable(v)}

    def __sklearn_clone__(self) -> Self:
        clone = super().__sklearn_clone__()
        clone._names = self._names
        return clone

    def _columns(self, by_position: bool) -> list[str]:
        """`by_position` is the choice where the formula names no feature."""
        own, text = list(getattr(self, "feature_names_in_", [])), self._text
        if any(name in self._words or f"`{name}`" in text for name in own):
            return own
        by_position = by_position or any(re.fullmatch(r"x\d+", word) for word in self._words)
        return own if own and not by_position else [f"x{j}" for j in range(self.n_features_in_)]

    def _labelled(self, X: Any) -> bool:
        """A formula may read a table's labels and dates, so they are not checked as numbers."""
        return self._written and "columns" in dir(X)

    def _validated(self, X: Any, y: Any, numeric: bool) -> tuple[Any, Array]:
        X, y = _unmasked(X), _unmasked(y)
        if not self._labelled(X):
            return validate_data(self, X, y, dtype=float, y_numeric=numeric, ensure_min_samples=3)
        validate_data(self, X := _in_pandas(X), y, skip_check_array=True)
        check_consistent_length(X, y)
        return X, column_or_1d(y, warn=True)

    def _table(self, X: Any) -> pd.DataFrame:
        return pd.DataFrame(X).set_axis(self._features, axis=1).reset_index(drop=True)

    def _new(self, X: Any) -> pd.DataFrame:
        check_is_fitted(self)
        X = _in_pandas(X) if (labelled := self._labelled(X)) else _unmasked(X)
        return self._table(
            validate_data(self, X, dtype=float, reset=False, skip_check_array=labelled)
        )

    def _weights(self, sample_weight: Any, y: Array) -> Array:
        weight = _check_sample_weight(_unmasked(sample_weight), np.zeros((len(y), 1)))
        if weight.min() < 0 or not weight.any():
            raise LocalBayesError(
                "Sample weights cannot be negative, and must contain at least one non-zero number."
            )
        return weight

    def _right_side(self, X: Any, y: Array, weight: Array) -> str:
        given = {name: getattr(self, name) for name in ("h", "span", "order", "kernel")}
        options = {name: value for name, value in given.items() if value is not None}
        if not self._written:
            names = [name if name.isidentifier() else f"`{name}`" for name in self._features]
            return right_side(X, y, weight, names, self.terms == "additive", options)
        misspelt = str(self.terms).isidentifier() and self.terms not in self._features
        if not isinstance(self.terms, str) or misspelt or "~" in self.terms:
            raise LocalBayesError(
                "terms must be 'auto', 'additive', or the right side of a formula, such as "
                f"'local(x0) + local(x1) + x2'; got {self.terms!r}."
            )
        if options:
            raise LocalBayesError(
                f"With a formula for terms, write {next(iter(options))}= inside its local(...)."
            )
        return self.terms

    def _fit(self, X: Any, y: Array, weight: Array, **options: Any) -> Results:
        if not self._written:
            X, y, weight = gathered(X, y, weight)
        response = "y"
        while response in self._features:
            response += "_"
        wide = y[:, None] == np.unique(y) if options["family"] == "multinomial" else y
        formula = f"{response} ~ {self._right_side(X, wide, weight)}"
        formula += f" + start({self.start})" * (self.start is not None)
        if (weight != 1).any():
            options["weights" if (weight % 1).any() else "freq_weights"] = weight
        names, table = users_names(self._words) | self._names, self._table(X)
        table[response] = y
        return fit_among(names, formula, table, prior=self.prior, seed=self.seed, **options)


class LocalBayesRegressor(RegressorMixin, _Estimator):
    """Local Bayesian regression for pipelines and searches. Needs ``localbayes[sklearn]``.

    In `terms`, `start` and `variance`, features go by a DataFrame's own names, or as ``x0``,
    ``x1``, ...

    Parameters
    ----------
    terms : str
        ``"auto"`` smooths up to 8 features together, and of more fits a sum. ``"additive"`` is
        always a sum. Anything else is a formula's right side, as ``"local(x0) + x1"``.
    h, span, order, kernel : optional
        As in ``local(...)``.
    start : str, optional
        The inside of ``start(...)``, such as ``"poly(x0, 2)"``.
    family, q, prior, variance, seed : optional
        As in `localbayes.fit`; any family but ``"cox"`` and those of categories. `variance` may be
        terms, such as ``"~ local(x0)"``.

    Attributes
    ----------
    results_ : Results
        The fit.

    Examples
    --------
    >>> import localbayes as lbr
    >>> ethanol = lbr.datasets.load("ethanol")
    >>> X, y = ethanol[["E", "C"]], ethanol["NOx"]
    >>> model = lbr.LocalBayesRegressor(terms="additive").fit(X, y)
    >>> model.results_.terms.index.tolist(), bool(model.score(X, y) > 0.9)
    (['local(E)', 'local(C)'], True)
    """

    def __init__(
        self,
        *,
        terms: str = "auto",
        h: Any = None,
        span: float | None = None,
        order: int | str | None = None,
        kernel: str | None = None,
        start: str | None = None,
        family: Any = "gaussian",
        q: float | None = None,
        prior: Any = "auto",
        variance: str = "auto",
        seed: int = 0,
    ) -> None:
        self.h, self.span, self.order, self.kernel, self.start = h, span, order, kernel, start
        self.family, self.prior, self.variance, self.seed = family, prior, variance, seed
        self.terms, self.q = terms, q
        self._remember_names()

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Whole-number sample weights repeat rows, and any others are precisions."""
        if self.family == "cox":
            raise LocalBayesError(
                "family='cox' needs a time and an event for each row. Use localbayes.fit."
            )
        if find_family(self.family, self.q).labelled:
            raise LocalBayesError(
                f"family={self.family!r} gives a probability for each level, and no one number. "
                "Use LocalBayesClassifier, or localbayes.fit."
            )
        X, y = self._validated(X, y, numeric=True)
        self._features = self._columns(by_position=self.terms == "auto")
        options = {"family": self.family, "variance": self.variance}
        options |= {} if self.q is None else {"q": self.q}
        self.results_ = self._fit(X, y.astype(float), self._weights(sample_weight, y), **options)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The fitted mean, and with `return_std` its posterior standard deviation."""
        new = self._new(X)
        with extrapolating():
            if not return_std:
                return np.array(self.results_.predict(new))
            prediction = self.results_.get_prediction(new)
        return prediction.predicted_mean, prediction.se_mean


class LocalBayesClassifier(ClassifierMixin, _Estimator):
    """Smooth logistic regression for pipelines and searches. Needs ``localbayes[sklearn]``.

    More than two classes get a multinomial fit. Where that cannot be had, as with a window, a start
    or a named prior, each is fitted against the rest, and the probabilities are scaled to add to 1.

    Parameters
    ----------
    terms, h, span, order, kernel, start, prior, seed : optional
        As in `LocalBayesRegressor`.

    Attributes
    ----------
    classes_ : ndarray
        The labels, sorted.
    results_ : Results or list of Results
        The binomial fit for the second of two classes; for more, the multinomial fit, whose levels
        are the places in `classes_`, or else a fit for each class.

    Examples
    --------
    >>> import localbayes as lbr
    >>> wage = lbr.datasets.load("wage")
    >>> model = lbr.LocalBayesClassifier().fit(wage[["age"]], wage["wage"] > 100)
    >>> model.predict_proba(wage[["age"]].iloc[:2]).round(1).tolist()[0]
    [1.0, 0.0]
    """

    def __init__(
        self,
        *,
        terms: str = "auto",
        h: Any = None,
        span: float | None = None,
        order: int | str | None = None,
        kernel: str | None = None,
        start: str | None = None,
        prior: Any = "auto",
        seed: int = 0,
    ) -> None:
        self.h, self.span, self.order, self.kernel, self.start = h, span, order, kernel, start
        self.terms, self.prior, self.seed = terms, prior, seed
        self._remember_names()

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Whole-number sample weights repeat rows, and any others weight their likelihood."""
        X, y = self._validated(X, y, numeric=False)
        check_classification_targets(y)
        self._features, weight = self._columns(by_position=False), self._weights(sample_weight, y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(np.unique(codes[weight > 0])) < 2:
            raise LocalBayesError("A classifier needs rows of at least 2 classes; got 1 class.")

        def against_the_rest(k: int) -> Results:
            return self._fit(X, 1.0 * (codes == k), weight, family="binomial")

        if len(self.classes_) == 2:
            self.results_: Any = against_the_rest(1)
        else:
            found = self._multinomial(X, codes, weight)
            self.results_ = found or list(map(against_the_rest, range(len(self.classes_))))
        return self

    def _multinomial(self, X: Any, codes: Array, weight: Array) -> Results | None:
        """None if the family refuses the model."""
        if len(self.classes_) > limits.CATEGORIES:
            return None
        try:
            return self._fit(X, 1.0 * codes, weight, family="multinomial")
        except LocalBayesError as error:
            if isinstance(error, Unsupported):
                return None
            raise

    def decision_function(self, X: Any) -> Array:
        """The log odds of the second of two classes; for more, each one's log probability.

        Classes that were fitted against the rest have their log odds.
        """
        new = self._new(X)
        with extrapolating():
            if len(self.classes_) == 2:
                return np.array(self.results_.predict(new, which="link"))
            if isinstance(self.results_, list):
                return np.column_stack([one.predict(new, which="link") for one in self.results_])
            first, *others = map(int, self.results_._fit.family.levels)
            odds = np.full((len(new), len(self.classes_)), _NEVER)
            odds[:, first], odds[:, others] = 0, self.results_.predict(new, which="link")
        return log_softmax(odds, axis=1)

    def predict_log_proba(self, X: Any) -> Array:
        """The logarithm of `predict_proba`."""
        odds = self.decision_function(X)
        if odds.ndim > 1 and not isinstance(self.results_, list):
            return odds
        return log_softmax(log_expit(np.c_[-odds, odds] if odds.ndim == 1 else odds), axis=1)

    def predict_proba(self, X: Any) -> Array:
        """Each row's probability of each of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> Array:
        """The likeliest class. A row with a missing feature has none, and is refused."""
        odds = self.decision_function(X)
        if len(missing := np.nonzero(np.isnan(odds))[0]):
            raise LocalBayesError(
                f"Row {missing[0]} of X has a missing feature, and so no likeliest class. Drop "
                "such rows or fill them in; predict_proba gives them NaN."
            )
        return self.classes_[(odds > 0).astype(int) if odds.ndim == 1 else odds.argmax(axis=1)]
