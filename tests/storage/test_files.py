"""What save and load do with odd tables, the user's own functions, and bad files."""

import contextlib
import datetime
import decimal
import io
import json
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats  # noqa: F401
from storage.files import FOLDER, members_of, packed
from storage.fuzzing import ABSURD, SOUND, UNSAFE
from storage.kinds import NEW, assert_same, squashed, table

import localbayes as lbr

KNOTS, CODES = [0.3, 0.6], {"a": 1, "b": 2, "c": 2}
DAY = pd.Timestamp("2024-04-01", tz="Europe/Oslo")
GOOD = (FOLDER / "student.lbr").read_bytes()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.lbr"


def again(res, path, **options):
    res.save(path, **options)
    return lbr.load(path)


@pytest.mark.parametrize(
    "term",
    [
        "bs(x, knots=KNOTS)",
        "cr(x, knots=np.quantile(x, [0.3, 0.6]))",
        "g.map(CODES) + id.str.upper()",
        "I(day > DAY) + I((day - DAY).dt.days)",
        "pd.cut(x, [-1, 0.5, 2]) + special.expit(z)",
        "C(g, contr.treatment('b')):center(z)",
        "x.round(1) + round(u, 2) + I(day > pd.Timestamp('2024-04-01', tz='Europe/Oslo'))",
        "ifelse(x > 0.5, 'high', 'low') + I(2**u)",
    ],
)
def test_safe_expressions_and_constants_need_no_context(term, path):
    res = lbr.fit(f"y ~ {term}", table())
    assert_same(again(res, path, data=False).bands(table()), res.bands(table()))


@pytest.mark.parametrize(
    "labels",
    [
        pd.to_datetime(["2020-01-01", "2021-01-01"]),
        pd.period_range("2020-01", periods=2, freq="M"),
        pd.interval_range(0, 2),
        [decimal.Decimal("1.1"), decimal.Decimal(2)],
        [datetime.date(2020, 1, 1), datetime.date(2020, 1, 2)],
        [2**60 + 1, 2**60 + 2],
        ["é", "😀"],
    ],
)
def test_labels_keep_their_type(labels, path):
    data = table().assign(f=lambda d: pd.Series(list(labels)).take(d.k).to_numpy())
    res = lbr.fit("y ~ local(x, by=f)", data)
    assert_same(again(res, path, data=False).bands(), res.bands())


@pytest.mark.parametrize(
    "index",
    [
        pd.MultiIndex.from_frame(table()[["g", "day"]]),
        pd.date_range("2020", periods=120),
        pd.period_range("2020", periods=120, freq="M"),
        pd.CategoricalIndex(table().g),
        pd.Index(range(120), dtype="Int64"),
    ],
)
def test_the_rows_keep_their_index(index, path):
    res = lbr.fit("y ~ x", table().set_axis(index))
    assert_same(again(res, path).resid, res.resid)


def test_a_function_of_ones_own_is_named_asked_for_and_checked(path):
    res = lbr.fit("y ~ squashed(z)", table())
    with pytest.warns(lbr.LocalBayesWarning, match="context={'squashed': squashed}"):
        res.save(path)
    assert_same(lbr.load(path, {"squashed": squashed}).predict(NEW), res.predict(NEW))
    with pytest.raises(lbr.LocalBayesError, match="uses 'squashed' of your own"):
        lbr.load(path)
    with pytest.raises(lbr.LocalBayesError, match="the same 'squashed'"):
        lbr.load(path, {"squashed": np.sin})


@pytest.mark.parametrize("term", ["stats.norm.cdf(z)", "I(x if True else u)"])
def test_save_refuses_what_load_would(term, path):
    with pytest.raises(lbr.LocalBayesError, match="list of safe expressions"):
        lbr.fit(f"y ~ {term}", table()).save(path)
    assert not path.exists()


def test_a_file_without_rows_holds_no_response_and_does_not_grow(path):
    sizes = []
    for n in (3000, 30_000):
        data = table(n)
        lbr.fit("y ~ local(x) + g", data).save(path, data=False)
        members = members_of(path.read_bytes())
        arrays = [np.load(io.BytesIO(own)) for name, own in members.items() if ".npy" in name]
        assert not np.isin(data.y, np.concatenate([own.ravel() for own in arrays])).any()
        assert b"row 7" not in members["fit.json"]
        sizes.append(max(map(len, arrays)))
    assert sizes[1] <= sizes[0] + 20


def test_windows_cannot_do_without_rows_that_are_not_pooled(path):
    with pytest.raises(lbr.LocalBayesError, match="data=True"):
        lbr.fit("y ~ local(x, h=0.3)", table()).save(path, data=False)


def test_a_pool_of_one_row_is_warned_of(path):
    data = table().assign(k=np.r_[np.arange(118) % 20, 30, 31])
    with pytest.warns(lbr.LocalBayesWarning, match="in 2 of these there is one row"):
        lbr.fit("y ~ local(k, h=25)", data).save(path, data=False)


def test_a_level_with_one_row_does_not_give_that_row_away(path):
    data = table().assign(g=["rare", *"a" * 119])
    lbr.fit("y ~ local(x) + u + g", data).save(path, data=False)
    arrays = [own for name, own in members_of(path.read_bytes()).items() if ".npy" in name]
    assert not any(data.u.iloc[0] in np.load(io.BytesIO(own)) for own in arrays)


def test_a_fit_whose_file_would_not_open_is_not_saved(path):
    def restless(x):
        return x + next(shifts, 0)

    shifts = iter(())
    res, shifts = lbr.fit("y ~ restless(x)", table()), iter(range(1000))
    with pytest.raises(lbr.LocalBayesError, match="would not open again"):
        res.save(path)
    assert not path.exists()


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_failed_save_leaves_the_older_file_whole(step, path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    path.write_bytes(GOOD)
    monkeypatch.setattr(os, step, full)
    with pytest.raises(lbr.LocalBayesError, match="No space left.*as it was"):
        lbr.fit("y ~ x", table()).save(path)
    assert path.read_bytes() == GOOD and list(path.parent.iterdir()) == [path]


def rewritten(old, new, content=GOOD, honest=True):
    members = members_of(content)
    assert old.encode() in members["fit.json"]
    changed = members | {"fit.json": members["fit.json"].replace(old.encode(), new.encode())}
    return packed(changed, None if honest else members)


def zipped(name, content):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return stream.getvalue()


def with_array(values):
    np.save(stream := io.BytesIO(), values, allow_pickle=True)
    return packed(members_of(GOOD) | {"arrays/0.npy": stream.getvalue()})


BAD = {
    "empty": (lambda: b"", "not a fit"),
    "pickle": (lambda: pickle.dumps(1), "no pickles"),
    "other zip": (lambda: zipped("notes.txt", "x"), "not a fit"),
    "other JSON": (lambda: zipped("fit.json", "{}"), "not a fit"),
    "cut": (lambda: GOOD[:-200], "cut off"),
    "altered": (lambda: rewritten('"level": 0.0', '"level": 1.0', honest=False), "checksums"),
    "other curve": (lambda: rewritten('"value": ', '"value": 9, "_": '), "stored with it"),
    "newer": (lambda: rewritten('"version": 1', '"version": 2'), "format 2.*Upgrade"),
    "bomb": (lambda: zipped("fit.json", " " * 30_000_000), "would unpack to 30 MB"),
    "objects": (lambda: with_array(np.array([print], dtype=object)), "header promises"),
    "module": (lambda: rewritten('"modules": []', '"modules": [["np", "os"]]'), "modules 'os'"),
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_file_gets_a_clear_error(name, path):
    path.write_bytes(BAD[name][0]())
    with pytest.raises(lbr.LocalBayesError, match=BAD[name][1]):
        lbr.load(path)


@pytest.mark.parametrize("code", UNSAFE + ABSURD, ids=lambda code: code[:30])
def test_a_hostile_formula_is_refused(code, path, monkeypatch):
    monkeypatch.chdir(path.parent)
    lbr.fit("y ~ I(x + 1)", table()).save(path)
    content = rewritten('"modules": []', '"modules": [["pd", "pandas"]]', path.read_bytes())
    path.write_bytes(rewritten("I(x + 1)", code, content))
    with pytest.raises(lbr.LocalBayesError) as error:
        lbr.load(path)
    assert "does not match" not in str(error.value) or "99999" in code
    assert ("safe expressions" in str(error.value)) == (code in UNSAFE)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("window", "h=0.3", "h={}"),
        ("window", "poly(x, 2)", "poly(x, {})"),
        ("theory", "a=1", "a={}"),
        ("theory", "b * x", "b * x + {}"),
        ("groups", "by=g:k", "by=I(k + {})"),
        ("effects", "1 + u", "1 + I(u + {})"),
        ("variance", "local(u)", "local(u + {})"),
        ("poisson", "z / 10", "z / {}"),
        ("student", "y ~", "I(y + {}) ~"),
    ],
)
def test_no_part_of_a_formula_runs_code(file, old, new, path, monkeypatch):
    monkeypatch.chdir(path.parent)
    new = new.format("float(np.save('ran', 1) or 1)")
    path.write_bytes(rewritten(old, new, (FOLDER / f"{file}.lbr").read_bytes()))
    with contextlib.suppress(lbr.LocalBayesError):
        lbr.load(path).model.fit().summary()
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
@pytest.mark.parametrize("cases", [120, pytest.param(3000, marks=pytest.mark.exhaustive)])
def test_a_damaged_file_gives_an_error_or_a_valid_fit(cases):
    command = [sys.executable, "-m", "storage.fuzzing", "1", str(cases)]
    found = json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[1]))
    assert set(found) <= SOUND and found["refused"] > cases / 2 and found["opened"] > cases / 20
