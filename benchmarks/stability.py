"""Does the fit move under changes that mean nothing? Usage: stability.py [TABLE ...]

For each table of the model bed it prints the largest change of a fitted value, in standard errors,
when the rows are shuffled, when the units change, and under relative noise of 1e-12.
"""

import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # one process per core instead
sys.path.append(str(Path(__file__).with_name("modelbed")))

import numpy as np
import pandas as pd
from models import PUBLIC, split

import localbayes as lbr


def moves(model):
    warnings.simplefilter("ignore", lbr.LocalBayesWarning)
    rows, rng = split(model, 0)[0], np.random.default_rng(0)
    measured = model.family in ("gaussian", "gamma")
    curves, unit = [c for c in rows if c[0] == "x"], 0.37 if measured else 1
    noisy = [*curves, *["y"] * measured]
    changed = {
        "shuffled": (rows.sample(frac=1, random_state=0), 1),
        "units": (rows.assign(**(rows[curves] * 2.54 + 32), y=rows["y"] * unit), unit),
        "noise": (rows.assign(**rows[noisy] * rng.normal(1, 1e-12, (len(rows), len(noisy)))), 1),
    }
    first, found = lbr.fit(model.formula, rows, family=model.family).get_prediction(), {}
    for name, (data, unit) in changed.items():
        mean = lbr.fit(model.formula, data, family=model.family).fittedvalues.loc[rows.index] / unit
        found[name] = np.max(np.abs(mean.to_numpy() - first.predicted_mean) / first.se_mean)
    return found


if __name__ == "__main__":
    models = [model for model in PUBLIC if model.table in sys.argv[1:] or not sys.argv[1:]]
    with ProcessPoolExecutor() as pool:
        table = pd.DataFrame(pool.map(moves, models), [model.table for model in models])
    print(pd.concat([table, table.max().to_frame("largest").T]).to_string(float_format="%.1e"))
