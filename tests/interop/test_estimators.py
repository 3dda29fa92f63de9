"""The estimators for scikit-learn."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cases import close, fit, table
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import localbayes as lbr

DATA = table()


def wave(x):
    return np.sin(5 * x)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "estimator", [lbr.LocalBayesRegressor(), lbr.LocalBayesClassifier(terms="additive")]
)
def test_scikit_learn_checks(estimator):
    assert sum(result["status"] == "passed" for result in check_estimator(estimator)) > 40


def test_pipeline_and_grid_search():
    pipeline = make_pipeline(StandardScaler(), lbr.LocalBayesRegressor())
    search = GridSearchCV(pipeline, {"localbayesregressor__h": [None, 20.0]}, cv=3)
    search.fit(DATA[["x"]], DATA["y"])
    assert search.best_params_ == {"localbayesregressor__h": None}
    close(search.predict(DATA[["x"]]), fit("gaussian", DATA).fittedvalues)


@pytest.mark.parametrize(
    ("terms", "columns", "written"),
    [
        ("additive", ["x", "u"], "local(x) + local(u)"),
        ("local(x0) + x1", ["x", "u"], "local(x) + u"),
        ("local(x, by=g)", ["x", "g"], "local(x, by=g)"),
    ],
)
def test_sums_and_formulas(terms, columns, written):
    model = lbr.LocalBayesRegressor(terms=terms).fit(DATA[columns], DATA["y"])
    close(model.predict(DATA[columns]), fit("gaussian", DATA, written).fittedvalues)


@pytest.mark.parametrize("options", [{"family": "gamma"}, {"family": "quantile", "q": 0.8}])
def test_families(options):
    model = lbr.LocalBayesRegressor(**options).fit(DATA[["x"]], DATA["time"])
    close(model.predict(DATA[["x"]]), lbr.fit("time ~ local(x)", DATA, **options).fittedvalues)


def test_many_features_make_a_sum():
    X = np.random.default_rng(0).uniform(size=(300, 9))
    y = wave(X[:, :6]).sum(axis=1) + 0.1 * table(300)["z"]
    model = lbr.LocalBayesRegressor().fit(X, y)
    assert len(model.results_.spec.smooths) == 9 and model.score(X, y) > 0.99


def test_formulas_see_the_users_functions_and_columns():
    def bend(x):
        return wave(x)

    X, expected = DATA[["x"]], fit("gaussian", DATA, "local(x) + start(sin(5 * x))").params
    search = GridSearchCV(lbr.LocalBayesRegressor(), {"start": ["bend(x0)"]}, cv=2)
    close(search.fit(X, DATA["y"]).best_estimator_.results_.params, expected)
    model = pickle.loads(pickle.dumps(clone(lbr.LocalBayesRegressor(start="wave(x)"))))
    eval("model.fit(X, y)", {"model": model, "X": X, "y": DATA["y"]})  # as in another process
    close(model.results_.params, expected)
    named_y = X.rename(columns={"x": "y"})
    close(model.set_params(start="wave(y)").fit(named_y, DATA["y"]).results_.params, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": "sum"}, "terms must be"),
        ({"terms": "local(x0)", "h": 0.3}, "write h= inside"),
        ({"terms": "additive", "h": (1, 2, 3)}, "each of the 2 features"),
        ({"family": "cox"}, "Use localbayes.fit"),
    ],
)
def test_bad_parameters(options, message):
    with pytest.raises(lbr.LocalBayesError, match=message):
        lbr.LocalBayesRegressor(**options).fit(DATA[["x", "u"]], DATA["y"])


def test_probabilities_of_two_classes_and_of_three():
    X, labels = DATA[["x"]], DATA["won"].map({0: "lost", 1: "won"})
    model = lbr.LocalBayesClassifier().fit(X, labels)
    close(model.predict_proba(X)[:, 1], fit("binomial", DATA).fittedvalues)
    labels = pd.cut(DATA["y"], [-9, -0.4, 0.5, 9], labels=["low", "middle", "top"]).astype(str)
    model.fit(X, labels)
    close(model.predict_proba(X).sum(axis=1), np.ones(len(X)))
    assert model.predict(pd.DataFrame({"x": [0.3, 0.62, 0.9]})).tolist() == ["top", "middle", "low"]


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table])
def test_a_formula_reads_labels_from_any_table(make):
    data = table()
    columns = {"x": data["x"].tolist(), "g": data["g"].tolist()}
    labels = pl.Series(np.where(data["won"], "won", "lost"))
    both = [make(columns), data[["x", "g"]]]
    close(
        *(lbr.LocalBayesRegressor(terms="local(x) + g").fit(X, data["y"]).predict(X) for X in both)
    )
    model = lbr.LocalBayesClassifier(terms="local(x) + g")
    close(*(model.fit(X, labels).predict_proba(X) for X in both))


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("column", ["x", "g"])
def test_a_row_with_a_missing_feature_gets_no_label(classes, column):
    data = table()
    model = lbr.LocalBayesClassifier(terms="local(x) + g").fit(data, np.arange(120) % classes)
    data.loc[4, column] = None
    assert np.isnan(model.predict_proba(data)[4]).all()
    with pytest.raises(lbr.LocalBayesError, match="Row 4 of X has a missing feature"):
        model.predict(data)


@pytest.mark.parametrize("masked", range(3))
def test_masked_entries_are_refused(masked):
    given = [table()[["x"]].to_numpy(), table()["y"].to_numpy(), np.ones(120)]
    given[masked] = np.ma.masked_greater(given[masked], 0.9)
    with pytest.raises(lbr.LocalBayesError, match="masked"):
        lbr.LocalBayesRegressor().fit(*given)
