"""Score localbayes on random problems. Usage: run.py [GROUP ...] [--first SEED] [--count N]

error     mean squared error over mgcv's on the same rows: its geometric mean and 95th percentile
found     the share of true features with a repair of probability 0.5 or more in their stretch
true      the share of repairs of probability over 0.9, and of 0.5 to 0.9, in such a stretch
alarms    the share of curves with no feature that have a repair of probability over 0.9
refused   fits that raised an error, which the other figures leave out

mgcv's errors are recorded for 100 seeds from 0, and from 13000. Others need R, and are added.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # one process per core instead

import numpy as np
import pandas as pd
from problems import GROUPS, PUBLIC, Problem, World, draw

HERE = Path(__file__).parent
MGCV = {
    "theory": "gam(y ~ s(x, k=40), data=d, method='REML')",
    "curve": "gam(y ~ s(x, k=40), data=d, method='REML')",
    "series": "gamm(y ~ s(x, bs='cr', k=40), data=d, correlation=corAR1(), method='REML')$gam",
    "counts": "bam(y ~ s(x, bs='cr', k=200), poisson, d, discrete=TRUE)",
}


def localbayes(problem: Problem) -> tuple[pd.DataFrame, pd.DataFrame]:
    import localbayes as lbr

    warnings.simplefilter("ignore", lbr.LocalBayesWarning)
    fit = lbr.fit(problem.formula, problem.rows, family=problem.family)
    return fit.get_prediction().summary_frame(), fit.repairs


def score(method: Callable, problem: Problem) -> dict:
    began = time.process_time()
    try:
        band, repairs = method(problem)
    except ValueError:
        return {"names": [], "found": [], "sure": [], "likely": []}
    hits = np.array(
        [repairs.location.between(low, high) for _, low, high in problem.features], bool
    )
    hits, chance = (
        hits.reshape(len(problem.features), len(repairs)),
        repairs.probability.to_numpy(float),
    )
    return {
        "seconds": time.process_time() - began,
        "mse": np.mean((band["mean"].to_numpy() - problem.truth) ** 2),
        "coverage": np.mean(
            (band.mean_ci_lower <= problem.truth) & (problem.truth <= band.mean_ci_upper)
        ),
        "names": [name for name, *_ in problem.features],
        "found": hits[:, chance >= 0.5].any(axis=1).tolist(),
        "sure": hits.any(axis=0)[chance > 0.9].tolist(),
        "likely": hits.any(axis=0)[(chance >= 0.5) & (chance <= 0.9)].tolist(),
    }


def mgcv(world: World, group: str, seeds: range, path: Path) -> pd.Series:
    known = (
        pd.read_csv(path) if path.exists() else pd.DataFrame({"group": [], "seed": [], "mse": []})
    )
    if missing := sorted(set(seeds) - set(known.seed[known.group == group])):
        problems = {seed: draw(group, seed, world) for seed in missing}
        with tempfile.NamedTemporaryFile(suffix=".csv") as file:
            pd.concat(
                p.rows.assign(truth=p.truth, seed=seed) for seed, p in problems.items()
            ).to_csv(file.name)
            code = f"""suppressMessages(library(mgcv)); all <- read.csv('{file.name}')
                error <- function(d) tryCatch(mean((fitted({MGCV[group]}) - d$truth)^2),
                    error=function(e) NaN)
                cat(sapply(split(all, all$seed), error))"""
            errors = subprocess.run(
                ["Rscript", "-e", code], capture_output=True, text=True, check=True
            ).stdout
        known = pd.concat(
            [
                known,
                pd.DataFrame({"group": group, "seed": missing, "mse": map(float, errors.split())}),
            ]
        )
        known.to_csv(path, index=False, float_format="%.6g")
    return known[known.group == group].set_index("seed").mse


def measure(
    world: World, group: str, seeds: range, peers: Path, method: Callable = localbayes
) -> pd.Series:
    with ProcessPoolExecutor() as pool:
        table = pd.DataFrame(
            pool.map(partial(score, method), [draw(group, seed, world) for seed in seeds]), seeds
        )
    ratio = (table.mse / mgcv(world, group, seeds, peers)).dropna()
    found = pd.Series(table.found.sum(), table.names.sum())
    figures = {
        "error": np.exp(np.log(ratio).mean()),
        "error_95": ratio.quantile(0.95),
        "coverage": table.coverage.mean(),
        "found": found.mean(),
        "true_sure": np.mean(table.sure.sum()),
        "true_likely": np.mean(table.likely.sum() or [np.nan]),
        "alarms": table.sure[table.names.map(len) == 0].map(bool).mean(),
        "refused": table.mse.isna().sum(),
        "seconds": table.seconds.median(),
    }
    return pd.concat([pd.Series(figures), found.groupby(level=0).mean().add_prefix("found_")])


def main(world: World, peers: Path, method: Callable = localbayes) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("groups", nargs="*", default=GROUPS)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=100)
    args = parser.parse_args()
    seeds = range(args.first, args.first + args.count)
    table = pd.concat(
        {group: measure(world, group, seeds, peers, method) for group in args.groups}, axis=1
    )
    print(table.round(3).to_string())


if __name__ == "__main__":
    main(PUBLIC, HERE / "peers.csv")
