"""Score the installed localbayes on the test bed, beside R's smoothers on the same data.

Usage: python run.py [GROUP ...] [--replicates N] [--detail]
Groups: gaussian, poisson, binomial, surface. Ratios below 1 mean that localbayes is better.
"""

from __future__ import annotations

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # one process per core instead

import numpy as np
import pandas as pd
from scenarios import REPLICATES, SCENARIOS, Scenario, score

MEASURES = ["mse", "coverage", "interval_score"]


def fit_one(job: tuple[str, int, str, str, pd.DataFrame]) -> dict:
    import localbayes as lbr

    name, replicate, formula, family, data = job
    truth = data.pop("truth").to_numpy()
    band = lbr.fit(formula, data=data, family=family).get_prediction(data).summary_frame(alpha=0.05)
    columns = band[["mean", "mean_ci_lower", "mean_ci_upper"]].to_numpy().T
    if not np.isfinite(columns).all():
        raise ValueError(f"{name}, replicate {replicate}: the fit is not finite")
    return {
        "scenario": name,
        "replicate": replicate,
        "peer": "localbayes",
        **score(truth, *columns),
    }


def compare(scenarios: list[Scenario], peers_file: Path, replicates: int) -> pd.DataFrame:
    """A row per method and scenario: coverage, and error and interval score over mgcv's."""
    jobs = [
        (s.name, r, f"y ~ local({', '.join(s.covariates)})", s.family, s.draw(r))
        for s in scenarios
        for r in range(replicates)
    ]
    with ProcessPoolExecutor() as pool:
        ours = pd.DataFrame(pool.map(fit_one, jobs, chunksize=4))
    peers = pd.read_csv(peers_file).merge(ours[["scenario", "replicate"]])
    table = pd.concat([peers, ours]).groupby(["peer", "scenario"])[MEASURES].mean()
    for measure in ("mse", "interval_score"):
        table[measure] /= table.loc["mgcv", measure]
    return table


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """A row per method: geometric means of the ratios, and the worst scenario."""
    by_peer = table.groupby("peer")
    ratios = np.exp(np.log(table[["mse", "interval_score"]]).groupby("peer").mean())
    return ratios.assign(
        worst_mse=by_peer["mse"].max(),
        coverage=by_peer["coverage"].mean(),
        worst_coverage=by_peer["coverage"].min(),
        scenarios=by_peer["mse"].count(),
    ).sort_values("mse")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=["gaussian", "poisson", "binomial", "surface"])
    parser.add_argument(
        "--replicates", type=int, default=REPLICATES, choices=range(1, REPLICATES + 1)
    )
    parser.add_argument("--detail", action="store_true", help="also print each scenario")
    args = parser.parse_args()
    for group in args.groups:
        chosen = [s for s in SCENARIOS if s.group == group]
        table = compare(chosen, Path(__file__).with_name("peers.csv"), args.replicates)
        print(f"\n{group}\n{summarise(table).round(3).to_string()}")
        if args.detail:
            print(table.loc["localbayes"].round(3).to_string())


if __name__ == "__main__":
    main()
