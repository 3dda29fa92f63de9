"""One part of the data, with its own scale or shape, must not spoil the fit to another."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import localbayes as lbr

QUIET = pd.DataFrame({"x": np.linspace(0.05, 0.95, 50), "g": 0, "z": 0.0})
OTHERS = {
    "a thousand times as large": (lambda x: 1000 * np.sin(6 * x), 100),
    "far noisier": (lambda x: x, 30),
    "a fast wave": (lambda x: np.sin(25 * x), 0.1),
}


@pytest.mark.parametrize("other", OTHERS)
@pytest.mark.parametrize(
    ("terms", "groups"),
    [("local(x, by=g)", 2), ("local(x, by=g) + z", 3), ("local(x, by=g, h=0.2)", 2)],
)
def test_a_quiet_line_is_fitted_as_if_it_were_alone(terms, groups, other):
    rng, (curve, sd), g = np.random.default_rng(0), OTHERS[other], np.repeat(range(groups), 150)
    x, z, noise = rng.uniform(size=len(g)), rng.normal(size=len(g)), rng.normal(size=len(g))
    y = np.where(g == 0, x + 0.1 * noise, g * curve(x) + sd * noise)
    data = pd.DataFrame({"x": x, "z": z, "g": g, "y": y})
    both = lbr.fit(f"y ~ {terms}", data).get_prediction(QUIET)
    alone = lbr.fit("y ~ local(x)", data[:150]).get_prediction(QUIET)
    assert both.se_mean.mean() < 1.5 * alone.se_mean.mean()
    assert np.sqrt(np.mean((both.predicted_mean - QUIET["x"]) ** 2)) < 0.025


@pytest.mark.parametrize(("q", "spreads"), [(0.9, (0.3, 9)), (0.2, (5, 1, 0.2)), (0.75, None)])
def test_a_quantile_holds_in_each_level_of_a_global_term(q, spreads):
    rng, n = np.random.default_rng(0), 1800
    x, g = rng.uniform(size=n), rng.integers(len(spreads or "abc"), size=n)
    sd, term = (np.take(spreads, g), "C(g)") if spreads else (0.2 + 3 * g, "g")
    y = np.sin(4 * x) + sd * rng.normal(size=n)
    res = lbr.fit(f"y ~ local(x) + {term}", {"x": x, "y": y, "g": g}, family="quantile", q=q)
    shares = (y < res.fittedvalues).groupby(g).mean()
    assert (abs(shares - q) < 0.03).all()


def rain(rng, x, q):
    chance = 0.35 + 0.25 * np.sin(2 * np.pi * x)
    y = (rng.uniform(size=len(x)) < chance) * rng.gamma(0.8, 8, len(x))
    return y, stats.gamma.ppf(np.maximum(1 - (1 - q) / chance, 0), 0.8, scale=8)


def capped(rng, x, q):
    return (np.minimum(3 * x + e, 2) for e in (rng.normal(size=len(x)), stats.norm.ppf(q)))


@pytest.mark.parametrize(("make", "q"), [(rain, 0.75), (rain, 0.9), (capped, 0.4)])
def test_a_heap_does_not_move_the_quantile_elsewhere(make, q):
    rng = np.random.default_rng(0)
    y, truth = make(rng, x := rng.uniform(size=3000), q)
    found = lbr.fit("y ~ local(x)", {"x": x, "y": y}, family="quantile", q=q).get_prediction()
    away = (x > 0.1) & (x < 0.4)
    assert np.mean(y[away] < found.predicted_mean[away]) == pytest.approx(q, abs=0.03)
    assert np.mean(((found.predicted_mean - truth) / found.se_mean)[away] ** 2) < 2**2
