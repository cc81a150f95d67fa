"""The temporal part of a model of the `etas` package (github.com/lmizrahi/etas)."""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from jaxhawkes.errors import HawkesError, shown
from jaxhawkes.kernels import PowerLaw
from jaxhawkes.marks import GutenbergRichter

_KEYS = ("log10_mu", "log10_k0", "a", "log10_c", "omega", "log10_tau", "log10_d", "gamma", "rho")


class Temporal(NamedTuple):
    baseline: float
    branching: float
    kernel: PowerLaw
    marks: GutenbergRichter


def read_etas(parameters: Any, mc: Any, beta: Any, area: Any, m_max: Any) -> Temporal:
    """Integrate space out of k0 e^(aΔ) e^(-t/τ) (t + c)^(-1-ω) (x² + d e^(γΔ))^(-1-ρ), where Δ = m - mc."""
    log_mu, log_k0, a, log_c, omega, log_tau, log_d, gamma, rho = _values(parameters)
    mc, beta, area = _number("mc", mc), _number("beta", beta), _number("area", area)
    m_max, alpha = _number("m_max", m_max, may_be_infinite=True), a - rho * gamma
    for name, value in (("beta", beta), ("area", area), ("rho", rho)):
        if not value > 0:
            raise HawkesError(f"{name} is {value:g}; it must be positive.")
    if not m_max > mc:
        raise HawkesError(f"m_max is {m_max:g}; it must be above mc, which is {mc:g}.")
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
        branching = children_at_mc * _mass(beta - alpha, m_max - mc) / _mass(beta, m_max - mc)
    return Temporal(mu * area, branching, PowerLaw(1 + omega, c, tau), GutenbergRichter(beta, alpha, mc, m_max))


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


def _values(parameters: Any) -> list[float]:
    if not hasattr(parameters, "keys"):
        raise HawkesError(f"parameters is {shown(parameters)}; it must be a dictionary of {', '.join(_KEYS)}.")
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


def _number(name: str, value: Any, may_be_infinite: bool = False) -> float:
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not (math.isfinite(number) or (may_be_infinite and number == math.inf)):
        raise HawkesError(
            f"{name} is {shown(value)}; it must be one {'' if may_be_infinite else 'finite '}number."
        )
    return number
