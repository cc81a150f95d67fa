"""Writing a file so that it is either complete or as it was."""

import contextlib
import errno
import os
import re
import secrets
import shutil
import socket
import sys
import tempfile
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

from jaxhawkes.errors import HawkesError, quote

if sys.platform != "win32":
    import fcntl

FilePath = str | os.PathLike[str]

_drafts: dict[Path, BinaryIO | None] = {}
_copies: dict[BinaryIO, Path] = {}
"""Finished content that is being copied over a file."""
_next_sweeps: dict[Path, float] = {}
_DRAFT = re.compile(r"\.jaxhawkes-(?:(?P<host>[0-9a-f]{8})-)?[0-9a-f]{16}\.part")
_SURELY_ABANDONED = 7 * 86_400
"""Seconds without a change, for a draft whose writer's lock may not be seen from here."""
_DESCRIPTORS = re.compile(r"/dev/fd|/proc/.+/fd")


def as_path(path: FilePath) -> Path:
    """`path` with a leading `~` expanded."""
    text = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not isinstance(text, str) or not text or "\0" in text:
        raise HawkesError(f"path is {quote(path)}; it must be the name of a file.")
    return Path(os.path.expanduser(text))


@contextlib.contextmanager
def atomic_write(path: FilePath) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` when the block ends, unless it ends with an exception.

    A place that cannot be written raises on entry. A link is followed. Owner, group and permissions are kept.
    """
    named = as_path(path)
    with contextlib.ExitStack() as cleanup:
        try:
            file, finish = _prepare(named, cleanup)
        except FileNotFoundError:
            raise HawkesError(
                f"Cannot write {named}: the folder {named.parent} does not exist. Create it first."
            ) from None
        except OSError as error:
            raise HawkesError(f"Cannot write {named}: {error.strerror}. Choose another place.") from None
        yield file
        finish()


def discard_drafts() -> None:
    """Leave every file whole and no draft behind, in a process that is about to end without unwinding."""
    for source, target in list(_copies.items()):
        with contextlib.suppress(OSError):
            _overwrite(source, target)
    for draft, file in list(_drafts.items()):
        if file is not None:
            # Windows cannot remove an open file, and a signal handler cannot wait for the buffer's lock.
            with contextlib.suppress(OSError, ValueError):
                getattr(file, "raw", file).close()
        _discard(draft)


def _prepare(named: Path, cleanup: contextlib.ExitStack) -> tuple[BinaryIO, Callable[[], None]]:
    """The file to write, and what puts it in place."""
    if named.exists() and not named.is_file():
        # A pipe or a device has no content to keep, and must not be replaced by a file.
        return cleanup.enter_context(open(named, "wb")), lambda: None
    if named.exists() and not os.access(named, os.W_OK):
        raise PermissionError(errno.EACCES, "The file is read-only")
    folder = None
    if not (named.exists() and _is_descriptor(named)):
        target = Path(os.path.realpath(named))
        _sweep(folder := target.parent)
        draft, file = _new_draft(folder, cleanup)
        if not target.exists() or _copy_owner_and_mode(draft, target):
            return file, lambda: _rename(file, draft, target)
    # A new file would not be the one behind the descriptor, or would have another owner.
    content = cleanup.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115
    return content, lambda: _copy(content, named)


def _host() -> str:
    return f"{zlib.crc32(os.fsencode(socket.gethostname())):08x}"


def _new_draft(folder: Path, cleanup: contextlib.ExitStack) -> tuple[Path, BinaryIO]:
    """It is locked for as long as it is open, so that a draft without a lock is that of a killed writer."""
    while True:
        draft = folder / f".jaxhawkes-{_host()}-{secrets.token_hex(8)}.part"
        _drafts[draft] = None
        cleanup.callback(_discard, draft)
        _drafts[draft] = file = cleanup.enter_context(open(draft, "xb"))  # noqa: SIM115
        if sys.platform != "win32":
            with contextlib.suppress(OSError):  # Without locks, no sweep can take one either.
                fcntl.flock(file, fcntl.LOCK_EX)
        if draft.exists():  # Another writer's sweep may have come before the lock.
            return draft, file


def _sweep(folder: Path) -> None:
    """Remove the drafts that killed writers have left."""
    if (began := time.monotonic()) < _next_sweeps.get(folder, 0):
        return
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            if (name := _DRAFT.fullmatch(entry.name)) and Path(entry) not in _drafts:
                with contextlib.suppress(OSError):
                    _remove_if_abandoned(entry, name["host"] == _host())
    if (took := time.monotonic() - began) > 0.002:  # Many writes to a huge folder must not each list it.
        _next_sweeps[folder] = began + 100 * took


def _remove_if_abandoned(draft: os.DirEntry[str], of_this_host: bool) -> None:
    if not draft.is_file(follow_symlinks=False):
        return
    age = time.time() - draft.stat().st_mtime
    if sys.platform == "win32":
        if age > (60 if of_this_host else _SURELY_ABANDONED):
            os.unlink(draft)  # Windows refuses while a writer has it open.
    elif of_this_host or age > _SURELY_ABANDONED:
        with open(draft, "r+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            os.unlink(draft)


def _is_descriptor(path: Path) -> bool:
    """Whether the path leads through /dev/fd/N, as /dev/stdout does."""
    while not _DESCRIPTORS.fullmatch(os.path.realpath(path.parent)):
        if not path.is_symlink():
            return False
        path = path.parent / path.readlink()
    return True


def _copy_owner_and_mode(draft: Path, target: Path) -> bool:
    """Give the draft the owner, group and permissions of the target. False if it cannot have the first two."""
    wanted, own = target.stat(), draft.stat()
    if (wanted.st_uid, wanted.st_gid) != (own.st_uid, own.st_gid):
        try:
            os.chown(draft, wanted.st_uid, wanted.st_gid)
        except OSError:
            return False
    # Some file systems have no permissions to set.
    with contextlib.suppress(OSError):
        shutil.copymode(target, draft)
    return True


def _rename(file: BinaryIO, draft: Path, target: Path) -> None:
    file.flush()
    os.fsync(file.fileno())
    if sys.platform == "win32":  # Elsewhere the lock is held until the draft has its name.
        file.close()
    os.replace(draft, target)


def _copy(source: BinaryIO, target: Path) -> None:
    """Once the first byte has changed, only the end leaves a whole file, so an interrupt finishes the copy."""
    source.flush()
    _copies[source] = target
    try:
        _overwrite(source, target)
    except KeyboardInterrupt:
        _overwrite(source, target)
        raise
    finally:
        del _copies[source]


def _overwrite(source: BinaryIO, target: Path) -> None:
    size = os.fstat(source.fileno()).st_size
    with open(target, "r+b") as file:
        old_size = os.fstat(file.fileno()).st_size
        # What lies beyond the old end goes first: a full disk then shows while the old content is whole.
        try:
            source.seek(old_size)
            with open(target, "ab") as tail:
                shutil.copyfileobj(source, tail)
        except OSError:
            file.truncate(old_size)
            raise
        source.seek(0)
        shutil.copyfileobj(source, file)
        file.truncate(size)


def _discard(draft: Path) -> None:
    with contextlib.suppress(OSError):
        draft.unlink()
    _drafts.pop(draft, None)
