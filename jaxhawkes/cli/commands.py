"""Running a command, and turning whatever stops it into one line and an exit status.

What it changes in its process, the output and JAX's settings, is undone at the end.
"""

import codecs
import contextlib
import errno
import importlib
import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence

from jaxhawkes.cli.flags import in_flags
from jaxhawkes.cli.options import parse
from jaxhawkes.core.text import printable
from jaxhawkes.errors import HawkesError

_FAILED, _BAD_INPUT, _BROKEN_PIPE = 1, 2, 141
_SPELLINGS = {"→": "->", "θ": "theta", "η": "eta", "ρ": "rho", "×": "x", "≥": ">=", "±": "+-"}


def run(argv: Sequence[str] | None) -> int:
    with _plain_output():
        try:
            status = _dispatch(argv)
            sys.stdout.flush()
            return status
        except HawkesError as error:
            return _fail(in_flags(str(error)), _BAD_INPUT)
        except OSError as error:
            _abandon_stdout()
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
        options = parse(argv)
    except SystemExit as finished:  # argparse has printed the help, the version or an error.
        return _BAD_INPUT if finished.code else 0
    with _jax_settings(cache=options.cache):
        # Each command is a module, and only they import JAX.
        importlib.import_module(f"jaxhawkes.cli.{options.command}").run(options)
    return 0


def _fail(message: str, status: int) -> int:
    print(f"jaxhawkes: error: {printable(message)}", file=sys.stderr)
    return status


@contextlib.contextmanager
def _plain_output() -> Iterator[None]:
    """Warnings take one line, and a character that the output's encoding lacks is spelled out."""

    def show(message: Warning | str, *_: object, **__: object) -> None:
        text = printable(in_flags(" ".join(str(message).splitlines())))
        if text not in shown:
            shown.add(text)
            print(f"jaxhawkes: warning: {text}", file=sys.stderr)

    shown: set[str] = set()
    codecs.register_error("jaxhawkes", _spell)
    with contextlib.ExitStack() as undo:
        undo.enter_context(warnings.catch_warnings())
        warnings.showwarning = show
        for name, redirect in [("stdout", contextlib.redirect_stdout), ("stderr", contextlib.redirect_stderr)]:
            if (stream := getattr(sys, name)) is None:  # The caller has closed it.
                stream = undo.enter_context(redirect(undo.enter_context(open(os.devnull, "w"))))
            if isinstance(stream, io.TextIOWrapper):
                undo.callback(stream.reconfigure, errors=stream.errors)
                stream.reconfigure(errors="jaxhawkes")
        yield


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    return _SPELLINGS.get(character, ascii(character)[1:-1]), error.start + 1


def _abandon_stdout() -> None:
    """If what is buffered cannot be written, drop it, or Python would complain about it on exit."""
    try:
        sys.stdout.flush()
    except OSError:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())


@contextlib.contextmanager
def _jax_settings(cache: bool) -> Iterator[None]:
    """float64 in every thread, and no compiled code on disk unless `cache`."""
    import jax

    settings = {"jax_enable_x64": True} | ({} if cache else {"jax_enable_compilation_cache": False})
    with contextlib.ExitStack() as undo:
        for name, value in settings.items():
            # A value that already holds may be this thread's alone, and restoring it would set it for all.
            if (before := getattr(jax.config, name)) != value:
                undo.callback(jax.config.update, name, before)
                jax.config.update(name, value)
        yield
