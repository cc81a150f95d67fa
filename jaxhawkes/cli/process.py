"""What the command changes in its process, and undoes at the end: the output and JAX's settings."""

import codecs
import contextlib
import io
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxhawkes.cli.text import in_flags, printable

_SPELLINGS = {"→": "->", "θ": "theta", "η": "eta", "ρ": "rho", "×": "x", "≥": ">="}


@contextlib.contextmanager
def plain_output() -> Iterator[None]:
    """Warnings take one line, and a character that the output's encoding lacks is spelled out."""

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        text = printable(in_flags(" ".join(str(message).splitlines())))
        if text.startswith("Error reading persistent compilation cache"):
            # JAX compiles anew, but never replaces the entry.
            folder = sys.modules["jax"].config.values["jax_compilation_cache_dir"]
            text = f"Some compiled code in {folder} cannot be read, which slows the start. Delete that folder."
        if text not in shown:
            shown.add(text)
            print(f"jaxhawkes: warning: {text}", file=sys.stderr)

    shown: set[str] = set()
    codecs.register_error("jaxhawkes", _spell)
    with contextlib.ExitStack() as undo:
        undo.enter_context(warnings.catch_warnings())
        warnings.showwarning = show
        warnings.filterwarnings("ignore", "Error writing persistent compilation cache")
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
    """float64 in every thread, and no compiled code on disk unless `cache`.

    The library keeps its own programs. JAX's cache is used only if the user has chosen a folder for it.
    """
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    settings: dict[str, Any] = {"jax_enable_x64": True}
    folder = jax.config.values["jax_compilation_cache_dir"]
    if not cache or (folder and not _is_usable(folder)):
        settings["jax_enable_compilation_cache"] = False
    elif folder and "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        settings["jax_persistent_cache_min_compile_time_secs"] = 0.0
    with contextlib.ExitStack() as undo:
        # JAX reads its cache settings once, unless it is reset.
        compilation_cache.reset_cache()
        undo.callback(compilation_cache.reset_cache)
        for name, value in settings.items():
            # A value that already holds may be this thread's alone, and restoring it would set it for all.
            if (before := getattr(jax.config, name)) != value:
                undo.callback(jax.config.update, name, before)
                jax.config.update(name, value)
        yield


def _is_usable(folder: str) -> bool:
    try:
        if "://" not in folder:
            Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)  # It holds code that will be run.
    except OSError:
        return False
    return True
