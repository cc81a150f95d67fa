"""A private folder of bounded size that keeps bytes under keys. Whatever goes wrong with it is a miss."""

import contextlib
import hashlib
import os
import re
import stat
import sys
import tempfile
import time
from pathlib import Path
from typing import NoReturn

import jax

from jaxhawkes.errors import warn_caller

MOST_BYTES = 256 * 2**20

# The folder may be one that the user chose, so nothing else in it is ever removed.
_OURS = re.compile(r"[0-9a-f]{64}\.kept(?P<draft>\.\w+)?")
_ABANDONED_AFTER = 3600
_READING = os.O_RDONLY | sum(getattr(os, flag, 0) for flag in ("O_NOFOLLOW", "O_NONBLOCK", "O_BINARY"))
_CHECKSUM_SIZE = hashlib.sha256().digest_size

_refused: set[Path] = set()


def is_on() -> bool:
    switch = os.environ.get("JAXHAWKES_CACHE", "").strip().lower()
    return switch not in ("0", "off", "false", "no") and jax.config.values["jax_enable_compilation_cache"]


def read(key: str) -> bytes | None:
    """What was written under `key`, which is 64 hexadecimal digits, if it is still whole."""
    try:
        file = _private_folder() / f"{key}.kept"
        with open(file, "rb", opener=lambda name, _: os.open(name, _READING)) as stream:
            status = os.fstat(stream.fileno())
            if not (stat.S_ISREG(status.st_mode) and _is_private(status) and status.st_size <= MOST_BYTES):
                return None
            checksum, content = stream.read(_CHECKSUM_SIZE), stream.read()
    except OSError:
        return None
    if checksum != _checksum(key, content):
        return None
    with contextlib.suppress(OSError):
        os.utime(file)
    return content


def write(key: str, content: bytes) -> None:
    """Keep `content` if that is possible, and remove the least recently used entries beyond the bound."""
    if len(content) + _CHECKSUM_SIZE > MOST_BYTES:
        return
    with contextlib.suppress(OSError):
        folder = _private_folder()
        try:
            _trim(folder, MOST_BYTES - len(content) - _CHECKSUM_SIZE)
            descriptor, draft = tempfile.mkstemp(prefix=f"{key}.kept.", dir=folder)
        except PermissionError:
            _refuse(folder, "you may not write to it")
        try:
            with open(descriptor, "wb") as stream:
                stream.write(_checksum(key, content) + content)
            os.replace(draft, folder / f"{key}.kept")
        finally:
            Path(draft).unlink(missing_ok=True)


def _checksum(key: str, content: bytes) -> bytes:
    # With the key in it, an entry that has been renamed is a damaged one.
    return hashlib.sha256(key.encode() + content).digest()


def _trim(folder: Path, room: int) -> None:
    entries = []
    for name in os.listdir(folder):
        if match := _OURS.fullmatch(name):
            with contextlib.suppress(OSError):  # Another process may be trimming too.
                status = (folder / name).lstat()
                if not match["draft"]:
                    entries.append((status.st_mtime_ns, status.st_size, name))
                elif status.st_mtime < time.time() - _ABANDONED_AFTER:
                    (folder / name).unlink()
    for _, size, name in sorted(entries, reverse=True):
        room -= size
        if room < 0:
            with contextlib.suppress(OSError):
                (folder / name).unlink()


def _private_folder() -> Path:
    """It holds code that will be run, so nobody else may be able to write to it."""
    try:
        chosen = os.environ.get("JAXHAWKES_CACHE_DIR")
        folder = Path(chosen).expanduser() if chosen else _user_cache() / "jaxhawkes" / "programs"
    except RuntimeError as error:  # A user without a home.
        raise FileNotFoundError from error
    try:
        for missing in reversed([path for path in (folder, *folder.parents) if not path.exists()]):
            missing.mkdir(mode=0o700, exist_ok=True)
    except PermissionError:
        _refuse(folder, "you may not create it")
    if not _is_private(folder.stat()):
        _refuse(folder, "another user owns it or can write to it, and so could plant code there")
    return folder


def _refuse(folder: Path, reason: str) -> NoReturn:
    if folder not in _refused:
        _refused.add(folder)
        warn_caller(
            f"Compiled programs are not kept in {folder}, as {reason}. Every process compiles its own. Make it "
            "yours alone (chmod 700), name another in JAXHAWKES_CACHE_DIR, or set JAXHAWKES_CACHE=0."
        )
    raise PermissionError


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # On Windows the user's profile is private, and modes say nothing.
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _user_cache() -> Path:
    for variable in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.path.isabs(folder := os.environ.get(variable, "")):
            return Path(folder)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
