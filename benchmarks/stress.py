"""A seeded grid of awkward data, flagging what a user would call a silently wrong answer.

Usage: stress.py [CASES]. Each case is drawn from its number, so a flag can be reproduced by
`flags(case_of(number))`.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit, logit

import localbayes as lbr

FAMILIES = {  # ours, and the plain GLM that it is held against
    "gaussian": sm.families.Gaussian(),
    "student": sm.families.Gaussian(),
    "poisson": sm.families.Poisson(),
    "quasipoisson": sm.families.Poisson(),
    "binomial": sm.families.Binomial(),
    "negativebinomial": sm.families.Poisson(),
    "gamma": sm.families.Poisson(),
    "tweedie": sm.families.Poisson(),
    "beta": sm.families.Binomial(),
}
DESIGNS = {
    "even": lambda rng, n: rng.uniform(size=n),
    "clustered": lambda rng, n: rng.choice([0.1, 0.5, 0.9], n) + 0.02 * rng.standard_normal(n),
    "skewed": lambda rng, n: rng.lognormal(0, 1.2, n) / 8,
    "tied": lambda rng, n: rng.integers(0, 7, n) / 6,
    "gapped": lambda rng, n: 0.3 * rng.uniform(size=n) + 0.7 * rng.integers(0, 2, n),
    "stray": lambda rng, n: np.r_[rng.uniform(size=n - 1), 50.0],
}
RESPONSES = ("plain", "steep", "sparse", "skewed", "bounded", "outlying")
SIZES = (10, 30, 100, 500, 5000)
REPLICATES = 5  # over which error and coverage are judged
WORSE, COVERAGE = 3.0, 0.7  # the error over the GLM's, and the coverage, that are flagged


class Case(NamedTuple):
    number: int
    family: str
    design: str
    response: str
    n: int


def case_of(number, sizes=SIZES):
    rng = np.random.default_rng(number)
    picks = (list(c)[rng.integers(len(c))] for c in (FAMILIES, DESIGNS, RESPONSES, sizes))
    return Case(number, *picks)


def _signal(x, response):
    u = np.minimum(x, 1.5)
    if response == "steep":
        return 4 * np.tanh(25 * (u - 0.45))
    return np.sin(4 * u) - 3 * (response == "sparse")


def _normal(eta, response, rng):
    """The mean, and a response with that mean; for outliers, with that mean but for them."""
    n = len(eta)
    if response == "sparse":
        return 5 * expit(eta + 1), 5.0 * rng.binomial(1, expit(eta + 1))
    if response == "skewed":
        return np.exp(eta), np.exp(eta) * rng.lognormal(-0.5, 1, n)
    if response == "bounded":
        return expit(2 * eta), rng.beta(2 * expit(2 * eta), 2 * expit(-2 * eta))
    wild = (rng.uniform(size=n) < 0.03) * rng.choice([-15, 15], n) * (response == "outlying")
    return eta, eta + 0.5 * rng.standard_normal(n) + wild


def _draw(case, rng):
    x = DESIGNS[case.design](rng, case.n)
    eta, family = _signal(x, case.response), case.family
    mean, share = np.exp(eta + 1), expit(2 * eta if case.response == "bounded" else eta)
    spread = 0.7 if case.response in ("skewed", "outlying") else 3.0  # a gamma's shape
    if family in ("gaussian", "student"):
        symmetric = case.response in ("steep", "outlying") or family == "gaussian"
        return x, *_normal(eta, case.response if symmetric else "plain", rng)
    if family == "binomial":
        return x, share, rng.binomial(1, share)
    if family == "beta":
        share = expit(logit(share) / 2)
        return x, share, rng.beta(4 * spread * share, 4 * spread * (1 - share)).clip(1e-9, 1 - 1e-9)
    if family == "gamma":
        return x, mean, rng.gamma(spread, mean / spread) + 1e-12
    if family == "tweedie":
        claims = rng.poisson(np.sqrt(mean) * spread / 2)
        return x, mean, rng.gamma(claims, 2 * np.sqrt(mean) / spread)
    rate = {
        "poisson": mean,
        "quasipoisson": rng.gamma(mean * spread / 2, 2 / spread),
        "negativebinomial": rng.gamma(spread, mean / spread),
    }[family]
    return x, mean, rng.poisson(rate)


def _plain_error(case, x, y, truth):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            fitted = sm.GLM(y, sm.add_constant(x), FAMILIES[case.family]).fit().fittedvalues
        except (ValueError, np.linalg.LinAlgError):
            return np.inf
    return np.mean((fitted - truth) ** 2)


def flags(case):
    """What is wrong with the fits to one case; nothing, if all is well."""
    rng, scores = np.random.default_rng([case.number, 1]), []
    for _ in range(REPLICATES if case.n < 5000 else 2):
        x, truth, y = _draw(case, rng)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            try:
                res = lbr.fit("y ~ local(x)", {"x": x, "y": y}, family=case.family)
                band, grid = res.get_prediction().summary_frame(), res.bands()
                str(res.summary())
            except lbr.LocalBayesError:
                continue
            except Exception as error:
                return [f"crash: {error!r}"]
        if leaked := [w for w in said if w.category is not lbr.LocalBayesWarning]:
            return [
                f"leaked warning: {leaked[0].message} at {leaked[0].filename}:{leaked[0].lineno}"
            ]
        if not np.isfinite(pd.concat([band, grid]).filter(like="mean")).all(axis=None):
            return ["a band is not finite"]
        if not said:
            inside = (band["mean_ci_lower"] <= truth) & (truth <= band["mean_ci_upper"])
            error = np.mean((band["mean"] - truth) ** 2)
            scores.append((error, _plain_error(case, x, y, truth), inside.mean()))
    if len(scores) < 2:
        return []
    ours, plain, coverage = np.mean(scores, axis=0)
    found = [f"error {ours / plain:.1f} times the GLM's"] if ours > WORSE * plain else []
    return found + [f"coverage {coverage:.2f}"] * bool(coverage < COVERAGE)


def _flagged(number):
    if found := flags(case_of(number)):
        print(case_of(number), *found, flush=True)
    return {"flags": bool(found)}


if __name__ == "__main__":
    from simulation import simulate

    cases = int(sys.argv[1]) if sys.argv[1:] else 1000
    print(f"{simulate(_flagged, range(cases))['flags'].sum():.0f} of {cases} cases are flagged")
