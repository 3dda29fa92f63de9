"""A loaded fit answers as the saved one did, and the stored files of every format still open."""

import json
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from storage.files import FOLDER, STORED, members_of, predictions
from storage.kinds import (
    CONTEXT,
    KINDS,
    PARTITIONED,
    WINDOWED,
    WITH_ROWS,
    WITHOUT_ROWS,
    answers,
    assert_same,
    fitted,
)

import localbayes as lbr
from localbayes.storage.schema import SCHEMA

pytestmark = pytest.mark.filterwarnings("ignore::localbayes.LocalBayesWarning")
QUESTIONS = WITHOUT_ROWS | WITH_ROWS
LOADER = """
import pathlib, pickle, sys
import localbayes as lbr
from storage.kinds import CONTEXT, WITH_ROWS, WITHOUT_ROWS, answers
for path in pathlib.Path(sys.argv[1]).glob("*.lbr"):
    found = answers(lbr.load(path, CONTEXT), WITHOUT_ROWS | WITH_ROWS)
    path.with_suffix(".answers").write_bytes(pickle.dumps(found))
"""


def asks_for_rows(answer):
    return isinstance(answer, str) and "needs the rows" in answer


@pytest.mark.parametrize(
    "names",
    [
        pytest.param(list(KINDS)[k::3], marks=[pytest.mark.exhaustive] * bool(k), id=f"third {k}")
        for k in range(3)
    ],
)
def test_a_fresh_process_gives_the_same_answers_or_asks_for_the_rows(names, tmp_path):
    wanted = {}
    for name in names:
        own = answers(res := fitted(name), QUESTIONS)
        for data in (True,) if name in WINDOWED else (True, False):
            res.save(tmp_path / f"{name}-{data}.lbr", data=data)
            wanted[name, data] = own
    command = [sys.executable, "-W", "ignore", "-c", LOADER, tmp_path]
    subprocess.run(command, cwd=Path(__file__).parent.parent, check=True)

    for (name, data), own in wanted.items():
        print(name, data)  # which a failure then shows
        found = pickle.loads((tmp_path / f"{name}-{data}.answers").read_bytes())
        whole = data and name not in PARTITIONED
        assert not isinstance(own["bands"], str) and asks_for_rows(found["residuals"]) != whole
        for question in QUESTIONS:
            if question == "plot" and not data:  # it lacks the points, and has the same words
                assert len(found["plot"][0]) > 1 and found["plot"][1] == own["plot"][1]
            elif whole or question in WITHOUT_ROWS or not asks_for_rows(found[question]):
                assert_same(found[question], own[question])


@pytest.mark.parametrize("file", STORED)
def test_a_stored_file_predicts_what_it_did(file):
    name = STORED[file][0]
    wanted = json.loads((FOLDER / f"{name}.json").read_text())
    found = predictions(lbr.load(FOLDER / file, CONTEXT))
    assert found.keys() == wanted.keys()
    drawn = "shape=" in KINDS[name][0]  # from random draws, which NumPy may come to change
    for part, columns in wanted.items():
        for column, values in columns.items():
            slack = drawn * 0.3 * np.max(columns["mean_se"], initial=0)
            # Releases of SciPy differ by 2e-8 in the quantiles of Student's t.
            np.testing.assert_allclose(found[part][column], values, 1e-7, 1e-10 + slack)


def test_the_stored_files_hold_every_kind_of_record():
    documents = (members_of((FOLDER / file).read_bytes())["fit.json"].decode() for file in STORED)
    assert set(re.findall(r'"is": "(\w+)"', "".join(documents))) == set(SCHEMA.records)
    assert {path.name for path in FOLDER.glob("*.lbr")} == set(STORED)
