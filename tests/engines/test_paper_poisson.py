"""Section 7, against a transcription of its equations."""

import numpy as np
import paper
import pytest
import statsmodels.api as sm
from cases import close
from scipy import integrate, special, stats

import localbayes as lbr

RNG = np.random.default_rng(5)
X = RNG.uniform(1, 5, 90)
Y = RNG.poisson(np.exp(0.6 + 0.25 * X + 0.5 * np.sin(3 * X))).astype(float)
Z = np.c_[np.ones(90), X]
XI = sm.GLM(Y, Z, sm.families.Poisson()).fit(tol=1e-14).params
H, AT, EXACT = 1.1, np.array([1.1, 2.2, 3.1, 3.9, 4.6]), 1e-8


def m0(x, xi=XI):
    return np.exp(xi[0] + xi[1] * x)


def fit(strength, cells=None, correction="taylor", order=0, uncertain=False):
    window = "kernel='uniform'" if cells else f"h={H}"
    formula = f"y ~ local(x, {window}, order={order}) + start(x, correction='{correction}')"
    prior = lbr.Prior(strength, cells=cells, start_uncertainty=uncertain)
    return lbr.fit(formula, {"x": X, "y": Y}, family="poisson", prior=prior)


def setting(cells):
    if cells:
        return (paper.cells(X, Y, cells, 0),) * 2
    return tuple(paper.sliding(X, Y, places, H, 0, "epanechnikov") for places in (X, AT))


def p0(f, xi=XI):
    return f.s0 / m0(f.at, xi) * (f.m - m0(f.at, xi)) ** 2


def estimate_7_3(f, xi=XI):
    rho = min(1, 1 / (1 + p0(f, xi) - f.t0 / f.s0))
    return rho * m0(f.at, xi) + (1 - rho) * f.m


def test_gamma_posterior_7_1():
    fits = setting(None)[1]
    posterior = stats.gamma(
        [3 * m0(f.at) + f.w @ Y for f in fits], scale=[1 / (3 + f.s0) for f in fits]
    )
    frame = fit(3.0).bands({"x": AT}, alpha=0.1)
    expected = np.c_[posterior.mean(), posterior.std(), posterior.ppf(0.05), posterior.ppf(0.95)]
    close(frame[["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]], expected, EXACT)


@pytest.mark.parametrize("cells", [6, None])
@pytest.mark.parametrize("strength", ["pointwise", "pooled", "moments", "ml"])
def test_empirical_bayes_7_3_7_4_and_the_marginal(cells, strength):
    anchors, fits = setting(cells)
    average = np.mean([p0(f) for f in anchors])

    def loglik(w0):
        terms = [(w0 * m0(f.at), f.s0 * f.m, f.s0) for f in anchors]
        return sum(
            special.gammaln(a + seen)
            - special.gammaln(a)
            + a * np.log(w0 / (w0 + s0))
            + seen * np.log(s0 / (w0 + s0))
            for a, seen, s0 in terms
        )

    w0 = (
        paper.argmax(loglik, 0.05, 100)
        if strength == "ml"
        else np.mean([f.s0 for f in anchors]) / (average - 1)
    )
    rho = [1 / average if strength == "pooled" else w0 / (w0 + f.s0) for f in fits]
    expected = [
        estimate_7_3(f) if strength == "pointwise" else r * m0(f.at) + (1 - r) * f.m
        for r, f in zip(rho, fits)
    ]
    close(fit(strength, cells).predict({"x": [f.at for f in fits]}), expected, EXACT)


def test_draws_7_5():
    fits, cov = setting(None)[1], paper.sandwich(Z, Y, m0(X), m0(X))
    draws = np.random.default_rng(0).multivariate_normal(XI, cov, 4000)
    curves = np.array([[estimate_7_3(f, xi) for f in fits] for xi in draws])
    res = fit("pointwise", uncertain=True)
    close(res.cov_params(), cov, EXACT)
    assert (
        np.abs(res.predict({"x": AT}) - curves.mean(axis=0)) < 3 * curves.std(axis=0) / np.sqrt(100)
    ).all()


def test_log_linear_7_2_integrates_the_slope_out():
    def means(f):
        shape, gap = 3 * m0(f.at) + f.w @ Y, (X - f.at) * (f.w > 0)

        def integrand(b):
            rate = 3 + f.w @ np.exp(b * gap)
            mass = stats.norm.pdf(b, XI[1], 10 / H) * np.exp(
                b * (f.w * Y) @ gap - shape * np.log(rate / (3 + f.s0))
            )
            return mass * np.array([1, shape / rate, b])

        total = integrate.quad_vec(integrand, -60, 60, epsrel=1e-11, points=[-5, 0, 5])[0]
        return total[1:] / total[0]

    expected, res = np.array([means(f) for f in setting(None)[1]]), fit(3.0, order=1)
    close(res.predict({"x": AT}), expected[:, 0], 1e-7)
    close(res.predict({"x": AT}, deriv=1, which="link"), expected[:, 1], 1e-7)


@pytest.mark.parametrize("correction", ["additive", "multiplicative"])
@pytest.mark.parametrize("strength", [5.0, "pooled"])
def test_start_times_correction_7_3(correction, strength):
    anchors, fits = setting(None)
    seen, expected = (np.array([f.w @ values for f in fits]) for values in (Y, m0(X)))
    rho = 5 / (5 + expected)
    if strength == "pooled":
        rho = 1 / np.mean([(f.w @ Y - f.w @ m0(X)) ** 2 / (f.w @ m0(X)) for f in anchors])
    close(
        fit(strength, correction=correction).predict({"x": AT}),
        m0(AT) * (rho + (1 - rho) * seen / expected),
        EXACT,
    )
