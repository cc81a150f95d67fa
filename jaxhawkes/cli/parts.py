"""A model's parts in words, and words in its unit."""

import inspect
from collections.abc import Iterator

import numpy as np
from jax import Array

from jaxhawkes.clock import units
from jaxhawkes.core.pytrees import Record
from jaxhawkes.core.text import plural
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.model import Hawkes
from jaxhawkes.space.regions import area_of

_MOST_LISTED = 6


def horizon_of(model: Hawkes, horizon: float | str, flag: str = "--horizon") -> float:
    """In the model's unit of time."""
    if not isinstance(horizon, str):
        return horizon
    length = units.length_of(units.as_unit(horizon, flag))
    if not (units.is_duration(model.unit)):
        raise HawkesError(
            f"{flag} is {quote(horizon)}, but the model's unit of time has no known length. Give a number, or "
            'write the unit in the model\'s file, such as "unit": "day".'
        )
    return length / units.length_of(model.unit)


def in_words(model: Hawkes) -> Iterator[str]:
    if model.unit not in (None, 1):
        yield f"Unit of time: {units.in_words(model.unit)}"
    if model.marks is not None:
        yield f"Marks: {_part_in_words(model.marks)}"
    for name, profile in (("Profile", model.profile), ("Branching profile", model.branching_profile)):
        if profile is not None:
            yield f"{name}: {profile.describe()}"
    if model.varies:
        if model.origin is not None:
            yield f"The profile's time is 0 at {model.origin}{' UTC' * isinstance(model.origin, np.datetime64)}"
        if isinstance(model.zone, str):
            yield f"It follows the local clock of {model.zone}"
    if (space := model.space) is not None:
        background = "uniform" if space.background is None else type(space.background).__name__
        where = (
            "" if space.centre is None else ", in km from longitude {:g} and latitude {:g}".format(*space.centre)
        )
        area = area_of(np.asarray(space.region))
        yield f"Region: {len(space.region)} vertices and an area of {area:,.6g}{where}; {background} background"
        yield f"Spread: {_part_in_words(space.spread)}"
    if (inhibition := model.inhibition) is not None:
        weights = np.asarray(inhibition.weights)
        kernel = "the model's kernel" if inhibition.kernel is None else _part_in_words(inhibition.kernel)
        pairs = plural(int(np.count_nonzero(weights)), "pair")
        yield f"Inhibition: {pairs}, weights up to {weights.max():.6g}; {kernel}"


def _part_in_words(part: Record) -> str:
    fields = {name: getattr(part, name, None) for name in inspect.signature(type(part)).parameters}
    listed = [
        f"{name} {_values(value)}" for name, value in fields.items() if isinstance(value, Array | np.ndarray)
    ]
    return type(part).__name__ + (f", with {', '.join(listed)}" if listed else "")


def _values(parameter: Array | np.ndarray) -> str:
    values = np.asarray(parameter).ravel()
    if (values == values[0]).all():
        return f"{values[0]:.6g}"
    if len(values) > _MOST_LISTED:
        return f"from {values.min():.6g} to {values.max():.6g}"
    return f"[{', '.join(map('{:.6g}'.format, values))}]"
