"""Every combination of options either works or is refused with the reason."""

from itertools import cycle, product

import numpy as np
import pytest
import statsmodels.api as sm
from cases import FAMILIES, NEW, band, close, fit, table

import localbayes as lbr

DATA = table(60)
STRENGTHS = [2.0, "pointwise", "pooled", "stein", "smoothed", "moments", "ml"]
STRUCTURES = ["level", "start", "diagonal", "correlated"]
CORRECTIONS = ["additive", "multiplicative", "taylor"]
STARTS = [
    "1",
    "poly(x, 2)",
    "x + z",
    "auto",
    "knots(x)",
    "fixed(0.5)",
    "nonlinear(0.5*exp(b*x), b=-0.1)",
]
WINDOWS = [
    "",
    ", h=0.5",
    ", span=0.5",
    ", h='cv'",
    ", h='plugin'",
    ", h='adaptive'",
    ", order='auto', h=0.7",
]
pytestmark = pytest.mark.filterwarnings("ignore::localbayes.LocalBayesWarning")


def works(make):
    try:
        res = make()
    except lbr.LocalBayesError as error:
        assert len(str(error).split()) > 7
        return False
    mean, se, low, high = band(res, NEW.assign(z=0.0, u=0.5, g="a")).T
    assert np.isfinite([mean, se, low, high, np.full(3, res.df_model)]).all()
    assert (low <= mean).all() and (mean <= high).all()
    return True


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
@pytest.mark.parametrize("strength", STRENGTHS)
def test_priors(family, strength):
    worked = 0
    for k, (structure, correction, order) in enumerate(product(STRUCTURES, CORRECTIONS, range(3))):

        def make(structure=structure, correction=correction, order=order, cells=[None, 4][k % 2]):
            prior = lbr.Prior(
                strength, structure=structure, cells=cells, start_uncertainty=order < 2
            )
            terms = f"local(x, order={order}{', h=0.5' * (not cells)})"
            terms += f" + start(x, correction='{correction}')"
            return fit(family, DATA, terms, prior=prior)

        worked += works(make)
    assert worked >= (6 if strength in STRENGTHS[1:5] else 18)


@pytest.mark.parametrize("family", FAMILIES)
def test_starts_and_windows(family):
    pairs = list(product(STARTS, WINDOWS))[FAMILIES.index(family) :: len(FAMILIES)]
    worked = [
        works(
            lambda s=start, w=window, p=prior: fit(
                family, DATA, f"local(x{w}) + start({s})", prior=p
            )
        )
        for (start, window), prior in zip(pairs, cycle(["auto", "flat", "ml"]))
    ]
    assert np.mean(worked) > 0.85


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("prior", ["auto", "flat", "stein"])
def test_shapes_of_model(family, prior):
    shapes = [
        "local(x, u, span=0.9)",
        "local(x, by=g, h=0.7)",
        "local(x, period=1)",
        "local(x, h=0.6) + z + C(g)",
    ]
    assert all(works(lambda t=terms: fit(family, DATA, t, prior=prior)) for terms in shapes)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"family": "weibull"}, "family must be one of"),
        ({"family": sm.families.Poisson(sm.families.links.Sqrt())}, "default link"),
        ({"prior": "stien"}, "Did you mean 'stein'"),
        ({"prior": -1}, "at least zero"),
        ({"variance": "local", "family": "tweedie"}, "is for the families 'gaussian'"),
        ({"exposure": "u"}, "exposure is for counts"),
        ({"missing": "keep"}, "missing must be one of"),
        ({"seed": 1.5}, "seed must be a whole number"),
        ({"progress": "yes"}, "progress must be"),
        ({"family": "cox"}, r"Surv\(time, event\)"),
        ({"weights": [1, 2]}, "one value for each of the 60 rows"),
        ({"prior": lbr.Prior(1, start_prior=([0], [[1]]))}, "named parameters"),
    ],
)
def test_refusals(options, reason):
    with pytest.raises(lbr.LocalBayesError, match=reason):
        lbr.fit("y ~ local(x)", DATA, **options)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"strength": "pooled", "structure": "start"}, "no use for a structure"),
        ({"strength": "moments", "structure": "correlated"}, "must be 'ml'"),
        ({"strength": (1, 2)}, "needs structure='diagonal'"),
        ({"strength": 1, "cells": 10**6}, "cells must be"),
        ({"strength": 1, "sigma": 1, "sigma_prior": (1, 1)}, "not both"),
        ({"strength": 1, "start_prior": ([0, 0], [[1]])}, "start_prior must be"),
    ],
)
def test_refused_priors(options, reason):
    with pytest.raises(lbr.LocalBayesError, match=reason):
        lbr.Prior(**options)


def test_equivalent_spellings():
    width = 0.4  # noqa: F841
    expected = band(lbr.fit("count ~ local(x, h=0.4, order=1) + start(x)", DATA, family="poisson"))
    close(
        band(lbr.fit("count ~ local(x, h=width)", DATA, family=sm.families.Poisson())),
        expected,
        1e-10,
    )
    close(
        band(
            lbr.Model.from_formula(
                lbr.parse("count ~ local(x, h=2/5)"), DATA, family="poisson"
            ).fit()
        ),
        expected,
        1e-10,
    )


def test_seeds_are_local_and_repeatable():
    before = np.random.get_state()[1].copy()
    first, again, other = (
        band(lbr.fit("y ~ local(x, h=0.3)", DATA, prior="pointwise", seed=s)) for s in (1, 1, 2)
    )
    assert (first == again).all() and (first != other).any()
    assert (np.random.get_state()[1] == before).all()
