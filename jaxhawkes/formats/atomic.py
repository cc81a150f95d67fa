"""Writing a file so that it is either complete or as it was."""

import contextlib
import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from jaxhawkes.errors import HawkesError

FilePath = str | os.PathLike[str]

_drafts: set[Path] = set()


def as_path(path: FilePath) -> Path:
    """`path` with a leading `~` expanded."""
    text = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not isinstance(text, str) or not text or "\0" in text:
        raise HawkesError(f"path is {path!r:.80}; it must be the name of a file.")
    return Path(os.path.expanduser(text))


@contextlib.contextmanager
def atomic_write(path: FilePath) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` when the block ends, unless it ends with an exception.

    A place that cannot be written raises on entry. A link is followed, and permissions are kept.
    """
    named = as_path(path)
    with contextlib.ExitStack() as cleanup:
        try:
            if named.exists() and not named.is_file():
                # A pipe or a device has no content to keep, and must not be replaced by a file.
                draft, file = None, cleanup.enter_context(open(named, "wb"))
            else:
                target = Path(os.path.realpath(named))
                if target.exists() and not os.access(target, os.W_OK):
                    raise PermissionError(errno.EACCES, "The file is read-only")
                draft = target.with_name(f".jaxhawkes-{secrets.token_hex(8)}.part")
                _drafts.add(draft)
                cleanup.callback(_discard, draft)
                file = cleanup.enter_context(open(draft, "xb"))
                if target.exists():
                    # Some file systems have no permissions to set.
                    with contextlib.suppress(OSError):
                        shutil.copymode(target, draft)
        except FileNotFoundError:
            raise HawkesError(
                f"Cannot write {named}: the folder {named.parent} does not exist. Create it first."
            ) from None
        except OSError as error:
            raise HawkesError(f"Cannot write {named}: {error.strerror}. Choose another place.") from None
        yield file
        if draft is not None:
            file.flush()
            os.fsync(file.fileno())
            file.close()
            os.replace(draft, target)


def discard_drafts() -> None:
    """Remove every unfinished file, for a process that is about to end without unwinding."""
    for draft in list(_drafts):
        _discard(draft)


def _discard(draft: Path) -> None:
    with contextlib.suppress(OSError):
        draft.unlink()
    _drafts.discard(draft)
