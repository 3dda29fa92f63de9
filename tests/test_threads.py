"""Fits in several threads, and on several, leave the process as they found it."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from cases import band, fit, table
from threadpoolctl import threadpool_info, threadpool_limits

import localbayes as lbr
from localbayes.errors import ignoring
from localbayes.threads import in_parallel, one_blas_thread


def blas_threads():
    return [one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"]


def state():
    random = np.random.get_state()[1].tolist()
    return blas_threads(), list(warnings.filters), np.geterr(), random


@pytest.mark.parametrize("terms", ["local(x)", "local(x) + log(u) + g", "local(x, h=0.3)"])
def test_overlapping_fits_agree_and_change_no_global_state(terms):
    def work(_):
        res = fit("poisson", table(), terms)
        return band(res, table()[:5]), res.params

    alone = work(0)[0]
    with threadpool_limits(2):
        before = state()
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(work, range(6)))
        assert state() == before
    for own, _ in found:
        np.testing.assert_allclose(own, alone, rtol=1e-9)


def test_the_limit_is_lifted_after_a_refusal():
    with threadpool_limits(2):
        before = blas_threads()
        with pytest.raises(lbr.LocalBayesError):
            fit("poisson", table().assign(count=-1))
        assert blas_threads() == before


@pytest.mark.parametrize("threads", [1, 2])
def test_a_pass_takes_as_many_threads_as_blas_had(threads):
    with threadpool_limits(threads), one_blas_thread():
        assert set(blas_threads()) == {1}
        found = list(in_parallel(lambda k: (k, threading.get_ident()), range(20)))
    assert [k for k, _ in found] == list(range(20))
    assert (threading.get_ident() in {own for _, own in found}) == (threads == 1)


def test_a_long_fit_does_not_depend_on_the_number_of_threads():
    x, u, noise = np.random.default_rng(0).uniform(size=(3, 300_000))
    data, found = pd.DataFrame({"x": x, "u": u, "y": np.sin(5 * x) + u + noise}), []
    for threads in (1, 2):
        with threadpool_limits(threads):
            found.append(band(fit("gaussian", data, "local(x) + u"), data[:5]))
    np.testing.assert_array_equal(*found)


def test_warnings_are_ignored_in_one_thread_alone():
    with warnings.catch_warnings(record=True, action="always") as shown, ignoring(RuntimeWarning):
        warnings.warn("here", RuntimeWarning, stacklevel=1)
        with ThreadPoolExecutor(1) as pool:
            pool.submit(warnings.warn, "there", RuntimeWarning).result()
    assert [str(one.message) for one in shown] == ["there"]


def test_running_out_of_memory_names_a_remedy(monkeypatch):
    def refuse(*_):
        raise MemoryError

    monkeypatch.setattr("localbayes.model.run", refuse)
    with pytest.raises(lbr.LocalBayesError, match=r"out of memory.*as a global term"):
        fit("gaussian", table(), "local(x) + start(x + g)")
