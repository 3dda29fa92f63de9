"""One fit of each kind, on one seeded table."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit

import localbayes as lbr

SHIFT = 0.25  # a constant and a function of the user's own, which formulas below name


def squashed(x):
    return np.tanh(2 * x)


def tilted(x):
    return np.diag([1.0, 2.0 + x])


def table(n=120, seed=0):
    rng = np.random.default_rng(seed)
    x, u, z = rng.uniform(size=n), rng.uniform(size=n), rng.normal(size=n)
    signal, level = np.sin(5 * x), rng.integers(10, size=n)
    return pd.DataFrame(
        {
            "x": x,
            "u": u,
            "z": z,
            "g": rng.choice(list("abc"), n),
            "k": rng.integers(2, size=n),
            "id": [f"p{k}" for k in level],
            "t": np.arange(n),
            "hour": rng.integers(24, size=n),
            "day": pd.Timestamp("2024-03-01", tz="Europe/Oslo") + pd.to_timedelta(range(n), "D"),
            "w": rng.integers(1, 4, size=n),
            "y": signal + 0.3 * np.sin(level) + (0.1 + 0.4 * u) * rng.normal(size=n),
            "step": 2 * (x > 0.6) + x + 0.1 * rng.normal(size=n),
            "count": rng.poisson(np.exp(1 + signal)),
            "spikes": rng.poisson(rng.gamma(3, np.exp(signal))) * (rng.random(n) < 0.7),
            "won": np.where(rng.random(n) < expit(1.5 * signal), "yes", "no"),
            "wins": rng.binomial(8, expit(signal)),
            "share": rng.beta(12 * expit(signal), 12 * expit(-signal)),
            "amount": rng.gamma(6, np.exp(signal)),
            "claims": rng.gamma(rng.poisson(np.exp(0.5 + signal / 2)), 1.0),
            "rating": pd.cut(signal + rng.logistic(size=n), [-99, -0.7, 0.7, 99], labels=[*"LMH"]),
            "time": rng.exponential(np.exp(-signal)).round(2) + 0.01,
            "event": rng.random(n) < 0.8,
        },
        index=pd.Index([f"row {k}" for k in range(n)], name="case"),
    )


def kind(formula, family="gaussian", **options):
    return formula, options | {"family": family}


THEORY = "start(nonlinear(a * sin(b * x), a=1, b=5))"
AUTOMATIC = {
    "repairs": kind("step ~ local(x) + start(x)"),
    "sum": kind("y ~ local(x) + z:local(u) + local(hour, period=24) + g * w + poly(t, 2)"),
    "multiplied": kind("y ~ z:local(x, by=g) + local(u)"),
    "surface": kind("y ~ local(x, u)", weights="w"),
    "volume": kind("y ~ local(x, u, z)"),
    "groups": kind("y ~ local(x, by=g:k)"),
    "group-starts": kind("y ~ local(x, by=g) + start(bs(x, df=4))"),
    "knots": kind("y ~ local(x, df=5) + start(knots(x))"),
    "theory": kind(f"y ~ local(x) + {THEORY}"),
    "subjects": kind(f"y ~ local(u) + {THEORY} + (a | id)"),
    "monotone": kind("step ~ local(x, shape='increasing') + local(u) + z"),
    "dates": kind("y ~ local(day) + C(day.dt.dayofweek > 4) + x + ar(day)"),
    "effects": kind("y ~ local(x) + (1 + u | id)"),
    "clusters": kind("y ~ local(np.log(x + SHIFT)) + squashed(z) + cluster(id)"),
    "plain": kind("scale(y) ~ cr(x, df=4) + C(g, Sum)", freq_weights="w"),
    "student": kind("y ~ local(x)", "student"),
    "quantile": kind("y ~ local(x) + z", "quantile", q=0.8),
    "adaptive": kind("y ~ local(x)", "adaptive"),
    "poisson": kind("count ~ local(x) + offset(z / 10)", "poisson", exposure="w"),
    "quasipoisson": kind("spikes ~ local(x)", "quasipoisson"),
    "negativebinomial": kind("spikes ~ local(x) + (1 | id)", "negativebinomial"),
    "no-events": kind("I(0 * count) ~ local(x)", "poisson"),
    "binomial": kind("won ~ local(x) + g", "binomial"),
    "quasibinomial": kind("cbind(wins, 8 - wins) ~ local(x)", "quasibinomial"),
    "beta": kind("share ~ local(x)", "beta"),
    "gamma": kind("amount ~ local(x)", "gamma"),
    "tweedie": kind("claims ~ local(x)", "tweedie"),
    "cox": kind("Surv(time, event) ~ local(x) + z + strata(k)", "cox"),
    "local-variance": kind("y ~ local(x) + g", variance="local"),
    "variance": kind("y ~ local(x)", "student", variance="~ local(u) + g"),
    "lms": kind("amount ~ local(x, by=k)", "lms"),
    "zero-inflated": kind("spikes ~ local(x)", "negativebinomial", zero="~ z", exposure="w"),
    "hurdle": kind("spikes ~ x", "poisson", zero="~ local(u)", hurdle=True),
    "ordinal": kind("rating ~ local(x) + z", "ordinal"),
    "multinomial": kind("g ~ local(x) + z", "multinomial"),
}
WINDOWED = {
    "window": kind("y ~ local(x, h=0.3, order=1) + start(poly(x, 2))"),
    "window-in-sum": kind("y ~ local(x, span=0.5) + local(u) + z"),
    "window-groups": kind("y ~ local(x, h=0.5, by=g)", variance="local"),
    "window-adaptive": kind("y ~ local(x, h='adaptive', shape='decreasing')"),
    "automatic-start": kind("y ~ local(x, h=0.3) + start(auto)"),
    "thin-group": kind("y ~ local(x, h=0.5, by=I(t < 3))"),
    "flat": kind("won ~ local(x, h=0.6) + z", "binomial", prior="flat"),
    "stein": kind("y ~ local(x, h=0.4, by=k)", prior="stein", variance="local"),
    "pooled": kind("y ~ local(x, h=0.4, order=1)", prior="pooled"),
    "pointwise": kind("y ~ local(x, h=0.4) + z", prior="pointwise"),
    "smoothed": kind("y ~ local(x, h=0.4, order=0)", prior="smoothed"),
    "conjugate": kind("count ~ local(x, h=0.3, order=0)", "poisson", prior="ml"),
    "correlated": kind("y ~ local(x)", prior=lbr.Prior("ml", structure="correlated", cells=12)),
    "structure": kind("y ~ local(x, h=0.4, order=1)", prior=lbr.Prior(2.0, structure=tilted)),
}
PARTITIONED = {
    "dask": kind("y ~ local(x, h=0.3, order=0)"),
    "dask-curve": kind("y ~ local(x)"),
    "dask-sum": kind("y ~ local(x) + g"),
}
KINDS = AUTOMATIC | WINDOWED | PARTITIONED
CONTEXT = {"squashed": squashed, "structure": tilted}
NEW = table(6, seed=1).assign(t=range(100, 130, 5))


def fitted(name):
    (formula, options), data = KINDS[name], table()
    if name in PARTITIONED:
        import dask.dataframe as dd

        data = dd.from_pandas(table(25_000 if name == "dask" else 500)[["x", "y", "g"]], 2)
    return lbr.fit(formula, data, **options)


def _drawn(ax):
    """The numbers in every line, band and cloud of points."""
    parts = [np.zeros(1)]
    for panel in ax.figure.axes:
        parts += [line.get_xydata().ravel() for line in panel.lines]
        parts += [np.ravel(own.get_offsets()) for own in panel.collections]
        parts += [path.vertices.ravel() for own in panel.collections for path in own.get_paths()]
    words = [text for panel in ax.figure.axes for text in (panel.get_xlabel(), panel.get_ylabel())]
    plt.close(ax.figure)
    return np.concatenate(parts), words


# What a fit can say without its rows, and what needs them.
WITHOUT_ROWS = {
    "bands": lambda res: res.bands(NEW),
    "grid": lambda res: res.bands()[::25],
    "terms' bands": lambda res: pd.concat([res.bands(NEW, term=t) for t in res.terms.index]),
    "sd": lambda res: res.predict(NEW, which="sd"),
    "zscores": lambda res: res.zscores(NEW),
    "terms": lambda res: res.terms,
    "repairs": lambda res: res.repairs,
    "candidates": lambda res: res.candidates,
    "covariance": lambda res: res.cov_params(),
    "effects": lambda res: list(res.random_effects.values()),
    "figures": lambda res: np.array([res.scale, res.df_resid, *res.family_params.values()]),
    "summary": lambda res: res.summary(0.1).as_text(),
}
WITH_ROWS = {
    "residuals": lambda res: res.resid_pearson,
    "decompose": lambda res: res.decompose(NEW),
    "forecast": lambda res: res.predict(NEW, serial=True),
    "survival": lambda res: res.survival_function(NEW, [0.5]),
    "plot": lambda res: _drawn(res.plot()),
}


def answers(res, questions):
    """An error is an answer too."""
    found = {}
    for name, ask in questions.items():
        try:
            found[name] = ask(res)
        except lbr.LocalBayesError as error:
            found[name] = str(error)
    return found


def assert_same(found, wanted, tolerance=1e-12):
    close = {"rtol": tolerance, "atol": tolerance}
    if isinstance(wanted, dict):
        assert found.keys() == wanted.keys()
        found, wanted = list(found.values()), list(wanted.values())
    if isinstance(wanted, list | tuple):
        for one, other in zip(found, wanted, strict=True):
            assert_same(one, other, tolerance)
    elif isinstance(wanted, pd.DataFrame):
        pd.testing.assert_frame_equal(found, wanted, **close)
    elif isinstance(wanted, pd.Series):
        pd.testing.assert_series_equal(found, wanted, **close)
    elif isinstance(wanted, np.ndarray):
        np.testing.assert_allclose(found, wanted, **close)
    else:
        assert found == wanted
