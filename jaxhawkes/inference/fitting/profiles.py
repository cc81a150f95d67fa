"""The two profiles that a fit starts from, on one clock; and covariates, which a search takes centred."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxhawkes.clock import Clock
from jaxhawkes.core.covariance import Blocks
from jaxhawkes.core.parameters import flat, shaped_like
from jaxhawkes.errors import HawkesError
from jaxhawkes.events import Events
from jaxhawkes.inference.fitting.errors import Errors
from jaxhawkes.inference.fitting.seasons import (
    clock_for,
    first_origin,
    holding_ends,
    named_profile,
    phases_of,
    window_of,
)
from jaxhawkes.model import Hawkes
from jaxhawkes.profiles import Covariates, Profile
from jaxhawkes.profiles.shapes import Tabulated

SLOTS = ("profile", "branching_profile")
_LARGEST_EXPONENT = 60
"""A factor beyond e to this power would overflow float32 in a sampler."""


def first_profiles(
    events: Events, initial: object, arguments: Mapping[str, Any], fixed: Sequence[str]
) -> tuple[dict[str, Profile | None], Clock]:
    """From `initial`, or from the `arguments` of the same names. The longest period sets the clock."""
    begin, profiles, given = arguments["begin"], {}, getattr(initial, "clock", None)
    for slot in SLOTS:
        if (own := getattr(initial, slot, None)) is not None and arguments[slot] is not None:
            raise HawkesError(f"initial has a {slot} already, which is fitted; leave `{slot}` out.")
        profiles[slot] = own or named_profile(arguments[slot], events, begin, slot)
    if arguments["covariates"] is not None:
        if profiles["profile"] is not None:
            raise HawkesError(
                "covariates are the baseline's profile, and the model has one already. Leave it out, and give the "
                "covariates a column of text, such as the weekday, for its steps."
            )
        profiles["profile"] = _read(arguments["covariates"], events, begin)
    periods = {slot: own.find_period() for slot, own in profiles.items() if own is not None}
    longest = max(periods, key=lambda slot: float(periods[slot] or 0), default="profile")
    clock = clock_for(profiles[longest], events, given)
    assert not isinstance(clock.origin, np.ndarray)  # A model has one origin.
    # What does not repeat was laid out from the events' start.
    lead = float((phases_of(events, clock.origin) - phases_of(events, first_origin(events)))[0]) if periods else 0
    for slot, period in periods.items():
        profile, is_given = profiles[slot], isinstance(getattr(initial, slot, None) or arguments[slot], Profile)
        has_a_clock = is_given and given is not None and given.origin is not None
        if lead and period is None and isinstance(profile, Tabulated) and not has_a_clock:
            profile = profile.shifted_to(-lead)
        is_fixed = {slot, "factors", f"{slot}.factors"} & set(fixed)
        profiles[slot] = profile if is_fixed else holding_ends(profile, events, clock.origin, begin)
    return profiles, clock


def _read(source: object, events: Events, begin: object) -> Covariates:
    from jaxhawkes.io.covariates import read_covariates

    origin = first_origin(events)
    span = window_of(events, origin, begin)
    edges, values, names = read_covariates(source, Clock(origin, events.unit, events.clock.zone), *span)
    return Covariates(edges, values, np.zeros((len(names), events.n_types)[: 1 + (events.n_types > 1)]), names)


def centre_of(covariates: Profile | None) -> np.ndarray:
    """The mean of each column. About it, the baseline hardly depends on the coefficients."""
    assert isinstance(covariates, Covariates)
    return np.mean(covariates.values, 0)


def centred(covariates: Profile | None) -> Covariates:
    assert isinstance(covariates, Covariates)
    return covariates._replace(values=np.asarray(covariates.values) - centre_of(covariates))


def uncentred(model: Hawkes, errors: Errors, covariates: Profile) -> tuple[Hawkes, Errors]:
    """From a fit with the `centred` covariates, whose baseline is the rate at their means."""
    assert isinstance(model.profile, Covariates) and isinstance(covariates, Covariates)
    centre, places = centre_of(covariates), shaped_like(model, np.arange(n := len(flat(model))))
    exponents = centre @ model.profile.coefficients
    if abs(exponents).max() > _LARGEST_EXPONENT:
        name = (covariates.names or ())[
            abs(centre * model.profile.coefficients.T).reshape(-1, len(centre)).max(0).argmax()
        ]
        raise HawkesError(f"The covariate {name!r} lies too far from 0 for its effect; subtract its mean from it.")
    baseline, rows = model.baseline * np.exp(-exponents), np.full(n, -1)
    rows[errors.entries] = np.arange(len(errors.entries))
    slopes, columns = (
        np.eye(len(errors.entries)),
        rows[vars(places.profile)["coefficients"]].reshape(len(centre), -1),
    )
    for j, row in enumerate(rows[places.baseline]):
        if row >= 0:
            own = columns[:, j % columns.shape[1]]
            slopes[row, row] = np.exp(-np.broadcast_to(exponents, len(baseline))[j])
            slopes[row, own[own >= 0]] = -baseline[j] * centre[own >= 0]
    covariance = slopes @ errors.covariance.dense() @ slopes.T
    deviations = np.sqrt(np.diag(covariance))[rows[places.baseline]]
    stderr = errors.stderr._replace(
        baseline=np.where(errors.stderr.baseline > 0, deviations, errors.stderr.baseline)
    )
    profile = model.profile._replace(values=np.asarray(covariates.values))
    return model._replace(baseline=baseline, profile=profile), errors._replace(
        stderr=stderr, covariance=Blocks.of(covariance)
    )
