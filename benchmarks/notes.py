"""How often each note of the summary appears when there is nothing to report, and when there is.

python benchmarks/notes.py [false_alarms power]
"""

import simulation  # first, as it sets the number of threads

# isort: split
import numpy as np
import pandas as pd
from common import main, report
from scipy.signal import lfilter
from scipy.special import expit
from scipy.stats import binom

import localbayes as lbr

SEEDS = range(60)
NOTES = {  # by a phrase that only that note has
    "start rejected": " is rejected (",
    "start doubtful": "is doubtful",
    "repair, stated": (" except for ", "and beside that"),
    "repair, unsure": "There may be",
    "autocorrelated": "are autocorrelated",
    "overdispersed": "are overdispersed",
    "oversmooths": "oversmooths",
    "window too small": "window is too small",
    "search on its bound": "ended on its bound",
    "did not converge": "did not converge",
    "separated": "no finite maximum",
    "no events": "There are no events",
    "thin group": "Too few rows",
    "terms alike": "hardly be told apart",
    "column dropped": "Dropped, because",
    "scale collapsed": "has collapsed",
    "too many repairs": "search stopped at",
    "against the shape": "contradict shape",
}
CURVE, NAMED = "y ~ local(x)", "y ~ local(x) + start(sin(5 * x))"
CASES = {  # the formula, the rows, the response, and the options: each is a right model
    "normal, 50 rows": (NAMED, 50, "normal", {}),
    "normal": (NAMED, 300, "normal", {}),
    "automatic": (CURVE, 300, "normal", {}),
    "waves": (CURVE, 150, "waves", {}),
    "fast waves": (CURVE, 200, "fast", {}),
    "fanning": (NAMED, 300, "fanning", {}),
    "heavy tails": (NAMED, 300, "heavy", {"family": "student"}),
    "counts": (NAMED, 300, "counts", {"family": "poisson"}),
    "binary": (NAMED, 300, "binary", {"family": "binomial"}),
    "rare, tied": ("y ~ local(tied) + z", 2000, "rare", {"family": "binomial"}),
    "amounts": (NAMED, 300, "amounts", {"family": "gamma"}),
    "quantile": (CURVE, 300, "fanning", {"family": "quantile", "q": 0.8}),
    "sum": ("y ~ local(x) + local(u) + z", 300, "normal", {}),
    "groups": ("y ~ local(x, by=g)", 300, "normal", {}),
    "subjects": (NAMED + " + (1 | id)", 300, "subjects", {}),
    "serial": (NAMED + " + ar(x)", 300, "serial", {}),
    "window": ("y ~ local(x, h=0.25)", 300, "normal", {}),
    "rule": ("y ~ local(x, h='aicc')", 300, "normal", {}),
    "monotone": ("y ~ local(x, shape='increasing')", 300, "plateau", {}),
}
ALARMS = {  # the note that should appear, and a model that is wrong
    "autocorrelated": (CURVE, 300, "serial", {}),
    "overdispersed": (CURVE, 300, "clustered", {"family": "poisson"}),
    "oversmooths": ("y ~ local(x, h=0.6)", 300, "waves", {}),
    "start rejected": ("y ~ local(x) + start(poly(x, 2))", 300, "normal", {}),
}


def table(n, response, rng):
    x = np.linspace(0, 1, n) if response == "serial" else rng.uniform(size=n)
    curve, noise, member = np.sin(5 * x), 0.3 * rng.standard_normal(n), np.arange(n) % 30
    y = {
        "normal": lambda: curve + noise,
        "waves": lambda: np.sin(25 * x) + noise,
        "fast": lambda: np.sin(80 * x) + noise,
        "plateau": lambda: expit(12 * x - 4) + noise,
        "fanning": lambda: curve + noise * (0.3 + 2 * x),
        "heavy": lambda: curve + 0.3 * rng.standard_t(3, n),
        "subjects": lambda: curve + noise + rng.standard_normal(30)[member],
        "serial": lambda: curve + lfilter([1], [1, -0.5], noise),
        "counts": lambda: rng.poisson(np.exp(1 + curve)),
        "clustered": lambda: rng.poisson(np.exp(1 + curve) * rng.gamma(3, 1 / 3, n)),
        "binary": lambda: rng.binomial(1, expit(1.5 * curve)),
        "rare": lambda: rng.binomial(1, expit(curve - 3.5)),
        "amounts": lambda: rng.gamma(3, np.exp(curve)),
    }[response]()
    others = {"u": x + rng.uniform(size=n), "z": rng.standard_normal(n), "tied": (60 * x).round()}
    return pd.DataFrame({"x": x, "y": y, "id": member, "g": member % 3, **others})


def notes_of(name, seed):
    formula, n, response, options = (CASES | ALARMS)[name]
    rng = np.random.default_rng([seed, *name.encode()])
    text = lbr.fit(formula, table(n, response, rng), **options).summary().extra_txt
    found = {k: any(part in text for part in np.atleast_1d(v)) for k, v in NOTES.items()}
    if "start(" not in formula:  # the line that is tested in its place is truly wrong
        found["start rejected"] = found["start doubtful"] = np.nan
    return found


def false_alarms():
    """The share of right models that get each note; and any case in which it is clearly over."""
    found = simulation.simulate(notes_of, CASES, SEEDS)
    clearly = binom.isf(0.01, len(SEEDS), 0.05) / len(SEEDS)
    for note, rates in found.groupby(level=0).mean().items():
        report(note, found[note].mean(), high=0.05)
        for case, rate in rates[rates > clearly].items():
            report(f"  in the case '{case}'", rate, high=0.05)


def power():
    """The share of wrong models that get the note that fits."""
    found = simulation.simulate(notes_of, ALARMS, SEEDS)
    for note in ALARMS:
        report(note, found.loc[note, note].mean())


if __name__ == "__main__":
    main([false_alarms, power])
