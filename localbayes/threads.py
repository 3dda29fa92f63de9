"""Threads where they help: over batches of rows, and not inside small linear algebra.

NumPy and SciPy each have a pool of BLAS threads. On small matrices the two fight, and a fit takes
up to three times as long. So both are held to one thread while the package works, and as many
threads as they had are spent on passes over the rows instead.
"""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST = 8  # threads in a pass: beyond that it waits on memory, and each holds a batch's tables


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _Limit:
    """It belongs to the process, so the first caller sets it and the last one lifts it."""

    def __init__(self) -> None:
        self.lock, self.callers, self.threads = threading.Lock(), 0, 1
        self.limiter: Any = None

    def enter(self) -> None:
        with self.lock:
            if not self.callers:
                given = [library.num_threads for library in _blas().lib_controllers]
                self.threads, self.limiter = min(given, default=1), _blas().limit(limits=1)
            self.callers += 1

    def leave(self) -> None:
        with self.lock:
            self.callers -= 1
            if not self.callers:
                self.threads = 1
                self.limiter.restore_original_limits()

    def after_fork(self) -> None:
        """Another thread may have held the lock, and does not exist in the child."""
        self.lock = threading.Lock()


_LIMIT = _Limit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_LIMIT.after_fork)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    _LIMIT.enter()
    try:
        yield
    finally:
        _LIMIT.leave()


def in_parallel(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """As `map`, in order, so that a sum does not depend on the number of threads."""
    threads = min(_LIMIT.threads, _MOST, len(items))
    if threads < 2:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        running = deque[Future[Result]]()
        for item in items:
            running.append(pool.submit(copy_context().run, function, item))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
