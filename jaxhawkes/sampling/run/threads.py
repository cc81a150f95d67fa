"""Running jobs on several threads, with their results in order."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax

from jaxhawkes.backend.settings import config

T = TypeVar("T")

MOST_THREADS = 16
"""Each holds some 20 MB, and one thread cannot collect the results of more."""


def in_parallel(tasks: Iterable[Callable[[], list[T]]], n_threads: int) -> Iterator[T]:
    """The results of one task after another. A bounded number are made ahead."""
    x64, device = config.jax_enable_x64, config.jax_default_device

    def work(task: Callable[[], list[T]]) -> list[T]:
        with jax.enable_x64(x64), jax.default_device(device):  # The caller's settings may be local to its thread.
            return task()

    ahead: deque[Future[list[T]]] = deque()
    threads = ThreadPoolExecutor(n_threads, thread_name_prefix="jaxhawkes")
    try:
        for task in tasks:
            ahead.append(threads.submit(work, task))
            if len(ahead) > 2 * n_threads:
                yield from ahead.popleft().result()
        while ahead:
            yield from ahead.popleft().result()
    finally:
        threads.shutdown(cancel_futures=True)
