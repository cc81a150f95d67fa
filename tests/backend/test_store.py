import errno
import os
import stat
from pathlib import Path

import pytest

from jaxhawkes.backend.cache import store

A, B, C = (letter * 64 for letter in "abc")
posix = pytest.mark.skipif(os.name != "posix", reason="owners and modes")


@pytest.fixture
def entry(folder):
    store.write(A, b"content")
    assert store.read(A) == b"content"
    return folder / f"{A}.kept"


@posix
def test_the_folder_and_its_entries_are_private(entry):
    assert [stat.S_IMODE(path.stat().st_mode) for path in (entry.parent, entry)] == [0o700, 0o600]


def test_any_damage_is_a_miss(entry):
    whole = entry.read_bytes()
    flipped = [whole[:k] + bytes([whole[k] ^ 1]) + whole[k + 1 :] for k in range(len(whole))]
    for damaged in [whole[:k] for k in range(len(whole))] + flipped + [whole + b"\0"]:
        entry.write_bytes(damaged)
        assert store.read(A) is None
    store.write(A, b"again")
    assert store.read(A) == b"again"


def test_a_renamed_entry_is_a_miss(entry):
    entry.rename(entry.with_stem(B))
    assert store.read(B) is None


@posix
@pytest.mark.parametrize("make", [Path.mkdir, lambda path: os.mkfifo(path), lambda path: path.symlink_to("moved")])
def test_what_is_no_plain_file_is_a_miss(entry, make):
    entry.rename(entry.with_name("moved"))
    make(entry)
    assert store.read(A) is None
    store.write(A, b"again")
    assert len(list(entry.parent.iterdir())) == 2


@posix
@pytest.mark.parametrize("mode", [0o720, 0o702])
def test_what_others_can_write_is_not_used(entry, mode):
    entry.chmod(mode)
    assert store.read(A) is None
    entry.chmod(0o600)
    entry.parent.chmod(mode)
    with pytest.warns(
        UserWarning, match="not kept in .*programs, as another user .* can write.*chmod 700"
    ) as caught:
        store.write(B, b"more")
        store.read(A)
    assert len(caught) == 1
    assert store.read(A) is None and list(entry.parent.iterdir()) == [entry]


@posix
def test_what_another_user_owns_is_not_used(entry, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: entry.stat().st_uid + 1)
    with pytest.warns(UserWarning, match="another user owns it"):
        store.write(B, b"more")
    assert store.read(A) is None and list(entry.parent.iterdir()) == [entry]


@pytest.mark.parametrize("call", ["tempfile.mkstemp", "os.replace", "os.utime", "os.listdir"])
@pytest.mark.parametrize("code", [errno.EROFS, errno.ENOSPC])
def test_a_read_only_or_full_disk_is_still_read(entry, monkeypatch, call, code):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    with monkeypatch.context() as patch:
        patch.setattr(call, fail)
        store.write(A, b"content")
        assert store.read(A) == b"content"
    assert list(entry.parent.iterdir()) == [entry]


@pytest.mark.parametrize(("call", "verb"), [("tempfile.mkstemp", "write to"), ("pathlib.Path.mkdir", "create")])
def test_a_folder_without_permission_gets_a_warning(folder, monkeypatch, call, verb):
    def fail(*_, **__):
        raise PermissionError

    monkeypatch.setattr(call, fail)
    with pytest.warns(UserWarning, match=f"you may not {verb} it.*JAXHAWKES_CACHE_DIR"):
        store.write(A, b"content")
    assert store.read(A) is None


def test_no_place_for_a_folder(entry, monkeypatch):
    def homeless():
        raise RuntimeError("Could not determine home directory.")

    monkeypatch.setenv("JAXHAWKES_CACHE_DIR", str(entry / "below a file"))
    store.write(A, b"content")
    assert store.read(A) is None
    for name in ("JAXHAWKES_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(Path, "home", homeless)
    store.write(A, b"content")
    assert store.read(A) is None


def test_the_default_folder(folder, monkeypatch):
    monkeypatch.delenv("JAXHAWKES_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    store.write(A, b"content")
    assert (folder / "jaxhawkes" / "programs" / f"{A}.kept").exists()


def test_the_least_recently_used_go_first_and_nothing_else(entry, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 2 * entry.stat().st_size)
    store.write(B, b"content")
    others = [entry.with_name(name) for name in ("notes.txt", f"{B}.kept.abandoned", f"{B}.kept.current")]
    for file in others:
        file.write_bytes(bytes(1000))
    for age, file in enumerate([entry, entry.with_stem(B), *others[:2]]):
        os.utime(file, (age, age))
    store.read(A)
    store.write(C, b"content")
    store.write(B, bytes(1000))
    assert [store.read(key) for key in (A, B, C)] == [b"content", None, b"content"]
    assert [file.exists() for file in others] == [True, False, True]
