"""The bytes of a file of events, within a limit on size, and as UTF-8 if they are text."""

import gzip
import io
import os
import zlib
from typing import IO, Any

from jaxhawkes.errors import HawkesError
from jaxhawkes.io import documents
from jaxhawkes.io.atomic import FilePath, as_path

MAX_BYTES = 2**29
_OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or an archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"PAR1": "a Parquet file",
    b"\x93NUMPY": "a NumPy array",
    b"\x89HDF": "an HDF5 file",
}
_WAY_OUT = "Save it as CSV, or read it in Python and give its columns to as_events."


def is_npz(path: FilePath) -> bool:
    """Whether a file is named or made like an NPZ file. A pipe is left unread."""
    file = as_path(path)
    if file.suffix.lower() == ".npz":
        return True
    try:
        if file.is_file():
            with open(file, "rb") as source:
                head = source.read(64)
            return head.startswith(b"PK\x03\x04") and b".npy" in head
    except OSError:
        pass  # Reading it as text reports that.
    return False


def read_text(file: FilePath | IO[Any]) -> tuple[bytes, str | None]:
    """The text as UTF-8 with line feeds, and the code page that was assumed if the file is not Unicode."""
    try:
        if hasattr(file, "read"):
            data = _within_limit(file)
        else:
            with open(as_path(file), "rb") as source:
                _check_size(os.fstat(source.fileno()).st_size)
                data = _within_limit(source)
        if data.startswith(b"\x1f\x8b"):
            data = _within_limit(gzip.open(io.BytesIO(data)))  # noqa: SIM115
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        raise HawkesError(
            f"cannot read it ({getattr(error, 'strerror', None) or error}). Check the path."
        ) from None
    for magic, what in _OTHER_FORMATS.items():
        if data.startswith(magic):
            raise HawkesError(f"it is {what}, and not delimited text. {_WAY_OUT}")
    guess = None
    if not data.isascii() or b"\0" in data:
        try:
            text, guess = documents._decode(data)
        except HawkesError:
            line = data.count(b"\n", 0, max(data.find(b"\0"), 0)) + 1
            where = f" (line {line} has a zero byte)" if line > 1 else ""
            raise HawkesError(f"it is not text, or its encoding is damaged{where}. {_WAY_OUT}") from None
        data = text.lstrip("\ufeff").encode("utf-8", "replace")
    if data[:64].lstrip().startswith((b"{", b"[{", b"[[", b"[\n")):
        raise HawkesError(f"it looks like JSON, and not like delimited text. {_WAY_OUT}")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.rstrip(b"\x1a"), guess  # Ctrl-Z ends files from some Windows tools.


def _within_limit(source: Any) -> bytes:
    blocks, size = [], 0
    while block := source.read(2**25):
        blocks.append(block.encode() if isinstance(block, str) else block)
        _check_size(size := size + len(block))
    return b"".join(blocks)


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise HawkesError(
            f"it is larger than {MAX_BYTES // 2**20} MiB, the limit for text. "
            "Read it with pandas or polars, and give its columns to as_events."
        )
