"""The progress bar, in memory and on each kind of Dask scheduler."""

import sys
import time

import dask
import distributed
import pytest
from cases import NEW, fit, table

from localbayes import progress

pytestmark = pytest.mark.xdist_group("progress")


@pytest.fixture
def at_once(monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0)


@pytest.fixture(scope="module")
def client():
    with distributed.Client(
        processes=False,
        n_workers=1,
        threads_per_worker=1,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        host="127.0.0.1",
        protocol="tcp://",
        set_as_default=False,
    ) as client:
        yield client


def slowly(k):
    time.sleep(0.12)
    return k * k


def watched(work=slowly):
    with progress.busy(True):
        return progress.watch([dask.delayed(work)(k) for k in range(3)], "Squaring")


@pytest.mark.parametrize(("setting", "shown"), [(True, True), (False, False), ("auto", False)])
def test_the_setting_decides(at_once, capsys, setting, shown):
    fit("gaussian", table(), progress=setting).predict(NEW)
    assert ("%|" in capsys.readouterr().err) == shown


def test_quick_work_shows_nothing(capsys):
    with progress.busy(True):
        assert list(progress.track(range(3), "Counting")) == [0, 1, 2]
    assert capsys.readouterr() == ("", "")


def test_a_notebook_needs_no_widgets(at_once, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    with progress.busy("auto"):
        for _ in progress.track(range(2), "Outer"):
            list(progress.track(range(2), "Inner"))
    shown = capsys.readouterr().err
    assert "Outer" in shown and "Inner" not in shown


def test_work_stays_on_the_users_scheduler(at_once, client, capsys):
    with client.as_current(), dask.config.set(scheduler="sync"):
        assert watched(lambda k: k + (distributed.worker.thread_state.__dict__ != {})) == (0, 1, 2)
    assert "Squaring" in capsys.readouterr().err


def test_a_cluster_counts_its_tasks_and_passes_on_errors(at_once, client, capsys):
    with dask.config.set(scheduler=client):
        assert watched() == (0, 1, 4)
        assert "/3 [" in capsys.readouterr().err
        with pytest.raises(ZeroDivisionError):
            watched(lambda k: 1 / slowly(k))
