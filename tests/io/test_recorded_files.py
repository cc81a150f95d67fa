"""Random events as people record them. Whatever is read without a message is what was written."""

import csv
import datetime
import io
import warnings

import numpy as np
import polars
import pytest

from jaxhawkes import HawkesError, load_events

ZERO = datetime.datetime(2021, 1, 30)
CLOCKS = {
    "ISO": (1, {"time": "%Y-%m-%dT%H:%M:%S"}),
    "ISO hours": (3600, {"time": "%Y-%m-%dT%H"}),
    "zoned": (1, {"time": "%Y-%m-%d %H:%M:%S-03:30"}),
    "zoned apart": (1, {"date": "%Y-%m-%d", "time": "%H:%M:%S+09:00"}),
    "UTC apart": (60, {"Date": "%d %b %Y", "Clock": "%H:%MZ"}),
    "midnight apart": (60, {"date": "%Y-%m-%d 00:00:00", "time": "%I:%M %p"}),
    "compact days": (86_400, {"time": "%Y%m%d"}),
    "compact hours": (3600, {"timestamp": "%Y%m%d%H"}),
    "compact minutes": (60, {"time": "%Y%m%d%H%M"}),
    "compact seconds": (1, {"t": "%Y%m%d%H%M%S"}),
    "parts": (1, {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H", "min": "%M", "sec": "%S"}),
    "short parts": (1, {"YR": "%Y", "MO": "%m", "DY": "%d", "HR": "%H", "MN": "%M", "SC": "%S"}),
    "parts to the hour": (3600, {"year": "%Y", "month": "%b", "day": "%d", "hour": "%H"}),
    "date and hour": (3600, {"date": "%Y-%m-%d", "hour": "%H"}),
    "thousands": (1, {"time": None}),
}
NOTES = ["", "", "checked", "one\ntwo, three, four, five, six, seven", "#1", 'a 5" nail']


def recorded(seed):
    """The file, the options, each event's path, time and type, and each path's end."""
    random = np.random.default_rng(seed)

    def one_of(*choices):
        return choices[random.integers(len(choices))]

    step, layouts = CLOCKS[one_of(*CLOCKS)]
    plain, counted, n = None in layouts.values(), random.random() < 0.2, one_of(12, 40, 150)
    seconds = step * (np.arange(n) if counted else random.integers(0, 90 * 86_400 // step, n))

    def written(second, layout="%Y-%m-%d %H:%M:%S"):
        return f"{second:,}.0" if plain else (ZERO + datetime.timedelta(seconds=int(second))).strftime(layout)

    groups = [{name: [written(second, layout) for second in seconds] for name, layout in layouts.items()}]
    options, types, paths, counts = {"start": 0 if plain else "2021-01-30"}, [None] * n, [0] * n, [1] * n
    if labels := one_of(None, ["#jax", "plain", "#numpy"], ["# one", "#"], ["north", "south"]):
        types = random.permutation(np.resize(labels, n)).tolist()
        groups.append({(name := one_of("type", "category", "tag")): types})
        options |= one_of({"type": name}, {})
    ends = [seconds.max() + step * counted]
    if counted:
        counts = random.poisson(one_of(1, 20), n).tolist()
        groups.append({(name := one_of("count", "cases", "n")): counts})
        options |= one_of({"count": name}, {"count": name}, {})
    elif runs := one_of(None, ["run_a", "run_b", "run_c"], [3, 10, 7]):
        paths, ends = np.resize(range(3), n).tolist(), 86_400 * random.integers(91, 200, 3)
        groups.append({(name := one_of("path", "sequence id", "run")): [sorted(runs)[k] for k in paths]})
        options |= one_of({"path": name}, {})
        groups.append({"until": [written(ends[k]) for k in paths]})
        options["end"] = one_of("until", [written(end) for end in ends])
        if options["end"] != "until":
            groups.pop()
    if random.random() < 0.4:
        groups.append({"mag": random.normal(3, 1, n).round(1).tolist()})
        options |= one_of({}, {"mark": False})
    columns = {name: cells for k in random.permutation(len(groups)) for name, cells in groups[k].items()}
    if random.random() < 0.4:
        columns["note"] = [one_of(*NOTES) for _ in range(n)]
        options |= {} if labels else one_of({"type": False}, {"type": False}, {})
    text, short = io.StringIO(), random.random() < 0.5
    writer = csv.writer(text, delimiter=one_of(",", ";", "\t"))
    for row in [columns, *zip(*columns.values(), strict=True)]:
        writer.writerow(row[:-1] if short and isinstance(row, tuple) and row[-1] == "" else row)
    file, form = io.StringIO(text.getvalue()), one_of("text", "text", "text", "frame", "Parquet")
    if form == "frame":
        file = polars.DataFrame(columns)
    elif form == "Parquet":
        polars.DataFrame(columns).write_parquet(file := io.BytesIO())
        file.seek(0)
    if "note" in columns and not labels and "type" not in options:
        types = None  # A lone column of text is the type.
    rows = zip(paths, seconds.tolist(), types or [None] * n, counts, strict=True)
    return (
        file,
        options,
        types is not None,
        sorted((row[:3] for row in rows for _ in range(row[3])), key=lambda row: row[:2]),
        list(ends),
    )


@pytest.mark.parametrize(
    "seeds", [range(100), pytest.param(range(100, 1500), marks=pytest.mark.thorough)], ids=["few", "many"]
)
def test_what_is_read_without_a_message_is_what_was_written(seeds):
    silent = 0
    for seed in seeds:
        file, options, typed, expected, ends = recorded(seed)
        try:
            with warnings.catch_warnings(action="error", category=UserWarning):
                events = load_events(file, **options)
        except (HawkesError, UserWarning):
            continue
        silent += 1
        types = [events.names[j] if events.names and typed else None for j in events.types]
        assert list(zip(events.paths.tolist(), events.times.tolist(), types, strict=True)) == expected, seed
        assert events.ends.tolist() == ends, seed
    # The others have a column whose role only their writer knows, such as "tag" or "run".
    assert silent > 0.6 * len(seeds)
