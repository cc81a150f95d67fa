"""Writing events piece by piece, in memory that does not grow with the run."""

import contextlib
import math
import shutil
import tempfile
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import IO, TYPE_CHECKING, BinaryIO, Protocol

import numpy as np

from jaxhawkes.backend.host import usable_cores
from jaxhawkes.core import npz
from jaxhawkes.core.columns import Columns
from jaxhawkes.events import Events, table_columns

if TYPE_CHECKING:
    from jaxhawkes.sampling.pieces import Piece

_ROWS_FOR_A_THREAD = 2**15


class Writer(Protocol):
    def add(self, piece: "Piece") -> None: ...


class CsvWriter:
    """`path,time,type` and the carried columns of `blank`, which has no events; one row for each event."""

    def __init__(self, file: BinaryIO, blank: Events) -> None:
        self._file, self._centre = file, blank.centre
        names = ["path", "time", "type", *table_columns(blank.columns, blank.centre)]
        file.write(",".join(names).encode() + b"\n")

    def add(self, piece: "Piece") -> None:
        paths = np.repeat(piece.first_path + np.arange(len(piece.sizes)), piece.sizes)
        carried = table_columns(piece.columns, self._centre).values()
        write_csv(self._file, [paths, piece.times, piece.types, *carried])


def write_csv(file: BinaryIO, columns: Sequence[np.ndarray]) -> None:
    """Rows of numbers, each with the fewest digits that read back as the same float64."""
    import pyarrow as pa
    from pyarrow import csv

    def as_array(column: np.ndarray) -> pa.Array:  # pa.array would import pandas.
        values = np.ascontiguousarray(column, np.float64 if column.dtype.kind == "f" else None)
        return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, pa.py_buffer(values)])

    def text_from(row: int) -> pa.Buffer:
        text, options = pa.BufferOutputStream(), csv.WriteOptions(include_header=False, batch_size=8192)
        csv.write_csv(table.slice(row, _ROWS_FOR_A_THREAD), text, options)
        return text.getvalue()

    table = pa.Table.from_arrays(list(map(as_array, columns)), [""] * len(columns))
    # Finding the digits takes longer than drawing the events, and Arrow does it on one core.
    with ThreadPoolExecutor(usable_cores()) as pool:
        file.writelines(pool.map(text_from, range(0, len(table), _ROWS_FOR_A_THREAD)))


@contextlib.contextmanager
def npz_writer(file: BinaryIO, scratch: str, blank: Events) -> Iterator[Writer]:
    """Writes `blank`, with the events that were added, to `file` in the format of `Events.load` at the end.

    An archive holds one array after another, each headed by its length. So until the run ends they grow in
    nameless files in the folder `scratch`, which not even a killed process leaves behind.
    """
    with contextlib.ExitStack() as cleanup:
        # Times are float64 in either precision.
        blanks = {name: x.astype("<f8" if x.dtype.kind == "f" else "<i4") for name, x in blank.columns.items()}
        blanks |= {"offsets": np.zeros(0, "<i8"), "work": np.zeros(0, "<i8")}
        files = {name: cleanup.enter_context(tempfile.TemporaryFile(dir=scratch)) for name in blanks}
        columns = _Columns(files, blanks)
        yield columns
        with zipfile.ZipFile(file, "w") as archive:
            for name, array in npz.header(vars(blank), blank.columns).items():
                with archive.open(f"{name}.npy", "w") as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
            columns.move_to(archive)


class _Columns:
    def __init__(self, files: Mapping[str, IO[bytes]], blanks: Columns) -> None:
        self._files, self._blanks = files, blanks
        self._n_events = 0
        self._work_of_open_path = 0
        self._append("offsets", np.zeros(1))

    def add(self, piece: "Piece") -> None:
        for name, column in piece.columns.items():
            self._append(name, column)
        work = np.array(piece.work, np.int64)
        work[:1] += self._work_of_open_path
        if piece.complete:
            self._append("offsets", self._n_events + np.cumsum(piece.sizes, dtype=np.int64))
            self._append("work", work)
        self._work_of_open_path = 0 if piece.complete else int(work[0])
        self._n_events += len(piece.times)

    def move_to(self, archive: zipfile.ZipFile) -> None:
        for name, file in self._files.items():
            dtype, tail = self._blanks[name].dtype, self._blanks[name].shape[1:]
            rows = file.tell() // (dtype.itemsize * math.prod(tail))
            header = {"descr": dtype.str, "fortran_order": False, "shape": (rows, *tail)}
            file.seek(0)
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array_header_1_0(member, header)
                shutil.copyfileobj(file, member, 2**20)
            file.close()  # Gives its room on the disk to the next.

    def _append(self, name: str, values: np.ndarray) -> None:
        self._files[name].write(np.ascontiguousarray(values, self._blanks[name].dtype).data)
