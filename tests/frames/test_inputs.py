"""Data as people really bring it."""

import decimal
import io
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cases import FAMILIES, NEW, band, close, fit, table, words

import localbayes as lbr

DATA = table()
EVERY = pytest.mark.parametrize("family", FAMILIES)


def refused(reason):
    return pytest.raises(lbr.LocalBayesError, match=reason)


@EVERY
@pytest.mark.parametrize("levels", [2, 3, 5])
def test_ties(family, levels):
    data = DATA.assign(x=(DATA["x"] * levels).astype(int))
    res = fit(family, data)
    assert res.nobs == 120 and res.df_model + 1 <= levels + 1e-3
    assert np.isfinite(band(res, None)).all()
    if family == "gaussian":
        close(res.predict({"x": range(levels)}), data.groupby("x")["y"].mean(), 0.15)


@pytest.mark.parametrize("family", ["gaussian", "student"])
@pytest.mark.parametrize("terms", ["local(x)", "local(x, h=6)", "local(x) + start(x)"])
@pytest.mark.parametrize(("level", "slope"), [(0, 3), (7, 0), (0, 0)])
def test_no_noise(family, terms, level, slope):
    x = np.arange(15)
    res = fit(family, {"x": x, "y": level + slope * x}, terms)
    np.testing.assert_allclose(
        band(res, {"x": x})[:, [0, 2, 3]].T, [level + slope * x] * 3, atol=1e-4
    )
    assert "nan" not in words(res) and res.test_start().pvalue > 0.05


@pytest.mark.parametrize(
    ("family", "value"), [("poisson", 0), ("quasipoisson", 0), ("binomial", 0), ("binomial", 1)]
)
@pytest.mark.parametrize("terms", ["local(x)", "local(x, h=0.4)"])
def test_a_response_that_never_leaves_its_edge(family, value, terms):
    mean, _, low, high = band(fit(family, DATA.assign(count=value, won=value), terms)).T
    np.testing.assert_allclose(mean, value, atol=1e-12)
    np.testing.assert_allclose(high - low, 1 - 0.025 ** (1 / 120), rtol=0.02)


@EVERY
def test_missing_values_and_repeated_labels(family):
    holes = DATA.head(3).astype({"x": object, "y": "Float64", "count": "Int64", "won": "Int64"})
    holes["x"] = pd.Series([None, np.nan, 0.5], dtype=object)
    holes.loc[2, ["y", "count", "won"]] = pd.NA
    holes.loc[2, "time"] = np.nan
    data = pd.concat([holes.astype(object), DATA.astype(object)])
    res = fit(family, data)
    close(band(res), band(fit(family, DATA)), 1e-9)
    assert res.resid.index.equals(DATA.index) and "Rows dropped: 3" in words(res)
    with refused("is missing in row"):
        fit(family, data, missing="raise")


@EVERY
def test_missing_at_prediction(family):
    res, new = fit(family, DATA), pd.DataFrame({"x": [0.2, np.nan, 0.8]}, index=list("abc"))
    for answer in (res.predict(new), res.bands(new)["mean_ci_upper"], res.decompose(new)["start"]):
        assert answer.isna().to_dict() == {"a": False, "b": True, "c": False}
    assert np.isnan(res.sample(new, size=2, seed=0)).tolist() == [[False, True, False]] * 2
    assert res.bands(new.iloc[[1]])["mean"].isna().all() and res.bands(new.iloc[:0]).empty


def test_infinity_names_the_column_and_the_row():
    data = DATA.set_axis([f"r{k}" for k in range(120)]).assign(y=np.arange(120) != 4, u=np.inf)
    with refused(r"log\(y\) is -inf in row 'r4'"):
        lbr.fit("log(y) ~ local(x)", data)
    with refused("u is inf in row 'r0'"):
        lbr.fit("x ~ local(u)", data)


@EVERY
def test_dates(family):
    days = DATA.assign(x=(DATA["x"] * 400).round())
    dated = days.assign(
        x=(pd.Timestamp("2021-03-01") + pd.to_timedelta(days["x"], "D")).dt.as_unit("s")
    )
    res = fit(family, dated, "local(x, h='200D') + start(poly(x, 2))")
    new = dated.head(4).assign(x=lambda d: d["x"].dt.as_unit("ns"))
    close(
        band(res, new), band(fit(family, days, "local(x, h=200) + start(poly(x, 2))"), days.head(4))
    )
    assert res.bands()["x"].iloc[0] == dated["x"].min()
    with refused("held dates in the fit, but holds numbers"):
        res.predict(NEW)


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        lambda d: d.dt.date,
        lambda d: d.dt.to_period("D"),
        lambda d: d.dt.strftime("%Y-%m-%d"),
        lambda d: d.astype(pd.ArrowDtype(pa.timestamp("ms"))),
        lambda d: d.astype(pd.ArrowDtype(pa.timestamp("ms"))).astype(pd.ArrowDtype(pa.date32())),
        lambda d: d - d.min(),
    ],
)
def test_kinds_of_time(convert):
    days = (DATA["x"] * 400).round().mask(DATA.index == 3)
    data = DATA.assign(x=convert(pd.Timestamp("2021-03-01") + pd.to_timedelta(days, "D")))
    close(
        fit("gaussian", data, "local(x, h='20W')").fittedvalues,
        fit("gaussian", DATA.assign(x=days), "local(x, h=140)").fittedvalues,
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_types(family):
    data = DATA.assign(x=(DATA["x"] * 250).astype(int))
    terms, new = "local(x) + start(x + I(x^2))", {"x": [50, 200]}
    expected = band(fit(family, data, terms), new)
    for dtype in ("uint8", "float32", "Int32", "int64[pyarrow]", "category", str, object):
        typed = data.astype({"x": dtype, "count": dtype, "won": dtype})
        close(band(fit(family, typed, terms), new), expected, 1e-9)


def test_numbers_held_as_text():
    expected = band(fit("gaussian", DATA, "local(x) + z"), DATA)
    padded = DATA.assign(
        x=[f" {v!r} " for v in DATA["x"].tolist()], z=[decimal.Decimal(v) for v in DATA["z"]]
    )
    close(band(fit("gaussian", padded, "local(x) + z"), DATA), expected, 1e-9)
    for name, value, remedy in (
        ("x", "1,5", "decimal=','"),
        ("x", "n/a", "na_values"),
        ("z", "?", "na_values"),
    ):
        with refused(f"'{name}' must hold numbers, but has .* in row 7.*{remedy}"):
            fit(
                "gaussian",
                DATA.assign(**{name: DATA[name].astype(str).mask(DATA.index == 7, value)}),
                "local(x) + z",
            )


@pytest.mark.parametrize(
    "terms", ["local(x) + g", "local(x) + C(g)", "local(x, by=g)", "local(x) + start(x + g)"]
)
def test_factors(terms):
    expected = fit("gaussian", DATA, terms)
    for g in (
        DATA["g"].astype("string"),
        pd.Categorical(DATA["g"], ["unused", "a", "b"]),
        DATA["g"].where(DATA["u"] < 0.5, DATA["g"] + " "),
    ):
        close(
            fit("gaussian", DATA.assign(g=g), terms).predict(DATA.tail(1)),
            expected.fittedvalues.tail(1),
            1e-9,
        )
    with refused("level 'c'.*known levels are 'a', 'b'"):
        expected.predict(NEW.assign(g="c"))


def test_labels_that_look_alike():
    accented = (
        DATA["g"]
        .replace({"a": "caf\u00e9"})
        .mask(DATA["u"] < 0.5, DATA["g"].replace({"a": "cafe\u0301"}))
    )
    assert len(fit("gaussian", DATA.assign(g=accented), "local(x) + g").params) == 1
    with pytest.warns(lbr.LocalBayesWarning, match="'A' and 'a'"):
        fit("gaussian", DATA.assign(g=DATA["g"].mask(DATA.index < 9, "A")), "local(x) + g")
    with refused("'z' is missing in every row"):
        fit("gaussian", DATA.assign(z=None), "local(x) + z")


def test_column_names():
    expected = fit("gaussian", DATA, "local(x, h=0.4) + start(x) + z + C(g)")
    for names in (
        ("start", "local", "h", "C"),
        ("größe (m)", "a.b", "class", "log"),
        ("np", "x$1", "by", "I"),
    ):
        y, x, z, g = (
            name if name.replace(".", "").isidentifier() else f"`{name}`" for name in names
        )
        data = DATA[["y", "x", "z", "g"]].set_axis(names, axis=1)
        res = lbr.fit(f"{y} ~ local({x}, h=0.4) + start({x}) + {z} + C({g})", data)
        close(res.params, expected.params, 1e-9)
        assert list(res.params.index[1:]) == [names[1], names[2], f"C({names[3]})[T.b]"]
    X = DATA["x"]  # noqa: F841  (a variable of the caller's is no substitute for a column)
    for formula in ("y ~ local(X)", "y ~ local(log(X))", "y ~ local(u) + X"):
        with refused("no column 'X'. Did you mean 'x'"):
            lbr.fit(formula, DATA)
    with refused("2 columns called 'x'"):
        fit("gaussian", pd.concat([DATA, DATA["x"]], axis=1))


@EVERY
def test_other_containers(family):
    expected, arrays = (
        band(fit(family, DATA)),
        {name: np.asarray(DATA[name].tolist()) for name in DATA},
    )
    for make in (dict, pl.DataFrame, pa.table):
        close(band(fit(family, make(arrays)), make({"x": NEW["x"].to_numpy()})), expected, 1e-12)


@EVERY
@pytest.mark.parametrize("terms", ["local(x, repairs=False)", "local(x, h=1.5)"])
def test_gaps_and_extrapolation(family, terms):
    data = table(300).query("not 0.35 < x < 0.65").assign(x=lambda d: 2 + 6 * d["x"])
    res, new = fit(family, data, terms), {"x": [-5, 0, 3, 5, 7, 10, 15]}
    with pytest.warns(lbr.LocalBayesWarning, match="5 of 7 rows") as caught:
        mean, se = band(res, new, which="link").T[:2]
    assert len(caught) == 1 and np.abs(mean).max() < 12
    assert se[0] > se[1] > se[2] < se[3] > se[4] < se[5] < se[6]
    close(res.decompose(new)["start"].iloc[[0, -1]], res.decompose(new)["mean"].iloc[[0, -1]], 1e-3)


@EVERY
@pytest.mark.parametrize("prior", ["auto", "flat", "ml"])
@pytest.mark.filterwarnings(
    "ignore:The (local likelihood|fit) did not converge", "ignore:The counts are over"
)
def test_window_too_small(family, prior):
    with pytest.warns(lbr.LocalBayesWarning, match=r"too small.*Try h=\d.*span=0.3"):
        res = fit(
            family, DATA.head(60).assign(x=lambda d: 50 * d["x"]), "local(x, h=0.3)", prior=prior
        )
    assert np.isfinite(band(res, None)).all()


@EVERY
@pytest.mark.parametrize(
    "terms", ["local(x, by=g)", "local(x, by=g, h=0.6)", "local(x, by=g) + start(poly(x, 2))"]
)
def test_one_thin_group(family, terms):
    data = table(162).assign(g=["a"] * 80 + ["b"] * 80 + ["rare"] * 2)
    with pytest.warns(lbr.LocalBayesWarning, match="group 'rare'") as caught:
        res = fit(family, data, terms)
    assert len(caught) == 1 and np.isfinite(band(res, None)).all()


@EVERY
def test_too_little_data(family):
    for data, reason in (
        (DATA[:0], "0 usable rows"),
        (DATA[:1], "1 usable row,"),
        (DATA.assign(x=2.0), "only 1 distinct value"),
        ({}, "0 usable rows"),
    ):
        with refused(reason):
            fit(family, data)
    for start in ("poly(x, 3)", "x + I(x^2) + I(x^3)"):
        with refused("(have|the) 3"):
            fit(family, DATA.assign(x=(3 * DATA["x"]).astype(int)), f"local(x) + start({start})")


@pytest.mark.parametrize(
    ("response", "options", "reason"),
    [
        ("bad", {"family": "poisson"}, "bad is -1 in row 5"),
        ("u", {"family": "poisson"}, "u is .* in row 0.*whole numbers"),
        (
            "cbind(won, bad - won)",
            {"family": "binomial"},
            "bad - won is -. in row 5.*exceed the trials",
        ),
        ("count", {"family": "binomial"}, "count is .* in row .*cbind"),
        ("Surv(bad, event)", {"family": "cox"}, "bad is -1 in row 5"),
        ("Surv(time, count)", {"family": "cox"}, "count is .* in row .*censoring is 0"),
        ("y", {"weights": "bad"}, r"weights \(bad\) is -1 in row 5"),
        ("y", {"freq_weights": "u"}, "whole numbers"),
        ("cbind(won, bad)", {}, "needs family='binomial'"),
    ],
)
def test_wrong_response(response, options, reason):
    with refused(reason):
        lbr.fit(
            f"{response} ~ local(x)", DATA.assign(bad=np.where(DATA.index == 5, -1, 2)), **options
        )


def test_weights_and_exposure():
    data = DATA.assign(people=1 + DATA["u"], w=(DATA.index >= 10) * 1.0)
    close(band(fit("gaussian", data, weights="w")), band(fit("gaussian", data[10:])), 1e-9)
    res = fit("poisson", data, exposure="people")
    rate = res.predict(NEW)
    close(res.predict(NEW.assign(people=2)), 2 * rate, 1e-12)
    close(res.predict(NEW, exposure=[1, 2, 3]), rate * [1, 2, 3], 1e-12)
    close(res.fittedvalues, res.predict(data[["x"]]) * data["people"], 1e-12)
    close(fit("poisson", data, offset=np.log(data["people"])).predict(NEW), rate)
    close(
        fit("poisson", data, "local(x) + offset(log(people))").predict(NEW.assign(people=2)),
        2 * rate,
    )
    close(fit("poisson", data, exposure=1000 * data["people"].iloc[::-1]).predict(NEW), rate / 1000)


@pytest.mark.parametrize("family", ["gaussian", "student", "binomial", "cox"])
def test_a_constant_offset_changes_no_fitted_value(family):
    plain, moved = (fit(family, DATA, offset=np.full(120, value)).resid for value in (0, 0.7))
    close(moved, plain, 2e-3)


def test_stateful_terms_survive_a_new_process(tmp_path):
    power = 2  # noqa: F841
    formulas = [
        "y ~ local(scale(x)) + start(poly(x, power))",
        "y ~ local(x) + start(bs(x, df=5)) + center(z)",
        "y ~ local(np.sqrt(x), h=0.5) + start(ns(x, 3))",
    ]
    fits = []
    for formula in formulas:
        fits.append(lbr.fit(formula, DATA))
    (tmp_path / "fits").write_bytes(pickle.dumps((fits, DATA.iloc[[7]])))
    code = "import pickle, sys; fits, row = pickle.load(open(sys.argv[1], 'rb'))\n"
    code += "print(*(f.predict(row).item() for f in fits))"
    printed = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "fits"], capture_output=True, text=True, check=True
    ).stdout
    close(list(map(float, printed.split())), [res.fittedvalues[7] for res in fits], 1e-9)
    with refused("depends on the other rows"):
        lbr.fit("y ~ local(x - x.mean())", DATA)


def test_expressions_as_covariates():
    data = DATA.assign(x=np.exp(DATA["x"]), t=DATA["x"])
    res, same = (
        lbr.fit("y ~ local(log(x), h=0.4) + start(x)", data),
        lbr.fit("y ~ local(t, h=0.4) + start(exp(t))", data),
    )
    close(band(res, None, deriv=1), band(same, None, deriv=1), 1e-5)
    close(
        lbr.fit("y / x ~ local(t)", data).fittedvalues,
        lbr.fit("r ~ local(t)", data.assign(r=data["y"] / data["x"])).fittedvalues,
        1e-12,
    )


def test_later_changes_to_the_table_do_not_reach_the_fit():
    data = DATA.copy()
    res = fit("gaussian", data)
    data.loc[:, ["x", "y"]] = 0.5
    close(res.resid, fit("gaussian", DATA).resid, 1e-12)


CSV = DATA[["x", "y", "z"]].round(4).to_csv(index=False)


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (CSV.encode("utf-8-sig"), None),
        (CSV.replace(",", " , ").encode(), None),
        (CSV.replace("\n", "\r\n,,\r\n").encode(), None),
        (CSV.replace(",", ";").encode(), "sep=';'"),
        (CSV.replace(",", "\t").encode(), r"sep='\\t'"),
        (("Results,,\n" + CSV).encode(), "skiprows"),
        ((CSV + "Total,3,4\n").encode(), "'Total' in row 120"),
        ((CSV + CSV).encode(), "header is repeated"),
        (DATA.to_csv(index=False, decimal=",").encode(), "decimal=','"),
        (DATA.assign(x="01/02/2024").to_csv().encode(), "to_datetime"),
        (
            DATA.assign(z=[f"{v:.2f}".replace(".", ",") for v in DATA["z"]]).to_csv().encode(),
            "decimal=','",
        ),
    ],
    ids=range(11),
)
def test_files_as_people_save_them(content, reason):
    data = pd.read_csv(io.BytesIO(content))
    if reason is None:
        close(
            fit("gaussian", data, "local(x) + z").params,
            fit("gaussian", pd.read_csv(io.StringIO(CSV)), "local(x) + z").params,
            1e-12,
        )
    else:
        with refused(reason):
            fit("gaussian", data, "local(x) + z")


@pytest.mark.parametrize(
    ("terms", "reason"),
    [
        ("local(x) + start(poly(x, 100000))", "at most 500 columns"),
        ("local(x) + start(bs(x, df=100):poly(u, 20))", "limit is 500"),
        ("local(x) + C(u)", "limit is 500"),
        ("local(x, by=u)", "limit is 200"),
        ("local(x) + x", "cannot be told apart"),
        ("local(x, by=g) + C(g)", "cannot be told apart"),
        ("local(x, h='30D')", "plain numbers"),
        ("local(x, h=width)", "could not be evaluated"),
        ("local(loog(x))", "Did you mean 'log'"),
    ],
)
def test_refused_models(terms, reason):
    with refused(reason):
        fit("gaussian", table(700), terms)
