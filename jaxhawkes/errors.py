"""The error that bad input raises, and what messages and warnings share."""

import inspect
import os
import sys
import traceback
import warnings
from itertools import takewhile

_LONGEST_SHOWN = 60


class HawkesError(ValueError):
    """Bad input. The message names the value, the rule that it breaks and the way out."""


def quote(value: object) -> str:
    """An argument for a message: itself if it is short, and otherwise what kind of thing it is."""
    if isinstance(value, type):
        return f"the class {value.__name__}"
    shape = getattr(value, "shape", None)
    if isinstance(shape, tuple) and shape:
        of = f" of {value.dtype}" if hasattr(value, "dtype") else ""
        kind = "array" if type(value).__module__.startswith(("numpy", "jax")) else type(value).__name__
        return f"{_with_article(kind)}{of} with shape {shape}"
    length = len(value) if isinstance(value, str | bytes | list | tuple | dict | set) else 0
    if length <= _LONGEST_SHOWN and not (isinstance(value, int) and value.bit_length() > 128):
        text = repr(value)
        if len(text) <= _LONGEST_SHOWN and "\n" not in text and " at 0x" not in text:
            return text
    return _with_article(type(value).__name__) + (f" of length {length}" if length else "")


def _with_article(noun: str) -> str:
    return f"{'an' if noun[0].lower() in 'aeiou' else 'a'} {noun}"


def warn_caller(message: str | None) -> None:
    """Warn, if there is a message, at the line that called this package."""
    if message is not None:
        files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe()))
        package = os.path.dirname(__file__) + os.sep
        # A warning from a rule of differentiation has JAX's frames between ours.
        inner = package, *(folder + os.sep for folder in getattr(sys.modules.get("jax"), "__path__", ()))
        warnings.warn(message, stacklevel=1 + len(list(takewhile(lambda file: file.startswith(inner), files))))
