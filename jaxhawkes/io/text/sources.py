"""The bytes of a file of events, within a limit on size, and as UTF-8 if they are text."""

import gzip
import io
import os
import zlib
from pathlib import Path
from typing import IO

from jaxhawkes.errors import HawkesError
from jaxhawkes.io import documents

MAX_BYTES = 2**29
_OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or an archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"ARROW1": "a Feather file",
    b"\x93NUMPY": "a NumPy array",
    b"\x89HDF": "an HDF5 file",
}
_WAY_OUT = "Save it as CSV, or read it with pandas or polars and give the frame to load_events."


def head_of(file: Path) -> bytes:
    """The first bytes of a regular file. A pipe is left unread."""
    try:
        if file.is_file():
            with open(file, "rb") as source:
                return source.read(64)
    except OSError:
        pass  # Reading it as text reports that.
    return b""


def is_npz(file: Path) -> bool:
    """Whether a file is named or made like an NPZ file."""
    head = head_of(file)
    return file.suffix.lower() == ".npz" or (head.startswith(b"PK\x03\x04") and b".npy" in head)


def is_parquet(head: bytes) -> bool:
    return head.startswith(b"PAR1") and not head[4:5].isalnum() and head[4:5] not in (b",", b";", b"\t", b"\n")


def read_bytes(file: Path | IO[bytes] | IO[str]) -> bytes:
    try:
        if isinstance(file, Path):
            with open(file, "rb") as source:
                _check_size(os.fstat(source.fileno()).st_size)
                data = _within_limit(source)
        else:
            data = _within_limit(file)
        return _within_limit(gzip.open(io.BytesIO(data))) if data.startswith(b"\x1f\x8b") else data
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        raise HawkesError(
            f"cannot read it ({getattr(error, 'strerror', None) or error}). Check the path."
        ) from None


def as_text(data: bytes) -> tuple[bytes, str | None]:
    """The text as UTF-8 with line feeds, and the code page that was assumed if the file is not Unicode."""
    for magic, what in _OTHER_FORMATS.items():
        if data.startswith(magic):
            raise HawkesError(f"it is {what}, and not delimited text. {_WAY_OUT}")
    guess = None
    if not data.isascii() or b"\0" in data:
        try:
            text, guess = documents.decode(data)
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


def _within_limit(source: IO[bytes] | IO[str] | gzip.GzipFile) -> bytes:
    blocks, size = [], 0
    while block := source.read(2**25):
        blocks.append(block.encode() if isinstance(block, str) else block)
        _check_size(size := size + len(block))
    return b"".join(blocks)


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise HawkesError(
            f"it is larger than {MAX_BYTES // 2**20} MiB, the limit for text. "
            "Read it with pandas or polars, and give the frame to load_events or its columns to as_events."
        )
