"""Families with several straight-line predictors, against what reference/several.R recorded."""

import json
from functools import cache
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import localbayes as lbr

RECORDED = json.loads((Path(__file__).parent / "reference" / "several.json").read_text())
DATA = pd.DataFrame(RECORDED["data"]).astype(
    {"rating": pd.CategoricalDtype(RECORDED["ratings"], ordered=True)}
)
NEW = DATA[:6]


def each(kind, having="params"):
    cases = [case for case in RECORDED[kind] if having in case]
    return pytest.mark.parametrize("case", cases, ids=lambda case: case["peer"].replace(" ", "-"))


@cache
def fitted(formula, **options):
    return lbr.fit(formula, DATA, **options)


def fit(case):
    return fitted(case["formula"], **case["options"])


def agree(found, wanted, rtol, atol=0):
    assert found.to_dict() == pytest.approx(wanted, rel=rtol, abs=atol)


@each("fixed")
def test_estimates(case):
    agree(fit(case).params, case["params"], 1e-4, 1e-5)


@each("fixed")
def test_standard_errors(case):
    """Those of gls's variance come from a rough numerical Hessian."""
    for name, wanted in case["bse"].items():
        rough = case["peer"] == "gls" and name.startswith("variance")
        assert fit(case).bse[name] == pytest.approx(wanted, rel=0.05 if rough else 1e-3), name


@each("fixed")
def test_log_likelihood(case):
    """REML's estimates fall a little short of the recorded maximum."""
    short = 0.05 if case["peer"] == "gls" else 1e-4
    assert -1e-4 < case["llf"] - fit(case).llf < short


@each("fixed", "curves")
def test_curves(case):
    for which, wanted in case["curves"].items():
        assert_allclose(fit(case).predict(NEW, which=which), wanted, 1e-4, 1e-5, err_msg=which)


@each("fixed", "levels")
def test_probabilities(case):
    found, wanted = fit(case).predict(NEW), pd.DataFrame(case["levels"])
    assert list(found) == list(wanted)
    assert_allclose(found, wanted, 1e-4)


@each("fixed", "zscores")
def test_zscores(case):
    """R's are at the estimates. Ours allow for the doubt about the curve, and so are smaller."""
    res, response = fit(case), case["formula"].split()[0]
    at_estimates = (NEW[response] - res.predict(NEW)) / res.predict(NEW, which="sd")
    assert_allclose(at_estimates, case["zscores"], 1e-4, 1e-4)
    assert (res.zscores(NEW) / at_estimates).between(0.97, 1).all()


@each("mixed")
def test_random_intercepts(case):
    """glmmTMB's Laplace approximation has the observed information, and ours the expected."""
    res, params, bse = fit(case), pd.Series(case["params"]), pd.Series(case["bse"])
    agree((res.params - params) / bse, dict.fromkeys(params.index, 0), 0, 0.2)
    agree(res.bse, case["bse"], 0.05)
    assert res.llf == pytest.approx(case["llf"], abs=0.25)
