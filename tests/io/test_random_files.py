"""Clean files read back the same. Damaged ones read or raise a HawkesError, and lose no row in silence."""

import io
import warnings

import numpy as np
import pytest

from jaxhawkes import Events, HawkesError, as_events, load_events
from jaxhawkes.io import arrow
from tests.io.forms import random_form

SEEDS = pytest.mark.parametrize(
    "seeds", [range(120), pytest.param(range(120, 1200), marks=pytest.mark.thorough)], ids=["few", "many"]
)
BAD_CELLS = [
    "",
    "NaN",
    "inf",
    "n/a",
    "#DIV/0!",
    "about 5",
    "1e999",
    "2015-02-30",
    "12:61",
    "1.2.3",
    "-",
    "9" * 400,
]


def read_or_refused(file, options, seed):
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            events = load_events(file, **options)
    except HawkesError as error:
        assert len(str(error)) < 1000 and str(error).isprintable(), seed
        return None
    except Exception as error:
        error.add_note(f"seed {seed}")
        raise
    assert ((events.times >= 0) & (events.times <= events.horizon)).all() and events.horizon < np.inf, seed
    assert all((np.diff(path.times) >= 0).all() for path in events), seed
    assert events.counts().sum() == len(events.times), seed
    return events


def damaged(data, random):
    data = bytearray(data)
    for _ in range(random.integers(1, 4)):
        at, length = random.integers(len(data) + 1), random.integers(1, 30)
        match random.integers(6):
            case 0:
                data[at : at + 1] = random.bytes(1)
            case 1:
                del data[at : at + length]
            case 2:
                del data[at:]
            case 3:
                data[at:at] = random.bytes(length)
            case 4:
                data[at:at] = data[max(at - 10 * length, 0) : at]
            case 5:
                data[at:at] = random.choice(list('",;\t\n\r#-:e. \0')).encode()
    return bytes(data)


@SEEDS
@pytest.mark.filterwarnings("error")
def test_clean_files_read_back_the_same(seeds):
    for seed in seeds:
        form = random_form(seed)
        events = read_or_refused(io.BytesIO(form.saved()), form.options, seed)
        assert events is not None, seed
        times, types, marks = zip(*form.expected, strict=True)
        np.testing.assert_allclose(events.times, times, rtol=0, atol=1e-6, err_msg=f"seed {seed}")
        labels = events.names or ["0", "1", "2"] if "type" in form.roles else [None]
        assert [labels[j] for j in events.types] == list(types), seed
        assert ([None] * len(times) if events.marks is None else events.marks.tolist()) == list(marks), seed


@SEEDS
@pytest.mark.filterwarnings("error")
def test_damaged_bytes_read_or_are_refused(seeds):
    read = []
    for seed in seeds:
        form = random_form(seed)
        file = io.BytesIO(damaged(form.saved(), np.random.default_rng(seed)))
        read.append(read_or_refused(file, form.options, seed) is not None)
    assert any(read) and not all(read)


@SEEDS
def test_pyarrow_splits_rows_as_python_does(seeds, monkeypatch):
    for seed in seeds:
        form = random_form(seed)._replace(encoding="utf-8", zipped=False)
        data = damaged(form.saved(), np.random.default_rng(seed + 1)) if seed % 4 else form.saved()
        quick = read_or_refused(io.BytesIO(data), form.options, seed)
        with monkeypatch.context() as patch:
            patch.setattr(arrow, "split", lambda *_: None)
            slow = read_or_refused(io.BytesIO(data), form.options, seed)
        np.testing.assert_equal(quick and vars(quick), slow and vars(slow), f"seed {seed}")


@SEEDS
def test_a_damaged_time_is_refused_and_not_dropped(seeds):
    for seed in seeds:
        form, random = random_form(seed), np.random.default_rng(seed)
        # Without a header, text in the first row of a lone column is its name.
        least = 0 if form.above or len(form.roles) > 1 else 1
        row = form.rows[random.choice([least, least + 1, 10, -1])]
        row[form.roles.index("time")] = str(random.choice(BAD_CELLS))
        assert read_or_refused(io.BytesIO(form.saved()), form.options, seed) is None, (seed, row)


@SEEDS
def test_damaged_npz_files_are_whole_or_refused(seeds, tmp_path):
    events = as_events(np.arange(50) ** 2, np.arange(50) % 3, np.ones(50), paths=np.arange(50) % 2)
    events.save(file := tmp_path / "events.npz")
    whole = file.read_bytes()
    for seed in seeds:
        file.write_bytes(damaged(whole, np.random.default_rng(seed)))
        if isinstance(found := read_or_refused(file, {}, seed), Events):
            np.testing.assert_equal((found.to_dict(), found.unit), (events.to_dict(), 1), f"seed {seed}")
