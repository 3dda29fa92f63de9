"""Score the installed localbayes on the field bed, beside R's recorded scores on the same rows.

Usage: python run.py [GROUP ...] [--replicates N] [--detail]
Error and interval score are ratios to each group's yardstick; below 1, we are better.
"""

from __future__ import annotations

import argparse
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from types import ModuleType

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # one process per core instead

import numpy as np
import pandas as pd
from cases import REPLICATES, Draw

RATIOS = ["mse", "interval_score"]


def score(truth: np.ndarray, mean: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> dict:
    miss = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    return {
        "mse": float(np.mean((mean - truth) ** 2)),
        "coverage": float(np.mean(np.where(np.isnan(miss), np.nan, miss == 0))),
        "interval_score": float(np.mean(upper - lower + 40 * miss)),
    }


def fit_one(job: tuple[str, int, str, dict, Draw]) -> dict:
    import localbayes as lbr

    name, replicate, formula, options, (rows, new) = job
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lbr.LocalBayesWarning)
        fit = lbr.fit(formula, data=rows, **options)
        band = fit.get_prediction(new.drop(columns="truth")).summary_frame(alpha=0.05)
    columns = band[["mean", "mean_ci_lower", "mean_ci_upper"]].to_numpy().T
    if not np.isfinite(columns).all():
        raise ValueError(f"{name}, replicate {replicate}: the fit is not finite")
    figures = score(new.truth.to_numpy(), *columns)
    return {"case": name, "replicate": replicate, "peer": "localbayes", **figures}


def compare(bed: ModuleType, group: str, replicates: int = REPLICATES) -> pd.DataFrame:
    """A row per method and case, over the replicates on which the yardstick ran."""
    chosen = [case for case in bed.CASES if case.group == group]
    runs = [(c, r) for c in chosen for r in range(min(replicates, c.replicates))]
    jobs = [(c.name, r, c.formula, c.options, c.draw(r)) for c, r in runs]
    with ProcessPoolExecutor() as pool:
        ours = pd.DataFrame(pool.map(fit_one, jobs, chunksize=2))
    peers, yardstick = pd.read_csv(bed.PEERS), next(iter(chosen[0].peers))
    ran = peers[peers.peer == yardstick][["case", "replicate"]].merge(ours[["case", "replicate"]])
    table = (
        pd.concat([peers, ours]).merge(ran).groupby(["peer", "case"])[[*RATIOS, "coverage"]].mean()
    )
    for measure in RATIOS:
        table[measure] /= table.loc[yardstick, measure]
    return table


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """A row per method: geometric means of the ratios, and the worst case."""
    by_peer = table.groupby("peer")
    ratios = np.exp(np.log(table[RATIOS]).groupby("peer").mean())
    return ratios.assign(
        worst_mse=by_peer["mse"].max(),
        coverage=by_peer["coverage"].mean(),
        worst_coverage=by_peer["coverage"].min(),
        cases=by_peer["mse"].count(),
    ).sort_values("mse")


def main(bed: ModuleType) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "groups", nargs="*", default=list(dict.fromkeys(c.group for c in bed.CASES))
    )
    parser.add_argument(
        "--replicates", type=int, default=REPLICATES, choices=range(1, REPLICATES + 1)
    )
    parser.add_argument("--detail", action="store_true", help="also print each case")
    args = parser.parse_args()
    for group in args.groups:
        table = compare(bed, group, args.replicates)
        print(f"\n{group}\n{summarise(table).round(3).to_string()}")
        if args.detail:
            print(table.loc["localbayes"].round(3).to_string())


if __name__ == "__main__":
    import public

    main(public)
