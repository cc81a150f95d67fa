import numpy as np

from jaxhawkes.io.csv_rows import blocks


def test_every_field_reads_back_exactly():
    random = np.random.default_rng(0)
    near_powers = np.outer(10.0 ** np.arange(-8, 18), 1 + np.arange(-40, 40) * 2.0**-53).ravel()
    extremes = [0.0, 5e-324, 2.2250738585072014e-308, 1.7976931348623157e308]
    times = np.concatenate([random.random(20_000), 10 ** random.uniform(-8, 17, 50_000), near_powers, extremes])
    paths = np.sort(10 ** random.uniform(-1, 18, len(times))).astype(np.int64)
    types = random.choice(np.array([0, 9, 10, 99, 100, 9_999, 10_000], np.int32), len(times))
    marks = times * random.choice([-1, 1], len(times))

    rows = [line.split(",") for line in b"".join(blocks(paths, times, types, marks)).decode().splitlines()]
    assert [row[0] for row in rows] == [str(path) for path in paths]
    assert [float(row[1]) for row in rows] == times.tolist()
    assert [row[2] for row in rows] == [str(kind) for kind in types]
    assert [float(row[3]) for row in rows] == marks.tolist()
