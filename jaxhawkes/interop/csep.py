"""Simulated catalogues in the CSV format of pyCSEP (github.com/SCECcode/pycsep)."""

from collections.abc import Iterator

import numpy as np

HEADER = b"lon,lat,mag,time_string,depth,catalog_id,event_id\n"

_ROWS_AT_ONCE = 2**14


def catalogue_rows(
    offsets: np.ndarray, degrees: np.ndarray, magnitudes: np.ndarray, dates: np.ndarray, first: int = 0
) -> Iterator[bytes]:
    """The text of the catalogues from number `first` on. Catalogue k has the events from `offsets[k]` on.

    An empty one has a row with only its number, as pyCSEP would otherwise not count the last ones.

    >>> dates = np.array(["2020-01-01"], "M8[us]")
    >>> print(*catalogue_rows(np.array([0, 1, 1]), np.array([[-116.5, 33.5]]), np.array([2.5]), dates))
    b'-116.500000,33.500000,2.5,2020-01-01T00:00:00.000000,,0,\\n,,,,,1,\\n'
    """
    sizes = np.diff(offsets)
    catalogues = np.repeat(np.arange(len(sizes)), np.maximum(sizes, 1))
    is_event = sizes[catalogues] > 0
    before = np.concatenate([[0], np.cumsum(is_event)])
    for start in range(0, len(catalogues), _ROWS_AT_ONCE):
        rows = slice(start, min(start + _ROWS_AT_ONCE, len(catalogues)))
        own = slice(before[rows.start], before[rows.stop])
        columns = *degrees[own].T, magnitudes[own], np.datetime_as_string(dates[own], "us")
        events = map("%.6f,%.6f,%.7g,%s,,".__mod__, zip(*(column.tolist() for column in columns), strict=True))
        numbered = zip(is_event[rows].tolist(), (first + catalogues[rows]).tolist(), strict=True)
        yield "".join(f"{next(events) if real else ',,,,,'}{number},\n" for real, number in numbered).encode()
