"""Each estimator of sections 2 to 6 and 8, against a transcription of its equation."""

import numpy as np
import paper
import pytest
from cases import close
from scipy import stats
from scipy.optimize import minimize, minimize_scalar

import localbayes as lbr

RNG = np.random.default_rng(3)
X = RNG.uniform(1, 5, 70)
Y = 2 + 0.5 * X + 0.45 * np.sin(3 * X) + 0.3 * RNG.standard_normal(70)
DATA = {"x": X, "y": Y}
Z = np.c_[np.ones(70), X]
XI = np.linalg.lstsq(Z, Y, rcond=None)[0]
V = paper.sandwich(Z, Y, Z @ XI, np.ones(70))
K, H, AT = 6, 1.1, np.array([1.4, 2.2, 3.1, 3.9, 4.6])
EXACT = 1e-8


def line(at, order=0, xi=XI):
    return np.array([xi[0] + xi[1] * at, xi[1], 0, 0])[: order + 1]


def fit(
    strength,
    order=0,
    cells=None,
    kernel="uniform",
    start="x, correction='taylor'",
    variance="auto",
    **options,
):
    window = "" if cells else f"h={H}, "
    prior = lbr.Prior(strength, cells=cells, **{"start_uncertainty": False, **options})
    formula = f"y ~ local(x, {window}order={order}, kernel='{kernel}') + start({start})"
    return lbr.fit(formula, DATA, prior=prior, variance=variance)


def setting(cells, order=0, kernel="uniform"):
    """The fits at the set I, and those at the places where the estimate is checked."""
    if cells:
        return (paper.cells(X, Y, cells, order, kernel),) * 2
    return tuple(paper.sliding(X, Y, places, H, order, kernel) for places in (X, AT))


def at(fits):
    return {"x": [f.at for f in fits]}


def trace(f, xi=XI):
    d = f.beta - line(f.at, len(f.beta) - 1, xi)
    return d @ f.S @ d


def shrunk(fits, rho, xi=XI):
    rho = np.broadcast_to(np.clip(rho, 0, 1), len(fits))
    return np.array([r * line(f.at, 0, xi)[0] + (1 - r) * f.m for r, f in zip(rho, fits)])


BOTH = pytest.mark.parametrize(
    ("cells", "kernel"),
    [(K, "uniform"), (K, "epanechnikov"), (None, "uniform"), (None, "epanechnikov")],
)


@pytest.mark.parametrize("kernel", paper.KERNELS)
@pytest.mark.parametrize("order", range(4))
def test_flat_prior_is_the_local_polynomial(kernel, order):
    res = lbr.fit(f"y ~ local(x, h={H}, order={order}, kernel='{kernel}')", DATA, prior="flat")
    fits = paper.sliding(X, Y, AT, H, order, kernel)
    for k in range(order + 1):
        close(res.predict({"x": AT}, deriv=k), [f.beta[k] * [1, 1, 2, 6][k] for f in fits], EXACT)
    own = paper.sliding(X, Y, X, H, order, kernel)
    close(res.df_model + 1, sum(np.linalg.inv(f.S)[0, 0] for f in own), 1e-7)


@BOTH
def test_known_strength_2_2_with_its_band_2_3_and_sigma_2_5(cells, kernel):
    anchors, fits = setting(cells, 0, kernel)
    res, variance = fit(4.0, 0, cells, kernel), paper.sigma2(anchors)
    frame = res.bands(at(fits))
    close(res.scale, variance, EXACT)
    close(frame["mean"], shrunk(fits, [4 / (4 + f.s0) for f in fits]), EXACT)
    close(
        frame["mean_ci_upper"] - frame["mean"],
        [stats.norm.ppf(0.975) * np.sqrt(variance / (4 + f.s0)) for f in fits],
        EXACT,
    )
    parts = res.decompose(at(fits))
    close(
        parts[["local", "local_n", "start_weight"]],
        [[f.m, f.s0, 4 / (4 + f.s0)] for f in fits],
        EXACT,
    )


@BOTH
@pytest.mark.parametrize("order", [0, 1])
def test_pointwise_2_6(cells, kernel, order):
    anchors, fits = setting(cells, order, kernel)
    rho = [(order + 1) * paper.sigma2(anchors) / trace(f) for f in fits]
    close(fit("pointwise", order, cells, kernel).predict(at(fits)), shrunk(fits, rho), EXACT)


@BOTH
def test_pooled_2_7(cells, kernel):
    anchors, fits = setting(cells, 0, kernel)
    rho = len(anchors) * paper.sigma2(anchors) / sum(map(trace, anchors))
    assert 0 < rho < 1
    close(fit("pooled", 0, cells, kernel).predict(at(fits)), shrunk(fits, rho), EXACT)


@BOTH
def test_stein_8_1(cells, kernel):
    anchors, fits = setting(cells, 0, kernel)
    k = cells or sum(1 / f.s0 for f in anchors)
    rho = (k - 2) * paper.sigma2(anchors) / (k * np.mean([trace(f) for f in anchors]))
    close(fit("stein", 0, cells, kernel).predict(at(fits)), shrunk(fits, rho), EXACT)


@BOTH
def test_smoothed(cells, kernel):
    anchors, fits = setting(cells, 0, kernel)
    width = 3 * (np.ptp(X) / cells if cells else H)
    near = [paper.weights([a.at for a in anchors], f.at, width, "epanechnikov") for f in fits]
    rho = [paper.sigma2(anchors) / np.average([trace(a) for a in anchors], weights=w) for w in near]
    close(fit("smoothed", 0, cells, kernel).predict(at(fits)), shrunk(fits, rho), EXACT)


@BOTH
def test_moments_2_8_with_a_known_variance_function(cells, kernel):
    anchors, fits = setting(cells, 0, kernel)
    excess = np.mean([trace(f) for f in anchors]) / paper.sigma2(anchors) - 1
    c = np.mean([f.s0 * f.at for f in anchors])
    res = fit("moments", 0, cells, kernel, structure=lambda x: 1 / x)
    close(
        res.predict(at(fits)),
        shrunk(fits, [1 / (1 + f.s0 * f.at / c * excess) for f in fits]),
        EXACT,
    )


def shape_4_1(x):
    gap = x - X.mean()
    return np.array([[1, -gap], [-gap, X.var() + gap**2]])


SHAPES = {"level": lambda f: f.S / f.s0, "start": lambda f: shape_4_1(f.at)}


@pytest.mark.parametrize("cells", [K, None])
@pytest.mark.parametrize(
    ("structure", "order"), [("level", 0), ("level", 1), ("level", 2), ("start", 1), (shape_4_1, 1)]
)
@pytest.mark.parametrize("strength", [2.5, "moments", "ml"])
def test_modelled_precision_3_1_3_5_and_4_2(cells, structure, order, strength):
    anchors, fits = setting(cells, order)
    shape, variance = SHAPES.get(structure, SHAPES["start"]), paper.sigma2(anchors)
    w0 = strength
    if strength == "moments":
        reach = sum(np.trace(np.linalg.solve(shape(f), f.S)) for f in anchors)
        w0 = reach / sum(trace(f) / variance - order - 1 for f in anchors)
    elif strength == "ml":
        centres = [line(f.at, order) for f in anchors]
        w0 = paper.argmax(
            lambda w: paper.marginal(anchors, centres, [w * shape(f) for f in anchors], variance),
            0.01,
            100,
        )
    res = fit(strength, order, cells, structure=structure)
    posteriors = [paper.posterior(f, line(f.at, order), w0 * shape(f)) for f in fits]
    for k in range(min(order, 1) + 1):
        found = res.get_prediction(at(fits), deriv=k)
        close(found.predicted_mean, [mean[k] for mean, _ in posteriors], EXACT)
        close(
            found.se_mean, [np.sqrt(variance * inverse[k, k]) for _, inverse in posteriors], EXACT
        )


@pytest.mark.parametrize("cells", [K, None])
def test_matrix_weight_3_8(cells):
    anchors, fits = setting(cells, 1)
    mean = np.mean([np.outer(d := f.beta - line(f.at, 1), d) @ f.S for f in anchors], axis=0)
    rho = paper.sigma2(anchors) * np.linalg.inv(mean)
    values = np.linalg.eigvals(rho)
    assert np.isreal(values).all() and (values < 1).all()  # so that (3.8) stands as printed
    expected = np.array([rho @ line(f.at, 1) + (np.eye(2) - rho) @ f.beta for f in fits])
    res = fit("pooled", 1, cells)
    close(np.c_[res.predict(at(fits)), res.predict(at(fits), deriv=1)], expected, EXACT)


@pytest.mark.parametrize("strength", [(3.0, 0.2), "moments", "ml"])
def test_diagonal_3_3(strength):
    anchors, fits = setting(8, 1)
    variance, centres = paper.sigma2(anchors), [line(f.at, 1) for f in anchors]
    if strength == "moments":
        found = sum(
            np.diag(np.outer(f.beta - c, f.beta - c) @ f.S) / variance - 1
            for f, c in zip(anchors, centres)
        )
        w = sum(np.diag(f.S) for f in anchors) / found
    elif strength == "ml":
        w = np.ones(2)
        for j in [0, 1] * 12:

            def profile(value, j=j):
                return paper.marginal(
                    anchors, centres, [np.diag(np.where(np.arange(2) == j, value, w))] * 8, variance
                )

            w[j] = paper.argmax(profile, 1e-3, 100)
    else:
        w = np.array(strength) * [1, X.var()]
    assert (w > 0).all()
    expected = [paper.posterior(f, line(f.at, 1), np.diag(w))[0][0] for f in fits]
    close(fit(strength, 1, 8, structure="diagonal").predict(at(fits)), expected, EXACT)


def test_general_linear_start_4_3_and_singular_prior():
    basis = np.c_[Z, X**2]
    xi, spread = np.linalg.lstsq(basis, Y, rcond=None)[0], np.linalg.inv(basis.T @ basis / 70)
    expected = []
    for f in paper.sliding(X, Y, AT, H, 3, "uniform"):
        jets = np.array([[1, f.at, f.at**2], [0, 1, 2 * f.at], [0, 0, 1], [0, 0, 0]])
        prior = jets @ spread @ jets.T / 2
        expected.append(
            (
                jets @ xi
                + np.linalg.solve(np.eye(4) + prior @ f.S, prior @ f.S @ (f.beta - jets @ xi))
            )[0]
        )
    close(
        fit(2.0, 3, start="x + I(x^2), correction='taylor'", structure="start").predict({"x": AT}),
        expected,
        EXACT,
    )


def test_additive_correction_with_the_starts_own_derivative_8_7():
    start = "fixed(2 + sin(x))"
    fits = paper.sliding(X, Y - 2 - np.sin(X), AT, H, 2, "uniform")
    change = np.array([f.beta * f.s0 / (3 + f.s0) for f in fits])
    res = fit(3.0, 2, start=start)
    close(res.predict({"x": AT}), 2 + np.sin(AT) + change[:, 0], EXACT)
    close(res.predict({"x": AT}, deriv=1), np.cos(AT) + change[:, 1], EXACT)
    close(res.predict({"x": AT}, deriv=2), -np.sin(AT) + 2 * change[:, 2], EXACT)


@pytest.mark.parametrize("order", [0, 1])
def test_multiplicative_5_2(order):
    m0, expected = Z @ XI, []
    for x in AT:
        f = paper.local(X, Y / m0, x, paper.weights(X, x, H, "epanechnikov") * m0**2, order)
        a = paper.posterior(f, np.eye(order + 1)[0], 30 * f.S / f.s0)[0]
        expected.append([line(x)[0] * a[0], XI[1] * a[0] + line(x)[0] * a[-1]])
    res = fit(30.0, order, kernel="epanechnikov", start="x, correction='multiplicative'")
    for k in range(order + 1):
        close(res.predict({"x": AT}, deriv=k), np.array(expected)[:, k], EXACT)


def test_correlated_levels_5_4():
    fits = paper.cells(X, Y, 12, 0)
    mid, D, variance = (
        np.array([f.at for f in fits]),
        np.diag([f.s0 for f in fits]),
        paper.sigma2(fits),
    )
    m0, local = XI[0] + XI[1] * mid, np.array([f.m for f in fits])

    def prior(w0, reach):
        distance = np.sqrt(3) * np.abs(mid[:, None] - mid) / reach
        return (1 + distance) * np.exp(-distance) / w0

    def loss(w0, reach):
        return -stats.multivariate_normal(
            m0, variance * (prior(w0, reach) + np.linalg.inv(D))
        ).logpdf(local)

    free = np.exp(minimize(lambda t: loss(*np.exp(t)), [0, -1], method="Nelder-Mead", tol=1e-10).x)
    held = 2.0, minimize_scalar(lambda r: loss(2.0, r), bounds=(0.1, 3), options={"xatol": 1e-10}).x
    for strength, best in (("ml", free), (2.0, held)):
        T0 = np.linalg.inv(prior(*best))
        found = fit(strength, 0, 12, structure="correlated").get_prediction({"x": mid})
        # The range comes from a search that stops at 1e-6.
        close(found.predicted_mean, np.linalg.solve(T0 + D, T0 @ m0 + D @ local), 1e-6)
        close(found.se_mean, np.sqrt(variance * np.diag(np.linalg.inv(T0 + D))), 1e-5)


def test_start_uncertainty_2_9_has_a_closed_form_for_known_strength():
    anchors, fits = setting(None)
    rho = np.array([4 / (4 + f.s0) for f in fits])
    through = [r**2 * np.array([1, f.at]) @ V @ [1, f.at] for r, f in zip(rho, fits)]
    found = fit(4.0, start_uncertainty=True).get_prediction(at(fits))
    close(found.predicted_mean, shrunk(fits, rho), EXACT)
    close(
        found.se_mean**2,
        [paper.sigma2(anchors) / (4 + f.s0) + t for f, t in zip(fits, through)],
        EXACT,
    )


@pytest.mark.parametrize("order", [0, 1])
def test_draws_2_9_and_3_9_estimate_the_strength_anew(order):
    anchors, fits = setting(K, order)
    variance = paper.sigma2(anchors)
    draws = np.random.default_rng(0).multivariate_normal(XI, V, 4000)
    curves = np.array(
        [shrunk(fits, [(order + 1) * variance / trace(f, xi) for f in fits], xi) for xi in draws]
    )
    found = fit("pointwise", order, K, start_uncertainty=True).predict(at(fits))
    assert (np.abs(found - curves.mean(axis=0)) < 3 * curves.std(axis=0) / np.sqrt(100)).all()
    assert np.abs(found - fit("pointwise", order, K).predict(at(fits))).max() > 1e-3


def test_informative_prior_on_the_start():
    mean, covariance = np.array([1.0, 0.8]), np.diag([0.05, 0.01])
    precision = np.linalg.inv(V) + np.linalg.inv(covariance)
    xi = np.linalg.solve(precision, np.linalg.solve(V, XI) + np.linalg.solve(covariance, mean))
    res, fits = fit(4.0, start_prior=(mean, covariance)), setting(None)[1]
    close(res.params, xi, EXACT)
    close(res.cov_params(), np.linalg.inv(precision), EXACT)
    close(res.predict(at(fits)), shrunk(fits, [4 / (4 + f.s0) for f in fits], xi), EXACT)


def test_known_local_and_bayes_sigma_8_2():
    fits = setting(K)[0]
    close(
        fit(4.0, 0, K, sigma=0.7).get_prediction(at(fits)).se_mean,
        [0.7 / np.sqrt(4 + f.s0) for f in fits],
        EXACT,
    )
    local = fit(4.0, 0, K, variance="local").get_prediction(at(fits))
    close(local.se_mean**2, [f.Q0 / (f.s0 - 1) / (4 + f.s0) for f in fits], EXACT)
    variance = (0.9 + sum(f.Q0 + 4 / (4 + f.s0) * trace(f) for f in fits)) / (3 + 70)
    frame = fit(4.0, 0, K, sigma_prior=(3, 0.9)).bands(at(fits))
    half = [stats.t.ppf(0.975, 73) * np.sqrt(variance / (4 + f.s0)) for f in fits]
    close(frame["mean_ci_upper"] - frame["mean"], half, EXACT)


def test_effective_df_is_the_trace_of_the_hat_matrix():
    def fitted(y):
        prior = lbr.Prior(5.0, start_uncertainty=False)
        return lbr.fit(
            "y ~ local(x, h=2.5) + start(poly(x, 3))", {"x": X[:20], "y": y}, prior=prior
        )

    base = fitted(Y[:20])
    own = [fitted(Y[:20] + np.eye(20)[i]).fittedvalues[i] - base.fittedvalues[i] for i in range(20)]
    close(base.df_model + 1, sum(own), 1e-7)


def test_several_covariates_6():
    u = np.random.default_rng(1).uniform(0, 100, 70)
    basis, place = np.c_[Z, u, X * u], np.array([3.0, 50.0])
    xi = np.linalg.lstsq(basis, Y, rcond=None)[0]
    gap = np.c_[X, u] - place
    w = np.maximum(1 - 4 * ((gap / [3, 90]) ** 2).sum(axis=1), 0)
    terms = np.c_[np.ones(70), gap, gap[:, 0] ** 2, gap.prod(axis=1), gap[:, 1] ** 2]
    flat = np.linalg.solve((terms.T * w) @ terms, (terms.T * w) @ Y)
    centre = np.array([xi @ [1, 3, 50, 150], xi[1] + 50 * xi[3], xi[2] + 3 * xi[3], 0, xi[3], 0])
    S = (terms.T * w) @ terms
    W0 = 2 * np.diag([1, X.var(), u.var(), X.var() ** 2, X.var() * u.var(), u.var() ** 2])
    expected = np.linalg.solve(W0 + S, W0 @ centre + S @ flat)
    prior = lbr.Prior(2.0, structure="diagonal", start_uncertainty=False)
    res = lbr.fit(
        "y ~ local(x, u, h=(3, 90), order=2) + start(x*u, correction='taylor')",
        {**DATA, "u": u},
        prior=prior,
    )
    found = [
        res.predict({"x": 3.0, "u": 50.0}, deriv=deriv).item() for deriv in (0, "x", "u", ("x", 2))
    ]
    np.testing.assert_allclose(found, expected[:4] * [1, 1, 1, 2], rtol=1e-7)
