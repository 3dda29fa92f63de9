"""Families with several predictors: their likelihoods, their distributions and their messages."""

import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, ndtr, ndtri, softmax
from statsmodels.tools.numdiff import approx_hess

import localbayes as lbr
from localbayes.families.multi.dispersed import COUNTS, DISPERSED
from localbayes.families.multi.lms import BoxCox
from localbayes.families.multi.multinomial import Multinomial
from localbayes.families.multi.ordinal import Ordinal
from localbayes.families.multi.zeros import WithZeros

WIDE = DISPERSED["negativebinomial"]
STEPS, STEP = np.linspace(-12, 12, 4801, retstep=True)
# Responses, and the width that each stands for.
REAL = np.sinh(STEPS / 2), np.cosh(STEPS / 2) * STEP / 2
POSITIVE = np.exp(STEPS / 2 - 2), np.exp(STEPS / 2 - 2) * STEP / 2
SHARES = expit(STEPS), expit(STEPS) * expit(-STEPS) * STEP
WHOLE, LEVELS = (np.arange(200.0), np.ones(200)), (np.arange(4.0), np.ones(4))


def with_zero(support):
    return np.r_[0, support[0]], np.r_[1, support[1]]


FAMILIES = {
    "gaussian": (DISPERSED["gaussian"], [0.4, -0.3], REAL),
    "student": (DISPERSED["student"], [0.4, -0.3, 1.8], REAL),
    "gamma": (DISPERSED["gamma"], [0.4, -1.2], POSITIVE),
    "beta": (DISPERSED["beta"], [0.4, -2.0], SHARES),
    "negativebinomial": (WIDE, [1.1, -0.7], WHOLE),
    "lms": (BoxCox(), [0.4, -4.5, -0.6], POSITIVE),
    "inflated-poisson": (WithZeros(COUNTS, False), [0.7, -0.5], WHOLE),
    "hurdle-poisson": (WithZeros(COUNTS, True), [0.7, -0.5], WHOLE),
    "inflated-wide": (WithZeros(WIDE, False), [1.1, -0.7, -0.5], WHOLE),
    "hurdle-wide": (WithZeros(WIDE, True), [1.1, -0.7, -0.5], WHOLE),
    "gamma-zeros": (WithZeros(DISPERSED["gamma"], True), [0.4, -1.2, -1], with_zero(POSITIVE)),
    "beta-zeros": (WithZeros(DISPERSED["beta"], True), [0.4, -2.0, -1], with_zero(SHARES)),
    "ordinal": (Ordinal(tuple("abcd")), [0.4, 0.9, 2.0], LEVELS),
    "multinomial": (Multinomial(tuple("abcd")), [0.4, -0.6, 1.0], LEVELS),
}
every = pytest.mark.parametrize("name", FAMILIES)


def laid_out(name):
    """The family, its arguments at each response, and each one's probability."""
    family, eta, (y, width) = FAMILIES[name]
    given = y, np.ones(len(y)), np.outer(eta, np.ones(len(y)))
    return family, given, np.exp(family.density(*given)) * width


@every
def test_the_score_is_the_gradient(name):
    family, (y, weight, eta), mass = laid_out(name)
    weight, likely = weight * (1 if isinstance(family, WithZeros) else 1.7), mass > 1e-9
    for score, step in zip(family.slopes(y, weight, eta).score, 1e-5 * np.eye(len(eta))):
        up, down = (family.density(y, weight, eta + s[:, None]) for s in (step, -step))
        assert_allclose(score[likely], (up - down)[likely] / 2e-5, 1e-5, 1e-6)


@every
def test_the_information_is_the_variance_of_the_score(name):
    family, given, mass = laid_out(name)
    score, blocks = family.slopes(*given)
    information = np.zeros((len(score), len(score)))
    for (a, b), block in blocks.items():
        information[a, b] = information[b, a] = mass @ block
    unit = np.sqrt(np.outer(information.diagonal(), information.diagonal()))
    rough = name == "lms" or "wide" in name or name == "negativebinomial"  # a series, or a table
    assert mass.sum() == pytest.approx(1, abs=1e-6)
    assert_allclose(score @ mass, 0, atol=1e-5)
    assert_allclose((score * mass) @ score.T / unit, information / unit, atol=0.04 * rough + 1e-5)


@every
def test_tails_and_moments_are_sums_over_the_distribution(name):
    family, (y, weight, eta), mass = laid_out(name)
    own = mass * np.where(family.discrete | ((y == 0) & isinstance(family, WithZeros)), 1, 0.5)
    below, above = family.sides(y, weight, eta)
    assert_allclose(below, np.cumsum(mass) - own, atol=1e-4)
    assert_allclose(above, np.cumsum(mass[::-1])[::-1] - own, atol=1e-4)
    if not family.labelled:
        mean, variance = (values[0] for values in family.moments(weight, eta))
        assert_allclose([mean, variance], [mass @ y, mass @ (y - mean) ** 2], 1e-4)


def table(n=300):
    rng = np.random.default_rng(0)
    x, z, t = rng.uniform(size=n), rng.normal(size=n), rng.uniform(0.5, 3, n)
    y, kept = x + rng.normal(size=n) * np.exp(0.3 * z), rng.uniform(size=n) > expit(z / 2 - 1)
    latent = 2 * x + rng.logistic(size=n)
    return pd.DataFrame({"x": x, "z": z, "t": t, "y": y}).assign(
        g=rng.choice(list("abc"), n),
        size=np.exp(y / 5),
        amount=kept * rng.gamma(4, np.exp(x) / 4),
        visits=kept * rng.poisson(t * np.exp(1 + x)),
        rating=pd.cut(latent, [-np.inf, 0, 1.5, np.inf], labels=["low", "mid", "top"]),
    )


DATA = table()
NEW = DATA[:8]
INFLATED = {"family": "poisson", "zero": "~ z", "exposure": "t"}
MODELS = {
    "gaussian": ("y ~ x", {"variance": "~ z"}),
    "lms": ("size ~ x", {"family": "lms", "variance": "~ z"}),
    "amount": ("amount ~ x", {"family": "gamma", "zero": "~ z"}),
    "inflated": ("visits ~ x", INFLATED),
    "hurdle": ("visits ~ x", INFLATED | {"hurdle": True}),
    "ordinal": ("rating ~ x", {"family": "ordinal"}),
    "multinomial": ("rating ~ x", {"family": "multinomial"}),
}


@cache
def fitted(name, copies=1):
    """With very many copies of each row, no doubt is left about the curves."""
    formula, options = MODELS[name]
    return lbr.fit(formula, DATA, freq_weights=np.full(len(DATA), copies), **options)


def sure(name):
    res = fitted(name, 100_000)
    return res, res.params.to_numpy()


Q = np.array([0.03, 0.5, 0.9])
X, Z, T = (NEW[name].to_numpy()[:, None] for name in "xzt")


def test_normal_quantiles_and_scores():
    res, b = sure("gaussian")
    mean, sd = b[0] + b[1] * X, np.exp((b[2] + b[3] * Z) / 2)
    assert_allclose(res.quantiles(NEW, Q), mean + sd * ndtri(Q), atol=1e-4)
    assert_allclose(res.quantiles(NEW, Q, weights=4), mean + sd / 2 * ndtri(Q), atol=1e-4)
    assert_allclose(res.zscores(NEW), ((NEW[["y"]] - mean) / sd)["y"], atol=1e-4)


def test_the_centiles_of_cole_and_green():
    res, b = sure("lms")
    median, spread, power = np.exp(b[0] + b[1] * X), np.exp((b[2] + b[3] * Z) / 2), b[4]
    wanted = median * (1 + power * spread * ndtri(Q)) ** (1 / power)
    assert_allclose(res.quantiles(NEW, Q), wanted, 1e-4)


def test_quantiles_of_amounts_with_zeros():
    res, b = sure("amount")
    zero, shape = expit(b[3] + b[4] * Z), np.exp(-b[2])
    share = np.maximum(Q - zero, 0) / (1 - zero)
    wanted = stats.gamma.ppf(share, shape, scale=np.exp(b[0] + b[1] * X) / shape)
    assert_allclose(res.quantiles(NEW, Q), wanted, 1e-4)


@pytest.mark.parametrize("name", ["inflated", "hurdle"])
@pytest.mark.parametrize("exposure", [None, 0.4])
def test_quantiles_and_scores_of_counts(name, exposure):
    res, b = sure(name)
    mass = stats.poisson.pmf(np.arange(99), (exposure or T) * np.exp(b[0] + b[1] * X))
    mass[:, 0] *= name == "inflated"
    zero = expit(b[2] + b[3] * Z)
    mass = (1 - zero) * mass / mass.sum(axis=1, keepdims=True) + zero * (np.arange(99) == 0)
    up_to, rows = mass.cumsum(axis=1), (NEW.index, NEW["visits"])
    assert_allclose(res.quantiles(NEW, Q, exposure=exposure), (up_to[..., None] < Q).sum(axis=1))
    assert_allclose(res.zscores(NEW, exposure=exposure), ndtri((up_to - mass / 2)[rows]), atol=1e-3)
    assert_allclose(res.predict(NEW, exposure=exposure), mass @ np.arange(99), 1e-6)


def test_quantiles_and_scores_of_ratings():
    res, b = sure("ordinal")
    up_to = expit(np.r_[-np.inf, b[1:], np.inf] - b[0] * X)
    levels = DATA["rating"].cat.categories.to_numpy()[(up_to[:, 1:, None] < Q).sum(axis=1)]
    assert (res.quantiles(NEW, Q).to_numpy() == levels).all()
    middle = (up_to[:, 1:] + up_to[:, :-1])[NEW.index, NEW["rating"].cat.codes] / 2
    assert_allclose(res.zscores(NEW), ndtri(middle), atol=1e-4)


@pytest.mark.parametrize(("name", "y"), [("gaussian", "y"), ("lms", "size"), ("amount", "amount")])
def test_scores_undo_quantiles_and_both_allow_for_doubt(name, y):
    top = fitted(name).quantiles(NEW, 0.99)[0.99]
    assert_allclose(ndtr(fitted(name).zscores(NEW.assign(**{y: top}))), 0.99, 1e-6)
    assert top.mean() > sure(name)[0].quantiles(NEW, 0.99)[0.99].mean()


def loglik(name, b):
    x, z, codes = DATA["x"].to_numpy(), DATA["z"].to_numpy(), DATA["rating"].cat.codes
    if name == "inflated":
        zero, y = expit(b[2] + b[3] * z), DATA["visits"].to_numpy()
        mass = stats.poisson.pmf(y, DATA["t"] * np.exp(b[0] + b[1] * x))
        return np.log(zero * (y == 0) + (1 - zero) * mass).sum()
    if name == "ordinal":
        shares = np.diff(expit(np.r_[-np.inf, b[1:], np.inf] - b[0] * x[:, None]))
    elif name == "multinomial":
        shares = softmax(np.c_[0 * x, b[0] + b[1] * x, b[2] + b[3] * x], axis=1)
    else:
        ratio, spread = DATA["size"] / np.exp(b[0] + b[1] * x), np.exp((b[2] + b[3] * z) / 2)
        normal = stats.norm.logpdf((ratio ** b[4] - 1) / b[4], scale=spread)
        return np.sum(normal + np.log(ratio ** b[4] / DATA["size"]))
    return np.log(shares[DATA.index, codes]).sum()


@pytest.mark.parametrize("name", ["inflated", "ordinal", "multinomial", "lms"])
def test_the_joint_covariance_inverts_the_hessian(name):
    res = fitted(name)
    b, unit = res.params.to_numpy(), np.outer(res.bse, res.bse)
    cov = np.linalg.inv(-approx_hess(b, lambda at: loglik(name, at)))
    assert res.llf == pytest.approx(loglik(name, b))
    assert_allclose(res.cov_params() / unit, cov / unit, atol=2e-3)


@pytest.mark.parametrize("name", ["inflated", "multinomial"])
def test_a_derived_band_agrees_with_draws_of_the_coefficients(name):
    res = fitted(name)
    b = np.random.default_rng(0).multivariate_normal(res.params, res.cov_params(), 20_000).T
    bands = res.bands(NEW)
    if name == "inflated":
        draws = T * np.exp(b[0] + b[1] * X) * expit(-b[2] - b[3] * Z)
    else:
        draws = softmax([0 * b[0] * X, b[0] + b[1] * X, b[2] + b[3] * X], axis=0)[1]
        bands = bands[bands["level"] == "mid"]
    apart = bands[["mean_ci_lower", "mean_ci_upper"]] - np.quantile(draws, [0.025, 0.975], 1).T
    assert_allclose(bands["mean_se"], draws.std(axis=1), 0.04)
    assert_allclose(apart.div(bands["mean_se"], axis=0), 0, atol=0.3)


@pytest.mark.parametrize("name", ["gaussian", "inflated"])
def test_a_dask_fit_is_the_one_in_memory(name):
    dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    formula, options = MODELS[name]
    with dask.config.set(scheduler="synchronous"):
        res = lbr.fit(formula, dd.from_pandas(DATA, 2), **options)
    assert_allclose(res.params, fitted(name).params, atol=1e-4)
    assert_allclose(res.quantiles(NEW), fitted(name).quantiles(NEW), atol=1e-3)


@pytest.mark.parametrize("name", ["lms", "multinomial"])
def test_a_fit_pickles(name):
    assert pickle.loads(pickle.dumps(fitted(name))).bands(NEW).equals(fitted(name).bands(NEW))


def test_a_variance_beside_random_effects_is_near_that_of_lme():
    """nlme::lme(log(weight) ~ day, chicks, ~ 1 | chick, weights = varExp(form = ~ day))"""
    res = lbr.fit("log(weight) ~ day + (1 | chick)", lbr.datasets.load("chicks"), variance="~ day")
    assert_allclose(
        (res.params - [3.734558, 0.086609, -5.379837, 0.171676]) / res.bse, 0, atol=0.35
    )
    assert_allclose(res.bse[:2], [0.012940, 0.001087], 0.015)
    assert_allclose(res.random_effects["chick"]["Intercept"][:3], [-0.0247, -0.0154, -0.0536], 0.04)


def warned(formula, data, **options):
    """The fit, and what it warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lbr.LocalBayesWarning)
        res = lbr.fit(formula, data, **options)
    assert np.isfinite(res.params).all() and (res.bse > 0).all()
    return res, "\n".join(str(one.message) for one in caught)


IN_C = DATA["g"] == "c"
NONE_IN_C = DATA.assign(visits=DATA["visits"] * ~IN_C)
HURDLE = INFLATED | {"hurdle": True}


def test_a_level_of_zeros_is_not_left_to_the_extra_zeros():
    res, said = warned("visits ~ x + g", NONE_IN_C, family="poisson", zero="~ 1")
    assert "no row with a value above zero in level 'c' of g" in said
    assert res.params["g[T.c]"] < -5


def test_nor_is_a_stretch_of_zeros():
    rng = np.random.default_rng(0)
    counts = rng.poisson(20 * (DATA["x"] > 0.3)) * (rng.uniform(size=len(DATA)) > 0.3)
    res, _ = warned("y ~ local(x)", DATA.assign(y=counts), family="poisson", zero="~ 1")
    assert_allclose(res.predict([0.1, 0.6]), [0, 14], atol=2)


def test_an_effect_that_no_row_tells_of_is_not_known_to_be_zero():
    res, _ = warned("visits ~ x + g", NONE_IN_C, **HURDLE)
    assert res.bse["g[T.c]"] > 3 > 0.2 > res.bse["g[T.b]"]


def rated(level, where):
    return DATA.assign(rating=DATA["rating"].mask(where, level))


ORDINAL, MULTINOMIAL = {"family": "ordinal"}, {"family": "multinomial"}
RARE = DATA.assign(g=["d", *DATA["g"][1:]])
WARNINGS = {
    "No usable row has rating = 'mid'": ("rating ~ x", DATA[DATA["rating"] != "mid"], ORDINAL),
    "No usable row has y = 3": ("y ~ x", DATA.assign(y=[1, 2, 4, 5] * 75), ORDINAL),
    "No usable row has g = 'd'": ("g ~ x", RARE.assign(x=DATA["x"][1:]), MULTINOMIAL),
    "no row with an outcome below 'top' in level 'c'": ("rating ~ g", rated("top", IN_C), ORDINAL),
    "no row with the outcome 'mid' in level 'c'": (
        "rating ~ g",
        rated("low", IN_C & (DATA["rating"] == "mid")),
        MULTINOMIAL,
    ),
    "In zero=: There is no row with a zero in level 'c'": (
        "visits ~ x",
        DATA.assign(visits=DATA["visits"] + IN_C),
        HURDLE | {"zero": "~ g"},
    ),
    "In zero=: There is no row with a value above zero in group 'c'": (
        "visits ~ x",
        NONE_IN_C,
        HURDLE | {"zero": "~ local(x, by=g)"},
    ),
    "no row with a count above 1 in level 'c'": (
        "visits ~ g",
        DATA.assign(visits=DATA["visits"].mask(IN_C, 1)),
        HURDLE,
    ),
    "In variance=: Too few rows": ("y ~ x", RARE, {"variance": "~ local(x, by=g)"}),
    "has no maximum": ("y ~ x", DATA.assign(y=1 * (DATA["visits"] > 0)), HURDLE),
    "the terms separate": ("y ~ x", DATA.assign(y=(3 * DATA["x"]).astype(int)), ORDINAL),
    "separates the outcomes completely": (
        "y ~ local(x)",
        {"x": np.arange(12), "y": np.arange(12) // 4},
        MULTINOMIAL,
    ),
    "variance runs to zero in 1% of the rows, as at g = d": ("y ~ g", RARE, {"variance": "~ g"}),
    "variance runs to zero in 100%": ("y ~ x", DATA.assign(y=2.0), {"family": "lms"}),
    "dispersion runs to zero": (
        "y ~ x",
        DATA.assign(y=DATA["visits"].clip(0, 2)),
        {"family": "negativebinomial", "variance": "~ g"},
    ),
}


@pytest.mark.parametrize("message", WARNINGS)
def test_warnings(message):
    formula, data, options = WARNINGS[message]
    assert message in warned(formula, data, **options)[1]


def test_the_summary_names_a_column_dropped_from_another_predictor():
    res = lbr.fit("y ~ x", DATA.assign(c=1.0 * IN_C), variance="~ c + g")
    assert "In variance=: Dropped" in str(res.summary())


def test_advice_on_dependence_suits_the_family():
    """Here it shows only in the second predictor."""
    data = pd.DataFrame({"x": np.repeat(np.arange(40.0), 12)})
    rng = np.random.default_rng(0)
    others = np.repeat(rng.choice(["a", "c"], 40), 12)
    data["y"] = np.where(rng.uniform(size=480) < 0.3, "b", others)
    res = warned("y ~ local(x, df=2)", data, **MULTINOMIAL)[0]
    assert "add cluster(id) for the clusters" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(visits + 1) ~ x", INFLATED, "has no zeros"),
        ("I(visits * 0) ~ x", INFLATED, "nothing but zeros"),
        ("visits ~ x", {"family": "poisson", "hurdle": True}, "needs terms for the zeros"),
        ("visits ~ x", INFLATED | {"weights": "t"}, "no precision weight"),
        ("visits ~ x", INFLATED | {"zero": "x"}, "takes terms after a ~"),
        ("visits ~ x", INFLATED | {"zero": "~ (1 | g)"}, "belong in the main formula"),
        ("visits ~ x", {"family": "poisson", "variance": "~ x"}, "A formula in variance= is for"),
        ("visits ~ x + ar(t)", INFLATED, r"Not supported .* ar\("),
        ("visits ~ local(x, h=0.5)", INFLATED, "Not supported .* h, span"),
        ("y ~ x", {"zero": "~ 1"}, "zero= is for the families"),
        ("y ~ x", {"variance": "~ abs(y)"}, "reads the response"),
        ("y ~ x", {"variance": "~ local(x, h=1)"}, "has no h, span or shape"),
        ("y ~ local(x)", {"variance": "~ x", "prior": 5}, "a named prior"),
        ("y ~ x", {"family": "lms"}, "above zero"),
        ("size ~ local(x) + start(x)", {"family": "lms"}, r"Not supported .* start\("),
        ("g ~ x", ORDINAL, "have no order"),
        ("y ~ x", ORDINAL, "a label or a whole number"),
        ("I(visits * 0) ~ x", ORDINAL, "needs from 2 to 100 levels"),
        ("rating ~ 0 + x", ORDINAL, "removing the intercept"),
        ("day ~ x", MULTINOMIAL, "holds dates"),
        ("rating ~ x + (1 | g)", MULTINOMIAL, "random effects"),
        ("rating ~ x + offset(z)", MULTINOMIAL, "offset"),
        ("rating ~ local(x, shape='increasing')", MULTINOMIAL, "shape="),
    ],
)
def test_errors(formula, options, message):
    data = DATA.assign(day=pd.to_datetime(DATA["visits"] % 3, unit="D"))
    with pytest.raises(lbr.LocalBayesError, match=message):
        lbr.fit(formula, data, **options)


@pytest.mark.parametrize("argument", ["variance", "zero"])
@pytest.mark.parametrize(
    ("terms", "marks"),
    [
        ("~nope", " ^^^^"),
        ("~ local(x, foo=1)", "           ^^^"),
        ("~ local(x, df=nope)", "              ^^^^"),
        ("~ (x", "  ^"),
        ("~ x ~ x", "^^^^^^^"),
    ],
)
def test_an_error_in_other_terms_names_the_argument_and_shows_them_as_typed(argument, terms, marks):
    data = {"x": np.arange(30.0), "y": np.arange(30) % 4}
    with pytest.raises(lbr.LocalBayesError, match=f"^In {argument}=: ") as caught:
        lbr.fit("y ~ x", data, family="negativebinomial", **{argument: terms})
    assert str(caught.value).split("\n")[1:] == [f"    {terms}", f"    {marks}"]
