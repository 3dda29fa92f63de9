"""Score repairs as change points, by the marks and measures of van den Burg and Williams (2020)."""

import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import localbayes as lbr

MARGIN = 5


def change_points(values: list[float | None]) -> set[int]:
    rows = pd.DataFrame({"t": range(len(values)), "y": np.array(values, float)}).dropna()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        repairs = lbr.fit("y ~ local(t)", rows).repairs
    points = []
    for repair in repairs[repairs.probability >= 0.5].itertuples():
        if repair.kind in ("jump", "kink", "ramp"):
            points.append(np.ceil(repair.location))
        elif repair.kind == "pulse":
            points += [repair.location - repair.width / 2, repair.location + repair.width / 2]
        else:
            points.append(repair.location)
    return {round(point) for point in points if 0 < round(point) < len(values)}


def matches(marks: set[int], found: set[int]) -> int:
    """How many marks have a found point within the margin, each point serving once."""
    free = sorted(found)
    for mark in sorted(marks):
        if near := [point for point in free if abs(point - mark) <= MARGIN]:
            free.remove(min(near, key=lambda point: abs(point - mark)))
    return len(found) - len(free)


def covering(marks: set[int], found: set[int], n: int) -> float:
    """Each marked segment's best Jaccard index with a found one, weighted by its length."""
    marked, fitted = (
        np.searchsorted(sorted(cuts), np.arange(n), side="right") for cuts in (marks, found)
    )
    both = pd.crosstab(marked, fitted).to_numpy()
    lengths = both.sum(axis=1)
    return float(lengths @ (both / (lengths[:, None] + both.sum(axis=0) - both)).max(axis=1) / n)


def measure(series: dict) -> dict[str, float]:
    began = time.process_time()
    found = change_points(series["values"]) | {0}
    seconds = time.process_time() - began
    people = [{0, *marks} for marks in series["marks"]]
    cover = np.mean([covering(marks, found, len(series["values"])) for marks in people])
    precision = matches(set().union(*people), found) / len(found)
    recall = np.mean([matches(marks, found) / len(marks) for marks in people])
    f1 = 2 * precision * recall / (precision + recall)
    return {"cover": cover, "f1": f1, "precision": precision, "recall": recall, "seconds": seconds}


def score(path: str | Path) -> pd.DataFrame:
    return pd.DataFrame(
        {series["name"]: measure(series) for series in json.loads(Path(path).read_text())}
    ).T


if __name__ == "__main__":
    table = score(sys.argv[1] if sys.argv[1:] else Path(__file__).with_name("series.json"))
    print(pd.concat([table, table.mean().to_frame("mean").T]).round(3).to_string())
