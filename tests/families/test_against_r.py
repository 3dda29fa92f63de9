"""With a flat prior and a window over everything, a fit is the classical regression.

The recorded values are R's on `DATA`: glm, MASS::glm.nb, mgcv::gam(method="ML") with tw() and
betar(), mgcv::ldTweedie, and survival's coxph and survfit.
"""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from families.responses import responses
from numpy.testing import assert_allclose

import localbayes as lbr
from localbayes.families.tweedie import Tweedie

DATA = responses(curve=lambda x: 1.5 * x - 0.5)
LINE = "local(x, h=1e6, kernel='uniform') + start(x)"
LOG = sm.families.links.Log()


def classical(response, family, more="+ z", **options):
    return lbr.fit(f"{response} ~ {LINE} {more}", DATA, family=family, prior="flat", **options)


@pytest.mark.parametrize(
    ("family", "params", "error", "own"),
    [
        ("gamma", [0.60461452, 1.291873, 0.011744166], 0.04361692, {"shape": 1 / 0.40092475}),
        ("negativebinomial", [0.67076353, 1.1593119, 0.089266936], 0.06498622, {"theta": 1.69831}),
        ("tweedie", [0.062104192, 2.1270385, 0.074354552], 0.062507796, {"power": 1.5561166}),
        ("beta", [-0.54410718, 1.5609449, -0.046758368], 0.042784127, {"precision": 9.8203119}),
        ("quasibinomial", [-0.43177356, 1.4458563, 0.049221724], 0.057255314, {}),
    ],
)
def test_coefficients_and_own_parameters(family, params, error, own):
    res = classical(family, family, weights="trials" if family == "quasibinomial" else None)
    assert_allclose(res.params, params, atol=1e-6)
    assert res.bse["z"] == pytest.approx(error, rel=1e-4)
    assert res.family_params == pytest.approx(own, rel=1e-4)
    link = params[0] + params[1] * DATA["x"] + params[2] * DATA["z"]
    assert_allclose(res.predict(which="link"), link, atol=1e-6)


def test_likelihoods_deviances_and_dispersions():
    counts, amounts = (classical(name, name) for name in ("negativebinomial", "tweedie"))
    assert_allclose([counts.llf, counts.deviance], [-469.55841, 221.27817], rtol=1e-6)
    assert_allclose([amounts.llf, amounts.scale], [-452.56289, 1.3866583], rtol=1e-6)
    assert classical("beta", "beta").llf == pytest.approx(103.64425, rel=1e-6)
    assert classical("gamma", "gamma").deviance == pytest.approx(77.676796, rel=1e-6)
    wins = "round(quasibinomial * trials)"
    shares = classical(f"cbind({wins}, trials - {wins})", "quasibinomial")
    assert_allclose([shares.scale, shares.deviance], [2.7147983, 585.98503], rtol=1e-4)


@pytest.mark.parametrize(
    ("power", "scale", "expected"),
    [
        (1.3, 0.7, [-3.3153159, -5.3137828, -1.1904134, -3.4752511, -71.197751]),
        (1.9, 0.02, [-535.88673, -180.24337, -9.067331, -32.671454, -925.81162]),
    ],
)
def test_tweedie_density(power, scale, expected):
    y, ones = np.array([0, 0.01, 1, 5, 40]), np.ones(5)
    assert_allclose(Tweedie(power).loglik(y, 2 * ones, ones, scale), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("gamma", sm.families.Gamma(LOG)),
        ("negativebinomial", sm.families.NegativeBinomial(alpha=0.4)),
        ("tweedie", sm.families.Tweedie(var_power=1.3)),
    ],
)
def test_statsmodels_families_with_weights_and_exposure(response, family):
    weights, exposure = DATA["trials"] / 10, 1 + DATA["z"] ** 2
    res = classical(response, family, "", weights=weights, exposure=exposure)
    model = smf.glm(f"{response} ~ x", DATA, family=family, var_weights=weights, exposure=exposure)
    theirs = model.fit(tol=1e-13)
    assert_allclose(res.params, theirs.params, atol=1e-6)
    assert_allclose(res.resid_pearson, theirs.resid_pearson, atol=1e-5)
    assert_allclose(res.resid_deviance, theirs.resid_deviance, atol=1e-5)
    scores, bread = model.score_obs(theirs.params, scale=1), theirs.normalized_cov_params.to_numpy()
    assert_allclose(res.cov_params(), bread @ (scores.T @ scores) @ bread, rtol=1e-4)


def test_a_quantile_line_is_close_to_the_exact_one():
    res, exact = classical("quantile", "quantile", q=0.75), smf.quantreg("quantile ~ x + z", DATA)
    exact = exact.fit(0.75)
    assert (np.abs(res.params - exact.params) < 0.75 * exact.bse).all()


@pytest.mark.parametrize(
    ("response", "strata", "params", "error", "llf", "resid"),
    [
        ("exit", True, [1.3559594, 0.087976103], 0.080645623, -523.69989, -0.49177271),
        ("entry, exit", False, [1.1372394, 0.1207563], 0.077447385, -683.28695, -0.34369299),
        ("entry, exit", True, [1.3810389, 0.093676273], 0.081036614, -506.71612, -0.30029124),
    ],
)
def test_cox_with_strata_and_delayed_entry(response, strata, params, error, llf, resid):
    res = classical(f"Surv({response}, event)", "cox", "+ z" + " + strata(g)" * strata)
    assert_allclose([*res.params, res.llf, res.resid[0]], [*params, llf, resid], rtol=1e-6)
    assert res.bse["z"] == pytest.approx(error, rel=0.003)


def test_cox_survival_curves_and_robust_errors():
    res = classical("Surv(entry, exit, event)", "cox", "+ z + strata(g)")
    curves = res.survival_function({"x": [0.2, 0.7], "z": [0, 1], "g": ["a", "c"]}, [0.5, 1, 2])
    expected = [[0.85668739, 0.7274399, 0.36263696], [0.90344943, 0.74281199, 0.41386458]]
    assert_allclose(curves, expected, rtol=1e-6)
    res = classical("Surv(entry, exit, event)", "cox", "+ strata(g)")
    assert_allclose([res.params["x"], res.bse["x"]], [1.3983027, 0.26918012], rtol=1e-6)
