"""A progress bar that appears only once a loop has run for a few seconds."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Item = TypeVar("Item")
DELAY = 2.0
_began: ContextVar[float | None] = ContextVar("began", default=None)
_busy: ContextVar[bool] = ContextVar("busy", default=False)


@contextmanager
def showing(progress: bool | str) -> Iterator[None]:
    """Allow a bar inside the block: always, never, or ('auto') where a person is watching."""
    if progress == "auto":
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    token = _began.set(time.monotonic() if progress else None)
    try:
        yield
    finally:
        _began.reset(token)


def track(items: Sequence[Item], label: str) -> Iterator[Item]:
    """Yield `items`. Only the outermost loop of more than one item draws."""
    began = _began.get()
    if began is None or _busy.get() or len(items) < 2:
        yield from items
        return
    _busy.set(True)
    line, drawn = "", 0.0
    try:
        for done, item in enumerate(items):
            now = time.monotonic()
            if now - began >= DELAY and now - drawn > 0.1:
                share = done / len(items)
                line, drawn = f"{label} [{'#' * int(30 * share):<30}] {share:4.0%}", now
                print("\r" + line, end="", file=sys.stderr, flush=True)
            yield item
    finally:
        _busy.set(False)
        if line:
            print("\r" + " " * len(line) + "\r", end="", file=sys.stderr, flush=True)


def watch(tasks: list[Any], label: str) -> tuple[Any, ...]:
    """Compute Dask tasks, with Dask's own bar for the scheduler in use."""
    import dask
    from dask.diagnostics import ProgressBar

    if _began.get() is None:
        return tuple(dask.compute(*tasks))
    try:
        import distributed

        futures = distributed.default_client().compute(tasks)
    except (ImportError, ValueError):
        with ProgressBar(minimum=DELAY, out=sys.stderr):
            return tuple(dask.compute(*tasks))
    try:
        distributed.wait(futures, timeout=DELAY)
    except TimeoutError:
        print(label, file=sys.stderr)
        distributed.progress(futures)
    return tuple(future.result() for future in futures)
