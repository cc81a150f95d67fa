"""`Hawkes.from_etas` against the package's kernel, integrated over space by quadrature."""

import re

import numpy as np
import pytest
from scipy import integrate, stats

from jaxhawkes import Hawkes, HawkesError, load_model

FITTED = {
    **{"log10_mu": -6.3, "log10_k0": -2.7, "a": 1.6, "log10_c": -2.8, "omega": -0.06},
    **{"log10_tau": 3.7, "log10_d": -0.8, "gamma": 1.0, "rho": 0.56},
}
REGION = {"mc": 2.5, "beta": 2.15, "area": 9.6e5}


def aftershock_rate(p, t, m):
    size, k0, c, tau, d = m - 2.5, *(10 ** p[f"log10_{name}"] for name in ("k0", "c", "tau", "d"))

    def in_ring(log_x):
        return (
            2 * np.pi * np.exp(2 * log_x) * (np.exp(2 * log_x) + d * np.exp(p["gamma"] * size)) ** (-1 - p["rho"])
        )

    in_plane = integrate.quad(in_ring, -20, 40)[0]
    return k0 * np.exp(p["a"] * size - t / tau) * (t + c) ** (-1 - p["omega"]) * in_plane


@pytest.mark.parametrize(
    ("changes", "m_max"),
    [({}, np.inf), ({"omega": 0.0}, 8.5), ({"a": 3.0, "omega": 0.4}, 7.0), ({"a": 2.71, "omega": -1.5}, 7.0)],
)
def test_an_earthquake_has_the_aftershocks_of_the_whole_plane(changes, m_max, x64):
    p = FITTED | changes
    model = Hawkes.from_etas(p | {"log10_iota": None}, **REGION, m_max=m_max)
    assert (model.unit, model.baseline.tolist()) == ("day", [pytest.approx(10**-6.3 * 9.6e5)])
    for t, m in [(0.0, 2.5), (0.3, 4.0), (2e4, 6.9)]:
        rate = model.branching.item() * model.marks.impact(m).item() * model.kernel.density(t).item()
        assert rate == pytest.approx(aftershock_rate(p, t, m), rel=1e-7)
    law = stats.truncexpon(2.15 * (m_max - 2.5), 2.5, 1 / 2.15)
    assert model.marks.log_density(4.0).item() == pytest.approx(law.logpdf(4.0))


def test_without_a_taper_the_mass_is_that_of_omoris_law():
    p = FITTED | {"log10_tau": np.inf, "omega": 0.2}
    at_mc = aftershock_rate(p, 0.0, 2.5) * 10**-2.8 / 0.2
    assert Hawkes.from_etas(p, **REGION).branching.item() == pytest.approx(at_mc * 2.15 / (2.15 - 1.04), 1e-6)


SQUARE = [(-400, -600), (400, -600), (400, 600), (-400, 600)]


def test_with_a_region_and_bins_an_earthquake_has_the_packages_aftershocks_at_each_place(x64):
    p = FITTED
    model = Hawkes.from_etas(p, mc=2.5, beta=2.15, m_max=8.0, delta_m=0.1, region=SQUARE, centre=(-119, 36))
    assert (model.marks.lower, model.marks.upper, model.space.centre) == (2.45, 8.05, (-119, 36))
    assert (model.baseline * model.space.density([0, 0])).item() == pytest.approx(10**-6.3)
    k0, c, tau, d = (10 ** p[f"log10_{name}"] for name in ("k0", "c", "tau", "d"))
    for t, m, x, y in [(0.0, 2.5, 0.0, 0.0), (0.3, 4.0, 3.0, -1.0), (2e4, 6.9, 50.0, 700.0)]:
        theirs = k0 * np.exp(p["a"] * (m - 2.45) - t / tau) * (t + c) ** (-1 - p["omega"])
        theirs *= (x**2 + y**2 + d * np.exp(p["gamma"] * (m - 2.45))) ** (-1 - p["rho"])
        ours = (
            model.branching * model.marks.impact(m) * model.kernel.density(t) * model.space.spread.density(x, y, m)
        )
        assert ours.item() == pytest.approx(theirs, rel=1e-7, abs=0)


def test_a_region_in_degrees_gets_a_warning():
    with pytest.warns(UserWarning, match="seems to be in degrees"):
        Hawkes.from_etas(FITTED, mc=2.5, beta=2.15, region=[(32, -125), (42, -125), (42, -114), (32, -114)])


def test_the_built_in_model_begins_half_a_bin_below_its_least_magnitude(x64):
    assert load_model("comcat_etas").marks.lower == 2.45


@pytest.mark.parametrize(
    ("parameters", "changes", "message"),
    [
        (FITTED | {"a": 3.0}, {}, "a - rho · gamma is 2.44; it must be below beta, which is 2.15"),
        (FITTED | {"rho": 0}, {}, "rho is 0; it must be positive"),
        (FITTED | {"omega": "0.1"}, {}, "omega is '0.1'; it must be one finite number"),
        (FITTED | {"log10_tau": np.inf}, {}, "a finite tau unless omega is positive"),
        (FITTED | {"log10_iota": -8.0}, {}, "induced seismicity is not supported"),
        ({"final_parameters": FITTED, "mc": 2.5}, {}, "Pass parameters['final_parameters']"),
        (list(FITTED.values()), {}, "it must be a dictionary of log10_mu"),
        (FITTED, {"m_max": 2.5}, "m_max is 2.5; it must be above mc"),
        (FITTED, {"area": -1}, "area is -1; it must be positive"),
        (FITTED, {"area": None}, "neither of region and area"),
        (FITTED, {"region": SQUARE}, "both of region and area"),
        (FITTED, {"centre": (0, 0)}, "a centre and no region"),
        (FITTED, {"delta_m": -0.1}, "delta_m is -0.1"),
        (FITTED, {"mc": None}, "mc is None"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_bad_input(parameters, changes, message):
    with pytest.raises(HawkesError, match=re.escape(message)):
        Hawkes.from_etas(parameters, **REGION | changes)
