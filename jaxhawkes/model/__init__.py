"""The Hawkes model."""

import dataclasses
import datetime
import math
import weakref
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.clock import Clock, checked_origin, checked_unit, checked_zone, units
from jaxhawkes.core.combinations import DENSE_ONLY, SPARSE, refuse_conflicts
from jaxhawkes.core.frames import TypeOrder, labels_of
from jaxhawkes.core.inherited import Inherited
from jaxhawkes.core.labels import listed_names
from jaxhawkes.core.parameters import Parametric, enforce, numpy_of, positive, positive_or_one
from jaxhawkes.core.pytrees import STATIC, Record, as_real, is_concrete, standard_promotion
from jaxhawkes.core.shapes import ByPair, ByType, Nested, Scalar
from jaxhawkes.core.sparse import MOST_DENSE_TYPES, Sparse
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.kernels import Exponential, Inhibition, Kernel
from jaxhawkes.marks import Marks
from jaxhawkes.model.checks import check_parameters, excitation_rule
from jaxhawkes.model.checks import is_valid as is_valid
from jaxhawkes.profiles import Baseline, Profile
from jaxhawkes.profiles.shifted import Shifted
from jaxhawkes.space import Space


class Hawkes(Record):
    """λ_j(t) = baseline[j] · profile_j(t) + branching_profile_j(t) · Σ branching[i, j] · κ_i(m) · f_ij(t - s).

    The sum is over events of time s < t, type i and mark m. `baseline`, `branching` and `kernel` are the paper's
    (λ0, h̄, f). Matrices are `[source, target]`: `branching[i, j]` is the mean number of type-j children of a
    type-i event, and `kernel` is the density of their delays. `marks` gives each event a mark with the impact
    κ(m), of mean 1, and the two profiles are factors that vary with time; a factor left out is 1. `names` label
    the types, and labelled frames and series are put in their order. `unit` records the unit of time, as a word
    such as "day" or a number. `origin` is the date, or the time on a file's clock, at which the profile's time
    is 0, and with a `zone` such as "Europe/Berlin" that time follows the local clock. `inhibition` takes away from
    the intensity, and `space` gives each event a place. For many types with few links, `branching` may be a
    `Sparse`. A model is a pytree whose leaves are its parameters.

    >>> Hawkes([1.0, 0.5], [[0.2, 0.6], [0.0, 0.3]], Exponential(2.0)).n_types
    2
    """

    baseline: ByType
    branching: ByPair
    """Or a `Sparse`, which reaches only the code that passes `sparse=True` to `check_model`."""
    kernel: Kernel
    names: tuple[str, ...] | None = dataclasses.field(default=None, metadata=STATIC)
    marks: Marks | None = None
    profile: Profile | None = None
    unit: str | float | None = dataclasses.field(default=None, metadata=STATIC)
    inhibition: Inhibition | None = None
    origin: np.datetime64 | float | None = dataclasses.field(default=None, metadata=STATIC)
    space: Space | None = None
    zone: str | int | None = dataclasses.field(default=None, metadata=STATIC)
    _local: tuple | None = dataclasses.field(default=None, init=False, repr=False, metadata=STATIC)
    """The fields of the clock whose local time the profile reads. They outlast `without_labels`."""
    branching_profile: Profile | None = None

    def __init__(
        self,
        baseline: Nested,
        branching: Nested | Sparse,
        kernel: Kernel,
        names: Sequence[str] | None = None,
        *,
        marks: Marks | None = None,
        profile: Profile | None = None,
        unit: str | float | None = None,
        inhibition: Inhibition | None = None,
        origin: np.datetime64 | datetime.date | str | float | None = None,
        space: Space | None = None,
        zone: str | int | datetime.tzinfo | None = None,
        branching_profile: Profile | None = None,
    ) -> None:
        order = TypeOrder(listed_names(names))
        (baseline,), branching = _arrange(order, baseline=baseline), _as_branching(order, branching)
        with jax.ensure_compile_time_eval():
            if baseline.ndim == 0:
                baseline = jnp.broadcast_to(baseline, branching.shape[:1])
        self._set(baseline=baseline, branching=branching)
        parts: dict[str, object] = {
            "kernel": kernel,
            "marks": marks,
            "profile": profile,
            "branching_profile": branching_profile,
            "inhibition": inhibition,
            "space": space,
        }
        for name, part in parts.items():
            if isinstance(part, Parametric | Inhibition | Space):
                parts[name] = part.arranged_by(name, order)
        self._set(**parts)
        clock = Clock(checked_origin(origin), checked_unit(unit), checked_zone(zone))
        self._set(names=order.names, **_fields_of(clock))
        check_model(self, sparse=True)
        if self.names is not None and len(self.names) != self.n_types:
            raise HawkesError(
                f"names is {quote(list(self.names))}; it must list {self.n_types} different strings, "
                "one for each type."
            )

    @classmethod
    @standard_promotion
    def from_exponential(
        cls, baseline: Nested, alpha: Nested, beta: Nested, names: Sequence[str] | None = None
    ) -> Self:
        """The model with h_ij(t) = alpha[i, j] · exp(-beta[i, j] · t): `alpha` holds jump sizes.

        >>> float(Hawkes.from_exponential(1.0, 1.0, 4.0).branching[0, 0])
        0.25
        """
        order = TypeOrder(listed_names(names))
        baseline, alpha, beta = _arrange(order, baseline=baseline, alpha=alpha, beta=beta)
        try:
            np.broadcast_shapes(alpha.shape, beta.shape)
        except ValueError:
            raise HawkesError(
                f"alpha has shape {alpha.shape} and beta has shape {beta.shape}; both must broadcast to (d, d)."
            ) from None
        if is_concrete(alpha):
            enforce(excitation_rule("alpha", np.asarray(alpha)))
            if is_concrete(beta):
                enforce(positive("beta", np.asarray(beta)), where=np.asarray(alpha) > 0)
        with jax.ensure_compile_time_eval():
            # Dividing by a bad beta could give 0, which would hide it from the checks at run time.
            branching = alpha / positive_or_one(beta)
        return cls(baseline, branching, Exponential(beta), order.names)

    @classmethod
    def from_tick(cls, obj: object, names: Sequence[str] | None = None) -> Self:
        """The model of one of tick's simulators or fitted learners, transposed to `[source, target]`.

        Every pair keeps its mass. If a kernel's shape changes, as that of a power law that tick cuts off does,
        a warning gives the mass that lies at other delays. A baseline that varies becomes a profile.
        Negative parts become `inhibition`, unless all are negligible and so are clipped with a warning. Another
        warning says if tick's own simulation would differ from the model.
        """
        from jaxhawkes.interop.tick import read_tick

        baseline, branching, kernel, inhibition, profile = read_tick(obj)
        return cls(baseline, branching, kernel, names, profile=profile, inhibition=inhibition)

    @classmethod
    def from_etas(
        cls,
        parameters: Mapping[str, object],
        *,
        mc: float,
        beta: float,
        area: float | None = None,
        m_max: float = math.inf,
        delta_m: float = 0.0,
        region: Nested | None = None,
        centre: tuple[float, float] | None = None,
    ) -> Self:
        """The model of the `etas` package's parameters, in days and km.

        `mc` and `m_max` are the least and greatest magnitude, and `beta` is the b-value times log 10. Magnitudes
        in bins of `delta_m` reach half a bin beyond both, and are measured from there. With `region` and `centre`,
        as `Space` takes them, the model has places. With the region's `area` in km² instead, space is integrated
        out. Either way, aftershocks outside the region count too.

        >>> fitted = dict(log10_mu=-6.3, log10_k0=-2.7, a=1.6, log10_c=-2.8, omega=-0.06, log10_tau=3.7,
        ...               log10_d=-0.8, gamma=1.0, rho=0.56)
        >>> round(float(Hawkes.from_etas(fitted, mc=2.5, beta=2.15, area=9.6e5).marks.alpha), 2)
        1.04
        """
        from jaxhawkes.interop.etas import read_etas

        baseline, branching, kernel, marks, space = read_etas(
            parameters, mc, beta, m_max, delta_m, area, region, centre
        )
        return cls(baseline, branching, kernel, marks=marks, unit="day", space=space)

    @property
    def n_types(self) -> int:
        """The number of event types, d."""
        return self.baseline.shape[-1]

    @property
    def is_sparse(self) -> bool:
        """Whether the branching is a `Sparse`."""
        return isinstance(self.branching, Sparse)

    def to_dense(self) -> Self:
        """The same process, with its branching as a `(d, d)` array."""
        return self._replace(branching=self.branching.to_dense()) if isinstance(self.branching, Sparse) else self

    @property
    def immigrants(self) -> Baseline:
        """The baseline times its profile."""
        return Baseline(self.baseline, self._on_the_clock(self.profile))

    @property
    def branching_factors(self) -> Baseline:
        """The factor on each type's excitation, less any inhibition."""
        ones = numpy_of(self.baseline).ones(self.n_types, self.baseline.dtype)
        return Baseline(ones, self._on_the_clock(self.branching_profile))

    @property
    def varies(self) -> bool:
        """Whether it has either profile, so that it matters where a window lies."""
        return self.profile is not None or self.branching_profile is not None

    def _on_the_clock(self, profile: Profile | None) -> Profile | None:
        return profile if profile is None or self._local is None else Shifted.of(profile, Clock(*self._local))

    @property
    def features(self) -> list[str]:
        """Its optional parts, as the table of conflicts names them."""
        names = {"marks": "marks", "profile": "a profile", "inhibition": "inhibition", "space": "places"}
        names["branching_profile"] = "a branching profile"
        return [name for field, name in names.items() if getattr(self, field) is not None] + [
            SPARSE
        ] * self.is_sparse

    @property
    def clock(self) -> Clock:
        """What the profile's time means."""
        return Clock(self.origin, self.unit, self.zone)

    def with_clock(self, clock: Clock) -> Self:
        """With this origin, unit and zone. No number changes."""
        return self._replace(**_fields_of(clock))

    def without_labels(self) -> Self:
        """Without the names and the clock, which change no number but would each compile a program."""
        return self._replace(names=None, unit=None, origin=None, zone=None)

    def shifted_to(self, origin: ArrayLike) -> Self:
        """The same process on a clock whose 0 is the profile's time `origin`. It is traceable."""
        if not self.varies:
            return self
        profile, factors = (own.shifted_to(origin).profile for own in (self.immigrants, self.branching_factors))
        return self._replace(profile=profile, branching_profile=factors, zone=None, _local=None)

    def inherited_columns(self) -> dict[str, Inherited]:
        """The tables that draw each column of events which children inherit, by its name. It is traceable."""
        return {} if self.space is None else {"places": self.space.make_tables()}


def _fields_of(clock: Clock) -> dict[str, object]:
    if clock.zone is not None and not (isinstance(clock.origin, np.datetime64) and units.is_duration(clock.unit)):
        raise HawkesError(
            f"zone is {quote(clock.zone)}; a local clock also needs the date in UTC at which the profile's time "
            'is 0, and the unit of time, as in origin="2024-03-03T23:00", unit="hour".'
        )
    return vars(clock) | {"_local": dataclasses.astuple(clock) if isinstance(clock.zone, str) else None}


_SOUND: "weakref.WeakSet[Hawkes]" = weakref.WeakSet()
"""Models that have passed the checks, and whose arrays cannot change."""


def check_model(model: Hawkes, *uses: str, sparse: bool = False) -> None:
    """Raise if the shapes disagree, if a known parameter is invalid, or if the model does not go with a use.

    Only a caller that says so takes a `sparse` model.
    """
    if not isinstance(model, Hawkes):
        raise HawkesError(f"model is {quote(model)}; it must be a Hawkes. To read a file, use load_model.")
    if model.is_sparse:
        refuse_conflicts(*model.features, *[DENSE_ONLY] * (not sparse))
    if model not in _SOUND:
        check_parameters(model)
        if is_concrete(model) and all(isinstance(leaf, Array) for leaf in jax.tree.leaves(model)):
            _SOUND.add(model)
    if uses:
        refuse_conflicts(*model.features, *uses)


def inhibits(model: object) -> bool:
    """What is no model fails later."""
    return isinstance(model, Hawkes) and model.inhibition is not None


@standard_promotion
def at_greatest(
    model: Hawkes, begin: ArrayLike = -np.inf, end: ArrayLike = np.inf
) -> tuple[Hawkes, ByType | None]:
    """The model whose branching profile stays at its greatest factors between two times; and those, if it has one.

    Its children, each kept with the chance factor / greatest at its own time, are those of `model`.
    """
    if model.branching_profile is None:
        return model, None
    with jax.ensure_compile_time_eval():
        greatest = _greatest_factors(model.without_labels()._replace(branching=None), begin, end)
        inhibition = model.inhibition and model.inhibition._replace(weights=model.inhibition.weights * greatest)
        constant = model._replace(
            branching=model.branching * greatest, inhibition=inhibition, branching_profile=None
        )
    return constant, greatest


@jax.jit
@standard_promotion
def _greatest_factors(model: Hawkes, begin: Scalar, end: Scalar) -> ByType:
    tables = model.branching_factors.make_tables()
    assert tables is not None
    return model.branching_factors.bound() * tables.greatest_share(begin, end)


@standard_promotion
def pair_kernel(model: Hawkes) -> Kernel:
    """The model's kernel, ready to compute with.

    Every parameter has two pair axes, each of length d or 1, and unused pairs hold nothing that makes a NaN.
    """
    return model.kernel.with_valid_pairs().map_pairs(
        lambda x, tail: x.reshape((1,) * (2 + len(tail) - x.ndim) + x.shape)
    )


def _as_branching(order: TypeOrder, given: Any) -> Array | Sparse:
    """A sparse matrix of SciPy or JAX becomes a dense one, unless that could not be sampled."""
    if isinstance(given, Sparse):
        return given
    if hasattr(given, "todense") and max(given.shape, default=0) > MOST_DENSE_TYPES:
        return Sparse(given)
    (branching,) = _arrange(order, branching=given)
    with jax.ensure_compile_time_eval():
        return branching.reshape(1, 1) if branching.size == 1 and branching.ndim < 2 else branching


def _arrange(order: TypeOrder, **values: Nested) -> list[Array]:
    return [order.arrange(name, as_real(name, value), labels_of(value)) for name, value in values.items()]
