"""What the command changes in its process, and undoes at the end: signals, output and JAX's settings."""

import codecs
import contextlib
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxhawkes.cli.text import in_flags
from jaxhawkes.formats.atomic import discard_drafts

_STOPPING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_SPELLINGS = {"→": "->", "θ": "theta", "η": "eta", "ρ": "rho", "×": "x", "≥": ">="}


@contextlib.contextmanager
def clean_exit_on_signals() -> Iterator[None]:
    with contextlib.ExitStack() as undo:
        for number in _STOPPING if threading.current_thread() is threading.main_thread() else ():
            # A signal that nohup or the shell has turned off stays off.
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                undo.callback(signal.signal, number, signal.signal(number, _stop))
        yield


def _stop(number: int, frame: Any) -> None:
    """Die of the signal, so that a calling script stops too.

    An exception would wait for the sampling threads, and is lost if it lands in JAX's garbage-collection hook.
    """
    discard_drafts()
    with contextlib.suppress(OSError):
        os.write(2, b"\njaxhawkes: interrupted\n")
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # The first process of a container is immune to its own signals.


@contextlib.contextmanager
def plain_output() -> Iterator[None]:
    """Warnings take one line, and a character that the output's encoding lacks is spelled out."""

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        text = in_flags(str(message))
        if text.startswith("Error reading persistent compilation cache"):
            # JAX compiles anew, but never replaces the entry.
            folder = jax.config.values["jax_compilation_cache_dir"]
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
    """float64 and the persistent compilation cache, in every thread."""
    settings: dict[str, Any] = {"jax_enable_x64": True}
    folder = _usable_cache_folder() if cache else None
    if folder is None:
        settings["jax_enable_compilation_cache"] = False
    else:
        settings["jax_compilation_cache_dir"] = folder
        if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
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


def _usable_cache_folder() -> str | None:
    chosen = jax.config.values["jax_compilation_cache_dir"]
    if chosen and "://" in chosen:
        return chosen
    try:
        folder = Path(chosen) if chosen else _user_cache() / "jaxhawkes"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # It holds code that will be run.
    except (OSError, RuntimeError):  # The second is for a user without a home.
        return None
    return str(folder)


def _user_cache() -> Path:
    for variable in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.path.isabs(folder := os.environ.get(variable, "")):
            return Path(folder)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
