"""Formula language gives formulaic's columns, for any labels, within the limits."""

import formulaic
import numpy as np
import pandas as pd
import pytest

import localbayes as lbr

from .common import DATA, refused, rows, same, term_columns, term_names


@pytest.mark.parametrize(
    "terms",
    [
        "g * C(k)",
        "g:C(k):z",
        "g / z",
        "poly(z, 2):g + bs(z, df=4)",
        "bs(z, df=5, include_intercept=True)",
        "C(g, contr.sum) * z",
        "C(g, Treatment('q'))",
        "C(g, contr.poly)",
        "C(g, levels=['r', 'p', 'q'])",
    ],
)
def test_columns_are_formulaic_s(terms):
    expected = formulaic.model_matrix(terms, DATA.astype({"g": object})).iloc[:, 1:]
    assert term_names(f"y ~ local(x) + {terms}") == list(expected.columns)
    same(term_columns(f"y ~ local(x) + {terms}"), expected.to_numpy())


@pytest.mark.parametrize("term", ["g", "C(g)"])
def test_any_label_has_its_column(term):
    data = DATA.assign(g=DATA["g"].map({"p": "A", "q": "__other__", "r": "_v0_"}))
    assert term_names(f"y ~ local(x) + {term}", data) == [f"{term}[T.__other__]", f"{term}[T._v0_]"]
    same(term_columns(f"y ~ local(x) + {term}", data), np.c_[DATA["g"] == "q", DATA["g"] == "r"])


def test_intervals_are_levels():
    data = DATA.assign(band=pd.cut(DATA["z"], [-9, 0, 9]))
    assert term_names("y ~ local(x) + band", data) == ["band[T.(0, 9]]"]


def test_a_row_without_a_level_is_not_the_reference():
    with refused("is nan in row"):
        rows("y ~ local(x) + g.map({'p': 'one', 'q': 'two'})")


def test_the_grid_takes_a_level_that_exists():
    res = lbr.fit("y ~ local(x) + C(k % 2)", DATA)
    grid = res.bands()
    same(grid["mean"], res.predict({"x": grid["x"], "k": DATA["k"][0]}))


@pytest.mark.parametrize(
    ("terms", "width"),
    [("a:b:c:d", "624"), ("a:b:c:z + a:b:d:z + a:c:d:x + b:c:d:y + a:b:c", "599")],
)
def test_the_limit_counts_the_real_columns(terms, width):
    rng = np.random.default_rng(0)
    data = DATA.assign(**{name: rng.choice(list("pqrst"), 90) for name in "abcd"})
    with refused(f"at least {width} columns, and the limit is 500"):
        rows(f"y ~ local(x) + {terms}", data)
