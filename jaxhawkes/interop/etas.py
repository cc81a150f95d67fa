"""A model of the `etas` package (github.com/lmizrahi/etas)."""

import contextlib
import math
import numbers
from collections.abc import Mapping
from typing import NamedTuple, SupportsFloat

import numpy as np

from jaxhawkes.core.shapes import Nested
from jaxhawkes.errors import HawkesError, quote, warn_caller
from jaxhawkes.kernels import PowerLaw
from jaxhawkes.marks import GutenbergRichter
from jaxhawkes.space import PowerLawSpread, Space
from jaxhawkes.space.projection import Centre
from jaxhawkes.space.regions import area_of, checked_region

_KEYS = ("log10_mu", "log10_k0", "a", "log10_c", "omega", "log10_tau", "log10_d", "gamma", "rho")


class EtasParts(NamedTuple):
    baseline: float
    branching: float
    kernel: PowerLaw
    marks: GutenbergRichter
    space: Space | None


def read_etas(
    parameters: Mapping[str, object],
    mc: float,
    beta: float,
    m_max: float,
    delta_m: float,
    area: float | None,
    region: Nested | None,
    centre: Centre | None,
) -> EtasParts:
    """Factor k0 e^(aΔ) e^(-t/τ) (t + c)^(-1-ω) (x² + d e^(γΔ))^(-1-ρ), where Δ = m - mc + delta_m / 2."""
    log_mu, log_k0, a, log_c, omega, log_tau, log_d, gamma, rho = _values(parameters)
    mc, beta, area = _number("mc", mc), _number("beta", beta), _area(area, region, centre)
    if (delta_m := _number("delta_m", delta_m)) < 0:
        raise HawkesError(f"delta_m is {delta_m:g}; it must be the width of the magnitudes' bins, or 0.")
    m_max, alpha = _number("m_max", m_max, may_be_infinite=True), a - rho * gamma
    for name, value in (("beta", beta), ("area", area), ("rho", rho)):
        if not value > 0:
            raise HawkesError(f"{name} is {value:g}; it must be positive.")
    if not m_max > mc:
        raise HawkesError(f"m_max is {m_max:g}; it must be above mc, which is {mc:g}.")
    lower, upper = mc - delta_m / 2, m_max + delta_m / 2
    if m_max == math.inf and alpha >= beta:
        raise HawkesError(
            f"a - rho · gamma is {alpha:g}; it must be below beta, which is {beta:g}, or the mean number of "
            "aftershocks is infinite. A finite m_max, the marks' upper, mends that."
        )
    with np.errstate(all="ignore"):
        mu, k0, c, tau, d = 10 ** np.array([log_mu, log_k0, log_c, log_tau, log_d])
        if not (0 < c < math.inf and c / tau < math.inf and (omega > 0 or c / tau > 0)):
            raise HawkesError(
                f"log10_c is {log_c:g}, log10_tau is {log_tau:g} and omega is {omega:g}; the kernel needs a "
                "finite c above 0, and a finite tau unless omega is positive."
            )
        children_at_mc = k0 * math.pi / rho * d**-rho * c**-omega * _omori_mass(omega, c / tau)
        branching = children_at_mc * _mass(beta - alpha, upper - lower) / _mass(beta, upper - lower)
    space = None if region is None else Space(region, PowerLawSpread(d**0.5, rho, gamma, lower), centre=centre)
    kernel, marks = PowerLaw(1 + omega, c, tau), GutenbergRichter(beta, alpha, lower, upper)
    return EtasParts(mu * area, branching, kernel, marks, space)


def _area(area: float | None, region: Nested | None, centre: Centre | None) -> float:
    if (area is None) == (region is None):
        raise HawkesError(
            f"from_etas has {'neither' if area is None else 'both'} of region and area; it needs one. "
            "With region= the model has places, and with area= it has none."
        )
    if region is None:
        if centre is not None:
            raise HawkesError("from_etas has a centre and no region; give region= in place of area=.")
        return _number("area", area)
    vertices = checked_region(region)
    # A region in km lies about its centre, whereas one in degrees is small and far from 0.
    reach, is_aside = abs(vertices).max(0), abs(vertices.mean(0)).max() > 1.5 * np.ptp(vertices, axis=0).max()
    if is_aside and reach.min() <= 90 and reach.max() <= 360:
        warn_caller(
            f"region seems to be in degrees, but is taken in km: its area is {area_of(vertices):.3g} km². "
            "Give project(degrees, centre), with the longitudes first; etas lists the latitudes first."
        )
    return area_of(vertices)


def _mass(rate: float, span: float) -> float:
    """∫ exp(-rate · x) dx over [0, span]."""
    return -np.expm1(-rate * span) / rate if rate else span


def _omori_mass(omega: float, cutoff: float) -> float:
    """∫ (1 + t)^(-1-ω) exp(-cutoff · t) dt over t > 0, by quadrature in u = log(1 + t), always in float64."""
    if cutoff == 0:
        return 1 / omega
    end = min(np.log1p((60 + 3 * max(-omega, 0)) / cutoff), 60 / omega if omega > 0 else math.inf)
    nodes, weights = np.polynomial.legendre.leggauss(16)
    ends, width = np.linspace(0, end, 256, endpoint=False, retstep=True)
    u = ends[:, None] + width * (nodes + 1) / 2
    return (np.exp(-omega * u - cutoff * np.expm1(u)) @ weights).sum() * width / 2


def _values(parameters: Mapping[str, object]) -> list[float]:
    if not hasattr(parameters, "keys"):
        raise HawkesError(f"parameters is {quote(parameters)}; it must be a dictionary of {', '.join(_KEYS)}.")
    if missing := [key for key in _KEYS if key not in parameters]:
        inner = [key for key, value in parameters.items() if isinstance(value, dict) and _KEYS[0] in value]
        fix = f" Pass {' or '.join(f'parameters[{key!r}]' for key in inner)}." if inner else ""
        raise HawkesError(f"parameters lacks {', '.join(missing)}; it needs {', '.join(_KEYS)}.{fix}")
    iota = parameters.get("log10_iota")
    if isinstance(iota, numbers.Real) and float(iota) > -math.inf:
        raise HawkesError(
            f"log10_iota is {float(iota):g}; induced seismicity is not supported. Remove the key, and give its "
            "rate to the model as a Piecewise profile."
        )
    return [_number(key, parameters[key], may_be_infinite=key == "log10_tau") for key in _KEYS]


def _number(name: str, value: object, may_be_infinite: bool = False) -> float:
    number = math.nan
    if isinstance(value, SupportsFloat) and not isinstance(value, str | bool):
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            number = float(value)
    if not (math.isfinite(number) or (may_be_infinite and number == math.inf)):
        raise HawkesError(
            f"{name} is {quote(value)}; it must be one {'' if may_be_infinite else 'finite '}number."
        )
    return number
