"""Running a command, and turning whatever stops it into one line and an exit status."""

import errno
import importlib
import os
import sys
from collections.abc import Sequence

from jaxhawkes.cli import arguments, process
from jaxhawkes.cli.text import in_flags
from jaxhawkes.core.text import printable
from jaxhawkes.errors import HawkesError

_FAILED, _BAD_INPUT, _BROKEN_PIPE = 1, 2, 141


def run(argv: Sequence[str] | None) -> int:
    with process.plain_output():
        try:
            status = _dispatch(argv)
            sys.stdout.flush()
            return status
        except HawkesError as error:
            return _fail(in_flags(str(error)), _BAD_INPUT)
        except OSError as error:
            process.abandon_stdout()
            if isinstance(error, BrokenPipeError) or (sys.platform == "win32" and error.errno == errno.EINVAL):
                return _BROKEN_PIPE
            return _fail(f"Cannot write the output: {error.strerror or error}. Choose another place.", _FAILED)
        except MemoryError:
            return _fail("Out of memory. Close other programs, or use a model with fewer types.", _FAILED)
        except Exception as error:
            if os.environ.get("JAXHAWKES_DEBUG"):
                raise
            summary = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
            return _fail(f"Unexpected {summary} (set JAXHAWKES_DEBUG=1 for the traceback).", _FAILED)


def _dispatch(argv: Sequence[str] | None) -> int:
    try:
        options = arguments.parse(argv)
    except SystemExit as finished:  # argparse has printed the help, the version or an error.
        return _BAD_INPUT if finished.code else 0
    with process.jax_settings(cache=options.cache):
        # Each command is a module, and only they import JAX.
        importlib.import_module(f"jaxhawkes.cli.{options.command}").run(options)
    return 0


def _fail(message: str, status: int) -> int:
    print(f"jaxhawkes: error: {printable(message)}", file=sys.stderr)
    return status
