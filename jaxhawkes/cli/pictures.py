"""The file that `--plot` writes."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from jaxhawkes.errors import HawkesError
from jaxhawkes.formats.atomic import atomic_write

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")


@contextlib.contextmanager
def picture(path: str | None, width: float, height: float) -> Iterator["Figure | None"]:
    """A figure that is saved when the block ends. What would stop that raises on entry, before a long run."""
    if path is None:
        yield None
        return
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in _FORMATS:
        raise HawkesError(f"--plot is {path!r}; the name must end in one of .{', .'.join(_FORMATS)}.")
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise HawkesError("--plot needs matplotlib. Install it with `pip install matplotlib`.") from None
    with atomic_write(path) as file:
        # A figure made without pyplot needs no display.
        figure = Figure(figsize=(width, height), layout="constrained")
        yield figure
        figure.savefig(file, format=kind, dpi=150)
