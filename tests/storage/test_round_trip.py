"""A loaded fit answers as the saved one did, and the stored files of every format still open."""

import json
import pickle
import re
import subprocess
import sys
import warnings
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


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """Each fit's own answers, and the folder with those that a fresh process got from its files."""
    folder, wanted = tmp_path_factory.mktemp("saved"), {}
    with warnings.catch_warnings(action="ignore"):
        for name in KINDS:
            res = fitted(name)
            for data in (True,) if name in WINDOWED else (True, False):
                res.save(folder / f"{name}-{data}.lbr", data=data)
            wanted[name] = answers(res, QUESTIONS)
    command = [sys.executable, "-W", "ignore", "-c", LOADER, folder]
    subprocess.run(command, cwd=Path(__file__).parent.parent, check=True)
    return wanted, lambda name: pickle.loads((folder / f"{name}.answers").read_bytes())


@pytest.mark.xdist_group("saved")
@pytest.mark.parametrize("name", KINDS)
def test_a_fresh_process_gives_the_same_answers(saved, name):
    wanted, found = saved[0][name], saved[1](f"{name}-True")
    assert not isinstance(wanted["bands"], str)
    for question, answer in wanted.items():
        if not (name in PARTITIONED and question in WITH_ROWS and asks_for_rows(found[question])):
            assert_same(found[question], answer)


@pytest.mark.xdist_group("saved")
@pytest.mark.parametrize("name", [name for name in KINDS if name not in WINDOWED])
def test_without_its_rows_a_fit_gives_the_same_answers_or_asks_for_them(saved, name):
    wanted, found = saved[0][name], saved[1](f"{name}-False")
    assert asks_for_rows(found["residuals"])
    assert len(found["plot"][0]) > 1 and found["plot"][1] == wanted["plot"][1]
    for question in QUESTIONS.keys() - {"plot"}:
        if not (question in WITH_ROWS and asks_for_rows(found[question])):
            assert_same(found[question], wanted[question])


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
