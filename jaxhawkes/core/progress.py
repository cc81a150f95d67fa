"""The package's one progress bar."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

_SECONDS_BEFORE_BAR = 1.0


@contextlib.contextmanager
def progress_bar(
    label: str, total: float | None = None, show: bool | None = None
) -> Iterator[Callable[..., None]]:
    """Yields `advance(amount=1)`. Without a `total` the bar counts, and `label` says what.

    By default it appears after a second, in a terminal or a notebook. `show` makes it appear at once, or never.
    """
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    due = time.monotonic() + _SECONDS_BEFORE_BAR if show is None and is_watched else None
    bar, done = _new_bar(label, total, 0) if show else None, 0.0

    def advance(amount: float = 1) -> None:
        nonlocal bar, done
        done += amount
        if bar is not None:
            bar.update(amount if total is None else min(amount, total - bar.n))
        elif due is not None and time.monotonic() > due:
            bar = _new_bar(label, total, done)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()


def _new_bar(label: str, total: float | None, done: float) -> Any:
    from tqdm.auto import tqdm  # Slow to import, and seldom needed.

    class Bar(tqdm):
        monitor_interval = 0  # The monitor is a thread, which would outlive the call.

    # The lock that tqdm would make belongs to multiprocessing, and fixes the process's start method.
    Bar.set_lock(threading.RLock())
    layout = "{desc}: {n:,.0f}" if total is None else "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    return Bar(desc=label, total=total, initial=done, bar_format=layout, leave=False, miniters=0)
