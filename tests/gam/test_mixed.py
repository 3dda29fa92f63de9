"""Random effects outside the Gaussian family and on a start's parameters; robust errors."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cases import close
from numpy.testing import assert_allclose
from scipy.special import expit

import localbayes as lbr
from localbayes.results.effects import spreads

DRAWS = {
    "binomial": lambda rng, eta: 1.0 * (rng.uniform(size=len(eta)) < expit(eta)),
    "poisson": lambda rng, eta: rng.poisson(np.exp(eta)),
    "negativebinomial": lambda rng, eta: rng.poisson(rng.gamma(4, np.exp(eta) / 4)),
    "gamma": lambda rng, eta: rng.gamma(10, np.exp(eta) / 10),
    "beta": lambda rng, eta: rng.beta(200 * expit(eta - 3), 200 * expit(3 - eta)),
    "gaussian": lambda rng, eta: rng.normal(eta),
}


def mixed(family, levels, visits, sd, level, seed=0):
    rng, who = np.random.default_rng(seed), np.repeat(np.arange(levels), visits)
    x, own = rng.uniform(size=len(who)), rng.normal(size=levels)
    own = sd * (own - own.mean()) / own.std()
    y = DRAWS[family](rng, level + np.sin(3 * x) + own[who])
    return pd.DataFrame({"x": x, "id": who, "y": y})


@pytest.mark.parametrize(
    ("family", "visits", "sd", "level"),
    [("binomial", 7, 4, -2), ("binomial", 6, 2, 0), ("poisson", 3, 1.5, -2.5)],
)
def test_levels_with_little_information_keep_their_spread(family, visits, sd, level):
    res = lbr.fit("y ~ local(x) + (1 | id)", mixed(family, 400, visits, sd, level), family=family)
    (found,) = spreads(res._fit, res._intake.design)
    assert found.cov.item() ** 0.5 == pytest.approx(sd, rel=0.2)


@pytest.mark.parametrize("family", ["gamma", "poisson", "negativebinomial", "beta", "gaussian"])
def test_a_new_levels_interval_leaves_its_share_on_each_side(family):
    res = lbr.fit("y ~ local(x) + (1 | id)", mixed(family, 80, 8, 0.9, 3), family=family)
    new = mixed(family, 3000, 1, 0.9, 3, seed=1)
    low, high = res.get_prediction(new[["x"]]).conf_int(obs=True).T
    assert 0.01 < np.mean(new["y"] < low) < 0.04 and 0.01 < np.mean(new["y"] > high) < 0.04


def decays(seed=0, step=0.0):
    rng, who = np.random.default_rng(seed), np.repeat(np.arange(16), 15)
    t, own = rng.uniform(0, 5, len(who)), rng.normal([10, 0.5], [2, 0.1], (16, 2))
    mean = own[who, 0] * np.exp(-own[who, 1] * t) + step * (t > 3)
    table = pd.DataFrame({"t": t, "id": who, "arm": who % 2, "y": rng.normal(mean, 0.2)})
    return table, own


DECAY = "start(nonlinear(A * exp(-k * t), A=5, k=1)) + (A + k | id)"


def test_a_repair_says_where_the_theory_fails_for_all_subjects():
    res = lbr.fit(f"y ~ local(t) + {DECAY}", decays(step=0.8)[0])
    sure = res.repairs.query("probability > 0.9")
    assert sure["kind"].item() == "jump" and abs(sure["location"].item() - 3) < 0.1


@pytest.mark.parametrize("local", ["", "local(t) +", "local(t, h=2) +", "local(t, by=arm) +"])
def test_each_subject_has_its_own_curve_and_a_new_one_the_populations(local):
    data, own = decays()
    res = pickle.loads(pickle.dumps(lbr.fit(f"y ~ {local} {DECAY}", data)))
    new = pd.DataFrame({"t": 1.0, "id": np.arange(16), "arm": np.arange(16) % 2})
    truth = own[:, 0] * np.exp(-own[:, 1])
    close(res.predict(new), truth, 0.25)
    close(res.predict(new, deriv=1), -own[:, 1] * truth, 0.35)
    assert np.corrcoef(res.random_effects["id"]["k"], own[:, 1])[0, 1] > 0.8
    unknown = res.bands(new.drop(columns="id")[:1])
    assert unknown["mean_se"].item() > 0.8 * truth.std() / 4
    assert np.ptp(unknown[["obs_ci_lower", "obs_ci_upper"]].to_numpy()) > 3.5 * truth.std()
    assert "k | id" in str(res.summary())


def test_counts_may_have_effects_on_parameters():
    data, own = decays()
    data["y"] = np.random.default_rng(0).poisson(20 * own[data["id"], 0] * np.exp(-data["t"] / 2))
    formula = "y ~ local(t) + start(nonlinear(exp(a - k * t), a=5, k=1)) + (a | id)"
    res = lbr.fit(formula, data, family="poisson")
    same = lbr.fit("y ~ t + (1 | id)", data, family="poisson")
    assert_allclose([res.params, res.bse], [same.params * [1, -1], same.bse], rtol=0.01)


@pytest.mark.parametrize(
    ("family", "theirs"),
    [
        ("gaussian", sm.families.Gaussian()),
        ("poisson", sm.families.Poisson()),
        ("binomial", sm.families.Binomial()),
    ],
)
def test_clustered_errors_are_statsmodels(family, theirs):
    data = mixed(family, 40, 6, 0.7, 0).assign(z=lambda d: d["id"] % 3)
    robust = smf.glm("y ~ x + z", data, family=theirs).fit(
        cov_type="cluster", cov_kwds={"groups": data["id"]}, tol=1e-12
    )
    res = lbr.fit("y ~ x + z + cluster(id)", data, family=family)
    assert_allclose([res.params, res.bse], [robust.params, robust.bse], rtol=1e-5)
    curved = lbr.fit("y ~ local(x) + z + cluster(id)", data, family=family)
    assert curved.bse["z"] == pytest.approx(robust.bse["z"], rel=0.1)


def test_the_likelihood_of_a_mixed_model_is_the_marginal_one():
    data = mixed("gaussian", 60, 6, 0.7, 0)
    res = lbr.fit("y ~ x + (1 | id)", data)
    exact = smf.mixedlm("y ~ x", data, groups="id").fit(reml=False)
    assert res.llf == pytest.approx(exact.llf, abs=0.01)
    assert res.aic == pytest.approx(exact.aic - 2, abs=0.02)  # sigma is not counted, as in OLS


@pytest.mark.parametrize("seed", range(3))
def test_a_starts_slope_is_the_mixed_models_though_the_line_fails_and_the_spread_changes(seed):
    data, rng = mixed("gaussian", 60, 20, 1.0, 0, seed), np.random.default_rng(seed)
    data["y"] += 4 * data["x"] ** 2 * (1 + rng.normal(size=len(data)))
    line = lbr.fit("y ~ x + (1 | id)", data)
    res = lbr.fit("y ~ local(x) + start(x) + (1 | id)", data)
    assert (abs(res.params - line.params) < 0.2 * line.bse).all()
