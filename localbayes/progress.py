"""A progress bar that appears only once a loop has run for a few seconds."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

from .threads import one_blas_thread

Item = TypeVar("Item")
DELAY = 2.0
_began: ContextVar[float | None] = ContextVar("began", default=None)
_drawing: ContextVar[bool] = ContextVar("drawing", default=False)


@contextmanager
def busy(progress: bool | str) -> Iterator[None]:
    """Round all long work. A bar may show always, never, or ('auto') where a person is watching."""
    if progress == "auto":
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    token = _began.set(time.monotonic() if progress else None)
    try:
        with one_blas_thread():
            yield
    finally:
        _began.reset(token)


def _bar(label: str, **options: Any) -> Any:
    """In plain text, which a notebook shows too, and without widgets."""
    from tqdm import tqdm

    waited = time.monotonic() - (_began.get() or 0)
    return tqdm(desc=label, delay=max(DELAY - waited, 0), leave=False, file=sys.stderr, **options)


def track(items: Sequence[Item], label: str) -> Iterator[Item]:
    """Yield `items`. Only the outermost loop of more than one item draws."""
    if _began.get() is None or _drawing.get() or len(items) < 2:
        yield from items
        return
    _drawing.set(True)
    try:
        with _bar(label, iterable=items) as bar:
            yield from bar
    finally:
        _drawing.set(False)


def _on_cluster(client: Any, tasks: list[Any], label: str) -> tuple[Any, ...]:
    from distributed import wait
    from distributed.diagnostics.progressbar import TextProgressBar

    class Feed(TextProgressBar):
        """The scheduler's count of the tasks behind some futures, passed on to the bar."""

        def _draw_bar(self, remaining: int, all: int, **_: Any) -> None:
            bar.total = all
            bar.update(all - remaining - bar.n)

        def _draw_stop(self, **_: Any) -> None:
            pass

    futures = client.compute(tasks)
    with _bar(label) as bar:
        try:
            with client.as_current():
                wait(futures, timeout=DELAY)
        except TimeoutError:
            Feed(futures, scheduler=client.scheduler.address, interval="50ms")
            time.sleep(0.15)  # for the feed to end, or closing the client now would log an error
    return tuple(client.gather(futures))


def watch(tasks: list[Any], label: str) -> tuple[Any, ...]:
    """Compute Dask tasks on the scheduler that `dask.compute` would use."""
    import dask

    if _began.get() is None:
        return tuple(dask.compute(*tasks))
    client = getattr(dask.base.get_scheduler(collections=tasks), "__self__", None)
    if hasattr(client, "gather"):
        return _on_cluster(client, tasks, label)
    from tqdm.dask import TqdmCallback

    with TqdmCallback(tqdm_class=partial(_bar, label)):
        return tuple(dask.compute(*tasks))
