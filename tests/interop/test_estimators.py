"""The estimators for scikit-learn."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cases import close, fit, table
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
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
        ({"family": "ordinal"}, "Use LocalBayesClassifier"),
        ({"variance": "~ x0", "h": 0.3}, "Not supported with a formula for the variance"),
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


@pytest.mark.parametrize("weight", [None, np.arange(120) % 3, 0.5 + DATA["x"]])
def test_lines_for_several_classes_are_logistic_regression(weight):
    X, labels = DATA[["x", "u"]], np.array(list("dbca"))[pd.qcut(DATA["y"], 4, labels=False)]
    ours = lbr.LocalBayesClassifier(terms="x + u").fit(X, labels, weight)
    theirs = LogisticRegression(C=1e12, tol=1e-10, max_iter=1000).fit(X, labels, weight)
    close(ours.predict_proba(X), theirs.predict_proba(X), 1e-4)
    close(*(np.diff(model.decision_function(X)) for model in (ours, theirs)), 1e-4)


@pytest.mark.parametrize("classes", [3, 4])
def test_a_class_without_weight_keeps_its_column(classes):
    X, labels = DATA[["x"]], np.arange(120) % classes
    model = lbr.LocalBayesClassifier(terms="x")
    found = model.fit(X, labels, 1.0 * (labels > 0)).predict_proba(X)
    others = model.fit(X[labels > 0], labels[labels > 0]).predict_proba(X)
    close(found, np.c_[np.zeros(120), others], 1e-6)


def test_with_a_window_each_class_is_fitted_against_the_rest():
    model = lbr.LocalBayesClassifier(h=0.5).fit(DATA[["x"]], np.arange(120) % 3)
    assert len(model.results_) == 3
    close(model.predict_proba(DATA[["x"]]).sum(axis=1), np.ones(120))


@pytest.mark.parametrize("variance", ["~ wave(x)", "~ wave(x0)"])
def test_terms_for_the_variance_see_the_features_and_the_users_functions(variance):
    model = clone(lbr.LocalBayesRegressor(variance=variance)).fit(DATA[["x"]], DATA["y"])
    expected = lbr.fit("y ~ local(x)", DATA, variance="~ sin(5 * x)").get_prediction()
    close(model.predict(DATA[["x"]], return_std=True), [expected.predicted_mean, expected.se_mean])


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
