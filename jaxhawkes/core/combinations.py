"""The features that do not combine. Every such refusal comes from this table, which the manual shows."""

from typing import NamedTuple

from jaxhawkes.errors import HawkesError


class Conflict(NamedTuple):
    first: str
    second: str
    reason: str
    way_out: str


CONFLICTS = (
    Conflict(
        "inhibition",
        "places",
        "an intensity that is cut off at 0 has no closed integral over the plane",
        "Leave one of them out",
    ),
)


def refuse_conflicts(*features: str) -> None:
    """Raise if any two of these features do not combine.

    >>> refuse_conflicts("inhibition", "marks")
    """
    for first, second, reason, way_out in CONFLICTS:
        if first in features and second in features:
            raise HawkesError(f"{first.capitalize()} does not combine with {second}: {reason}. {way_out}.")
