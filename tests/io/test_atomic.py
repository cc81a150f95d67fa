import os
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from jaxhawkes import HawkesError
from jaxhawkes.core import atomic
from jaxhawkes.core.atomic import atomic_write, discard_drafts


@pytest.fixture
def old(tmp_path):
    (tmp_path / "file").write_bytes(b"old")
    return tmp_path / "file"


def test_an_interrupted_write_changes_nothing(old):
    with pytest.raises(KeyboardInterrupt), atomic_write(old) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert old.read_bytes() == b"old"
    assert list(old.parent.iterdir()) == [old]


def test_the_draft_of_a_killed_writer_is_removed_by_the_next_but_not_that_of_a_living_one(old):
    code = f"""from jaxhawkes.core.atomic import atomic_write
with atomic_write({str(old)!r}): print(flush=True); input()"""

    def write():
        atomic._next_sweeps.clear()
        with atomic_write(old) as file:
            file.write(b"new")
        return len(list(old.parent.iterdir()))

    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        assert writer.stdout.readline()
        assert write() == 2
        writer.kill()
    assert write() == 1
    (foreign := old.with_name(f".jaxhawkes-{'0' * 16}.part")).touch()
    assert write() == 2
    os.utime(foreign, (0, 0))
    assert write() == 1


def test_links_and_permissions_are_kept(old):
    old.chmod(0o640)
    (link := old.with_name("link")).symlink_to(old)
    with atomic_write(link) as file:
        file.write(b"new")
    assert link.is_symlink()
    assert (old.read_bytes(), stat.S_IMODE(old.stat().st_mode)) == (b"new", 0o640)


@pytest.mark.skipif(os.geteuid() != 0, reason="Only root can give a file away.")
@pytest.mark.parametrize("may_chown", [True, False])
@pytest.mark.parametrize("content", [b"n", b"new and longer"])
def test_owner_and_group_are_kept(old, monkeypatch, may_chown, content):
    def refuse(*_):
        raise PermissionError

    os.chown(old, 1234, 5678)
    if not may_chown:
        monkeypatch.setattr(os, "chown", refuse)
    with atomic_write(old) as file:
        file.write(content)
        assert old.read_bytes() == b"old"
    assert (old.read_bytes(), old.stat().st_uid, old.stat().st_gid) == (content, 1234, 5678)
    assert list(old.parent.iterdir()) == [old]


def test_the_descriptor_of_an_unnamed_file_is_written(tmp_path):
    with tempfile.TemporaryFile(dir=tmp_path) as unnamed:
        with atomic_write(f"/dev/fd/{unnamed.fileno()}") as file:
            file.write(b"new")
        assert unnamed.read() == b"new"
    assert list(tmp_path.iterdir()) == []


def test_a_draft_is_closed_before_it_is_removed_as_windows_demands(old, monkeypatch):
    closed, unlink = [], Path.unlink
    with pytest.raises(KeyboardInterrupt), atomic_write(old) as file:
        monkeypatch.setattr(Path, "unlink", lambda path: closed.append(file.closed) or unlink(path))
        file.write(b"new")
        discard_drafts()
        assert (closed, list(old.parent.iterdir())) == ([True], [old])
        raise KeyboardInterrupt
    assert old.read_bytes() == b"old"


def test_a_pipe_is_written_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        with atomic_write(pipe) as file:
            file.write(b"new")
        assert reader.read() == b"new"
    assert pipe.is_fifo()


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("missing/file", "folder .*missing does not exist"),
        ("file/file", "Not a directory"),
        (".", "Is a directory"),
    ],
)
def test_a_bad_place_is_refused_on_entry(old, name, message):
    with pytest.raises(HawkesError, match=message), atomic_write(old.parent / name):
        pytest.fail("The block ran.")
    assert list(old.parent.iterdir()) == [old]
