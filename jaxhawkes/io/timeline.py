# ruff: noqa
def time_of(events, *a, **k):
    return events.clock.time_of(*a, **k)


def span_of(events, *a, **k):
    return events.clock.span_of(*a, **k)


def on_clock(events, *a):
    return events.clock.date_of(*a)


def in_words(events, *a):
    return events.clock.in_words(*a)


def calendar_zero(events):
    return events.clock.monday()
