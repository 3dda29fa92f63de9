"""One seeded table with a response for every family, named after it."""

import numpy as np
import pandas as pd
from scipy.special import expit


def responses(n=200, seed=1, curve=lambda x: np.sin(5 * x)):
    """`mean` is the truth under a log link, and `share` under the logit."""
    rng = np.random.RandomState(seed)  # its streams never change
    x, z = rng.uniform(size=n), rng.standard_normal(n)
    eta = curve(x)
    mean, share = np.exp(1 + eta), expit(eta)
    claims, trials = rng.poisson(np.sqrt(mean) / 0.75), rng.randint(5, 30, n)
    stratum = rng.randint(3, size=n)
    entry = rng.uniform(0, 1, n).round(1)
    wait = rng.exponential(np.exp(-eta) * (1 + stratum))
    return pd.DataFrame(
        {
            "x": x,
            "z": z,
            "eta": eta,
            "mean": mean,
            "share": share,
            "g": np.array(list("abc"))[stratum],
            "gamma": rng.gamma(3, mean / 3),
            "negativebinomial": rng.poisson(rng.gamma(2, mean / 2)),
            "tweedie": (claims > 0) * rng.gamma(np.maximum(claims, 1), 0.75 * np.sqrt(mean)),
            "beta": rng.beta(12 * share, 12 * (1 - share)),
            "trials": trials,
            "quasibinomial": rng.binomial(trials, rng.beta(8 * share, 8 * (1 - share))) / trials,
            "quantile": eta + (0.1 + 0.4 * x) * (rng.gamma(3, size=n) - 2.674),
            "adaptive": eta + 0.5 * rng.choice([-1, 1], n) + 0.15 * rng.standard_normal(n),
            "normal": eta + 0.5 * rng.standard_normal(n),
            "entry": entry,
            "exit": (entry + 0.1 + wait).round(1),
            "event": (rng.uniform(size=n) < 0.8).astype(int),
            "t": np.arange(n),
            "id": np.arange(n) // 5,
        }
    )
