"""One set of invariances, over every family and every kind of term."""

import numpy as np
import pandas as pd
import pytest
from cases import band, close, table
from scipy.special import expit

import localbayes as lbr
from localbayes.families import FAMILIES

KINDS = {
    "curve": "local(x) + z + g",
    "start": "local(x) + start(poly(x, 2))",
    "groups": "local(x, by=g)",
    "surface": "local(x, u)",
    "sum": "local(x) + z:local(u) + local(hour, period=24)",
    "monotone": "local(rise, shape='increasing')",
    "effects": "local(x) + (1 + u | id)",
    "serial": "local(x) + ar(t, by=g)",
    "cluster": "local(x) + z + cluster(id)",
    "plain": "x + z * g",
    "window": "local(x, span=0.6, order=2) + z",
    "prior": "local(x, span=0.5, by=g) + start(x)",
}
RESPONSES = {
    **dict.fromkeys(["gaussian", "student", "quantile", "adaptive"], "y"),
    **dict.fromkeys(["poisson", "quasipoisson", "negativebinomial"], "count"),
    **dict.fromkeys(["binomial", "quasibinomial"], "won"),
    "beta": "share",
    "gamma": "amount",
    "tweedie": "claims",
    "cox": "Surv(time, event)",
    "lms": "amount",
    **dict.fromkeys(["ordinal", "multinomial"], "rating"),
}
# Families with formulas of their own, each with its response.
FURTHER = {
    "local-variance": ("y", {"family": "gaussian", "variance": "local"}),
    "gaussian-variance": ("y", {"family": "gaussian", "variance": "~ local(u) + g"}),
    "student-variance": ("y", {"family": "student", "variance": "~ z"}),
    "gamma-variance": ("amount", {"family": "gamma", "variance": "~ local(x)"}),
    "beta-variance": ("share", {"family": "beta", "variance": "~ z"}),
    "negativebinomial-variance": ("spikes", {"family": "negativebinomial", "variance": "~ z"}),
    "zero-inflated": ("spikes", {"family": "poisson", "zero": "~ z"}),
    "hurdle": ("spikes", {"family": "negativebinomial", "zero": "~ local(u)", "hurdle": True}),
    "gamma-zeros": ("claims", {"family": "gamma", "zero": "~ local(x)"}),
}
MODELS = {family: (RESPONSES[family], {"family": family}) for family in FAMILIES} | FURTHER
# The origin and the unit of the covariates, and the unit of a measurement or a time.
CHANGES = [(1.7e12, 8.64e9, 1e-9), (-3.0, 1e-4, 1e7), (2000.0, 50.0, 1.0)]


def rows(seed, n=80, once=4):
    data, rng = table(n, seed), np.random.default_rng(seed)
    signal = np.sin(5 * data["x"])
    return data.assign(
        g=rng.choice(list("abc"), n),
        id=rng.integers(12, size=n),
        t=np.arange(n),
        hour=rng.integers(24, size=n),
        rise=signal + 0.1 * data["u"],
        share=rng.beta(12 * expit(signal), 12 * expit(-signal)),
        amount=rng.gamma(3, np.exp(signal)),
        claims=rng.gamma(rng.poisson(np.exp(0.5 + signal / 2)), 1.0),
        copies=rng.choice([0, *[1] * once, 2, 3], n),
        rating=np.digitize(1.5 * signal + rng.logistic(size=n), [-0.7, 0.7]),
        spikes=rng.negative_binomial(2, 1 / (1 + np.exp(1 + signal))) * (rng.random(n) < 0.7),
    )


def disguised(data, shift, scale, unit):
    moved = {name: shift + scale * data[name] for name in ("x", "u", "rise", "t")}
    return data.assign(
        **moved,
        z=scale * data["z"],
        hour=data["hour"] + 48,
        g=data["g"].map({"a": "west", "b": "east", "c": "north"}),
        id=[f"p{99 - k}" for k in data["id"]],
        y=unit * (data["y"] + 1000),
        time=unit * data["time"],
    )


def kinds_for(model):
    """All that it can have. Those with formulas of their own take the kinds in turn."""
    options = MODELS[model][1]
    if model not in ("lms", "ordinal", "multinomial", *FURTHER):
        return list(KINDS)
    left = {
        "start": "variance" not in options,
        "serial": options["family"] != "gaussian",
        "window": model != "local-variance",
        "prior": model != "local-variance",
        "plain": model == "local-variance",
        "effects": model == "multinomial",
        "monotone": model == "multinomial",
    }
    kinds = [kind for kind in KINDS if not left.get(kind)]
    return kinds[list(MODELS).index(model) % 4 :: 4] if model in list(FURTHER)[1:] else kinds


def case(model, kind):
    """The quick suite takes a third of each model's kinds, and so each kind for many models."""
    why = "Beside a local term, the weak prior of z:g depends on the reference level of g."
    known = pytest.mark.xfail((model, kind) == ("hurdle", "plain"), reason=why, strict=True)
    later = (list(MODELS).index(model) + kinds_for(model).index(kind)) % 3
    return pytest.param(model, kind, marks=[known, *[pytest.mark.exhaustive] * bool(later)])


@pytest.mark.filterwarnings("ignore::localbayes.LocalBayesWarning")
@pytest.mark.parametrize(("model", "kind"), [case(m, k) for m in MODELS for k in kinds_for(m)])
def test_nothing_but_the_data_matters(model, kind):
    """Weights against repeated and absent rows, in another order and in other units and names."""
    seed, (response, options) = (
        list(MODELS).index(model) + 20 * list(KINDS).index(kind),
        MODELS[model],
    )
    terms = KINDS[kind].replace("ar(t, by=g)", "strata(g)") if model == "cox" else KINDS[kind]
    # Among many copies of a few rows, a spread with terms of its own would run to zero.
    data = rows(seed, 120, 20) if model in ("lms", *FURTHER) else rows(seed)
    formula, change = f"{response} ~ {terms}", CHANGES[seed % 3]
    options = options | {"prior": "ml" if kind == "prior" else "auto"}
    other = disguised(data, *change).sample(frac=1, random_state=seed)
    kept, at = other.copy(), data[data["copies"] > 0][:6]

    repeated = lbr.fit(formula, data.loc[data.index.repeat(data["copies"])], **options)
    weighted = lbr.fit(formula, other, freq_weights="copies", **options)

    found, expected = band(weighted, other.loc[at.index]), band(repeated, at)
    if response == "y":
        found = found / change[2] - [1000, 0, 1000, 1000]
    close(found, expected, 1e-4)
    close([weighted.nobs, weighted.df_resid], [repeated.nobs, repeated.df_resid], 1e-4)
    if "quasi" not in model and response != "y":
        close(weighted.llf, repeated.llf, 1e-4)
    assert np.isfinite(found).all() and (np.diff(found[:, [2, 0, 3]]) >= 0).all()
    assert weighted.fittedvalues.index.equals(other.index[other["copies"] > 0])
    pd.testing.assert_frame_equal(other, kept)
    close(band(repeated, at[2:3]), expected[2::6], 1e-8)  # a point is answered alone
    close(repeated.predict(at), repeated.fittedvalues.groupby(level=0).first().loc[at.index], 1e-8)
