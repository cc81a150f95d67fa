"""The far side of a `processes.Worker`: it makes the calls of one workload on request, and times them."""

import importlib
import os
import pickle
import resource
import sys
import time
from typing import Any


def serve(checkout: str) -> None:
    """`jaxhawkes` is that of `checkout`. This package is imported already, and so stays the caller's."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    sys.path.insert(0, checkout)
    module, name, arguments = pickle.load(sys.stdin.buffer)
    calls = getattr(importlib.import_module(module), name)(*arguments)
    while sys.stdin.buffer.peek(1):
        call = calls[pickle.load(sys.stdin.buffer)]
        began = time.perf_counter()
        result = call()
        if "jax" in sys.modules:
            sys.modules["jax"].block_until_ready(result)
        units = result if type(result) is int else 1
        del result
        pickle.dump(
            (time.perf_counter() - began, units, megabytes(resource.getrusage(resource.RUSAGE_SELF))), replies
        )
        replies.flush()


def megabytes(usage: Any) -> float:
    """The peak of resident memory."""
    return usage.ru_maxrss / 1e6 if sys.platform == "darwin" else usage.ru_maxrss * 1024 / 1e6
