"""Random events, written as people save them."""

import csv
import datetime
import gzip
import io
from typing import NamedTuple

import numpy as np

NAMES = ["buy", "sell, at once", "café", 'the "best"', "a;b", "猎涟", "=1+1"]
EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


class Form(NamedTuple):
    rows: list[list[str]]
    """The events' cells."""
    above: list[list[str]]
    roles: list[str]
    delimiter: str
    quoting: int
    line_end: str
    encoding: str
    blank_rows: list[int]
    zipped: bool
    options: dict
    expected: list[tuple]
    """Each event's seconds since the first, type and mark, in order."""

    def saved(self):
        text = io.StringIO()
        writer = csv.writer(text, delimiter=self.delimiter, quoting=self.quoting, lineterminator=self.line_end)
        writer.writerows(self.above)
        for k, row in enumerate(self.rows):
            text.write((self.delimiter * (k % 2) * (len(row) - 1) + self.line_end) * (k in self.blank_rows))
            writer.writerow(row)
        data = text.getvalue().encode(self.encoding)
        return gzip.compress(data) if self.zipped else data


def _date(milliseconds, hours=0):
    zone = datetime.timezone(datetime.timedelta(hours=hours))
    return (EPOCH + datetime.timedelta(milliseconds=milliseconds)).astimezone(zone)


CLOCKS = {
    "number": lambda ms, random: f"{ms % 10**11 / 1000:.4f}",
    "unix": lambda ms, random: f"{ms / 1000:.4f}",
    "unix ms": lambda ms, random: str(ms),
    "unix ns": lambda ms, random: str(ms * 10**6),
    "iso": lambda ms, random: _date(ms).replace(tzinfo=None).isoformat(),
    "iso with a space": lambda ms, random: _date(ms).replace(tzinfo=None).isoformat(" ", "milliseconds"),
    "utc": lambda ms, random: _date(ms).isoformat().replace("+00:00", "Z"),
    "zones": lambda ms, random: _date(ms, random.choice([-8, -3.5, 0, 5.75, 9])).isoformat(),
    "day first": lambda ms, random: _date(ms).strftime("%d.%m.%Y %H:%M:%S.%f"),
    "month first": lambda ms, random: _date(ms).strftime("%m/%d/%Y %I:%M:%S.%f %p"),
}


def random_form(seed):
    random = np.random.default_rng(seed)

    def one_of(*choices):
        return choices[random.integers(len(choices))]

    n, clock, delimiter = one_of(20, 35, 120), one_of(*CLOCKS), one_of(",", ",", ";", "\t", "|")
    has_header, comma = random.random() < 0.75, delimiter in ";\t" and random.random() < 0.6
    milliseconds = 1_420_000_000_000 + random.integers(0, one_of(10**5, 10**8, 10**10), n)
    milliseconds[1] = milliseconds[0]
    if random.random() < 0.5:
        milliseconds.sort()

    def number(text):
        return text.replace(".", ",") if comma else text

    times = [CLOCKS[clock](int(ms), random) for ms in milliseconds]
    columns = {"time": list(map(number, times)) if clock in ("number", "unix") else times}
    labels = one_of(None, ["0", "1", "2"], ["1", "2"], NAMES[:2], NAMES)
    types = [None] * n
    if labels:
        types = columns["type"] = [str(label) for label in random.permutation(np.resize(labels, n))]
    marks = [None] * n
    if has_header and random.random() < 0.5:
        marks = random.normal(3, 2, n).round(2).tolist()
        columns["mark"] = [number(f"{mark:.2f}") for mark in marks]
    if has_header and labels and random.random() < 0.5:
        columns["note"] = [one_of("", "near Kobe, Japan", "5 km; N", "12") for _ in range(n)]
    roles = [str(role) for role in random.permutation(list(columns))]
    words = {"time": ("time", "Timestamp", "Time (UTC)"), "type": ("type", "Side"), "mark": ("mark", "Mag")}
    titles = one_of([], [], [["Events of the survey"], []], [["# exported 2024-03-14 by version 2.1"]])
    options = {} if clock == "number" else {"unit": "second"}
    options |= {"day_first": clock == "day first"} if clock.endswith("first") else {}
    order = np.argsort(milliseconds, kind="stable")
    return Form(
        rows=[list(row) for row in zip(*map(columns.get, roles), strict=True)],
        above=[*titles, [one_of(*words.get(role, [role])) for role in roles]] if has_header else [],
        roles=roles,
        delimiter=delimiter,
        quoting=one_of(csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL),
        line_end=one_of("\n", "\r\n", "\r"),
        encoding=one_of("utf-8", "utf-8", "utf-8-sig", "utf-16"),
        blank_rows=random.integers(1, n, one_of(0, 0, 3)).tolist(),
        zipped=random.random() < 0.1,
        options=options,
        expected=[((milliseconds[k] - milliseconds.min()) / 1000, types[k], marks[k]) for k in order],
    )
