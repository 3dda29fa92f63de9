"""Expressions see the user's columns, and may not depend on other rows."""

import numpy as np
import pandas as pd
import pytest

import localbayes as lbr

from .common import DATA, refused, rows, same

D, DAY = DATA, pd.Timedelta(days=1)
DAYS = (D["d"] - pd.Timestamp(0)) / DAY
EASTER = pd.Timestamp("2024-03-31")


def model(formula, data=DATA):
    return lbr.Model.from_formula(formula, data)._intake


def winsorised(values):
    return np.minimum(values, np.quantile(values, 0.99))


def weekday(dates):
    return dates.dt.dayofweek


CASES = {
    "a & b": D["a"] & D["b"],
    "~a | (z > 0)": ~D["a"] | (D["z"] > 0),
    "a + b": D["a"] * 1 + D["b"] * 1,
    "k & 1": D["k"] % 2,
    "k ** 40 / 1e24": D["k"] ** 40.0 / 1e24,
    "z.between(0, 1)": D["z"].between(0, 1),
    "dose >= 'mid'": D["dose"] == "high",
    "g > 'p'": D["g"] != "p",
    "s == '02'": D["s"] == "02",
    "s == 2": D["s"] == "02",
    "s.isin(['1', '10'])": D["s"] != "02",
    "s.str.len()": D["s"].str.len(),
    "log(s)": np.log(D["s"].astype(float)),
    "d > '2024-02-15'": D["d"] > "2024-02-15",
    "d > 19770": DAYS > 19770,
    "(d - EASTER) / 7": (D["d"] - EASTER) / DAY / 7,
    "(d + t).dt.hour": (D["d"] + D["t"]).dt.hour,
    "d / 1e4 + d.dt.hour": DAYS / 1e4 + D["d"].dt.hour,
    "sin(d)": np.sin(DAYS),
    "weekday(d)": D["d"].dt.day_of_week,
    "t > '10D'": D["t"] > 10 * DAY,
    "minimum(t, 10)": np.minimum(D["t"] / DAY, 10),
    "center(z) * center(z)": (D["z"] - D["z"].mean()) ** 2,
    "scale(z, center=z.median(), scale=False)": D["z"] - D["z"].median(),
}


@pytest.mark.parametrize("code", CASES)
def test_an_expression_means_the_same_in_every_part(code):
    intake = model(
        f"({code}) ~ local(x, ({code})) + start(nonlinear(p * ({code}), p=1)) + I({code})"
        f" + offset(({code}))"
    )
    found, expected = intake.table.rows, np.asarray(CASES[code], dtype=float)
    start = intake.design.start(found.points.inputs, np.ones(1))
    for values in (found.y, found.points.x[:, 1], start, found.points.terms, found.offset):
        same(values, expected)
    alone = intake.reader.query(DATA.iloc[[5]], {})
    same([alone.points.x[0, 1], alone.points.terms[0, 0], alone.offset[0]], [expected[5]] * 3)


def test_new_data_are_seen_in_the_fit_s_types():
    reader = model("y ~ local(x) + I(~a) + I(s == '1') + I(g == 'p') + I(dose > 'low')").reader
    new = {"x": [2, 3], "a": [1, 0], "s": [1, 10], "g": ["new", "p"], "dose": ["mid", "none"]}
    same(reader.query(new, {}).points.terms, [[0, 1, 0, 1], [1, 0, 1, 0]])
    with refused("'dose' has the level 'huge'"):
        reader.query({**new, "dose": ["low", "huge"]}, {})


def test_groups_and_events_from_expressions():
    same(rows("y ~ local(x, by=a & b)").points.group, D["a"] & D["b"])
    same(rows("Surv(t, ~a) ~ local(x)", family="cox").y, ~D["a"])


DEPENDENT = [
    "np.minimum(z, z.quantile(0.99))",
    "np.minimum(z, z.max())",
    "winsorised(z)",
    "z.rank()",
    "z.cummax()",
    "z.shift(1, fill_value=0)",
    "z / len(z)",
    "z.groupby(g).transform('max')",
    "pd.qcut(z, 2, labels=False)",
]


@pytest.mark.parametrize("code", DEPENDENT)
@pytest.mark.parametrize(
    "place",
    [
        "local({})",
        "local(x) + I({})",
        "local(x) + start(I({}))",
        "local(x) + offset({})",
        "local(x, by={})",
        "local(x) + start(nonlinear(p * center({}), p=1))",
    ],
)
def test_dependence_on_other_rows_is_refused(code, place):
    with refused("depends on the other rows"):
        model("y ~ " + place.format(code))


def test_dependence_that_only_new_data_show():
    def capped(values):
        return np.where(values > 100, np.max(values), values)

    reader = lbr.Model.from_formula("y ~ local(x) + capped(z)", DATA)._intake.reader
    with refused("depends on the other rows"):
        reader.query({"x": [2, 3], "z": [200, 300]}, {})


def test_a_response_may_use_all_its_rows():
    same(rows("(y > y.median()) ~ local(x)", family="binomial").y, D["y"] > D["y"].median())


def test_a_raw_polynomial_predicts_one_row():
    res = lbr.fit("y ~ local(x) + start(poly(x, 2, raw=True))", DATA)
    same(res.predict(DATA.iloc[[4]]), res.fittedvalues[4])
