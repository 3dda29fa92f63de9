"""What the benchmark scripts share: calling R, and printing a figure beside its target."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

TESTBED = Path(__file__).with_name("testbed")
sys.path.insert(0, str(TESTBED))


def has_mgcv():
    check = ["Rscript", "-e", "library(mgcv)"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode
    )


def run_r(code, table):
    """Run R code that reads the data frame `d` and leaves a data frame `out`."""
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder, "in.csv"), index=False)
        script = f"suppressMessages(library(mgcv))\nd <- read.csv('in.csv')\n{code}\n"
        Path(folder, "run.R").write_text(script + "write.csv(out, 'out.csv', row.names = FALSE)\n")
        subprocess.run(["Rscript", "run.R"], cwd=folder, check=True)
        return pd.read_csv(Path(folder, "out.csv"))


def report(name, value, low=None, high=None):
    limits = [f"{sign} {v:g}" for sign, v in ((">=", low), ("<=", high)) if v is not None]
    met = (low is None or value >= low) and (high is None or value <= high)
    verdict = f"  ({', '.join(limits)}: {'met' if met else 'MISSED'})" if limits else ""
    print(f"  {name:<58}{value:9.3f}{verdict}", flush=True)


def main(sections):
    """Run the sections named on the command line, or all of them."""
    known = {section.__name__: section for section in sections}
    if set(sys.argv[1:]) - set(known):
        sys.exit(f"usage: {os.path.basename(sys.argv[0])} [{' '.join(known)}]")
    for name in sys.argv[1:] or known:
        print(f"{name}: {known[name].__doc__}", flush=True)
        known[name]()
