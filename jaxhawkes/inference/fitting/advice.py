"""Signs in the events that they were observed otherwise than the likelihood assumes."""

import numpy as np

from jaxhawkes.events import Events
from jaxhawkes.inference.fitting.data import Data

_MOST_PATHS = 0.9
_LONG_SILENCE = 3
"""Times the longest gap of the path, and the usual wait for a first event."""
_FEWEST_EVENTS = 20
_MUCH_TIME = 0.05


def doubts_about_windows(events: Events, data: Data) -> list[str]:
    if data.n_paths < 2:
        return []
    firsts, doubts = _firsts(data), []
    at_zero = data.times[firsts] == 0
    if len(firsts) > 1 and are_cascades(data) and data.counted[firsts].any() and not events.resolution:
        doubts.append(
            f"{at_zero.sum():,} of {data.n_paths:,} paths have an event at time 0, as cascades do. The fit takes "
            "those for chance, which biases it. To take them as given, choose begin=1e-9."
        )
    # The reader's end is the last event unless it is told another.
    ends_are_known = np.ptp(events.ends) > 0 or data.times.max() + (events.resolution or 0) < data.end * (1 - 1e-6)
    given_roots = are_cascades(data) and not data.counted[firsts].any()  # Those fall silent by nature.
    if not (ends_are_known or given_roots) and (stopped := _stopped_early(data, firsts)):
        doubts.append(
            f"{stopped:,} of {data.n_paths:,} paths fall silent long before the end of the window, {data.end:g}. "
            "If they were observed for different lengths of time, the fit is biased: read the events with an end "
            "for each path."
        )
    return doubts


def are_cascades(data: Data) -> bool:
    """Whether the paths begin with an event at 0."""
    return bool(np.mean(data.times[_firsts(data)] == 0) >= _MOST_PATHS)


def _firsts(data: Data) -> np.ndarray:
    return np.flatnonzero(np.diff(data.paths, prepend=-1))


def _stopped_early(data: Data, firsts: np.ndarray) -> int:
    """The number of paths that end in a long silence, if that is much of the time and they have many events."""
    lasts = np.append(firsts[1:], len(data.times)) - 1
    gaps = np.diff(data.times, prepend=0)
    gaps[firsts] = np.quantile(data.times[firsts], _MOST_PATHS)
    silences = data.end - data.times[lasts]
    long = silences > _LONG_SILENCE * np.maximum.reduceat(gaps, firsts)
    matters = (lasts - firsts)[long].sum() >= _FEWEST_EVENTS and silences[long].sum() > _MUCH_TIME * data.exposure
    return int(long.sum()) if matters else 0
