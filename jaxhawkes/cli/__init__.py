"""The command `jaxhawkes`.

Nothing else is imported until Ctrl-C is taken care of: an interrupt inside JAX's import crashes, or is lost.
"""

import os
import signal
import sys
from collections.abc import Sequence

__all__ = ["main"]

_STOPPING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, by default that of `sys.argv`, and return its exit status."""
    before = {}
    for number in _STOPPING:
        # A signal that nohup or the shell has turned off stays off.
        if signal.getsignal(number) not in (signal.SIG_IGN, None):
            try:
                before[number] = signal.signal(number, _stop)
            except ValueError:  # Only the main thread has signals.
                break
    try:
        from jaxhawkes.cli.commands import run

        return run(argv)
    finally:
        # A process that is the command has yet to shut JAX down, which an interrupt must not unwind either.
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if argv is None else handler)


def _stop(number: int, frame: object) -> None:
    """Die of the signal, so that a calling script stops too.

    An exception would wait for the sampling threads, and is lost if it lands in JAX's garbage-collection hook.
    """
    try:
        # There are no drafts until that module has been imported.
        getattr(sys.modules.get("jaxhawkes.core.atomic"), "discard_drafts", lambda: None)()
        os.write(2, b"\njaxhawkes: interrupted\n")
    finally:
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
        os._exit(128 + number)  # The first process of a container is immune to its own signals.
