"""What the command changes in its process, and undoes at the end: the output and JAX's settings."""

import codecs
import contextlib
import io
import os
import sys
import warnings
from collections.abc import Iterator

from jaxhawkes.cli.text import in_flags
from jaxhawkes.core.text import printable

_SPELLINGS = {"→": "->", "θ": "theta", "η": "eta", "ρ": "rho", "×": "x", "≥": ">=", "±": "+-"}


@contextlib.contextmanager
def plain_output() -> Iterator[None]:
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


def abandon_stdout() -> None:
    """If what is buffered cannot be written, drop it, or Python would complain about it on exit."""
    try:
        sys.stdout.flush()
    except OSError:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())


@contextlib.contextmanager
def jax_settings(cache: bool) -> Iterator[None]:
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
