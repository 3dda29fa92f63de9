"""Score the installed localbayes beside mgcv's gaulss, ocat, ziplss and multinom on real tables.

`ours` and `mgcv` are log losses: minus the mean log density of a row in the fit that left it out.
For counts and categories `ratio` is ours over mgcv's. A continuous response's unit adds a constant
to both, so there it is exp(difference): the geometric mean of mgcv's density over ours, which is
1.03 for a spread 3% wider at the same standardised errors. A group's mean is geometric.
`floored` counts no ratio as less than 0.97, so that one failure of mgcv's cannot carry the mean:
on MASS/Boston gaulss gives a few unseen rows almost no spread, and loses to a constant.
`seconds` is processor time on one thread to fit and predict every fold. `time` is that over mgcv's,
and is given only with --beside, which measures both in one run.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd
from scipy import stats
from tables import FOLDS, GROUPS, Model, split

import localbayes as lbr

HERE = Path(__file__).parent
PEERS = HERE / "peers.csv"
FLOOR = 0.97
CURVES = {"gaulss": ("mean", "sd"), "ziplss": ("link", "zero")}


def log_density(family: str, y: pd.Series, found: np.ndarray) -> np.ndarray:
    """`found` has a column for each of the family's CURVES, or for each level's probability."""
    if family == "gaulss":
        return stats.norm.logpdf(y, *found.T)
    if family == "ziplss":
        rate, zero = np.exp(found[:, 0]), found[:, 1]
        positive = stats.poisson.logpmf(y, rate) - np.log(-np.expm1(-rate))
        return np.log(np.where(y == 0, zero, 1 - zero).clip(1e-12)) + np.where(y == 0, 0, positive)
    return np.log(found[np.arange(len(y)), y.cat.codes].clip(1e-12))


def ours(model: Model, rows: pd.DataFrame, new: pd.DataFrame) -> tuple[np.ndarray, float]:
    options = {
        "gaulss": {"variance": f"~ {model.terms}"},
        "ziplss": {"family": "poisson", "zero": f"~ {model.terms}", "hurdle": True},
        "ocat": {"family": "ordinal"},
        "multinom": {"family": "multinomial"},
    }[model.family]
    began = time.process_time()
    fit = lbr.fit(f"y ~ {model.terms}", rows, **options)
    if model.levels:
        found = fit.predict(new)[list(rows.y.cat.categories)].to_numpy()
    else:
        found = np.column_stack([fit.predict(new, which=which) for which in CURVES[model.family]])
    return found, time.process_time() - began


def theirs(model: Model, rows: pd.DataFrame, new: pd.DataFrame) -> tuple[np.ndarray, float]:
    with tempfile.TemporaryDirectory() as folder:
        rows = rows.assign(y=rows.y.cat.codes) if model.levels else rows
        rows.to_csv(f"{folder}/fit.csv", index=False)
        new.to_csv(f"{folder}/new.csv", index=False)
        subprocess.run(["Rscript", HERE / "peers.R", folder, model.family], check=True)
        found = pd.read_csv(f"{folder}/out.csv")
    return found.drop(columns="seconds").to_numpy(), found.seconds[0]


def score(method, model: Model) -> pd.Series:
    densities, seconds = [], 0.0
    for fold in range(FOLDS):
        rows, new = split(model, fold)
        found, spent = method(model, rows, new.drop(columns="y"))
        densities.extend(log_density(model.family, new.y, found))
        seconds += spent
    return pd.Series({"rows": len(densities), "loss": -np.mean(densities), "seconds": seconds})


def compare(model: Model, beside: bool) -> dict:
    own = score(ours, model)
    peer = score(theirs, model) if beside else pd.read_csv(PEERS, index_col=0).loc[model.table]
    difference = own.loss - peer.loss
    return {
        "family": model.family,
        "rows": int(own.rows),
        "ours": own.loss,
        "mgcv": peer.loss,
        "difference": difference,
        "ratio": np.exp(difference) if model.family == "gaulss" else own.loss / peer.loss,
        "seconds": own.seconds,
    } | ({"time": own.seconds / peer.seconds} if beside else {})


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    ratios = table.assign(floored=table.ratio.clip(FLOOR)).filter(["ratio", "floored", "time"])
    mean = np.exp(np.log(ratios).mean(skipna=False))
    return pd.DataFrame({"mean": mean, "worst": ratios.max(skipna=False)})


def record(models: list[Model]) -> None:
    fresh = pd.DataFrame({model.table: score(theirs, model) for model in models}).T
    both = fresh.combine_first(pd.read_csv(PEERS, index_col=0)) if PEERS.exists() else fresh
    both.sort_index().to_csv(PEERS, index_label="table", float_format="%.6g")
    print(fresh.round(4).to_string())


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="only these tables, or families of mgcv's")
    parser.add_argument("--group", choices=[*GROUPS, "all"], default="seen")
    parser.add_argument("--beside", action="store_true", help="run mgcv too (needs R)")
    parser.add_argument("--record", action="store_true", help="run only mgcv, and keep its scores")
    asked = parser.parse_args()
    groups = GROUPS if asked.group == "all" else {asked.group: GROUPS[asked.group]}
    known = {name for models in groups.values() for m in models for name in (m.table, m.family)}
    if unknown := set(asked.names) - known:
        parser.error(f"not in the group {asked.group}: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", lbr.LocalBayesWarning)
    for group, models in groups.items():
        models = [m for m in models if {m.table, m.family} & set(asked.names or known)]
        if models and asked.record:
            record(models)
        elif models:
            table = pd.DataFrame([compare(m, asked.beside) for m in models])
            table.index = [m.table for m in models]
            print(group, table.round(4).to_string(), summarise(table).round(4), "", sep="\n\n")


if __name__ == "__main__":
    main()
