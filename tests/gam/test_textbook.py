"""Dependent rows on the textbooks' own tables, against what reference/dependent.R recorded."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import localbayes as lbr
from localbayes.results.effects import spreads

FOLDER = Path(__file__).parent / "reference"
RECORDED = json.loads((FOLDER / "dependent.json").read_text())
ORAL = (
    "dose * exp(ke + ka - cl) * (exp(-exp(ke) * time) - exp(-exp(ka) * time)) / (exp(ka) - exp(ke))"
)
CURVES = {
    "orange": "circumference ~ start(nonlinear(A / (1 + exp((m - age) / s)), A=200, m=700, s=350))"
    " + (A | Tree)",
    "theoph": f"conc ~ start(nonlinear({ORAL}, ke=-2.5, ka=0.5, cl=-3)) + (ka + cl || subject)",
}


def table(name):
    if name == "theoph":
        return lbr.datasets.load("theophylline")
    return pd.read_csv(FOLDER / f"{name}.csv")


def deviations(res):
    return [sd for s in spreads(res._fit, res._intake.design) for sd in np.sqrt(np.diag(s.cov))]


def agrees(res, name, tolerance):
    assert_allclose(res.params, RECORDED[name]["params"], rtol=tolerance)
    assert_allclose(res.bse, RECORDED[name]["bse"], rtol=tolerance)


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("cbpp", "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"),
        ("bacteria", "y ~ trt + I(week > 2) + (1 | ID)"),
    ],
)
def test_glmer(name, formula):
    res = lbr.fit(formula, table(name), family="binomial")
    agrees(res, name, 1e-3)
    assert_allclose(deviations(res), RECORDED[name]["sd"], rtol=1e-3)
    assert_allclose([res.llf], RECORDED[name]["llf"], atol=1e-3)
    assert res.aic == pytest.approx(-2 * res.llf + 2 * 5)


@pytest.mark.parametrize("name", CURVES)
def test_nlme(name):
    res, recorded = lbr.fit(CURVES[name], table(name)), RECORDED[name]
    agrees(res, name, 2e-3)
    assert_allclose([*deviations(res), res.scale**0.5], recorded["sd"] + recorded["sigma"], 2e-3)
    assert_allclose(res.fittedvalues, recorded["fitted"], rtol=2e-3, atol=1e-3)
    assert_allclose([res.llf], recorded["llf"], atol=0.01)


def test_a_local_term_leaves_nlmes_parameters_and_finds_the_delay_in_absorption():
    res = lbr.fit(CURVES["theoph"] + " + local(time)", table("theoph"))
    agrees(res, "theoph", 2e-3)
    assert res.test_start().pvalue < 0.01
    first = res.decompose({"time": [0.25], "dose": [4.5]})
    assert first["mean"].item() < first["start"].item() - 0.3


@pytest.mark.parametrize("order", [1, 2])
def test_gls(order):
    res = lbr.fit(f"level ~ year + ar(year, order={order})", table("huron"))
    recorded = RECORDED[f"huron{order}"]
    agrees(res, f"huron{order}", 1e-4)
    assert_allclose(res._fit.serial.correlation.coefficients[:order], recorded["ar"], rtol=1e-4)
    assert_allclose([res.scale**0.5], recorded["sigma"], rtol=1e-4)
    assert 0 < recorded["llf"][0] - res.llf < 0.25  # which is R's maximum


def test_aic_ranks_lake_hurons_models_as_gls_does():
    errors = ["", "+ ar(year)", "+ ar(year, order=2)"]
    none, first, second = (lbr.fit(f"level ~ year {own}", table("huron")).aic for own in errors)
    assert none - 80 > first and first - second == pytest.approx(6.05, abs=0.3)


def test_coxph_with_cluster():
    formula = "Surv(futime, status) ~ trt + type + {} + cluster(id)"
    agrees(lbr.fit(formula.format("risk"), table("retinopathy"), family="cox"), "retinopathy", 1e-6)
    res = lbr.fit(formula.format("local(risk)"), table("retinopathy"), family="cox")
    assert_allclose(res.bse, RECORDED["retinopathy"]["bse"][:2], rtol=0.03)
