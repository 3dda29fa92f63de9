"""The posterior of docs/model.md by dense algebra and enumeration, with no code of the package."""

import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.special import softmax

import localbayes as lbr

PLACES = np.linspace(0, 1, 28)


def kernel(name, distance, length):
    if name == "squared exponential":
        return np.exp(-((distance / length) ** 2) / 2)
    if name == "3/2":
        return (1 + (r := np.sqrt(3) * distance / length)) * np.exp(-r)
    r = np.sqrt(7) * distance / length
    return (1 + r + 2 * r**2 / 5 + r**3 / 15) * np.exp(-r)


def stretched(width, pace, centre):
    return np.cumsum(1 + pace * np.exp(-((PLACES - centre) ** 2) / (2 * width**2))) / 28


TABLE = [
    (
        0.49,
        [("squared exponential", length, PLACES) for length in (0.6, 0.3, 0.15)]
        + [("7/2", length, PLACES) for length in (0.8, 0.4, 0.2, 0.1)],
    ),
    (0.21, [("3/2", length, PLACES) for length in (0.8, 0.2, 0.025)]),
    (0.15, [("7/2", 0.9, stretched(0.25, 4.95, c)) for c in np.linspace(0, 1, 3)]),
    (0.15, [("7/2", 0.9, stretched(0.09, 9, c)) for c in np.linspace(0, 1, 7)]),
]


def shapes(x):
    """Each shape's probability, and the covariance that it gives the rows at amplitude 1."""
    line = (x - np.median(x)) / np.abs(x - np.median(x)).max()
    knots = x.min() + np.ptp(x) * np.arange(-3, 29) / 25
    splines = BSpline.design_matrix(x, knots, 3, extrapolate=True).toarray()
    found = [(1 / 8, np.outer(line, line))]
    for share, row in TABLE:
        for name, length, t in row:
            own = splines @ kernel(name, np.abs(t - t[:, None]), length) @ splines.T
            found.append((7 / 8 * share / len(row), np.outer(line, line) + own))
    return found


def enumerated(y, covariates, sigma):
    """The posterior mean and standard deviation at the rows, for one curve or two."""
    n, amplitudes = len(y), 3 * y.std() / 1.5 ** np.arange(22)
    masses, ratios = amplitudes**0.8 / np.sum(amplitudes**0.8), (amplitudes / sigma) ** 2
    # Contrasts remove the intercept, which integrates it out under its flat prior.
    contrasts = np.linalg.qr(np.ones((n, 1)), mode="complete")[0][:, 1:]
    *outer, last = [[(p, contrasts.T @ c @ contrasts) for p, c in shapes(x)] for x in covariates]
    firsts = [(0.1 if outer else 1.0, np.zeros((n - 1, n - 1)))] + [
        (0.9 * p * mass, ratio * c)
        for own in outer
        for p, c in own
        for mass, ratio in zip(masses, ratios)
    ]
    chances = np.outer([p for p, _ in last], np.r_[0.9 * masses, 0.1])
    logs, means, variances = [], [], []
    for chance, first in firsts:
        white = np.linalg.inv(np.linalg.cholesky(np.eye(n - 1) + first))
        values, vectors = np.linalg.eigh(white @ np.array([c for _, c in last]) @ white.T)
        columns = (
            contrasts @ white.T @ vectors
        )  # V^-1 is these, times `shrink`, times their transpose
        shrink, z = 1 / (1 + np.r_[ratios, 0][:, None] * values[:, None]), y @ columns
        squares = (shrink * z[:, None] ** 2).sum(axis=-1)
        own = np.log(shrink).sum(axis=-1) / 2 + np.log(white.diagonal()).sum()
        logs.append(np.log(chance * chances) + own - (n - 1) / 2 * np.log(squares))
        means.append(y - (shrink * z[:, None]) @ columns.swapaxes(1, 2))
        variances.append(squares[..., None] / (n - 3) * (1 - shrink @ columns.swapaxes(1, 2) ** 2))
    weight = softmax(np.ravel(logs))
    means, variances = np.reshape(means, (-1, n)), np.reshape(variances, (-1, n))
    mean = weight @ means
    return mean, np.sqrt(weight @ (variances + (means - mean) ** 2))


def table(seed, n=36):
    rng = np.random.default_rng(seed)
    x, u = (rng.permutation(np.linspace(0, 1, n)) + rng.normal(0, 0.005, n) for _ in range(2))
    return x, u, 0.4 * rng.normal(size=n)


@pytest.mark.parametrize(("seed", "size"), [(0, 0), (1, 0.3), (2, 1), (3, 4)])
def test_one_curve_is_the_enumeration(seed, size):
    x, _, noise = table(seed)
    y = size * np.sin(5 * x) + noise
    res = lbr.fit("y ~ local(x, repairs=False)", {"x": x, "y": y}, variance="constant")
    mean, sd = enumerated(y, [x], np.sqrt(res.scale))
    found = res.get_prediction()
    assert (np.abs(found.predicted_mean - mean) < 0.02 * sd).all()
    np.testing.assert_allclose(found.se_mean, sd, rtol=0.06)


def test_a_sum_is_close_to_the_enumeration():
    x, u, noise = table(4)
    y = np.sin(5 * x) + 1.5 * (u - 0.4) ** 2 + noise
    formula = "y ~ local(x, repairs=False) + local(u, repairs=False)"
    res = lbr.fit(formula, {"x": x, "u": u, "y": y}, variance="constant")
    mean, sd = enumerated(y, [x, u], np.sqrt(res.scale))
    found = res.get_prediction()
    assert (np.abs(found.predicted_mean - mean) < 0.1 * sd).all()
    np.testing.assert_allclose(found.se_mean, sd, rtol=0.08)


def test_a_jump_has_the_posterior_of_the_enumeration():
    """With no smooth term the sets of no jump and of one are nearly all that there is."""
    n, rng = 60, np.random.default_rng(2)
    x = np.arange(n * 1.0)
    y = 1.1 * (x > 35) + rng.normal(size=n)
    formula = "y ~ local(x, repairs='jump', smooth=False)"
    (repair,) = lbr.fit(formula, {"x": x, "y": y}, variance="constant").repairs.itertuples()
    places, y, logs, sizes = np.arange(4.5, n - 5), y - y.mean(), [], []
    for step in 1.0 * (x > places[:, None]):
        s, t = n * step.var(), step @ y
        beside_line = np.sum((step - np.polyval(np.polyfit(x, step, 1), x)) ** 2)
        bound = max(3 * y.std(), np.ptp(y)) ** 2 / ((y @ y - t * t / s) / (n - 1))
        prior = np.minimum(np.array([12, 96, 960, 9600, np.inf]) / beside_line, bound)
        sizes.append(prior * t / (1 + prior * s))
        logs.append(-np.log1p(prior * s) / 2 - (n - 1) / 2 * np.log1p(-sizes[-1] * t / (y @ y)))
    odds, weight = np.exp(logs).sum() / 5 / (n - 1) / 2, softmax(np.ravel(logs))
    assert repair.size == pytest.approx(weight @ np.ravel(sizes), rel=0.02)
    assert 0.5 < repair.probability == pytest.approx(odds / (1 + odds), abs=0.04)
