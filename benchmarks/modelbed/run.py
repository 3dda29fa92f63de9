"""Score the installed localbayes on whole real models. Usage: python run.py [--record] [TABLE ...]

Loss is the held-out deviance over that of mgcv's REML fit, which `--record` records (needs R).
Stray is how far a prediction lies outside the fitted responses, as a share of their range.
Time is processor time on one thread over the faster of `gam` and `bam`.
It holds only on the machine where they were recorded.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # one process per core instead

import numpy as np
import pandas as pd
from models import PUBLIC, SPLITS, Model, split
from scipy.special import xlogy

HERE = Path(__file__).parent
THETA = 2  # one negative binomial deviance scores every method


def deviance(family: str, y: np.ndarray, mean: np.ndarray) -> float:
    match family:
        case "gaussian":
            each = (y - mean) ** 2
        case "binomial":
            each = -2 * np.log(np.where(y == 1, mean, 1 - mean).clip(1e-12))
        case "gamma":
            each = 2 * (y / mean - 1 - np.log(y / mean))
        case "negativebinomial":
            each = 2 * (xlogy(y, y / mean) - (y + THETA) * np.log((y + THETA) / (mean + THETA)))
    return float(each.mean())


def ours(job: tuple[Model, int]) -> dict:
    import localbayes as lbr

    model, replicate = job
    rows, new = split(model, replicate)
    warnings.simplefilter("ignore", lbr.LocalBayesWarning)
    began = time.process_time()
    fit = lbr.fit(model.formula, rows, family=model.family)
    mean = fit.get_prediction(new).summary_frame()["mean"].to_numpy()
    return {
        "table": model.table,
        "seconds": time.process_time() - began,
        "loss": deviance(model.family, new.y.to_numpy(), mean),
        "stray": np.abs(mean - mean.clip(rows.y.min(), rows.y.max())).max() / np.ptp(rows.y),
        "repairs": (fit.repairs.probability > 0.5).sum(),
    }


def theirs(job: tuple[Model, int]) -> list[dict]:
    model, replicate = job
    rows, new = split(model, replicate)
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(f"{folder}/fit.csv", index=False)
        new.to_csv(f"{folder}/new.csv", index=False)
        subprocess.run(["Rscript", HERE / "peers.R", folder, model.family], check=True)
        found = {path.stem: pd.read_csv(path) for path in sorted(Path(folder).glob("*.out"))}
    return [
        {
            "table": model.table,
            "peer": peer,
            "loss": deviance(model.family, new.y.to_numpy(), fit["mean"].to_numpy()),
            "seconds": fit.seconds[0],
        }
        for peer, fit in found.items()
    ]


def each(function, models: list[Model]) -> list:
    with ProcessPoolExecutor() as pool:
        return list(pool.map(function, [(model, r) for model in models for r in range(SPLITS)]))


def compare(models: list[Model], peers: Path) -> pd.DataFrame:
    """A row for each table."""
    own = pd.DataFrame(each(ours, models)).groupby("table").mean(numeric_only=True)
    peer = pd.read_csv(peers).groupby(["table", "peer"]).mean().unstack().loc[own.index]
    return own.assign(
        loss=own.loss / peer.loss.mgcv,
        linear=peer.loss.linear / peer.loss.mgcv,
        time=own.seconds / peer.seconds[["mgcv", "bam"]].min(axis=1),
    )


def summarise(table: pd.DataFrame) -> pd.Series:
    typical = np.exp(np.log(table[["loss", "time"]]).mean())
    return pd.Series(
        {
            **typical,
            "median_loss": table.loss.median(),
            **table[["loss", "time", "stray"]].max().add_prefix("worst_"),
        }
    )


def main(models: list[Model], peers: Path) -> None:
    names = [word for word in sys.argv[1:] if word != "--record"]
    models = [model for model in models if not names or model.table in names]
    if "--record" in sys.argv:
        fresh = pd.DataFrame(sum(each(theirs, models), []))
        old = pd.read_csv(peers) if peers.exists() else fresh[:0]
        pd.concat([old[~old.table.isin(fresh.table)], fresh]).to_csv(
            peers, index=False, float_format="%.6g"
        )
    table = compare(models, peers)
    print(table.round(3).to_string(), summarise(table).round(3).to_string(), sep="\n\n")


if __name__ == "__main__":
    main(PUBLIC, HERE / "peers.csv")
