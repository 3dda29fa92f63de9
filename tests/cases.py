"""Seeded tables, and one way to fit each family to them."""

import numpy as np
import pandas as pd
from scipy.special import expit

import localbayes as lbr

RESPONSES = {
    "gaussian": "y",
    "student": "y",
    "poisson": "count",
    "quasipoisson": "count",
    "binomial": "won",
    "cox": "Surv(time, event)",
}
FAMILIES = list(RESPONSES)
BAND = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
NEW = pd.DataFrame({"x": [0.2, 0.5, 0.8]})


def table(n=120, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=n)
    signal = np.sin(5 * x)
    return pd.DataFrame(
        {
            "x": x,
            "u": rng.uniform(size=n),
            "z": x + rng.standard_normal(n),
            "g": rng.choice(["a", "b"], n),
            "y": signal + 0.3 * rng.standard_normal(n),
            "count": rng.poisson(np.exp(1 + signal)),
            "won": rng.binomial(1, expit(1.5 * signal)),
            "time": rng.exponential(np.exp(-signal)).round(2) + 0.01,
            "event": rng.uniform(size=n) < 0.8,
        }
    )


def fit(family, data, terms="local(x)", **options):
    return lbr.fit(f"{RESPONSES[family]} ~ {terms}", data, family=family, **options)


def band(res, new=NEW, **options):
    return res.bands(new, **options)[BAND].to_numpy()


def close(actual, expected, tolerance=1e-6):
    """Equal to within a share of the expected values' size."""
    expected = np.asarray(expected, dtype=float)
    np.testing.assert_allclose(
        np.asarray(actual, dtype=float), expected, rtol=0, atol=tolerance * np.abs(expected).max()
    )


def words(res):
    """The summary without its line breaks."""
    return " ".join(str(res.summary()).split())
