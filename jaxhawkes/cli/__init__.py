"""The command `jaxhawkes`."""

import os
import sys
from collections.abc import Sequence

from jaxhawkes.cli import arguments, describe, process, sample, tune
from jaxhawkes.cli.text import in_flags
from jaxhawkes.errors import HawkesError

__all__ = ["main"]

_COMMANDS = {"sample": sample.run, "tune": tune.run, "describe": describe.run}
_FAILED, _BAD_INPUT, _BROKEN_PIPE = 1, 2, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, by default that of `sys.argv`, and return its exit status."""
    with process.clean_exit_on_signals(), process.plain_output():
        try:
            status = _run(argv)
            sys.stdout.flush()
            return status
        except HawkesError as error:
            return _fail(in_flags(str(error)), _BAD_INPUT)
        except BrokenPipeError:
            process.abandon_stdout()
            return _BROKEN_PIPE
        except OSError as error:
            process.abandon_stdout()
            return _fail(f"Cannot write the output: {error.strerror or error}. Choose another place.", _FAILED)
        except MemoryError:
            return _fail("Out of memory. Close other programs, or use a model with fewer types.", _FAILED)
        except Exception as error:
            if os.environ.get("JAXHAWKES_DEBUG"):
                raise
            summary = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
            return _fail(f"Unexpected {summary} (set JAXHAWKES_DEBUG=1 for the traceback).", _FAILED)


def _run(argv: Sequence[str] | None) -> int:
    try:
        options = arguments.parse(argv)
    except SystemExit as finished:  # argparse has printed the help, the version or an error.
        return _BAD_INPUT if finished.code else 0
    with process.jax_settings(cache=options.cache):
        _COMMANDS[options.command](options)
    return 0


def _fail(message: str, status: int) -> int:
    print(f"jaxhawkes: error: {message}", file=sys.stderr)
    return status
