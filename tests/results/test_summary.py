"""What the summary says, and its four formats."""

import csv
import html
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import FAMILIES, fit, table, words
from statsmodels.iolib.summary import Summary

import localbayes as lbr
from localbayes.results.rendering import latex

DATA = table()
ODD = "<b>$x^2_a$ & 5% \\bad{ σ é ж"
load = lbr.datasets.load


def facts(res):
    return {row[0]: row[1:] for row in csv.reader(res.summary().as_csv().splitlines()) if row}


def explained(res):
    return float(facts(res)["Deviance explained:"][0].rstrip("%")) / 100


@pytest.fixture(scope="module")
def odd():
    data = DATA.rename(columns={"x": ODD}).assign(g=DATA["g"].map({"a": "_a", "b": "[" + ODD * 3}))
    return lbr.fit(f"y ~ local(`{ODD}`, by=g) + start(`{ODD}`) + z", data)


def test_a_window_is_described():
    res = lbr.fit("NOx ~ local(E, h=0.3, order=1) + start(poly(E,2))", load("ethanol"))
    summary, found = res.summary(), facts(res)
    assert isinstance(summary, Summary) and "Intercept" in str(summary.tables[1])
    assert found["Rows used:"] == ["88"] and found["Window h:"] == ["0.3"]
    assert found["Order:"] == ["1"] and found["Kernel:"] == ["epanechnikov"]
    assert found["Effective df:"] == [f"{res.df_model + 1:.2f}"]
    assert found["poly(E, 2)[2]"][:2] == ["-9.261", f"{res.bse.iloc[2]:.3g}"]
    assert "Weight kept by start:" in found and "[0.05" in str(res.summary(alpha=0.1))


def test_nothing_is_printed_that_the_fit_did_not_use():
    text = words(lbr.fit("accel ~ local(times)", load("mcycle")))
    for unused in ("indow", "Order", "Kernel", "andidate", "Weight", "Prior", "dropped"):
        assert unused not in text
    assert "Weight" not in words(fit("gaussian", DATA, "local(x, h=0.3)", prior="flat"))
    assert "Dispersion" not in words(fit("poisson", DATA))


def test_terms_come_before_notes_and_coefficients():
    res = fit("gaussian", DATA, "local(x) + local(u) + g")
    found, text = facts(res), words(res)
    for label, (df, statistic, pvalue) in res.terms.iterrows():
        assert found[label][:2] == [f"{df:.2f}", f"{statistic:.2f}"]
        assert found[label][3] == ("<0.001" if pvalue < 0.001 else f"{pvalue:.3f}")
    order = [text.index(part) for part in ("Deviance explained", "p-value", "rejected", "std err")]
    assert order == sorted(order)


@pytest.mark.parametrize(
    ("family", "options"),
    [("gaussian", {}), ("poisson", {}), ("poisson", {"offset": "u"}), ("binomial", {})],
)
def test_deviance_explained_is_against_a_constant(family, options):
    res = fit(family, DATA, **options)
    y = (res.resid + res.fittedvalues).round(9)
    other = getattr(sm.families, family.title())()
    null = sm.GLM(y, np.ones(len(y)), other, offset=DATA["u"] if options else None).fit()
    expected = 1 - other.deviance(y, res.fittedvalues) / null.deviance
    assert explained(res) == pytest.approx(expected, abs=6e-4)


def test_deviance_explained_is_not_weighted_by_a_local_variance():
    res = lbr.fit("accel ~ local(times)", data := load("mcycle"), variance="local")
    expected = 1 - np.mean(res.resid**2) / np.var(data["accel"])
    assert explained(res) == pytest.approx(expected, abs=6e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_has_a_whole_summary(family):
    res = fit(family, DATA, "local(x) + z")
    found = facts(res)
    assert 0.02 < explained(res) < 0.97 and "nan" not in words(res)
    for name, value in res.family_params.items():
        label = "Tail df:" if name == "df" else f"{name.capitalize()}:"
        assert float(found[label][0].replace(",", "")) == pytest.approx(value, rel=1e-3)


@pytest.mark.parametrize(
    ("response", "options", "parameter"),
    [
        ("time", {"family": "gamma"}, "shape"),
        ("count * (1 + u)", {"family": "tweedie"}, "power"),
        ("count * won", {"family": "negativebinomial"}, "theta"),
        ("time / (1 + time)", {"family": "beta"}, "precision"),
        ("y", {"family": "quantile", "q": 0.8}, None),
        ("y", {"family": "adaptive"}, None),
    ],
)
def test_further_families(pyplot, response, options, parameter):
    res = lbr.fit(f"I({response}) ~ local(x) + z", DATA, **options)
    assert 0.05 < explained(res) < 0.95 and "autocorrelated" not in words(res)
    if parameter:
        shown = float(facts(res)[f"{parameter.title()}:"][0])
        assert shown == pytest.approx(res.family_params[parameter], rel=1e-3)
    assert ("0.8 quantile" in res.plot().get_ylabel()) == ("q" in options)


def test_phi_and_the_spread_of_random_effects():
    res = lbr.fit("anomaly ~ local(year) + ar(year)", load("temperature"))
    assert facts(res)["Autocorrelation phi:"] == [f"{res.autocorrelation:.3f}"]
    rng, member = np.random.default_rng(1), np.repeat(np.arange(80), 8)
    x, (a, b) = rng.uniform(size=640), rng.standard_normal((2, 80))
    y = np.sin(5 * x) + 2 * a[member] + (a + b)[member] * x + 0.1 * rng.standard_normal(640)
    found = facts(lbr.fit("y ~ local(x) + (1 + x | id)", {"x": x, "y": y, "id": member}))
    assert found["Intercept | id"][0] == "80"
    assert float(found["Intercept | id"][1]) == pytest.approx(2 * a.std(), rel=0.05)
    spread, link = map(float, found["x | id"][1:])
    assert spread == pytest.approx((a + b).std(), rel=0.05)
    assert link == pytest.approx(np.corrcoef(a, a + b)[0, 1], abs=0.05)


def test_names_stay_text_in_80_columns_and_html(odd):
    assert max(map(len, str(odd.summary()).splitlines())) <= 80
    assert "<b>" not in odd.summary()._repr_html_() and "&lt;b&gt;" in odd.summary().as_html()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(odd, tmp_path):
    body = odd.summary().as_latex()
    (tmp_path / "s.tex").write_text(
        f"\\documentclass{{article}}\\begin{{document}}{body}\\end{{document}}", "utf-8"
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "s.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0


def test_csv_keeps_commas_inside_their_cells():
    found = facts(fit("gaussian", table(1500), "local(x) + start(poly(x, 2))"))
    assert found["Rows used:"] == ["1,500"] and len(found["poly(x, 2)[1]"]) == 6


def test_extra_text_joins_the_notes_in_every_format():
    summary = fit("gaussian", DATA).summary()
    summary.add_extra_txt(["First, mine"])
    summary.add_extra_txt("Then another")
    for text in (str(summary), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert text.index("rejected") < text.index("First, mine") < text.index("Then another")


@pytest.mark.parametrize("first", ["2024-11-03 04:00", "2024-03-10 05:30"])
def test_times_are_shown_as_the_clocks_change(first):
    when = pd.date_range(first, periods=200, freq="1min", tz="UTC").tz_convert("America/New_York")
    bump = np.exp(-((np.arange(200) - 90) ** 2) / 200)
    y = bump + 0.05 * np.random.default_rng(0).normal(size=200)
    text = words(lbr.fit("y ~ local(d) + start(1)", pd.DataFrame({"d": when, "y": y})))
    first, last = map(pd.Timestamp, re.search("above it for d from (.*?) to (.*?);", text).groups())
    assert when[60] < first < when[80] and when[100] < last < when[120]


@pytest.mark.parametrize("name", ["=1+2", "+a1", "-a1", "@a1", "a,=b", "<b>new</b>", "a_b & $c"])
def test_a_name_stays_text_in_every_table(name):
    data = table().rename(columns={"z": name})
    summary = lbr.fit(f"y ~ local(x) + `{name}`", data).summary()
    for part in (summary, *summary.tables[1:]):
        cells = [cell.strip() for row in csv.reader(part.as_csv().splitlines()) for cell in row]
        assert "'" * (name[0] in "=+-@") + name in cells
        assert not any(cell[:2] in ("'-", "'+") and cell[2].isdigit() for cell in cells)
        assert html.escape(name) in part.as_html() and "<b>" not in part.as_html()
    assert latex(name) in summary.tables[1].as_latex_tabular()
    assert name in str(summary.tables[1])


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("count", "quasipoisson"),
        ("won", "quasibinomial"),
        ("count", sm.families.Tweedie(var_power=1)),
    ],
)
def test_a_quasi_family_has_no_likelihood(response, family):
    res = lbr.fit(f"{response} ~ local(x)", table(), family=family)
    assert "AIC: none (no likelihood)" in words(res)
    for name in ("llf", "aic", "bic"):
        with pytest.warns(lbr.LocalBayesWarning, match="no likelihood.*use family="):
            assert np.isnan(getattr(res, name))
