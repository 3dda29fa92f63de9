"""Each family's scores, weights, distribution and limits agree with its own density."""

import numpy as np
import pytest
from cases import close
from families.responses import responses
from numpy.testing import assert_allclose
from scipy import integrate, stats

from localbayes.families import FAMILIES
from localbayes.families.beta import Beta
from localbayes.families.gamma import Gamma
from localbayes.families.negativebinomial import NegativeBinomial
from localbayes.families.pearson import Pearson
from localbayes.families.predictive import Predictive
from localbayes.families.tweedie import Tweedie
from localbayes.records import Points, Rows

DATA = responses(60)
ETA, STEP, ONE = DATA["eta"].to_numpy(), 1e-5, np.ones(1)
WITH_DENSITY = [Gamma(), NegativeBinomial(2.5), Tweedie(1.4), Beta(9.0)]


def rows_of(name, **more):
    weight, count = DATA["trials"].to_numpy() / 10, 1.0 + np.arange(len(DATA)) % 2
    points = Points.of(DATA[["x"]].to_numpy())
    return Rows(points, DATA[name].to_numpy(float), weight, count, 0 * ETA, **more)


def slopes(function):
    return np.array(
        [(function(ETA + n) - function(ETA - n)) / (2 * STEP) for n in STEP * np.eye(len(ETA))]
    )


def expected(family, function, mean, weight, scale, upto=np.inf):
    """The mean of a function of the response, by sums and quadrature of the density."""

    def term(y):
        y = np.atleast_1d(y)
        return function(y) * np.exp(family.loglik(y, mean + 0 * y, weight + 0 * y, scale))

    if family.name == "negativebinomial":
        y = np.arange(400) / weight
        return term(y[y < upto]).sum()
    top = min(family.bounds[1], upto, 60)
    atom = term(0.0)[0] if family.name == "tweedie" else 0
    return atom + integrate.quad(lambda y: term(y)[0], 0, top, epsabs=1e-7)[0]


@pytest.mark.parametrize(
    "name",
    ["gamma", "negativebinomial", "tweedie", "beta", "quasibinomial", "quantile", "adaptive"],
)
def test_the_score_is_the_slope_of_the_loss(name):
    likelihood = FAMILIES[name].likelihood(rows_of(name)).updated(ETA, 3)
    assert_allclose(likelihood.derivatives(ETA)[0], -slopes(likelihood.loss) / 2, atol=1e-6)


@pytest.mark.parametrize("family", WITH_DENSITY, ids=lambda family: family.name)
def test_score_weight_and_tails_follow_from_the_density(family):
    eta, weight, scale = 0.3, 2.0, family.dispersion or 0.8
    mean = family.link.inverse(eta)

    def score(y, at=eta):
        rows = Rows(Points.of(y[:, None]), y, weight + 0 * y, 1 + 0 * y, 0 * y)
        if family.name != "beta":  # whose weight is not a factor of the score
            return family.derivatives(y, rows.weight, at + 0 * y)
        return family.likelihood(rows).derivatives(at + 0 * y)

    def loglik(at):
        return family.loglik(ONE / 2, family.link.inverse(at * ONE), weight * ONE, scale)

    def mean_of(function, **limit):
        return expected(family, function, mean, weight, scale, **limit)

    slope = (loglik(eta + STEP) - loglik(eta - STEP)) / (2 * STEP)
    assert_allclose(score(ONE / 2)[0] / scale, slope, rtol=1e-6)
    bend = mean_of(lambda y: (score(y, eta - STEP)[0] - score(y, eta + STEP)[0]) / (2 * STEP))
    assert_allclose(score(ONE / 2)[1], bend, rtol=1e-5)
    assert_allclose([mean_of(np.ones_like), mean_of(lambda y: y)], [1, mean], rtol=1e-5)
    below, above = family.tails(ONE / 2, mean * ONE, weight * ONE, scale)
    assert_allclose(below, mean_of(np.ones_like, upto=0.5), rtol=1e-5)
    assert_allclose(above, 1 - mean_of(np.ones_like, upto=0.5 + 1e-9), rtol=1e-5)


@pytest.mark.parametrize("share", [0.025, 0.975])
def test_limits_of_a_known_mean_are_the_quantiles(share):
    def limit(family, mean, noise):
        return family.limit(Predictive(mean * ONE, 0 * ONE, noise * ONE, np.inf), share)

    assert_allclose(limit(Gamma(), 5, 0.25), stats.gamma.ppf(share, 4, scale=1.25), rtol=1e-5)
    assert_allclose(limit(Beta(10.0), 0.3, 1), stats.beta.ppf(share, 3, 7))
    assert limit(NegativeBinomial(4.0), 12, 1) == stats.nbinom.ppf(share, 4, 0.25)
    amount = limit(Tweedie(1.4), 5, 0.3)
    assert_allclose(Tweedie(1.4).tails(amount, 5 * ONE, ONE, 0.3).below, share, rtol=1e-6)
    assert (limit(Tweedie(1.4), 1, 2) == 0) == (share < 0.5)


def test_the_tweedie_series_from_a_table_is_the_series():
    y, family = np.geomspace(1e-3, 1e4, 3000), Tweedie(1.2)
    whole = family.loglik(y, y * 1.01, y**0, 0.5)
    assert_allclose(
        whole[::30], family.loglik(y[::30], y[::30] * 1.01, np.ones(100), 0.5), atol=1e-6
    )


def test_cox_derivatives_with_strata_entry_and_ties():
    strata = DATA["g"].factorize()[0]
    rows = rows_of(
        "event", time=DATA["exit"].to_numpy(), entry=DATA["entry"].to_numpy(), strata=strata
    )
    likelihood, columns = FAMILIES["cox"].likelihood(rows), np.eye(len(ETA))
    score, weight = likelihood.derivatives(ETA)
    assert_allclose(score, -slopes(likelihood.loss) / 2, atol=1e-7)
    hessian = -slopes(lambda eta: likelihood.derivatives(eta)[0])
    assert_allclose(likelihood.information(ETA, weight, columns, columns), hessian, atol=1e-7)
    z = DATA[["z"]].to_numpy() - np.average(DATA["z"], weights=weight)
    for exact, tolerance in ((np.ones_like(z), 0.01), (z, 1e-6)):
        by_periods = (z.T * weight) @ z - np.sum(likelihood.coupling(ETA, exact)(z) ** 2)
        assert_allclose(by_periods, z.T @ hessian @ z, rtol=tolerance)


def test_pearson_s_classes_stand_for_its_rows():
    rng = np.random.default_rng(0)
    mean = np.exp(rng.normal(-1, 2, 4000))
    squares = (rng.negative_binomial(mean, 0.5) - mean) ** 2

    def of(part):
        crude = np.array([squares[part].sum(), mean[part].sum()])
        return Pearson(np.ones(4000)[part], (squares / mean)[part], 1 / mean[part], crude)

    close(
        (of(slice(1500)) + of(slice(1500, None))).estimate(5)[0],
        of(slice(None)).estimate(5)[0],
        1e-3,
    )
