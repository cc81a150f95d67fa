import os
import stat

import pytest

from jaxhawkes import HawkesError
from jaxhawkes.formats.atomic import atomic_write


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


def test_links_and_permissions_are_kept(old):
    old.chmod(0o640)
    (link := old.with_name("link")).symlink_to(old)
    with atomic_write(link) as file:
        file.write(b"new")
    assert link.is_symlink()
    assert (old.read_bytes(), stat.S_IMODE(old.stat().st_mode)) == (b"new", 0o640)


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
