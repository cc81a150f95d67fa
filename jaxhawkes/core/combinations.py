"""The features that do not combine. Every such refusal comes from this table, which the manual shows."""

from typing import NamedTuple

from jaxhawkes.errors import HawkesError


class Conflict(NamedTuple):
    feature: str
    others: tuple[str, ...]
    reason: str
    way_out: str


SPARSE, DENSE_ONLY = "a Sparse branching", "a function that needs a dense model"
_TILTING = ("Tilted", "tune", "complexity", "max_tilt", "tilt", "birth_cgf")
_DOMINATING = "dataclasses.replace(model, inhibition=None) is a linear model that dominates this one"

CONFLICTS = (
    Conflict(
        "inhibition",
        ("places",),
        "an intensity that is cut off at 0 has no closed integral over the plane",
        "Leave one of them out",
    ),
    Conflict(
        "inhibition",
        ("genealogy", "sample_cluster", "expectation", *_TILTING),
        "an event has no single parent, so there are no clusters",
        f"Use simulate with another start and no genealogy; {_DOMINATING}",
    ),
    Conflict(
        "inhibition",
        ("stationary_rates", "spectral_radius", "count_covariance"),
        "the formula holds only for a linear model",
        f"Estimate it from the paths of simulate; {_DOMINATING}",
    ),
    Conflict(
        "marks",
        _TILTING,
        "the tilted law of a marked cluster is not worked out",
        "Use `start=Ancestral()`, which is also exact, takes marks and needs no tuning",
    ),
    Conflict(
        "a profile",
        ("count_covariance",),
        "the covariance depends on where the window lies",
        "Estimate it from simulate(...).counts()",
    ),
    Conflict(
        "a branching profile",
        ("stationary_rates", "count_covariance", *_TILTING[1:]),
        "the formula holds only for a constant branching",
        "Estimate it from the paths of simulate",
    ),
    Conflict(
        "a branching profile of lines",
        ("the likelihood of places", "a State with inhibition"),
        "their compensator is worked out only for steps",
        "Give the profile one factor fewer than it has edges",
    ),
    Conflict(
        "places",
        ("expectation", "State"),
        "they have no score and no finite state",
        "Use dataclasses.replace(model, space=None), whose times, types and marks have the same law",
    ),
    Conflict("State", ("expectation",), "it has no score", "Give the events as a History"),
    Conflict(
        "a queue",
        ("inhibition", "marks"),
        "its method tilts clusters by their work, which needs a linear model without marks",
        "Fit or build the model without that part",
    ),
    Conflict(
        "a queue",
        ("a profile", "a branching profile"),
        "a rate that varies leaves no steady state",
        "Use a model with a constant baseline, such as a fit to the busiest hours",
    ),
    Conflict(
        "a queue",
        ("places",),
        "its customers have none",
        "Use dataclasses.replace(model, space=None), whose times and types have the same law",
    ),
    Conflict(
        "Tilted", ("expectation",), "its clusters have no score", "Use Ancestral(), whose paths have the same law"
    ),
    Conflict(
        SPARSE,
        ("inhibition", "places", "Tilted", "State", DENSE_ONLY),
        "only the samplers with Ancestral, Empty or History, stationary_rates, spectral_radius and files take it",
        "For up to 16,384 types, use to_dense() of the model or its branching; in a model file, give the "
        'branching "layout": "dense"',
    ),
)


def refuse_conflicts(*features: str) -> None:
    """Raise if any two of these features do not combine.

    >>> refuse_conflicts("inhibition", "marks")
    """
    for feature, others, reason, way_out in CONFLICTS:
        for other in others if feature in features else ():
            if other in features:
                raise HawkesError(f"Cannot combine {feature} with {other}: {reason}. {way_out}.")
