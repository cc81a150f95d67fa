"""Writing events piece by piece, in memory that does not grow with the run."""

import contextlib
import shutil
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from typing import IO, TYPE_CHECKING, BinaryIO, ClassVar, Protocol

import numpy as np

from jaxhawkes.events import Events
from jaxhawkes.io import csv_rows, npz

if TYPE_CHECKING:
    from jaxhawkes.sampling.run.pieces import Piece


class Writer(Protocol):
    def add(self, piece: "Piece") -> None: ...


class CsvWriter:
    """`path,time,type` and for a marked model `mark`, one row for each event."""

    def __init__(self, file: BinaryIO, marked: bool = False) -> None:
        self._file = file
        file.write(b"path,time,type,mark\n" if marked else b"path,time,type\n")

    def add(self, piece: "Piece") -> None:
        paths = np.repeat(piece.first_path + np.arange(len(piece.sizes)), piece.sizes)
        self._file.writelines(csv_rows.blocks(paths, piece.times, piece.types, piece.marks))


@contextlib.contextmanager
def npz_writer(
    file: BinaryIO,
    scratch: str,
    n_types: int,
    horizon: float,
    names: Sequence[str] | None,
    marked: bool = False,
    unit: float | str | None = None,
) -> Iterator[Writer]:
    """Writes the format of `Events.load` to `file` when the block ends.

    An archive holds one array after another, each headed by its length. So until the run ends they grow in
    nameless files in the folder `scratch`, which not even a killed process leaves behind.
    """
    with contextlib.ExitStack() as cleanup:
        kept = [name for name in _Columns.DTYPES if marked or name != "marks"]
        columns = _Columns({name: cleanup.enter_context(tempfile.TemporaryFile(dir=scratch)) for name in kept})
        yield columns
        with zipfile.ZipFile(file, "w") as archive:
            none = np.zeros(0)
            blank = Events(
                times=none,
                types=none,
                marks=none if marked else None,
                offsets=np.zeros(1),
                work=none,
                n_types=n_types,
                horizon=horizon,
                names=None if names is None else tuple(names),
                unit=unit,
            )
            for name, array in npz.header(blank).items():
                with archive.open(f"{name}.npy", "w") as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
            columns.move_to(archive)


class _Columns:
    DTYPES: ClassVar = {"types": "<i4", "offsets": "<i8", "work": "<i8", "times": "<f8", "marks": "<f8"}

    def __init__(self, files: dict[str, IO[bytes]]) -> None:
        self._files = files
        self._n_events = 0
        self._work_of_open_path = 0
        self._append("offsets", np.zeros(1))

    def add(self, piece: "Piece") -> None:
        self._append("times", piece.times)
        self._append("types", piece.types)
        if piece.marks is not None:
            self._append("marks", piece.marks)
        work = np.array(piece.work, np.int64)
        work[:1] += self._work_of_open_path
        if piece.complete:
            self._append("offsets", self._n_events + np.cumsum(piece.sizes, dtype=np.int64))
            self._append("work", work)
        self._work_of_open_path = 0 if piece.complete else int(work[0])
        self._n_events += len(piece.times)

    def move_to(self, archive: zipfile.ZipFile) -> None:
        for name, file in self._files.items():
            dtype = self.DTYPES[name]
            header = {
                "descr": dtype,
                "fortran_order": False,
                "shape": (file.tell() // np.dtype(dtype).itemsize,),
            }
            file.seek(0)
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array_header_1_0(member, header)
                shutil.copyfileobj(file, member, 2**20)
            file.close()  # Gives its room on the disk to the next.

    def _append(self, name: str, values: np.ndarray) -> None:
        self._files[name].write(np.ascontiguousarray(values, self.DTYPES[name]).data)
